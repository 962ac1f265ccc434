"""A sensible template for a table, from a sample of its rows."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import psycopg

from nc_accel.errors import NcAccelError
from nc_accel.template.binning import check_dimension
from nc_accel.template.describe import describe
from nc_accel.template.source import Column, Kind, Source, quote_name, words
from nc_accel.template.spec import DimensionSpec, Grain, Template

MAX_DIMENSIONS = 12
MAX_MEASURES = 8
MAX_TEXT = 200
"""Characters of a text value that a sample keeps."""

_SAMPLED_ROWS = 30_000
_CATEGORIES = 2_000
"""A column with more different values makes no dimension by value."""
_FEW_INTEGERS, _FEW_FRACTIONS = 64, 20
"""Up to this many different numbers, each gets a bin."""
_TARGET_BINS = 50
_TIME_BINS = 70_000
"""Eight years of hours."""
_GRAIN_SECONDS: dict[Grain, float] = {"hour": 3600, "day": 86400, "month": 30.4 * 86400, "year": 365 * 86400}

_IDENTIFIERS = {"id", "key", "uuid", "guid", "zip", "zipcode", "postcode", "code", "sku", "phone", "number", "no"}
_CALENDAR = {"year", "yr", "quarter", "month", "week", "weekday", "dow", "day", "hour", "minute"}
_PLACES = {"lon", "lng", "long", "longitude", "lat", "latitude"}


class Inferred(NamedTuple):
    template: Template
    notes: list[str]
    """What was left out or could not be met, and why."""


@dataclass(frozen=True)
class Sample:
    """A column's sampled values, without NULL, NaN and infinity. Numbers and times (in seconds) are floats."""

    column: Column
    values: Sequence[Any]
    table_rows: int

    @cached_property
    def distinct(self) -> int:
        return len(set(self.values))

    @property
    def words(self) -> list[str]:
        """Of the name: `pickupLon` and `pickup_lon` both end in `lon`."""
        return words(self.column.name) or [""]

    @property
    def is_place(self) -> bool:
        fractional = self.column.kind in (Kind.FLOAT, Kind.NUMERIC)
        return fractional and bool(_PLACES.intersection(self.words)) and abs(np.median(self.values)) <= 360

    @property
    def is_label(self) -> bool:
        """Whether it is a number that nobody would add up: an identifier, a code or a part of a date."""
        whole = all(value.is_integer() for value in self.values)
        return whole and (self.words[-1] in _IDENTIFIERS or self.words[-1] in _CALENDAR)


def infer_from_table(conn: psycopg.Connection[Any], table: str, columns: Collection[str] | None = None) -> Inferred:
    """A template named after the table, over all its columns or only those given."""
    source = describe(conn, table)
    wanted = [column for column in source.columns if columns is None or column.name in columns]
    samples = sample_columns(conn, source, [column for column in wanted if _can_be_binned(column)])
    left_out = {column.name: f"its type, {column.type}, has no bins" for column in wanted if column.name not in samples}
    for name, sample in samples.items():
        if reason := _unfit(sample):
            left_out[name] = reason
    usable = [sample for name, sample in samples.items() if name not in left_out]
    if not usable:
        reasons = "; ".join(f"{name}: {reason}" for name, reason in left_out.items()) or "it has none"
        raise NcAccelError(f"no column of {table} would make a useful dimension ({reasons}); write a template by hand")
    chosen = {sample.column.name for sample in sorted(usable, key=_priority)[:MAX_DIMENSIONS]}
    amounts = [s.column.name for s in usable if s.column.kind.is_number and not s.is_label and not s.is_place]
    notes = [f"left out {name}: {reason}" for name, reason in left_out.items()]
    if spare := [sample.column.name for sample in usable if sample.column.name not in chosen]:
        notes.append(f"kept to {MAX_DIMENSIONS} dimensions, and so left out {', '.join(spare)}")
    if spare := amounts[MAX_MEASURES:]:
        notes.append(f"kept to {MAX_MEASURES} measures, and so left out {', '.join(spare)}")
    dimensions = {name: default_spec(sample) for name, sample in samples.items() if name in chosen}
    return Inferred(new_template(source, dimensions, amounts[:MAX_MEASURES]), notes)


def new_template(source: Source, dimensions: dict[str, DimensionSpec], measures: Sequence[str]) -> Template:
    return Template(name=source.name, table=source.sql, dimensions=dimensions, measures=tuple(measures))


def sample_sql(column: Column) -> str:
    """A time as seconds since 1970, and anything else as text, since a numeric can be too large for a float."""
    name = quote_name(column.name)
    if column.kind.is_time:
        return f"date_part('epoch', {name}::timestamp)"
    return f"{name}::text" if column.kind.is_number else f"left({name}::text, {MAX_TEXT})"


