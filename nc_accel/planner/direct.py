"""The rows of a statement that only lists its cells, so that the rewritten statement need not be run.

Such a statement is one SELECT of keys and of plain counts, sums and averages, with at most ORDER BY and LIMIT.
Postgres still accepts the rewritten statement, and supplies each key's text and order (`probes.Labels`). Wherever this
module gives None, Postgres runs it too.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

from sqlglot import exp

from nc_accel.engines.request import Cells, Op, Stat
from nc_accel.planner import numerals
from nc_accel.planner.aggregates import stat_of
from nc_accel.planner.asks import Context
from nc_accel.planner.fields import MeasureField
from nc_accel.planner.keys import Expression, KeyMaker
from nc_accel.planner.probes import Labels
from nc_accel.planner.relations import columns_in
from nc_accel.planner.scans import Scan, output_at
from nc_accel.planner.syntax import Sql, bare, output_name, slot_of
from nc_accel.planner.values import Oid

_CLAUSES = {"expressions", "from_", "group", "order", "limit"}


class Shown(NamedTuple):
    """An expression of one dimension in the select list or in ORDER BY."""

    dimension: int
    sql: Sql


Table = list[Sequence[bytes | None]]
"""[columns][rows] In text format."""
Value = Shown | Stat | MeasureField
"""What a column shows: a key, a count, or a measure's sum or average."""


class Sort(NamedTuple):
    column: int
    descending: bool
    nulls_first: bool


class Column(NamedTuple):
    """[cells] Both are None for NULL."""

    texts: Sequence[bytes | None]
    order: Sequence[Any]


@dataclass
class Listing:
    values: list[Value]
    """The select list, then what only ORDER BY needs."""
    width: int
    """The length of the select list."""
    sorts: list[Sort]
    limit: int | None
    """The slot of LIMIT's count."""

    def table(
        self, cells: Cells, labels: Mapping[tuple[int, str], Labels], literals: tuple[str, ...], context: Context
    ) -> Table | None:
        """`labels` has those of the scan's keys, by their dimension and SQL."""
        if not (len(cells) or cells.groups):
            return None  # Without GROUP BY there is a row even so.
        columns = []
        for value in self.values:
            if isinstance(value, Shown):
                column = _of_key(value, labels.get((value.dimension, value.sql.fill(literals))), cells)
            elif isinstance(value, Stat):
                column = _of_count(value, cells)
            elif value.measure.scale is not None:
                column = _of_numeric(value, cells)
            else:
                column = _of_float(value, cells) if context.shortest_floats else None
            if column is None:
                return None
            columns.append(column)
        shown = [column.texts for column in columns[: self.width]]
        if not self.sorts and self.limit is None:
            return shown
        rows = list(range(len(cells)))
        for sort in reversed(self.sorts):
            rows = _sorted(rows, columns[sort.column].order, sort)
        if self.limit is not None:
            count = literals[self.limit]
            if not count.isdigit() or len(count) > 18:
                return None
            rows = rows[: int(count)]
        return [[texts[row] for row in rows] for texts in shown]


def find_listing(scan: Scan, formulas: Mapping[int, exp.Expr | None], maker: KeyMaker) -> Listing | None:
    """For a statement's only scan, whose cells are its groups. `formulas` has each aggregate's, by its node's id."""
    select = scan.select
    clauses = {clause for clause, value in select.args.items() if value}
    if select.parent or scan.given or scan.residue or not clauses <= _CLAUSES:
        return None
    group = select.args.get("group")
    if not select.expressions or len(group.expressions if group else ()) != len(scan.keys):
        return None
    if any(key.reads_clock or key.has_user_types for key in scan.keys):
        return None  # Their labels would not last: a user's type can be altered at any time.
    nodes, sorts = [output.unalias() for output in select.expressions], []
    names = list(map(output_name, select.expressions))
    for item in (select.args.get("order") or exp.Order()).expressions:
        node = bare(item.this)
        position = output_at(select, node, maker)
        if isinstance(node, exp.Column) and not node.table:  # An output's name outranks a column's.
            if node.name in names:
                position = names.index(node.name)
            elif None in names:
                return None
        if position is None:
            position = len(nodes)
            nodes.append(node)
        sorts.append(Sort(position, bool(item.args.get("desc")), bool(item.args.get("nulls_first"))))
    found = [_value(bare(node), scan, formulas, maker) for node in nodes]
    values = [value for value in found if value is not None]
    limit = select.args.get("limit")
    slot = slot_of(limit.expression) if isinstance(limit, exp.Limit) and not limit.args.get("limit_options") else None
    if len(values) < len(found) or (limit and (slot is None or slot < 0)):
        return None
    return Listing(values, len(names), sorts, slot)


def _value(node: exp.Expr, scan: Scan, formulas: Mapping[int, exp.Expr | None], maker: KeyMaker) -> Value | None:
    if id(node) not in formulas:
        lowered = scan.rows.lower(node)
        at = maker.dimension(min(columns_in(lowered))) if maker.is_key(lowered) else None
        return None if at is None else Shown(at, Expression(bare(lowered)).sql)
    formula = formulas[id(node)]
    stat = stat_of(bare(formula)) if formula else None
    if stat is None or stat.op in (Op.ROWS, Op.COUNT):
        return stat
    measure = next(measure for measure in maker.model.measures if measure.column.name == stat.measure)
    return MeasureField(stat, measure) if measure.scale is not None or measure.column.base == Oid.float8.name else None


def _of_key(key: Shown, labels: Labels | None, cells: Cells) -> Column | None:
    if labels is None:
        return None  # A function of a key, such as upper(city) under GROUP BY city.
    texts, ranks = labels
    groups = cells.groups[key.dimension].tolist()
    return Column([texts[group] for group in groups], [ranks[group] for group in groups])


def _of_count(stat: Stat, cells: Cells) -> Column:
    counts = cells.values[stat].tolist()
    return Column([b"%d" % count for count in counts], counts)


def _of_numeric(field: MeasureField, cells: Cells) -> Column:
    numbers = [None if text is None else Decimal(text) for text in field.numerals(cells)]
    if field.stat.op is Op.MEAN:
        pairs = zip(numbers, field.counts(cells).tolist(), strict=True)
        numbers = [None if total is None else numerals.quotient(total, count) for total, count in pairs]
    return Column([None if number is None else numerals.write_numeric(number) for number in numbers], numbers)


def _of_float(field: MeasureField, cells: Cells) -> Column | None:
    # A numeric, in which the totals would travel, has no -0.
    numbers = [None if text is None else float(text) + 0.0 for text in field.numerals(cells)]
    if field.stat.op is Op.MEAN:
        pairs = zip(numbers, field.counts(cells).tolist(), strict=True)
        numbers = [None if total is None else total / count for total, count in pairs]
    if not all(number is None or math.isfinite(number) for number in numbers):
        return None
    return Column([None if number is None else numerals.write_float(number) for number in numbers], numbers)


def _sorted(rows: list[int], order: Sequence[Any], sort: Sort) -> list[int]:
    """Stable, so that earlier sorts break its ties."""
    nulls = [row for row in rows if order[row] is None]
    others = sorted((row for row in rows if order[row] is not None), key=order.__getitem__, reverse=sort.descending)
    return nulls + others if sort.nulls_first else others + nulls
