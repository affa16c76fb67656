"""The passes of a fit with absorbed columns. Many rows of a spread source stay on its machines."""

from functools import partial
from typing import Any

from streamsketch.data.choosing import Choice
from streamsketch.data.scan import Scan
from streamsketch.errors import SketchValueError
from streamsketch.models import Fit
from streamsketch.models.absorbing import SAMPLE_ROWS, Problem, held_fits
from streamsketch.models.design import Design
from streamsketch.models.gathering import Census, weighed
from streamsketch.models.solvers.shards import ROWS, Here, Shard, Shards
from streamsketch.models.spec import ModelSpec
from streamsketch.multipass.dealing import Dealer, DealtPanel, Survey
from streamsketch.multipass.passes import changed
from streamsketch.multipass.plan import Effort
from streamsketch.parallel.dealt import Dealt
from streamsketch.parallel.runner import over_pieces

_FEW_ROWS = SAMPLE_ROWS  # are brought to the driver, since the errors would bring them anyway
# Losses or draws that share their passes. Each takes eight numbers a row, and has a Gram matrix.
_MOST_AT_ONCE, _GRAM_ENTRIES = 8, 1 << 22


def absorbed_fits(choice: Choice, spec: ModelSpec, effort: Effort) -> list[Fit]:
    scan = choice.scan
    if effort != Effort(effort.size if scan.source.is_spread else None, seed=effort.seed):
        raise SketchValueError(
            "a fit that absorbs columns takes no method but the exact one, no passes, and a size "
            "only on Spark or Dask"
        )
    if scan.source.is_spread:
        return _spread_fits(choice, spec, effort)
    census = Census(scan.schema.labels)
    blocks = [census.add(weighed(block)) for block in scan]
    design, known = _reviewed(choice, spec, census, passes=1)
    return held_fits(spec, design, scan.schema, census, blocks, effort.seed, **known)


def _spread_fits(choice: Choice, spec: ModelSpec, effort: Effort) -> list[Fit]:
    scan = choice.scan
    survey = over_pieces(scan, Survey(scan.schema.labels).read, Survey.merge)
    design, known = _reviewed(choice, spec, survey.census, passes=2)
    layout = survey.census.layout(design)
    dealer = Dealer(survey, design, scan.schema, layout)
    make = partial(DealtPanel, layout, spec.cluster is not None)

    def fits(shards: Shards, at_once: int = 1) -> list[Fit]:
        if not survey.agrees_with(shards.total(_digest) or 0):
            raise changed(scan.source, "its values differ")
        problem = Problem(spec, design, survey.census, layout, shards, effort.seed, at_once=at_once)
        return problem.fits(**known)

    if survey.census.count <= max(effort.size or 0, _FEW_ROWS):
        if not (hands := over_pieces(scan, partial(_in_one_shard, dealer), list.extend)):
            raise changed(scan.source, "it had rows, and then none")
        return fits(Here(make(hands)))
    with Dealt(scan, dealer.hands, make, dealer.words) as shards:
        return fits(shards, min(_GRAM_ENTRIES // (layout.size**2 + 1) + 1, _MOST_AT_ONCE))


def _digest(shard: Shard) -> int:
    return shard[ROWS].digest


def _in_one_shard(dealer: Dealer, scan: Scan) -> list[Any]:
    return [hand for _, hand in dealer.hands(scan, 1)]


def _reviewed(
    choice: Choice, spec: ModelSpec, census: Census, passes: int
) -> tuple[Design, dict[str, Any]]:
    """After the first pass: the design, and the fields of an `Estimate` that are known."""
    scan, features, target = choice
    if not scan.tally.rows:
        raise scan.no_rows()
    scan.review()
    passes += spec.transform.passes if spec.transform else 0
    design = census.design(spec, scan.schema, features, target or "")
    return design, {"passes": passes, "skipped": scan.tally.skipped.rows}
