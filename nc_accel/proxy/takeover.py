"""The tasks that take over a client's Bind or Query, and send the server either it or what answers it."""

import time
from collections import deque
from collections.abc import Callable

from nc_accel.planner.refusal import Refusal, Why
from nc_accel.planner.values import Parameters
from nc_accel.proxy import backend, wire
from nc_accel.proxy.backend import Failed, Skipped, Task
from nc_accel.proxy.commands import QUERIES, Asked, Command, can_split
from nc_accel.proxy.link import Observer, Outcome
from nc_accel.proxy.relay import Exchange, Relay
from nc_accel.proxy.responder import Responder, Response

_DESCRIBE_AND_RUN = wire.describe_portal(b""), wire.execute(b"")
_BEGIN, _COMMIT, _ROLLBACK = map(backend.run_fresh, (b"BEGIN", b"COMMIT", b"ROLLBACK"))
_ALONE = "EXPLAIN APPROX cannot share a string with these other statements; send it by itself"


class Takeover:
    def __init__(self, responder: Responder, relay: Relay, observer: Observer) -> None:
        self._responder = responder
        self._server = responder.server
        self._relay = relay
        self._observer = observer
        self.unreported: deque[tuple[int, float, str, Response]] = deque(maxlen=1024)
        """Statements whose results are on their way: the batch, the start, the text and the response."""

    def bind(self, message: bytes, command: Command, types: tuple[int, ...], exists: Callable[[], bool]) -> Task[None]:
        """Binds the client's portal to the rewritten statement. Describe and Execute then need no help."""
        started, bind = time.perf_counter(), wire.read_bind(message[5:])
        try:
            yield from self._server.settle()
            if exists() and len(bind.formats) == len(bind.values) >= len(types):
                parameters = Parameters(types + (0,) * (len(bind.values) - len(types)), bind.formats, bind.values)
                response = yield from self._responder.respond(Asked(command, parameters, bind.statement))
                self.record(command, response, started)
                if response.name and (answer := response.parameters):
                    message = wire.bind(bind.portal, response.name, answer.formats, answer.values, bind.results)
        except Failed as failure:
            self._relay.fail(failure.error)
        except Skipped:
            pass
        self._relay.send(message)

    def query(self, message: bytes, commands: list[Command]) -> Task[None]:
        """Answers with the planner's own rows, or through the extended protocol, with its extra replies hidden."""
        started, relay = time.perf_counter(), self._relay
        try:
            yield from self._server.settle()
            if len(commands) > 1 and not relay.aborted:
                if not relay.sent and can_split(commands, relay.in_block):
                    return (yield from self._script(commands))
                if faulty := next((one for one in commands if one.explain or one.error), None):
                    commands = [faulty._replace(error=faulty.error or _ALONE)]
            response = Response()
            if len(commands) == 1:
                response = yield from self._responder.respond(Asked(commands[0], direct=not relay.sent))
            for command in commands:
                self.record(command, response, started)
            if (decision := response.decision) and decision.table is not None:
                return self._write(wire.result(decision.described.header, decision.table))
            if self._run(response):
                return self._end_query()
        except Failed as failure:
            relay.fail(failure.error)
            return relay.send(wire.SYNC)
        except Skipped:
            pass
        yield from self.forward(message)

    def forward(self, message: bytes) -> Task[None]:
        """Sends a Query as it came.

        From Postgres 18, an Execute opens an implicit transaction block that only Sync closes. After the proxy's own,
        a Query would run inside that block, and neither it nor any later one would be committed.
        """
        relay = self._relay
        if relay.unsynced and not (relay.in_block or relay.skipping):
            yield Exchange(sync=True)
        relay.send(message)

    def _script(self, commands: list[Command]) -> Task[None]:
        """Several statements, one by one. Their implicit transaction is made explicit, so that savepoints work."""
        relay, server = self._relay, self._server
        wrapped = not relay.in_block and commands[0].statement.keyword not in ("begin", "start")
        try:
            if wrapped:
                yield from server.send(_BEGIN, undo=False)
                relay.in_block = True
            for command in commands:
                started, response = time.perf_counter(), Response()
                if self._responder.wants(command):
                    response = yield from self._responder.respond(Asked(command))
                self.record(command, response, started)
                if not self._run(response):
                    sql = (" " * command.statement.start + command.plain).encode(self._responder.encoding)
                    relay.hiding = True
                    relay.send(wire.parse(b"", sql), wire.bind(b"", b""), *_DESCRIBE_AND_RUN)
            if wrapped:
                yield from server.settle()
                wrapped = False
                yield from server.send(_COMMIT, undo=False)
        except Failed as failure:
            relay.fail(failure.error)
        except Skipped:
            pass
        if wrapped:
            relay.abandon_batch()
            yield Exchange(sync=True)
            yield Exchange(*backend.UNBLOCK.then(_ROLLBACK))
        self._end_query()

    def _write(self, result: bytes) -> None:
        """Answers a Query with rows of the proxy's own. The server need not hear of it, if it is idle and tidy."""
        relay = self._relay
        if relay.unsynced or relay.extended:
            relay.held += result
            relay.hiding = True
            self._end_query()
        else:
            relay.write(result + wire.ready(relay.in_block))
            self.report(relay.asked)

    def _end_query(self) -> None:
        """Leaves the server as a Query would: without the unnamed statement and portal, and with the batch closed."""
        self._relay.send(wire.close_portal(b""), wire.close_statement(b""), wire.SYNC)
        self._relay.extended = False

    def _run(self, response: Response) -> bool:
        if not (response.name and (answer := response.parameters)):
            return False
        self._relay.hiding = True
        self._relay.send(wire.bind(b"", response.name, answer.formats, answer.values), *_DESCRIBE_AND_RUN)
        return True

    def record(self, command: Command, response: Response | None = None, started: float | None = None) -> None:
        """Notes a statement that is about to be sent. Without a response, it is forwarded unplanned."""
        if command.statement.keyword not in QUERIES or command.explain:
            return
        if not response or not (response.refusal or response.decision):
            why = Why.SESSION if self._responder.candidates(command) else Why.NO_TEMPLATE
            response = Response(refusal=Refusal(Why.EXACT if command.hint.exact else why, ""))
        self.unreported.append((self._relay.asked, started or time.perf_counter(), command.statement.sql, response))

    def report(self, batch: int) -> None:
        """Tells the observer of the statements whose results have ended."""
        while self.unreported and self.unreported[0][0] <= batch:
            _, started, sql, response = self.unreported.popleft()
            seconds, served, decision = time.perf_counter() - started, response.served, response.decision
            name, version = (served.model.template.name, served.version) if served else (None, None)
            if decision:
                bound, estimates = decision.error_bound, decision.estimates
                self._observer.record(Outcome(decision.route, seconds, sql, name, version, None, bound, estimates))
            elif response.refusal:
                self._observer.record(Outcome("postgres", seconds, sql, name, version, response.refusal.why))
