"""Reads a table's cube from Postgres: one GROUP BY, streamed as binary rows of one width."""

import math
import selectors
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import psycopg
from psycopg import pq
from psycopg.rows import tuple_row

from nc_accel.engines.exact import INT64_MAX, Array
from nc_accel.engines.request import ROWS, Op, Stat
from nc_accel.errors import NcAccelError
from nc_accel.template import binning
from nc_accel.template.bins import Dimension, Measure
from nc_accel.template.check import check_columns
from nc_accel.template.source import Kind, Source
from nc_accel.template.spec import Template
from nc_accel.train.cube import Cube
from nc_accel.train.numbering import Discovered, Field, Surveyed
from nc_accel.train.spill import Spill
from nc_accel.train.survey import Outline, Rows, literal, survey_dimension, survey_table

_SETTINGS = {
    # Off, a policy that would hide rows raises an error instead.
    "row_security": "off",
    "client_encoding": "UTF8",
    "DateStyle": "ISO, YMD",
    "extra_float_digits": "3",
    "statement_timeout": "0",
    "jit": "off",
}
_WORK_MEM_KB = 256 * 1024
_COPY_HEADER = 19
"""The bytes before the first row of a binary COPY."""
_BLOCK_ROWS = 2**16
_LIMB_DIGITS = 18
"""An integer beyond bigint travels in pieces of this many digits."""
_LIMB = 10**_LIMB_DIGITS


@dataclass(frozen=True)
class CellQuery:
    """The one GROUP BY."""

    fields: Sequence[Field]
    """The keys first. No field is NULL."""
    keys: int
    rows: str
    """`FROM ... WHERE ...`"""
    zone: str


Blocks = Generator[list[Array], None, None]
"""Some cells at a time, as [fields][cells]."""


def scan_cells(conn: psycopg.Connection[Any], query: CellQuery) -> Blocks:
    """Run it under `reading_settings`. Closing it cancels the COPY, so that the connection stays usable."""
    positions = ", ".join(str(position + 1) for position in range(query.keys))
    statement = f"SELECT {', '.join(sql for sql, _ in query.fields)} {query.rows} GROUP BY {positions}"
    # A row is a count of fields, then each field's length and value.
    layout = [("fields", ">i2")]
    for position, (_, dtype) in enumerate(query.fields):
        layout += [(f"length{position}", ">i4"), (f"value{position}", dtype)]
    with closing(_copy(conn, statement, np.dtype(layout))) as blocks:
        for block in blocks:
            yield [block[f"value{position}"].astype(dtype[1:]) for position, (_, dtype) in enumerate(query.fields)]


def read_cube(
    conn: psycopg.Connection[Any],
    template: Template,
    source: Source,
    *,
    after: str | None = None,
    like: Sequence[Dimension] = (),
    scan: Callable[[psycopg.Connection[Any], CellQuery], Blocks] = scan_cells,
) -> Cube:
    """The table's cells, as the caller's REPEATABLE READ transaction sees them. Settings are put back afterwards.

    `after` reads only the rows past that watermark of the `append_only` column.

    `like` gives the dimensions of an earlier cube or model that this cube is to be combined with. Its ranges and time
    zone are used. Dimensions by value also keep its bins, even if empty now, so that Postgres sorts old with new.
    With `after` or `like`, the cube may have no cells.

    `scan` runs the GROUP BY. If it gives a cell more than once, so does the cube, until `merge_cubes` adds them up.
    """
    check_columns(template, source)
    columns = {column.name: column for column in source.columns}
    rows = Rows(conn, f"FROM {source.sql}")
    if after is not None:
        if template.append_only is None:
            raise NcAccelError(f"template {template.name} has no append_only column, so it has no watermark")
        rows = Rows(conn, f"{rows.sql} WHERE {binning.value_sql(columns[template.append_only])} > {literal(after)}")
    earlier = {dimension.name: dimension for dimension in like}
    zone = next((dimension.time_zone for dimension in like if dimension.time_zone), template.time_zone)
    try:
        with reading_settings(conn, zone) as zone:
            outline = survey_table(rows, template, columns, earlier)
            if outline.rows == 0 and after is None and not like:
                raise NcAccelError(f"table {template.table} is empty; load its rows before training")
            numberings: list[Discovered | Surveyed] = []
            for name, spec in outline.specs.items():
                column, closed = columns[name], binning.is_closed(template.dimensions[name])
                numberings.append(
                    Discovered(column, spec)
                    if Discovered.suits(column, spec)
                    else Surveyed(survey_dimension(rows, column, spec, closed, zone, earlier.get(name)))
                )
            query = CellQuery(_fields(template, numberings, outline), len(numberings), rows.sql, zone)
            with closing(scan(conn, query)) as blocks:
                spills, values = _collect(blocks, template, numberings, outline)
            dimensions, places = zip(*(each.finish(conn, zone) for each in numberings), strict=True)
    except psycopg.Error as error:
        cause = error.diag.message_primary or str(error).strip()
        if isinstance(error, psycopg.errors.NumericValueOutOfRange):
            cause += "; give a range to the dimensions whose values lie very many steps from 0"
        raise NcAccelError(f"cannot read table {template.table}: {cause}") from error
    bins = tuple(spill.finish(place) for spill, place in zip(spills, places, strict=True))
    return Cube(dimensions, outline.measures, bins, values, outline.watermark or after)


