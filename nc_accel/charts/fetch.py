"""Gets the rows of charts: from a trained template where one answers, else from Postgres."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import psycopg

from nc_accel.charts.compile import chart_sql, shared_sql
from nc_accel.charts.language import Visualization
from nc_accel.charts.table import Table
from nc_accel.errors import NcAccelError

MAX_ROWS = 20_000


@dataclass(frozen=True)
class Result:
    rows: list[list[Any]]
    """As JSON holds them: times are ISO text."""
    route: str = "postgres"
    error_bound: float = 0.0


Shortcut = Callable[[str], Result | None]
"""Answers a chart's SQL without scanning the table, if it can."""


def fetch(
    conn: psycopg.Connection[Any], table: Table, queries: Sequence[Visualization], shortcut: Shortcut
) -> list[Result]:
    """All the aggregates over one x column share a scan."""
    results: dict[Visualization, Result] = {}
    by_column = defaultdict(list)
    for query in queries:
        if not query.transform:
            [results[query]] = _run(conn, "", [chart_sql(query, table)])
        elif result := shortcut(chart_sql(query, table)):
            results[query] = result
        else:
            by_column[query.x].append(query)
    for sharing in by_column.values():
        cells, finals = shared_sql(sharing, table)
        results.update(zip(sharing, _run(conn, f"WITH cells AS MATERIALIZED ({cells}) ", finals), strict=True))
    if any(len(result.rows) > MAX_ROWS for result in results.values()):
        raise NcAccelError(f"the chart has over {MAX_ROWS:,} marks; use BIN with wider bins, WHERE or LIMIT")
    return [results[query] for query in queries]


def _run(conn: psycopg.Connection[Any], prefix: str, selects: Sequence[str]) -> list[Result]:
    # As JSON, any type arrives in a form that a chart can hold, whatever the session's DateStyle.
    lists = (
        f"(SELECT json_agg(chart) FROM (SELECT * FROM ({select}) AS every LIMIT {MAX_ROWS + 1}) AS chart)"
        for select in selects
    )
    # The binary protocol takes one statement only, whatever a user's expression holds.
    [row] = conn.execute(f"{prefix}SELECT {', '.join(lists)}", binary=True)
    return [Result([list(record.values()) for record in records or ()]) for records in row]
