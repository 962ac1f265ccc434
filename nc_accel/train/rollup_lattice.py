"""The cuboids that a cube could have: the levels of its dimensions, and how many cells each combination holds."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from nc_accel.engines.exact import Array
from nc_accel.engines.rollup_levels import BINS, Ladder, Level
from nc_accel.template.bins import Dimension
from nc_accel.template.source import Kind
from nc_accel.train.cube import Cube

Shape = tuple[Level, ...]
"""The levels of a cuboid, in the order of their dimensions."""

# Of the time line, the sets of fields that dashboards ask for together.
_CALENDAR_LEVELS = ["day", "month", "hour", "dow", "week", "year", "day+hour"]
_CALENDAR_LEVELS += ["dow+hour", "month+dow", "month+hour", "month+dow+hour"]
_SAMPLE = 2**18
_NO_NUMBER = -(2**62)


def time_fields(dimension: Dimension) -> dict[str, Array]:
    """[bins] The calendar fields that are constant in each bin. Bins that are no time share one number."""
    axes = {
        axis.name: np.array([_NO_NUMBER if key is None else key for key in axis.keys], dtype=np.int64)[axis.codes]
        for axis in dimension.axes
    }
    if dimension.spec.parts:
        return axes
    if dimension.spec.by_value and dimension.column.kind is Kind.DATE:
        is_plain = [text is not None and len(text) == len("2000-01-01") for text in dimension.low]
        dates = np.array(
            [text if plain else "NaT" for text, plain in zip(dimension.low, is_plain, strict=True)], "M8[D]"
        )
        axes = {"day": np.where(is_plain, dates.astype(np.int64), _NO_NUMBER)}
    if "day" in axes:
        days = axes["day"]
        months = np.where(days == _NO_NUMBER, 0, days).astype("M8[D]").astype("M8[M]").astype(np.int64)
        fields = axes | {"dow": (days + 4) % 7, "week": (days + 3) // 7, "month": months, "year": months // 12}
        return {name: np.where(days == _NO_NUMBER, _NO_NUMBER, field) for name, field in fields.items()}
    return axes | {"year": axes["month"] // 12} if "month" in axes else {}


def make_level(position: int, dimension: Dimension, name: str) -> Level:
    """The level of that name: `bins`, or calendar fields joined by `+`."""
    if name == BINS:
        return Level(position, name, np.arange(dimension.size))
    fields = time_fields(dimension)
    ids = np.zeros(dimension.size, dtype=np.int64)
    for field in name.split("+"):
        distinct, ranks = np.unique(fields[field], return_inverse=True)
        ids = np.unique(ids * len(distinct) + ranks, return_inverse=True)[1]
    return Level(position, name, ids)


def _levels(position: int, dimension: Dimension) -> list[Level]:
    names: Sequence[str] = _CALENDAR_LEVELS
    if parts := dimension.spec.parts:
        names = ["+".join(chosen) for count in (1, 2) for chosen in itertools.combinations(parts, count)][:15]
    fields = time_fields(dimension)
    levels = [make_level(position, dimension, BINS)]
    for name in names:
        if set(name.split("+")) <= fields.keys():
            level = make_level(position, dimension, name)
            is_new = not any(each.size == level.size and level.holds(each.ids) for each in levels)
            if is_new and 1 < level.size <= dimension.size // 2:
                levels.append(level)
    return levels


class Lattice:
    def __init__(self, cube: Cube) -> None:
        self.cube = cube
        self.ladders = [Ladder(_levels(*each)) for each in enumerate(cube.dimensions)]
        self.top: Shape = tuple(ladder.levels[0] for ladder in self.ladders)
        self.known: dict[Shape, float] = {self.top: len(cube)}
        """The cells of each shape: estimated, until it has been built."""
        random = np.random.default_rng(0)
        self._share = min(1.0, _SAMPLE / len(cube))
        sample = []
        for piece in cube.slices():
            chosen = (random.random(len(piece), dtype=np.float32) < self._share).nonzero()[0]
            sample.append([bins[chosen] for bins in piece.bins])
        bins = [np.concatenate(each) for each in zip(*sample, strict=True)]
        # The sum of its members' random numbers stands for a cell.
        self._hashes = {
            level: random.integers(2**32, size=level.size, dtype=np.uint32)[level.ids][bins[level.dimension]]
            for ladder in self.ladders
            for level in ladder.levels
        }

    def cells(self, shape: Shape) -> float:
        if shape not in self.known:
            self.known[shape] = shape[0].size if len(shape) == 1 else self._estimate(shape)
        return self.known[shape]

    def _estimate(self, shape: Shape) -> float:
        """Chao's estimate of distinct values for a sample without replacement, raised since it is a lower bound."""
        hashes = self._hashes[shape[0]].copy()
        for level in shape[1:]:
            hashes += self._hashes[level]
        hashes.sort()
        starts = np.concatenate([[True], hashes[1:] != hashes[:-1], [True, True]])
        seen = np.count_nonzero(starts) - 2
        if self._share == 1:
            return float(seen)
        once = np.count_nonzero(starts[:-2] & starts[1:-1])
        twice = np.count_nonzero(starts[:-3] & ~starts[1:-2] & starts[2:-1])
        unseen = once**2 / (2 * twice + once * self._share / (1 - self._share) + 1e-9)
        return float(min(seen + 1.5 * unseen, len(self.cube), math.prod(level.size for level in shape)))

    def covers(self, fine: Shape, coarse: Shape) -> bool:
        """Whether the first shape can be rolled up to the second."""
        levels = {level.dimension: level for level in fine}
        return all(level.dimension in levels and self._refines(levels[level.dimension], level) for level in coarse)

    def _refines(self, fine: Level, coarse: Level) -> bool:
        ladder = self.ladders[fine.dimension]
        return bool(ladder.coarser[fine] & ladder.bits[coarse])

    def join(self, first: Shape, second: Shape) -> Shape:
        """The coarsest shape that covers both."""
        found = []
        for position, ladder in enumerate(self.ladders):
            if wanted := [level for level in (*first, *second) if level.dimension == position]:
                found.append(
                    [each for each in ladder.levels if all(self._refines(each, other) for other in wanted)][-1]
                )
        return tuple(found)
