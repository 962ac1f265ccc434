"""Exact labels for requests, from a cube of any size."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.estimate import Dense
from nc_accel.engines.request import ROWS, Op, Request, Stat
from nc_accel.engines.rollup import Rollups
from nc_accel.train.cube import Cube

_CHUNK = 2**18
"""Cells read at a time, which stay in the processor's cache."""
_SECONDS_PER_CELL = 1.5e-9


def chunks(cube: Cube) -> Iterator[slice]:
    return (slice(start, start + _CHUNK) for start in range(0, len(cube), _CHUNK))


def unit_of(cube: Cube, stat: Stat) -> float:
    """What a stat's exact values are multiplied by, to be in the column's own unit."""
    if stat.op is not Op.SUM:
        return 1.0
    return 10.0 ** -next(measure.scale or 0 for measure in cube.measures if measure.column.name == stat.measure)


def marginal(cube: Cube, d: int, stat: Stat = ROWS) -> Dense:
    """[bins] A count or sum, by one dimension."""
    size = cube.dimensions[d].size
    parts = (np.bincount(cube.bins[d][c], cube.values[stat][c].astype(np.float64), size) for c in chunks(cube))
    return sum(parts, np.zeros(size)) * unit_of(cube, stat)


def label(cube: Cube, request: Request, rollups: Rollups | None = None) -> dict[Stat, Dense]:
    """ROWS, and the COUNT, SUM and MEAN of each measure named, for a request with whole masks.

    A rollup answers in place of the cube where that is quicker.
    """
    measures = [m for m in cube.measures if any(stat.measure == m.column.name for stat in request.stats)]
    stats = [ROWS]
    stats += [Stat(Op.COUNT, measure.column.name) for measure in measures if measure.nullable]
    stats += [Stat(Op.SUM, measure.column.name) for measure in measures if measure.finite]
    request = Request(request.masks, dict(sorted(request.groupings.items())), tuple(stats))
    size = math.prod(grouping.size for grouping in request.groupings.values())
    labels = {stat: np.zeros(size) for stat in stats}
    scan = rollups.find(request) if rollups is not None and len(cube) > _CHUNK else None
    if scan is not None and scan.cost < _SECONDS_PER_CELL * len(cube):
        cells = scan.run()
        places = np.zeros(len(cells), np.intp)
        for d, grouping in request.groupings.items():
            places = places * grouping.size + cells.groups[d]
        for stat in stats:
            labels[stat][places] = cells.values[stat].astype(np.float64)
    else:
        _scan(cube, request, labels)
    for measure in measures:
        name = measure.column.name
        count = labels.setdefault(Stat(Op.COUNT, name), labels[ROWS])
        if measure.finite:
            labels[Stat(Op.SUM, name)] *= unit_of(cube, Stat(Op.SUM, name))
            labels[Stat(Op.MEAN, name)] = labels[Stat(Op.SUM, name)] / np.maximum(count, 1)
    return labels


def _scan(cube: Cube, request: Request, labels: dict[Stat, Dense]) -> None:
    # Comparing narrow integers is some twenty times quicker than looking them up. So ranges go first, over all
    # cells, and masks of many pieces are looked up only for the cells that are left.
    ranges, lookups = [], []
    for d, mask in request.masks.items():
        passes = mask > 0
        if not passes.any():
            return
        edges = np.flatnonzero(np.diff(passes, prepend=False, append=False)).reshape(-1, 2)
        if len(edges) > 8:
            lookups.append((np.asarray(cube.bins[d]), passes))
            edges = np.array([[edges[0, 0], edges[-1, 1]]])
        ranges.append((np.asarray(cube.bins[d]), (edges - (0, 1)).tolist()))
    for chunk in chunks(cube):
        passing = np.ones(len(cube.bins[0][chunk]), bool)
        for bins, runs in ranges:
            passing &= _within(bins[chunk], runs)
        cells = passing.nonzero()[0]
        for bins, passes in lookups:
            cells = cells.compress(passes.take(bins[chunk].take(cells)))
        if not len(cells):
            continue
        places = None
        for d, grouping in request.groupings.items():
            ids = grouping.ids.astype(np.intp).take(cube.bins[d][chunk].take(cells))
            places = ids if places is None else places * grouping.size + ids
        for stat, total in labels.items():
            values = cube.values[stat][chunk].take(cells).astype(np.float64)
            total += values.sum() if places is None else np.bincount(places, values, len(total))


def _within(bins: NDArray[Any], runs: list[list[int]]) -> NDArray[np.bool_]:
    first, *others = (bins == low if low == high else (bins >= low) & (bins <= high) for low, high in runs)
    for other in others:
        first |= other
    return first
