"""Finds what must be checked to know that an expression is constant within a bin.

A bin's least and greatest values are known. If an expression never turns round between them, it is constant when its
values at those two ends agree. Where a monotone value feeds an operation that can turn round, such as `%`, that
value becomes a *check*: it must itself agree at both ends. Postgres evaluates the checks; nothing is computed here.
"""

import re

from sqlglot import exp

from nc_accel.planner.relations import column_of, render_lowered
from nc_accel.planner.syntax import bare, function_of, slot_of
from nc_accel.planner.values import Pins
from nc_accel.template.bins import Dimension

VALUE = '"nc$value"'
"""The name of the dimension's column in a check."""

_MONOTONE_IN = {
    **dict.fromkeys(("cbrt", "ceil", "ceiling", "date", "div", "exp", "floor", "ln", "log10", "round"), (0,)),
    **dict.fromkeys(("sign", "sqrt", "trunc", "width_bucket"), (0,)),
    **dict.fromkeys(("date_bin", "date_trunc"), (1,)),
    **dict.fromkeys(("coalesce", "greatest", "least"), range(100)),
}
"""Functions, and the arguments in which they are monotone."""

_FIELD_GRAINS = {
    **{field: field for field in ("second", "minute", "hour", "day", "week", "month", "quarter")},
    **dict.fromkeys(("dow", "isodow", "doy"), "day"),
}
"""Cyclic fields of `extract`, and the grain within which each never turns round."""

_MONOTONE_FIELDS = {"epoch", "year", "isoyear", "decade", "century", "millennium"}
_IMPLIED_PARTS = {"dow": "isodow", "isodow": "dow", "month": "quarter"}
_FORMAT_FIELDS = {
    **{"month": "month", "mon": "month", "mm": "month", "rm": "month", "mi": "minute", "q": "quarter"},
    **{"hh24": "hour", "hh12": "hour", "hh": "hour", "am": "hour", "pm": "hour"},
    **{"day": "dow", "dy": "dow", "ddd": "doy", "dd": "day", "d": "dow", "iw": "week", "id": "dow", "ww": "doy"},
    **{"iyyy": "isoyear", "yyyy": "year", "yyy": "year", "yy": "year", "y": "year", "w": "day", "iddd": ""},
}
_FORMAT = re.compile("|".join(['"[^"\\\\]*"', "fm|tm|th", *sorted(_FORMAT_FIELDS, key=len, reverse=True), "[a-z\\\\]"]))
_FIXED_INTERVAL = re.compile(r"(?:\s*[-+]?[0-9.]+\s*(?:week|day|hour|minute|min|second|sec)s?)+\s*", re.IGNORECASE)
_LOCAL_OR_NOT = exp.DataType.Type.TIMESTAMP, exp.DataType.Type.TIMESTAMPTZ