@contextmanager
def reading_settings(conn: psycopg.Connection[Any], zone: str | None) -> Iterator[str]:
    """Sets up the session for reading, and yields the time zone as Postgres spells it."""
    # After an error the savepoint puts the settings back, and leaves the caller's transaction usable.
    with conn.transaction(), conn.cursor(row_factory=tuple_row) as cursor:

        def get(name: str) -> str:
            return cursor.execute("SELECT pg_catalog.current_setting(%s)", [name]).fetchall()[0][0]

        def put(settings: dict[str, str]) -> None:
            for item in settings.items():
                cursor.execute("SELECT pg_catalog.set_config(%s, %s, true)", item)

        # The rest of the path stays, for the functions that a view may call.
        wanted = _SETTINGS | {"search_path": f"pg_catalog, {get('search_path') or 'pg_temp'}"}
        if zone is not None:
            wanted["TimeZone"] = zone
        before = {name: get(name) for name in (*wanted, "work_mem")}
        put(wanted)
        if cursor.execute("SELECT pg_size_bytes(%s)", [before["work_mem"]]).fetchall()[0][0] < _WORK_MEM_KB * 1024:
            put({"work_mem": str(_WORK_MEM_KB)})
        yield get("TimeZone")
        put(before)


def _aggregates(measure: Measure, total: int) -> dict[Stat, list[Field]]:
    """Each stat's fields, as SQL and as a NumPy type. An integer beyond bigint is several fields, greatest first."""
    name, value = measure.column.name, binning.value_sql(measure.column)
    fields = {Stat(Op.COUNT, name): _integer(f"count({value})", total)} if measure.nullable else {}
    if not measure.finite:
        return fields
    if measure.scale is None:
        value += "::float8"
        floats = {
            Op.SUM: f"sum({value})",
            Op.SQUARES: f"var_pop({value}) * count({value})",
            Op.MIN: f"min({value})",
            Op.MAX: f"max({value})",
        }
        return fields | {Stat(op, name): [(f"coalesce({sql}, 0)", ">f8")] for op, sql in floats.items()}
    unit = 10**measure.scale
    # With a little room, since the measure's range is rounded to floats.
    largest = int(max(-measure.low, measure.high) * unit * (1 + 1e-9)) + 1
    is_integer = measure.column.kind is Kind.INTEGER
    square = f"{value}::{_integer_name(largest**2) if is_integer else 'numeric'} * {value}"
    exact = {
        Op.SUM: (f"sum({value})", unit, largest * total),
        Op.SQUARES: (f"sum({square})", unit**2, largest**2 * total),
        Op.MIN: (f"min({value})", unit, largest),
        Op.MAX: (f"max({value})", unit, largest),
    }
    for op, (sql, factor, bound) in exact.items():
        fields[Stat(op, name)] = _integer(f"coalesce({sql}{f' * {factor}' if factor > 1 else ''}, 0)", bound)
    return fields


