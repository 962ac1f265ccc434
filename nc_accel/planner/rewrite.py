"""Replaces each scan's table by its cells, and its aggregates by their forms over cells."""

from collections.abc import Callable
from dataclasses import dataclass

from sqlglot import exp

from nc_accel.engines.model import Model
from nc_accel.engines.request import ROWS, Op, Stat
from nc_accel.planner import allowed
from nc_accel.planner.aggregates import Call, Rewritten, stat_of
from nc_accel.planner.asks import Asking, Describe, Description
from nc_accel.planner.compare import Role
from nc_accel.planner.direct import Listing, find_listing
from nc_accel.planner.display import Display, trace
from nc_accel.planner.fields import CountField, DimensionField, Field, Fields, MeasureField, unnested
from nc_accel.planner.filters import Filter, by_dimension
from nc_accel.planner.keys import Key, KeyMaker
from nc_accel.planner.refusal import Refusal, Why
from nc_accel.planner.relations import Relation, aggregates_of, column_of, columns_in, cte_of, own_nodes, render_lowered
from nc_accel.planner.scans import GROUP_SETS, Scan
from nc_accel.planner.syntax import Parsed, Sql, bare, function_of, output_name, render, verbatim
from nc_accel.planner.values import TEXTS, Oid, type_of_literal
from nc_accel.template.source import quote_name


@dataclass
class ScanPlan:
    filters: list[Filter]
    keys: dict[int, list[Key]]
    """By dimension."""
    stats: tuple[Stat, ...]
    fields: list[Field]
    estimable: bool
    display: Display | None
    """How the cells reach the result, if that is plain enough to bound an estimate's error."""
    listing: Listing | None
    """Set where the result is just the cells."""


@dataclass
class Plan:
    sql: Sql
    """Takes the client's parameters, then the watermark if there is one, then each scan's fields."""
    scans: list[ScanPlan]
    types: tuple[int, ...]
    """Of the parameters that follow the client's."""
    self_contained: bool
    roles: tuple[Role, ...]
    cursor: str
    """`DECLARE name CURSOR FOR`, or nothing."""
    described: Description | None = None
    """The original statement, once Postgres has described it."""


def rewrite(
    parsed: Parsed, roles: tuple[Role, ...], scans: list[Scan], maker: KeyMaker, types: tuple[int, ...]
) -> Asking[Plan]:
    """Changes the parsed tree in place."""
    model = maker.model
    yield from _check_recast(scans)
    calls = [[Call(call, scan.rows, scan.given) for call in aggregates_of(scan.select)] for scan in scans]
    type_of = yield from _types([node for each in calls for call in each for node in call.untyped()], maker, types)
    self_contained = all(map(cte_of, parsed.tree.find_all(exp.Table)))
    self_contained &= not any(len(scan.rows.relations) > 1 and scan.aliases for scan in scans)
    added: list[int] = [] if model.watermark is None else [Oid.text]
    plans = []
    for scan, scan_calls in zip(scans, calls, strict=True):
        fields = Fields(model, scan.rows.relations[0].alias)
        forms = [call.rewrite(fields, maker, type_of) for call in scan_calls]
        keys = [*scan.keys, *(key for form in forms for node in form.steady for key in maker.keys(node))]
        plain = scan.cells_are_groups and all(form.formula for form in forms)
        formulas = {id(call.node): form.formula for call, form in zip(scan_calls, forms, strict=True)}
        display = trace(scan.select, formulas, maker) if plain and len(scans) == 1 else None
        _break_ties(scan.select)
        alone = self_contained and not parsed.prefix and model.watermark is None
        listing = find_listing(scan, formulas, maker) if display and alone else None
        _replace_calls(scan, scan_calls, forms, fields, plain)
        used = _replace_table(scan, {key.dimension for key in keys}, fields, maker, len(types), len(added))
        added += [field.type for field in used]
        stats = [field.stat for field in used if isinstance(field, CountField | MeasureField)]
        if plain:
            stats = [stat for form in forms if form.formula for stat in map(stat_of, form.formula.walk()) if stat]
        stats += [Stat(Op.COUNT, scan.given.measure)] if scan.given and not (plain and stats) else []
        keyed = {at: [key for key in keys if key.dimension == at] for at in sorted({k.dimension for k in keys})}
        estimable = bool(forms) and all(form.estimable for form in forms)
        asked = (*dict.fromkeys(stats),) or (ROWS,)
        plans.append(ScanPlan(by_dimension(scan.conditions), keyed, asked, used, estimable, display, listing))
    if any(function_of(node) == allowed.MARGIN for node in parsed.tree.walk()):
        raise Refusal(Why.AGGREGATE, "nc_accel.margin() belongs in the SELECT that aggregates the template's table")
    sql = Sql(render(parsed.tree))
    # Postgres judges a quoted literal that the rewrite drops only when it describes the original, once for each plan.
    judged = {*sql.slots, *(slot for plan in plans for each in plan.filters for slot in each.slots)}
    for slot, literal in enumerate(maker.pins.arguments.literals):
        if slot not in judged and not type_of_literal(literal):
            maker.pins.literal(slot)
    return Plan(sql, plans, tuple(added), self_contained, roles, parsed.prefix)


