"""Lines up the bins of two readings of one template: an old model and a new period, or two partitions."""

import heapq
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nc_accel.errors import NcAccelError
from nc_accel.template.binning import make_dimension
from nc_accel.template.bins import Dimension, Measure
from nc_accel.template.source import Kind, quote_name

Bin = tuple[int, str | None, str | None]
"""A key, a least value and a greatest value."""

_TIME = re.compile(r"(\d+)-(\d\d)-(\d\d)(?: (\d\d):(\d\d):([\d.]+))?(?:\+00)?( BC)?")


@dataclass(frozen=True, eq=False)
class Placement:
    """Where one dimension's bins and axis positions lie in the merged dimension. No two land on the same place."""

    bins: NDArray[np.int32]
    """[bins]"""
    axes: tuple[NDArray[np.int32], ...]
    """[axes][positions]"""


@dataclass(frozen=True, eq=False)
class Alignment:
    merged: Dimension
    """The bins of both, with their least and greatest values combined."""
    old: Placement
    new: Placement


def align(old: Sequence[Dimension], new: Sequence[Dimension]) -> tuple[Alignment, ...]:
    """An alignment for each dimension. Read the new ones with `read_cube(..., like=old)`.

    Only Postgres knows the order of text and enums. Where neither side has all the bins, as one does after `like`,
    each side keeps its order and the two are interleaved by code point.
    """
    if [each.name for each in old] != [each.name for each in new]:
        raise NcAccelError("the template's dimensions have changed; train it again in full")
    return tuple(map(_align, old, new))


def merge_measures(old: Sequence[Measure], new: Sequence[Measure]) -> tuple[Measure, ...]:
    """The measures of both sets of rows together. The scale is the larger of the two."""
    if [each.column for each in old] != [each.column for each in new]:
        raise NcAccelError("the template's measures have changed; train it again in full")
    return tuple(
        replace(
            first,
            scale=None if first.scale is None else max(first.scale, second.scale or 0),
            low=min(first.low, second.low),
            high=max(first.high, second.high),
            nullable=first.nullable or second.nullable,
            finite=first.finite and second.finite,
        )
        for first, second in zip(old, new, strict=True)
    )


def _align(old: Dimension, new: Dimension) -> Alignment:
    if (old.column, old.spec, old.time_zone) != (new.column, new.spec, new.time_zone):
        raise NcAccelError(
            f"dimension {quote_name(old.name)} has changed its type, bins or time zone; train it again in full"
        )
    bins = _merge_values(old, new) if old.spec.by_value else _merge_ranges(old, new)
    if len({key for key, _, _ in bins}) < len(bins):
        raise NcAccelError(f"the values of dimension {quote_name(old.name)} no longer match; train it again in full")
    merged = make_dimension(old.column, old.spec, bins, old.time_zone)
    return Alignment(merged, _place(old, merged), _place(new, merged))


def _bins(dimension: Dimension) -> list[Bin]:
    return list(zip(dimension.keys, dimension.low, dimension.high, strict=True))


def _merge_values(old: Dimension, new: Dimension) -> list[Bin]:
    known = set(new.low)
    missing = [each for each in _bins(old) if each[1] not in known]
    if missing and known <= set(old.low):
        return _bins(old)
    return list(heapq.merge(_bins(new), missing, key=lambda each: value_order(old.column.kind, each[1])))


def _merge_ranges(old: Dimension, new: Dimension) -> list[Bin]:
    def order(text: str | None) -> tuple[Any, ...]:
        return value_order(old.column.kind, text)

    found = {each[0]: each for each in _bins(old)}
    for key, low, high in _bins(new):
        _, old_low, old_high = found.get(key, (key, low, high))
        found[key] = (key, min(low, old_low, key=order), max(high, old_high, key=order))
    return sorted(found.values(), key=lambda each: order(each[1]) if old.spec.grain else each[:1])


def value_order(kind: Kind, text: str | None) -> tuple[Any, ...]:
    """Sorts numbers and times as Postgres does."""
    if text is None:
        return (4,)
    if not (kind.is_number or kind.is_time):
        return (1, text)
    if (rank := {"-infinity": 0, "infinity": 2, "nan": 3}.get(text.lower())) is not None:
        return (rank,)
    if match := _TIME.fullmatch(text):
        year, *rest = (float(field or 0) for field in match.groups()[:-1])
        return (1, -year if match[7] else year, *rest)
    return (1, Decimal(text), text)


def _place(dimension: Dimension, merged: Dimension) -> Placement:
    positions = {key: position for position, key in enumerate(merged.keys)}
    bins = np.array([positions[key] for key in dimension.keys], dtype=np.int32)
    axes = []
    for axis, merged_axis in zip(dimension.axes, merged.axes, strict=True):
        moved = np.zeros(len(axis.keys), dtype=np.int32)
        moved[axis.codes] = merged_axis.codes[bins]
        axes.append(moved)
    return Placement(bins, tuple(axes))
