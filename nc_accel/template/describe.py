"""Asks Postgres what a table looks like."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import psycopg

from nc_accel.errors import NcAccelError
from nc_accel.template.source import Column, Kind, Source

_KINDS = {
    **dict.fromkeys(("text", "varchar", "bpchar", "name"), Kind.TEXT),
    **dict.fromkeys(("int2", "int4", "int8"), Kind.INTEGER),
    **dict.fromkeys(("float4", "float8"), Kind.FLOAT),
    "numeric": Kind.NUMERIC,
    "bool": Kind.BOOLEAN,
    "date": Kind.DATE,
    "timestamp": Kind.TIMESTAMP,
    "timestamptz": Kind.TIMESTAMPTZ,
}

_COLUMNS = """
WITH RECURSIVE typed(attnum, type) AS (
    SELECT attnum, atttypid FROM pg_attribute WHERE attrelid = %(oid)s AND attnum > 0 AND NOT attisdropped
    UNION ALL
    SELECT attnum, typbasetype FROM typed JOIN pg_type t ON t.oid = type WHERE typtype = 'd'
)
SELECT a.attname::text, format_type(a.atttypid, a.atttypmod), t.typname::text, t.typtype = 'e',
       t.typnamespace = 'pg_catalog'::regnamespace,
       CASE WHEN a.attcollation <> t.typcollation THEN format('%%I.%%I', n.nspname, c.collname) END,
       coalesce(c.collisdeterministic, true)
FROM typed
JOIN pg_type t ON t.oid = typed.type AND t.typtype <> 'd'
JOIN pg_attribute a ON a.attrelid = %(oid)s AND a.attnum = typed.attnum
LEFT JOIN pg_collation c ON c.oid = a.attcollation
LEFT JOIN pg_namespace n ON n.oid = c.collnamespace
ORDER BY a.attnum
"""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest choice, or nothing."""
    by_lower = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1)
    return f"; did you mean {by_lower[close[0]]}?" if close else ""


def pin_formats(conn: psycopg.Connection[Any]) -> None:
    """Until the transaction ends, values print and parse the same whatever the role's settings."""
    conn.execute(
        "SET LOCAL DateStyle = 'ISO, MDY'; SET LOCAL IntervalStyle = postgres; SET LOCAL TimeZone = 'UTC';"
        "SET LOCAL extra_float_digits = 3; SET LOCAL bytea_output = hex; SET LOCAL quote_all_identifiers = off;"
        "SET LOCAL standard_conforming_strings = on"
    )


@contextmanager
def qualified_names(conn: psycopg.Connection[Any]) -> Iterator[None]:
    """Within it, Postgres prints every name outside pg_catalog with its schema."""
    with conn.transaction(force_rollback=True):
        pin_formats(conn)
        conn.execute("SET LOCAL search_path = pg_catalog, pg_temp")
        yield


def describe(conn: psycopg.Connection[Any], table: str) -> Source:
    """The table, view or materialized view that `table` names in SQL, under the connection's search_path."""
    oid = _resolve(conn, table)
    with qualified_names(conn):
        found = conn.execute(
            """SELECT current_database()::text, nspname::text, relname::text, relkind::text,
                      CASE relkind WHEN 'v' THEN pg_get_viewdef(c.oid) END
               FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = %s""",
            [oid],
        ).fetchone()
        if found is None or found[3] not in "rpvmf":
            raise NcAccelError(f"{table} is not a table or a view")
        database, schema, name, _, definition = found
        columns = tuple(_column(*row) for row in conn.execute(_COLUMNS, {"oid": oid}))
    return Source(database, schema, name, columns, definition and definition.strip().removesuffix(";"))


def _resolve(conn: psycopg.Connection[Any], table: str) -> int:
    try:
        with conn.transaction():
            [(oid,)] = conn.execute("SELECT pg_catalog.to_regclass(%s)::pg_catalog.oid", [table])
    except (psycopg.errors.InvalidName, psycopg.errors.SyntaxError, psycopg.errors.FeatureNotSupported):
        oid = None
    if oid is not None:
        return oid
    with conn.transaction():
        known = conn.execute(
            """SELECT CASE WHEN %s THEN format('%%I.%%I', nspname, relname) ELSE c.oid::regclass::text END
               FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
               WHERE relkind IN ('r', 'p', 'v', 'm', 'f') AND NOT relispartition
                 AND nspname NOT IN ('pg_catalog', 'information_schema', 'nc_accel')""",
            ["." in table],
        ).fetchall()
    hint = did_you_mean(table, (name for (name,) in known))
    raise NcAccelError(f"table {table} does not exist in database {conn.info.dbname}{hint}")


def _column(
    name: str, declared: str, base: str, enum: bool, built_in: bool, collation: str | None, deterministic: bool
) -> Column:
    if enum:
        kind = Kind.ENUM
    elif built_in:
        kind = _KINDS.get(base, Kind.OTHER)
    else:
        kind = Kind.TEXT if base == "citext" else Kind.OTHER
    bytewise = kind is not Kind.TEXT or (deterministic and base not in ("bpchar", "citext"))
    return Column(name, kind, declared, base, collation, bytewise)