def _check_recast(scans: list[Scan]) -> Asking[None]:
    """Postgres prints a view with its implicit casts, but in citext or numeric a cast changes what is equal."""
    recast = sorted({(read.name, column) for scan in scans for read, column in scan.rows.recast})
    if recast:
        columns = [f"(SELECT {quote_name(column)} FROM {table})" for table, column in recast]
        description = yield Describe(f"SELECT {', '.join(columns)}", ())
        for (_, column), (_, oid, _) in zip(recast, description.columns, strict=True):
            if oid not in TEXTS:
                raise Refusal(Why.RELATION, f"only one of the view and the query casts {column} to text")


def _types(nodes: list[exp.Expr], maker: KeyMaker, types: tuple[int, ...]) -> Asking[Callable[[exp.Expr], int]]:
    """Asks Postgres for the types of lowered nodes, unless they are bare columns."""
    found: dict[int, int] = {}
    asked = []
    for node in nodes:
        column = maker.model.source.column(column_of(bare(node)) or "")
        if column:
            found[id(node)] = Oid.__members__.get(column.base, 0)
        else:
            asked.append(node)

    def null(name: str) -> str:
        column = maker.model.source.column(name)
        assert column
        return f"CAST(NULL AS {f'pg_catalog.{column.base}' if column.kind.is_number else column.type})"

    def without_conditions(part: exp.Expr) -> exp.Expr:
        searched = isinstance(part.parent, exp.If) and part.parent.parent and part.parent.parent.this is None
        return exp.true() if searched and part.arg_key == "this" else part

    if asked:
        skeletons = [node.transform(without_conditions) for node in asked]
        if any(skeleton.find(exp.Column) for skeleton in skeletons):
            raise Refusal(Why.AGGREGATE, "an aggregate adds up a column of another table; register a view of the join")
        sql = Sql("SELECT " + ", ".join(render_lowered(skeleton, null) for skeleton in skeletons))
        description = yield Describe(sql.fill(maker.pins.arguments.literals), types)
        found.update((id(node), oid) for node, (_, oid, _) in zip(asked, description.columns, strict=True))
    return lambda node: found.get(id(node), Oid.int8)


def _replace_calls(scan: Scan, calls: list[Call], forms: list[Rewritten], fields: Fields, plain: bool) -> None:
    for output in list(scan.select.expressions):
        if not isinstance(output, exp.Alias | exp.Column) and (
            name := "?column?" if isinstance(bare(output), exp.Pow) else output_name(output)
        ):
            alias = output.replace(exp.Alias(alias=exp.to_identifier(name, quoted=True)))
            alias.set("this", output)
    formulas = {id(call.node): form.formula for call, form in zip(calls, forms, strict=True)}
    for margin in [node for node in own_nodes(scan.select) if function_of(node) == allowed.MARGIN]:
        formula = formulas.get(id(bare(margin.expressions[0]))) if len(margin.expressions) == 1 else None
        stat = stat_of(bare(formula)) if formula else None
        if stat is None or (stat.op == Op.MEAN and not plain):
            text = f"pg_catalog.max({fields.margin(None)})"
        else:
            text = f"pg_catalog.sum({fields.margin(stat)})"
        margin.replace(verbatim(f"COALESCE({text}, 0)"))
    for call, form in zip(calls, forms, strict=True):
        if form.sql:
            call.node.replace(verbatim(f"({form.sql})"))


def _break_ties(select: exp.Select) -> None:
    """Orders tied groups by their keys, so that the pages of a LIMIT neither overlap nor depend on the route."""
    group, limit = select.args.get("group"), select.args.get("limit")
    if not group or not limit or select.args.get("distinct") or group.find(*GROUP_SETS, exp.Query):
        return
    if (options := limit.args.get("limit_options")) and options.args.get("with_ties"):
        return
    order, names = select.args.get("order") or exp.Order(), list(map(output_name, select.expressions))
    for key in group.expressions:
        if not isinstance(bare(key), exp.Column) or names.count(bare(key).name) < 2:
            order.append("expressions", exp.Ordered(this=key.copy(), nulls_first=False))
    select.set("order", order if order.expressions else None)


