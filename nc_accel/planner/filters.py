"""Turns a condition on one dimension into a mask over its bins.

Any condition can be probed whole. Comparisons with constants, whose literals change with every query, are instead
looked up in the probe of the side that does not change. Only they can split a bin.
"""

import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sqlglot import exp

from nc_accel.planner import values
from nc_accel.planner.asks import Asking, Context
from nc_accel.planner.keys import Expression, Key, KeyMaker
from nc_accel.planner.probes import Probes, Scale
from nc_accel.planner.relations import columns_in
from nc_accel.planner.syntax import bare, render, slot_of
from nc_accel.planner.values import Arguments, Oid

Mask = NDArray[np.float32]

_MIRRORED = {exp.LT: exp.GT, exp.LTE: exp.GTE, exp.GT: exp.LT, exp.GTE: exp.LTE}
_T = exp.DataType.Type
_CASTS = {
    **{_T.SMALLINT: Oid.int2, _T.INT: Oid.int4, _T.BIGINT: Oid.int8, _T.DECIMAL: Oid.numeric, _T.DOUBLE: Oid.float8},
    **{_T.TEXT: Oid.text, _T.VARCHAR: Oid.varchar},
    **{_T.DATE: Oid.date, _T.TIMESTAMP: Oid.timestamp, _T.TIMESTAMPTZ: Oid.timestamptz},
}


class Constant(Expression):
    """An operand. Python reads it when it is a literal or a parameter, with at most a minus sign and a cast."""

    __slots__ = ("cast", "negative", "slot")

    def __init__(self, node: exp.Expr) -> None:
        super().__init__(bare(node))
        self.cast: int | None = None
        node = bare(node)
        if isinstance(node, exp.Cast) and not node.to.expressions and node.to.this in _CASTS:
            self.cast, node = _CASTS[node.to.this], bare(node.this)
        self.negative = isinstance(node, exp.Neg)
        self.slot = slot_of(bare(node.this) if self.negative else node)

    def read(self, arguments: Arguments, expected: int) -> tuple[int, Any]:
        if self.slot is None:
            return 0, None
        oid, value = arguments.value(self.slot, self.cast or expected)
        if self.negative and value is not None:
            if oid not in values.EXACT or self.is_untyped(arguments, self.slot):
                value = None
            else:  # A Decimal's own minus rounds it to 28 digits.
                value = -value if oid in values.INTEGERS else value.copy_negate()
        if self.cast is None or self.cast == oid or value is None:
            return oid, value
        if oid in values.TEXTS:
            return self.cast, values.from_text(self.cast, value)
        # Python spells some numerics otherwise than Postgres does.
        known = values.INTEGERS if self.cast in values.TEXTS else values.EXACT
        return self.cast, values.from_text(self.cast, str(value)) if oid in known else None

    @staticmethod
    def is_untyped(arguments: Arguments, slot: int | None) -> bool:
        return slot is not None and slot >= 0 and arguments.literals[slot][0] in "'$"


@dataclass(slots=True)
class Comparison:
    key: Key
    instant: Key | None
    """A time key as timestamptz, which is what Postgres compares when the constant is one."""
    kind: type[exp.Expr]
    """LT, LTE, GT, GTE, Between or In."""
    constants: list[Constant]
    negated: bool


@dataclass
class Junction:
    all: bool
    """AND, or else OR."""
    terms: list["Term"]


Term = Comparison | Junction | Key
"""A Key here is a condition without literals, such as IS NULL."""


class Share(NamedTuple):
    mask: Mask
    split: bool


class Condition:
    """One conjunct of a WHERE clause."""

    def __init__(self, node: exp.Expr, maker: KeyMaker) -> None:
        self.whole = maker.key(node)
        self.term = _term(node, False, maker)
        self.slots = tuple(slot for part in node.find_all(exp.Var) if (slot := slot_of(part)) is not None)
        self.form = None if self.whole.reads_clock else self._form(node)
        """Equal for conditions that differ only in their literals, in whatever statement."""

    def _form(self, node: exp.Expr) -> str:
        def mark(part: exp.Expr) -> str | None:
            slot = slot_of(part)
            return None if slot is None else f"{part.name[0]}{self.slots.index(slot)}"

        return f"{self.whole.dimension} {render(node, mark)}"


