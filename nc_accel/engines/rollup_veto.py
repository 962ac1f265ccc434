"""Proves groups empty. A few small cuboids each answer the part of a request that they can see."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.exact import Array
from nc_accel.engines.request import Grouping, Request
from nc_accel.engines.rollup_cuboid import Cuboid
from nc_accel.engines.rollup_levels import Ladder, Level

_LARGEST_DENSE = 2**26
# What one request may spend, in cells. A test costs as much as `_OVERHEAD` cells before it looks at any.
_BUDGET, _OVERHEAD = 20_000, 3000
# A pair whose members make no more combinations than this is tested as a matrix, however many cells it has.
_LARGEST_MATRIX = 2**20
_FEW_GROUPS = 48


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


class _Groups(NamedTuple):
    ids: Array
    """[cells] The group of each of a cuboid's cells."""
    sets: list[int]
    """[groups] Each one's cells, if there are few groups."""


class Veto:
    """A set of a cuboid's cells is an integer with a bit for each: at this size, its `&` beats any NumPy call."""

    def __init__(self, by_size: Sequence[Cuboid], ladders: Sequence[Ladder]) -> None:
        self._cuboids = [cuboid for cuboid in by_size if cuboid.density < 1]
        self._ladders = ladders
        self._tests = lru_cache(4096)(self._choose_tests)
        self._members = lru_cache(64)(_members)
        self._passing = lru_cache(1024)(self._find_passing)
        self._groups = lru_cache(64)(self._find_groups)
        self._matrix = lru_cache(64)(_matrix)

    def possible(self, request: Request) -> NDArray[np.bool_] | None:
        groupings = request.groupings
        grouped = sorted(groupings)
        sizes = [groupings[dimension].size for dimension in grouped]
        if math.prod(sizes) > _LARGEST_DENSE:
            return None
        passes = {dimension: mask.astype(np.bool_) for dimension, mask in request.masks.items()}
        usable = tuple([(dimension, self._ladders[dimension].grouping(groupings[dimension])) for dimension in grouped])
        found = np.ones(sizes, dtype=np.bool_)

        def confine(dimensions: Sequence[int], groups: Sequence[Array]) -> None:
            """Keeps only these combinations of the groups of those dimensions."""
            seen = np.zeros([groupings[dimension].size for dimension in dimensions], dtype=np.bool_)
            seen[tuple(groups)] = True
            if len(dimensions) < len(grouped):
                seen = seen.reshape([groupings[each].size if each in dimensions else 1 for each in grouped])
            np.logical_and(found, seen, out=found)

        for dimension in passes.keys() & groupings.keys():
            confine([dimension], [groupings[dimension].ids[passes[dimension]]])
        touched: dict[Level, Array] = {}
        for test, is_matrix in self._tests(usable, tuple(sorted(passes))):
            for level in test.filtered:
                if level not in touched:
                    touched[level] = level.touched(passes[level.dimension])
            dimensions = [level.dimension for level in test.grouped]
            if is_matrix:
                [level], [members] = test.grouped, self._by_matrix(test, touched)
                confine(dimensions, [level.pick(groupings[level.dimension].ids).take(members)])
                continue
            cells = (1 << test.cuboid.cells) - 1
            for level in test.filtered:
                cells &= self._passing(test.cuboid, level, touched[level].tobytes())
            if not cells:
                return np.zeros(sizes, dtype=np.bool_)
            groups = [self._groups(test.cuboid, level, groupings[level.dimension]) for level in test.grouped]
            if len(groups) == 1 and groups[0].sets:
                if empty := [group for group, members in enumerate(groups[0].sets) if not members & cells]:
                    found.swapaxes(0, grouped.index(dimensions[0]))[empty] = False
            elif groups:
                kept = _unpack(cells, test.cuboid.cells).nonzero()[0]
                confine(dimensions, [each.ids.take(kept) for each in groups])
        return found

    def _find_passing(self, cuboid: Cuboid, level: Level, touched: bytes) -> int:
        return _pack(np.frombuffer(touched, np.bool_).take(self._members(cuboid)[level]))

    def _find_groups(self, cuboid: Cuboid, level: Level, grouping: Grouping) -> _Groups:
        ids = level.pick(grouping.ids).take(self._members(cuboid)[level])
        return _Groups(ids, [_pack(ids == group) for group in range(grouping.size * (grouping.size <= _FEW_GROUPS))])

    def _by_matrix(self, test: _Test, touched: Mapping[Level, Array]) -> list[Array]:
        [grouped] = test.grouped
        other, words = self._matrix(test.cuboid, grouped)
        rows = words.take(touched[other].nonzero()[0], axis=1)
        seen = np.unpackbits(np.bitwise_or.reduce(rows, axis=1).view(np.uint8), count=grouped.size).view(np.bool_)
        return [(seen & touched[grouped] if grouped in test.filtered else seen).nonzero()[0]]

    def _choose_tests(self, usable: Sequence[tuple[int, int]], filtered: Sequence[int]) -> list[tuple[_Test, bool]]:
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
        return [(test, test.is_matrix) for test in chosen]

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


def _members(cuboid: Cuboid) -> dict[Level, Array]:
    return {level: each.astype(np.intp) for level, each in zip(cuboid.levels.values(), cuboid.members(), strict=True)}


def _matrix(cuboid: Cuboid, grouped: Level) -> tuple[Level, Array]:
    """The pair's other level, and [words, its members] a bit for each member of `grouped` that it occurs with."""
    members = _members(cuboid)
    [other] = members.keys() - {grouped}
    present = np.zeros((other.size, -(-grouped.size // 64) * 64), dtype=np.bool_)
    present[members[other], members[grouped]] = True
    return other, np.ascontiguousarray(np.packbits(present, axis=1).view(np.uint64).T)
