"""Keys: the expressions of one dimension by which a statement filters or groups."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from sqlglot import exp

from nc_accel.engines.model import Model
from nc_accel.planner import allowed
from nc_accel.planner.monotone import VALUE, Checks
from nc_accel.planner.refusal import Refusal, Why
from nc_accel.planner.relations import column_of, columns_in, is_per_row, render_lowered
from nc_accel.planner.syntax import Sql, bare, function_of, slot_of
from nc_accel.planner.values import Pins
from nc_accel.template.bins import Dimension
from nc_accel.template.source import Column, Kind, quote_name

_PARTIAL = (exp.Anonymous, exp.Array, exp.Cast, exp.Div, exp.Mod, exp.Pow, exp.Substring)
_TOTAL_FUNCTIONS = {
    *("abs", "ceil", "coalesce", "floor", "greatest", "least", "nullif", "round", "trunc", "width_bucket"),
    *("concat", "left", "length", "lower", "right", "upper", "date_bin", "date_part", "date_trunc", "to_char"),
}
_CLOCK_FUNCTIONS = {"now", "transaction_timestamp", "age"}


class Expression:
    """A lowered expression of at most one column, ready to be sent to Postgres.

    It keeps text and no syntax tree, which would be most of a cached plan's memory.
    """

    __slots__ = ("parameters", "reads_clock", "sql")

    def __init__(self, node: exp.Expr) -> None:
        self.sql = Sql(render_lowered(node, lambda _: VALUE))
        self.parameters = tuple(slot for part in node.find_all(exp.Var) if (slot := slot_of(part) or 0) < 0)
        self.reads_clock = any(
            isinstance(part, allowed.CLOCKS) or function_of(part) in _CLOCK_FUNCTIONS for part in node.walk()
        )


class Key(Expression):
    __slots__ = ("_column", "checks", "dimension", "fallible", "has_user_types", "may_hold_times", "uses_parts")

    def __init__(self, node: exp.Expr, dimension: int, column: Column, checks: Checks) -> None:
        super().__init__(node)
        self._column = column.name
        self.dimension = dimension
        self.checks = tuple(map(Sql, checks.found))
        self.uses_parts = checks.uses_parts
        self.may_hold_times = column.kind.is_time or bool(node.find(exp.Cast, exp.Anonymous, *allowed.CLOCKS))
        """Whether a quoted literal in it could be read as a time."""
        self.has_user_types = any(cast.this == exp.DataType.Type.USERDEFINED for cast in node.find_all(exp.DataType))
        self.fallible = any(_may_fail(part, column.kind) for part in node.walk())

    def spell(self, literals: tuple[str, ...]) -> str:
        """For messages."""
        return self.sql.fill(literals).replace(VALUE, _spell_name(self._column))


@dataclass
class KeyMaker:
    model: Model
    pins: Pins

    def dimension(self, name: str) -> int | None:
        return next((at for at, dimension in enumerate(self.model.dimensions) if dimension.name == name), None)

    def is_key(self, node: exp.Expr) -> bool:
        """Whether the lowered node is a value that depends on one column of the table and on nothing else."""
        if type(node) not in allowed.VALUES or isinstance(bare(node), exp.Tuple) or node.find(exp.Column):
            return False
        return len(columns_in(node)) == 1 and is_per_row(node)

    def key(self, node: exp.Expr) -> Key:
        (name,) = columns_in(node)
        at = self.dimension(name)
        if at is None:
            where = "" if column_of(bare(node)) else f" (in {spell(node)[:80]})"
            raise Refusal(
                Why.COLUMN,
                f"{name}{where} is not a dimension of template {self.model.template.name}; "
                "add it under [dimensions] and train again",
            )
        dimension = self.model.dimensions[at]
        return Key(bare(node), at, dimension.column, Checks(node, dimension, self.pins))

    def keys(self, node: exp.Expr) -> Iterator[Key]:
        """The largest keys inside a lowered node. Rows that agree on them agree on the node."""
        self.pins.effort.spend(sum(1 for _ in node.walk()) // 10)
        if self.is_key(node):
            yield self.key(node)
        elif columns_in(node):
            for child in node.iter_expressions():
                yield from self.keys(child)


def spell(node: exp.Expr) -> str:
    """A lowered expression as a person would write it."""
    return render_lowered(bare(node), _spell_name)


def _spell_name(name: str) -> str:
    return name if re.fullmatch("[a-z_][a-z0-9_]*", name) else quote_name(name)


def split_refusal(text: str, dimension: Dimension, at: int) -> Refusal:
    """Says that an expression takes several values within the bin at that position."""
    spec = dimension.spec
    if spec.parts:
        reason = f"needs more of {dimension.name} than its parts ({', '.join(spec.parts)}); add a part, or use a grain"
    elif spec.grain:
        reason = (
            f"splits a bin of one {spec.grain}{f' in zone {dimension.time_zone}' if dimension.time_zone else ''}; "
            f"keep to whole {spec.grain}s, or give {dimension.name} a finer grain"
        )
    else:
        width = spec.step or (spec.range and spec.bins and (spec.range[1] - spec.range[0]) / spec.bins)
        reason = f"splits a bin of width {width:g}; keep to the bins' edges, or give {dimension.name} a finer step"
        if spec.range and not spec.range[0] <= float(dimension.low[at] or "nan") < spec.range[1]:
            reason = (
                f"splits the bin of values outside the range {list(spec.range)} of {dimension.name}; "
                "filter to that range, or widen it in the template"
            )
    return Refusal(Why.SPLIT, f"{text[:200]} {reason}")


def _may_fail(node: exp.Expr, kind: Kind) -> bool:
    """Whether the operation could fail for some values of a column of that kind, short of an overflow."""
    if not isinstance(node, _PARTIAL) or not columns_in(node):
        return False
    if isinstance(node, exp.Div | exp.Mod):
        return bool(columns_in(node.expression))
    if isinstance(node, exp.Cast):
        from_text = (
            kind == Kind.TEXT or node.this.find(exp.DPipe, exp.Substring) or "to_char" in map(function_of, node.walk())
        )
        return bool(from_text) and not node.to.is_type("text", "varchar")
    return function_of(node) not in _TOTAL_FUNCTIONS
