"""Levels: the bins of a dimension, or coarser sets of them, such as the days or the weekdays of an hourly one."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from nc_accel.engines.exact import Array
from nc_accel.engines.request import Grouping

BINS = "bins"


class Level:
    """A partition of a dimension's bins into members."""

    def __init__(self, dimension: int, name: str, ids: Array) -> None:
        self.dimension = dimension
        self.name = name
        self.ids = ids.astype(np.intp)
        """[bins] Each bin's member. Every member has a bin."""
        self.first = np.unique(self.ids, return_index=True)[1]
        """[members] Each member's first bin."""
        self.size = len(self.first)
        self.is_bins = name == BINS

    def holds(self, by_bin: Array) -> bool:
        """Whether something given for each bin is the same throughout each member."""
        return self.is_bins or np.array_equal(self.pick(by_bin).take(self.ids), by_bin)

    def pick(self, by_bin: Array) -> Array:
        """[members] Something that the level holds."""
        return by_bin if self.is_bins else by_bin.take(self.first)


class Ladder:
    """The levels of one dimension, finest first. A set of them is an integer with a bit for each."""

    def __init__(self, levels: Sequence[Level]) -> None:
        self.levels = sorted(levels, key=lambda level: (not level.is_bins, -level.size))
        self.bits = {level: 1 << position for position, level in enumerate(self.levels)}
        self.coarser = {level: self._set([each for each in levels if level.holds(each.ids)]) for level in levels}
        """Each level's set of those that it can be rolled up to, itself included."""
        # Each level is tested on the members of the smallest level above it, which are far fewer than the bins.
        self._steps = []
        for position, level in enumerate(self.levels):
            parent = next((each for each in self.levels[:position][::-1] if each.holds(level.ids)), None)
            first, ids = (
                (level.first, level.ids) if parent is None else (parent.ids[level.first], parent.pick(level.ids))
            )
            self._steps.append((level, self.bits[level], parent, first, ids))
        self._groupings: WeakKeyDictionary[Grouping, int] = WeakKeyDictionary()

    def _set(self, levels: Sequence[Level]) -> int:
        return sum(self.bits[level] for level in levels)

    def has(self, levels: int, level: Level | None) -> bool:
        return level is not None and bool(levels & self.bits[level])

    def descend(self, by_bin: Array, among: int = -1) -> tuple[int, dict[Level | None, Array]]:
        """Those of a set of levels that hold something given for each bin, and that thing by each one's members."""
        among &= (1 << len(self.levels)) - 1
        found: dict[Level | None, Array] = {None: by_bin}
        for level, bit, parent, first, ids in self._steps:
            if level.is_bins:
                found[level] = by_bin
            elif among & bit:
                found[level] = found[parent].take(first)
                if found[level].take(ids).tobytes() != found[parent].tobytes():
                    among &= ~self.coarser[level]
        return among, found

    def holding(self, by_bin: Array, among: int = -1) -> int:
        """The set alone. With a level, `among` must have all finer ones, as the sets that this returns do."""
        return self.descend(by_bin, among)[0]

    def grouping(self, grouping: Grouping) -> int:
        """The set of levels that hold a grouping."""
        found = self._groupings.get(grouping)
        if found is None:
            found = self._groupings[grouping] = self.holding(grouping.ids)
        return found
