"""One client's connection, from the end of authentication on. Bytes in, bytes out: no I/O.

The client's messages pass straight through, until a Query or a Bind that the proxy might answer. The rest of the
client's stream then waits while a task (`takeover`) talks to the backend, and decides between the statement as it
came and its rewritten form. Parse is never held up: parameters are known only at Bind.
"""

import re
from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from nc_accel.planner.asks import Compute
from nc_accel.planner.lexer import MAX_STATEMENT, lex
from nc_accel.planner.refusal import Refusal
from nc_accel.proxy import wire
from nc_accel.proxy.accelerator import Accelerator
from nc_accel.proxy.backend import Task
from nc_accel.proxy.commands import Command, read_command
from nc_accel.proxy.link import Link
from nc_accel.proxy.relay import Relay
from nc_accel.proxy.responder import Responder
from nc_accel.proxy.takeover import Takeover

MAX_HELD = 4 * MAX_STATEMENT
"""A longer message is passed on in pieces, unread."""

_MAX_STATEMENTS = 1024
_QUERY, _PARSE, _CLOSE = b"QPC"
_KNOWN = frozenset(b"QPBEDCSFHXdcf")
_READ = frozenset(b"QPBC")
_NAME = 63
"""Postgres looks only at this many bytes of a statement's name."""
_OF_INTEREST = re.compile(
    rb"(?:count|sum|avg|min|max|var\w*+|stddev\w*+|bool_\w++)\"?\s*+[(/-]"
    rb"|group|distinct|having|union|except|intersect|nc_accel|approx|/\*\+"
)
_DATED = re.compile(r"['$][^0-9\\]*[0-9\\]")
_NEVER = (b"insert", b"update", b"delete")
_unpack = wire.HEADER.unpack_from


@dataclass(slots=True)
class _Prepared:
    command: Command
    types: tuple[int, ...]
    epoch: int
    position: tuple[int, int]
    """The batch of its Parse, and its place in that."""


def _is_of_interest(message: bytes) -> bool:
    return bool(_OF_INTEREST.search(message.lower()))


def _is_one_dull_query(data: bytes) -> bool:
    """Whether these bytes are a whole Query without an aggregate: the usual traffic, which needs no framing."""
    size = len(data)
    return 5 <= size <= MAX_STATEMENT and _unpack(data) == (_QUERY, size - 1) and not _is_of_interest(data)


class Session:
    def __init__(self, accelerator: Accelerator, link: Link, startup_parameters: Mapping[str, str]) -> None:
        self._link = link
        self._relay = relay = Relay(link, self)
        database = startup_parameters.get("database") or startup_parameters.get("user", "")
        self._responder = Responder(accelerator, relay, database)
        self._takeover = Takeover(self._responder, relay, accelerator.observer)
        self._statements: dict[bytes, _Prepared] = {}
        """The client's prepared statements that are of interest."""
        self._task: Task[None] | None = None
        self._buffer = b""
        self._passing = 0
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
        # A session lies in reference cycles. These are its bulk, and need not wait for the collector.
        self._statements.clear()
        self._responder.server.forget()

    def from_client(self, data: bytes) -> None:
        relay = self._relay
        calm = not (self._task or self._buffer or self._passing or relay.unsynced or relay.held)
        if calm and _is_one_dull_query(data):
            self._link.to_server(data)
            self._statements.pop(b"", None)
            relay.count(_QUERY)
            return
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
            relay.count(kind)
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

    def _read(self, kind: int, message: bytes, length: int) -> bytes | Task[None] | None:
        """None to pass the message on; other bytes to pass on in its place; or a task that takes it over."""
        statements, whole = self._statements, length <= MAX_HELD
        if kind == _QUERY:
            if statements:
                statements.pop(b"", None)
            if whole and message[-1] == 0 and _is_of_interest(message) and (commands := self._commands(message[5:-1])):
                return self._query(message, commands)
            return self._takeover.forward(message) if self._relay.unsynced and whole else None
        if kind == _PARSE:
            if statements:
                statements.pop(message[5:].partition(b"\0")[0][:_NAME], None)
            return self._parse(message) if whole and _is_of_interest(message) else None
        if not statements:
            return None
        if kind == _CLOSE:
            if message[5:6] == b"S":
                statements.pop(message[6:-1][:_NAME], None)
            return None
        name = message[5:].partition(b"\0")[2].partition(b"\0")[0][:_NAME]
        prepared = statements.get(name) if whole else None
        return self._bind(message, name, prepared) if prepared else None

    def _commands(self, sql: bytes) -> list[Command] | None:
        if len(sql) > MAX_STATEMENT or sql[:6].lower() in _NEVER or 0 in sql:
            return None
        if b"\\" in sql and self._relay.parameters.get(b"standard_conforming_strings") != b"on":
            return None
        try:
            return [read_command(statement) for statement in lex(sql.decode(self._responder.encoding))]
        except (Refusal, UnicodeError):
            return None

    def _query(self, message: bytes, commands: list[Command]) -> bytes | Task[None] | None:
        relay, encoding = self._relay, self._responder.encoding
        if any(command.plain != command.statement.sql for command in commands):
            message = wire.query(";".join(command.plain for command in commands).encode(encoding))
        if not relay.lost and any(map(self._responder.wants, commands)):
            return self._takeover.query(message, commands)
        for command in commands:
            self._takeover.record(command)
        return self._takeover.forward(message) if relay.unsynced else message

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

    def _bind(self, message: bytes, name: bytes, prepared: _Prepared) -> Task[None] | None:
        relay, command = self._relay, prepared.command
        # A statement's dates and times were read under the settings of its Parse.
        current = prepared.epoch == relay.epoch or not any(map(_DATED.match, command.statement.literals))
        current = current or bool(command.explain or command.error)
        if current and not relay.lost and self._responder.wants(command):
            return self._takeover.bind(message, command, prepared.types, lambda: self._statements.get(name) is prepared)
        self._takeover.record(command)
        return None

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

    # What the relay reports.

    def exchanged(self) -> None:
        self._advance()

    def ready(self, batch: int) -> None:
        if self._takeover.unreported:
            self._takeover.report(batch)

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
