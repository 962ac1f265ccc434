"""Traces a scan's groups up to the statement's result: what is computed from them, and which are left out."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from sqlglot import exp

from nc_accel.planner import allowed
from nc_accel.planner.aggregates import stat_of
from nc_accel.planner.keys import KeyMaker
from nc_accel.planner.relations import counted_copy, cte_of, from_items, is_grouping
from nc_accel.planner.scans import output_at
from nc_accel.planner.syntax import bare, conjuncts, function_of, output_name, slot_of


@dataclass
class Keep:
    """HAVING, or an outer WHERE."""

    condition: exp.Expr


@dataclass
class Top:
    """LIMIT."""

    count: exp.Expr
    order: exp.Expr | None
    descending: bool


@dataclass
class Display:
    """All expressions are *formulas*: over stats, with the group's labels left as columns."""

    outputs: list[exp.Expr] = field(default_factory=list)
    """Those that depend on a stat."""
    cuts: list[Keep | Top] = field(default_factory=list)

    @cached_property
    def computed(self) -> list[exp.Expr]:
        """The outputs whose relative error is not just that of one stat."""
        return [node for node in self.outputs if not is_one_stat(node)]


def has_stat(node: exp.Expr) -> bool:
    return any(map(stat_of, node.walk()))


def is_one_stat(node: exp.Expr) -> bool:
    """Whether the value is a stat, at most cast to a wider type or multiplied by a constant."""
    node = bare(node)
    if isinstance(node, exp.Cast) and node.to.is_type("decimal", "double") and not node.to.expressions:
        return is_one_stat(node.this)
    if isinstance(node, exp.Mul):
        sides = (node.this, node.expression)
        return any(is_one_stat(one) and slot_of(bare(other)) is not None for one, other in (sides, sides[::-1]))
    return stat_of(node) is not None


def trace(select: exp.Select, formulas: Mapping[int, exp.Expr | None], maker: KeyMaker) -> Display | None:
    """None where the groups are joined, aggregated again, or otherwise lost from sight."""
    display = Display()
    columns: dict[str | None, exp.Expr] = {}
    order: exp.Ordered | None = None

    def formula(node: exp.Expr) -> exp.Expr:
        copy = exp.Paren(this=node.copy())
        for original, twin in list(zip(node.dfs(), copy.this.dfs(), strict=True)):
            if function_of(original) == allowed.MARGIN:
                twin.replace(exp.Null())
            elif (found := formulas.get(id(original))) is not None:
                twin.replace(found.copy())
            elif isinstance(original, exp.Column) and original.name in columns:
                twin.replace(counted_copy(columns[original.name], maker.pins.effort))
        return bare(copy)

    clause = "having"
    while True:
        if select.args.get("distinct") or select.args.get("offset"):
            return None
        outputs: list[tuple[str | None, exp.Expr]] = []
        for output in select.expressions:
            maker.pins.effort.spend(len(columns) * output.is_star)
            outputs += columns.items() if output.is_star else [(output_name(output), formula(output.unalias()))]
        if any(function_of(node) in ("unnest", "generate_series") for _, output in outputs for node in output.walk()):
            return None
        condition = select.args.get(clause)
        display.cuts += [Keep(formula(part)) for part in conjuncts(condition and condition.this)]
        if select.args.get("order"):
            first = select.args["order"].expressions[0]
            key = bare(first.this)
            named = dict(outputs).get(key.name) if isinstance(key, exp.Column) and not key.table else None
            if named is None and len(outputs) == len(select.expressions):
                position = output_at(select, key, maker)
                named = None if position is None else outputs[position][1]
            order = exp.Ordered(this=(named or formula(key)).copy(), desc=first.args.get("desc"))
        if limit := select.args.get("limit"):
            count = limit.args.get("count") or limit.args.get("expression")
            options = limit.args.get("limit_options")
            if count is None or (options and options.args.get("with_ties")):
                return None
            display.cuts.append(Top(count.copy(), order and order.this, bool(order and order.args.get("desc"))))
        if select.parent is None:
            display.outputs = [output for _, output in outputs if has_stat(output)]
            return display
        outer = _reader(select)
        if outer is None or len({name for name, _ in outputs}) < len(outputs):
            return None
        select, columns, clause, order = outer, dict(outputs), "where", None


def _reader(select: exp.Select) -> exp.Select | None:
    """The one SELECT that reads this one's rows, if it reads nothing else and keeps them apart."""
    item = select.parent
    if item is None or item.alias_column_names:
        return None
    if isinstance(item, exp.CTE):
        readers = [table for table in select.root().find_all(exp.Table) if cte_of(table) is item]
        item = readers[0] if len(readers) == 1 else None
    if item is None or item.alias_column_names or not isinstance(item.parent, exp.From):
        return None
    outer = item.parent.parent
    if any(item.args.get(key) for key in ("limit", "offset", "order")):
        return None
    return outer if isinstance(outer, exp.Select) and len(from_items(outer)) == 1 and not is_grouping(outer) else None
