"""One dimension of the product network: from a mask over its bins to vectors over the components.

Of an `Array`, only what NumPy and torch spell alike is used: `@`, `*`, `.T`, `.sum` and indexing.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.devices import Array
from nc_accel.engines.request import Grouping, Unanswerable, remembering
from nc_accel.template.bins import Dimension

Put = Callable[[NDArray[Any]], Array]
Mask = NDArray[np.float32]

MAX_ELEMENTS = 2**25
"""The largest array that one request may make."""


class Slices(NamedTuple):
    """Parts of a dimension's groups. A group is the sum of its slices."""

    vectors: Array
    """[slices, rank]"""
    groups: NDArray[np.integer[Any]]
    """[slices]"""


class TableEmbedding:
    """A dimension with one axis: a vector for each bin."""

    def __init__(self, dimension: Dimension, factors: Sequence[Mask], shares: Mask, put: Put) -> None:
        self._put = put
        self._table = put(factors[0][dimension.axes[0].codes] * shares[:, None])  # [bins, rank]
        self.total = self._table.sum(0)
        self.filter = remembering(self._filter, dimension.size, 4 * len(self.total))

    def _filter(self, mask: Mask) -> Array:
        """[rank] The sum over the bins that pass."""
        span = _span(mask.astype(np.bool_))
        return self._put(mask[span]) @ self._table[span]

    def group(self, mask: Mask | None, grouping: Grouping) -> Slices:
        if mask is None:
            return Slices(self._table, grouping.ids)
        passing = mask.nonzero()[0]
        vectors = self._table[self._put(passing)]
        vectors *= self._put(mask[passing, None])
        return Slices(vectors, grouping.ids[passing])


class _Layout(NamedTuple):
    """A grid of slices by positions, on which each bin has a place. Each slice lies within one group."""

    places: NDArray[np.intp]
    """[bins] Into the flattened grid."""
    groups: NDArray[np.intp]
    """[slices]"""
    fixed: Array | None
    """[slices] Each slice's row of `outer`; None where the slices are just those rows."""
    outer: Array
    inner: Array
    """[positions, rank] The side that is summed over."""


class GridEmbedding:
    """A dimension with several axes. A bin's vector, the product of its axes', is never built.

    The mask is laid on a grid of the leading axes by the last one, so that one small matrix product sums a side away.
    """

    def __init__(self, dimension: Dimension, factors: Sequence[Mask], shares: Mask, put: Put) -> None:
        *leading, last = dimension.axes
        sizes = [len(axis.keys) for axis in leading]
        combinations, rows = np.unique(np.ravel_multi_index([a.codes for a in leading], sizes), return_inverse=True)
        lead = np.ones((len(combinations), factors[0].shape[1]), np.float32)
        for factor, codes in zip(factors, np.unravel_index(combinations, sizes), strict=False):
            lead *= factor[codes]
        self._put = put
        self._shares = shares
        self._sides = ((rows, put(lead)), (last.codes.astype(np.intp), put(factors[-1])))
        self._layouts: WeakKeyDictionary[Grouping, _Layout] = WeakKeyDictionary()
        self._whole = self._lay_out(np.zeros(dimension.size, np.int32))
        self.total = self._slices(None, self._whole).vectors.sum(0)
        self.filter = remembering(self._filter, dimension.size, 4 * len(self.total))

    def _filter(self, mask: Mask) -> Array:
        """[rank] The sum over the bins that pass."""
        return self._slices(mask, self._whole).vectors.sum(0)

    def group(self, mask: Mask | None, grouping: Grouping) -> Slices:
        layout = self._layouts.get(grouping)
        if layout is None:
            layout = self._layouts[grouping] = self._lay_out(grouping.ids)
        return self._slices(mask, layout)

    def _lay_out(self, ids: NDArray[np.int32]) -> _Layout:
        """Cuts the groups along whichever side gives fewer slices: hours of the day by hour, months by day."""
        layouts = []
        for (codes, outer), (positions, inner) in (self._sides, self._sides[::-1]):
            keys, slices = np.unique(ids.astype(np.int64) * len(outer) + codes, return_inverse=True)
            groups, fixed = np.divmod(keys, len(outer))
            rows = None if np.array_equal(fixed, np.arange(len(outer))) else self._put(fixed)
            layouts.append(_Layout(slices * len(inner) + positions, groups, rows, outer, inner))
        return min(layouts, key=lambda layout: len(layout.groups) * (len(layout.inner) + 16))

    def _slices(self, mask: Mask | None, layout: _Layout) -> Slices:
        slices, (positions, rank) = len(layout.groups), layout.inner.shape
        if slices * positions > MAX_ELEMENTS:
            raise Unanswerable("it has too many groups for the network")
        weights = self._shares if mask is None else self._shares * mask
        grid = np.bincount(layout.places, weights, slices * positions).astype(np.float32).reshape(slices, positions)
        passing, summed = _span(np.logical_or.reduce(grid, 1)), _span(np.logical_or.reduce(grid, 0))
        groups = layout.groups[passing]
        if len(groups) * rank > MAX_ELEMENTS:
            raise Unanswerable("it has too many groups for the network")
        vectors = self._put(grid[passing, summed]) @ layout.inner[summed]
        vectors *= layout.outer[passing if layout.fixed is None else layout.fixed[passing]]
        return Slices(vectors, groups)


Embedding = TableEmbedding | GridEmbedding


def embed(dimension: Dimension, factors: Sequence[Mask], shares: Mask, put: Put) -> Embedding:
    """`factors` is [axes][positions, rank]; `shares` is [bins], and scales each bin in every component."""
    kind = TableEmbedding if len(dimension.axes) == 1 else GridEmbedding
    return kind(dimension, factors, shares, put)


def _span(passes: NDArray[np.bool_]) -> slice:
    """From the first that passes to the last. The time goes in reading factors, so no more of them are read."""
    flags = passes.tobytes()
    return slice(max(flags.find(1), 0), flags.rfind(1) + 1)
