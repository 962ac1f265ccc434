"""A polygon drawn on two dimensions, as a union of rectangles of bins."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nc_accel.engines.lvi.network import LviNetwork
from nc_accel.engines.request import Request, Stat
from nc_accel.errors import NcAccelError
from nc_accel.template.bins import Dimension

Rectangle = tuple[slice, slice]
Values = dict[Stat, NDArray[np.float64]]


def rectangles(polygon: ArrayLike, x: Dimension, y: Dimension) -> list[Rectangle]:
    """Disjoint ranges of bins that cover just those whose middle lies in the polygon, by the even-odd rule.

    The polygon is [corners, 2], in the columns' own units. A bin's middle is that of the values seen in it.
    """
    corners = np.asarray(polygon, np.float64)
    if corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 3 or not np.isfinite(corners).all():
        raise NcAccelError("a lasso needs at least three corners, each a pair of finite numbers")
    (x0, y0), (x1, y1), heights = corners.T, np.roll(corners, -1, axis=0).T, _middles(y)
    found: list[Rectangle] = []
    growing: dict[tuple[int, int], int] = {}  # Each run of y's bins, and the bin of x where it began.
    for i, middle in enumerate([*_middles(x), np.nan]):
        cut = (x0 <= middle) != (x1 <= middle)
        crossings = np.sort(y0[cut] + (middle - x0[cut]) / (x1[cut] - x0[cut]) * (y1[cut] - y0[cut]))
        inside = np.searchsorted(crossings, heights, side="right") % 2
        edges = np.flatnonzero(np.diff(inside, prepend=0, append=0)).tolist()
        runs = {run: growing.pop(run, i) for run in zip(edges[::2], edges[1::2], strict=True)}
        found += [(slice(start, i), slice(*run)) for run, start in growing.items()]
        growing = runs
    return found


def lasso(
    network: LviNetwork, request: Request, dimensions: Sequence[Dimension], x: int, y: int, polygon: ArrayLike
) -> tuple[Values, Values]:
    """The request's prediction among the rows in the polygon, and the most by which each value can be wrong."""
    values: Values = {}
    deviations: Values = {}
    for rectangle in rectangles(polygon, dimensions[x], dimensions[y]) or [(slice(0), slice(0))]:
        masks = dict(request.masks)
        for d, bins in zip((x, y), rectangle, strict=True):
            masks[d] = np.zeros(dimensions[d].size, np.float32)
            masks[d][bins] = request.masks[d][bins] if d in request.masks else 1
        part = replace(request, masks=masks)
        for totals, more in ((values, network.predict(part)), (deviations, network.deviations(part))):
            totals.update({stat: totals.get(stat, np.zeros(())) + each for stat, each in more.items()})
    return values, deviations


def _middles(dimension: Dimension) -> NDArray[Any]:
    """[bins] NaN for NULL."""
    if not dimension.column.kind.is_number:
        raise NcAccelError(f"a lasso needs numbers, but {dimension.name} has type {dimension.column.type}")
    return np.array([[float(text or "nan") for text in side] for side in (dimension.low, dimension.high)]).mean(0)
