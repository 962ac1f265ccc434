"""A table as the recommender sees it: its size, and a sample of its columns."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import psycopg

from nc_accel.charts.fields import Field, detect_field
from nc_accel.errors import NcAccelError
from nc_accel.template.describe import describe, did_you_mean
from nc_accel.template.infer import sample_sql
from nc_accel.template.source import Source, quote_name

SAMPLE_ROWS = 20_000
SAMPLE_VALUES = 500_000
"""Wide tables get fewer rows."""

_KEYS = """
SELECT a.attname
FROM pg_catalog.pg_constraint c
JOIN pg_catalog.pg_attribute a ON a.attrelid = c.conrelid AND ARRAY[a.attnum] = c.conkey
WHERE c.conrelid = %s::regclass AND c.contype IN ('p', 'f')
"""


@dataclass(frozen=True)
class Table:
    source: Source
    rows: int
    fields: dict[str, Field]
    stored: bool = True
    """False for views and foreign tables, which TABLESAMPLE cannot read."""

    @property
    def is_sampled(self) -> bool:
        return any(len(field.values) < self.rows for field in self.fields.values())

    def sample(self, size: int) -> tuple[str, list[str]]:
        """A FROM item and conditions that give about that many rows.

        Rows are drawn one by one: whole pages would be cheaper, but tables are often stored in order of time.
        """
        if self.rows <= size:
            return self.source.sql, []
        if self.stored:
            return f"{self.source.sql} TABLESAMPLE BERNOULLI ({100 * size / self.rows:.3g}) REPEATABLE (0)", []
        return self.source.sql, [f"random() < {size / self.rows:.3g}"]


def read_table(conn: psycopg.Connection[Any], name: str, only: Collection[str] | None = None) -> Table:
    """Sample all of a table's columns, or only those named."""
    source = describe(conn, name)
    for wanted in only or ():
        if source.column(wanted) is None:
            hint = did_you_mean(quote_name(wanted), (quote_name(column.name) for column in source.columns))
            raise NcAccelError(f"{name} has no column {quote_name(wanted)}{hint}")
    columns = [column for column in source.columns if only is None or column.name in only]
    if not columns:
        raise NcAccelError(f"{name} has no columns, so there is nothing to chart")
    [(rows,)] = conn.execute(f"SELECT count(*) FROM {source.sql}")
    if not rows:
        raise NcAccelError(f"{name} has no rows, so there is nothing to chart")
    [(kind,)] = conn.execute("SELECT relkind::text FROM pg_catalog.pg_class WHERE oid = %s::regclass", [source.sql])
    keys = {key for (key,) in conn.execute(_KEYS, [source.sql])}

    table = Table(source, rows, {}, stored=kind in "rmp")
    relation, conditions = table.sample(min(SAMPLE_ROWS, SAMPLE_VALUES // len(columns)))
    where = f" WHERE {conditions[0]}" if conditions else ""
    sample = conn.execute(f"SELECT {', '.join(map(sample_sql, columns))} FROM {relation}{where}").fetchall()
    for index, column in enumerate(columns):
        table.fields[column.name] = detect_field(column, [row[index] for row in sample], column.name in keys)
    return table