class Filter:
    """All the conditions on one dimension."""

    def __init__(self, conditions: list[Condition]) -> None:
        self.conditions = conditions
        self.dimension = conditions[0].whole.dimension
        self.slots = tuple(slot for condition in conditions for slot in condition.slots)
        forms = [condition.form for condition in conditions if condition.form]
        self.form = "\0".join(forms) if len(forms) == len(conditions) else None


def by_dimension(conditions: list[Condition]) -> list[Filter]:
    dimensions = dict.fromkeys(condition.whole.dimension for condition in conditions)
    return [Filter([each for each in conditions if each.whole.dimension == at]) for at in dimensions]


class Masker:
    """Evaluates conditions for one statement."""

    def __init__(self, probes: Probes, arguments: Arguments, context: Context) -> None:
        self._probes = probes
        self._arguments = arguments
        self._context = context

    def share(self, term: Term) -> Asking[Share | None]:
        """The share of each bin that passes; None if only Postgres can tell."""
        if isinstance(term, Comparison):
            return (yield from self._compare(term))
        if isinstance(term, Key):
            scale = yield from self._probes.scale(term, self._arguments, self._context)
            return None if len(scale.unsteady) else Share(scale.true, False)
        result = None
        for part in term.terms:
            share = yield from self.share(part)
            if share is None:
                return None
            result = share if result is None else both(result, share) if term.all else _either(result, share)
        return result

    def _compare(self, comparison: Comparison) -> Asking[Share | None]:
        arguments, context, listed = self._arguments, self._context, comparison.kind is exp.In
        scale = yield from self._probes.scale(comparison.key, arguments, context)
        if not scale.bounded:
            return None
        if scale.type in values.TEXTS and not (
            listed and self._probes.dimensions[comparison.key.dimension].column.bytewise
        ):
            return None
        types, operands = set(), []
        for constant in comparison.constants:
            oid, value = constant.read(arguments, scale.type)
            if value is None:
                untyped = constant.cast is None and constant.is_untyped(arguments, constant.slot)
                cast = scale.type if untyped else None
                oid, value = yield from self._probes.constant(constant, cast, arguments, context)
            if oid in values.LOCAL_TIMES and scale.type == Oid.timestamptz:
                oid, value = yield from self._probes.constant(constant, Oid.timestamptz, arguments, context)
            if value is None or value != value:
                return None
            types.add(oid)
            operands.append(value)
        if (
            listed
            and len(operands) > 1
            and (scale.type == Oid.float4 or (len(types) > 1 and not types <= values.EXACT))
        ):
            return None  # Postgres first brings a list to one type.
        if comparison.instant and scale.type in values.LOCAL_TIMES and types == {Oid.timestamptz}:
            scale = yield from self._probes.scale(comparison.instant, arguments, context)
        if not scale.bounded or not types <= _peers(scale.type):
            return None
        if scale.type in values.FLOATS:
            operands = [float(value) for value in operands]
        mask, split = _members(scale, operands) if listed else _range(scale, comparison.kind, operands)
        return Share(scale.present - mask if comparison.negated else mask, split)


def both(first: Share, second: Share) -> Share:
    mask = first.mask * second.mask
    if first.split and second.split:
        # Two cuts through one bin are mostly the ends of one range. The bin must stay split, whatever the guess.
        mask = np.maximum(first.mask + second.mask - 1, (mask > 0) * np.float32(0.001))
    return Share(mask, first.split or second.split)


def _either(first: Share, second: Share) -> Share:
    neither = both(Share(1 - first.mask, first.split), Share(1 - second.mask, second.split))
    return Share(np.where(neither.mask > 0, np.minimum(1 - neither.mask, 0.99), 1).astype(np.float32), neither.split)


