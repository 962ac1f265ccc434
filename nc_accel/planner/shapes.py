"""Plans, cached by the shape of their statement, so that new literals cost no parse."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from weakref import WeakSet

from cachetools import LRUCache

from nc_accel.engines.model import Model
from nc_accel.planner.asks import Admit, Asking, Compute, Context
from nc_accel.planner.compare import Role, roles_of
from nc_accel.planner.joins import JoinedView
from nc_accel.planner.keys import KeyMaker
from nc_accel.planner.lexer import Statement
from nc_accel.planner.refusal import Refusal, Why
from nc_accel.planner.rewrite import Plan, rewrite
from nc_accel.planner.scans import Scan, find_scans
from nc_accel.planner.syntax import Parsed, Sql, parse
from nc_accel.planner.values import Arguments, Pins, type_of_literal

_CACHED_TEXT = 100_000
"""A plan's memory grows with its statement's length, so the cache is measured in characters."""
_HELD_DRAFTS = 8
"""When many clients bring new shapes at once, as after a retrain, the others are parsed twice to save memory."""


@dataclass(frozen=True)
class _Entry:
    """What is known of a shape, for certain values of its pinned slots."""

    pins: dict[int, Hashable]
    weight: int
    admit: Admit | None = None
    refusal: tuple[Why, Sql] | None = None
    plan: Plan | None = None
    types: tuple[int, ...] = ()


@dataclass(eq=False)
class _Draft:
    parsed: Parsed
    roles: tuple[Role, ...]
    scans: list[Scan]
    maker: KeyMaker


def _weight(entries: list[_Entry]) -> int:
    return sum(entry.weight for entry in entries)


class Shapes:
    def __init__(self, model: Model, view: JoinedView) -> None:
        self._model = model
        self._view = view
        self._cache: LRUCache[Hashable, list[_Entry]] = LRUCache(_CACHED_TEXT, _weight)
        self._drafts: WeakSet[_Draft] = WeakSet()

    def plan(self, statement: Statement, arguments: Arguments) -> Asking[tuple[Plan, Context]]:
        """Also has the connection admitted, and settles the types of the arguments' parameters."""
        shape = statement.shape, tuple(map(type_of_literal, statement.literals)), arguments.parameters.types
        draft = None
        for entry in self._cache.get(shape, ()):
            if all(arguments.raw(slot) == raw for slot, raw in entry.pins.items()):
                break
        else:
            entry, draft = yield Compute(lambda: self._begin(statement, arguments))
            self._keep(shape, entry)
        if entry.admit:
            context = yield entry.admit
            if context.described:
                arguments.parameters = replace(arguments.parameters, types=context.described.types)
            if not entry.refusal and (entry.plan is None or entry.types != arguments.parameters.types):
                earlier, entry = entry, (yield from _aside(self._complete(entry, draft, statement, arguments)))
                self._keep(shape, entry, earlier)
            if entry.plan:
                return entry.plan, context
        assert entry.refusal
        raise Refusal(entry.refusal[0], entry.refusal[1].fill(arguments.literals).replace("\0", ""))

    def _keep(self, shape: Hashable, entry: _Entry, instead_of: _Entry | None = None) -> None:
        others = [other for other in self._cache.get(shape, ()) if other is not instead_of]
        self._cache[shape] = [entry, *others][: min(32, max(_CACHED_TEXT // 8 // entry.weight, 1))]

    def _begin(self, statement: Statement, arguments: Arguments) -> tuple[_Entry, _Draft | None]:
        entry, draft = self._analyse(statement, arguments)
        if draft is None or len(self._drafts) >= _HELD_DRAFTS:
            return entry, None
        self._drafts.add(draft)
        return entry, draft

    def _analyse(self, statement: Statement, arguments: Arguments) -> tuple[_Entry, _Draft | None]:
        """As far as planning can go without Postgres."""
        pins, weight = Pins(arguments), len(statement.sql) + 100
        maker = KeyMaker(self._model, pins)
        try:
            try:
                parsed = parse(statement, len(arguments.parameters.values))
                roles = tuple(role for _, role in roles_of(parsed.tree, pins.effort))
                draft = _Draft(parsed, roles, find_scans(parsed.tree, maker, self._view), maker)
            except RecursionError:
                raise Refusal(Why.LIMIT, "the statement nests too deeply") from None
            return _Entry(dict(pins), weight, self._admit(draft)), draft
        except Refusal as refusal:
            return _Entry(dict(pins), weight, refusal=(refusal.why, Sql(refusal.reason))), None

    def _complete(
        self, entry: _Entry, draft: _Draft | None, statement: Statement, arguments: Arguments
    ) -> Asking[_Entry]:
        draft, types = draft or self._analyse(statement, arguments)[1], arguments.parameters.types
        assert draft
        try:
            plan = yield from rewrite(draft.parsed, draft.roles, draft.scans, draft.maker, types)
        except Refusal as refusal:
            return replace(entry, pins=dict(draft.maker.pins), plan=None, refusal=(refusal.why, Sql(refusal.reason)))
        return replace(entry, pins=dict(draft.maker.pins), plan=plan, types=types)

    def _admit(self, draft: _Draft) -> Admit:
        model = self._model
        joined = {len(scan.rows.reads) > 1 for scan in draft.scans}
        if len(joined) > 1 or (True in joined and model.watermark is not None):
            raise Refusal(Why.RELATION, f"name the view {model.source.name} in place of its join")
        reads: dict[str, set[str]] = {}
        for read in (read for scan in draft.scans for read in scan.rows.reads):
            reads.setdefault(read.name, set()).update(read.columns)
            if model.watermark is not None:
                reads[read.name].add(model.template.append_only or "")
        tables = tuple((name, tuple(sorted(columns))) for name, columns in reads.items())
        return Admit(tables, draft.parsed.names, True in joined)


def _aside(asking: Asking[_Entry]) -> Asking[_Entry]:
    """Runs each step between asks off the event loop."""

    def step(reply: Any) -> Any:
        try:
            return asking.send(reply)
        except StopIteration as done:
            return done.value

    reply = None
    while not isinstance(found := (yield Compute(partial(step, reply))), _Entry):
        reply = yield found
    return found
