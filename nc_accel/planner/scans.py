"""Finds each SELECT that aggregates the template's rows, and sorts its clauses.

A conjunct of WHERE on one dimension is taken out of the SQL and becomes a mask. Everything else that looks at a row
stays in the SQL, and contributes keys: the engine keeps rows apart where they differ in a key.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

from sqlglot import exp

from nc_accel.planner import allowed
from nc_accel.planner.filters import Condition
from nc_accel.planner.joins import JoinedView
from nc_accel.planner.keys import Key, KeyMaker
from nc_accel.planner.presence import Presence, presence_of
from nc_accel.planner.refusal import Refusal, Why
from nc_accel.planner.relations import (
    Flattener,
    Rows,
    aggregates_of,
    columns_in,
    cte_of,
    from_items,
    has_function,
    is_grouping,
    is_per_row,
    joined_by,
    own_nodes,
)
from nc_accel.planner.syntax import bare, conjuncts, function_of, output_name, render, slot_of

GROUP_SETS = (exp.Rollup, exp.Cube, exp.GroupingSets, exp.Tuple)
_SOURCES = (exp.Select, exp.From, exp.Join, exp.With, exp.CTE, exp.Subquery)


@dataclass
class Scan:
    select: exp.Select
    rows: Rows
    conditions: list[Condition] = field(default_factory=list)
    tests: list[exp.Expr] = field(default_factory=list)
    """The same, as lowered nodes."""
    residue: list[exp.Expr] = field(default_factory=list)
    """Lowered conditions of inner SELECTs that span dimensions."""
    keys: list[Key] = field(default_factory=list)
    aliases: list[str] = field(default_factory=list)
    """The names in GROUP BY that were taken for output columns."""
    given: Presence | None = None
    """Set by a condition that a measure is, or is not, NULL."""
    cells_are_groups: bool = True
    """Whether each cell becomes exactly one of the SELECT's groups."""


def find_scans(tree: exp.Expr, maker: KeyMaker, view: JoinedView) -> list[Scan]:
    """Takes the pushed-down conditions, and the CTEs that were flattened, out of the tree."""
    flattener = Flattener(maker.model.source, maker.pins, lambda select: view.match(select, maker.pins))
    found = []
    for select in list(tree.find_all(exp.Select)):
        if (is_grouping(select) or _is_a_set(select)) and (rows := flattener.rows(select)):
            if not is_grouping(select):
                select.set("distinct", exp.Distinct())
            found.append(Scan(select, rows))
    name = maker.model.source.name
    if not found:
        if any(map(flattener.is_table, tree.find_all(exp.Table))):
            raise Refusal(Why.NOT_AGGREGATE, f"the statement reads rows of {name}; only aggregates are accelerated")
        raise Refusal(Why.NO_TEMPLATE, "no trained template covers the statement's tables; register and train one")
    for scan in found:
        _sort_clauses(scan, maker, flattener)
    for scan in found:
        scan.rows.items = [item.replace(exp.Subquery(this=exp.Select())) for item in scan.rows.items]
        scan.rows.items[0].this.set("joins", scan.rows.joins or None)
    flattened = [cte for scan in found for cte in scan.rows.ctes]
    for cte in reversed(list(tree.find_all(exp.CTE, bfs=False))):
        if any(cte is used for used in flattened) and not any(cte_of(item) is cte for item in tree.find_all(exp.Table)):
            clause = cte.parent
            cte.pop()
            if clause and not clause.expressions:
                clause.pop()
    if any(map(flattener.is_table, tree.find_all(exp.Table))):
        raise Refusal(Why.NOT_AGGREGATE, f"the statement also reads rows of {name} that it does not aggregate")
    return found


def _is_a_set(select: exp.Select) -> bool:
    """Whether the SELECT's reader ignores repeated rows, as IN and UNION do, so that it might as well be DISTINCT."""
    reader = select.parent
    if isinstance(reader, exp.SetOperation):
        ignores = bool(reader.args.get("distinct"))
    else:
        ignores = isinstance(reader, exp.Subquery) and reader.arg_key == "query" and not reader.args.get("limit")
    return ignores and not any(select.args.get(clause) for clause in ("limit", "offset", "order"))


