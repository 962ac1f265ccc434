"""One statement, from its shape to its rewritten form and the cells to run that on.

Once for each shape (`shapes`):  `syntax.parse` -> `scans.find_scans` -> `rewrite.rewrite`
For each statement:  admit -> `selection` -> `route.route` -> `fields` or `direct`
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from nc_accel.engines.model import Model
from nc_accel.engines.request import Cells, Op, Request
from nc_accel.planner import values
from nc_accel.planner.asks import Asking, Compute, Context, Describe, Description, Fetch, Prepare
from nc_accel.planner.bounds import Bounder, Unbounded
from nc_accel.planner.compare import Role
from nc_accel.planner.direct import Table
from nc_accel.planner.display import Display
from nc_accel.planner.joins import JoinedView
from nc_accel.planner.lexer import Statement
from nc_accel.planner.margin import without_margins
from nc_accel.planner.probes import RELATIVE_TIME, Labels, Probes
from nc_accel.planner.refusal import Refusal, Why
from nc_accel.planner.rewrite import Plan, ScanPlan, tail
from nc_accel.planner.route import Question, route
from nc_accel.planner.selection import Selection, Selector
from nc_accel.planner.settings import Settings
from nc_accel.planner.shapes import Shapes
from nc_accel.planner.syntax import without_cursor
from nc_accel.planner.values import Arguments, Oid, Parameters
from nc_accel.template.source import Kind, quote_name

MAX_CELLS = 200_000
"""A scan that yields more cells is forwarded."""

_INLINE_CELLS = 2_000
_LABELLED_GROUPS = 5_000
_NO_PARAMETERS = Parameters()


@dataclass
class Decision:
    sql: str
    parameters: Parameters
    route: str
    error_bound: float
    settings: Settings
    cells: int
    estimates: tuple[tuple[Model, Request, Cells], ...]
    roles: tuple[Role, ...]
    described: Description
    table: Table | None
    """The result itself, if the caller can send it and it is plain enough. There are then no parameters."""


class _Answer(NamedTuple):
    scan: ScanPlan
    selection: Selection
    cells: Cells
    bound: float


class Planner:
    """Plans statements for one model."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.network_suspended = False
        self.view = JoinedView(model.source)
        self._probes = Probes(model.dimensions)
        self._shapes = Shapes(model, self.view)
        self._selector = Selector(self._probes)
        self._integers = frozenset(m.column.name for m in model.measures if m.column.kind == Kind.INTEGER)

    def decide(self, statement: Statement, arguments: Arguments, direct: bool = False) -> Asking[Decision]:
        """With `direct`, the caller can send rows itself. Raises a Refusal where Postgres should answer."""
        plan, context = yield from self._shapes.plan(statement, arguments)
        original = None if plan.cursor else context.described
        if original is None and (original := plan.described if plan.self_contained else None) is None:
            original = plan.described = yield _describe(statement, arguments.parameters)
        answers = []
        for scan in plan.scans:
            selection = yield from self._selector.select(scan, arguments, context)
            cells, bound = yield from route(self.model, self._question(scan, selection, arguments), context.settings)
            if len(cells) > MAX_CELLS:
                raise Refusal(Why.LIMIT, f"the answer needs more than {MAX_CELLS:,} cells; group more coarsely")
            answers.append(_Answer(scan, selection, cells, bound))
        sql, described = yield from _prepare(plan, arguments)
        if described.columns != original.columns and original is plan.described:
            original = yield _describe(statement, arguments.parameters)  # A literal can be in a type: numeric(10, 2).
        if described.columns != original.columns:
            raise Refusal(Why.REJECTED, "the rewritten statement would change a column's name or type")
        count = sum([len(answer.cells) for answer in answers])
        table, parameters = None, _NO_PARAMETERS
        if direct and count <= _INLINE_CELLS:
            table = yield from self._table(answers[0], described, arguments, context)
        if table is None:
            encode = partial(self._encode, plan, answers, arguments)
            parameters = (yield Compute(encode)) if count > _INLINE_CELLS else encode()
        estimates = [(self.model, one.selection.request, one.cells) for one in answers if not one.cells.exact]
        return Decision(
            sql,
            parameters,
            "network" if estimates else "rollup",
            max([answer.bound for answer in answers]),
            context.settings,
            count,
            tuple(estimates),
            plan.roles,
            described,
            table,
        )

    def _table(
        self, answer: _Answer, described: Description, arguments: Arguments, context: Context
    ) -> Asking[Table | None]:
        scan, selection, cells, _ = answer
        if not scan.listing or not values.COMPARABLE.issuperset([oid for _, oid, _ in described.columns]):
            return None
        labels: dict[tuple[int, str], Labels] = {}
        for at, partition in selection.partitions.items():
            if partition.grouping.size > _LABELLED_GROUPS:
                return None
            if not (found := (yield from self._probes.labels(partition, scan.keys[at], arguments))):
                return None
            labels |= found
        return scan.listing.table(cells, labels, arguments.literals, context)

    def _encode(self, plan: Plan, answers: list[_Answer], arguments: Arguments) -> Parameters:
        fields = [(item, answer) for answer in answers for item in answer.scan.fields]
        data = [item.encode(answer.cells, answer.selection.partitions) for item, answer in fields]
        formats = [item.format for item, _ in fields]
        if self.model.watermark is not None:
            data, formats = [self.model.watermark.encode(arguments.encoding), *data], [0, *formats]
        return arguments.parameters + Parameters(plan.types, tuple(formats), tuple(data))

    def requests(self, statement: Statement, arguments: Arguments) -> Asking[list[Request]]:
        """What the statement would ask of the engines."""
        plan, context = yield from self._shapes.plan(statement, arguments)
        requests = []
        for scan in plan.scans:
            requests.append((yield from self._selector.select(scan, arguments, context)).request)
        return requests

    def _question(self, scan: ScanPlan, selection: Selection, arguments: Arguments) -> Question:
        no_network = None
        if not scan.estimable:
            no_network = Refusal(Why.ENGINE, "the network answers only COUNT, SUM and AVG")
        elif self.network_suspended:
            no_network = Refusal(Why.ENGINE, "the network broke its bounds in audits and is suspended; train again")
        bound = partial(self._bound, scan.display, selection.request, arguments) if scan.display else None
        return Question(selection.request, selection.split, no_network, bound)

    def _bound(self, display: Display, request: Request, arguments: Arguments, cells: Cells) -> Asking[float]:
        bounder = Bounder(request, cells, arguments, self._integers)
        bound = bounder.bound(display)
        if self.model.watermark is None or bound == math.inf:
            return bound
        # Rows past the watermark are added exactly. They can only raise a count, but they can cancel a sum.
        sums = [stat for stat in request.stats if stat.op == Op.SUM]
        losses = [
            f"pg_catalog.sum(pg_catalog.abs({quote_name(stat.measure or '')}::double precision))" for stat in sums
        ]
        row = yield Fetch(
            f"SELECT {', '.join(['pg_catalog.count(*)', *losses])} {tail(self.model, 1)}",
            Parameters((Oid.text,), (0,), (self.model.watermark.encode(arguments.encoding),)),
        )
        added, *masses = (values.from_binary(oid, data, "") if data else 0 for oid, data in zip(*row, strict=True))
        if added and (not bounder.is_direct(display) or any(stat.op == Op.MEAN for stat in request.stats)):
            raise Unbounded("rows past the watermark change its averages or its choice of groups")
        for stat, mass in zip(sums, masses, strict=True):
            tallest = (np.abs(cells.values[stat]) - cells.margins[stat]).max(initial=0)
            if mass != 0:
                bound = max(bound, cells.bounds[stat] * tallest / (tallest - mass)) if tallest > mass else math.inf
        return bound


def _prepare(plan: Plan, arguments: Arguments) -> Asking[tuple[str, Description]]:
    """The rewritten statement, once Postgres has accepted it."""
    literals = arguments.literals
    sql, types = plan.sql.fill(literals), arguments.parameters.types + plan.types
    reusable = plan.self_contained and not RELATIVE_TIME.search(" ".join([literals[at] for at in plan.sql.slots]))
    described = yield Prepare(plan.cursor + sql, types, reusable, not plan.self_contained)
    if plan.cursor:
        described = yield Describe(sql, types)
    return plan.cursor + sql, described


def _describe(statement: Statement, parameters: Parameters) -> Describe:
    return Describe(without_margins(without_cursor(statement.sql)), parameters.types)
