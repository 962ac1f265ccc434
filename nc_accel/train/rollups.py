"""Chooses and builds rollups."""

from collections.abc import Sequence

from nc_accel.engines.request import Request
from nc_accel.engines.rollup import Rollups
from nc_accel.train.cube import Cube


def build_rollups(cube: Cube, max_bytes: int, workload: Sequence[Request] = ()) -> Rollups:
    rollups = Rollups(dict(enumerate(cube.bins)), dict(cube.values))
    return rollups if rollups.nbytes <= max_bytes else Rollups({}, {})
