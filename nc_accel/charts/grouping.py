"""Binning and grouping of the sample, which mirror the SQL of compile.py. Charts are judged on these."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from nc_accel.charts.fields import Field, Floats
from nc_accel.charts.language import Step, TimeUnit, Transform, Value

_DAY = 86_400


def bin_keys(field: Field, transform: Transform | None) -> Floats:
    """[sampled rows] Each row's bin: a part's number, or the bin's lower edge."""
    if isinstance(transform, Step):
        return np.floor(field.values / transform.width + 1e-9) * transform.width
    if not isinstance(transform, TimeUnit):
        return field.values
    seconds = np.floor(np.nan_to_num(field.values)).astype(np.int64)
    days = seconds // _DAY
    months = days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)

    def first_day(span: int) -> np.ndarray:
        return (months // span * span).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)

    weekday = (days + 3) % 7  # 1970 began on a Thursday
    match transform.field, transform.cyclic:
        case "minute", True:
            keys = seconds // 60 % 60
        case "hour", True:
            keys = seconds // 3600 % 24
        case "isodow", True:
            keys = weekday + 1
        case "day", True:
            keys = days - first_day(1) + 1
        case "month", True:
            keys = months % 12 + 1
        case "minute" | "hour" | "day" as unit, False:
            length = {"minute": 60, "hour": 3600, "day": _DAY}[unit]
            keys = seconds // length * length
        case "week", False:
            keys = (days - weekday) * _DAY
        case unit, _:
            keys = first_day({"month": 1, "quarter": 3, "year": 12}[unit]) * _DAY
    return np.where(np.isnan(field.values), np.nan, keys)


class Groups:
    """The sample's rows, grouped once for all the aggregates over those groups."""

    def __init__(self, keys: Sequence[Floats]) -> None:
        self._rows = ~np.isnan(keys).any(axis=0)
        combined = np.zeros(self._rows.sum(), dtype=np.int64)
        for key in keys:
            distinct, codes = np.unique(key[self._rows], return_inverse=True)
            combined = combined * len(distinct) + codes
        _, first, self._group, self.counts = np.unique(
            combined, return_index=True, return_inverse=True, return_counts=True
        )
        self.x = keys[0][self._rows][first]

    @cached_property
    def rows(self) -> int:
        return int(self.counts.sum())

    def _totals(self, field: Field) -> tuple[Floats, Floats, Floats]:
        values = field.values[self._rows]
        present = ~np.isnan(values)
        group, size = self._group[present], len(self.x)
        counts, sums = np.bincount(group, minlength=size), np.bincount(group, values[present], size)
        return values[present], counts.astype(float), sums.astype(float)

    def aggregate(self, value: Value, field: Field | None) -> Floats:
        """[groups] NaN where SQL has NULL."""
        if field is None:
            return self.counts * 1.0
        _, counts, sums = self._totals(field)
        if value.aggregate == "count":
            return counts
        return np.where(counts > 0, sums / (np.maximum(counts, 1) if value.aggregate == "avg" else 1), np.nan)

    def effect(self, field: Field) -> tuple[float, float] | None:
        """The share of a column's variance that the groups explain, and the share of the differences between their
        averages that is not noise. None if groups have one row each, so that the two cannot be told apart."""
        values, counts, sums = self._totals(field)
        filled = counts > 0
        groups = int(filled.sum())
        if groups < 2 or np.ptp(values) == 0:
            return 0.0, 0.0
        if len(values) < 1.2 * groups:
            return None
        total = float(values.var() * len(values))
        between = float(counts[filled] @ (sums[filled] / counts[filled] - values.mean()) ** 2)
        signal = max(0.0, between - (groups - 1) * max(0.0, total - between) / (len(values) - groups))
        return signal / total, signal / between if between else 0.0
