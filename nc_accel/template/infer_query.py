"""The template that a sample query needs.

Each expression that the query computes from a column must have one value within a bin. Postgres tests that on the
table itself, for ever finer bins, so no function needs to be understood here.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any

import psycopg
import sqlglot
from sqlglot import exp
from sqlglot.errors import SqlglotError
from sqlglot.optimizer.merge_subqueries import merge_subqueries
from sqlglot.optimizer.normalize_identifiers import normalize_identifiers
from sqlglot.optimizer.pushdown_projections import pushdown_projections
from sqlglot.optimizer.qualify import qualify
from sqlglot.optimizer.scope import Scope, traverse_scope
from sqlglot.schema import MappingSchema

from nc_accel.errors import NcAccelError
from nc_accel.template import binning
from nc_accel.template.describe import describe
from nc_accel.template.infer import (
    Inferred,
    Sample,
    default_spec,
    infer_from_table,
    new_template,
    plain_number,
    round_steps,
    sample_columns,
)
from nc_accel.template.source import Column, Kind, Source, quote_name
from nc_accel.template.spec import DimensionSpec, Grain

_GRAINS: tuple[Grain, ...] = ("year", "month", "day", "hour", "minute")
_FIRST_ROWS = 20_000
_FAULTS = (psycopg.errors.SyntaxError, psycopg.errors.UndefinedColumn, psycopg.errors.GroupingError)
# What an expression over a single value cannot reach beyond.
_WALLS = (
    *(exp.Query, exp.Where, exp.Group, exp.Having, exp.Alias, exp.Ordered, exp.Window, exp.Distinct, exp.Join),
    *(exp.AggFunc, exp.Connector, exp.Tuple, exp.Rollup, exp.Cube, exp.GroupingSets, exp.If),
)
# What may stand between an aggregate and its measure.
_CARRIERS = (exp.Paren, exp.Cast, exp.Neg, exp.Coalesce, exp.Case, exp.If, exp.Add, exp.Sub, exp.Mul, exp.Div)


def infer_from_query(conn: psycopg.Connection[Any], query: str) -> Inferred:
    """A template named after the query's table. The query may have parameters, written $1, $2."""
    tree = _parse(query)
    source = _source(conn, tree)
    _have_postgres_check(conn, query)
    columns = {column.name: column for column in source.columns}
    measures: dict[str, None] = {}
    expressions: dict[str, list[exp.Expr]] = defaultdict(list)
    for use in _column_uses(tree, source):
        if _is_measured(use) and columns[use.name].kind.is_number:
            measures[use.name] = None
        else:
            expressions[use.name] += _expression_around(use, columns[use.name])
    for name in expressions:
        binning.check_dimension(columns[name], DimensionSpec())

    dimensions, notes = {}, []
    for name, sample in sample_columns(conn, source, [columns[name] for name in expressions]).items():
        candidates = _candidates(sample, expressions[name])
        spec = next((spec for spec in candidates if _suits(conn, source, sample.column, spec, expressions[name])), None)
        if spec is None:
            if default_spec(sample).by_value:
                raise binning.too_many_bins(sample.column, DimensionSpec())
            notes.append(f"the query needs finer bins of {name} than a template can have, so it may be forwarded")
        dimensions[name] = spec or default_spec(sample)
    if not dimensions:
        name, spec = next(iter(infer_from_table(conn, source.sql).template.dimensions.items()))
        dimensions = {name: spec}
        notes.append(f"the query neither filters nor groups, and a template needs a dimension, so it has {name}")
    return Inferred(new_template(source, dimensions, list(measures)), notes)


def _parse(query: str) -> exp.Expr:
    try:
        statements = [tree for tree in sqlglot.parse(query, read="postgres") if tree and tree.key != "semicolon"]
    except SqlglotError as error:
        first = next(iter(getattr(error, "errors", ())), None)
        place = f"syntax error at line {first['line']}, near {first['highlight']!r}" if first else str(error)
        raise NcAccelError(f"cannot parse the query: {place}") from None
    if len(statements) != 1 or not isinstance(statements[0], exp.Query):
        raise NcAccelError("the sample query must be one SELECT statement")
    if not statements[0].find(exp.AggFunc, exp.Group, exp.Distinct):
        raise NcAccelError("the sample query has no aggregate, GROUP BY or DISTINCT, so no template can answer it")
    return normalize_identifiers(statements[0], dialect="postgres")


def _tables(scope: Scope) -> dict[str, exp.Table]:
    sources = {alias: source for alias, (_, source) in scope.selected_sources.items()}
    return {alias: source for alias, source in sources.items() if isinstance(source, exp.Table) and source.name}


def _source(conn: psycopg.Connection[Any], tree: exp.Expr) -> Source:
    tables = [table for scope in traverse_scope(tree) for table in _tables(scope).values()]
    names = {".".join(part.sql("postgres") for part in table.parts) for table in tables}
    sources = {describe(conn, name) for name in sorted(names)}
    if not sources:
        raise NcAccelError("the sample query reads no table")
    if len(sources) > 1:
        raise NcAccelError(
            f"the sample query reads several tables ({', '.join(sorted(names))}); "
            "create a view that joins them, and query the view"
        )
    for table in tables:
        table.set("db", None)
        table.set("catalog", None)
    return sources.pop()


