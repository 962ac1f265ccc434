"""Fits an LVI: for each view and stat, a table, its networks, and their corrections."""

import math
from collections.abc import Sequence
from itertools import pairwise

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
from nc_accel.train.lvi.views import Layout, default_views, lay_out, summed_area, table_of

MAX_CLASSES = 1024
_MAX_PARAMETERS = 2**26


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
    jobs = sorted(
        ((v, s) for v, x in enumerate(layouts) for s in range(len(x.stats))), key=lambda j: layouts[j[0]].values
    )
    # The smallest go first, and the time that they do not need passes to the others.
    left, sets = sum(layouts[v].values for v, _ in jobs), {}
    for v, s in jobs:
        layout, stat = layouts[v], layouts[v].stats[s]
        sets[v, s] = fit_set(
            layout, stat, table_of(layout, cube, stat), budget.share(layout.values / left), seed, device
        )
        left -= layout.values
    views: list[Json] = []
    tensors: Tensors = {}
    for v, x in enumerate(layouts):
        own = [sets[v, s] for s in range(len(x.stats))]
        views.append(
            {"name": x.name, "select": x.select, "by": x.by, "summed": x.summed, "sets": [y.meta for y in own]}
        )
        tensors[f"{v}.features"] = narrow(x.features)
        tensors |= {f"{v}.{s}.{name}": tensor for s, y in enumerate(own) for name, tensor in y.tensors.items()}
    return LviNetwork({"views": views}, tensors, cube.dimensions, cube.measures)


def fit_set(
    layout: Layout, stat: Stat, table: NDArray[np.float64], budget: Budget, seed: int, device: str
) -> FeatureSet:
    spec, whole = layout.spec, stat.op is not Op.SUM
    truth = (summed_area(table) if layout.summed else table).reshape(-1, table.shape[-1])
    heights = np.abs(truth).max(0)
    if not heights.max() < 1e37:
        raise NcAccelError(
            f"the sums of {stat.measure} are too large for view {layout.name}; remove it from its measures"
        )
    tolerance = spec.deviation_of(stat.measure) * float(heights.max())
    tolerance = float(math.floor(tolerance)) if whole else tolerance
    if spec.head == "classifier":
        step = max(tolerance, 1.0) if whole else tolerance
        offsets = truth.min(0).astype(np.float32)
        span = float((truth.max(0) - offsets).max())
        if span > step * (MAX_CLASSES - 1):
            raise NcAccelError(
                f"view {layout.name} needs more than {MAX_CLASSES:,} classes at that deviation;"
                ' raise it, or use head = "regression"'
            )
        scales = np.full(len(heights), step or 1.0, np.float32).clip(min=1e-37)
        targets = torch.from_numpy(np.rint((truth - offsets) / scales).T.copy()).long().clamp(min=0)
        outputs, slack = int(targets.max()) + 1, torch.zeros(len(heights))
    else:
        # A power of two, so that whole numbers stay exact in 16 bits.
        offsets, scales = np.zeros(len(heights), np.uint8), np.exp2(np.frexp(heights + 1e-37)[1]).astype(np.float32)
        targets = torch.from_numpy((truth / scales).T.astype(np.float32, order="C"))
        outputs, slack = 1, torch.from_numpy(np.minimum((tolerance + whole / 2) / scales, 0.02))
    shape = choose_shape(spec, table, layout.summed, outputs)
    widths = [sum(layout.shape), *shape.hidden, outputs]
    if len(heights) * sum(m * n for m, n in pairwise(widths)) > _MAX_PARAMETERS:
        raise NcAccelError(f"the networks of view {layout.name} would be too large; use narrower layers or fewer bins")
    stack = start(shape, table / scales, layout.summed, targets.float(), seed)
    stack = learn(stack, shape, spec, targets, slack, budget.share(0.85), seed, device)

    named = {f"input.{i}": rows for i, rows in enumerate(stack.inputs)}
    for i, (weights, biases) in enumerate(stack.layers):
        named |= {f"weights.{i}": weights, f"biases.{i}": biases}
    tensors: Tensors = {name: x.detach().half().nan_to_num().cpu().numpy() for name, x in named.items()}
    meta = {
        "stat": [stat.op.value, stat.measure],
        "input": "one-hot" if shape.embedding is None else "embedding",
        "head": spec.head,
        "layers": len(stack.layers),
    }
    budget.report("checking entries")
    return checked(meta, tensors | {"offsets": offsets, "scales": scales}, truth, tolerance)
