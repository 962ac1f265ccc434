"""`measure IS [NOT] NULL`, the one test of a measure that cells can answer, since they count its values."""

from typing import NamedTuple

from sqlglot import exp

from nc_accel.engines.request import ROWS, Op, Stat
from nc_accel.planner.fields import Fields
from nc_accel.planner.relations import column_of
from nc_accel.planner.syntax import bare
from nc_accel.template.spec import Template


class Presence(NamedTuple):
    """Those of a cell's rows that have a value of the measure, or those that have none."""

    measure: str
    present: bool

    def rows(self, fields: Fields) -> str:
        count = fields.stat(Stat(Op.COUNT, self.measure))
        return count if self.present else f"({fields.stat(ROWS)} - {count})"

    def settle(self, node: exp.Expr, template: Template) -> exp.Expr:
        """A copy of the lowered node, with its tests of the measure replaced by their result for these rows."""

        def result(part: exp.Expr) -> exp.Expr:
            tested = presence_of(part, template)
            return exp.Boolean(this=tested == self) if tested and tested.measure == self.measure else part

        return node.transform(result)


def presence_of(node: exp.Expr, template: Template) -> Presence | None:
    """The rows that pass a lowered condition, if it is such a test."""
    node = bare(node)
    if isinstance(node, exp.Not):
        inner = presence_of(node.this, template)
        return inner._replace(present=not inner.present) if inner else None
    if isinstance(node, exp.Is) and isinstance(node.expression, exp.Null):
        name = column_of(bare(node.this))
        if name in template.measures and name not in template.dimensions:
            return Presence(name or "", bool(node.args.get("negate")))
    return None
