"""Follows a FROM clause through subqueries and CTEs down to the template's table.

A relation that yields the table's rows one for one is flattened: each of its columns is *lowered* to an expression
over the table's own columns, and its WHERE clauses are collected.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from sqlglot import exp

from nc_accel.planner import allowed
from nc_accel.planner.refusal import Effort, Refusal, Why
from nc_accel.planner.syntax import bare, conjuncts, function_of, output_name, render, slot_of, verbatim
from nc_accel.planner.values import Pins
from nc_accel.template.source import Source, quote_name

_FLATTENED = {"expressions", "from_", "joins", "where", "order", "with_"}
_JOINS = "an inner SELECT joins other tables; register a template on a view of the join"
_JOIN_WORDS = ("on", "using", "kind", "side", "method")
_CLAUSE_NAMES = {"group": "GROUP BY", "windows": "WINDOW"}
_SYSTEM_COLUMNS = {"tableoid", "ctid", "xmin", "xmax", "cmin", "cmax"}
_UNNAMED = "nc$"


def base_column(name: str) -> exp.Expr:
    """A column of the template's table, in a lowered expression."""
    node = verbatim(name)
    node.meta["column"] = name
    return node


def column_of(node: exp.Expr) -> str | None:
    return node.meta.get("column") if isinstance(node, exp.Var) else None


def columns_in(node: exp.Expr) -> set[str]:
    return {name for part in node.find_all(exp.Var) if (name := column_of(part)) is not None}


def render_lowered(node: exp.Expr, column: Callable[[str], str]) -> str:
    return render(node, lambda part: None if (name := column_of(part)) is None else column(name))


def counted_copy(node: exp.Expr, effort: Effort) -> exp.Expr:
    effort.spend(sum(1 for _ in node.walk()))
    return node.copy()


def is_per_row(node: exp.Expr) -> bool:
    """Whether the node's value depends on one row alone."""
    return all(
        (type(part) in allowed.VALUES or type(part) in allowed.PARTS) and function_of(part) in _PER_ROW
        for part in node.walk()
    )


_PER_ROW = {None, *allowed.SCALARS}


@dataclass
class Read:
    """A table as the statement names it, and the columns of it that the statement mentions."""

    name: str
    columns: set[str] = field(default_factory=set)


@dataclass
class Relation:
    alias: str
    columns: dict[str, exp.Expr]
    read: Read | None = None
    merged: frozenset[str] = frozenset()
    """The names in the USING of its LEFT JOIN. Unqualified, they mean the left side's columns."""


@dataclass
class Rows:
    """The part of a FROM clause that yields the template's rows."""

    items: list[exp.Expr]
    relations: list[Relation]
    effort: Effort
    filters: list[exp.Expr] = field(default_factory=list)
    """Lowered conditions that these rows have passed already."""
    reads: list[Read] = field(default_factory=list)
    joins: list[exp.Join] = field(default_factory=list)
    """An inner SELECT's joins to other relations, with lowered conditions."""
    ctes: list[exp.CTE] = field(default_factory=list)
    rest: list[exp.Expr] = field(default_factory=list)
    """Where `items` are the view's join: the SELECT's conditions, in ON or in WHERE, that are not the view's."""
    recast: list[tuple[Read, str]] = field(default_factory=list)
    """Columns that only one of the view and the query casts to text, which is the same if they are text already."""

    def conditions(self, select: exp.Select) -> list[exp.Expr]:
        """Those that these rows have yet to pass in the SELECT that reads them."""
        where = select.args.get("where")
        return self.rest if len(self.items) > 1 else conjuncts(where and where.this)

    def may_hide(self, name: str) -> bool:
        """Whether Postgres might find a column of that name here, although `find` does not."""
        if len(self.relations) > 1:  # The view need not select all the columns of its tables.
            return True
        return name in _SYSTEM_COLUMNS or any(label.startswith(_UNNAMED) for label in self.relations[0].columns)

    def find(self, column: exp.Column) -> Relation | None:
        """The relation that a column belongs to; None if it is not one of these."""
        for relation in self.relations:
            if column.table in ("", relation.alias) and column.name in relation.columns:
                if not column.table and column.name in relation.merged:
                    raise Refusal(Why.COLUMN, f"the view selects {column.name} only from the right of its LEFT JOIN")
                if relation.read:
                    relation.read.columns.add(column.name)
                return relation
        if any((column.table or column.name) == relation.alias for relation in self.relations) and column.table:
            raise Refusal(Why.COLUMN, f"{render(column)} is not a column of the template's table")
        return None

    def lower(self, node: exp.Expr) -> exp.Expr:
        """A copy over the table's own columns. Other relations' columns, and subqueries, stay as they are."""

        def replace(part: exp.Expr) -> exp.Expr:
            if isinstance(part, exp.Query):
                return _constant(part) or exp.Exists(this=verbatim("..."))
            if not isinstance(part, exp.Column):
                return part
            if relation := self.find(part):
                return counted_copy(relation.columns[part.name], self.effort)
            if not part.table and any(part.name == relation.alias for relation in self.relations):
                raise Refusal(Why.COLUMN, f"{part.name} stands for a whole row")
            return part

        return node.transform(replace)


