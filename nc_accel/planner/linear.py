"""Sums an expression over a cell's rows without the rows.

That is possible when it is linear in the measures, with coefficients and CASE conditions that are constant within
the cell.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from sqlglot import exp

from nc_accel.engines.request import ROWS, Op, Stat
from nc_accel.planner import values
from nc_accel.planner.fields import Fields
from nc_accel.planner.keys import KeyMaker
from nc_accel.planner.presence import Presence, presence_of
from nc_accel.planner.relations import column_of, columns_in, render_lowered
from nc_accel.planner.syntax import bare, function_of, slot_of

_T = exp.DataType.Type


@dataclass(frozen=True)
class Sums:
    """SQL for one cell. `total` and `squares` are NULL exactly when `count` is 0."""

    count: str
    total: str
    squares: str | None
    steady: tuple[exp.Expr, ...] = ()
    """The parts that must be constant within the cell."""
    measures: tuple[str, ...] = ()
    """The measures in it, once for each time that it names them outside a condition."""

    def beside(self, other: "Sums") -> "Sums":
        """The sums of two parts of one cell."""

        def add(one: str, two: str) -> str:
            return f"COALESCE({one} + {two}, {one}, {two})"

        squares = self.squares and other.squares and add(self.squares, other.squares)
        count, total = f"({self.count} + {other.count})", add(self.total, other.total)
        return Sums(count, total, squares, self.steady + other.steady, self.measures + other.measures)


def typed_parts(node: exp.Expr) -> Iterator[exp.Expr]:
    """The nodes inside an argument whose types decide whether it is linear."""
    for part in node.walk(prune=lambda part: part.arg_key == "this" and isinstance(part.parent, exp.If)):
        if isinstance(part, exp.Div) or (
            isinstance(part.parent, exp.Cast) and part.arg_key == "this" and columns_in(part)
        ):
            yield part


@dataclass
class Summer:
    fields: Fields
    maker: KeyMaker
    type_of: Callable[[exp.Expr], int]
    op: Op
    """COUNT, when the values do not matter; else the stat that holds a measure's total."""
    number: str = "numeric"
    """The type to compute in."""
    given: Presence | None = None
    """Only these of the cell's rows are summed."""
    floats: bool = False
    """Whether the argument is a float, even if `number` is not."""

    @property
    def rows(self) -> str:
        return self.given.rows(self.fields) if self.given else self.fields.stat(ROWS)

    def whole(self, node: exp.Expr) -> Sums | None:
        """Like `sums`. If the node tests a measure for NULL, the rows with a value and without are summed apart."""
        template = self.maker.model.template
        tested = next(filter(None, (presence_of(part, template) for part in node.walk())), None)
        if tested and not self.given:
            one, other = (replace(self, given=tested._replace(present=side)).whole(node) for side in (True, False))
            return one and other and one.beside(other)
        sums = self.sums(node)
        return sums and replace(sums, steady=tuple(map(self._settled, sums.steady)))

    def _settled(self, node: exp.Expr) -> exp.Expr:
        return self.given.settle(node, self.maker.model.template) if self.given else node

    def sums(self, node: exp.Expr) -> Sums | None:
        """None if the lowered node is neither linear nor a function of the dimensions."""
        node = bare(node)
        if isinstance(node, exp.Case):
            found = self._case(node)
        else:
            has_measure = any(self.fields.measure(name) for name in columns_in(node))
            found = (self._linear(node) if has_measure else None) or self._steady(node)
        self.maker.pins.effort.spend(
            20 + (len(found.count + found.total + (found.squares or "")) // 50 if found else 0)
        )
        return found

    def sql(self, node: exp.Expr) -> str | None:
        """The node over a cell's dimensions; None if it needs another column."""
        node = self._settled(node)
        if any(self.maker.dimension(name) is None for name in columns_in(node)):
            return None
        slot = slot_of(bare(node))
        if slot is not None and slot >= 0 and not values.type_of_literal(self.maker.pins.arguments.literals[slot]):
            self.maker.pins.literal(slot)  # Only the original shows whether '2.5' suits its place, as an integer's.
        return f"({render_lowered(node, self.fields.dimension)})"

    def _as_number(self, text: str | None) -> str:
        if self.floats and self.number == "numeric":  # A direct cast would keep only 6 digits of a real.
            return f"{text}::double precision::pg_catalog.text::numeric"
        return f"{text}::{self.number}"

    def _steady(self, node: exp.Expr) -> Sums | None:
        rows = self.rows
        if node.find(exp.Tuple) and isinstance(node, exp.Tuple | exp.Anonymous | exp.Cast):
            return None  # IS NULL would test the fields of a row, where COUNT tests the row.
        if self._never_null(node):
            count = rows
            if self.op == Op.COUNT:
                return Sums(rows, "NULL", None)
        elif text := self.sql(node):
            # Another table's column may be a row too.
            test = "IS NOT DISTINCT FROM NULL" if node.find(exp.Column) else "IS NULL"
            count = f"CASE WHEN {text} {test} THEN 0 ELSE {rows} END"
        else:
            return None
        if self.op == Op.COUNT:
            return Sums(count, "NULL", None, (exp.Is(this=exp.Paren(this=node.copy()), expression=exp.Null()),))
        value = self._as_number(self.sql(node))
        rows = f"NULLIF({rows}, 0)" if self.given else rows
        return Sums(count, f"({value} * {rows})", f"({value} * {value} * {rows})", (node,))

    def _never_null(self, node: exp.Expr) -> bool:
        at = self.maker.dimension(column_of(node) or "")
        if at is None:
            return isinstance(node, exp.Boolean) or ((slot := slot_of(node)) is not None and slot >= 0)
        return self.maker.model.dimensions[at].low[-1] is not None and not self.maker.model.template.append_only

    def _linear(self, node: exp.Expr) -> Sums | None:
        if measure := self.fields.measure(name := column_of(node)):
            if self.given and self.given != (name, True):
                return self._steady(exp.Null()) if self.given.measure == name else None
            full = not measure.nullable and not self.maker.model.template.append_only
            count = self.fields.stat(ROWS if full else Stat(Op.COUNT, name))
            if self.op == Op.COUNT:
                return Sums(count, "NULL", None, measures=(measure.column.name,))
            total = f"{self.fields.stat(Stat(self.op, name))}::{self.number}"
            return Sums(count, total, self.fields.stat(Stat(Op.SQUARES, name)), measures=(measure.column.name,))
        if isinstance(node, exp.Neg):
            return (inner := self.sums(node.this)) and replace(inner, total=f"(-{inner.total})")
        if isinstance(node, exp.Cast):
            return self._cast(node)
        if isinstance(node, exp.Mul):
            return self._scaled(node.this, "*", node.expression) or self._scaled(node.expression, "*", node.this)
        # Not under COUNT, whose rewrite would never divide, and so never fail on a 0.
        if isinstance(node, exp.Div) and self.op != Op.COUNT and self.type_of(node) not in values.INTEGERS:
            return self._scaled(node.this, "/", node.expression)
        if isinstance(node, exp.Add | exp.Sub):
            return self._added(node, "+" if isinstance(node, exp.Add) else "-")
        if function_of(node) == "coalesce" and len(node.expressions) == 2:
            return self._coalesced(*node.expressions)
        return None

    def _cast(self, node: exp.Cast) -> Sums | None:
        """Only a cast that loses nothing is linear."""
        if self.op == Op.COUNT:
            return None if node.this.find(exp.Cast) else self.sums(node.this)  # From text, a cast could fail.
        source = self.type_of(node.this)
        if node.to.is_type(_T.INT, _T.BIGINT) and source in values.INTEGERS:
            return self.sums(node.this)
        if node.to.expressions or not node.to.is_type(_T.DECIMAL, _T.DOUBLE):
            return None
        if node.to.is_type(_T.DOUBLE) or source not in values.FLOATS:
            return self.sums(node.this)
        # A numeric takes 15 digits of a double, and so does this sum. Of a real it takes only 6.
        inner = replace(self, number="double precision").sums(node.this) if source == values.Oid.float8 else None
        rounded = f"{inner and inner.total}::double precision::numeric::{self.number}"
        return inner and replace(inner, total=rounded, squares=None)

    def _scaled(self, node: exp.Expr, operator: str, factor: exp.Expr) -> Sums | None:
        inner, text = self.sums(node), self.sql(factor)
        if not inner or not inner.measures or not text:
            return None
        by = f"{operator} {self._as_number(text)}"
        count = (
            inner.count if self._never_null(bare(factor)) else f"CASE WHEN {text} IS NULL THEN 0 ELSE {inner.count} END"
        )
        squares = inner.squares and f"({inner.squares} {by} {by})"
        return Sums(count, f"({inner.total} {by})", squares, (*inner.steady, factor), inner.measures)

    def _added(self, node: exp.Expr, sign: str) -> Sums | None:
        left, right = self.sums(node.this), self.sums(node.expression)
        if not left or not right:
            return None
        if left.measures and right.measures:
            # A row counts only if both sides have a value, which cells record only for one measure at a time.
            if left.count != right.count:
                return None
            steady, measures = left.steady + right.steady, left.measures + right.measures
            return Sums(left.count, f"({left.total} {sign} {right.total})", None, steady, measures)
        inner, shift = (left, node.expression) if left.measures else (right, node.this)
        if not inner.measures or not (text := self.sql(shift)):
            return None
        value = self._as_number(text)
        terms = [inner.total, f"{value} * {inner.count}"][:: 1 if inner is left else -1]
        cross = f"2 * {value} * {inner.total}"
        return Sums(
            f"CASE WHEN {text} IS NULL THEN 0 ELSE {inner.count} END",
            f"({terms[0]} {sign} {terms[1]})",
            inner.squares and f"({inner.squares} {sign} {cross} + {value} * {value} * {inner.count})",
            (*inner.steady, shift),
            inner.measures,
        )

    def _coalesced(self, node: exp.Expr, default: exp.Expr) -> Sums | None:
        inner, text = self.sums(node), self.sql(default)
        if not inner or not inner.measures or not text:
            return None
        rows, value = self.rows, self._as_number(text)

        def filled(known: str, each: str) -> str:
            return f"COALESCE(COALESCE({known}, 0) + {each} * NULLIF({rows} - {inner.count}, 0), {known})"

        return Sums(
            f"CASE WHEN {text} IS NULL THEN {inner.count} ELSE {rows} END",
            filled(inner.total, value),
            inner.squares and filled(inner.squares, f"{value} * {value}"),
            (*inner.steady, default),
            inner.measures,
        )

    def _case(self, node: exp.Case) -> Sums | None:
        tests = [branch.this for branch in node.args["ifs"]]
        if node.this:
            tests = [
                exp.EQ(this=exp.Paren(this=node.this.copy()), expression=exp.Paren(this=test.copy())) for test in tests
            ]
        for test in tests:
            list(self.maker.keys(self._settled(test)))  # Refuses a condition on a column that is not a dimension.
        results = [*(branch.args["true"] for branch in node.args["ifs"]), node.args.get("default") or exp.Null()]
        branches = [found for result in results if (found := self.sums(result))]
        if len(branches) < len(results):
            return None

        def choose(texts: list[str | None]) -> str:
            whens = " ".join(f"WHEN {self.sql(test)} THEN {text}" for test, text in zip(tests, texts, strict=False))
            return f"CASE {whens} ELSE {texts[-1]} END"

        squares = [branch.squares for branch in branches]
        return Sums(
            choose([branch.count for branch in branches]),
            choose([branch.total for branch in branches]),
            choose(squares) if all(squares) else None,
            (*tests, *(part for branch in branches for part in branch.steady)),
            tuple(name for branch in branches for name in branch.measures),
        )
