"""The transformation, sorting and visualization rules: which charts of a table are worth judging.

Each candidate gets a prior, from 0 to 1, that needs no grouping: how much analysts want that kind of chart,
times how much its columns have to offer.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from itertools import combinations

import numpy as np

from nc_accel.charts.fields import DataType, Field, Role
from nc_accel.charts.grouping import Groups, bin_keys
from nc_accel.charts.language import COUNT, TIME_UNITS, Group, Step, TimeUnit, Transform, Value, Visualization, number
from nc_accel.charts.roles import Roles, is_additive
from nc_accel.charts.table import Table

MAX_BARS = 30
TOP_BARS = 20
MAX_SLICES = 7
MAX_SERIES = 10
MAX_PERIODS = 400
HISTOGRAM_BINS = 40
DRIFTING = 0.6
"""What is left of a chart that takes drifting series out of their order in time."""

# Weeks are left out: the first and the last are mostly partial, and look like a collapse.
_PERIODS = [TIME_UNITS[name] for name in ("DATE MINUTE", "DATE HOUR", "DAY", "MONTH", "QUARTER", "YEAR")]
# Each cycle, the least days and bins that it needs, and its fit.
_CYCLES = (("HOUR", 2, 6, 1.0), ("MONTH OF YEAR", 700, 4, 0.95), ("DAY OF WEEK", 14, 5, 0.7))


class Family(StrEnum):
    TIMELINE = "a time line"
    CYCLE = "a daily, weekly or yearly cycle"
    HISTOGRAM = "a distribution"
    COUNTS = "the size of each group"
    COMPARISON = "a measure across groups"
    SCATTER = "two measures against each other"
    MAP = "where the rows lie"
    CURVE = "one measure along another"
    SHARES = "parts of a whole"
    STACK = "groups within groups"


APPEAL = {
    Family.TIMELINE: 1.0,
    Family.CYCLE: 0.95,
    Family.HISTOGRAM: 0.8,
    Family.COUNTS: 0.85,
    Family.COMPARISON: 0.9,
    Family.SCATTER: 1.0,
    Family.MAP: 0.95,
    Family.CURVE: 0.45,
    Family.SHARES: 0.65,
    Family.STACK: 0.55,
}


@dataclass(frozen=True)
class Candidate:
    query: Visualization
    family: Family
    prior: float
    windows: tuple[tuple[str, float, float], ...] = ()
    """What `query.where` says: half-open ranges that leave the outliers of columns out."""


def marks_for(x: DataType) -> tuple[str, ...]:
    """The paper's visualization rules, for a numerical y."""
    if x == DataType.CATEGORICAL:
        return "bar", "pie"
    return ("line", "bar", "scatter") if x == DataType.NUMERICAL else ("line",)


def candidates(table: Table) -> list[Candidate]:
    rules = _Rules(table)
    roles = rules.roles
    return [
        *(chart for field in roles.times for chart in rules.over_time(field)),
        *(chart for field in roles.dimensions for chart in rules.by_group(field)),
        *(chart for field in roles.measures for chart in rules.by_bin(field)),
        *rules.scatters(),
    ]


def nice_step(span: float, bins: int) -> float:
    """The least of 1, 2 and 5 times a power of ten that cuts a span into at most that many bins."""
    power = math.floor(math.log10(span / bins))
    return next(step for factor in (1, 2, 5, 10) if (step := float(f"{factor}e{power}")) * bins >= span * 0.999)


