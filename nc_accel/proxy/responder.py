"""Answers one statement, by driving the planner over the client's own connection."""

import codecs
import logging
import time
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

from nc_accel.catalog.watch import Served
from nc_accel.planner.asks import Admit, Ask, Asking, Compute, Context, Describe, Fetch, Prepare
from nc_accel.planner.compare import true_error
from nc_accel.planner.margin import without_margins
from nc_accel.planner.planner import Decision
from nc_accel.planner.refusal import Refusal, Why
from nc_accel.planner.values import Arguments, Oid, Parameters, array_element, write_array
from nc_accel.proxy import backend, report, wire
from nc_accel.proxy.accelerator import Accelerator, Candidate
from nc_accel.proxy.backend import MAX_PREPARED, Backend, Failed, Skipped, Task
from nc_accel.proxy.commands import QUERIES, Asked, Command
from nc_accel.proxy.guard import Guard
from nc_accel.proxy.relay import Relay

OLDEST_POSTGRES = 14

_log = logging.getLogger(__name__)
_EXPLAIN_JSON = b'SELECT $1::pg_catalog.json AS "QUERY PLAN"'
_EXPLAIN_TEXT = b'SELECT pg_catalog.unnest($1) AS "QUERY PLAN"'


@dataclass
class Response:
    """What to do with a statement. Without a `name`, Postgres gets it as it is."""

    name: bytes | None = None
    """The prepared statement that gives the answer."""
    parameters: Parameters | None = None
    served: Served | None = None
    decision: Decision | None = None
    refusal: Refusal | None = None
    admitted: bool = False


class _Planning:
    """The planner's generator. It can run ahead while Postgres runs the guard's look, as far as it needs no I/O."""

    def __init__(self, asking: Asking[Decision], server: Backend, encoding: str) -> None:
        self._asking, self._server, self._encoding = asking, server, encoding
        self._early: Ask | Decision | Exception | None = None
        self.name: bytes | None = None
        """The prepared statement that gives the answer."""

    def run_ahead(self, guess: Context) -> None:
        """Supposes that the look will find what it found the last time."""
        try:
            step = self.step(guess)
            if isinstance(step, Prepare) and step.reusable:
                found = self._server.prepared(step.sql.encode(self._encoding), step.types, guess.key)
                if found:
                    self.name, step = found[0], self.step(found[1])
            self._early = step
        except Exception as error:
            self._early = error

    def step(self, reply: Any) -> Ask | Decision:
        early, self._early = self._early, None
        if isinstance(early, Exception):
            raise early
        try:
            return early or self._asking.send(reply)
        except StopIteration as done:
            return done.value


@lru_cache
def python_encoding(name: bytes) -> str:
    """Text that the codec cannot read or write is forwarded, so ASCII is a safe last resort."""
    try:
        return codecs.lookup(name.decode().replace("WIN", "cp")).name
    except (LookupError, UnicodeError):
        return "ascii"