def _integer_name(bound: int) -> str:
    return "int4" if bound < 2**31 else "int8" if bound <= INT64_MAX else "numeric"


def _integer(sql: str, bound: int) -> list[Field]:
    name = _integer_name(bound)
    if name != "numeric":
        return [(f"({sql})::{name}", f">i{name[-1]}")]
    places = reversed(range(math.ceil(len(str(bound)) / _LIMB_DIGITS)))
    return [(f"mod(div({sql}, {_LIMB**place}), {_LIMB})::int8", ">i8") for place in places]


def _stats(outline: Outline) -> dict[Stat, list[Field]]:
    stats = {ROWS: _integer("count(*)", outline.rows)}
    for measure in outline.measures:
        stats |= _aggregates(measure, outline.rows)
    return stats


def _fields(template: Template, numberings: Sequence[Discovered | Surveyed], outline: Outline) -> list[Field]:
    keys = [
        (
            binning.key_sql(each.column, each.spec, closed=binning.is_closed(template.dimensions[each.column.name])),
            ">i8",
        )
        for each in numberings
    ]
    edges = [field for each in numberings for field in each.fields]
    return [*keys, *edges, *(field for group in _stats(outline).values() for field in group)]


def _collect(
    blocks: Blocks, template: Template, numberings: Sequence[Discovered | Surveyed], outline: Outline
) -> tuple[list[Spill], dict[Stat, Array]]:
    """The cells' bins, as numbered so far, and their values."""
    stats = _stats(outline)
    bins, values = [Spill() for _ in numberings], {stat: Spill() for stat in stats}
    seen = 0
    for block in blocks:
        found = iter(block[len(numberings) :])
        for spill, numbering, keys in zip(bins, numberings, block, strict=False):
            numbers = numbering.number(keys, *(next(found) for _ in numbering.fields))
            if numbers.min() < 0:
                raise _unstable(template)
            spill.append(numbers)
        for stat, group in stats.items():
            column = next(found)
            for _ in group[1:]:
                low = next(found)
                column = column.astype(object) * _LIMB + low.astype(object) if column.any() else low
            values[stat].append(column)
            seen += int(column.sum()) if stat == ROWS else 0
    if seen != outline.rows:
        raise _unstable(template)
    finished = {stat: spill.finish() for stat, spill in values.items()}
    for measure in outline.measures:
        finished.setdefault(Stat(Op.COUNT, measure.column.name), finished[ROWS])
    return bins, finished


def _unstable(template: Template) -> NcAccelError:
    return NcAccelError(
        f"table {template.table} gave different rows to two queries in one snapshot;"
        " a view with volatile functions cannot be accelerated"
    )


def _copy(conn: psycopg.Connection[Any], query: str, layout: np.dtype[Any]) -> Generator[Array, None, None]:
    """The query's rows, in blocks. libpq is called directly, since psycopg's loop costs several times more a row."""
    pgconn = conn.pgconn
    statement = f"COPY ({query}) TO STDOUT (FORMAT binary)".encode()
    with conn.cursor() as cursor, cursor.copy(statement), selectors.DefaultSelector() as selector:
        selector.register(pgconn.socket, selectors.EVENT_READ)
        receive, data, skip, size = pgconn.get_copy_data, bytearray(), _COPY_HEADER, 0
        while size >= 0:
            for _ in range(_BLOCK_ROWS):
                size, row = receive(1)
                if size > 0:
                    data += row
                elif size == 0:  # No whole row has arrived yet.
                    selector.select()
                    pgconn.consume_input()
                else:  # The end.
                    break
            if size < 0:
                _finish_copy(pgconn)
            if count := max(len(data) - skip, 0) // layout.itemsize:
                yield np.frombuffer(data, layout, count, skip)
                data, skip = data[skip + count * layout.itemsize :], 0


def _finish_copy(pgconn: pq.abc.PGconn) -> None:
    """Raises the error that ended it, if any. All results are taken first, which frees the connection."""
    for result in list(iter(pgconn.get_result, None)):
        if result.status != pq.ExecStatus.COMMAND_OK:
            raise psycopg.errors.error_from_result(result)
