"""The views to index, and their tables."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.request import ROWS, Op, Request, Stat
from nc_accel.errors import NcAccelError
from nc_accel.template.options import ViewSpec
from nc_accel.train.cube import Cube
from nc_accel.train.truth import unit_of

MAX_VALUES = 2**24
"""In one table. Each is checked after training."""
_DEFAULT_VALUES = 2**18
_WORKLOAD_VIEWS = 6


@dataclass(frozen=True, eq=False)
class Layout:
    """A view's place in a cube."""

    name: str
    spec: ViewSpec
    select: list[int]
    by: list[int]
    shape: list[int]
    """[select] Their numbers of bins."""
    features: NDArray[np.integer[Any]]
    """[by, features]"""
    stats: list[Stat]

    @property
    def summed(self) -> bool:
        return self.spec.mark != "scatter" if self.spec.summed is None else self.spec.summed

    @property
    def values(self) -> int:
        return math.prod(self.shape) * self.features.shape[1]

    def entries_of(self, table: NDArray[np.float64]) -> NDArray[np.float64]:
        """[entries, features] What the networks stand in for, from `table_of`: as a rule, its summed-area table."""
        for axis in range(table.ndim - 1) if self.summed else ():
            table = table.cumsum(axis)
        return table.reshape(-1, table.shape[-1])


def default_views(cube: Cube, workload: Sequence[Request]) -> dict[str, ViewSpec]:
    """The workload's commonest charts, and each dimension's histogram under up to three of the smallest others."""
    names, sizes = [x.name for x in cube.dimensions], [x.size for x in cube.dimensions]
    charts = Counter(
        (tuple(sorted(request.masks.keys() - request.groupings.keys())), tuple(sorted(request.groupings)))
        for request in workload
    )

    def fits(dimensions: Sequence[int], room: int = _DEFAULT_VALUES) -> bool:
        return math.prod(sizes[d] for d in dimensions) <= room

    common = [chart for chart, _ in charts.most_common() if 0 < len(chart[0]) <= 4]
    chosen = [chart for chart in common if fits(sum(chart, ()), 8 * _DEFAULT_VALUES)][:_WORKLOAD_VIEWS]
    for d in range(len(sizes)):
        select: list[int] = []
        for other in sorted(set(range(len(sizes))) - {d}, key=sizes.__getitem__)[:3]:
            select += [other] if fits([*select, other, d]) else []
        chart = (tuple(sorted(select)), (d,)) if select else ((d,), ())
        chosen += [] if chart in chosen else [chart]
    measures, views = tuple(measure.column.name for measure in cube.measures), {}
    for filtered, grouped in chosen:
        under, by = (tuple(names[d] for d in side) for side in (filtered, grouped))
        spec = ViewSpec(select=under, by=by, measures=measures)
        views[f"{', '.join(spec.by) or 'total'} under {', '.join(spec.select)}"] = spec
    return views


def lay_out(name: str, spec: ViewSpec, cube: Cube) -> Layout:
    names = [dimension.name for dimension in cube.dimensions]
    select, by = [names.index(x) for x in spec.select], [names.index(x) for x in spec.by]
    shape, sizes = ([cube.dimensions[d].size for d in side] for side in (select, by))
    if math.prod(sizes) >= 2**62:
        raise NcAccelError(f"view {name} has too many features; put fewer dimensions in its by")
    held = np.unique(np.concatenate([np.unique(_keys(piece, by)) for piece in cube.slices()]))
    features = np.array(np.unravel_index(held, sizes) if by else np.empty((0, 1)), np.int32)
    measures = [measure for measure in cube.measures if measure.column.name in spec.measures]
    stats = [ROWS, *(Stat(Op.COUNT, measure.column.name) for measure in measures if measure.nullable)]
    stats += [Stat(Op.SUM, measure.column.name) for measure in measures if measure.finite]
    layout = Layout(name, spec, select, by, shape, features, stats)
    if layout.values > MAX_VALUES:
        raise NcAccelError(
            f"view {name} has {math.prod(shape):,} entries of {len(held):,} features, and an LVI takes at most"
            f" {MAX_VALUES:,} values in a view; use fewer bins, or fewer dimensions in it"
        )
    return layout


def table_of(layout: Layout, cube: Cube, stat: Stat) -> NDArray[np.float64]:
    """[bins of each selected dimension..., features] Each entry's own rows, not yet summed."""
    sizes = [cube.dimensions[d].size for d in layout.by]
    held = np.ravel_multi_index(tuple(layout.features), sizes) if sizes else np.zeros(1, np.intp)
    table = np.zeros(layout.values)
    for piece in cube.slices():
        places = _keys(piece, layout.select) * len(held) + np.searchsorted(held, _keys(piece, layout.by))
        table += np.bincount(places, piece.values[stat].astype(np.float64), len(table))
    return table.reshape(*layout.shape, len(held)) * unit_of(cube, stat)


def _keys(cube: Cube, dimensions: Sequence[int]) -> NDArray[np.int64]:
    """[cells] The number of each cell's combination of those dimensions' bins."""
    keys = np.zeros(len(cube), np.int64)
    for d in dimensions:
        keys = keys * cube.dimensions[d].size + cube.bins[d]
    return keys
