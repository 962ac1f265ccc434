"""One rollup as it is held: the non-empty cells of some levels, in few bytes that can be read in place."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nc_accel.engines.exact import Array, from_limbs, magnitude, narrow, widen
from nc_accel.engines.request import ROWS, Op, Stat
from nc_accel.engines.rollup_levels import Level
from nc_accel.engines.rollup_merge import Table

Selection = slice | Array
"""Some cells, in ascending order."""


@dataclass(frozen=True, eq=False)
class Key:
    """Each cell's code for one level, or for several that go together, such as origin, destination and distance."""

    levels: tuple[Level, ...]
    members: tuple[Array, ...]
    """[levels][codes] What each code stands for. Empty for a single level, whose members are the codes."""
    codes: Array | None
    """[cells] None for the lead key."""

    @property
    def size(self) -> int:
        return len(self.members[0]) if self.members else self.levels[0].size

    def spread(self, position: int, by_member: Array) -> Array:
        """[codes] Something given for each member of one of the levels."""
        return by_member.take(self.members[position]) if self.members else by_member


@dataclass(frozen=True, eq=False)
class Values:
    """One stat of each cell: its guess, plus its entry in `dense`, unless a patch replaces the two.

    A 2-dimensional array holds integers beyond int64, as limbs.
    """

    guessed: bool
    """Whether `guess` is used. It is right for cells of one row, and for measures that follow from a key."""
    dense: Array | None = None
    patched: Array | None = None
    """[patches] Cells, ascending."""
    patches: Array | None = None
    base: Array | None = None
    """For a SUM, [codes] the guess for one row."""
    base_key: int = 0
    """The key whose codes index `base`."""

    @property
    def arrays(self) -> dict[str, Array]:
        found = {"dense": self.dense, "patched": self.patched, "patches": self.patches, "base": self.base}
        return {name: array for name, array in found.items() if array is not None}

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays.values())


@dataclass(frozen=True, eq=False)
class Cuboid:
    cells: int
    keys: tuple[Key, ...]
    offsets: Array | None
    """[codes + 1] Where each code of the first key, the lead, starts. Small cuboids have no lead."""
    values: Mapping[Stat, Values]
    """A large cuboid may lack SQUARES, MIN and MAX."""

    @cached_property
    def levels(self) -> dict[int, Level]:
        """By dimension, ascending."""
        levels = sorted((level for key in self.keys for level in key.levels), key=lambda level: level.dimension)
        return {level.dimension: level for level in levels}

    @cached_property
    def lead(self) -> frozenset[int]:
        """The dimensions whose filters let a scan skip cells."""
        return frozenset(() if self.offsets is None else (level.dimension for level in self.keys[0].levels))

    @cached_property
    def density(self) -> float:
        """The share of the combinations of members that hold rows."""
        return self.cells / math.prod(level.size for level in self.levels.values())

    @cached_property
    def lengths(self) -> Array:
        """[codes] The cells of each code of the lead."""
        assert self.offsets is not None
        return np.diff(self.offsets).astype(np.intp)

    @cached_property
    def nbytes(self) -> int:
        arrays = [self.offsets, *(array for key in self.keys for array in (key.codes, *key.members))]
        held = sum(array.nbytes for array in arrays if array is not None)
        return held + sum(values.nbytes for values in self.values.values())

    def members(self) -> list[Array]:
        """[levels][cells]"""
        reader = self._reader()
        found = {
            level: reader.look_up(number, key.spread(position, narrow(np.arange(level.size))))
            for number, key in enumerate(self.keys)
            for position, level in enumerate(key.levels)
        }
        return [found[level] for level in self.levels.values()]

    def table(self) -> Table:
        return Table(self.members(), self._reader().read(list(self.values)))

    def _reader(self) -> "Reader":
        return Reader(self, slice(0, self.cells), None if self.offsets is None else np.arange(len(self.lengths)))


def guess(stat: Stat, known: Callable[[Stat], Array], cells: int, per_row: Array | None) -> Array:
    """A stat as it would be if each cell's rows were all alike. Always a new array."""
    if stat.op is Op.ROWS:
        return np.ones(cells, dtype=np.int64)
    if stat.op is Op.COUNT:
        return known(ROWS).astype(np.int64)
    count = known(Stat(Op.COUNT, stat.measure)).astype(np.int64, copy=False)
    if stat.op is Op.SUM:
        assert per_row is not None
        return count * per_row
    total = known(Stat(Op.SUM, stat.measure))
    if total.dtype.kind == "f":
        return np.zeros(cells) if stat.op is Op.SQUARES else total.astype(np.float64) / np.maximum(count, 1)
    mean = total // np.maximum(count, 1)
    if stat.op is not Op.SQUARES:
        return mean
    # The sum of squares, less the squared deviations from the rounded mean.
    bound = 4 * (magnitude(mean) + 1) ** 2 * (magnitude(count) + 1)
    mean, total, count = (widen(each, bound) for each in (mean, total, count))
    return mean * (2 * total - count * mean)


