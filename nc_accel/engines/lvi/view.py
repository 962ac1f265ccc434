"""One view of the index, and how a request becomes signed corners of its table."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.lvi.features import FeatureSet
from nc_accel.engines.request import Grouping, Request, Stat, Unanswerable

MAX_VALUES = 2**22
"""The most values of a table that one request may read."""
_MAX_ACTIVATIONS = 2**26


@dataclass(frozen=True, eq=False)
class View:
    name: str
    select: tuple[int, ...]
    """The dimensions of the table's leading axes."""
    by: tuple[int, ...]
    features: NDArray[np.integer[Any]]
    """[by, features] The bins of each feature. A combination that holds no row has none."""
    summed: bool
    """Whether an entry holds the rows of its bins and of all before them, or only its own."""
    sets: Mapping[Stat, FeatureSet]


class Reading:
    """A request as a weighted sum of a view's entries and features."""

    def __init__(self, view: View, request: Request) -> None:
        self.view = view
        any_set = next(iter(view.sets.values()))
        self._entries, self._signs = np.zeros(1, np.intp), []
        for d, size in zip(view.select, any_set.shape, strict=True):
            bins, signs = _corners(size, request.masks.get(d), request.groupings.get(d), view.summed)
            values = len(self._entries) * len(bins) * view.features.shape[1]
            if values > MAX_VALUES or values * any_set.width > _MAX_ACTIVATIONS:
                raise Unanswerable(f"it needs too many entries of the view {view.name}")
            self._entries = (self._entries[:, None] * size + bins).ravel()
            self._signs.append(signs)

        grouped = sorted(request.groupings)
        self._shape = [request.groupings[d].size for d in grouped]
        strides = {d: math.prod(self._shape[i + 1 :]) for i, d in enumerate(grouped)}
        self._weights, places = np.ones(view.features.shape[1]), np.zeros(view.features.shape[1], np.intp)
        for d, bins in zip(view.by, view.features, strict=True):
            if d in request.masks:
                self._weights *= request.masks[d][bins]
            if d in strides:
                places += request.groupings[d].ids[bins].astype(np.intp) * strides[d]
        if math.prod(map(len, self._signs)) * len(places) > MAX_VALUES:
            raise Unanswerable(f"it has too many groups for the view {view.name}")
        for d, signs in zip(view.select[::-1], self._signs[::-1], strict=True):
            places = (np.arange(len(signs))[:, None] * strides.get(d, 0) + places).ravel()
        self._places = places  # [groups of each selected dimension..., features], flattened

    def values(self, stat: Stat) -> NDArray[np.float64]:
        """By inclusion and exclusion, one selected dimension at a time."""
        values = self.view.sets[stat].look_up(self._entries)
        values = values.reshape(*(signs.shape[1] for signs in self._signs), len(self._weights))
        for i, signs in enumerate(self._signs):
            values = np.moveaxis(np.tensordot(signs, values, (1, i)), 0, i)
        return self._add_up(values)

    def deviations(self, stat: Stat) -> NDArray[np.float64]:
        """As if every corner that a group combines were as wrong as it can be, each in the worst direction."""
        errors = self.view.sets[stat].errors
        for signs in self._signs[::-1]:
            errors = np.multiply.outer(np.abs(signs).sum(1), errors)
        return self._add_up(errors)

    def _add_up(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        totals = np.bincount(self._places, (values * self._weights).ravel(), math.prod(self._shape))
        return totals.astype(np.float64, copy=False).reshape(self._shape)


def _corners(
    size: int, mask: NDArray[np.float32] | None, grouping: Grouping | None, summed: bool
) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """The bins to read, and [groups, those bins] their weights.

    In a summed table, each run of passing bins is its last entry less the one before its first.
    """
    if grouping is not None and grouping.size * size > MAX_VALUES:
        raise Unanswerable("it has too many groups for the index")
    weights = np.zeros((1 if grouping is None else grouping.size, size + 1))
    weights[0 if grouping is None else grouping.ids, np.arange(size)] = 1 if mask is None else mask
    if summed:
        weights = weights[:, :-1] - weights[:, 1:]
    bins = np.flatnonzero(weights.any(0))
    return bins, weights[:, bins]