def _have_postgres_check(conn: psycopg.Connection[Any], query: str) -> None:
    """Parses the query on the server, for its wording of an unknown column. Nothing is run."""
    with conn.transaction(force_rollback=True):
        result = conn.pgconn.prepare(b"", query.encode())
    if result.status != psycopg.pq.ExecStatus.COMMAND_OK:
        error = psycopg.errors.error_from_result(result)
        if isinstance(error, _FAULTS):
            hint = f" ({error.diag.message_hint})" if error.diag.message_hint else ""
            raise NcAccelError(f"the sample query is not valid: {error.diag.message_primary}{hint}")


def _column_uses(tree: exp.Expr, source: Source) -> Iterator[exp.Column]:
    """Each mention of a column of the table, once subqueries are flattened and their unused columns dropped."""
    columns = {column.name: "unknown" for column in source.columns}
    schema = MappingSchema({source.name: columns}, dialect="postgres", normalize=False)
    try:
        tree = qualify(tree, dialect="postgres", schema=schema, validate_qualify_columns=False)
        tree = merge_subqueries(pushdown_projections(tree))
    except SqlglotError as error:
        raise NcAccelError(f"cannot follow the query's columns: {error}") from None
    for scope in traverse_scope(tree):
        tables = _tables(scope)
        yield from (use for use in scope.columns if use.table in tables and use.name in columns)


def _is_measured(use: exp.Column) -> bool:
    """Whether an aggregate takes the column's values, rather than a test of them or their distinct set."""
    node: exp.Expr = use
    while isinstance(parent := node.parent, _CARRIERS):
        if isinstance(parent, exp.Case | exp.If) and node.arg_key == "this":
            return False
        node = parent
    return isinstance(parent, exp.AggFunc) and not isinstance(parent.parent, exp.Window)


def _expression_around(use: exp.Column, column: Column) -> list[exp.Expr]:
    """The largest expression of this column alone, up to a comparison. Empty where any bins would do."""
    node: exp.Expr = use
    while not isinstance(node, exp.Predicate) and (parent := node.parent) is not None:
        if isinstance(parent, _WALLS) or parent.find(exp.AggFunc, exp.Query):
            break
        if parent.find(exp.Parameter, exp.Placeholder):
            return [use] if isinstance(parent, exp.EQ | exp.In) and node is use and not column.kind.is_time else []
        if any(other.name != use.name for other in parent.find_all(exp.Column)):
            break
        node = parent
    return [] if node is use and isinstance(use.parent, exp.Count) else [node]


def _candidates(sample: Sample, expressions: Sequence[exp.Expr]) -> Iterator[DimensionSpec]:
    """Bins for the column, the most natural first and the finest last."""
    default, kind = default_spec(sample), sample.column.kind
    if default.grain:
        finest: Grain = "day" if kind is Kind.DATE else "minute"
        grains = _GRAINS[_GRAINS.index(default.grain) : _GRAINS.index(finest) + 1]
        yield from (DimensionSpec(grain=grain) for grain in grains)
    elif default.step:
        divisors = [division.expression.unnest() for each in expressions for division in each.find_all(exp.Div)]
        numbers = sorted(plain_number(Decimal(each.name)) for each in divisors if each.is_number and each.name)
        # `floor(x / 15)` suggests a step of 15. Then come ever finer round steps, over about three decades.
        steps = [default.step, *filter(None, numbers)]
        steps += round_steps(min(steps), 14)
        if not expressions:
            yield default
        for step in dict.fromkeys(steps):
            if kind is not Kind.INTEGER or (isinstance(step, int) and step > 1):
                yield DimensionSpec(step=step)
    yield DimensionSpec()


def _suits(
    conn: psycopg.Connection[Any], source: Source, column: Column, spec: DimensionSpec, expressions: Sequence[exp.Expr]
) -> bool:
    """Whether the bins are few enough, and no expression takes two values in one of them."""
    texts = []
    for expression in () if spec.by_value else expressions:
        copy = exp.paren(expression)
        for use in copy.find_all(exp.Column):
            use.set("table", None)
        texts.append(f"{copy.sql('postgres')}::text")
    # Most candidates fail on the first rows already, which spares a scan.
    for limit in (_FIRST_ROWS, "ALL"):
        rows = f"SELECT {quote_name(column.name)} FROM {source.sql} LIMIT {limit}"
        fields = [f"{binning.key_sql(column, spec)} AS key", *(f"{text} AS e{n}" for n, text in enumerate(texts))]
        pairs = f"SELECT DISTINCT {', '.join(fields)} FROM ({rows}) AS rows"
        try:
            with conn.transaction(force_rollback=True):
                conn.execute("SET TRANSACTION READ ONLY")
                [(bins, values)] = conn.execute(f"SELECT count(DISTINCT key), count(*) FROM ({pairs}) p".encode())
        except (psycopg.DataError, psycopg.ProgrammingError):
            return False
        if values > bins or bins > binning.MAX_BINS:
            return False
    return True