class _Rules:
    def __init__(self, table: Table) -> None:
        self.table = table
        self.roles = Roles(table)
        categories = [field for field in self.roles.dimensions if field.role == Role.CATEGORY]
        self.series = [field for field in categories if field.distinct <= MAX_SERIES][:3]

    def chart(
        self, family: Family, mark: str, x: Field, y: Value, transform: Transform | None, fit: float = 1.0
    ) -> Candidate:
        # The sorting rules: numbers and times keep their order; categories have none, so their values give one.
        by_value = x.type == DataType.CATEGORICAL
        order = None if mark == "scatter" else y if by_value else Value(x.name)
        query = Visualization(mark, self.table.source.sql, x.name, (y,), transform, order=order, descending=by_value)
        weight = self.roles.axis_weight(x) * (self.roles.weight[y.column] if y.column else 1.0)
        return Candidate(query, family, APPEAL[family] * weight * fit)

    def values(self, x: Field, summable: bool = True) -> Iterator[Value]:
        """The one aggregate that suits each measure."""
        for field in self.roles.measures:
            if field is not x:
                yield Value(field.name, "sum" if summable and is_additive(field) else "avg")

    def over_time(self, x: Field) -> Iterator[Candidate]:
        entity = self.roles.entity(x)
        scheduled = _is_scheduled(x, entity)
        transform: Transform | None
        for transform, fit in (*self.time_lines(x), *_cycles(x)):
            cyclic = isinstance(transform, TimeUnit) and transform.cyclic
            family = Family.CYCLE if cyclic else Family.TIMELINE
            points = _count_bins(x, transform)
            as_bars = (cyclic and points <= 12) or points <= 3
            values = list(self.values(x, summable=not scheduled or transform == Group()))
            if transform == Group() and x.is_unique and values:
                transform, values = None, [Value(value.column) for value in values]
            elif not scheduled or not values:
                values.insert(0, COUNT)
            for value in values:
                plain = self.chart(family, "bar" if as_bars else "line", x, value, transform, fit)
                yield _changed(plain, 0.97)  # series that differ are better still
                if not as_bars and points <= 60:
                    yield _changed(plain, 0.75, mark="bar")
                # Bars of averages cannot be stacked, and so many side by side cannot be read.
                if transform and not (cyclic and as_bars and value.aggregate == "avg"):
                    yield from self.with_series(plain, points, entity)
            if not cyclic and not as_bars:
                for group in self.roles.comparable:
                    together = tuple(value for value in values if value.column in group)
                    if len({value.aggregate for value in together}) == 1:
                        yield _changed(self.chart(family, "line", x, together[0], transform, fit), 0.85, ys=together)

    def with_series(self, chart: Candidate, points: int, entity: Field | None) -> Iterator[Candidate]:
        for series in self.series:
            if series is entity or points <= 100:
                yield _changed(chart, 1.0 if series is entity or series.distinct <= 5 else 0.85, series=series.name)

    def time_lines(self, x: Field) -> list[tuple[Transform, float]]:
        """The ways to cut a time line, each with its fit."""
        repeats = (x.is_balanced and self.roles.measures) or len(x.present) >= 5 * x.distinct
        if x.role != Role.TIME or (x.distinct <= MAX_PERIODS and repeats):
            return [(Group(), 1.0)]
        sizes = {unit: size for unit in _PERIODS if (size := _count_bins(x, unit)) > 1}
        if not sizes:
            return [(Group(), 0.5)]
        # The two finest that are not too fine, or else the coarsest.
        units = [unit for unit in sizes if sizes[unit] <= MAX_PERIODS][:2] or list(sizes)[-1:]
        return [(unit, 1.0 if sizes[unit] >= 10 else 0.75) for unit in units]

    def by_group(self, x: Field) -> Iterator[Candidate]:
        ordered = x.type == DataType.NUMERICAL
        mark = "line" if ordered and x.distinct > 20 else "bar"
        if x.is_unique:
            values = [Value(value.column) for value in self.values(x)]
        else:
            # Where the same entities are measured again and again, a total over all times means nothing.
            values = list(self.values(x, summable=not self.roles.is_panel))
            if not x.is_balanced or not values:
                values.insert(0, COUNT)
        for value in values:
            family = Family.COUNTS if value == COUNT else Family.COMPARISON
            fit = 0.6 if value == COUNT and self.roles.is_panel else 1.0
            chart = self.chart(family, mark, x, value, None if x.is_unique else Group(), fit)
            if not ordered and x.distinct > MAX_BARS:
                # The highest averages belong to the smallest groups, so the largest groups are shown.
                order = COUNT if value.aggregate == "avg" and not x.is_balanced else value
                yield _changed(chart, 1.0, order=order, limit=TOP_BARS)
                continue
            yield chart
            if value.aggregate == "avg" or (value.column and not is_additive(self.table.fields[value.column])):
                continue
            if "pie" in marks_for(x.type) and x.distinct <= MAX_SLICES:
                yield self.chart(Family.SHARES, "pie", x, value, chart.query.transform, fit)
            for series in self.series if chart.query.transform and mark == "bar" else ():
                if series.distinct <= x.distinct and series is not x:
                    stack = self.chart(Family.STACK, mark, x, value, Group(), fit * self.roles.axis_weight(series))
                    yield _changed(stack, 1.0, series=series.name)

    def by_bin(self, x: Field) -> Iterator[Candidate]:
        if x.role != Role.MEASURE:
            return
        low, high = x.bulk
        step = nice_step(high - low, min(HISTOGRAM_BINS, max(5, round(2 * math.sqrt(len(x.present))))))
        if np.all(x.present == np.round(x.present)):
            step = max(step, 1.0)
        # Rows that the sample missed may lie anywhere, so a sampled column is always cut off.
        steps = {x: step} if self.table.is_sampled or x.has_outliers else {}
        fit = min(1, len(x.present) / 50) * (DRIFTING if self.roles.drifts(x) else 1)
        yield _windowed(self.chart(Family.HISTOGRAM, "bar", x, COUNT, Step(step), fit), steps)
        if len(x.present) >= 500:
            for value in self.values(x, summable=False):
                yield _windowed(self.chart(Family.CURVE, "line", x, value, Step(step)), steps)

    def scatters(self) -> Iterator[Candidate]:
        pairs = [(Family.MAP, x, y) for x, y in self.roles.places]
        for x, y in dict.fromkeys([*combinations(self.roles.measures, 2), *self.roles.correlated]):
            # A long tail reads better along the wider axis.
            pairs.append((Family.SCATTER, y, x) if abs(y.skew) > abs(x.skew) + 0.3 else (Family.SCATTER, x, y))
        for family, x, y in pairs:
            stripes = min(1.0, 0.3 + min(x.distinct, y.distinct) / 30)
            fit = stripes * (DRIFTING if self.roles.drifts(x) and self.roles.drifts(y) else 1)
            chart = self.chart(family, "scatter", x, Value(y.name), None, fit)
            chart = _changed(chart, 1.0, series=self.colour(x, y))
            cut = [f for f in (x, y) if f.has_outliers and not f.spans_magnitudes]
            yield _windowed(chart, {field: nice_step(field.bulk[1] - field.bulk[0], 50) for field in cut})

    def colour(self, x: Field, y: Field) -> str | None:
        """The category that best sets the points apart, if any does."""
        apart = {s.name: (self.roles.explained(s, x) + self.roles.explained(s, y)) / 2 for s in self.series}
        return max((name for name in apart if apart[name] >= 0.15), key=apart.__getitem__, default=None)


