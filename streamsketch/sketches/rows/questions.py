"""The models that `solve` is asked for. What the caller leaves out is the focus's, if any."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

from streamsketch.data.names import column_index
from streamsketch.models import Loss
from streamsketch.models.spec import ModelSpec
from streamsketch.sketches.rows.focus.ledger import Ledger
from streamsketch.sketches.rows.focus.plane import Plane
from streamsketch.values.types import TIME_TYPES


def completed(
    spec: ModelSpec, ledger: Ledger | None, header: Sequence[str], types: Mapping[str, str | None]
) -> list[ModelSpec]:
    """A spec for each model to fit. Planes may differ in theirs, and so one call may have many."""
    if ledger is None:
        return [spec]
    target = header[column_index(header, spec.target)]
    planes = [p for p in ledger.planes if "targets" not in spec.given or p.target == target]
    if not (planes and spec.losses and spec.formula is None):
        return [spec.filled(weight_type=ledger.planes[0].weight_type)]
    spec = spec.filled(losses=tuple(plane.loss for plane in planes))
    if "losses" in spec.given:
        planes = [_plane_for(loss, planes) for loss in spec.losses]
    else:
        spec = replace(spec, is_list=ledger.is_list)
    # A kind that the caller gives a column overrules the focus's.
    own = {header[column_index(header, name)] for name in (*spec.categorical, *spec.numeric)}
    found = []
    for _, run in itertools.groupby(zip(spec.losses, planes, strict=True), lambda p: p[1].model):
        losses, (plane, *_) = zip(*run, strict=True)
        usual = replace(spec, losses=losses).filled(
            targets=(plane.target,),
            features=tuple(name for name in plane.features if name not in spec.absorb),
            intercept=plane.intercept,
            weight_type=plane.weight_type,
            categorical=tuple(n for n in plane.levels if n not in own and types.get(n)),
            numeric=tuple(n for n in plane.numbers if n not in own and types.get(n) in TIME_TYPES),
        )
        found.append(usual)
    return found


def _plane_for(loss: Loss, planes: list[Plane]) -> Plane:
    return next((plane for plane in planes if plane.loss.tau == loss.quantile), planes[0])
