"""Recommending charts, and drawing one that is asked for."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import psycopg

from nc_accel.catalog.connect import explain
from nc_accel.charts import vega
from nc_accel.charts.compile import chart_sql, check_types, is_sampled, magnitude_sql
from nc_accel.charts.fetch import Result, fetch
from nc_accel.charts.judge import RANKINGS, judge, rerank
from nc_accel.charts.language import Group, Into, TimeUnit, Visualization, number, parse
from nc_accel.charts.rules import Candidate, candidates
from nc_accel.charts.table import Table, read_table
from nc_accel.charts.templates import shortcut
from nc_accel.charts.topk import Pick, top_k
from nc_accel.errors import NcAccelError

if TYPE_CHECKING:
    from nc_accel.engines.model import Model


@dataclass(frozen=True)
class Chart:
    query: Visualization
    table: Table
    sql: str
    result: Result
    vega_lite: dict[str, Any]
    score: float | None = None
    why: str | None = None

    @property
    def title(self) -> str:
        return vega.title(self.query)

    @property
    def x_transform(self) -> str | None:
        transform = self.query.transform
        if isinstance(transform, TimeUnit):
            return f"time:{transform.vega}"
        if transform is None:
            return None
        return "group" if transform == Group() else "bin"

    def to_json(self) -> dict[str, Any]:
        query = self.query
        return {
            "mark": query.mark,
            "x": query.x,
            "y": None if query.y.aggregate == "count" else query.y.column,
            "aggregate": query.y.aggregate,
            "x_transform": self.x_transform,
            "series": query.series,
            "more_y": [value.column for value in query.ys[1:]],
            "score": self.score,
            "title": self.title,
            "why": self.why,
            "query": str(query),
            "sql": self.sql,
            "route": self.result.route,
            "error_bound": self.result.error_bound,
            "vega_lite": self.vega_lite,
        }


def recommend(
    conn: psycopg.Connection[Any],
    table: str,
    k: int = 10,
    *,
    models: Sequence["Model"] = (),
    ranking: str = "lambdamart",
) -> list[Chart]:
    """The k best charts of a table or view, best first, or as many as there are.

    `table` is a name as SQL would write it. `models` are trained templates that the caller knows to be fresh:
    they answer the aggregates that they can. Nothing is written. Raises NcAccelError if there is nothing to chart.
    """
    if k < 1:
        raise NcAccelError(f"k must be at least 1, not {k}")
    if ranking not in RANKINGS:
        raise NcAccelError(f"the rankings are {', '.join(RANKINGS)}, not {ranking!r}")
    with _reading(conn):
        sampled = read_table(conn, table)
        picks = rank(sampled, k, ranking)
        if not picks:
            raise NcAccelError(
                f"{table} has nothing to chart: each column is all NULL, one value, an identifier or free text"
            )
        queries = [pick.chart.candidate.query for pick in picks]
        results = fetch(conn, sampled, queries, shortcut(conn, sampled, models))
    return [
        replace(
            _chart(query, sampled, result, _window_note(pick.chart.candidate)),
            score=round(pick.score, 6),
            why=_why(pick, ranking),
        )
        for pick, query, result in zip(picks, queries, results, strict=True)
    ]


def draw(conn: psycopg.Connection[Any], text: str, *, models: Sequence["Model"] = ()) -> Chart:
    """The chart that a query in the visualization language asks for."""
    query = parse(text)
    with _reading(conn), _blaming_the_query():
        table = read_table(conn, query.table, query.columns)
        check_types(query, table)
        if query.where and is_sampled(query, table):
            # The share to sample depends on how many rows the filter leaves.
            [(rows,)] = conn.execute(f"SELECT count(*) FROM {table.source.sql} WHERE {query.where}", binary=True)
            table = replace(table, rows=rows)
        if isinstance(query.transform, Into):
            value = magnitude_sql(table.fields[query.x])
            where = f"abs({value}) < 'Infinity' AND ({query.where or 'true'})"
            [(low, high)] = conn.execute(
                f"SELECT min({value}), max({value}) FROM {table.source.sql} WHERE {where}", binary=True
            )
            query = replace(query, transform=Into(query.transform.count, low or 0.0, high or 0.0))
        [result] = fetch(conn, table, [query], shortcut(conn, table, models))
    if query.mark == "pie" and any(isinstance(row[-1], int | float) and row[-1] < 0 for row in result.rows):
        raise NcAccelError(f"a pie cannot show the negative values of {query.y}; use a bar chart")
    return _chart(query, table, result, f"Where {query.where}" if query.where else "")


def rank(table: Table, k: int, ranking: str = "lambdamart") -> list[Pick]:
    found = candidates(table)
    if ranking == "lambdamart":
        return top_k(found, k, partial(judge, table))
    judged = {chart.candidate: chart for chart in rerank(judge(table, found), ranking)}
    return top_k(list(judged), k, lambda column: [judged[candidate] for candidate in column])


@contextmanager
def _reading(conn: psycopg.Connection[Any]) -> Iterator[None]:
    with conn.transaction(force_rollback=True):
        # Postgres takes a binned column to have as many values as the column, and would sort all the rows.
        # Compiling the plan then takes longer than it saves.
        conn.execute("SET TRANSACTION READ ONLY; SET LOCAL enable_sort = off; SET LOCAL jit = off")
        conn.execute("SET LOCAL DateStyle = ISO")  # the only style in which psycopg reads every time
        yield


@contextmanager
def _blaming_the_query() -> Iterator[None]:
    try:
        yield
    except (psycopg.ProgrammingError, psycopg.DataError, psycopg.InternalError, psycopg.NotSupportedError) as error:
        raise NcAccelError(f"Postgres cannot run the chart's query: {explain(error)}") from None


def _chart(query: Visualization, table: Table, result: Result, note: str) -> Chart:
    specification = vega.specification(query, table, result.rows, note, result.error_bound)
    return Chart(query, table, chart_sql(query, table), result, specification)


def _window_note(candidate: Candidate) -> str:
    ranges = [f"{name} from {number(low)} to {number(high)}" for name, low, high in candidate.windows]
    return f"Only {' and '.join(ranges)}" if ranges else ""


def _why(pick: Pick, ranking: str) -> str:
    chart = pick.chart
    rivals = f"rated {chart.node.mark} charts" if ranking == "lambdamart" else "this table's charts"
    sentences = [
        f"Shows {chart.candidate.family}: {chart.finding}.",
        f"By {RANKINGS[ranking]} it is above {chart.standing:.0%} of {rivals}"
        + ("." if chart.recognized else ", but the recognizer doubts it."),
    ]
    if pick.novelty < 0.995:
        sentences.append(f"Overlap with the charts above costs it {1 - pick.novelty:.0%}.")
    return " ".join(sentences)
