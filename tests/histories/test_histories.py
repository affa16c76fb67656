"""Whatever happens to a sketch, it agrees with a plain model, or a message names the true cause.

`python -m simulators.histories` is the long run, and docs/studies/histories.md has the method.
"""

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis.stateful import run_state_machine_as_test

from tests.histories.machine import KINDS, STEPS, machine_of

HISTORIES = 300


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_a_history_gives_the_right_result(kind):
    quick = settings(
        max_examples=round(HISTORIES * KINDS[kind]),
        stateful_step_count=STEPS,
        suppress_health_check=[HealthCheck.too_slow],
        phases=[Phase.generate],
    )
    run_state_machine_as_test(machine_of(kind), settings=quick)
