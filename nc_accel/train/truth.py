"""Exact labels for requests, from a cube of any size."""

import math
from collections.abc import Sequence

import numpy as np

from nc_accel.engines.estimate import Dense, spread_out
from nc_accel.engines.request import ROWS, Op, Request, Stat
from nc_accel.engines.rollup import Rollups
from nc_accel.train.cube import Cube

Labels = dict[Stat, Dense]

BATCH = 64
"""Requests that share one pass over the cube: each is a bit of a word."""
_SLICE = 2**17
_SECONDS_PER_CELL = 0.7e-9


def unit_of(cube: Cube, stat: Stat) -> float:
    """What a stat's exact values are multiplied by, to be in the column's own unit."""
    if stat.op is not Op.SUM:
        return 1.0
    return 10.0 ** -next(measure.scale or 0 for measure in cube.measures if measure.column.name == stat.measure)


def label(cube: Cube, requests: Sequence[Request], rollups: Rollups | None = None) -> list[Labels]:
    """ROWS, and the COUNT, SUM and MEAN of each measure named, for requests with whole masks.

    A rollup answers in place of the cube where that is quicker.
    """
    labelled, unanswered = [], []
    for request in requests:
        stats = _additive_stats(cube, request)
        request = Request(request.masks, dict(sorted(request.groupings.items())), stats)
        scan = rollups.find(request) if rollups is not None and len(cube) > 4 * _SLICE else None
        if scan is not None and scan.cost < _SECONDS_PER_CELL * len(cube):
            cells = scan.run()
            labelled.append({stat: spread_out(cells, request, stat) for stat in stats})
        else:
            size = math.prod(grouping.size for grouping in request.groupings.values())
            labelled.append({stat: np.zeros(size) for stat in stats})
            unanswered.append((request, labelled[-1]))
    for start in range(0, len(unanswered), BATCH):
        _scan(cube, unanswered[start : start + BATCH])
    for request, labels in zip(requests, labelled, strict=True):
        for name in {stat.measure for stat in request.stats} - {None}:
            count, total = labels.setdefault(Stat(Op.COUNT, name), labels[ROWS]), Stat(Op.SUM, name)
            if total in labels:
                labels[total] *= unit_of(cube, total)
                labels[Stat(Op.MEAN, name)] = labels[total] / np.maximum(count, 1)
    return labelled


def _additive_stats(cube: Cube, request: Request) -> tuple[Stat, ...]:
    measures = [m for m in cube.measures if any(stat.measure == m.column.name for stat in request.stats)]
    counts = [Stat(Op.COUNT, measure.column.name) for measure in measures if measure.nullable]
    return ROWS, *counts, *(Stat(Op.SUM, measure.column.name) for measure in measures if measure.finite)


def _scan(cube: Cube, batch: Sequence[tuple[Request, Labels]]) -> None:
    """Adds every cell to the labels of the requests that it passes."""
    passes = []  # [dimensions][bins] A bit for each request.
    for d, dimension in enumerate(cube.dimensions):
        bits = np.ones((dimension.size, BATCH), bool)
        for i, (request, _) in enumerate(batch):
            if d in request.masks:
                bits[:, i] = request.masks[d] > 0
        passes.append(np.packbits(bits, axis=1, bitorder="little").view(np.uint64).ravel())
    needed = {stat for _, labels in batch for stat in labels}
    columns = Cube(cube.dimensions, cube.measures, cube.bins, {stat: cube.values[stat] for stat in needed})
    for piece in columns.slices(_SLICE):
        bins = [column.astype(np.intp) for column in piece.bins]
        values = {stat: column.astype(np.float64) for stat, column in piece.values.items()}
        words = passes[0].take(bins[0])
        for table, column in zip(passes[1:], bins[1:], strict=True):
            words &= table.take(column)
        planes = np.ascontiguousarray(words.view(np.uint8).reshape(-1, 8).T)  # [8, cells]
        for i, (request, labels) in enumerate(batch):
            cells = ((planes[i // 8] & (1 << i % 8)) != 0).nonzero()[0]
            if not len(cells):
                continue
            places = None
            for d, grouping in request.groupings.items():
                ids = grouping.ids.astype(np.intp).take(bins[d].take(cells))
                places = ids if places is None else places * grouping.size + ids
            for stat, total in labels.items():
                passing = values[stat].take(cells)
                total += passing.sum() if places is None else np.bincount(places, passing, len(total))
