"""How each aggregate over rows is put together from cells. To add an aggregate, add it to `_FORMS`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from sqlglot import exp

from nc_accel.engines.request import ROWS, Op, Stat
from nc_accel.planner import values
from nc_accel.planner.fields import Fields
from nc_accel.planner.keys import KeyMaker, spell
from nc_accel.planner.linear import Summer, Sums, typed_parts
from nc_accel.planner.presence import Presence
from nc_accel.planner.refusal import Refusal, Why
from nc_accel.planner.relations import Rows, column_of, columns_in, is_per_row, render_lowered
from nc_accel.planner.syntax import bare, render, verbatim
from nc_accel.planner.values import Oid


def _sum(text: str | None) -> str:
    return f"pg_catalog.sum({text})"


def _count(sums: Sums, oid: int) -> str:
    return f"COALESCE({_sum(sums.count)}, 0)::bigint"


def _total(sums: Sums, oid: int) -> str:
    result = {Oid.int2: "bigint", Oid.int4: "bigint", Oid.float4: "real"}.get(Oid(oid))
    return f"{_sum(sums.total)}::{result}" if result else _sum(sums.total)


def _average(sums: Sums, oid: int) -> str:
    return f"({_sum(sums.total)} / NULLIF({_sum(sums.count)}, 0))"


def _spread(sample: bool, root: bool) -> Callable[[Sums, int], str]:
    def form(sums: Sums, oid: int) -> str:
        n, total = _sum(sums.count), _sum(sums.total)
        scatter = f"{n} * {_sum(sums.squares)} - {total} * {total}"
        value = f"CASE WHEN {scatter} > 0 THEN ({scatter}) / ({n} * ({n} - {int(sample)})) ELSE 0 END"
        if oid in values.FLOATS:
            value = f"pg_catalog.sqrt({value}::double precision)" if root else f"{value}::double precision"
        elif root:  # Postgres takes the root to as many places as the variance has.
            places = f"COALESCE(pg_catalog.scale({value}), 0)"  # NaN has no scale.
            value = f"pg_catalog.round(pg_catalog.sqrt(pg_catalog.round({value}, {places} + 12)), {places})"
        return f"CASE WHEN {n} > {int(sample)} THEN {value} END"

    return form


class _Form(NamedTuple):
    op: Op
    sql: Callable[[Sums, int], str]
    """From a cell's sums, and the type of the argument."""


_FORMS = {
    "count": _Form(Op.COUNT, _count),
    "sum": _Form(Op.SUM, _total),
    "avg": _Form(Op.MEAN, _average),
    **dict.fromkeys(("variance", "var_samp"), _Form(Op.SQUARES, _spread(sample=True, root=False))),
    **dict.fromkeys(("stddev", "stddev_samp"), _Form(Op.SQUARES, _spread(sample=True, root=True))),
    "var_pop": _Form(Op.SQUARES, _spread(sample=False, root=False)),
    "stddev_pop": _Form(Op.SQUARES, _spread(sample=False, root=True)),
}
_IGNORE_REPEATS = {"min", "max", "bool_and", "bool_or", "every"}


@dataclass
class Rewritten:
    sql: str | None
    """None if the call can stay as it is."""
    steady: tuple[exp.Expr, ...]
    """Lowered expressions that must be constant within a cell."""
    estimable: bool = False
    """Whether a network may answer it."""
    formula: exp.Expr | None = None
    """Where the value is one stat times a constant: that product, for working out the error bound."""


def stat_node(stat: Stat) -> exp.Expr:
    node = verbatim(stat.op)
    node.meta["stat"] = stat
    return node


def stat_of(node: exp.Expr) -> Stat | None:
    return node.meta.get("stat") if isinstance(node, exp.Var) else None


