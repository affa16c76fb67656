"""Every kind of history, as Hypothesis draws it and as a seed decides it."""

from contextlib import closing
from random import Random

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from tests.histories.linear import Linear
from tests.histories.matrices import Counters, Projection
from tests.histories.rows import Focused, Plain

KINDS = {Plain: 0.45, Focused: 0.2, Linear: 0.25, Counters: 0.05, Projection: 0.05}  # their shares
STEPS = 12
seeds = st.integers(0, 2**32)


def machine_of(kind):
    """A state machine with a rule for each step of a kind of history."""

    class Machine(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.history = kind()

        @initialize(seed=seeds)
        def start(self, seed):
            self.seed = seed
            self.history.take("start", seed)

        def teardown(self):
            self.history.close()

    def rule_for(name):
        def take(self, seed):
            self.history.take(name, self.seed << 32 | seed)  # Hypothesis likes to repeat a number

        take.__name__ = name
        return rule(seed=seeds)(take)

    return type(kind.__name__, (Machine,), {name: rule_for(name) for name in kind.steps()})


def draw(seed):
    """A kind of history, and its steps with their seeds."""
    chance = Random(seed)
    (kind,) = chance.choices(list(KINDS), KINDS.values())
    names = ["start", *chance.choices(kind.steps(), k=STEPS - 1)]
    names += ["solve"] if "solve" in kind.steps() else []
    return kind, [(name, chance.getrandbits(64)) for name in names]


def failure(kind, steps):
    """What goes wrong in a history, or None."""
    with closing(kind()) as history:
        try:
            for name, seed in steps:
                history.take(name, seed)
        except Exception as error:
            return error
    return None


def shorten(kind, steps):
    """The history without the steps that it does not need in order to fail."""
    for place in reversed(range(1, len(steps))):
        if failure(kind, fewer := steps[:place] + steps[place + 1 :]):
            steps = fewer
    return steps