class Responder:
    def __init__(self, accelerator: Accelerator, relay: Relay, database: str) -> None:
        self.server = Backend(relay)
        self._accelerator = accelerator
        self._relay = relay
        self._database = database
        self._contexts: dict[Hashable, Context] = {}
        self._guard = Guard(self.server, accelerator.watcher)

    @property
    def encoding(self) -> str:
        return python_encoding(self._relay.parameters.get(b"client_encoding", b"UTF8"))

    def candidates(self, command: Command) -> list[Candidate]:
        if command.hint.exact or command.statement.keyword not in QUERIES:
            return []
        return self._accelerator.candidates(self._database, command.statement.sql)

    def wants(self, command: Command) -> bool:
        return bool(command.explain or command.error or self.candidates(command))

    def respond(self, asked: Asked) -> Task[Response]:
        """Raises Failed or Skipped."""
        command = asked.command
        yield from self.server.settle()
        if self._relay.aborted:
            return Response(refusal=Refusal(Why.TRANSACTION, "the transaction has failed"))
        if command.error:
            yield from self.server.reject(wire.error("22023", f"nc_accel: {command.error}", encoding=self.encoding))
        if command.explain:
            return (yield from self._explain(command, asked.parameters))
        response = yield from self._decide(asked)
        if response.served and response.decision and response.decision.settings.notices:
            details = report.accelerated(response.served, response.decision)
            self._relay.held += wire.notice(report.summary(details), report.to_json(details), self.encoding)
        elif response.refusal and response.refusal.why == Why.SESSION:
            self._relay.held += wire.warning(f"nc_accel: not accelerated: {response.refusal.reason}", self.encoding)
        return response

    def _decide(self, asked: Asked) -> Task[Response]:
        if asked.command.hint.exact:
            return Response(refusal=Refusal(Why.EXACT, "the statement has the hint /*+ EXACT */"))
        version = self._relay.parameters.get(b"server_version", b"")[:2]
        if not version.isdigit() or int(version) < OLDEST_POSTGRES:
            return Response(refusal=Refusal(Why.ENGINE, f"acceleration needs Postgres {OLDEST_POSTGRES} or later"))
        responses = []
        for candidate in self.candidates(asked.command):
            response = Response(served=candidate.served)
            try:
                yield from self._drive(candidate, asked, response)
                return response
            except Refusal as refusal:
                response.refusal = refusal
            except UnicodeError:
                response.refusal = Refusal(Why.ENGINE, "a value cannot be written in the client's encoding")
            except (Failed, Skipped):
                raise
            except Exception as error:  # Whatever goes wrong in planning, Postgres still has the answer.
                _log.warning("planning failed", extra={"error": type(error).__name__})
                _log.debug("planning failed", exc_info=True)
                response.refusal = Refusal(Why.INTERNAL, f"planning failed with {type(error).__name__}")
            if response.refusal.why != Why.NO_TEMPLATE:
                responses.append(response)
        missing = Refusal(Why.NO_TEMPLATE, "no trained template covers the statement's tables; register and train one")
        return max(responses, key=lambda response: response.admitted, default=Response(refusal=missing))

    def _drive(self, candidate: Candidate, asked: Asked, response: Response) -> Task[None]:
        command, parameters, prepared, direct = asked
        served, planner, _ = candidate
        planner.network_suspended = (served.model.template.name, served.version) in self._accelerator.suspended
        server, encoding = self.server, self.encoding
        statement = command.statement

        def start() -> _Planning:
            arguments = Arguments(statement.literals, parameters, encoding)
            return _Planning(planner.decide(statement, arguments, direct), server, encoding)

        planning, context = start(), None
        reply: Any = None
        while not isinstance(ask := planning.step(reply), Decision):
            if isinstance(ask, Admit) and context:
                reply = context
            elif isinstance(ask, Admit):
                kind = command.hint, None if prepared is None else (statement.shape, parameters.types)
                guess = self._contexts.pop(kind, None)
                meanwhile = partial(planning.run_ahead, guess) if guess else None
                reply = context = yield from self._guard.admit(ask, served, asked, encoding, meanwhile)
                self._contexts[kind], response.admitted = context, True
                if len(self._contexts) > MAX_PREPARED:
                    del self._contexts[next(iter(self._contexts))]
                if guess and guess != context:
                    planning, reply = start(), None
            elif isinstance(ask, Compute):
                reply = yield ask
            elif isinstance(ask, Describe):
                reply = yield from server.describe(ask.sql.encode(encoding), ask.types)
            elif ask.fallible and not server.can_undo:
                raise Refusal(Why.TRANSACTION, "a step could fail, and this pipeline could not undo that; use BEGIN")
            elif isinstance(ask, Fetch):
                reply = yield from server.fetch(ask.sql.encode(encoding), ask.parameters)
            else:
                scope = context.key if context and ask.reusable else object()
                planning.name, reply = yield from server.prepare(ask.sql.encode(encoding), ask.types, scope)
        response.name, response.decision, response.parameters = planning.name, ask, ask.parameters

    def _explain(self, command: Command, parameters: Parameters) -> Task[Response]:
        assert command.explain
        server, encoding = self.server, self.encoding
        checked = backend.run_fresh(command.plain.encode(encoding), parameters).then(backend.describe(backend.SCRATCH))
        types = backend.description_of((yield from server.send(checked, undo=False, keep_rows=False))).types
        parameters = replace(parameters, types=types)
        response = yield from self._decide(Asked(command, parameters))
        if response.served and response.decision:
            details = report.accelerated(response.served, response.decision)
        else:
            assert response.refusal
            details = report.forwarded(response.refusal, response.served if response.admitted else None)
        if command.explain.analyze:
            details |= yield from self._analyze(command, parameters, response.decision is not None)
        if command.explain.json:
            sql, answer = _EXPLAIN_JSON, Parameters((Oid.text,), (0,), (report.to_json(details).encode(),))
        else:
            lines = [line.encode(encoding, "replace").decode(encoding) for line in report.to_lines(details)]
            array = write_array(Oid.text, len(lines), b"".join(array_element(line, encoding) for line in lines))
            sql, answer = _EXPLAIN_TEXT, Parameters((Oid._text,), (1,), (array,))
        name, _ = yield from server.prepare(sql, answer.types)
        return Response(name, answer)

    def _analyze(self, command: Command, parameters: Parameters, accelerated: bool) -> Task[report.Report]:
        """Runs the statement both ways. The accelerated time is that of a repeat, with the shape already planned."""
        found: report.Report = {}
        started = time.perf_counter()
        response = (yield from self._decide(Asked(command, parameters))) if accelerated else Response()
        if response.decision and response.name:
            shown = yield from self.server.send(backend.run(response.name, response.decision.parameters), undo=False)
            found["accelerated_ms"] = round((time.perf_counter() - started) * 1000, 3)
        started = time.perf_counter()
        exact = backend.run_fresh(without_margins(command.statement.sql).encode(self.encoding), parameters)
        truth = yield from self.server.send(exact, undo=False, keep_rows=response.decision is not None)
        found["postgres_ms"] = round((time.perf_counter() - started) * 1000, 3)
        if decision := response.decision:
            rows = [[wire.read_row(row) for row in backend.rows_of(replies)] for replies in (shown, truth)]
            found["true_error"] = yield Compute(lambda: true_error(rows[0], rows[1], decision.roles))
        return found
