"""Fits an LVI: for each view and stat, a table, its networks, and their corrections."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from nc_accel.engines.difficulty import Profile
from nc_accel.engines.exact import narrow
from nc_accel.engines.lvi.features import FeatureSet
from nc_accel.engines.lvi.network import LviNetwork
from nc_accel.engines.network import Json, Tensors
from nc_accel.engines.request import Op, Request, Stat
from nc_accel.errors import NcAccelError
from nc_accel.template.spec import Template
from nc_accel.train.budget import Budget
from nc_accel.train.cube import Cube
from nc_accel.train.lvi.check import checked
from nc_accel.train.lvi.learn import learn
from nc_accel.train.lvi.stack import choose_shape, start
from nc_accel.train.lvi.views import Layout, default_views, lay_out, table_of

MAX_CLASSES = 1024
_MAX_PARAMETERS = 2**26
_MOST_SLACK = 0.02
"""Of a feature's own scale, so that low features are learned too, though the deviation would allow them anything."""


class _Targets(NamedTuple):
    """A table as the networks learn it: a value is `offsets + scales * level`."""

    offsets: NDArray[Any]
    scales: NDArray[np.float32]
    levels: torch.Tensor
    """[features, entries]"""
    slack: torch.Tensor
    """[features] What a level may be off by."""
    outputs: int


def fit_lvi(
    template: Template,
    cube: Cube,
    profile: Profile,
    budget: Budget,
    seed: int,
    device: str,
    workload: Sequence[Request],
) -> LviNetwork:
    layouts = [lay_out(name, spec, cube) for name, spec in (template.views or default_views(cube, workload)).items()]
    # The smallest go first, and the time that they do not need passes to the others.
    left = sum(layout.values * len(layout.stats) for layout in layouts)
    sets: dict[Layout, list[FeatureSet]] = {layout: [] for layout in layouts}
    for layout in sorted(layouts, key=lambda layout: layout.values):
        for stat in layout.stats:
            table = table_of(layout, cube, stat)
            sets[layout].append(fit_set(layout, stat, table, budget.share(layout.values / left), seed, device))
            left -= layout.values
    views: list[Json] = []
    tensors: Tensors = {}
    for v, (layout, own) in enumerate(sets.items()):
        view = {"name": layout.name, "select": layout.select, "by": layout.by, "summed": layout.summed}
        views.append(view | {"sets": [each.meta for each in own]})
        tensors[f"{v}.features"] = narrow(layout.features)
        tensors |= {f"{v}.{s}.{name}": tensor for s, each in enumerate(own) for name, tensor in each.tensors.items()}
    return LviNetwork({"views": views}, tensors, cube.dimensions, cube.measures)


def fit_set(
    layout: Layout, stat: Stat, table: NDArray[np.float64], budget: Budget, seed: int, device: str
) -> FeatureSet:
    spec, is_count = layout.spec, stat.op is not Op.SUM
    truth = layout.entries_of(table)
    tallest = float(np.abs(truth).max())
    if not tallest < 1e37:
        raise NcAccelError(
            f"the sums of {stat.measure} are too large for view {layout.name}; remove it from its measures"
        )
    tolerance = spec.deviation_of(stat.measure) * tallest
    tolerance = float(math.floor(tolerance)) if is_count else tolerance
    if spec.head == "classifier":
        targets = _classes(layout.name, truth, max(tolerance, 1.0) if is_count else tolerance)
    else:
        # A count is rounded, which forgives half a row more.
        targets = _values(truth, tolerance + 0.5 if is_count else tolerance)
    shape = choose_shape(spec, table, layout.summed, targets.outputs)
    widths = [sum(layout.shape), *shape.hidden, shape.outputs]
    if truth.shape[1] * sum(m * n for m, n in pairwise(widths)) > _MAX_PARAMETERS:
        raise NcAccelError(f"the networks of view {layout.name} would be too large; use narrower layers or fewer bins")
    stack = start(shape, table / targets.scales, layout.summed, targets.levels.float(), seed)
    stack = learn(stack, shape, spec, targets.levels, targets.slack, budget.share(0.85), seed, device)

    meta = {
        "stat": [stat.op.value, stat.measure],
        "input": "one-hot" if shape.embedding is None else "embedding",
        "head": spec.head,
        "layers": len(stack.layers),
    }
    budget.report("checking entries")
    return checked(meta, stack.export() | {"offsets": targets.offsets, "scales": targets.scales}, truth, tolerance)


def _values(truth: NDArray[np.float64], tolerance: float) -> _Targets:
    # Powers of two, so that whole numbers stay exact in 16 bits.
    scales = np.exp2(np.frexp(np.abs(truth).max(0) + 1e-37)[1]).astype(np.float32)
    levels = torch.from_numpy((truth / scales).T.astype(np.float32, order="C"))
    slack = torch.from_numpy(np.minimum(tolerance / scales, _MOST_SLACK))
    return _Targets(np.zeros(len(scales), np.uint8), scales, levels, slack, outputs=1)


def _classes(view: str, truth: NDArray[np.float64], step: float) -> _Targets:
    offsets = truth.min(0).astype(np.float32)
    if float((truth.max(0) - offsets).max()) > step * (MAX_CLASSES - 1):
        raise NcAccelError(
            f"view {view} needs more than {MAX_CLASSES:,} classes at that deviation;"
            ' raise it, or use head = "regression"'
        )
    scales = np.full(len(offsets), step or 1.0, np.float32).clip(min=1e-37)
    levels = torch.from_numpy(np.rint((truth - offsets) / scales).T.copy()).long().clamp(min=0)
    return _Targets(offsets, scales, levels, torch.zeros(len(offsets)), outputs=int(levels.max()) + 1)