JoinMatcher = Callable[[exp.Select], Rows | None]


def from_items(select: exp.Select) -> list[exp.Expr]:
    clause = select.args.get("from_")
    return [clause.this, *(join.this for join in select.args.get("joins") or ())] if clause else []


def joined_by(join: exp.Join) -> list[exp.Expr]:
    """The items of FROM that a join's condition can see: its own, and those before it back to the last comma."""
    items = [join.this]
    assert isinstance(join.parent, exp.Select) and join.index is not None
    for earlier in reversed(from_items(join.parent)[: join.index + 1]):
        items.insert(0, earlier)
        if isinstance(earlier.parent, exp.Join) and not any(map(earlier.parent.args.get, _JOIN_WORDS)):
            break
    return items


def has_function(item: exp.Expr) -> bool:
    """Whether an item of FROM is a function or a join with one, whose arguments can see the items before it."""
    parts = item.walk(prune=lambda part: isinstance(part, exp.Select))
    return any(isinstance(part, exp.Table) and not isinstance(part.this, exp.Identifier) for part in parts)


def cte_of(table: exp.Expr) -> exp.CTE | None:
    """The CTE that a name in FROM refers to."""
    if not isinstance(table, exp.Table) or table.db:
        return None
    node: exp.Expr = table
    while node.parent is not None:
        visible: list[exp.CTE] = []
        if isinstance(node.parent, exp.With):
            visible = node.parent.expressions[: node.index]
        elif node.arg_key != "with_" and (clause := node.parent.args.get("with_")):
            visible = clause.expressions
        for cte in visible:
            if cte.alias == table.name:
                return cte
        node = node.parent
    return None


def names_table(item: exp.Expr, database: str, schema: str, name: str) -> bool:
    """Whether a name in FROM could mean that table. The client's connection has the last word."""
    return (
        isinstance(item, exp.Table)
        and isinstance(item.this, exp.Identifier)
        and item.name == name
        and item.db in ("", schema)
        and item.catalog in ("", database)
        and cte_of(item) is None
    )


def read_of(table: exp.Expr) -> Read:
    assert isinstance(table, exp.Table)
    if extras := {key for key, value in table.args.items() if value} - {"this", "db", "catalog", "alias"}:
        raise Refusal(Why.RELATION, f"{' and '.join(sorted(extras)).upper()} on {table.name} is not supported")
    return Read(".".join(quote_name(part) for part in (table.db, table.name) if part))


class Flattener:
    def __init__(self, source: Source, pins: Pins, match_join: JoinMatcher) -> None:
        self._source = source
        self._pins = pins
        self._match_join = match_join

    def is_table(self, item: exp.Expr) -> bool:
        return names_table(item, self._source.database, self._source.schema, self._source.name)

    def known_columns(self, item: exp.Expr) -> list[str | None]:
        """Columns that an item of FROM is sure to have."""
        named = cte_of(item) or item
        if item.alias_column_names or named.alias_column_names:
            return list(item.alias_column_names or named.alias_column_names)
        if self.is_table(item):
            return [column.name for column in self._source.columns]
        return list(map(output_name, named.this.expressions)) if isinstance(named.this, exp.Select) else []

    def rows(self, select: exp.Select) -> Rows | None:
        """What this SELECT reads of the template's rows; None if it reads only other things, or groups of them."""
        if joined := self._match_join(select):
            return joined
        found = [rows for item in from_items(select) if (rows := self._item(item))]
        if len(found) > 1:
            raise Refusal(Why.RELATION, f"{self._source.name} is joined to itself row by row")
        return found[0] if found else None

    def _item(self, item: exp.Expr) -> Rows | None:
        self._pins.effort.spend(10)
        if self.is_table(item):
            read = read_of(item)
            columns = {column.name: base_column(column.name) for column in self._source.columns}
            if item.alias_column_names:
                read.columns.update(columns)
            relation = Relation(item.alias_or_name, _renamed(columns, item), None if read.columns else read)
            return Rows([item], [relation], self._pins.effort, reads=[read])
        cte = cte_of(item)
        inner = cte.this if cte else item.this if isinstance(item, exp.Subquery) else None
        while isinstance(inner, exp.Subquery) and _only(inner, {"this"}):
            inner = inner.this
        if not isinstance(inner, exp.Select) or is_grouping(inner) or not (rows := self.rows(inner)):
            return None
        if item.args.get("joins"):
            raise Refusal(Why.RELATION, "a join inside another join is not supported")
        columns = self._flatten(inner, rows)
        if rows.joins and (cte or inner.args.get("with_")):
            raise Refusal(Why.RELATION, _JOINS)
        if cte:
            columns = _renamed(columns, cte)
            rows.ctes.append(cte)
        rows.items, rows.relations = [item], [Relation(item.alias_or_name or "nc$rows", _renamed(columns, item))]
        return rows

    def _flatten(self, select: exp.Select, rows: Rows) -> dict[str, exp.Expr]:
        for clause, value in select.args.items():
            if value and clause not in _FLATTENED:
                name = _CLAUSE_NAMES.get(clause, clause.upper())
                raise Refusal(Why.RELATION, f"an inner {name} changes which rows are aggregated")
        if len(rows.items) < len(from_items(select)):
            _take_joins(select, rows)
        rows.filters += [_lowered(rows, part) for part in rows.conditions(select)]
        for ordered in (select.args.get("order") or exp.Order()).expressions:
            if not is_per_row(rows.lower(ordered.this)):
                raise Refusal(Why.RELATION, "an inner ORDER BY is not supported")
        columns: dict[str, exp.Expr] = {}
        for label, value in self._outputs(select, rows):
            columns[label if label and label not in columns else f"{_UNNAMED}{len(columns)}"] = value
        return columns

    def _outputs(self, select: exp.Select, rows: Rows) -> Iterator[tuple[str | None, exp.Expr]]:
        for output in select.expressions:
            if output.is_star:
                for relation in rows.relations:
                    if output.text("table") in ("", relation.alias):
                        if relation.read:
                            relation.read.columns.update(relation.columns)
                        if len(rows.relations) > 1:
                            raise Refusal(Why.RELATION, "SELECT * over a join; list the columns")
                        self._pins.effort.spend(len(relation.columns))
                        yield from relation.columns.items()
                continue
            value = _lowered(rows, output.unalias())
            slot = slot_of(bare(value))
            is_string = slot is not None and slot >= 0 and self._pins.arguments.literals[slot][0] in "'$"
            if is_string or isinstance(bare(value), exp.Null):  # A subquery settles an unknown type as text.
                value = exp.Cast(this=value, to=exp.DataType.build("text"))
            yield output_name(output), value if column_of(value) else exp.Paren(this=value)