def _sort_clauses(scan: Scan, maker: KeyMaker, flattener: Flattener) -> None:
    select, rows = scan.select, scan.rows
    if len(rows.items) > 1:
        _drop_the_views_conditions(select, rows)
    _check_joins(scan)
    if _sees_outer_columns(select):
        _check_outer_columns(scan, flattener)
    if any(output.is_star for output in select.expressions):
        raise Refusal(Why.COLUMN, "SELECT * over groups is not supported; list the columns")
    for node in own_nodes(select):
        if isinstance(node, exp.WithinGroup):
            raise Refusal(Why.AGGREGATE, f"{node.this.name}() needs the single rows, which a model does not keep")
        if isinstance(node, exp.Column):
            rows.find(node)  # Notes the column, for the check of privileges.

    def keep(node: exp.Expr) -> None:
        scan.keys += maker.keys(node)
        scan.cells_are_groups &= is_per_row(node) and not columns_in(node) and not node.find(exp.Column)

    def push(node: exp.Expr) -> bool:
        if (given := presence_of(node, maker.model.template)) and scan.given in (None, given):
            scan.given = given
        elif maker.is_key(node):
            scan.conditions.append(Condition(node, maker))
            scan.tests.append(node)
        else:
            return False
        return True

    for join in rows.joins:
        scan.cells_are_groups = False
        for part in conjuncts(join.args.get("on")):
            keep(part)
    for lowered in rows.filters:
        if not push(lowered):
            scan.residue.append(lowered)
            keep(lowered)
    where, kept = select.args.get("where"), []
    for part in conjuncts(where and where.this):
        lowered = rows.lower(part)
        if _uses_merged(part, select) or not push(lowered):
            kept.append(exp.Paren(this=part))
            keep(lowered)
    select.set("where", exp.Where(this=exp.and_(*kept, copy=False)) if kept else None)
    for join in select.args.get("joins") or ():
        for part in (*conjuncts(join.args.get("on")), *(exp.Column(this=name.copy()) for name in _using(join))):
            keep(rows.lower(part))
    for call in aggregates_of(select):
        is_plain_count = call.name == "count" and all(isinstance(part, exp.Column) for part in call.expressions)
        if _uses_merged(_filtered(call).expression if is_plain_count else _filtered(call), select):
            raise Refusal(Why.AGGREGATE, f"{call.name}() takes a column that USING merges; name the column's table")
    for column in _correlated(scan, flattener):
        keep(rows.lower(column))
    for part in _grouped_by(scan, maker):
        lowered = rows.lower(part)
        if maker.is_key(lowered):
            scan.keys.append(key := maker.key(lowered))
            scan.cells_are_groups &= maker.model.dimensions[key.dimension].column.bytewise
        else:
            keep(lowered)


def _using(join: exp.Join) -> list[exp.Expr]:
    return join.args.get("using") or []


def _uses_merged(node: exp.Expr | None, select: exp.Select) -> bool:
    """Whether it has a column that USING merges, whose type may be that of the other table's."""
    merged = {name.name for join in select.args.get("joins") or () for name in _using(join)}
    return node is not None and any(not column.table and column.name in merged for column in node.find_all(exp.Column))


def _filtered(call: exp.Expr) -> exp.Expr:
    """An aggregate call, with its FILTER if it has one."""
    return call.parent if isinstance(call.parent, exp.Filter) and call.arg_key == "this" else call


def _drop_the_views_conditions(select: exp.Select, rows: Rows) -> None:
    for join in select.args["joins"]:
        for key in ("on", "using", "side", "kind"):
            join.set(key, None)
    rest = [exp.Paren(this=node) for node in rows.rest]
    select.set("where", exp.Where(this=exp.and_(*rest, copy=False)) if rest else None)


def _sees_outer_columns(select: exp.Select) -> bool:
    """Whether it is inside an expression of another query, and not only in its FROM or WITH."""
    node: exp.Expr = select
    while node.parent:
        is_operand = isinstance(node.parent, exp.SetOperation) and node.arg_key in ("this", "expression")
        is_source = node.arg_key in ("this", "from_", "joins", "with_") or isinstance(node, exp.CTE)
        if not is_operand and not (is_source and isinstance(node.parent, _SOURCES)):
            return True
        node = node.parent
    return False


def _check_outer_columns(scan: Scan, flattener: Flattener) -> None:
    select, rows = scan.select, scan.rows
    items = from_items(select)
    aliases = {item.alias_or_name for item in items}
    for call in aggregates_of(select):
        # An aggregate of nothing but outer columns belongs to the outer query.
        columns = list(_filtered(call).find_all(exp.Column))
        if columns and not any(rows.find(column) or column.table in aliases for column in columns):
            raise Refusal(Why.AGGREGATE, f"{call.name}() may aggregate the outer query's rows; name its column's table")
    # The cells lack these columns, so an outer one of the same name would take their place.
    outputs = set(map(output_name, select.expressions))
    for column in select.walk(prune=lambda node: node.arg_key == "with_" or any(node is item for item in items)):
        if not isinstance(column, exp.Column) or column.table or not rows.may_hide(column.name):
            continue
        is_output = isinstance(column.parent, exp.Ordered | exp.Group) and column.name in outputs
        if not (is_output or rows.find(column) or _is_local(column, select, flattener)):
            raise Refusal(Why.COLUMN, f"{column.name} may be the outer query's column or this one's; name its table")


