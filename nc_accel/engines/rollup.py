"""Rollups: exact answers from sparse cuboids, and proof that a group is empty."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.exact import Array, narrow
from nc_accel.engines.network import Json, Tensors
from nc_accel.engines.request import ROWS, Op, Request, Stat
from nc_accel.engines.rollup_cuboid import Cuboid, Key, Values
from nc_accel.engines.rollup_levels import Ladder, Level
from nc_accel.engines.rollup_scan import Scan
from nc_accel.template.bins import Dimension, Measure

__all__ = ["Rollups", "Scan"]

# A scan this cheap is not worth the search for a better one.
_CHEAP = 50e-6
_RIVALS = 4
# What one call of `possible` may spend: cuboids considered, cuboids scanned, and cells visited in each.
_VETO_TRIES, _VETO_SCANS, _VETO_CELLS = 5, 3, 8192
_LARGEST_DENSE = 2**26
_CACHED = 4096


def needed_stats(stats: Sequence[Stat]) -> tuple[Stat, ...]:
    """The stats that exact cells carry for these, each after those that it depends on."""
    found = [ROWS]
    for stat in stats:
        if stat.op is not Op.ROWS:
            found.append(Stat(Op.COUNT, stat.measure))
        if stat.op in (Op.MEAN, Op.SQUARES):
            found.append(Stat(Op.SUM, stat.measure))
        if stat.op is not Op.MEAN:
            found.append(stat)
    return tuple(dict.fromkeys(found))


class Rollups:
    """A model's cuboids. Safe to share between threads: only caches change, each by one assignment."""

    def __init__(self, dimensions: Sequence[Dimension], measures: Sequence[Measure], cuboids: Sequence[Cuboid]) -> None:
        self.dimensions = tuple(dimensions)
        self.measures = tuple(measures)
        self.cuboids = tuple(cuboids)
        """The most useful first."""
        self.nbytes = sum(cuboid.nbytes for cuboid in cuboids)
        self._levels = list(dict.fromkeys(level for cuboid in cuboids for level in cuboid.levels.values()))
        self._ladders = [
            Ladder([level for level in self._levels if level.dimension == position])
            for position in range(len(dimensions))
        ]
        self._by_size = sorted(cuboids, key=lambda cuboid: cuboid.cells)
        self._answering: dict[Any, tuple[tuple[Stat, ...], list[Cuboid]]] = {}
        self._vetoing: dict[Any, list[tuple[Cuboid, list[int], list[int]]]] = {}

    def find(self, request: Request) -> Scan | None:
        """The cheapest scan that answers exactly, if there is one."""
        passes, usable = {}, {}
        for dimension, grouping in request.groupings.items():
            usable[dimension] = self._ladders[dimension].grouping(grouping)
        for dimension, mask in request.masks.items():
            passing = mask > 0
            count = np.count_nonzero(passing)
            if count != np.count_nonzero(mask == 1):
                return None
            if count < len(mask):
                passes[dimension] = passing
                usable[dimension] = self._ladders[dimension].holding(passing, usable.get(dimension, -1))
        shape = (tuple(usable.items()), tuple(passes), request.stats)
        stats, cuboids = self._answering.get(shape) or _remember(self._answering, shape, self._answerers(*shape))
        best = None
        for cuboid in cuboids:
            members = {dimension: cuboid.levels[dimension].pick(passing) for dimension, passing in passes.items()}
            scan = Scan(cuboid, members, request.groupings, stats)
            if best is None or scan.cost < best.cost:
                best = scan
            if best.cost < _CHEAP:
                break
        return best

    def _answerers(
        self, usable: Sequence[tuple[int, int]], filtered: Sequence[int], asked: Sequence[Stat]
    ) -> tuple[tuple[Stat, ...], list[Cuboid]]:
        """The stats to read; the smallest cuboid that can answer, and larger ones that might skip more by their lead."""
        stats = needed_stats(asked)
        found: dict[frozenset[int], Cuboid] = {}
        for cuboid in self._by_size:
            if all(stat in cuboid.values for stat in stats) and all(self._uses(cuboid, *each) for each in usable):
                skips = _skips(cuboid, filtered)
                if not any(skips <= other for other in found):
                    found[skips] = cuboid
        return stats, list(found.values())[:_RIVALS]

    def _uses(self, cuboid: Cuboid, dimension: int, levels: int) -> bool:
        return dimension in cuboid.levels and bool(self._ladders[dimension].bits[cuboid.levels[dimension]] & levels)

    def possible(self, request: Request) -> NDArray[np.bool_] | None:
        """[groups of the first grouped dimension, ...] False where a cheap rollup proves that no row passes.

        Each of a few small cuboids answers the part of the request that it can see. None means that nothing is known.
        """
        groupings = request.groupings
        grouped = sorted(groupings)
        sizes = [groupings[dimension].size for dimension in grouped]
        if not self.cuboids or math.prod(sizes) > _LARGEST_DENSE:
            return None
        passes = {dimension: mask > 0 for dimension, mask in request.masks.items()}
        usable = tuple([(dimension, self._ladders[dimension].grouping(groupings[dimension])) for dimension in grouped])
        shape = (usable, tuple(sorted(passes)))
        vetoers = self._vetoing.get(shape)
        if vetoers is None:
            vetoers = _remember(self._vetoing, shape, self._vetoers(*shape))

        found = np.ones(sizes, dtype=np.bool_)
        for dimension, passing in passes.items():
            if dimension in groupings:
                touched = np.zeros(groupings[dimension].size, dtype=np.bool_)
                touched[groupings[dimension].ids[passing]] = True
                found &= touched.reshape([-1 if each == dimension else 1 for each in grouped])
        for scan, seen in self._cheap_scans(vetoers, passes, request):
            marked = scan.mark(seen, [groupings[dimension].size for dimension in seen])
            found &= marked.reshape([size if each in seen else 1 for each, size in zip(grouped, sizes, strict=True)])
        return found

    def _cheap_scans(
        self, vetoers: Sequence[tuple[Cuboid, list[int], list[int]]], passes: Mapping[int, Array], request: Request
    ) -> Iterator[tuple[Scan, list[int]]]:
        used: list[tuple[Cuboid, list[int]]] = []
        members: dict[Level, Array] = {}
        for cuboid, grouped, filtered in vetoers:
            if any(self._implies(*earlier, cuboid, grouped, filtered) for earlier in used):
                continue
            for dimension in filtered:
                if (level := cuboid.levels[dimension]) not in members:
                    members[level] = level.touched(passes[dimension])
            scan = Scan(
                cuboid,
                {dimension: members[cuboid.levels[dimension]] for dimension in filtered},
                {dimension: request.groupings[dimension] for dimension in grouped},
                (),
            )
            if scan.visited <= _VETO_CELLS:
                yield scan, grouped
                used.append((cuboid, grouped))
                if len(used) == _VETO_SCANS:
                    return

    def _implies(self, first: Cuboid, seen: list[int], second: Cuboid, grouped: list[int], filtered: list[int]) -> bool:
        """Whether the first cuboid proves all that the second could."""
        return all(dimension in seen for dimension in grouped) and all(
            dimension in first.levels
            and self._uses(second, dimension, self._ladders[dimension].coarser[first.levels[dimension]])
            for dimension in filtered
        )

    def _vetoers(
        self, usable: Sequence[tuple[int, int]], all_filtered: Sequence[int]
    ) -> list[tuple[Cuboid, list[int], list[int]]]:
        """Cuboids that may prove groups empty, the sharpest first, with the groupings and filters that each sees."""
        ranked = []
        for cuboid in self._by_size:
            grouped = [dimension for dimension, levels in usable if self._uses(cuboid, dimension, levels)]
            filtered = [dimension for dimension in all_filtered if dimension in cuboid.levels]
            seen = {*grouped, *filtered}
            # A filter on the lead typically leaves a small share of the cells.
            limit = _VETO_CELLS * (32 if _skips(cuboid, filtered) else 1)
            if len(seen) > 1 and cuboid.density < 1 and cuboid.cells <= limit:
                sharpness = cuboid.density if len(seen) == len(cuboid.levels) else 1
                ranked.append(((not grouped, -len(seen), sharpness), (cuboid, grouped, filtered)))
        found: list[tuple[Cuboid, list[int], list[int]]] = []
        for _, vetoer in sorted(ranked, key=lambda each: each[0]):
            is_sure = vetoer[0].cells <= _VETO_CELLS
            doubtful = [each for each in found if each[0].cells > _VETO_CELLS]
            rivals = [each for each in found if each not in doubtful or not is_sure]
            if (is_sure or len(doubtful) < 2) and not any(self._implies(*each[:2], *vetoer) for each in rivals):
                found.append(vetoer)
        return found[:_VETO_TRIES]

    def dump(self) -> tuple[Json, Tensors]:
        """All that `load` needs, as plain data."""
        tensors: Tensors = {}

        def put(array: Array | None) -> str | None:
            if array is None:
                return None
            tensors[name := str(len(tensors))] = array
            return name

        def dump_key(key: Key) -> Json:
            levels = [self._levels.index(level) for level in key.levels]
            return {"levels": levels, "members": [put(each) for each in key.members], "codes": put(key.codes)}

        def dump_values(stat: Stat, values: Values) -> Json:
            arrays = {name: put(array) for name, array in values.arrays.items()}
            return {"stat": list(stat), "guessed": values.guessed, "base_key": values.base_key, "arrays": arrays}

        levels = [
            {"dimension": each.dimension, "name": each.name, "ids": put(narrow(each.ids))} for each in self._levels
        ]
        cuboids = [
            {
                "cells": cuboid.cells,
                "keys": [dump_key(key) for key in cuboid.keys],
                "offsets": put(cuboid.offsets),
                "values": [dump_values(*each) for each in cuboid.values.items()],
            }
            for cuboid in self.cuboids
        ]
        return {"levels": levels, "cuboids": cuboids}, tensors

    @classmethod
    def load(cls, meta: Json, tensors: Tensors, dimensions: Sequence[Dimension], measures: Sequence[Measure]) -> Self:
        """The inverse of `dump`."""
        levels = [Level(each["dimension"], each["name"], tensors[each["ids"]]) for each in meta["levels"]]

        def get(name: str | None) -> Array | None:
            return None if name is None else tensors[name]

        def load_key(found: Json) -> Key:
            members = tuple(tensors[name] for name in found["members"])
            return Key(tuple(levels[number] for number in found["levels"]), members, get(found["codes"]))

        def load_values(found: Json) -> tuple[Stat, Values]:
            op, measure = found["stat"]
            arrays = {field: tensors[name] for field, name in found["arrays"].items()}
            return Stat(Op(op), measure), Values(found["guessed"], base_key=found["base_key"], **arrays)

        cuboids = [
            Cuboid(
                each["cells"],
                tuple(map(load_key, each["keys"])),
                get(each["offsets"]),
                dict(map(load_values, each["values"])),
            )
            for each in meta["cuboids"]
        ]
        return cls(dimensions, measures, cuboids)


def _skips(cuboid: Cuboid, filtered: Sequence[int]) -> frozenset[int]:
    """The filtered dimensions in the cuboid's lead."""
    lead = () if cuboid.offsets is None else cuboid.keys[0].levels
    return frozenset(level.dimension for level in lead if level.dimension in filtered)


def _remember(cache: dict[Any, Any], key: Any, value: Any) -> Any:
    if len(cache) >= _CACHED:
        cache.clear()
    cache[key] = value
    return value
