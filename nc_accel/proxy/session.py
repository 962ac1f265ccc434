"""One client's connection, from the end of authentication on. Bytes in, bytes out: no I/O.

The client's messages pass straight through, until a Query or a Bind that the proxy might answer. The rest of the
client's stream then waits while a task (`responder`) talks to the backend, and decides between the statement as it
came and its rewritten form. Parse is never held up: parameters are known only at Bind.
"""

import re
import time
from collections import deque
from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from nc_accel.planner.asks import Compute
from nc_accel.planner.lexer import MAX_STATEMENT, lex
from nc_accel.planner.refusal import Refusal, Why
from nc_accel.planner.values import Parameters
from nc_accel.proxy import wire
from nc_accel.proxy.accelerator import Accelerator
from nc_accel.proxy.backend import Failed, Skipped, Task
from nc_accel.proxy.commands import QUERIES, Command, can_split, read_command
from nc_accel.proxy.link import Link, Outcome
from nc_accel.proxy.relay import Relay
from nc_accel.proxy.responder import Responder, Response

MAX_HELD = 4 * MAX_STATEMENT
"""A longer message is passed on in pieces, unread."""

_MAX_STATEMENTS = 1024
_QUERY, _PARSE, _BIND, _EXECUTE, _DESCRIBE, _CLOSE, _SYNC, _CALL, _COPY_DONE, _COPY_FAIL = b"QPBEDCSFcf"
_KNOWN = frozenset(b"QPBEDCSFHXdcf")
_READ = frozenset(b"QPBC")
_NAME = 63
"""Postgres looks only at this many bytes of a statement's name."""
_OF_INTEREST = re.compile(
    rb"(?:count|sum|avg|min|max|var\w*+|stddev\w*+|bool_\w++)\"?\s*+[(/-]|group|distinct|having|nc_accel|approx|/\*\+"
)
_NEVER = (b"insert", b"update", b"delete")
_unpack = wire.HEADER.unpack_from


@dataclass(slots=True)
class _Prepared:
    command: Command
    types: tuple[int, ...]
    epoch: int
    position: tuple[int, int]
    """The batch of its Parse, and its place in that."""


