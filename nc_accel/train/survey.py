"""The passes that come before the labels: one for all ranges, and one for each dimension that must list its bins."""

import math
from collections.abc import Mapping, Sequence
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
from nc_accel.template.spec import DimensionSpec, Template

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


@dataclass(frozen=True)
class Outline:
    """What must be known before the cells can be asked for."""

    rows: int
    measures: tuple[Measure, ...]
    specs: dict[str, DimensionSpec]
    """By dimension, with `range` filled in where the template gave only `bins`."""
    watermark: str | None


def survey_table(
    rows: Rows, template: Template, columns: Mapping[str, Column], like: Mapping[str, Dimension]
) -> Outline:
    """One pass, which Postgres may run in parallel. `like` lends its ranges."""
    closed = [name for name, spec in template.dimensions.items() if binning.is_closed(spec)]
    ranged = dict.fromkeys([*template.measures, *(name for name in closed if name not in like)])
    fields = ["count(*)", "NULL"]
    if template.append_only is not None:
        column = columns[template.append_only]
        fields[1] = binning.text_sql(column, f"max({binning.value_sql(column)})")
    fields += [f"ARRAY[{_summary_sql(columns[name])}]" for name in ranged]
    [(total, watermark, *summaries)] = rows.fetch(f"SELECT {', '.join(fields)} {rows.sql}")
    found = dict(zip(ranged, summaries, strict=True))
    specs = dict(template.dimensions)
    for name in closed:
        specs[name] = (
            like[name].spec if name in like else binning.with_range(columns[name], specs[name], *found[name][:2])
        )
    measures = tuple(_measure(columns[name], found[name], total) for name in dict.fromkeys(template.measures))
    return Outline(total, measures, specs, watermark)


def _summary_sql(column: Column) -> str:
    """The least and greatest finite value, the number of values and of finite ones, and the greatest scale."""
    value = binning.value_sql(column)
    wide = f"{value}::float8" if column.kind is Kind.FLOAT else value
    finite = "" if column.kind is Kind.INTEGER else f"FILTER (WHERE {binning.finite_sql(column)})"
    scale = f"coalesce(max(scale({value})), 0)" if column.kind is Kind.NUMERIC else "0"
    fields = [f"min({wide}) {finite}", f"max({wide}) {finite}", f"count({value})", f"count({value}) {finite}", scale]
    return ", ".join(f"({field})::text" for field in fields)


def _measure(column: Column, summary: Sequence[Any], total: int) -> Measure:
    low, high = (float(Decimal(edge or 0)) for edge in summary[:2])
    count, finite_count, digits = map(int, summary[2:])
    is_tame = max(-low, high) < _LARGEST_MEASURE and digits <= _LARGEST_SCALE
    low, high = (edge if math.isfinite(edge) else 0.0 for edge in (low, high))
    scale = None if column.kind is Kind.FLOAT else digits
    return Measure(column, scale, low, high, count < total, is_tame and finite_count == count)


def survey_dimension(
    rows: Rows, column: Column, spec: DimensionSpec, closed: bool, zone: str, like: Dimension | None
) -> Dimension:
    """The bins that hold rows. By value, `like` adds its own."""
    value = binning.value_sql(column)
    key = binning.key_sql(column, spec, closed=closed)
    limit = f"LIMIT {binning.MAX_BINS + 1}"
    if spec.by_value:
        name = quote_name(column.name)
        text = binning.text_sql(column, value)
        # Grouping by the text as well keeps apart the values that are equal but print differently.
        prints_alike = column.kind is Kind.INTEGER or (column.base in ("text", "varchar") and column.bytewise)
        found = f"(SELECT {name} {rows.sql} GROUP BY {name if prints_alike else f'{name}, {text}'} {limit})"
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