def _replace_table(scan: Scan, kept: set[int], fields: Fields, maker: KeyMaker, client: int, added: int) -> list[Field]:
    """Puts the cells in FROM, under the aliases and column names that the rest of the SELECT refers to."""
    model, relations = maker.model, scan.rows.relations
    mentioned = _mentioned(scan)

    def exposed(relation: Relation) -> list[str]:
        return [
            f"{render_lowered(value, fields.dimension)} AS {quote_name(name)}"
            for name, value in relation.columns.items()
            if name in mentioned and all(maker.dimension(column) in kept for column in columns_in(value))
        ]

    outputs = [exposed(relation) for relation in relations]
    residue = [f"({render_lowered(node, fields.dimension)})" for node in scan.residue]
    residue += [f"{scan.given.rows(fields)} > 0"] if scan.given else []
    for join in scan.rows.joins:
        if condition := join.args.get("on"):
            condition.replace(verbatim(render_lowered(condition, fields.dimension)))
    text = " ".join([render(scan.select), *residue, *(output for each in outputs for output in each)])
    alias = quote_name(relations[0].alias)
    used = {name: field for name, field in fields.named.items() if f"{alias}.{name}" in text}
    # A scan nested in this one may have the same alias.
    used = {name: field for name, field in used.items() if not isinstance(field, DimensionField) or field.at in kept}
    used = used or {'"nc$rows"': CountField(ROWS)}
    arrays = (
        f"{unnested(field, f'${client + added + n}')} AS {name}" for n, (name, field) in enumerate(used.items(), 1)
    )
    cells = f"SELECT {', '.join(arrays)}"
    if model.watermark is not None:
        tests = [render_lowered(node, quote_name) for node in scan.tests]
        cells += f" UNION ALL SELECT {', '.join(field.of_row() for field in used.values())} {tail(model, client + 1)}"
        cells += "".join(f" AND ({test})" for test in tests)
    # Naming the real table makes Postgres check the privileges once more, and lock it, as the statement runs.
    checks = [
        f"NOT EXISTS (SELECT {', '.join(map(quote_name, sorted(read.columns)))} FROM {read.name} WHERE false)"
        for read in scan.rows.reads
    ]
    if len(relations) > 1 and scan.aliases:
        # GROUP BY would prefer a column of the joined tables that the view omits. If there is one, this is ambiguous.
        names = list(map(quote_name, dict.fromkeys(scan.aliases)))
        tables = [f"{read.name} AS t{at}" for at, read in enumerate(scan.rows.reads)]
        own = f"(SELECT {', '.join(f'1 AS {name}' for name in names)}) AS own"
        checks.append(f"NOT EXISTS (SELECT {', '.join(names)} FROM {', '.join([own, *tables])} WHERE false)")
    first = scan.rows.items[0]
    first.set("alias", exp.TableAlias(this=verbatim(alias)))
    first.this.set("expressions", list(map(verbatim, [f"{alias}.*", *outputs[0]])))
    first.this.set("from_", exp.From(this=verbatim(f"({cells}) AS {alias}")))
    first.this.set("where", exp.Where(this=verbatim(" AND ".join(checks + residue))))
    for item, relation, columns in zip(scan.rows.items[1:], relations[1:], outputs[1:], strict=True):
        item.replace(verbatim(f"LATERAL (SELECT {', '.join(columns)}) AS {quote_name(relation.alias)}"))
    return list(used.values())


def tail(model: Model, parameter: int) -> str:
    """The FROM and WHERE clauses that find the rows past the model's watermark."""
    column = model.source.column(model.template.append_only or "")
    assert column
    return f"FROM {model.source.sql} WHERE {quote_name(column.name)} > CAST(${parameter} AS {column.type})"


def _mentioned(scan: Scan) -> set[str]:
    """The names that may refer to the cells' columns. Drops the schema from those that have one."""
    aliases = {relation.alias for relation in scan.rows.relations}
    names = {name.name for join in scan.select.args.get("joins") or () for name in join.args.get("using") or ()}
    for column in scan.select.find_all(exp.Column):
        names.add(column.name)
        if column.table in aliases:
            column.set("db", None)
            column.set("catalog", None)
    return names