class Checks:
    """The checks of one lowered expression of one dimension."""

    def __init__(self, node: exp.Expr, dimension: Dimension, pins: Pins) -> None:
        self._dimension = dimension
        self._pins = pins
        self.found: dict[str, None] = {}
        self.uses_parts = False
        """Whether the proof rests on the dimension's `parts`, which were taken in the dimension's time zone."""
        self._varies(node)

    def _check(self, text: str) -> None:
        self._pins.effort.spend(len(text) // 50)
        self.found[text] = None

    def _fix(self, node: exp.Expr) -> None:
        """Requires the node to be constant."""
        if self._varies(node):
            self._check(_sql(node))

    def _varies(self, node: exp.Expr) -> bool:
        """True if the node is monotone within a bin, False if it is constant there, given the checks."""
        if column_of(node) is not None:
            return True
        if isinstance(node, exp.Paren | exp.Neg | exp.Not):
            return self._varies(node.this)
        if isinstance(node, exp.Add | exp.Sub):
            return self._sum(node)
        if isinstance(node, exp.Mul | exp.LT | exp.LTE | exp.GT | exp.GTE) and not node.find(exp.Any, exp.All):
            return bool(self._one_of([node.this, node.expression]))
        if isinstance(node, exp.Div):
            self._fix(node.expression)
            return self._varies(node.this)
        if isinstance(node, exp.Mod):
            self._fix(node.expression)
            self._fix(node.this)
            return False
        if isinstance(node, exp.EQ | exp.NEQ) and not node.find(exp.Any, exp.All, exp.Tuple):
            return self._compared(node.this, [node.expression], [node.expression])
        if isinstance(node, exp.Between) and not node.args.get("symmetric"):
            return self._compared(node.this, [node.args["low"]], [node.args["high"]])
        if isinstance(node, exp.In) and not node.find(exp.Tuple):
            return self._compared(node.this, node.expressions, node.expressions)
        if isinstance(node, exp.Is) and isinstance(node.expression, exp.Null):
            self._varies(node.this)  # NULL has a bin of its own, and no monotone operation makes a NULL.
            return False
        if isinstance(node, exp.Case) and node.this is None:
            for branch in node.args["ifs"]:
                self._fix(branch.this)
            results = [*(branch.args["true"] for branch in node.args["ifs"]), node.args.get("default")]
            return any([self._varies(result) for result in results if result])  # noqa: C419 (each adds its checks)
        if isinstance(node, exp.Cast):
            return self._cast(node)
        if isinstance(node, exp.AtTimeZone):
            self._fix(node.args["zone"])
            return self._converted(node.this, f"AT TIME ZONE ({_sql(node.args['zone'])})")
        if isinstance(node, exp.Extract):
            return self._fields(node.expression, [self._string(node.this) or node.this.name])
        if function_of(node):
            return self._call(node.name, node.expressions)
        for child in node.iter_expressions():
            self._fix_inside(child)
        return False

    def _fix_inside(self, node: exp.Expr) -> None:
        if isinstance(node, exp.If | exp.Any | exp.All | exp.Tuple | exp.Kwarg):
            for child in node.iter_expressions():
                self._fix_inside(child)
        else:
            self._fix(node)

    def _one_of(self, nodes: list[exp.Expr]) -> exp.Expr | None:
        """The operand that varies, of an operation that is monotone in each while the others stand still."""
        varying = [node for node in nodes if self._varies(node)]
        if len(varying) > 1:
            for node in varying:
                self._check(_sql(node))
        return varying[0] if len(varying) == 1 else None

    def _sum(self, node: exp.Expr) -> bool:
        moment = self._one_of([node.this, node.expression])
        other = node.expression if moment is node.this else node.this
        if moment and any(map(_makes_a_time_of_day, node.walk())):
            self._check(_sql(moment))  # A time of day wraps round at midnight.
        is_time = self._dimension.column.kind.is_time or (moment and "to_timestamp" in map(function_of, moment.walk()))
        if moment and is_time and self._may_hold_months(other):
            # Adding a month folds the 29th to the 31st onto the 28th, so it is monotone only within a day.
            self._check(f"pg_catalog.date_trunc('day', {_sql(moment)})")
        return bool(moment)

    def _may_hold_months(self, node: exp.Expr) -> bool:
        for part in node.walk():
            if function_of(part) in ("age", "make_interval") or (slot_of(part) or 0) < 0:
                return True
            slot = slot_of(part)
            quoted = slot is not None and self._pins.arguments.literals[slot][0] in "'$"
            is_interval = isinstance(part.parent, exp.Cast) and part.parent.to.is_type("interval")
            if quoted and (is_interval or part is bare(node)) and not _FIXED_INTERVAL.fullmatch(self._string(part)):
                return True
            if isinstance(part, exp.Interval) or (isinstance(part, exp.DPipe) and part.find_ancestor(exp.Cast)):
                return True
        return False

    def _compared(self, node: exp.Expr, lows: list[exp.Expr], highs: list[exp.Expr]) -> bool:
        for bound in (*lows, *highs):
            self._fix(bound)
        if self._varies(node):
            for operator, bounds in ((">=", lows), ("<=", highs)):
                for bound in bounds:
                    self._check(f"({_sql(node)}) {operator} ({_sql(bound)})")
        return False

    def _cast(self, node: exp.Cast) -> bool:
        if node.to.is_type(*_LOCAL_OR_NOT):
            return self._converted(node.this, f"::{_sql(node.to)}")
        if node.to.is_type(*exp.DataType.NUMERIC_TYPES - {exp.DataType.Type.BIT}, "date"):
            return self._varies(node.this)
        if node.to.is_type("time") and self._varies(node.this):
            self._check(f"pg_catalog.date_trunc('day', {_sql(node.this)})")
            return self._converted(node.this, "::timestamp")
        self._fix(node.this)
        return False

    def _converted(self, node: exp.Expr, conversion: str) -> bool:
        """Between local time and instants, which is monotone except within an hour of a change of offset."""
        if not self._varies(node):
            return False

        def offset(shift: str) -> str:
            moment = f"(({_sql(node)}) + interval '{shift} hour')"
            epochs = [f"pg_catalog.date_part('epoch', {value})" for value in (f"{moment} {conversion}", moment)]
            return f"pg_catalog.round({' - '.join(epochs)})"

        self._check(f"CASE WHEN {offset('-1')} <> {offset('1')} THEN {offset('0')} END")
        return True

    def _call(self, name: str, arguments: list[exp.Expr]) -> bool:
        is_time = self._dimension.column.kind.is_time
        if name == "date_part" and len(arguments) == 2:
            self._fix(arguments[0])
            return self._fields(arguments[1], [self._string(arguments[0])])
        if name == "to_char" and len(arguments) == 2 and is_time and (pattern := self._string(arguments[1])):
            words = [word for word in _FORMAT.findall(pattern.lower()) if word[0] != '"']
            fields = [_FORMAT_FIELDS.get(word, "") for word in words if word not in ("fm", "tm", "th")]
            if self._fields(arguments[0], fields):
                for field in _MONOTONE_FIELDS.intersection(fields):
                    self._check(f"pg_catalog.date_part('{field}', {_sql(arguments[0])})")
            return False
        if name == "timezone" and len(arguments) == 2:
            self._fix(arguments[0])
            return self._converted(arguments[1], f"AT TIME ZONE ({_sql(arguments[0])})")
        if name == "abs" and self._varies(arguments[0]):
            self._check(f"({_sql(arguments[0])}) < 0")
            return True
        places = (0,) if name in ("log", "to_timestamp") and len(arguments) == 1 else _MONOTONE_IN.get(name, ())
        for place, argument in enumerate(arguments):
            if place not in places:
                self._fix_inside(argument)
        return bool(self._one_of([argument for place, argument in enumerate(arguments) if place in places]))

    def _fields(self, node: exp.Expr, fields: list[str]) -> bool:
        if not self._varies(node):
            return False
        stored = self._dimension.spec.parts or () if column_of(bare(node)) is not None else ()
        parts = {*stored, *(_IMPLIED_PARTS.get(part, part) for part in stored)}
        varies = False
        for field in (field.lower().removesuffix("s") for field in fields):
            if field in parts:
                self.uses_parts = True
            elif field in _MONOTONE_FIELDS:
                varies = True
            elif field in _FIELD_GRAINS:
                self._check(f"pg_catalog.date_trunc('{_FIELD_GRAINS[field]}', {_sql(node)})")
                varies |= field == "second"  # It includes the fraction.
            else:
                self._check(_sql(node))
        return varies

    def _string(self, node: exp.Expr) -> str:
        node = bare(node)
        if isinstance(node, exp.Cast) and not node.to.expressions:
            node = bare(node.this)
        slot = slot_of(node)
        return "" if slot is None else self._pins.string(slot) or ""


def _makes_a_time_of_day(node: exp.Expr) -> bool:
    return function_of(node) == "make_time" or (isinstance(node, exp.Cast) and node.to.is_type("time", "timetz"))


def _sql(node: exp.Expr) -> str:
    return render_lowered(node, lambda _: VALUE)
