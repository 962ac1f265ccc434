"""The selections whose embeddings are stored, each with the condition that makes it."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.latent import Space
from nc_accel.template.bins import Axis, Dimension
from nc_accel.template.source import quote_name

_MOST_RANGES = 1300
_MOST_SINGLES = 2000


def selections(space: Space, dimensions: Sequence[Dimension]) -> tuple[NDArray[np.intp], list[str]]:
    """[selections, axes, 2] Single positions and, where values have an order, ranges; with their conditions."""
    axes = [(dimensions[d], dimensions[d].axes[a]) for d, a in space.axes]
    ordered = all(x.column.kind.is_number or x.column.kind.is_time for x, _ in axes)
    found = [space.ranges(_MOST_RANGES)] if ordered or len(axes) > 1 else []
    if len(axes) == 1:
        singles = np.linspace(0, space.sizes[0] - 1, min(space.sizes[0], _MOST_SINGLES)).round().astype(np.intp)
        found.append(singles[:, None, None] + np.arange(2))
    ranges = np.concatenate(found)
    for a, (_, axis) in enumerate(axes):
        # NULL, NaN and infinity come last, and are in no range.
        ranges[:, a, 1] = np.minimum(ranges[:, a, 1], sum(key is not None for key in axis.keys))
    ranges = np.unique(ranges[(ranges[:, :, 0] < ranges[:, :, 1]).all(1)], axis=0)
    sides = [_conditions(dimension, axis, ranges[:, a], dimensions) for a, (dimension, axis) in enumerate(axes)]
    return ranges, [" AND ".join(parts) for parts in zip(*sides, strict=True)]


def title(space: Space, dimensions: Sequence[Dimension]) -> str:
    """Such as `carrier`, `lon, lat` or `hour of dep_time`."""
    axes = [(dimensions[d], dimensions[d].axes[a]) for d, a in space.axes]
    return ", ".join(f"{axis.name} of {x.name}" if len(x.axes) > 1 else x.name for x, axis in axes)


def _conditions(dimension: Dimension, axis: Axis, ranges: NDArray[np.intp], others: Sequence[Dimension]) -> list[str]:
    name = dimension.name if re.fullmatch(r"[a-z_][a-z0-9_]*", dimension.name) else quote_name(dimension.name)
    if dimension.spec.parts or axis is not dimension.axes[0]:
        alone = sum(x.column.kind.is_time or x.name == axis.name for x in others) == 1
        name = axis.name if alone else f"extract({axis.name} FROM {name})"
        lows = highs = [str(key) for key in axis.keys]
    else:
        firsts = np.unique(axis.codes, return_index=True)[1]
        lasts = dimension.size - 1 - np.unique(axis.codes[::-1], return_index=True)[1]
        lows = [_literal(dimension, dimension.low[at]) for at in firsts]
        highs = [_literal(dimension, dimension.high[at]) for at in lasts]
    ends = [(lows[start], highs[end - 1]) for start, end in ranges.tolist()]
    return [f"{name} = {low}" if low == high else f"{name} BETWEEN {low} AND {high}" for low, high in ends]


def _literal(dimension: Dimension, text: str | None) -> str:
    if text is None or (dimension.column.kind.is_number and text[-1].isdigit()):
        return text or "NULL"
    return "'" + text.replace("'", "''") + "'"
