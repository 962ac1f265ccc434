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
        self._peers = self.first[self.ids]

    def holds(self, by_bin: Array) -> bool:
        """Whether something given for each bin is the same throughout each member."""
        return self.is_bins or by_bin.take(self._peers).tobytes() == by_bin.tobytes()

    def pick(self, by_bin: Array) -> Array:
        """[members] Something that the level holds."""
        return by_bin if self.is_bins else by_bin.take(self.first)

    def touched(self, passes: Array) -> Array:
        """[members] Whether any of its bins passes."""
        if self.is_bins:
            return passes
        found = np.zeros(self.size, dtype=np.bool_)
        found[self.ids[passes]] = True
        return found


class Ladder:
    """The levels of one dimension, finest first. A set of them is an integer with a bit for each."""

    def __init__(self, levels: Sequence[Level]) -> None:
        self.levels = sorted(levels, key=lambda level: (not level.is_bins, -level.size))
        self.bits = {level: 1 << position for position, level in enumerate(self.levels)}
        self.coarser = {level: self._set([each for each in levels if level.holds(each.ids)]) for level in levels}
        """Each level's set of those that it can be rolled up to, itself included."""
        self._groupings: WeakKeyDictionary[Grouping, int] = WeakKeyDictionary()

    def _set(self, levels: Sequence[Level]) -> int:
        return sum(self.bits[level] for level in levels)

    def holding(self, by_bin: Array, among: int = -1) -> int:
        """The set of levels that hold something given for each bin."""
        among &= (1 << len(self.levels)) - 1
        for level, bit in self.bits.items():
            if among & bit and not level.holds(by_bin):
                among &= ~self.coarser[level]
        return among

    def grouping(self, grouping: Grouping) -> int:
        """The set of levels that hold a grouping."""
        found = self._groupings.get(grouping)
        if found is None:
            found = self._groupings[grouping] = self.holding(grouping.ids)
        return found