def _is_scheduled(x: Field, entity: Field | None) -> bool:
    """Whether there is one row for each moment, or for each moment and entity. A count then only shows the calendar."""
    if x.role == Role.TIME and x.distinct > 0.9 * len(x.present):
        gaps = np.diff(np.unique(x.present))
        return bool(np.quantile(gaps, 0.9) <= 3.1 * np.quantile(gaps, 0.1))  # working days lie 1 or 3 apart
    return x.is_balanced or entity is not None


def _cycles(x: Field) -> Iterator[tuple[Transform, float]]:
    if x.role != Role.TIME:
        return
    days = np.ptp(x.present) / 86_400
    for name, least_days, least_bins, fit in _CYCLES:
        dense_enough = name != "DAY OF WEEK" or days / x.distinct < 4
        if days >= least_days and dense_enough and _count_bins(x, TIME_UNITS[name]) >= least_bins:
            yield TIME_UNITS[name], fit


def _count_bins(x: Field, transform: Transform) -> int:
    return len(Groups([bin_keys(x, transform)]).x)


def _changed(chart: Candidate, fit: float, **changes: object) -> Candidate:
    """The chart with these changes to its query, and its prior times `fit`."""
    return replace(chart, query=replace(chart.query, **changes), prior=chart.prior * fit)  # type: ignore[arg-type]


def _windowed(chart: Candidate, steps: dict[Field, float]) -> Candidate:
    """The chart, kept to the bulk of these columns, out to a whole number of steps."""
    windows, conditions = [], []
    for field, step in steps.items():
        low, high = field.window(step)
        windows.append((field.name, low, high))
        conditions.append(f"{field.sql} >= {number(low)} AND {field.sql} < {number(high)}")
    return replace(_changed(chart, 1.0, where=" AND ".join(conditions) or None), windows=tuple(windows))
