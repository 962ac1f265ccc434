"""One dimension of the product network: from a mask over its bins to vectors over the components.

Of an `Array`, only what NumPy and torch spell alike is used: `@`, `*`, `.T`, `.sum` and indexing.
"""

from collections.abc import Sequence
from functools import reduce
from operator import mul
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines import native
from nc_accel.engines.devices import Array, get, put
from nc_accel.engines.exact import narrow
from nc_accel.engines.request import Grouping, Unanswerable, remembering
from nc_accel.template.bins import Dimension

Mask = NDArray[np.float32]

MAX_ELEMENTS = 2**25
"""The largest array that one request may make."""
_WIDEST_VECTOR = 16
"""In floats. The kernel takes the widest that the processor has, up to this."""


class Slices(NamedTuple):
    """Parts of a dimension's groups. A group is the sum of its slices."""

    vectors: Array
    """[slices, rank]"""
    groups: NDArray[np.integer[Any]]
    """[slices]"""


class _Layout(NamedTuple):
    """A grid of slices by positions, on which each bin has a place. Each slice lies within one group."""

    bins: NDArray[np.integer[Any]]
    """[bins] Sorted by slice. The next three are in this order."""
    slices: NDArray[np.integer[Any]]
    positions: NDArray[np.integer[Any]]
    shares: Mask
    groups: NDArray[np.integer[Any]]
    """[slices] Ascending."""
    rows: NDArray[np.integer[Any]]
    """[slices] Each slice's row of `outer`."""
    outer: Array
    inner: Array
    """[positions, rank] The side that is summed over."""


class Embedding:
    """A bin's vector is the product of its axes' factors, and is never built.

    The mask is laid on a grid of the leading axes by the last one, so that one small matrix product sums a side away.
    With one axis, the grid has one row.
    """

    def __init__(self, dimension: Dimension, factors: Sequence[Mask], shares: Mask, device: str | None) -> None:
        """`factors` is [axes][positions, rank]; `shares` is [bins], and scales each bin in every component."""
        *leading, last = dimension.axes
        combined = np.zeros(dimension.size, np.int64)
        for axis in leading:
            combined = combined * len(axis.keys) + axis.codes
        _, first, rows = np.unique(combined, return_index=True, return_inverse=True)
        lead = np.ones((len(first), factors[-1].shape[1]), np.float32)
        for factor, axis in zip(factors, leading, strict=False):
            lead *= factor[axis.codes[first]]
        self._device = device
        self._shares = shares
        self._sides = ((narrow(rows), put(_aligned(lead), device)), (last.codes, put(_aligned(factors[-1]), device)))
        self._layouts: WeakKeyDictionary[Grouping, _Layout] = WeakKeyDictionary()
        self._whole = self._lay_out(np.zeros(dimension.size, np.int32))
        self.total = self._filter(None)
        self.filter = remembering(self._filter, dimension.size, 4 * len(self.total))

    def _filter(self, mask: Mask | None) -> Array:
        """[rank] The sum over the bins that pass."""
        vectors = self._slices(mask, self._whole, 1).vectors
        return vectors[0] if len(vectors) == 1 else vectors.sum(0)

    def group(self, mask: Mask | None, grouping: Grouping) -> Slices:
        return self._slices(mask, self._layout(grouping), grouping.size)

    def chart(self, mask: Mask | None, grouping: Grouping, pools: tuple[tuple[Array, ...], ...]) -> NDArray[np.float64]:
        """[pools, groups] Each group's vector, summed against the product of each pool's [rank] factors."""
        if native.kernels and self._device is None:
            return native.kernels.chart(self._layout(grouping), mask, grouping.size, pools, _WIDEST_VECTOR)
        vectors, groups = self.group(mask, grouping)
        return np.array([add_up(groups, get(vectors @ reduce(mul, pool)), grouping.size) for pool in pools])

    def _layout(self, grouping: Grouping) -> _Layout:
        layout = self._layouts.get(grouping)
        if layout is None:
            layout = self._layouts[grouping] = self._lay_out(grouping.ids)
        return layout

    def _lay_out(self, ids: NDArray[np.int32]) -> _Layout:
        """Cuts the groups along whichever side gives fewer slices: hours of the day by hour, months by day."""
        layouts = []
        for (codes, outer), (positions, inner) in (self._sides, self._sides[::-1]):
            keys, slices = np.unique(ids.astype(np.int64) * len(outer) + codes, return_inverse=True)
            bins = np.argsort(slices, kind="stable")
            places = narrow(bins), narrow(slices[bins]), narrow(positions[bins])
            layouts.append(_Layout(*places, self._shares[bins], *np.divmod(keys, len(outer)), outer, inner))
        return min(layouts, key=lambda layout: len(layout.groups) * (len(layout.inner) + 16))

    def _slices(self, mask: Mask | None, layout: _Layout, size: int) -> Slices:
        slices, (positions, rank) = len(layout.groups), layout.inner.shape
        if native.kernels and self._device is None and size * rank <= MAX_ELEMENTS:
            return Slices(*native.kernels.sum_groups(layout, mask, _WIDEST_VECTOR))
        if slices * positions > MAX_ELEMENTS:
            raise Unanswerable("it has too many groups for the network")
        weights = layout.shares if mask is None else layout.shares * mask.take(layout.bins)
        places = layout.slices.astype(np.intp) * positions + layout.positions
        grid = np.bincount(places, weights, slices * positions).astype(np.float32).reshape(slices, positions)
        passing, summed = np.logical_or.reduce(grid, 1).nonzero()[0], _span(np.logical_or.reduce(grid, 0))
        if len(passing) * rank > MAX_ELEMENTS:
            raise Unanswerable("it has too many groups for the network")
        vectors = put(grid[passing, summed], self._device) @ layout.inner[summed]
        vectors *= layout.outer[put(layout.rows[passing], self._device)]
        return Slices(vectors, layout.groups[passing])


def add_up(places: NDArray[Any], values: NDArray[Any], size: int) -> NDArray[np.float64]:
    # Given no values, bincount returns integers.
    return np.bincount(places, values, size).astype(np.float64, copy=False)


def _aligned(factor: Mask) -> Mask:
    """A copy that starts on a cache line, so that no vector load straddles two."""
    room = np.empty(factor.size + 16, np.float32)
    copy = room[-room.ctypes.data % 64 // 4 :][: factor.size].reshape(factor.shape)
    copy[:] = factor
    return copy


def _span(passes: NDArray[np.bool_]) -> slice:
    """From the first that passes to the last. The time goes in reading factors, so no more of them are read."""
    flags = passes.tobytes()
    return slice(max(flags.find(1), 0), flags.rfind(1) + 1)
