"""Proves groups empty. A few small cuboids each answer the part of a request that they can see."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache, reduce
from itertools import compress
from operator import or_
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.exact import Array, narrow
from nc_accel.engines.request import Grouping, Request, remembering
from nc_accel.engines.rollup_cuboid import Cuboid
from nc_accel.engines.rollup_levels import Ladder, Level

_LARGEST_DENSE = 2**26
# What one request may spend, in cells. A test costs as much as `_OVERHEAD` cells before it looks at any.
_BUDGET, _OVERHEAD = 20_000, 3000
# A pair whose members make no more combinations than this is tested as a matrix, however many cells it has.
_LARGEST_MATRIX = 2**20
# Up to this many members or groups, each gets a set of its cells.
_FEW = 32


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


class _Members(NamedTuple):
    """A cuboid's cells, sorted into a level's members or into groups of those."""

    ids: Array
    """[cells]"""
    sets: list[int]
    """Each one's cells, if there are few."""


class _Scan(NamedTuple):
    """A test that looks at cells, made ready for certain groupings."""

    cuboid: Cuboid
    filtered: tuple[Level, ...]
    groups: list[_Members]
    axes: list[int]
    """The places of its grouped dimensions among the request's."""


class _Plan(NamedTuple):
    matrices: list[list[_Test]]
    """[grouped dimensions]"""
    scans: list[_Scan]


class _Filter:
    """One dimension's mask, and what the tests have made of it."""

    def __init__(self, mask: NDArray[np.float32]) -> None:
        self.passes = mask.astype(np.bool_)
        self.cells: dict[Cuboid, int] = {}
        """The cells that pass."""
        self.partners: dict[Cuboid, Array] = {}
        """[bins] For a pair: whether each bin of its other dimension occurs with one that passes."""


