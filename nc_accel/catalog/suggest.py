"""Templates, and additions to templates, for the aggregates that Postgres has been answering.

Any client can get a statement recorded, and whoever asks for suggestions has more privileges. So no expression of a
shape is ever evaluated, and neither is a view or a policy that another role wrote.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import count
from typing import get_args

import psycopg
import sqlglot
from sqlglot import exp
from sqlglot.errors import SqlglotError

from nc_accel.catalog.connect import Connection, explain
from nc_accel.catalog.usage import MAX_SHAPES, Shape
from nc_accel.errors import NcAccelError
from nc_accel.template.describe import describe
from nc_accel.template.infer import MAX_DIMENSIONS
from nc_accel.template.infer_query import infer_from_query
from nc_accel.template.spec import DimensionSpec, Grain, Template

_AGGREGATES = (
    *(exp.Count, exp.Sum, exp.Avg, exp.Min, exp.Max, exp.Grouping),
    *(exp.Stddev, exp.StddevPop, exp.StddevSamp, exp.Variance, exp.VariancePop),
)
# Drivers' questions about the database, and this product's own statements, which qualify their functions and casts.
_NOT_ANALYSIS = re.compile(r"\b(?:pg_\w+|information_schema|nc_accel\.(?!margin)|hashtextextended|unnest)", re.I)
_TYPED = r"date|interval|time(?:stamp)?(?:tz|\s+with(?:out)?\s+time\s+zone)?"
# Where a literal may stand and a parameter may not.
_RESPELLINGS = (
    (r"(?<![\w$])\$\d+", "$1"),
    (r"\b(numeric|decimal|varchar|char|character|varying|timestamp|timestamptz|float)\s*\(\$1(?:\s*,\s*\$1)?\)", r"\1"),
    (rf"\b({_TYPED})\s*\$1", r"CAST($1 AS \1)"),
    (r"\bextract\s*\(\s*\$1\s+from\b", "extract(day from"),
)
# Where a column stands by itself, not inside an expression.
_BARE = (
    *(exp.Select, exp.Alias, exp.Where, exp.Group, exp.Ordered, exp.Distinct, exp.AggFunc, exp.Window),
    *(exp.Tuple, exp.Rollup, exp.Cube, exp.GroupingSets),
)
_OTHERS_VIEW = """
SELECT FROM pg_class
WHERE oid = to_regclass(%s) AND relkind IN ('v', 'f') AND NOT pg_has_role(relowner, current_user, 'MEMBER')
"""


@dataclass
class Suggestion:
    template: Template
    registered: Template | None
    """What it adds to; None for a new template."""
    shapes: list[Shape] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        """The time that Postgres spent on its shapes: the most that it can save."""
        return sum(shape.seconds for shape in self.shapes)

    @property
    def statements(self) -> int:
        return sum(shape.statements for shape in self.shapes)

    @property
    def added_dimensions(self) -> list[str]:
        """New, or cut finer."""
        return _added(self.registered, self.template)[0]

    @property
    def added_measures(self) -> list[str]:
        return _added(self.registered, self.template)[1]


@dataclass
class Advice:
    suggestions: list[Suggestion] = field(default_factory=list)
    """The most time saved first."""
    unhelped: list[tuple[Shape, str]] = field(default_factory=list)
    """The shapes that no change of a template would help, and why."""


def recorded_shapes(conn: Connection) -> list[Shape] | None:
    """This database's aggregates according to pg_stat_statements; None without that extension."""
    found = conn.execute(
        "SELECT extnamespace::regnamespace::text FROM pg_extension WHERE extname = 'pg_stat_statements'"
    ).fetchone()
    if found is None:
        return None
    rows = conn.execute(
        rf"""SELECT query, '', sum(calls)::int8, sum(total_exec_time) / 1000
             FROM {found[0]}.pg_stat_statements
             WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database())
               AND query ~* '^(\s|\(|--[^\n]*\n|/\*.*\*/)*(select|with)\M'
               AND query ~* '\m((count|sum|avg|min|max|stddev\w*|var\w*)"?\s*\(|distinct\M|group\s+by\M)'
             GROUP BY query ORDER BY 4 DESC LIMIT {MAX_SHAPES}""".encode()
    )
    return [Shape(*row) for row in rows]


def advise(
    conn: Connection,
    shapes: Sequence[Shape],
    registered: Sequence[Template],
    most: int,
    progress: Callable[[str, float], None] | None = None,
) -> Advice:
    """Looks at the `most` shapes that took longest. Each costs a few scans of its table."""
    advice = Advice()
    conn.execute("SET row_security = off")  # A policy then raises an error instead of running.
    drafts = [(table, Suggestion(template, template)) for table, template in _by_table(conn, registered)]
    names = {template.name for template in registered}
    shapes = sorted((shape for shape in shapes if not _NOT_ANALYSIS.search(shape.sql)), key=lambda s: -s.seconds)[:most]
    for done, shape in enumerate(shapes):
        if progress:
            progress("reading tables", done / len(shapes))
        try:
            tree = _inferable(shape.sql)
            _check_views(conn, tree, {table for table, draft in drafts if draft.registered})
            needed = infer_from_query(conn, tree.sql("postgres", comments=False)).template
        except (NcAccelError, psycopg.Error) as error:
            if conn.broken:
                raise
            advice.unhelped.append((shape, explain(error).replace("the sample query", "it")))
            continue
        rivals = [draft for table, draft in drafts if table == needed.table]
        held = (draft.registered for draft in rivals if draft.registered)
        if covering := next((template for template in held if _merge(template, needed, shape) == template), None):
            cause = f"; it was refused as {shape.refusal}" if shape.refusal else ""
            advice.unhelped.append((shape, f"template {covering.name} has its columns{cause} (see EXPLAIN APPROX)"))
        elif not _join_nearest(rivals, needed, shape):
            name = next(name for name in _names(needed.name) if name not in names)
            names.add(name)
            drafts.append((needed.table, Suggestion(needed.model_copy(update={"name": name}), None, [shape])))
    advice.suggestions = sorted((draft for _, draft in drafts if draft.shapes), key=lambda draft: -draft.seconds)
    return advice


