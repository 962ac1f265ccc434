"""The passes that come before the labels: each dimension's bins, and each measure's range and scale."""

import math
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import psycopg
from psycopg.rows import tuple_row
from psycopg.sql import Literal

from nc_accel.errors import NcAccelError
from nc_accel.template import binning
from nc_accel.template.bins import Dimension, Measure
from nc_accel.template.source import Column, Kind, quote_name
from nc_accel.template.spec import DimensionSpec

# Beyond these, a sum of squares overflows a float, or an exact value is too long to be worth keeping.
_LARGEST_MEASURE = 1e140
_LARGEST_SCALE = 100


@dataclass(frozen=True)
class Rows:
    """The rows being labelled."""

    conn: psycopg.Connection[Any]
    sql: str
    """`FROM ... WHERE ...`"""

    def fetch(self, query: str) -> list[tuple[Any, ...]]:
        with self.conn.cursor(row_factory=tuple_row) as cursor:
            return cursor.execute(query.encode(), prepare=False).fetchall()


def literal(value: object) -> str:
    return Literal(value).as_string()


def survey_dimension(rows: Rows, column: Column, spec: DimensionSpec, zone: str, like: Dimension | None) -> Dimension:
    """The bins that hold rows. `like` lends its range, and by value also its bins."""
    closed = is_closed(spec)
    value = binning.value_sql(column)
    if closed and like is not None:
        spec = like.spec
    elif closed:
        wide = f"{value}::float8" if column.kind is Kind.FLOAT else value
        finite = binning.finite_sql(column)
        spec = binning.with_range(
            column, spec, *rows.fetch(f"SELECT min({wide})::text, max({wide})::text {rows.sql} AND {finite}")[0]
        )
    key = binning.key_sql(column, spec, closed=closed)
    limit = f"LIMIT {binning.MAX_BINS + 1}"
    if spec.by_value:
        name = quote_name(column.name)
        text = binning.text_sql(column, value)
        # Grouping by the text as well keeps apart the values that are equal but print differently.
        found = f"(SELECT {name} {rows.sql} GROUP BY {name}, {text} {limit})"
        if like is not None:
            found += f" UNION ALL SELECT v::{column.type} FROM unnest({literal(list(like.low))}::text[]) v"
        query = f"SELECT {key}, {text}, {text} FROM ({found}) found ORDER BY found.{name}, 2"
    else:
        low, high = (binning.text_sql(column, edge) for edge in ("low", "high"))
        query = (
            f"SELECT key, {low}, {high} FROM (SELECT {key}, min({value}), max({value}) {rows.sql} GROUP BY 1 {limit})"
            f" found(key, low, high) ORDER BY found.{'low' if spec.grain else 'key'}"
        )
    bins = list(dict.fromkeys(rows.fetch(query)))
    if len(bins) > binning.MAX_BINS:
        raise binning.too_many_bins(column, spec)
    if len({key for key, _, _ in bins}) < len(bins):
        raise NcAccelError(f"two values of dimension {quote_name(column.name)} have the same hash; leave it out")
    return binning.make_dimension(column, spec, bins, zone)


def is_closed(spec: DimensionSpec) -> bool:
    """Whether the range comes from the data, so that its top belongs to the last bin."""
    return spec.bins is not None and spec.range is None


def survey_measures(rows: Rows, columns: list[Column]) -> tuple[int, tuple[Measure, ...]]:
    """The number of rows, and the measures."""
    fields = ["count(*)"]
    for column in columns:
        value = binning.value_sql(column)
        wide = f"{value}::float8" if column.kind is Kind.FLOAT else value
        finite = f"FILTER (WHERE {binning.finite_sql(column)})"
        scale = f"max(scale({value}))" if column.kind is Kind.NUMERIC else "0"
        fields += [f"count({value})", f"count({value}) {finite}", scale]
        fields += [f"(min({wide}) {finite})::text", f"(max({wide}) {finite})::text"]
    total, *found = rows.fetch(f"SELECT {', '.join(fields)} {rows.sql}")[0]
    measures = []
    for position, column in enumerate(columns):
        count, finite_count, digits, *edges = found[5 * position : 5 * position + 5]
        low, high = (float(Decimal(edge or 0)) for edge in edges)
        is_tame = max(-low, high) < _LARGEST_MEASURE and (digits or 0) <= _LARGEST_SCALE
        low, high = (edge if math.isfinite(edge) else 0.0 for edge in (low, high))
        exact_scale = None if column.kind is Kind.FLOAT else digits or 0
        measures.append(Measure(column, exact_scale, low, high, count < total, is_tame and finite_count == count))
    return total, tuple(measures)
