"""Rollups: exact answers from sparse cuboids, and proof that a group is empty."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.exact import Array, narrow
from nc_accel.engines.network import Json, Tensors
from nc_accel.engines.request import ROWS, Op, Request, Stat
from nc_accel.engines.rollup_cuboid import Cuboid, Key, Values
from nc_accel.engines.rollup_levels import Ladder, Level
from nc_accel.engines.rollup_scan import Scan
from nc_accel.engines.rollup_veto import Veto
from nc_accel.template.bins import Dimension, Measure

__all__ = ["Rollups", "Scan"]

# A scan this cheap is not worth the search for a better one.
_CHEAP = 80e-6
_RIVALS = 4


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
    """A model's cuboids. Safe to share between threads."""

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
        self._veto = Veto(self._by_size, self._ladders)
        self._answerers = lru_cache(4096)(self._find_answerers)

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
                ladder = self._ladders[dimension]
                usable[dimension], passes[dimension] = ladder.descend(passing, usable.get(dimension, -1))
        stats, cuboids = self._answerers(tuple(usable.items()), tuple(passes), tuple(request.stats))
        best = None
        for cuboid in cuboids:
            members = {dimension: by_level[cuboid.levels[dimension]] for dimension, by_level in passes.items()}
            scan = Scan(cuboid, members, request.groupings, stats)
            if best is None or scan.cost < best.cost:
                best = scan
            if best.cost < _CHEAP:
                break
        return best

    def _find_answerers(
        self, usable: Sequence[tuple[int, int]], filtered: Sequence[int], asked: Sequence[Stat]
    ) -> tuple[tuple[Stat, ...], list[Cuboid]]:
        """The stats to read; the smallest cuboid that can answer, and larger ones whose lead might skip more."""
        stats = needed_stats(asked)
        found: dict[frozenset[int], Cuboid] = {}
        for cuboid in self._by_size:
            if all(stat in cuboid.values for stat in stats) and all(
                self._ladders[dimension].has(levels, cuboid.levels.get(dimension)) for dimension, levels in usable
            ):
                skips = cuboid.lead.intersection(filtered)
                if not any(skips <= other for other in found):
                    found[skips] = cuboid
        return stats, list(found.values())[:_RIVALS]

    def possible(self, request: Request) -> NDArray[np.bool_] | None:
        """[groups of the first grouped dimension, ...] False where a cheap rollup proves that no row passes.

        None means that nothing is known.
        """
        return self._veto.possible(request) if self.cuboids else None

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
