"""Adds up the cells that share a key, exactly. Scans and training both end here."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from nc_accel.engines.exact import INT64_MAX, Array, magnitude, widen
from nc_accel.engines.request import ROWS, Op, Stat


class Table(NamedTuple):
    """Cells as plain arrays."""

    keys: Sequence[Array]
    """[keys][cells]"""
    values: Mapping[Stat, Array]
    """[cells] ROWS first; a measure's COUNT comes before its other stats, and its SUM before its SQUARES."""

    @property
    def cells(self) -> int:
        return len(self.values[ROWS])


def concatenate(tables: Sequence[Table]) -> Table:
    values: dict[Stat, Array] = {}
    for stat in tables[0].values:
        is_rows = stat.op is Op.COUNT and all(table.values[stat] is table.values[ROWS] for table in tables)
        values[stat] = values[ROWS] if is_rows else np.concatenate([table.values[stat] for table in tables])
    return Table([np.concatenate(keys) for keys in zip(*(table.keys for table in tables), strict=True)], values)


def number_keys(keys: Sequence[Array], sizes: Sequence[int]) -> tuple[Array, Sequence[Array]]:
    """Each cell's rank among the distinct combinations of keys, and those combinations in order."""
    if (space := math.prod(sizes)) > INT64_MAX:
        half = len(keys) // 2
        halves = number_keys(keys[:half], sizes[:half]), number_keys(keys[half:], sizes[half:])
        ranks, picks = number_keys([ranks for ranks, _ in halves], [len(found[0]) for _, found in halves])
        return ranks, [key[pick] for (_, found), pick in zip(halves, picks, strict=True) for key in found]
    slots = _slots(keys, sizes)
    if space <= min(8 * len(slots) + 2**15, 2**25):
        seen = np.zeros(space, dtype=np.bool_)
        seen[slots] = True
        held = seen.nonzero()[0]
        rank = np.empty(space, dtype=np.int32)
        rank[held] = np.arange(len(held))
        ranks = rank.take(slots).astype(np.intp)
    elif space << (shift := len(slots).bit_length()) <= INT64_MAX:
        # Sorting numbers that carry their own position is several times quicker than an argsort.
        slots <<= shift
        slots |= np.arange(len(slots))
        slots.sort()
        order = slots & ((1 << shift) - 1)
        slots >>= shift
        is_new = np.ones(len(slots), dtype=np.bool_)
        is_new[1:] = slots[1:] != slots[:-1]
        held, ranks = slots[is_new], np.empty(len(slots), dtype=np.intp)
        ranks[order] = is_new.cumsum() - 1
    else:
        held, ranks = np.unique(slots, return_inverse=True)
    return ranks, _unravel(held, sizes)


def _slots(keys: Sequence[Array], sizes: Sequence[int]) -> Array:
    slots = keys[0].astype(np.intp)
    for key, size in zip(keys[1:], sizes[1:], strict=True):
        slots *= size
        slots += key
    return slots


def _unravel(slots: Array, sizes: Sequence[int]) -> Sequence[Array]:
    keys = []
    for size in sizes[:0:-1]:
        slots, key = np.divmod(slots, size)
        keys.append(key)
    return [slots, *reversed(keys)]


def merge_cells(table: Table, sizes: Sequence[int]) -> Table:
    """One cell for each combination of keys, in order. Values are int64 (Python's integers beyond it) or float64."""
    if not table.keys:
        return Table((), merge_values(table.values, None, min(table.cells, 1)))
    if (space := math.prod(sizes)) > table.cells + 1024:
        slots, keys = number_keys(table.keys, sizes)
        return Table(keys, merge_values(table.values, slots, len(keys[0])))
    values = merge_values(table.values, _slots(table.keys, sizes), space)
    held = values[ROWS].nonzero()[0]
    if len(held) < space:
        values = {stat: column[held] for stat, column in values.items()}
    return Table(_unravel(held, sizes), values)


def merge_values(values: Mapping[Stat, Array], slots: Array | None, size: int) -> dict[Stat, Array]:
    """Merges into `size` slots; without `slots`, all into one."""
    merged: dict[Stat, Array] = {}
    for stat, column in values.items():
        op, is_float = stat.op, column.dtype.kind == "f"
        if op is Op.COUNT and column is values[ROWS]:
            merged[stat] = merged[ROWS]
        elif op is Op.ROWS or op is Op.COUNT:
            merged[stat] = _add(column.astype(np.int64, copy=False), slots, size)
        elif op is Op.MIN or op is Op.MAX:
            count = Stat(Op.COUNT, stat.measure)
            merged[stat] = _extreme(op, column, values[count], slots, merged[count])
        elif not is_float:
            bound = 0 if column.itemsize <= 4 and len(column) < 2**31 else magnitude(column) * max(len(column), 1)
            merged[stat] = _add(widen(column, bound), slots, size)
        elif op is Op.SUM:
            merged[stat] = _add(column.astype(np.float64, copy=False), slots, size)
        else:
            # Deviations within the cells, plus those of their means: no large squares are subtracted.
            count, total = Stat(Op.COUNT, stat.measure), Stat(Op.SUM, stat.measure)
            means = merged[total] / np.maximum(merged[count], 1)
            gaps = values[total].astype(np.float64) / np.maximum(values[count], 1)
            gaps -= means if slots is None else means[slots]
            merged[stat] = _add(column + values[count] * gaps * gaps, slots, size)
        if merged[stat].dtype.hasobject:
            merged[stat] = widen(merged[stat], magnitude(merged[stat]))
    return merged


def _add(column: Array, slots: Array | None, size: int) -> Array:
    if slots is None:
        return np.add.reduce(column, keepdims=True)[:size]
    total = np.zeros(size, dtype=column.dtype)
    np.add.at(total, slots, column)
    return total


def _extreme(op: Op, column: Array, counts: Array, slots: Array | None, merged_counts: Array) -> Array:
    dtype = {"f": np.float64, "O": object}.get(column.dtype.kind, np.int64)
    if not counts.all():
        known = counts.nonzero()[0]
        column, slots = column[known], None if slots is None else slots[known]
    if not len(column):
        return np.zeros(len(merged_counts), dtype=dtype)
    pick, opposite = (np.minimum, np.maximum) if op is Op.MIN else (np.maximum, np.minimum)
    if slots is None:
        return pick.reduce(column, keepdims=True).astype(dtype)
    found = np.full(len(merged_counts), opposite.reduce(column), dtype=column.dtype)
    pick.at(found, slots, column)
    found[merged_counts == 0] = 0
    return found.astype(dtype)
