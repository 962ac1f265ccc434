"""Which axes share a branch, and the tiles that a branch's view shows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.neuralcubes.network import Branch
from nc_accel.errors import NcAccelError
from nc_accel.template.bins import Dimension
from nc_accel.template.options import NeuralCubesSpec

MAX_GRID = 2**16
_EAST, _NORTH = ("lon", "lng", "long", "longitude", "x"), ("lat", "latitude", "y")


@dataclass(frozen=True, eq=False)
class Tiles:
    """The bars of an axis's histogram, or the places of a pair's map that hold rows."""

    branch: Branch
    shares: NDArray[np.float32]
    """[positions of each axis...] Of all rows."""
    positions: tuple[NDArray[np.intp], ...]
    """[axes][tiles]"""

    @classmethod
    def of(cls, branch: Branch, rows: NDArray[Any]) -> "Tiles":
        return cls(branch, (rows / rows.sum()).astype(np.float32), rows.nonzero())

    def __len__(self) -> int:
        return len(self.positions[0])

    def covered(self, selections: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """[selections, tiles], from many-hots."""
        covered = selections[:, self.positions[0]]
        return covered & selections[:, len(self.shares) + self.positions[1]] if len(self.branch) == 2 else covered


def choose_branches(spec: NeuralCubesSpec, dimensions: Sequence[Dimension]) -> list[Branch]:
    names = [dimension.name for dimension in dimensions]
    if spec.pairs is None:
        pairs = [(d, d + 1) for d, (one, other) in enumerate(pairwise(dimensions)) if _is_map(one, other)]
    else:
        pairs = [(names.index(x), names.index(y)) for x, y in spec.pairs]
    branches: list[Branch] = []
    free = set(range(len(dimensions)))
    for x, y in pairs:
        if (grid := dimensions[x].size * dimensions[y].size) > MAX_GRID:
            raise NcAccelError(
                f"the pair {names[x]}, {names[y]} has {grid:,} combinations of bins, and NeuralCubes takes at most"
                f" {MAX_GRID:,}; use fewer bins, or remove it from neuralcubes.pairs"
            )
        if {x, y} <= free:
            free -= {x, y}
            branches.append(((x, 0), (y, 0)))
    return sorted(branches + [((d, a),) for d in free for a in range(len(dimensions[d].axes))])


def _is_map(one: Dimension, other: Dimension) -> bool:
    if not (one.column.kind.is_number and other.column.kind.is_number and one.size * other.size <= MAX_GRID):
        return False
    first, second = (set(re.findall(r"[a-z]+", dimension.name.lower())) for dimension in (one, other))
    return any(a.intersection(_EAST) and b.intersection(_NORTH) for a, b in ((first, second), (second, first)))
