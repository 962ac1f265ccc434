"""Proves groups empty. A few small cuboids each answer the part of a request that they can see."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines import native
from nc_accel.engines.exact import Array, narrow
from nc_accel.engines.request import Grouping, Request
from nc_accel.engines.rollup_cuboid import Cuboid
from nc_accel.engines.rollup_levels import Ladder, Level

Masks = Mapping[int, NDArray[np.float32]]

_LARGEST_DENSE = 2**26
# What one request may spend, in cells. A test costs as much as `_OVERHEAD` cells before it looks at any.
_BUDGET, _OVERHEAD = 20_000, 3000
# A pair whose members make no more combinations than this is tested as a matrix, however many cells it has.
_LARGEST_MATRIX = 2**20
# Up to this many members, each gets a set of its cells.
_FEW = 64


class _Test(NamedTuple):
    """A cuboid, and the levels of it that a request's groupings and filters apply to."""

    cuboid: Cuboid
    grouped: tuple[Level, ...]
    filtered: tuple[Level, ...]

    @property
    def is_matrix(self) -> bool:
        """Whether it is a pair of which one is grouped and the other filtered."""
        levels = self.cuboid.levels.values()
        is_pair = len(levels) == 2 and len(self.grouped) == 1 and len({*self.grouped, *self.filtered}) == 2
        return is_pair and math.prod(level.size for level in levels) <= _LARGEST_MATRIX

    @property
    def cost(self) -> float:
        if self.is_matrix:
            return _OVERHEAD + math.prod(level.size for level in self.cuboid.levels.values()) / 256
        return _OVERHEAD + self.cuboid.cells


class _Parts(NamedTuple):
    """A dimension's bins, sorted into a level's members or into groups."""

    dimension: int
    of_bins: Array
    size: int

    def touched(self, masks: Masks) -> Array:
        """[parts] Whether any of its bins passes."""
        return np.bincount(self.of_bins, masks[self.dimension], self.size).astype(np.bool_)


class _Pair(NamedTuple):
    """Which members of a filtered dimension occur with which of a grouped one."""

    filtered: _Parts
    bits: NDArray[np.uint8]
    """[filtered members, bytes] A bit for each grouped member, the lowest first."""
    of_bins: Array
    """[grouped bins] Their members."""


class _Axis(NamedTuple):
    groups: _Parts
    pairs: tuple[_Pair, ...]


class _Members(NamedTuple):
    """A cuboid's cells, sorted into a level's members."""

    level: _Parts
    of_cells: Array
    sets: NDArray[np.uint64] | None
    """[members, words] Where they are few: the same, as a bit for each cell."""


class _Scan(NamedTuple):
    cells: int
    filtered: tuple[_Members, ...]
    grouped: tuple[tuple[int, Array], ...]
    """The place of a grouped dimension among the request's, and each cell's group."""


class _Plan(NamedTuple):
    """The tests for certain groupings and filtered dimensions, as plain arrays."""

    axes: tuple[_Axis, ...]
    scans: tuple[_Scan, ...]