class Veto:
    """A set of a cuboid's cells is an integer with a bit for each: at this size, its `&` beats any NumPy call."""

    def __init__(self, by_size: Sequence[Cuboid], ladders: Sequence[Ladder], bins: Sequence[int]) -> None:
        self._cuboids = [cuboid for cuboid in by_size if cuboid.density < 1]
        self._ladders = ladders
        self._filters = [remembering(_Filter, size, size + _BUDGET // 4) for size in bins]
        self._plans = lru_cache(32)(self._plan)
        self._groups = lru_cache(32)(self._find_groups)
        self._tests = lru_cache(256)(self._choose_tests)
        self._members = lru_cache(32)(_members)
        self._matrix = lru_cache(32)(_matrix)

    def possible(self, request: Request) -> NDArray[np.bool_] | None:
        grouped = tuple(sorted(request.groupings.items()))
        if math.prod([grouping.size for _, grouping in grouped]) > _LARGEST_DENSE:
            return None
        filters = {d: self._filters[d](packed) for d, packed in request.packed.items()}
        plan = self._plans(grouped, frozenset(filters))
        found = None
        for (d, grouping), matrices in zip(grouped, plan.matrices, strict=True):
            alive = self._alive(d, grouping, filters, matrices)
            found = alive if found is None else found[..., None] & alive
        found = np.ones((), np.bool_) if found is None else found
        for scan in plan.scans:
            cells = (1 << scan.cuboid.cells) - 1
            for level in scan.filtered:
                cells &= self._cells(scan.cuboid, level, filters[level.dimension])
            if not cells:
                return np.zeros_like(found)
            if scan.groups:
                _confine(found, scan, cells)
        return found

    def _alive(self, d: int, grouping: Grouping, filters: Mapping[int, _Filter], matrices: Sequence[_Test]) -> Array:
        """[groups] Whether a bin of each passes, and occurs with one that passes in each pair's other dimension."""
        bins = filters[d].passes if d in filters else None
        for cuboid, (level,), _ in matrices:
            partners = self._partners(cuboid, level, filters)
            bins = partners if bins is None else bins & partners
        return np.bincount(grouping.ids, bins, grouping.size).astype(np.bool_)

    def _partners(self, cuboid: Cuboid, grouped: Level, filters: Mapping[int, _Filter]) -> Array:
        other, words = self._matrix(cuboid, grouped)
        given = filters[other.dimension]
        if (partners := given.partners.get(cuboid)) is None:
            seen = np.bitwise_or.reduce(words.compress(other.touched(given.passes), axis=1), axis=1)
            partners = given.partners[cuboid] = np.unpackbits(seen.view(np.uint8)).view(np.bool_).take(grouped.ids)
        return partners

    def _cells(self, cuboid: Cuboid, level: Level, given: _Filter) -> int:
        if (cells := given.cells.get(cuboid)) is None:
            touched, (ids, sets) = level.touched(given.passes), self._members(cuboid)[level]
            cells = reduce(or_, compress(sets, touched.tobytes()), 0) if sets else _pack(touched.take(ids))
            given.cells[cuboid] = cells
        return cells

    def _plan(self, grouped: tuple[tuple[int, Grouping], ...], filtered: frozenset[int]) -> _Plan:
        groupings, order = dict(grouped), [d for d, _ in grouped]
        usable = tuple((d, self._ladders[d].grouping(grouping)) for d, grouping in grouped)
        plan = _Plan([[] for _ in grouped], [])
        for test in self._tests(usable, tuple(sorted(filtered))):
            axes = [order.index(level.dimension) for level in test.grouped]
            if test.is_matrix:
                plan.matrices[axes[0]].append(test)
            else:
                groups = [self._groups(test.cuboid, level, groupings[level.dimension]) for level in test.grouped]
                plan.scans.append(_Scan(test.cuboid, test.filtered, groups, axes))
        return plan

    def _find_groups(self, cuboid: Cuboid, level: Level, grouping: Grouping) -> _Members:
        return _sort_cells(level.pick(grouping.ids).take(self._members(cuboid)[level].ids), grouping.size)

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


def _pack(flags: Array) -> int:
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


def _unpack(cells: int, count: int) -> Array:
    data = np.frombuffer(cells.to_bytes(-(-count // 8), "little"), np.uint8)
    return np.unpackbits(data, count=count, bitorder="little").view(np.bool_)


def _confine(found: Array, scan: _Scan, cells: int) -> None:
    """Keeps only the combinations of groups that one of those cells has."""
    if len(scan.groups) == 1 and (sets := scan.groups[0].sets):
        if empty := [group for group, members in enumerate(sets) if not members & cells]:
            found.swapaxes(0, scan.axes[0])[empty] = False
        return
    kept = _unpack(cells, scan.cuboid.cells).nonzero()[0]
    seen = np.zeros([found.shape[axis] for axis in scan.axes], np.bool_)
    seen[tuple([groups.ids.take(kept) for groups in scan.groups])] = True
    found &= seen.reshape([size if axis in scan.axes else 1 for axis, size in enumerate(found.shape)])


def _sort_cells(ids: Array, count: int) -> _Members:
    return _Members(narrow(ids), [_pack(ids == each) for each in range(count)] if count <= _FEW else [])


def _members(cuboid: Cuboid) -> dict[Level, _Members]:
    pairs = zip(cuboid.levels.values(), cuboid.members(), strict=True)
    return {level: _sort_cells(ids, level.size) for level, ids in pairs}


def _matrix(cuboid: Cuboid, grouped: Level) -> tuple[Level, Array]:
    """The pair's other level, and [words, its members] a bit for each member of `grouped` that it occurs with."""
    members = dict(zip(cuboid.levels.values(), cuboid.members(), strict=True))
    [other] = members.keys() - {grouped}
    present = np.zeros((other.size, -(-grouped.size // 64) * 64), dtype=np.bool_)
    present[members[other], members[grouped]] = True
    return other, np.ascontiguousarray(np.packbits(present, axis=1).view(np.uint64).T)
