"""The cells that a network is fitted to: by axis, in float32, and no more of them than fit in memory."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.difficulty import Profile
from nc_accel.engines.request import ROWS, Op, Stat
from nc_accel.train.cube import Cube
from nc_accel.train.truth import unit_of

MAX_CELLS = 6_000_000


@dataclass(frozen=True, eq=False)
class Sample:
    """Axes are numbered through all dimensions."""

    codes: list[NDArray[np.int32]]
    """[axes][cells] Each cell's position."""
    sizes: list[int]
    """[axes]"""
    values: dict[Stat, NDArray[np.float32]]
    """[cells] ROWS, the COUNT of each nullable measure, and the SUM of each finite measure's standard scores."""
    standards: dict[str, tuple[float, float]]
    """The centre and the spread that give a measure's standard scores."""

    def __len__(self) -> int:
        return len(self.codes[0])

    def count(self, measure: str | None) -> Stat:
        """The stat that counts a measure's values."""
        return Stat(Op.COUNT, measure) if Stat(Op.COUNT, measure) in self.values else ROWS


def sample_of(cube: Cube, profile: Profile, seed: int, max_cells: int = MAX_CELLS) -> Sample:
    """All cells, or cells drawn by their rows and weighted so that every sum keeps its expected value."""
    rng = np.random.default_rng(seed)
    stats = [ROWS, *(Stat(Op.COUNT, measure.column.name) for measure in cube.measures if measure.nullable)]
    standards = {m.column.name: profile.moments(m.column.name) for m in cube.measures if m.finite}
    axes = [(d, axis) for d, dimension in enumerate(cube.dimensions) for axis in dimension.axes]
    codes: list[list[NDArray[np.int32]]] = [[] for _ in axes]
    values: dict[Stat, list[NDArray[np.float32]]] = {s: [] for s in (*stats, *(Stat(Op.SUM, n) for n in standards))}
    for piece in cube.slices():
        chances = np.ones(len(piece))
        if len(cube) > max_cells:
            chances = np.minimum(piece.values[ROWS] * (max_cells / profile.rows), 1)
            kept = np.flatnonzero(rng.random(len(piece)) < chances)
            piece, chances = piece.take(kept), chances[kept]
        for parts, (d, axis) in zip(codes, axes, strict=True):
            parts.append(axis.codes[piece.bins[d]])
        for stat, columns in values.items():
            column = piece.values[stat].astype(np.float64) * unit_of(cube, stat)
            if stat.op is Op.SUM and stat.measure is not None:
                centre, spread = standards[stat.measure]
                column = (column - centre * piece.values[Stat(Op.COUNT, stat.measure)]) / spread
            columns.append((column / chances).astype(np.float32))
    return Sample(
        [np.concatenate(parts) for parts in codes],
        [len(axis.keys) for _, axis in axes],
        {stat: np.concatenate(pieces) for stat, pieces in values.items()},
        standards,
    )
