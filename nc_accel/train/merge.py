"""Combines cubes of one template that hold different rows: periods, or partitions."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from nc_accel.engines.exact import Array, scaled
from nc_accel.engines.request import ROWS, Op, Stat
from nc_accel.engines.rollup_merge import Table, concatenate, merge_cells
from nc_accel.template.align import align, merge_measures, value_order
from nc_accel.template.bins import Dimension, Measure
from nc_accel.template.source import Kind
from nc_accel.train.cube import Cube
from nc_accel.train.spill import Spill

_CELLS_A_PASS = 2**22


def stats_of(measures: Sequence[Measure]) -> list[Stat]:
    """The stats that a cube with these measures has, each after those that it depends on."""
    ops = (Op.COUNT, Op.SUM, Op.SQUARES, Op.MIN, Op.MAX)
    return [ROWS, *(Stat(op, each.column.name) for each in measures for op in (ops if each.finite else ops[:1]))]


def convert(values: Mapping[Stat, Array], own: Sequence[Measure], merged: Sequence[Measure]) -> dict[Stat, Array]:
    """Cells' values in the units of the merged measures, less the stats that those no longer have."""
    factors = {
        before.column.name: 10 ** ((after.scale or 0) - (before.scale or 0))
        for before, after in zip(own, merged, strict=True)
    }
    powers = {Op.ROWS: 0, Op.COUNT: 0, Op.SQUARES: 2}
    return {
        stat: scaled(values[stat], factors.get(stat.measure or "", 1) ** powers.get(stat.op, 1))
        for stat in stats_of(merged)
        if stat in values
    }


def merge_cubes(cubes: Sequence[Cube]) -> Cube:
    """The cube of all their rows, in bounded memory. Read all but the first with `like=` the first's dimensions.

    The merged dimensions are those of `align`, applied from left to right.
    """
    dimensions: Sequence[Dimension] = cubes[0].dimensions
    for cube in cubes[1:]:
        dimensions = [each.merged for each in align(dimensions, cube.dimensions)]
    filled = [cube for cube in cubes if len(cube)] or cubes[:1]
    measures = functools.reduce(merge_measures, [cube.measures for cube in filled])
    places = [[each.new.bins for each in align(dimensions, cube.dimensions)] for cube in filled]
    bins, values = [Spill() for _ in dimensions], {stat: Spill() for stat in stats_of(measures)}
    same_as_rows = {Stat(Op.COUNT, measure.column.name) for measure in measures if not measure.nullable}
    # Each pass merges the cells whose hash falls to it, so that only those are in memory.
    passes = -(-sum(map(len, filled)) // _CELLS_A_PASS)
    random = np.random.default_rng(0)
    hashes = [random.integers(2**31, size=dimension.size) for dimension in dimensions]
    for turn in range(passes):
        tables = []
        for cube, place in zip(filled, places, strict=True):
            for piece in cube.slices():
                keys = [moved[each] for moved, each in zip(place, piece.bins, strict=True)]
                chosen = np.flatnonzero(sum(each[key] for each, key in zip(hashes, keys, strict=True)) % passes == turn)
                taken = {stat: column[chosen] for stat, column in piece.values.items()}
                tables.append(Table([key[chosen] for key in keys], convert(taken, cube.measures, measures)))
        table = merge_cells(concatenate(tables), [dimension.size for dimension in dimensions])
        for spill, column in zip([*bins, *values.values()], [*table.keys, *table.values.values()], strict=True):
            spill.append(column)
    rows = values.pop(ROWS).finish()
    return Cube(
        tuple(dimensions),
        measures,
        tuple(spill.finish() for spill in bins),
        {ROWS: rows} | {stat: rows if stat in same_as_rows else spill.finish() for stat, spill in values.items()},
        # A watermark is a number or a time, and one order serves both.
        max(
            filter(None, (cube.watermark for cube in cubes)),
            key=lambda text: value_order(Kind.NUMERIC, text),
            default=None,
        ),
    )
