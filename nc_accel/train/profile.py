"""Takes a cube's marginals, in one pass."""

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.difficulty import Profile
from nc_accel.engines.network import Tensors
from nc_accel.engines.request import ROWS, Op, Stat
from nc_accel.template.bins import Measure
from nc_accel.train.cube import Cube
from nc_accel.train.truth import unit_of


def profile_of(cube: Cube) -> Profile:
    names = [dimension.name for dimension in cube.dimensions]
    finite = {m: measure for m, measure in enumerate(cube.measures) if measure.finite}
    owns = {m: names.index(x.column.name) for m, x in finite.items() if x.column.name in names}
    tensors: Tensors = {f"rows.{d}": np.zeros(dimension.size) for d, dimension in enumerate(cube.dimensions)}
    tensors |= {f"moments.{m}": np.zeros((3, cube.dimensions[owns[m]].size if m in owns else 1)) for m in finite}
    for piece in cube.slices():
        rows = piece.values[ROWS].astype(np.float64)
        for d, dimension in enumerate(cube.dimensions):
            tensors[f"rows.{d}"] += np.bincount(piece.bins[d], rows, dimension.size)
        for m, measure in finite.items():
            for total, values in zip(tensors[f"moments.{m}"], _moments(piece, measure), strict=True):
                total += np.bincount(piece.bins[owns[m]], values, len(total)) if m in owns else values.sum()
    return Profile(tensors, cube.dimensions, cube.measures)


def _moments(cube: Cube, measure: Measure) -> list[NDArray[np.float64]]:
    """[3][cells] The count, sum and sum of squares of the values, scaled to run from 0 to 1."""
    stats = [Stat(op, measure.column.name) for op in (Op.COUNT, Op.SUM, Op.SQUARES)]
    count, total, squares = (cube.values[stat].astype(np.float64) for stat in stats)
    mean = total / np.maximum(count, 1)
    if measure.scale is not None:
        squares = np.maximum(squares - total * mean, 0)
    unit, width = unit_of(cube, stats[1]), measure.high - measure.low or 1.0
    scaled = (mean * unit - measure.low) / width
    # No cell varies more than values at both ends do, whatever rounding or overflow says.
    within = np.fmin(squares * (unit / width) * (unit / width), count / 4)
    return [count, count * scaled, within + count * scaled**2]