class Veto:
    def __init__(self, by_size: Sequence[Cuboid], ladders: Sequence[Ladder]) -> None:
        self._cuboids = [cuboid for cuboid in by_size if cuboid.density < 1]
        self._ladders = ladders
        self._plans = lru_cache(32)(self._plan)
        self._groups = lru_cache(32)(self._find_groups)
        self._tests = lru_cache(256)(self._choose_tests)
        self._members = lru_cache(32)(_members)
        self._pair = lru_cache(32)(_pair)

    def possible(self, request: Request) -> NDArray[np.bool_] | None:
        plan = self._plans(tuple(request.groupings.items()), tuple(request.masks))
        return None if plan is None else _possible(plan, request.masks)

    def _plan(self, groupings: tuple[tuple[int, Grouping], ...], filtered: tuple[int, ...]) -> _Plan | None:
        grouped = dict(sorted(groupings))
        if math.prod([grouping.size for grouping in grouped.values()]) > _LARGEST_DENSE:
            return None
        usable = tuple((d, self._ladders[d].grouping(grouping)) for d, grouping in grouped.items())
        pairs: dict[int, list[_Pair]] = {d: [] for d in grouped}
        scans = []
        for test in self._tests(usable, tuple(sorted(filtered))):
            if test.is_matrix:
                pairs[test.grouped[0].dimension].append(self._pair(test.cuboid, test.grouped[0]))
                continue
            members = tuple(self._members(test.cuboid)[level] for level in test.filtered)
            groups = tuple(
                (list(grouped).index(level.dimension), self._groups(test.cuboid, level, grouped[level.dimension]))
                for level in test.grouped
            )
            scans.append(_Scan(test.cuboid.cells, members, groups))
        axes = tuple(_Axis(_Parts(d, each.ids, each.size), tuple(pairs[d])) for d, each in grouped.items())
        return _Plan(axes, tuple(scans))

    def _find_groups(self, cuboid: Cuboid, level: Level, grouping: Grouping) -> Array:
        return narrow(level.pick(grouping.ids).take(self._members(cuboid)[level].of_cells))

    def _choose_tests(self, usable: Sequence[tuple[int, int]], filtered: Sequence[int]) -> list[_Test]:
        """The tests that promise most for their cost."""
        ranked = []
        for cuboid in self._cuboids:
            levels = cuboid.levels
            test = _Test(
                cuboid,
                tuple(levels[each] for each, wanted in usable if self._ladders[each].has(wanted, levels.get(each))),
                tuple(levels[each] for each in filtered if each in levels),
            )
            seen = len({*test.grouped, *test.filtered})
            if seen > 1 and test.cost <= _BUDGET:
                # The emptier the cuboid, the more it proves, but only through the dimensions that the request names.
                promise = -math.log(cuboid.density) * (1 if seen == len(levels) else 0.1) * (1 if test.grouped else 0.1)
                ranked.append((promise / test.cost, test))
        chosen: list[_Test] = []
        for _, test in sorted(ranked, key=lambda each: -each[0]):
            others = [each for each in chosen if not self._implies(test, each)]
            is_new = not any(self._implies(each, test) for each in chosen)
            if is_new and sum(each.cost for each in [*others, test]) <= _BUDGET:
                chosen = [*others, test]
        return chosen

    def _implies(self, first: _Test, second: _Test) -> bool:
        """Whether the first test proves all that the second could."""
        levels = first.cuboid.levels
        return {level.dimension for level in second.grouped} <= {level.dimension for level in first.grouped} and all(
            level.dimension in levels
            and (ladder := self._ladders[level.dimension]).has(ladder.coarser[levels[level.dimension]], level)
            for level in second.filtered
        )


def _possible(plan: _Plan, masks: Masks) -> NDArray[np.bool_]:
    if native.kernels:
        return native.kernels.possible(plan, dict(masks))
    found: Array = np.ones((), np.bool_)
    for axis in plan.axes:
        found = found[..., None] & _alive(axis, masks)
    for scan in plan.scans:
        passing = np.ones(scan.cells, np.bool_)
        for level, of_cells, _ in scan.filtered:
            passing &= level.touched(masks).take(of_cells)
        kept, groups = passing.nonzero()[0], dict(scan.grouped)
        seen = np.zeros([size if axis in groups else 1 for axis, size in enumerate(found.shape)], np.bool_)
        seen[tuple(groups[axis].take(kept) if axis in groups else 0 for axis in range(found.ndim))] = len(kept) > 0
        found &= seen
    return found


def _alive(axis: _Axis, masks: Masks) -> Array:
    """[groups] Whether a bin of each passes, and occurs with one that passes in each pair's other dimension."""
    dimension, groups, size = axis.groups
    bins = masks[dimension] != 0 if dimension in masks else np.ones(len(groups), np.bool_)
    for filtered, bits, members in axis.pairs:
        seen = np.bitwise_or.reduce(bits[filtered.touched(masks)])
        bins &= np.unpackbits(seen, bitorder="little").view(np.bool_).take(members)
    return np.bincount(groups, bins, size).astype(np.bool_)


def _parts(level: Level) -> _Parts:
    return _Parts(level.dimension, level.ids, level.size)


def _members(cuboid: Cuboid) -> dict[Level, _Members]:
    found = {}
    for level, ids in zip(cuboid.levels.values(), cuboid.members(), strict=True):
        sets = None
        if level.size <= _FEW:
            present = np.zeros((level.size, -(-cuboid.cells // 64) * 64), np.bool_)
            present[ids, np.arange(cuboid.cells)] = True
            sets = np.packbits(present, axis=1, bitorder="little").view("<u8")
        found[level] = _Members(_parts(level), narrow(ids), sets)
    return found


def _pair(cuboid: Cuboid, grouped: Level) -> _Pair:
    members = dict(zip(cuboid.levels.values(), cuboid.members(), strict=True))
    [other] = members.keys() - {grouped}
    present = np.zeros((other.size, grouped.size), np.bool_)
    present[members[other], members[grouped]] = True
    return _Pair(_parts(other), np.packbits(present, axis=1, bitorder="little"), grouped.ids)
