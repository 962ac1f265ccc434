"""Finds what is wrong with a template before any time is spent on training it."""

from typing import Any

import psycopg

from nc_accel.errors import NcAccelError
from nc_accel.template import binning
from nc_accel.template.describe import did_you_mean
from nc_accel.template.source import Column, Source, quote_name
from nc_accel.template.spec import Template

_PROBED_ROWS = 300_000


def check_columns(template: Template, source: Source) -> None:
    """Raises NcAccelError unless the table has every column, of a type that suits its use."""
    for name, spec in template.dimensions.items():
        binning.check_dimension(_column(template, source, name), spec)
    for name in template.measures:
        if not (column := _column(template, source, name)).kind.is_number:
            raise NcAccelError(f"measure {quote_name(name)} has type {column.type}, but a measure must be a number")
    if template.append_only is not None:
        column = _column(template, source, template.append_only)
        if not (column.kind.is_number or column.kind.is_time):
            raise NcAccelError(
                f"append_only column {quote_name(column.name)} has type {column.type}, but must be a number or a time"
            )


def check_template(conn: psycopg.Connection[Any], template: Template, source: Source) -> None:
    """Also checks the time zone, and the table's first rows. Training finds what only the rest would show."""
    check_columns(template, source)
    if template.time_zone is not None:
        # Postgres would also take "+05:30", and read it as west of Greenwich.
        zones = [name for (name,) in conn.execute("SELECT name FROM pg_catalog.pg_timezone_names")]
        if template.time_zone.lower() not in {"utc", *map(str.lower, zones)}:
            hint = did_you_mean(template.time_zone, zones) or '; use a name such as "Europe/Paris"'
            raise NcAccelError(f"time_zone {template.time_zone!r} is not a time zone that Postgres knows{hint}")
    if not conn.execute(f"SELECT FROM {source.sql} LIMIT 1".encode()).rowcount:
        raise NcAccelError(f"table {template.table} is empty; load its rows first")
    for name, spec in template.dimensions.items():
        column = _column(template, source, name)
        count = spec.bins
        if count is None:
            rows = f"SELECT {quote_name(name)} FROM {source.sql} LIMIT {_PROBED_ROWS}"
            keys = f"SELECT DISTINCT {binning.key_sql(column, spec)} FROM ({rows}) AS probed"
            try:
                [(count,)] = conn.execute(f"SELECT pg_catalog.count(*) FROM ({keys}) AS keys".encode())
            except psycopg.errors.NumericValueOutOfRange:
                raise binning.too_many_bins(column, spec) from None
        if count > binning.MAX_BINS:
            raise binning.too_many_bins(column, spec)


def _column(template: Template, source: Source, name: str) -> Column:
    column = source.column(name)
    if column is None:
        hint = did_you_mean(name, (column.name for column in source.columns))
        raise NcAccelError(f"table {template.table} has no column {quote_name(name)}{hint}")
    return column
