"""Postgres's answer to a selection. The SQL is put together from the model alone: a request only picks among its parts.

`static/sql.js` writes the same conditions, for the page to show.
"""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

from nc_accel.catalog.connect import Connection
from nc_accel.engines.model import Model
from nc_accel.engines.request import ROWS, Op, Stat
from nc_accel.explorer.scale import Group, Scale
from nc_accel.explorer.views import View
from nc_accel.template.source import quote_name

Chosen = Mapping[View, Sequence[int]]


def aggregates(model: Model) -> dict[str, Stat]:
    """What the views can show, by name."""
    found = {"count(*)": ROWS}
    for measure in model.measures:
        if measure.finite:
            name = measure.column.name
            found |= {f"avg({name})": Stat(Op.MEAN, name), f"sum({name})": Stat(Op.SUM, name)}
    return found


def aggregate_sql(stat: Stat) -> str:
    if stat.measure is None:
        return "count(*)"
    return f"{'avg' if stat.op is Op.MEAN else 'sum'}({quote_name(stat.measure)})"


def where_sql(chosen: Chosen) -> str:
    return " AND ".join(_view_sql(view, numbers) for view, numbers in chosen.items()) or "true"


def _view_sql(view: View, numbers: Sequence[int]) -> str:
    if len(view.scales) == 1:
        return _scale_sql(view.scales[0], numbers)
    across, up = view.scales
    columns: dict[int, list[int]] = {}
    for number in numbers:
        columns.setdefault(number // len(up.groups), []).append(number % len(up.groups))
    alike: dict[tuple[int, ...], list[int]] = {}
    for x, ys in columns.items():
        alike.setdefault(tuple(ys), []).append(x)
    return _any([f"{_scale_sql(across, xs)} AND {_scale_sql(up, ys)}" for ys, xs in alike.items()])


def _scale_sql(scale: Scale, numbers: Sequence[int]) -> str:
    runs: list[list[Group]] = []
    for at, number in enumerate(numbers):
        group = scale.groups[number]
        joins = at and numbers[at - 1] == number - 1 and scale.kind != "categories" and not group.alone
        if not joins:
            runs.append([])
        runs[-1].append(group)
    listed, terms = [], []
    for run in runs:
        if run[0].literal is None:
            terms.append(" AND ".join(filter(None, (run[0].lower, run[-1].upper))) or f"{scale.expression} IS NOT NULL")
        elif len(run) > 2:
            terms.append(f"{scale.expression} BETWEEN {run[0].literal} AND {run[-1].literal}")
        else:
            listed += [str(group.literal) for group in run]
    if listed:
        terms.insert(0, scale.expression + (f" IN ({', '.join(listed)})" if listed[1:] else f" = {listed[0]}"))
    return _any(terms)


def _any(terms: Sequence[str]) -> str:
    return terms[0] if len(terms) == 1 else f"({' OR '.join(terms)})"


def exact_answers(
    conn: Connection, model: Model, views: Sequence[View], chosen: Chosen, stat: Stat, timeout: float
) -> dict[str, Any]:
    """The total and each view, from one snapshot. A view ignores its own selection. `timeout` is for all together."""
    deadline = time.monotonic() + timeout
    counted = "*" if stat.measure is None else quote_name(stat.measure)

    def ask(scales: Sequence[Scale], filters: Chosen) -> tuple[list[Any], float]:
        columns = [*(scale.key_sql for scale in scales), f"{aggregate_sql(stat)}::float8", f"count({counted})"]
        grouped = ", ".join(str(position + 1) for position in range(len(scales))) or "()"
        sql = f"SELECT {', '.join(columns)} FROM {model.source.sql} WHERE {where_sql(filters)} GROUP BY {grouped}"
        conn.execute(f"SET LOCAL statement_timeout = {max(round(1000 * (deadline - time.monotonic())), 1)}")
        started = time.perf_counter()
        rows = conn.execute(sql.encode(), prepare=False).fetchall()
        return rows, round(1000 * (time.perf_counter() - started), 2)

    with conn.transaction():
        _set_up(conn, model)
        [(total, _)], took = ask((), chosen)
        answers = []
        for view in views:
            rows, milliseconds = ask(view.scales, {other: chosen[other] for other in chosen if other is not view})
            answers.append({"view": view.name, **_by_group(view, rows, stat), "ms": milliseconds})
    return {"total": {"value": _finite(total), "ms": took}, "views": answers}


def _set_up(conn: Connection, model: Model) -> None:
    conn.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
    # Postgres takes a bin's key to have as many values as its column, and would sort the rows and compile the plan.
    conn.execute("SET LOCAL enable_sort = off; SET LOCAL jit = off")
    conn.execute("SET LOCAL DateStyle = 'ISO, YMD'; SET LOCAL extra_float_digits = 3")
    [(path,)] = conn.execute("SHOW search_path")
    conn.execute("SELECT pg_catalog.set_config('search_path', %s, true)", [f"pg_catalog, {path or 'pg_temp'}"])
    for zone in {dimension.time_zone for dimension in model.dimensions if dimension.time_zone}:
        conn.execute("SELECT set_config('TimeZone', %s, true)", [zone])


def _by_group(view: View, rows: Sequence[Any], stat: Stat) -> dict[str, Any]:
    sums, counts, unplaced = [0.0] * view.size, [0] * view.size, 0
    for *keys, value, behind in rows:
        number = 0
        for scale, key in zip(view.scales, keys, strict=True):
            if key not in scale.by_key:
                unplaced += behind
                break
            number = number * len(scale.groups) + scale.by_key[key]
        else:
            # Several keys may share a bar.
            sums[number] += (value or 0) * (behind if stat.op is Op.MEAN else 1)
            counts[number] += behind
    values = [
        _finite(total / count if stat.op is Op.MEAN else total) if count else None
        for total, count in zip(sums, counts, strict=True)
    ]
    return {"values": values, "unplaced_rows": unplaced}


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None