def aggregates_of(select: exp.Select) -> list[exp.Anonymous]:
    """The calls that aggregate this SELECT's rows: not those of subqueries, and not window functions."""
    found = []
    for node in own_nodes(select):
        if isinstance(node, exp.Anonymous) and node.name in allowed.AGGREGATES:
            call = node.parent if isinstance(node.parent, exp.Filter) and node.arg_key == "this" else node
            if not (isinstance(call.parent, exp.Window) and call.arg_key == "this"):
                found.append(node)
    return found


def own_nodes(select: exp.Select) -> Iterator[exp.Expr]:
    """The nodes of a SELECT, down to the top of each query nested in it."""
    return select.dfs(prune=lambda node: node is not select and isinstance(node, exp.Query | exp.With))


def is_grouping(select: exp.Select) -> bool:
    return any(select.args.get(clause) for clause in ("group", "having", "distinct")) or bool(aggregates_of(select))


def _take_joins(select: exp.Select, rows: Rows) -> None:
    """For an inner SELECT whose joins only keep or repeat the template's rows, as a top-N filter does."""
    if rows.joins or from_items(select)[0] is not rows.items[0] or any(output.is_star for output in select.expressions):
        raise Refusal(Why.RELATION, _JOINS)
    for join in select.args["joins"]:
        condition = rows.lower(join.args.get("on") or exp.true())
        is_plain = isinstance(join.this, exp.Subquery | exp.Values | exp.Table) and not has_function(join.this)
        if (
            not is_plain
            or join.method
            or join.args.get("using")
            or join.side not in ("", "LEFT")
            or not is_per_row(condition)
            or any(not column.table and rows.may_hide(column.name) for column in condition.find_all(exp.Column))
        ):
            raise Refusal(Why.RELATION, _JOINS)
        join.set("on", join.args.get("on") and condition)
        rows.joins.append(join)


def _constant(query: exp.Query) -> exp.Expr | None:
    """The value of a subquery such as `(SELECT now() - interval '1 day')`, in which Looker wraps its constants."""
    select = query.this if isinstance(query, exp.Subquery) and _only(query, {"this"}) else None
    if isinstance(select, exp.Subquery):
        return _constant(select) if query.arg_key != "query" else None
    if not isinstance(select, exp.Select) or not _only(select, {"expressions"}) or len(select.expressions) != 1:
        return None
    value = select.expressions[0].unalias()
    is_value = query.arg_key != "query" and not isinstance(query.parent, exp.Any | exp.All | exp.Exists)
    if is_value and is_per_row(value) and not value.find(exp.Column) and slot_of(bare(value)) is None:
        return exp.Paren(this=value.copy())
    return None


def _lowered(rows: Rows, node: exp.Expr) -> exp.Expr:
    value = rows.lower(node)
    if not is_per_row(value) or value.find(exp.Column):
        raise Refusal(Why.RELATION, f"{render(node)[:60]} in an inner SELECT depends on more than one row's columns")
    return value


def _only(node: exp.Expr, keys: set[str]) -> bool:
    return all(key in keys or not value for key, value in node.args.items())


def _renamed(columns: dict[str, exp.Expr], item: exp.Expr) -> dict[str, exp.Expr]:
    names = item.alias_column_names
    renamed = dict(zip([*names, *list(columns)[len(names) :]], columns.values(), strict=False))
    if len(renamed) < len(columns):
        raise Refusal(Why.RELATION, f"{item.alias} has two columns of one name")
    return renamed
