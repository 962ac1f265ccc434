"""One statement, from its shape to its rewritten form and the cells to run that on.

Once for each shape (`shapes`):  `syntax.parse` -> `scans.find_scans` -> `rewrite.rewrite`
For each statement:  admit -> masks (`filters`) and groups (`probes`) -> `route.route` -> `fields`
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from nc_accel.engines.model import Model
from nc_accel.engines.request import Cells, Op, Request
from nc_accel.planner import values
from nc_accel.planner.asks import Asking, Compute, Context, Describe, Fetch, Prepare
from nc_accel.planner.bounds import Bounder, Unbounded
from nc_accel.planner.compare import Role
from nc_accel.planner.display import Display
from nc_accel.planner.filters import Condition, Masker, Share, both
from nc_accel.planner.joins import JoinedView
from nc_accel.planner.keys import Key, split_refusal
from nc_accel.planner.lexer import Statement
from nc_accel.planner.margin import without_margins
from nc_accel.planner.probes import RELATIVE_TIME, Partition, Probes, Scale
from nc_accel.planner.refusal import Refusal, Why
from nc_accel.planner.rewrite import ScanPlan, tail
from nc_accel.planner.route import Question, route
from nc_accel.planner.settings import Settings
from nc_accel.planner.shapes import Shapes
from nc_accel.planner.syntax import without_cursor
from nc_accel.planner.values import Arguments, Oid, Parameters
from nc_accel.template.source import Kind, quote_name

MAX_CELLS = 200_000
"""A scan that yields more cells is forwarded."""

_INLINE_CELLS = 2_000
_CACHED_SHARES = 500_000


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


@dataclass
class Selection:
    """One scan of one statement, as the engines see it."""

    request: Request
    partitions: dict[int, Partition] = field(default_factory=dict)
    split: Refusal | None = None


class Planner:
    """Plans statements for one model."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.network_suspended = False
        self.view = JoinedView(model.source)
        self._probes = Probes(model.dimensions)
        self._shapes = Shapes(model, self.view)
        self._shares: dict[Hashable, Share] = {}
        self._share_bins = 0
        self._integers = frozenset(m.column.name for m in model.measures if m.column.kind == Kind.INTEGER)

    def decide(self, statement: Statement, arguments: Arguments) -> Asking[Decision]:
        """Raises a Refusal where Postgres should answer."""
        plan, context = yield from self._shapes.plan(statement, arguments)
        client = arguments.parameters
        described = (None if plan.cursor else context.described) or plan.described
        if described is None or (described is plan.described and not plan.self_contained):
            described = plan.described = yield _describe(statement, client)
        answers = []
        for scan in plan.scans:
            selection = yield from self._select(scan, arguments, context)
            cells, bound = yield from route(self.model, self._question(scan, selection, arguments), context.settings)
            if len(cells) > MAX_CELLS:
                raise Refusal(Why.LIMIT, f"the answer needs more than {MAX_CELLS:,} cells; group more coarsely")
            answers.append((scan, selection, cells, bound))
        sql, types = plan.sql.fill(arguments.literals), client.types + plan.types
        reusable = plan.self_contained and not (plan.sql.has_slots and RELATIVE_TIME.search(sql))
        rewritten = yield Prepare(plan.cursor + sql, types, reusable, not plan.self_contained)
        if plan.cursor:
            rewritten = yield Describe(sql, types)
        if rewritten.columns != described.columns and described is plan.described:
            described = yield _describe(statement, client)  # A literal can be part of a type, as in numeric(10, 2).
        if rewritten.columns != described.columns:
            raise Refusal(Why.REJECTED, "the rewritten statement would change a column's name or type")

        def encode() -> list[bytes]:
            return [item.encode(cells, chosen.partitions) for scan, chosen, cells, _ in answers for item in scan.fields]

        count = sum(len(cells) for _, _, cells, _ in answers)
        data = (yield Compute(encode)) if count > _INLINE_CELLS else encode()
        formats = [item.format for scan in plan.scans for item in scan.fields]
        if self.model.watermark is not None:
            data, formats = [self.model.watermark.encode(arguments.encoding), *data], [0, *formats]
        estimates = tuple((self.model, chosen.request, cells) for _, chosen, cells, _ in answers if not cells.exact)
        return Decision(
            plan.cursor + sql,
            Parameters(types, (*client.formats, *formats), (*client.values, *data)),
            "network" if estimates else "rollup",
            max(bound for _, _, _, bound in answers),
            context.settings,
            count,
            estimates,
            plan.roles,
        )

    def requests(self, statement: Statement, arguments: Arguments) -> Asking[list[Request]]:
        """What the statement would ask of the engines."""
        plan, context = yield from self._shapes.plan(statement, arguments)
        requests = []
        for scan in plan.scans:
            requests.append((yield from self._select(scan, arguments, context)).request)
        return requests

    def _select(self, scan: ScanPlan, arguments: Arguments, context: Context) -> Asking[Selection]:
        masker = Masker(self._probes, arguments, context)
        shares: dict[int, Share] = {}
        cuts: list[tuple[Key, Share]] = []
        probed: list[tuple[Key, Scale]] = []
        for condition in scan.conditions:
            key = condition.whole
            identity = context.key, condition.form, *map(arguments.typed, condition.slots)
            share = self._shares.get(identity)
            if share is None and condition.term and (share := (yield from masker.share(condition.term))):
                self._remember(condition, identity, share)
            if share is None:
                scale = yield from self._probes.scale(key, arguments, context)
                if scale.type != Oid.bool:
                    raise Refusal(Why.SYNTAX, f"{key.text.fill(arguments.literals)} is not a condition")
                share = Share(scale.true.copy(), False)
                share.mask[scale.unsteady] = 1  # Refused below, unless another condition leaves these bins out.
                probed.append((key, scale))
            if share.split:
                cuts.append((key, share))
            shares[key.dimension] = both(shares[key.dimension], share) if key.dimension in shares else share
        partitions = {}
        for at, keys in scan.keys.items():
            scales: dict[Scale, None] = {}
            for key in keys:
                scale = yield from self._probes.scale(key, arguments, context)
                probed.append((key, scale))
                scales[scale] = None
            partitions[at] = self._probes.partition(at, tuple(scales), arguments.encoding)
        masks = {at: share.mask for at, share in shares.items()}
        for key, scale in probed:
            bins = scale.unsteady
            if len(bins) and len(bins := bins[masks[key.dimension][bins] > 0] if key.dimension in masks else bins):
                raise self._split(key, bins[0], arguments)
        request = Request(masks, {at: partition.grouping for at, partition in partitions.items()}, scan.stats)
        for key, share in cuts:
            if len(bins := np.flatnonzero((share.mask < 1) & (masks[key.dimension] > 0))):
                return Selection(request, partitions, self._split(key, bins[0], arguments))
        return Selection(request, partitions)

    def _remember(self, condition: Condition, identity: Hashable, share: Share) -> None:
        """A dashboard sends each of its filters with every chart."""
        self._share_bins += len(share.mask) + 100 * (1 + len(condition.slots))
        if self._share_bins > _CACHED_SHARES:
            self._shares, self._share_bins = {}, 0
        elif condition.form:
            self._shares[identity] = share

    def _split(self, key: Key, at: int, arguments: Arguments) -> Refusal:
        return split_refusal(key.text.fill(arguments.literals), self.model.dimensions[key.dimension], at)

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


def _describe(statement: Statement, parameters: Parameters) -> Describe:
    return Describe(without_margins(without_cursor(statement.sql)), parameters.types)
