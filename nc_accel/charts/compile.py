"""The visualization language, compiled to SQL. A chart's rows are x, then the series if any, then each y."""

from collections.abc import Sequence

from nc_accel.charts.fields import Field, Role
from nc_accel.charts.language import COUNT, Expression, Into, Step, TimeUnit, Value, Visualization, number
from nc_accel.charts.table import Table
from nc_accel.errors import NcAccelError
from nc_accel.template.source import Kind, quote_name

MAX_POINTS = 3000
"""About how many rows are drawn, when a chart does not aggregate."""


def check_types(query: Visualization, table: Table) -> None:
    x = table.fields[query.x]
    needs = [(x, "time", "BIN BY a time unit")] if isinstance(query.transform, TimeUnit) else []
    if isinstance(query.transform, Step):
        needs.append((x, "number", "BIN STEP"))
    if isinstance(query.transform, Into) and x.reading == "text":
        needs.append((x, "number", "BIN INTO"))
    for value in query.ys:
        if value.column and value.aggregate != "count":
            use = value.aggregate.upper() if value.aggregate else "the y axis"
            needs.append((table.fields[value.column], "number", use))
    for field, reading, use in needs:
        if field.reading != reading:
            wanted = "a date or a timestamp" if reading == "time" else "a number"
            cure = "; it holds years, so use GROUP BY" if field.role == Role.YEAR else ""
            raise NcAccelError(f"{use} needs {wanted}, but {quote_name(field.name)} is {field.column.type}{cure}")


def magnitude_sql(field: Field) -> str:
    """A number or a time, as the number that BIN INTO divides."""
    return f"date_part('epoch', ({field.sql})::timestamp)" if field.reading == "time" else f"({field.sql})::float8"


def _x_sql(query: Visualization, table: Table) -> str:
    field = table.fields[query.x]
    match query.transform:
        case TimeUnit(field=unit, cyclic=cyclic):
            return f"{'date_part' if cyclic else 'date_trunc'}('{unit}', {field.sql})"
        case Step(width) as step:
            # Integers would round towards zero, and floats would put 0.3 below the third tenth. Numeric is slow.
            cast = {(Kind.INTEGER, True): "::float8", (Kind.FLOAT, False): "::numeric"}
            value = field.sql + cast.get((field.column.kind, step.is_binary), "")
            return f"floor({value} / {number(width)}) * {number(width)}"
        case Into(count, low) as bins:
            size, value = number(bins.width), magnitude_sql(field)
            edge = f"{number(low)} + least(floor(({value} - ({number(low)})) / {size}), {count - 1}) * {size}"
            edge = f"to_timestamp({edge}) AT TIME ZONE 'UTC'" if field.reading == "time" else edge
            return f"CASE WHEN abs({value}) < 'Infinity' THEN {edge} END"
        case Expression(sql):
            return f"({sql})"
    return field.sql


def _value_sql(value: Value, table: Table) -> str:
    if value.column is None:
        return "count(*)"
    field = table.fields[value.column]
    return f"{value.aggregate}({field.sql})" if value.aggregate else field.sql


def _keys(query: Visualization, table: Table) -> list[str]:
    return [_x_sql(query, table), *([table.fields[query.series].sql] if query.series else [])]


def _select(query: Visualization, items: Sequence[str]) -> str:
    names = ["x", "series", "y"] if query.series else ["x", "y"]
    names += [f"y{n}" for n in range(2, len(query.ys) + 1)]
    return "SELECT " + ", ".join(f"{item} AS {name}" for item, name in zip(items, names, strict=True))


def _ending(query: Visualization, count: str) -> str:
    """GROUP BY, ORDER BY and LIMIT, by position, since a column of the table may itself be called x or y."""
    keys = ["1", "2"] if query.series else ["1"]
    clauses = [f"GROUP BY {', '.join(keys)}"] if query.transform else []
    if query.order == Value(query.x):
        first = "1 DESC" if query.descending else "1"
        clauses.append(f"ORDER BY {', '.join([first, *keys[1:]])}")
    elif query.order:
        first = str(len(keys) + 1 + query.ys.index(query.order)) if query.order in query.ys else count
        direction = " DESC NULLS LAST" if query.descending else ""
        clauses.append(f"ORDER BY {first}{direction}, {', '.join(keys)}")
    elif query.transform:
        clauses.append(f"ORDER BY {', '.join(keys)}")
    if query.limit:
        clauses.append(f"LIMIT {query.limit}")
    return "".join(f" {clause}" for clause in clauses)


def is_sampled(query: Visualization, table: Table) -> bool:
    """Whether the chart shows some of the rows. Bars and slices stand for their own rows, so never those."""
    return not query.transform and not query.limit and query.mark in ("scatter", "line") and table.rows > MAX_POINTS


def chart_sql(query: Visualization, table: Table) -> str:
    items = [*_keys(query, table), *(_value_sql(value, table) for value in query.ys)]
    relation, conditions = table.sample(MAX_POINTS) if is_sampled(query, table) else (table.source.sql, [])
    if query.where:
        conditions.append(f"({query.where})" if conditions else query.where)
    where = f" WHERE {' AND '.join(conditions)}" if conditions else ""
    return f"{_select(query, items)} FROM {relation}{where}{_ending(query, 'count(*)')}"


def shared_sql(queries: Sequence[Visualization], table: Table) -> tuple[str, list[str]]:
    """One scan for several aggregating charts: a query for `cells`, and each chart's query over those cells."""
    keys: dict[str, str] = {}
    totals: dict[str, str] = {}

    def key(sql: str) -> str:
        return keys.setdefault(sql, f"k{len(keys)}")

    def total(value: Value) -> str:
        if value.aggregate == "avg":
            return f"{total(Value(value.column, 'sum'))} / nullif({total(Value(value.column, 'count'))}, 0)"
        sql = _value_sql(value, table)
        if value.aggregate == "sum" and table.fields[str(value.column)].column.base == "float4":
            sql = f"sum(({table.fields[str(value.column)].sql})::float8)"  # as avg() does; a real total drifts
        return f"sum({totals.setdefault(sql, f't{len(totals)}')})"

    # A filter that all the charts have goes into the scan: their expressions may fail on the rows that it leaves out.
    common = queries[0].where if len({query.where for query in queries}) == 1 else None
    finals = []
    for query in queries:
        items = [*map(key, _keys(query, table)), *map(total, query.ys)]
        where = f" WHERE {key(f'({query.where})')}" if query.where and not common else ""
        finals.append(f"{_select(query, items)} FROM cells{where}{_ending(query, total(COUNT))}")
    select = ", ".join(f"{sql} AS {name}" for sql, name in (*keys.items(), *totals.items()))
    scan = f"{table.source.sql} WHERE {common}" if common else table.source.sql
    positions = ", ".join(str(index + 1) for index in range(len(keys)))
    return f"SELECT {select} FROM {scan} GROUP BY {positions}", finals
