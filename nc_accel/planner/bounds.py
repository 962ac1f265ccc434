"""The error bound of what a statement shows, from the bounds and margins of the cells behind it.

A calibrated bound is relative to the tallest of all groups. Once HAVING or LIMIT leaves groups out, or arithmetic
combines aggregates, it no longer describes the result. The margins are then carried through as intervals: a group
that may fall on the wrong side of a cut counts as wrong by its whole value. What cannot be followed has no bound.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from sqlglot import exp

from nc_accel.engines.request import Cells, Op, Request, Stat
from nc_accel.planner import values
from nc_accel.planner.aggregates import stat_of
from nc_accel.planner.display import Display, Keep, Top, has_stat, is_one_stat
from nc_accel.planner.syntax import bare, function_of, slot_of
from nc_accel.planner.values import Arguments, Oid

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

_T = exp.DataType.Type


class Unbounded(Exception):
    """The message names what cannot be followed."""


class Interval(NamedTuple):
    """[groups + 1] What is shown, and what the truth lies between. The last stands for all groups with no cell."""

    value: Floats
    low: Floats
    high: Floats
    integer: bool = False

    def widened(self, by: float, integer: bool) -> "Interval":
        return Interval(self.value, self.low - by, self.high + by, integer)


class Verdicts(NamedTuple):
    shown: Flags
    sure: Flags
    """Certainly in the true answer."""
    possible: Flags


@dataclass
class Bounder:
    request: Request
    cells: Cells
    arguments: Arguments
    integers: frozenset[str]
    """The measures of integer type."""

    def bound(self, display: Display) -> float:
        bound = max(self.cells.bounds.values())
        cuts = [cut for cut in display.cuts if not self._is_idle(cut)]
        outputs = display.outputs if cuts else display.computed
        if not (cuts or outputs) or not 0 < bound < math.inf:
            return bound
        everything = np.ones(len(self.cells) + 1, bool)
        shown = np.append(everything[1:], False)
        state = Verdicts(shown, shown, everything if self._capacity() > len(self.cells) else shown)
        with np.errstate(all="ignore"):
            for cut in cuts:
                state = self._kept(cut.condition, state) if isinstance(cut, Keep) else self._top(cut, state)
            if not outputs and (state.sure != state.possible).any():
                raise Unbounded("which groups it shows depends on estimates")
            return max([bound, *(self._error(self._interval(node), state) for node in outputs)])

    def is_direct(self, display: Display) -> bool:
        """Whether the result is the cells' stats themselves, all of them."""
        return all(map(self._is_idle, display.cuts)) and not display.computed

    def _is_idle(self, cut: Keep | Top) -> bool:
        if isinstance(cut, Top):
            return self._number(cut.count)[0] >= self._capacity()
        tests = list(cut.condition.flatten()) if isinstance(cut.condition, exp.Or) else [cut.condition]
        return all(map(_drops_only_nulls, tests))

    def _capacity(self) -> int:
        """How many groups there could be."""
        capacity = 1
        for at, grouping in self.request.groupings.items():
            mask = self.request.masks.get(at)
            capacity *= grouping.size if mask is None else int(np.count_nonzero(np.bincount(grouping.ids[mask > 0])))
        return capacity

    def _error(self, interval: Interval, state: Verdicts) -> float:
        value, low, high, _ = interval
        off = np.maximum(high - value, value - low)
        whole = np.maximum(np.maximum(np.abs(low), np.abs(high)), off)
        errors = np.where(state.shown & state.sure, off, np.where(state.shown | state.possible, whole, 0))
        tallest = np.maximum(low, -high)[state.sure].max(initial=0)
        worst = float(errors.max())
        return 0.0 if worst == 0 else worst / tallest if tallest > 0 and worst < math.inf else math.inf

    def _kept(self, node: exp.Expr, state: Verdicts) -> Verdicts:
        test = self._test(node)
        return Verdicts(state.shown & test.shown, state.sure & test.sure, state.possible & test.possible)

    def _test(self, node: exp.Expr) -> Verdicts:
        node = bare(node)
        if isinstance(node, exp.And | exp.Or):
            join = np.logical_and if isinstance(node, exp.And) else np.logical_or
            return Verdicts(*map(join, self._test(node.this), self._test(node.expression)))
        if isinstance(node, exp.Between) and not node.args.get("symmetric"):
            above = exp.GTE(this=node.this.copy(), expression=node.args["low"].copy())
            return self._test(
                exp.And(this=above, expression=exp.LTE(this=node.this.copy(), expression=node.args["high"].copy()))
            )
        if not isinstance(node, exp.LT | exp.LTE | exp.GT | exp.GTE):
            raise Unbounded("its HAVING or outer WHERE is not a plain comparison of aggregates")
        small, large = self._interval(node.this), self._interval(node.expression)
        if isinstance(node, exp.GT | exp.GTE):
            small, large = large, small
        less = np.less if isinstance(node, exp.LT | exp.GT) else np.less_equal
        return Verdicts(
            less(small.value, large.value),
            less(small.high, large.low),
            ~less(large.high, small.low) | less(small.low, large.high),
        )

    def _top(self, cut: Top, state: Verdicts) -> Verdicts:
        count = self._number(cut.count)[0]
        if count >= state.possible.sum() and not state.possible[-1]:
            return state
        if cut.order is None or not has_stat(cut.order):
            raise Unbounded("its LIMIT keeps groups that are not chosen by an aggregate")
        value, low, high, _ = self._interval(cut.order)
        if not cut.descending:
            value, low, high = -value, -high, -low
        if any(stat.op != Op.ROWS and self._may_be_null(stat) for stat in map(stat_of, cut.order.walk()) if stat):
            raise Unbounded("its LIMIT orders by an aggregate that may be NULL")

        def reaching(ends: Floats, level: Floats, side: str) -> NDArray[np.intp]:
            return len(ends) - np.searchsorted(np.sort(ends), level, side)  # type: ignore[call-overload]

        rivals = reaching(high[:-1][state.possible[:-1]], low, "left")  # Each group is among its own rivals.
        sure = state.sure & (rivals <= count) & ~(state.possible[-1] & (high[-1] >= low))
        possible = state.possible & (reaching(low[state.sure], high, "right") < count)
        return Verdicts(state.shown & (reaching(value[state.shown], value, "right") < count), sure, possible)

    def _may_be_null(self, stat: Stat) -> bool:
        return stat.op != Op.COUNT and not self.cells.values[Stat(Op.COUNT, stat.measure)].all()

    def _number(self, node: exp.Expr) -> tuple[float, bool]:
        node = bare(node)
        if isinstance(node, exp.Cast) and node.to.is_type(_T.SMALLINT, _T.INT, _T.BIGINT):
            return round(self._number(node.this)[0]), True
        slot = slot_of(node)
        oid, value = (0, None) if slot is None else self.arguments.value(slot, Oid.numeric)
        if value is None or (oid not in values.EXACT and oid not in values.FLOATS):
            raise Unbounded("it applies a function, a window or a label to an aggregate")
        return float(value), oid in values.INTEGERS

    def _stat(self, stat: Stat) -> Interval:
        value, margin = self.cells.values[stat].astype(np.float64), self.cells.margins[stat]
        unseen = self.cells.bounds[stat] * (np.abs(value) + margin).max(initial=0)
        value, margin = np.append(value, 0), np.append(margin, unseen)
        counts = stat.op in (Op.ROWS, Op.COUNT)
        low = np.maximum(value - margin, 0) if counts else value - margin
        return Interval(value, low, value + margin, counts or (stat.op == Op.SUM and stat.measure in self.integers))

    def _interval(self, node: exp.Expr) -> Interval:
        node = bare(node)
        if stat := stat_of(node):
            return self._stat(stat)
        if isinstance(node, exp.Neg):
            inner = self._interval(node.this)
            return Interval(-inner.value, -inner.high, -inner.low, inner.integer)
        if isinstance(node, exp.Add | exp.Sub | exp.Mul | exp.Div):
            return _arithmetic(type(node), self._interval(node.this), self._interval(node.expression))
        if isinstance(node, exp.Cast) and node.to.is_type(_T.SMALLINT, _T.INT, _T.BIGINT):
            inner = self._interval(node.this)
            return inner if inner.integer else inner.widened(1, True)
        if isinstance(node, exp.Cast) and node.to.is_type(_T.DECIMAL, _T.DOUBLE, _T.FLOAT):
            digits = [self._number(part.this)[0] for part in node.to.expressions]
            return self._interval(node.this).widened(10 ** -[*digits, 0][1] if digits else 0, False)
        name, arguments = function_of(node), node.expressions
        if name in ("round", "trunc", "floor", "ceil"):
            return self._interval(arguments[0]).widened(
                10 ** -self._number(arguments[1])[0] if arguments[1:] else 1, False
            )
        if name in ("coalesce", "nullif") and len(arguments) == 2 and self._number(arguments[1])[0] == 0:
            inner = self._interval(arguments[0])  # NULL counts as 0 already.
            return inner._replace(integer=inner.integer and self._number(arguments[1])[1])
        number, integer = self._number(node)
        constant = np.full(len(self.cells) + 1, number)
        return Interval(constant, constant, constant, integer)


def _arithmetic(kind: type[exp.Binary], left: Interval, right: Interval) -> Interval:
    operate = {exp.Add: np.add, exp.Sub: np.subtract, exp.Mul: np.multiply, exp.Div: np.divide}[kind]
    corners = np.array([operate(a, b) for a in (left.low, left.high) for b in (right.low, right.high)])
    unknown = np.isnan(corners).any(axis=0) | ((right.low <= 0) & (right.high >= 0) & (kind is exp.Div))
    result = Interval(
        np.nan_to_num(operate(left.value, right.value)),
        np.where(unknown, -math.inf, corners.min(axis=0)),
        np.where(unknown, math.inf, corners.max(axis=0)),
        left.integer and right.integer,
    )
    return result.widened(1, True) if kind is exp.Div and result.integer else result


def _drops_only_nulls(node: exp.Expr) -> bool:
    node = bare(node)
    negated = isinstance(node, exp.Not)
    node = bare(node.this) if negated else node
    is_null = isinstance(node, exp.Is) and isinstance(node.expression, exp.Null)
    return is_null and negated != bool(node.args.get("negate")) and is_one_stat(node.this)
