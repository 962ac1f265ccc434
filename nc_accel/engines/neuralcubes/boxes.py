"""A dimension's mask and grouping as boxes: a set of positions on each axis, which is all that a many-hot can say."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.request import Grouping, Unanswerable
from nc_accel.template.bins import Dimension

_MAX_ELEMENTS = 2**24
_MAX_GRID = 2**20

Sets = list[NDArray[np.bool_]]
"""[axes][boxes, positions]"""


class Boxes(NamedTuple):
    """A group is the weighted sum of its boxes."""

    sets: Sets
    groups: NDArray[np.intp]
    weights: NDArray[np.float64]
    """[boxes] The share that passes, below 1 where a range splits a bin."""


def boxes_of(dimension: Dimension, mask: NDArray[np.float32] | None, grouping: Grouping | None) -> Boxes:
    sizes = [len(axis.keys) for axis in dimension.axes]
    if mask is None and grouping is None:
        return Boxes([np.ones((1, size), bool) for size in sizes], np.zeros(1, np.intp), np.ones(1))
    mask = np.ones(dimension.size, np.float32) if mask is None else mask
    passing = mask.nonzero()[0]
    levels, keys = np.unique(mask[passing], return_inverse=True)
    if grouping is not None:
        keys = keys + grouping.ids[passing].astype(np.intp) * len(levels)
    keys, owners, members = np.unique(keys, return_inverse=True, return_counts=True)
    codes = [axis.codes[passing] for axis in dimension.axes]
    sets = [_many_hot(owners, own, len(keys), size) for own, size in zip(codes, sizes, strict=True)]
    if len(sizes) > 1 and len(keys):
        whole = _widen(sets, members, dimension)
        if not whole.all():
            rest = ~whole[owners]
            pieces, more = _cut(owners[rest], [own[rest] for own in codes], sizes)
            keys = np.concatenate([keys[whole], keys[pieces]])
            sets = [np.concatenate([own[whole], added]) for own, added in zip(sets, more, strict=True)]
    groups, level = np.divmod(keys, max(len(levels), 1))
    return Boxes(sets, groups, levels[level].astype(np.float64))


def _many_hot(rows: NDArray[Any], positions: NDArray[Any], count: int, size: int) -> NDArray[np.bool_]:
    if count * size > _MAX_ELEMENTS:
        raise Unanswerable("it has too many groups for the network")
    sets = np.zeros((count, size), bool)
    sets[rows, positions] = True
    return sets


def _widen(sets: Sets, members: NDArray[Any], dimension: Dimension) -> NDArray[np.bool_]:
    """[boxes] Which hold no bins but their members. Opens each of their axes that restricts nothing."""
    sizes = [own.shape[1] for own in sets]
    if math.prod(sizes) > _MAX_GRID or len(members) * math.prod(sizes[1:]) > _MAX_ELEMENTS:
        return np.prod([own.sum(1) for own in sets], axis=0) == members
    grid = np.zeros(sizes, np.float32)
    grid[tuple(axis.codes for axis in dimension.axes)] = 1

    def fits(tried: Sets) -> NDArray[np.bool_]:
        inside = tried[0].astype(np.float32) @ grid.reshape(sizes[0], -1)
        for own in tried[1:]:
            inside = own[:, None].astype(np.float32) @ inside.reshape(len(own), own.shape[1], -1)
        return inside.ravel() == members

    for a in reversed(range(len(sets))):
        sets[a][fits([*sets[:a], np.ones_like(sets[a]), *sets[a + 1 :]])] = True
    return fits(sets)


def _cut(owners: NDArray[Any], codes: Sequence[NDArray[Any]], sizes: Sequence[int]) -> tuple[NDArray[Any], Sets]:
    """Starts with a box for each bin and, axis by axis, joins the boxes that agree in everything else."""
    columns, tables = [*codes, owners], {}
    for a in reversed(range(len(sizes))):
        joined = np.zeros(len(columns[a]), np.intp)
        for column in columns[:a] + columns[a + 1 :]:
            _, first, joined = np.unique(joined * (int(column.max()) + 1) + column, True, True)
        sets = _many_hot(joined, columns[a], len(first), sizes[a])
        packed = np.packbits(sets, axis=1)
        _, examples, numbers = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), True, True)
        columns = [numbers if i == a else column[first] for i, column in enumerate(columns)]
        tables[a] = sets[examples]
    return columns[-1], [tables[a][columns[a]] for a in range(len(sizes))]