@cache
def _peers(oid: int) -> frozenset[int]:
    """The types that Postgres compares with this one just as Python compares the values."""
    if oid in (Oid.int2, Oid.int4, *values.FLOATS):
        return values.EXACT | values.FLOATS
    return next(
        (family for family in (values.EXACT, values.TEXTS, values.LOCAL_TIMES) if oid in family), frozenset({oid})
    )


def _members(scale: Scale, operands: list[Any]) -> Share:
    if scale.single:
        chosen = np.zeros(len(scale.values) + 2, np.float32)  # The last two places are NaN's and NULL's.
        chosen[scale.ranks_of(operands)] = 1
        return Share(chosen[scale.low], False)
    result = _range(scale, exp.Between, [operands[0]] * 2)
    for value in operands[1:]:
        result = _either(result, _range(scale, exp.Between, [value, value]))
    return result


def _range(scale: Scale, kind: type[exp.Expr], operands: list[Any]) -> Share:
    start, stop = 0, len(scale.values) + 1
    least, greatest = -math.inf, math.inf
    if kind is not exp.LT and kind is not exp.LTE:
        least = operands[0]
        start = (bisect_right if kind is exp.GT else bisect_left)(scale.values, least)
    if kind is not exp.GT and kind is not exp.GTE:
        greatest = operands[-1]
        stop = (bisect_left if kind is exp.LT else bisect_right)(scale.values, greatest)
    mask, split = scale.span(start, stop)
    if not split:
        return Share(mask, False)
    unit = float(scale.type in values.INTEGERS)
    for at in split:
        share = 0.5
        if scale.type not in values.TEXTS and scale.high[at] < len(scale.values):
            low, high = float(scale.values[scale.low[at]]), float(scale.values[scale.high[at]])
            covered = min(high, float(greatest) - unit * (kind is exp.LT)) - max(
                low, float(least) + unit * (kind is exp.GT)
            )
            share = (covered + unit) / (high - low + unit) if 0 < high - low < math.inf else share
        mask[at] = min(max(share, 0.01), 0.99)
    return Share(mask, True)


def _term(node: exp.Expr, negated: bool, maker: KeyMaker) -> Term | None:
    """The condition with NOT pushed down to its comparisons, so that NULL needs no third value."""
    node = bare(node)
    if not columns_in(node):
        return None
    if isinstance(node, exp.Not):
        return _term(node.this, not negated, maker)
    if isinstance(node, exp.And | exp.Or):
        terms = [_term(part, negated, maker) for part in node.flatten()]
        found = [term for term in terms if term is not None]
        return Junction(isinstance(node, exp.And) != negated, found) if len(found) == len(terms) else None
    if isinstance(node, exp.Is):
        return maker.key(exp.Not(this=exp.Paren(this=node.copy())) if negated else node)
    kind: type[exp.Expr] = type(node)
    subject = node.this
    if isinstance(node, exp.In):
        operands = node.expressions
    elif isinstance(node, exp.Between) and not node.args.get("symmetric"):
        operands = [node.args["low"], node.args["high"]]
    elif isinstance(node, exp.EQ | exp.NEQ | exp.LT | exp.LTE | exp.GT | exp.GTE):
        operands = [node.expression]
        if not columns_in(subject):
            subject, operands, kind = node.expression, [subject], _MIRRORED.get(type(node), kind)
        if isinstance(node, exp.EQ | exp.NEQ):
            kind, negated = exp.In, negated != isinstance(node, exp.NEQ)
    else:
        return None
    if (
        not maker.is_key(subject)
        or not operands
        or any(columns_in(part) or isinstance(bare(part), exp.Any | exp.All | exp.Tuple) for part in operands)
    ):
        return None
    key = maker.key(subject)
    instant = None
    if maker.model.dimensions[key.dimension].column.kind in ("date", "timestamp", "timestamptz"):
        instant = maker.key(exp.Cast(this=subject.copy(), to=exp.DataType(this=_T.TIMESTAMPTZ)))
    return Comparison(
        key, instant, kind, [Constant(part) for part in operands], negated != bool(node.args.get("negate"))
    )