class Call:
    """One aggregate call, with its FILTER clause."""

    def __init__(self, call: exp.Anonymous, rows: Rows, given: Presence | None) -> None:
        self._given = given
        self.name = call.name
        if self.name not in _FORMS and self.name not in _IGNORE_REPEATS and not call.find(exp.Distinct):
            raise Refusal(Why.AGGREGATE, f"{self.name}() needs the single rows, which a model does not keep")
        filtered = isinstance(call.parent, exp.Filter) and call.arg_key == "this"
        self.node: exp.Expr = call.parent if call.parent and filtered else call
        self._lowered = rows.lower(self.node)
        arguments = (self._lowered.this if filtered else self._lowered).expressions
        self._distinct = bool(call.find(exp.Distinct))
        if len(arguments) != 1 and not self._distinct:
            raise Refusal(Why.AGGREGATE, f"{render(self.node)[:80]} is not supported")
        self._argument: exp.Expr = exp.true() if isinstance(arguments[0], exp.Star) else arguments[0]
        if filtered:
            test = exp.If(this=self._lowered.expression.this.copy(), true=self._argument.copy())
            self._argument = self._argument if self._distinct else exp.Case(ifs=[test])
        if self.node.find(exp.Query) or not (self._distinct or is_per_row(self._argument)):
            raise Refusal(Why.AGGREGATE, f"the argument of {render(self.node)[:80]} is not a value of one row")

    def untyped(self) -> Iterator[exp.Expr]:
        """The lowered nodes whose types `rewrite` may ask for."""
        if self.name != "count" and not self._distinct and (self.name in _FORMS or columns_in(self._argument)):
            yield from [self._argument] if self.name in _FORMS else []
            yield from typed_parts(self._argument)

    def rewrite(self, fields: Fields, maker: KeyMaker, type_of: Callable[[exp.Expr], int]) -> Rewritten:
        if self._distinct or self.name not in _FORMS:
            return self._extreme(fields, maker, type_of) or self._unchanged(maker)
        form = _FORMS[self.name]
        oid = Oid.int8 if form.op == Op.COUNT else type_of(self._argument)
        if oid not in values.EXACT and oid not in values.FLOATS:
            raise Refusal(Why.AGGREGATE, f"{spell(self._lowered)[:80]} does not aggregate numbers")
        number = "double precision" if oid in values.FLOATS and form.op != Op.SQUARES else "numeric"
        op = Op.SUM if form.op == Op.SQUARES else form.op
        sums = Summer(fields, maker, type_of, op, number, self._given, oid in values.FLOATS).whole(self._argument)
        if sums is None or (form.op == Op.SQUARES and sums.squares is None):
            raise self._refusal(maker)
        if form.op != Op.COUNT:
            self._require_finite(fields, sums)
        formula = self._formula(form.op, sums, fields) if form.op != Op.SQUARES else None
        return Rewritten(form.sql(sums, oid), sums.steady, form.op != Op.SQUARES, formula)

    def _unchanged(self, maker: KeyMaker) -> Rewritten:
        """An aggregate that ignores repeats sees the same values in the cells as in the rows."""
        if any(maker.dimension(name) is None for name in columns_in(self._lowered)):
            raise self._refusal(maker)
        return Rewritten(None, (self._lowered,))

    def _extreme(self, fields: Fields, maker: KeyMaker, type_of: Callable[[exp.Expr], int]) -> Rewritten | None:
        """MIN or MAX of an expression that is linear in one measure: it is at that measure's least or greatest."""
        if self.name not in ("min", "max") or self._distinct:
            return None
        sums = Summer(fields, maker, type_of, Op.SUM, given=self._given).sums(self._argument)
        measure = fields.measure(sums.measures[0]) if sums and len(set(sums.measures)) == 1 else None
        if sums is None or measure is None:
            return None
        self._require_finite(fields, sums)
        name = measure.column.name

        def at(value: str) -> str:
            # Where the measure is a dimension too, its conditions hold for the whole cell, and so for these values.
            typed = f"{value}::pg_catalog.{measure.column.base}"
            return render_lowered(self._argument, lambda column: typed if column == name else fields.dimension(column))

        if column_of(bare(self._argument)):
            ends = [at(fields.stat(Stat(Op(self.name), name)))]
        else:
            ends = [at(fields.stat(Stat(op, name))) for op in (Op.MIN, Op.MAX)]
            if not self._given:
                ends.append(f"CASE WHEN {Presence(name, False).rows(fields)} > 0 THEN {at('NULL')} END")
        choose = "LEAST" if self.name == "min" else "GREATEST"
        return Rewritten(f"pg_catalog.{self.name}({choose}({', '.join(ends)}))", sums.steady)

    def _formula(self, op: Op, sums: Sums, fields: Fields) -> exp.Expr | None:
        scaling = (exp.Paren, exp.Cast, exp.DataType, exp.Neg, exp.Mul, exp.Div, exp.Var, exp.Boolean)
        if any(map(columns_in, sums.steady)) or not all(isinstance(part, scaling) for part in self._argument.walk()):
            return None
        counts = [
            ROWS,
            *(Stat(Op.COUNT, name) for name in (*sums.measures, *([self._given.measure] if self._given else []))),
        ]
        counted = next((stat_node(stat) for stat in counts if sums.count == fields.stat(stat)), None)
        if op == Op.COUNT:
            return counted
        if not sums.measures:
            return exp.Mul(this=self._argument.copy(), expression=counted) if op == Op.SUM and counted else None
        stat = Stat(op, sums.measures[0])
        return self._argument.transform(lambda node: stat_node(stat) if column_of(node) else node)

    def _require_finite(self, fields: Fields, sums: Sums) -> None:
        for name in sums.measures:
            if (measure := fields.measure(name)) and not measure.finite:
                raise Refusal(Why.AGGREGATE, f"{name} holds NaN or infinity, so a model can only count it")

    def _refusal(self, maker: KeyMaker) -> Refusal:
        template, text = maker.model.template, spell(self._lowered)[:120]
        for name in sorted(columns_in(self._lowered) - set(template.dimensions)):
            if self._distinct or name not in template.measures:
                column = maker.model.source.column(name)
                role = "measure" if column and column.kind.is_number and not self._distinct else "dimension"
                reason = f"{text}: {name} is not a {role} of template {template.name}; add it and train again"
                return Refusal(Why.COLUMN, reason)
        if self._given:
            return Refusal(Why.AGGREGATE, f"{text} is not known apart for the rows where {self._given.measure} is NULL")
        return Refusal(Why.AGGREGATE, f"{text} is not linear in one measure; make the expression a column of a view")