def _check_joins(scan: Scan) -> None:
    items = from_items(scan.select)
    scan.cells_are_groups = len(items) == len(scan.rows.items)
    for join in scan.select.args.get("joins") or ():
        if join.method or join.side not in ("", "LEFT") or (join.side and join.this is scan.rows.items[0]):
            kind = join.method or join.side
            raise Refusal(Why.RELATION, f"this {kind} JOIN is not supported; register a template on a view of the join")
        if not isinstance(join.this, exp.Table | exp.Subquery | exp.Values):
            raise Refusal(Why.RELATION, f"a join to {render(join.this)[:60]} is not supported")
    if any(map(has_function, items)):
        raise Refusal(Why.RELATION, "a function in the same FROM clause as the template's table is not supported")
    if any(isinstance(item, exp.Subquery) and item.unnest().args.get("joins") and not item.alias for item in items):
        raise Refusal(Why.RELATION, "a join in parentheses is not supported")


def _grouped_by(scan: Scan, maker: KeyMaker) -> Iterator[exp.Expr]:
    """The expressions that make the groups, with ordinals and output names resolved as Postgres resolves them."""
    select = scan.select
    if not (select.args.get("group") or select.args.get("having") or aggregates_of(select)):
        many = any(isinstance(node, exp.Window) or function_of(node) in allowed.GROUPED for node in own_nodes(select))
        if many or select.args["distinct"].args.get("on"):
            raise Refusal(Why.NOT_AGGREGATE, "DISTINCT ON and window functions need single rows; add a GROUP BY")
        yield from (output.unalias() for output in select.expressions)
        return
    pending = [select.args["group"]] if select.args.get("group") else []
    while pending:
        node = bare(pending.pop())
        if isinstance(node, (exp.Group, *GROUP_SETS)):
            scan.cells_are_groups &= isinstance(node, exp.Group | exp.Tuple)
            pending += node.iter_expressions()
        elif isinstance(node, exp.Column) and not node.table and not scan.rows.find(node):
            named = [output.unalias() for output in select.expressions if output_name(output) == node.name]
            if not named and len(from_items(select)) == len(scan.rows.items):
                raise Refusal(Why.COLUMN, f"GROUP BY {node.name} names neither a column nor an alias")
            scan.aliases.append(node.name)
            yield from named or [node]
        elif (output := output_at(select, node, maker)) is not None:
            yield select.expressions[output].unalias()
        else:
            yield node


def output_at(select: exp.Select, node: exp.Expr, maker: KeyMaker) -> int | None:
    """The position in the select list that an ordinal stands for."""
    slot = slot_of(node)
    if slot is None or slot < 0:
        return None
    text = maker.pins.literal(slot)
    if not (text.isdigit() and 1 <= int(text[:9]) <= len(select.expressions)):
        raise Refusal(Why.SYNTAX, f"{text[:20]} is not a position in the select list")
    return int(text) - 1


def _correlated(scan: Scan, flattener: Flattener) -> Iterator[exp.Column]:
    """Columns in subqueries that may refer to the scan's rows."""
    items = from_items(scan.select)
    for query in own_nodes(scan.select):
        if query is scan.select or not isinstance(query, exp.Query) or any(query is item for item in items):
            continue
        for column in query.find_all(exp.Column):
            if _is_local(column, scan.select, flattener):
                continue
            if any(column.name == relation.alias for relation in scan.rows.relations) and not column.table:
                raise Refusal(Why.COLUMN, f"{column.name} may stand for a whole row")
            if scan.rows.find(column):
                if any(map(_aggregates_columns, query.walk())):
                    raise Refusal(Why.AGGREGATE, f"an aggregating subquery may refer to the outer {column.name}")
                yield column


def _aggregates_columns(node: exp.Expr) -> bool:
    is_aggregate = function_of(node) in allowed.AGGREGATES or isinstance(node, exp.Filter | exp.WithinGroup)
    return is_aggregate and node.find(exp.Column) is not None


def _is_local(column: exp.Column, outer: exp.Select, flattener: Flattener) -> bool:
    """Whether the column is sure to belong to its own SELECT."""
    select = column.find_ancestor(exp.Select)
    if select is None or select is outer:
        return False
    clause: exp.Expr = column
    while clause.parent and clause.parent is not select and clause.parent.parent is not select:
        clause = clause.parent
    items = from_items(select)
    if any(clause is item for item in items):  # In VALUES or in a function's arguments.
        return False
    if isinstance(clause.parent, exp.Join):
        items = joined_by(clause.parent)
    for item in items:
        if column.table:
            if item.alias_or_name == column.table:
                return True
        elif column.name in flattener.known_columns(item):
            return True
    return False