def _by_table(conn: Connection, templates: Sequence[Template]) -> Iterator[tuple[str, Template]]:
    for template in templates:
        try:
            yield describe(conn, template.table).sql, template
        except NcAccelError:
            continue  # Its table is gone.


def _names(stem: str) -> Iterator[str]:
    yield stem
    yield from (f"{stem}_{number}" for number in count(2))


def _join_nearest(drafts: Sequence[Suggestion], needed: Template, shape: Shape) -> bool:
    """Adds the shape to the draft that it changes least, among those with room."""
    options = [(draft, _merge(draft.template, needed, shape)) for draft in drafts]
    roomy = [
        pair for pair in options if len(pair[1].dimensions) <= max(MAX_DIMENSIONS, len(pair[0].template.dimensions))
    ]
    if not roomy:
        return False
    draft, merged = min(roomy, key=lambda pair: sum(map(len, _added(pair[0].template, pair[1]))))
    draft.template = merged
    draft.shapes.append(shape)
    return True


def _merge(template: Template, needed: Template, shape: Shape) -> Template:
    dimensions = dict(template.dimensions)
    for name, spec in needed.dimensions.items():
        if name.lower().replace('"', '""') not in shape.sql.lower():
            continue  # Inference gives a dimension even to a query that uses none.
        # Without its literals, a shape shows that bins are too coarse only by having been refused for it.
        if name not in dimensions or (shape.refusal == "split" and _is_finer(spec, dimensions[name])):
            dimensions[name] = spec
    measures = tuple(dict.fromkeys((*template.measures, *needed.measures)))
    return template.model_copy(update={"dimensions": dimensions, "measures": measures})


def _is_finer(new: DimensionSpec, old: DimensionSpec) -> bool:
    """Whether the new bins subdivide the old, so that nothing answered today is lost."""
    if new.grain:
        grains = get_args(Grain)
        if old.parts:
            return new.grain == "minute" or (new.grain == "hour" and "minute" not in old.parts)
        return old.grain is not None and grains.index(new.grain) < min(grains.index(old.grain), grains.index("week"))
    if new.step and old.step and not (new.range or old.range):
        return new.step < old.step and Decimal(repr(old.step)) % Decimal(repr(new.step)) == 0
    return new.by_value and not old.by_value


def _added(old: Template | None, new: Template) -> tuple[list[str], list[str]]:
    dimensions = [name for name, spec in new.dimensions.items() if old is None or old.dimensions.get(name) != spec]
    return dimensions, [name for name in new.measures if old is None or name not in old.measures]


def _check_views(conn: Connection, tree: exp.Expr, with_template: set[str]) -> None:
    for table in tree.find_all(exp.Table):
        name = ".".join(part.sql("postgres") for part in table.parts)
        if table.name and conn.execute(_OTHERS_VIEW, [name]).rowcount and describe(conn, name).sql not in with_template:
            raise NcAccelError(f"{name} is another role's view; if you trust it, run nc-accel register --table on it")


def _inferable(sql: str) -> exp.Expr:
    """The shape as a statement that Postgres can parse.

    One parameter stands for all, so that an expression and its repetition in GROUP BY are equal again.
    """
    for pattern, replacement in _RESPELLINGS:
        sql = re.sub(pattern, replacement, sql, flags=re.IGNORECASE)
    try:
        tree = sqlglot.parse_one(sql, read="postgres")
    except (SqlglotError, RecursionError):
        raise NcAccelError("it cannot be parsed") from None
    for aggregate in tree.find_all(exp.AggFunc):
        if not isinstance(aggregate, _AGGREGATES) and not isinstance(aggregate.parent, exp.Window):
            raise NcAccelError(f"no template can answer {aggregate.sql_name().lower()}")
    # Inference evaluates each expression of a column alone, and none that holds a parameter.
    for column in list(tree.find_all(exp.Column)):
        if column.parent and not isinstance(column.parent, _BARE) and not column.parent.find(exp.Parameter):
            column.replace(exp.Coalesce(this=column.copy(), expressions=[exp.Parameter(this=exp.Literal.number(1))]))
    for select in tree.find_all(exp.Select):
        group = select.args.get("group")
        if group and group.find(exp.Parameter):  # Perhaps GROUP BY 1, 2.
            shown = (item.unalias().copy() for item in select.expressions if not item.find(exp.AggFunc, exp.Window))
            group.set("expressions", [*group.expressions, *shown])
    return tree