class Session:
    def __init__(self, accelerator: Accelerator, link: Link, startup_parameters: Mapping[str, str]) -> None:
        self._link = link
        self._observer = accelerator.observer
        self._relay = relay = Relay(link, self)
        database = startup_parameters.get("database") or startup_parameters.get("user", "")
        self._responder = Responder(accelerator, relay, database)
        self._statements: dict[bytes, _Prepared] = {}
        """The client's prepared statements that are of interest."""
        self._outcomes: deque[tuple[int, float, str, Response]] = deque(maxlen=_MAX_STATEMENTS)
        self._task: Task[None] | None = None
        self._buffer = b""
        self._passing = 0
        self._syncs_since_execute = self._sent_before_sync = 0
        self.from_server = relay.feed

    @property
    def idle(self) -> bool:
        """Whether the connection is between transactions, with nothing under way."""
        relay = self._relay
        return not (self._task or self._buffer or relay.in_block or relay.sent or relay.asked > relay.answered)

    @property
    def backlog(self) -> int:
        """The client's bytes that are waiting for a task."""
        return len(self._buffer) if self._task else 0

    def close(self) -> None:
        if task := self._task:
            self._task = None
            task.close()

    def from_client(self, data: bytes) -> None:
        if self._buffer:
            data, self._buffer = self._buffer + data, b""
        if self._task:
            self._buffer = data
        else:
            self._pump(data)

    def _pump(self, data: bytes, out: bytes = b"") -> None:
        """Passes on `out`, then the client's messages until one starts a task."""
        relay, size, at, start = self._relay, len(data), self._passing, 0
        task = None
        while at + 5 <= size:
            kind, length = _unpack(data, at)
            if kind not in _KNOWN:
                raise wire.ProtocolError(f"invalid frontend message type {kind}")
            if not 4 <= length < wire.MAX_MESSAGE:
                raise wire.ProtocolError(f"invalid message length {length}")
            end = at + length + 1
            if kind in _READ:
                if size < (end if length <= MAX_HELD else at + 6 + _NAME):
                    break
                found = self._read(kind, data[at:end] if length <= MAX_HELD else data[at : at + 6 + _NAME], length)
                if isinstance(found, bytes):
                    out += data[start:at] + found
                    start = end
                elif found:
                    task, out = found, out + data[start:at]
                    start = at = end
                    break
            self._count(kind)
            at = end
        self._buffer, self._passing = data[at:], max(at - size, 0)
        if task:
            self._task, relay.unsent = task, out
            self._advance()
            return
        if out := out + data[start:at]:
            self._link.to_server(out)
        if relay.held and relay.asked == relay.answered:
            relay.write()

    def _count(self, kind: int) -> None:
        relay = self._relay
        if kind in (_QUERY, _CALL):
            relay.close_batch_by_query()
            self._syncs_since_execute = 0
        elif kind == _SYNC:
            self._syncs_since_execute += 1
            self._sent_before_sync = relay.sent
            relay.close_batch()
        elif kind in (_BIND, _EXECUTE):
            relay.sent += 1
            relay.busy = True
            self._syncs_since_execute = 0
        elif kind in (_PARSE, _DESCRIBE, _CLOSE):
            relay.sent += 1
        elif kind in (_COPY_DONE, _COPY_FAIL) and self._syncs_since_execute:
            # The server ignored the Sync after the COPY's Execute, unless the COPY failed before it got there.
            relay.lost |= self._syncs_since_execute > 1 or relay.skipping or not relay.copying
            relay.asked -= 1
            relay.sent, relay.busy = relay.sent + self._sent_before_sync, True
            self._syncs_since_execute = 0

    def _read(self, kind: int, message: bytes, length: int) -> bytes | Task[None] | None:
        """None to pass the message on; other bytes to pass on in its place; or a task that takes it over."""
        statements, whole = self._statements, length <= MAX_HELD
        if kind == _QUERY:
            if statements:
                statements.pop(b"", None)
            commands = self._commands(message[5:-1]) if whole and message[-1] == 0 else None
            return self._query(message, commands) if commands else None
        if kind == _PARSE:
            if statements:
                statements.pop(message[5:].partition(b"\0")[0][:_NAME], None)
            return self._parse(message) if whole and _OF_INTEREST.search(message.lower()) else None
        if not statements:
            return None
        if kind == _CLOSE:
            if message[5:6] == b"S":
                statements.pop(message[6:-1][:_NAME], None)
            return None
        prepared = statements.get(message[5:].partition(b"\0")[2].partition(b"\0")[0][:_NAME]) if whole else None
        return self._bind(message, prepared) if prepared else None

    def _commands(self, sql: bytes) -> list[Command] | None:
        lowered = sql.lower()
        if len(sql) > MAX_STATEMENT or lowered.startswith(_NEVER) or not _OF_INTEREST.search(lowered) or 0 in sql:
            return None
        if b"\\" in sql and self._relay.parameters.get(b"standard_conforming_strings") != b"on":
            return None
        try:
            return [read_command(statement) for statement in lex(sql.decode(self._responder.encoding))]
        except (Refusal, UnicodeError):
            return None

    def _is_wanted(self, command: Command) -> bool:
        return bool(command.explain or command.error or self._responder.candidates(command))

    def _query(self, message: bytes, commands: list[Command]) -> bytes | Task[None] | None:
        relay, encoding = self._relay, self._responder.encoding
        if any(command.plain != command.statement.sql for command in commands):
            message = wire.query(";".join(command.plain for command in commands).encode(encoding))
        if not relay.lost and any(map(self._is_wanted, commands)):
            return self._answer_query(message, commands)
        for command in commands:
            self._record(command, Response(), time.perf_counter())
        return message

    def _parse(self, message: bytes) -> bytes | None:
        relay = self._relay
        name, sql, types = wire.read_parse(message[5:])
        commands = self._commands(sql)
        if not commands or len(commands) > 1:
            return None
        (command,) = commands
        if not (relay.skipping and relay.asked == relay.answered):
            if len(self._statements) >= _MAX_STATEMENTS:
                del self._statements[next(iter(self._statements))]
            self._statements[name[:_NAME]] = _Prepared(command, types, relay.epoch, (relay.asked, relay.sent))
        if command.plain == command.statement.sql:
            return None
        return wire.parse(name, command.plain.encode(self._responder.encoding), types)

    def _bind(self, message: bytes, prepared: _Prepared) -> Task[None] | None:
        relay, command = self._relay, prepared.command
        # A statement's literals were read under the settings of its Parse.
        current = prepared.epoch == relay.epoch or not command.statement.literals or command.explain or command.error
        if current and not relay.lost and self._is_wanted(command):
            return self._answer_bind(message, wire.read_bind(message[5:]), prepared)
        self._record(command, Response(), time.perf_counter())
        return None

    def _answer_bind(self, message: bytes, bind: wire.Bind, prepared: _Prepared) -> Task[None]:
        started, relay = time.perf_counter(), self._relay
        try:
            yield from self._responder.server.settle()
            known = self._statements.get(bind.statement[:_NAME]) is prepared
            if known and len(bind.formats) == len(bind.values) >= len(prepared.types):
                types = prepared.types + (0,) * (len(bind.values) - len(prepared.types))
                parameters = Parameters(types, bind.formats, bind.values)
                response = yield from self._responder.respond(prepared.command, parameters, bind.statement)
                self._record(prepared.command, response, started)
                if response.name and (answer := response.parameters):
                    message = wire.bind(bind.portal, response.name, answer.formats, answer.values, bind.results)
        except Failed as failure:
            relay.fail(failure.error)
        except Skipped:
            pass
        self._send(message)

    def _answer_query(self, message: bytes, commands: list[Command]) -> Task[None]:
        """Answers through the extended protocol, whose extra replies the relay hides."""
        started, relay, server = time.perf_counter(), self._relay, self._responder.server
        try:
            yield from server.settle()
        except Skipped:
            return self._send(message)
        if relay.aborted or (len(commands) > 1 and (relay.sent or not can_split(commands, relay.in_block))):
            return self._send(message)
        try:
            for command in commands:
                response = Response()
                if self._is_wanted(command):
                    response = yield from self._responder.respond(command, Parameters(), None)
                self._record(command, response, started)
                if response.name and (answer := response.parameters):
                    bound = [wire.bind(b"", response.name, answer.formats, answer.values)]
                elif len(commands) == 1:
                    return self._send(message)
                else:
                    sql = (" " * command.statement.start + command.plain).encode(self._responder.encoding)
                    bound = [wire.parse(b"", sql), wire.bind(b"", b"")]
                relay.hiding = True
                self._send(*bound, *_DESCRIBE_AND_RUN)
        except Failed as failure:
            relay.fail(failure.error)
        except Skipped:
            pass
        self._send(_CLOSE_UNNAMED, wire.SYNC)

    def _send(self, *messages: bytes) -> None:
        """Queues messages that count as the client's own."""
        for message in messages:
            self._count(message[0])
        self._relay.unsent += b"".join(messages)

    def _advance(self, finished: Future[Any] | None = None) -> None:
        """Runs the task until it has to wait."""
        task, relay = self._task, self._relay
        if task is None:
            return
        try:
            error = finished and finished.exception()
            wait = task.throw(error) if error else task.send(finished and finished.result())
        except StopIteration:
            out, data = relay.unsent, self._buffer
            self._task, self._buffer, relay.unsent = None, b"", b""
            self._pump(data, out)
            return
        if isinstance(wait, Compute):
            self._link.offload(wait.work, self._advance)
        else:
            relay.start(wait)

    def _record(self, command: Command, response: Response, started: float) -> None:
        if command.statement.keyword in QUERIES and not command.explain:
            if command.hint.exact:
                response.refusal = Refusal(Why.EXACT, "")
            elif not (response.refusal or response.decision) and self._responder.candidates(command):
                response.refusal = Refusal(Why.SESSION, "")
            self._outcomes.append((self._relay.asked, started, command.statement.sql, response))

    # What the relay reports.

    def exchanged(self) -> None:
        self._advance()

    def ready(self, batch: int) -> None:
        while self._outcomes and self._outcomes[0][0] <= batch:
            _, started, sql, response = self._outcomes.popleft()
            self._observer.record(_outcome(sql, time.perf_counter() - started, response))

    def failed(self, batch: int, done: int) -> None:
        for name, prepared in list(self._statements.items()):
            if prepared.position[0] == batch and prepared.position[1] >= done:
                del self._statements[name]

    def deallocated(self, tag: bytes) -> None:
        self._responder.server.forget()
        if tag != b"DEALLOCATE":  # Describe finds out about a single statement that is gone.
            now = self._relay.answered, self._relay.done
            self._statements = {
                name: kept for name, kept in self._statements.items() if not name or kept.position >= now
            }


_DESCRIBE_AND_RUN = wire.describe_portal(b""), wire.execute(b"")
_CLOSE_UNNAMED = wire.close_statement(b"")


def _outcome(sql: str, seconds: float, response: Response) -> Outcome:
    served, decision = response.served, response.decision
    template, version = (served.model.template.name, served.version) if served else (None, None)
    if decision:
        return Outcome(decision.route, seconds, sql, template, version, None, decision.error_bound, decision.estimates)
    return Outcome(
        "postgres", seconds, sql, template, version, response.refusal.why if response.refusal else Why.NO_TEMPLATE
    )