def sample_columns(conn: psycopg.Connection[Any], source: Source, columns: Sequence[Column]) -> dict[str, Sample]:
    """The same sample each time, while the table is unchanged."""
    [(total,)] = conn.execute(f"SELECT pg_catalog.count(*) FROM {source.sql}".encode())
    if total == 0:
        raise NcAccelError(f"table {source.schema}.{source.name} is empty; load its rows first")
    fields = ", ".join(map(sample_sql, columns))
    with conn.transaction(force_rollback=True):
        conn.execute("SET LOCAL synchronize_seqscans = off; SELECT setseed(0)")
        rows = conn.execute(f"SELECT {fields} FROM {source.sql} WHERE random() < {_SAMPLED_ROWS / total}".encode())
        fetched = rows.fetchall()
    samples = {}
    for position, column in enumerate(columns):
        values = [row[position] for row in fetched if row[position] is not None]
        if column.kind.is_number or column.kind.is_time:
            # A real is binned as the double that it widens to, which for 0.7 is just under 0.7.
            numbers = np.array(list(map(float, values)), np.float32 if column.base == "float4" else np.float64)
            values = numbers[np.isfinite(numbers)].tolist()
        samples[column.name] = Sample(column, values, total)
    return samples


def default_spec(sample: Sample) -> DimensionSpec:
    """Bins that a person would choose: round steps, and a range where outliers would waste them."""
    kind = sample.column.kind
    if kind.is_time:
        return DimensionSpec(grain=_grain(sample))
    if not kind.is_number or not sample.values or sample.is_label:
        return DimensionSpec()
    values = np.array(sample.values)
    whole = bool((values == np.floor(values)).all())
    if sample.distinct <= (_FEW_INTEGERS if whole else _FEW_FRACTIONS):
        return DimensionSpec()
    low, high = np.quantile(values, [0.05, 0.95])
    if low == high:
        low, high = np.quantile(values[values != low], [0.05, 0.95])
    reach = (high - low) * (1 if sample.is_place else 1.5)
    bulk = values[(values >= low - reach) & (values <= high + reach)]
    least = max((bulk.max() - bulk.min()) / _TARGET_BINS, 1 if whole else 1e-300)
    step = [step for step in round_steps(least * 10, 8, (5, 2, 1)) if step >= least][-1]
    if not sample.is_place and (values.max() - values.min()) / step <= 4 * _TARGET_BINS:
        return DimensionSpec(step=step)
    edges = math.floor(bulk.min() / step), math.floor(bulk.max() / step) + 1
    start, end = (plain_number(edge * Decimal(repr(step))) for edge in edges)
    return DimensionSpec(step=step, range=(start, end))


def round_steps(most: float, count: int, leading: Sequence[float] = (5, 2.5, 2, 1)) -> list[int | float]:
    """The `count` greatest round numbers up to `most`, descending."""

    def descending() -> Iterator[int | float]:
        for exponent in range(math.floor(math.log10(most)), -320, -1):
            yield from (plain_number(Decimal(repr(digits)).scaleb(exponent)) for digits in leading)

    return list(islice((step for step in descending() if step <= most), count))


def plain_number(number: Decimal) -> int | float:
    return int(number) if number == number.to_integral_value() and abs(number) < 2**63 else float(number)


def _can_be_binned(column: Column) -> bool:
    try:
        check_dimension(column, DimensionSpec())
    except NcAccelError:
        return False
    return True


def _unfit(sample: Sample) -> str | None:
    """Why the column would make neither a dimension nor a measure."""
    count, distinct, kind = len(sample.values), sample.distinct, sample.column.kind
    if count == 0:
        return "it holds no values"
    if kind.is_time or kind in (Kind.ENUM, Kind.BOOLEAN):
        return None
    # In a handful of rows every value is likely to be new, whatever the column.
    mostly_unique = distinct > max(count / 2, _FEW_FRACTIONS)
    if not kind.is_number:
        if sum(map(len, sample.values)) > 60 * count and distinct > _FEW_FRACTIONS:
            return "it is free text"
        return "it has too many different values" if mostly_unique or distinct > _CATEGORIES else None
    if sample.is_label:
        unique = sample.words[-1] in _IDENTIFIERS and (mostly_unique or (distinct == count and count > 1))
        return "it looks like an identifier" if unique or distinct > _CATEGORIES else None
    serial = distinct == count > _FEW_FRACTIONS and max(sample.values) - min(sample.values) < 1.2 * sample.table_rows
    return "it looks like a row number" if kind is Kind.INTEGER and serial else None


def _priority(sample: Sample) -> int:
    """What dashboards filter by most comes first."""
    kind = sample.column.kind
    if sample.distinct == 1:
        return 4
    if kind.is_time:
        return 0
    if not kind.is_number or sample.is_label:
        return 1
    return 2 if sample.is_place else 3


def _grain(sample: Sample) -> Grain:
    seconds = np.array(sample.values or [0.0])
    # Placeholders such as 1900-01-01 and 9999-12-31 take a bin each, and say nothing of the span.
    span = float(np.ptp(np.quantile(seconds, [0.02, 0.98])))
    timed = sample.column.kind is not Kind.DATE and bool((seconds % 86400).any())
    if timed and span <= 2 * 86400:
        return "minute"
    fitting = (grain for grain, length in _GRAIN_SECONDS.items() if span / length <= _TIME_BINS)
    return next((grain for grain in fitting if timed or grain != "hour"), "year")
