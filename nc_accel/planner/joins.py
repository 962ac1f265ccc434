"""Recognises a view's join when a query writes it out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice, permutations

from sqlglot import exp

from nc_accel.planner.lexer import lex
from nc_accel.planner.refusal import Refusal
from nc_accel.planner.relations import (
    Relation,
    Rows,
    base_column,
    from_items,
    is_grouping,
    joined_by,
    names_table,
    read_of,
)
from nc_accel.planner.syntax import bare, conjuncts, output_name, parse, render, slot_of
from nc_accel.planner.values import Pins
from nc_accel.template.source import Source

_MAX_PAIRINGS = 5040

Term = tuple[int | None, frozenset[str]]
"""A condition in a form that ignores aliases: the table that it left-joins, if any, and its sides."""


@dataclass
class _Side:
    """A SELECT whose tables have each been paired with one of the view's."""

    select: exp.Select
    places: list[int]
    """For each of its tables, that table's position in the view."""
    known: set[tuple[int, str]]
    """The columns that the view's tables are known to have."""
    literal: Callable[[int], str]

    def locate(self, column: exp.Column) -> int | None:
        join = column.find_ancestor(exp.Join, exp.Select)
        for item, place in self._visible(join if join and join.parent is self.select else None):
            if item.alias_or_name == column.table or (not column.table and (place, column.name) in self.known):
                return place
        return None

    def _visible(self, join: exp.Expr | None) -> list[tuple[exp.Expr, int]]:
        """The tables that a join's condition can see, or else all of them, with their places."""
        placed = list(zip(from_items(self.select), self.places, strict=True))
        if not isinstance(join, exp.Join):
            return placed
        seen = set(map(id, joined_by(join)))
        return [(item, place) for item, place in placed if id(item) in seen]

    def cast_columns(self, condition: exp.Expr | None) -> set[tuple[int | None, str]]:
        """Those whose casts to text its term leaves out."""
        casts = condition.find_all(exp.Cast) if condition else ()
        return {(self.locate(inner), inner.name) for inner in map(_uncast, casts) if isinstance(inner, exp.Column)}

    def terms(self) -> Iterator[tuple[Term, exp.Expr | None]]:
        """Each condition of the joins and of WHERE, with its node."""
        for index, join in enumerate(self.select.args.get("joins") or (), 1):
            outer = self.places[index] if join.side else None
            if outer is not None:
                yield (outer, frozenset()), None
            for part in conjuncts(join.args.get("on")):
                yield (outer, self._sides(part)), part
            for name in (used.name for used in join.args.get("using") or ()):
                *earlier, _ = (place for _, place in self._visible(join))
                left = next((place for place in earlier if (place, name) in self.known), earlier[0])
                yield (outer, frozenset({f"{left}.{name}", f"{self.places[index]}.{name}"})), None
        where = self.select.args.get("where")
        for part in conjuncts(where and where.this):
            yield (None, self._sides(part)), part

    def _sides(self, condition: exp.Expr) -> frozenset[str]:
        listed = _uncast(condition.expression.this) if isinstance(condition.expression, exp.Any) else None
        if isinstance(condition, exp.EQ) and isinstance(listed, exp.Array):  # Postgres stores IN in this form.
            condition = exp.In(this=condition.this.copy(), expressions=[item.copy() for item in listed.expressions])
        sides = [condition.this, condition.expression] if isinstance(condition, exp.EQ) else [condition]
        return frozenset(render(side, self._spelling) for side in sides)

    def _spelling(self, node: exp.Expr) -> str | None:
        node = _uncast(node)
        if isinstance(node, exp.Column):
            return f"{self.locate(node)}.{node.name}"
        slot = slot_of(node)
        return self.literal(slot) if slot is not None and slot >= 0 else None