class Reader:
    """Reads some of a cuboid's cells."""

    __slots__ = ("_cuboid", "_kept", "_known", "_runs", "cells", "selection")

    def __init__(self, cuboid: Cuboid, selection: Selection, runs: Array | None) -> None:
        """`runs` are the codes of the lead whose cells the selection consists of."""
        self._cuboid = cuboid
        self._runs = runs
        self._kept: Array | None = None
        self._known: dict[Stat, Array] = {}
        self.selection = selection
        self.cells: int = selection.stop - selection.start if isinstance(selection, slice) else len(selection)

    def keep(self, passes: Array) -> None:
        """Narrows the selection. Only before values are read."""
        kept = passes.nonzero()[0]
        if isinstance(self.selection, slice):
            self.selection = kept + self.selection.start if self.selection.start else kept
        else:
            self.selection = self.selection.take(kept)
        if self._runs is not None:
            self._kept = kept if self._kept is None else self._kept.take(kept)
        self.cells = len(kept)

    def codes(self, key: int) -> Array:
        """[selected cells] Of any key but the lead."""
        codes = self._cuboid.keys[key].codes
        assert codes is not None
        return self._at(codes)

    def look_up(self, key: int, by_code: Array) -> Array:
        """[selected cells] Something given for each code of a key."""
        codes = self._cuboid.keys[key].codes
        if codes is not None:
            return by_code.take(self._at(codes))
        assert self._runs is not None
        by_run, lengths = by_code.take(self._runs), self._cuboid.lengths.take(self._runs)
        if self._kept is not None:
            ends = self._kept.searchsorted(lengths.cumsum())
            lengths = ends.copy()
            lengths[1:] -= ends[:-1]
        return by_run.repeat(lengths)

    def _at(self, array: Array) -> Array:
        found = array[self.selection] if isinstance(self.selection, slice) else array.take(self.selection, axis=0)
        return found if found.ndim == 1 else from_limbs(found)

    def read(self, stats: Sequence[Stat]) -> dict[Stat, Array]:
        return {stat: self.stat(stat) for stat in stats}

    def stat(self, stat: Stat) -> Array:
        found = self._known.get(stat)
        if found is None:
            found = self._known[stat] = self._decode(stat, self._cuboid.values[stat])
        return found

    def _decode(self, stat: Stat, values: Values) -> Array:
        if not values.guessed:
            assert values.dense is not None
            return self._at(values.dense)
        if stat.op is Op.COUNT and values.dense is None and values.patched is None:
            return self.stat(ROWS)
        per_row = None if values.base is None else self.look_up(values.base_key, values.base)
        found = guess(stat, self.stat, self.cells, per_row)
        if values.dense is not None:
            found += self._at(values.dense)
        if values.patched is not None and values.patches is not None and self.cells:
            places, which = self._find(values.patched)
            patches = values.patches[which]
            if patches.ndim == 2:
                found, patches = found.astype(object), from_limbs(patches)
            found[places] = patches
        return found

    def _find(self, patched: Array) -> tuple[Array, Selection]:
        """The places in the selection that are patched, and which patches those are."""
        selection = self.selection
        first, last = (selection.start, selection.stop - 1) if isinstance(selection, slice) else selection[[0, -1]]
        # A search for another type would convert all of `patched`.
        start = int(patched.searchsorted(patched.dtype.type(first)))
        stop = int(patched.searchsorted(patched.dtype.type(last), "right"))
        patched = patched[start:stop]
        if isinstance(selection, slice):
            return patched.astype(np.intp) - first, slice(start, stop)
        if len(patched) <= len(selection):
            places = selection.searchsorted(patched)
            which = (selection.take(places) == patched).nonzero()[0]
            return places.take(which), which + start
        which = patched.searchsorted(selection.astype(patched.dtype))
        places = (patched.take(which, mode="clip") == selection).nonzero()[0]
        return places, which.take(places) + start
