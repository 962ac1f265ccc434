"""Rolls up cells that come in pieces, holding little more than the result."""

from collections.abc import Iterable, Sequence

import numpy as np

from nc_accel.engines.exact import Array, narrow
from nc_accel.engines.rollup_merge import Table, concatenate, merge_cells, merge_values
from nc_accel.train.rollup_lattice import Lattice, Shape

_LARGEST_DIRECTORY = 2**25


def roll_up(lattice: Lattice, pieces: Iterable[Table], fine: Shape, coarse: Shape, most: int) -> Table | None:
    """Tables of a fine shape as one of a coarse shape; None if that has more than `most` cells."""
    sources = {level.dimension: (position, level) for position, level in enumerate(fine)}
    moves = [(sources[level.dimension][0], narrow(sources[level.dimension][1].pick(level.ids))) for level in coarse]
    sizes = [level.size for level in coarse]
    order = _order(lattice, coarse) if fine == lattice.top else None
    directory = None if order is None else _Directory(sizes, order)
    table = None
    for piece in pieces:
        keys = [
            piece.keys[each] if fine[each] is level else move.take(piece.keys[each])
            for (each, move), level in zip(moves, coarse, strict=True)
        ]
        if directory is None:
            table = merged([*filter(None, [table]), Table(keys, piece.values)], sizes)
        else:
            numbered = Table([directory.number(keys)], piece.values)
            both = numbered if table is None else concatenate([table, numbered])
            table = Table([np.arange(len(directory))], merge_values(both.values, both.keys[0], len(directory)))
            table = _narrowed(table)
        if table.cells > most:
            return None
    return table if table is None or directory is None else Table(directory.keys(), table.values)


def merged(tables: Sequence[Table], sizes: Sequence[int]) -> Table:
    """The tables as one, with a cell for each combination of keys."""
    return _narrowed(merge_cells(tables[0] if len(tables) == 1 else concatenate(tables), sizes))


def _narrowed(table: Table) -> Table:
    # A COUNT that is the ROWS stays so, and is not merged twice.
    narrowed = {id(column): narrow(column) for column in table.values.values()}
    return Table([narrow(key) for key in table.keys], {stat: narrowed[id(each)] for stat, each in table.values.items()})


def _order(lattice: Lattice, shape: Shape) -> list[int] | None:
    """An order of the levels that keeps a directory small, if there seems to be one."""

    def cells(positions: Sequence[int]) -> float:
        return lattice.cells(tuple(shape[each] for each in sorted(positions))) if positions else 1

    order: list[int] = []
    while rest := [each for each in range(len(shape)) if each not in order]:
        following = min(rest, key=lambda each: cells([*order, each]))
        if cells(order) * shape[following].size > _LARGEST_DIRECTORY:
            return None
        order.append(following)
    return order


class _Directory:
    """Numbers combinations of keys as they are first seen, by direct look-ups, which are far quicker than sorting.

    Each stage numbers the pairs of the previous stage's number and one more key.
    """

    def __init__(self, sizes: Sequence[int], order: Sequence[int]) -> None:
        self._sizes, self._order = sizes, order
        self._numbers = [np.empty(0, dtype=np.int32) for _ in order]
        """[stages][pairs] -1 until seen."""
        self._pairs = [np.empty(0, dtype=np.intp) for _ in order]
        """[stages][numbers]"""

    def __len__(self) -> int:
        return len(self._pairs[-1])

    def number(self, keys: Sequence[Array]) -> Array:
        numbers, count = np.zeros(len(keys[0]), dtype=np.intp), 1
        for stage, position in enumerate(self._order):
            size = self._sizes[position]
            if (missing := count * size - len(self._numbers[stage])) > 0:
                self._numbers[stage] = np.append(self._numbers[stage], np.full(missing, -1, dtype=np.int32))
            known, pairs = self._numbers[stage], numbers
            pairs *= size
            pairs += keys[position]
            found = known.take(pairs)
            if len(unseen := (found < 0).nonzero()[0]):
                known[pairs[unseen]] = -2
                new = (known == -2).nonzero()[0]
                known[new] = len(self._pairs[stage]) + np.arange(len(new))
                self._pairs[stage] = np.append(self._pairs[stage], new)
                found[unseen] = known.take(pairs[unseen])
            numbers, count = found.astype(np.intp), len(self._pairs[stage])
        return numbers

    def keys(self) -> list[Array]:
        """[keys][numbers]"""
        numbers, found = np.arange(len(self)), {}
        for pairs, position in zip(self._pairs[::-1], self._order[::-1], strict=True):
            numbers, key = np.divmod(pairs[numbers], self._sizes[position])
            found[position] = narrow(key)
        return [found[position] for position in range(len(found))]