class JoinedView:
    """A template's view, if it only joins tables, filters them and selects their columns."""

    def __init__(self, source: Source) -> None:
        self._database = source.database
        self.tables: list[exp.Expr] = []
        try:
            (statement,) = lex(source.definition or "")
            view = parse(statement, 0).tree
        except (Refusal, ValueError):
            return
        if not isinstance(view, exp.Select) or is_grouping(view) or not _is_plain_join(view):
            return
        tables = from_items(view)
        clauses = {key for key, value in view.args.items() if value}
        if clauses - {"expressions", "from_", "joins", "where"} or view.find(exp.Window, exp.Subquery, exp.Exists):
            return
        if any(table.args.get("only") or table.args.get("sample") for table in tables):
            return
        if any(call.name in ("unnest", "generate_series") for call in view.find_all(exp.Anonymous)):
            return
        if len({table.name for table in tables}) < len({(table.text("db"), table.name) for table in tables}):
            return  # The guard tells the view's tables apart by name.
        side = _Side(view, list(range(len(tables))), set(), statement.literals.__getitem__)
        self._known = {
            (place, column.name) for column in view.find_all(exp.Column) if (place := side.locate(column)) is not None
        }
        side.known = self._known
        self._terms = {term: side.cast_columns(node) for term, node in side.terms()}
        self._has_literals = bool(statement.literals)
        self._columns = {
            (side.locate(value), value.name): output_name(output) or ""
            for output in view.expressions
            if isinstance(value := bare(output.unalias()), exp.Column)
        }
        self.tables = tables

    def match(self, select: exp.Select, pins: Pins) -> Rows | None:
        """The view's rows, if the SELECT's FROM clause is the view's. Changes nothing: a CTE may have other readers."""
        items = from_items(select)
        if not self.tables or len(items) != len(self.tables) or not _is_plain_join(select):
            return None
        for places in islice(permutations(range(len(items))), _MAX_PAIRINGS):
            if all(self._is_at(item, place) for item, place in zip(items, places, strict=True)):
                side = _Side(select, list(places), self._known, pins.literal if self._has_literals else str)
                terms = list(side.terms())
                extra = [(outer, node) for (outer, sides), node in terms if (outer, sides) not in self._terms]
                if set(self._terms) <= set(dict(terms)) and all(outer is None and node for outer, node in extra):
                    return self._rows(side, terms, pins)
        return None

    def _is_at(self, item: exp.Expr, place: int) -> bool:
        return names_table(item, self._database, self.tables[place].text("db"), self.tables[place].name)

    def _rows(self, side: _Side, terms: list[tuple[Term, exp.Expr | None]], pins: Pins) -> Rows:
        items = from_items(side.select)
        reads = {place: read_of(item) for item, place in zip(items, side.places, strict=True)}
        rows = Rows(items, [], pins.effort, reads=list(reads.values()))
        for item, place in zip(items, side.places, strict=True):
            columns = {name: base_column(output) for (at, name), output in self._columns.items() if at == place}
            reads[place].columns.update(name for at, name in _joined_on(side, terms) if at == place)
            using = item.parent.args.get("using") if item.parent and item.parent.args.get("side") else None
            merged = frozenset(name.name for name in using or ())
            rows.relations.append(Relation(item.alias_or_name, columns, reads[place], merged))
        for term, node in terms:
            if term in self._terms:
                differing = self._terms[term] ^ side.cast_columns(node)
                rows.recast += [(reads[at], name) for at, name in differing if at is not None]
            elif node:
                rows.rest.append(node)
        return rows


def _joined_on(side: _Side, terms: list[tuple[Term, exp.Expr | None]]) -> Iterator[tuple[int | None, str]]:
    for (_, sides), node in terms:
        if node is None:
            yield from ((int(text.partition(".")[0]), text.partition(".")[2]) for text in sides)
        else:
            yield from ((side.locate(column), column.name) for column in node.find_all(exp.Column))


def _uncast(node: exp.Expr) -> exp.Expr:
    """Postgres stores a view with its implicit casts to text written out."""
    while isinstance(node, exp.Paren) or (
        isinstance(node, exp.Cast) and render(node.to) in ("TEXT", "TEXT[]", "VARCHAR")
    ):
        node = node.this
    return node


def _is_plain_join(select: exp.Select) -> bool:
    joins = select.args.get("joins")
    return (
        bool(joins)
        and all(isinstance(item, exp.Table) and not item.alias_column_names for item in from_items(select))
        and all(join.side in ("", "LEFT") and not join.method for join in joins or ())
    )
