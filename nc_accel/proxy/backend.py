"""Runs the proxy's own statements on the client's connection, so that the client can never tell.

They have names, so the client's unnamed statement and portal survive. One that fails is undone: by a savepoint in a
transaction block, else by ending the implicit transaction, provided that the client has done nothing in it yet.
"""

from collections import OrderedDict
from collections.abc import Callable, Generator
from functools import lru_cache
from hashlib import blake2b
from itertools import count
from typing import Any, NamedTuple, TypeVar

from nc_accel.planner.asks import Compute, Description, Row
from nc_accel.planner.refusal import Refusal, Why
from nc_accel.planner.values import Parameters
from nc_accel.proxy import wire
from nc_accel.proxy.relay import Exchange, Relay

T = TypeVar("T")
Task = Generator[Exchange | Compute, Any, T]

MAX_PREPARED = 64
"""Rewritten statements kept on each connection."""

SCRATCH = b"nc_accel:scratch"
_PARAMETERS, _COLUMNS, _ROW = b"tTD"
_INTERRUPTS = (b"57014", b"55P03", b"40P01", b"40001")
"""Cancel, timeouts, deadlock and recovery conflicts would have hit the client's statement too."""


class Failed(Exception):
    """The client's statement ends in this ErrorResponse. The server is skipping until Sync."""

    def __init__(self, error: bytes) -> None:
        self.error = error


class Skipped(Exception):
    """The server is skipping the client's statement, after an earlier error."""


class Batch(NamedTuple):
    data: bytes = b""
    awaited: int = 0

    def then(self, other: "Batch") -> "Batch":
        return Batch(self.data + other.data, self.awaited + other.awaited)


def fresh(sql: bytes, types: tuple[int, ...] = ()) -> Batch:
    """Parses a statement anew, so that nothing the client has run can have replaced it."""
    return Batch(wire.close_statement(SCRATCH) + wire.parse(SCRATCH, sql, types), 2)


def run(name: bytes, parameters: Parameters, results: bytes = wire.TEXT_RESULTS, describe: bool = False) -> Batch:
    bound = wire.bind(SCRATCH, name, parameters.formats, parameters.values, results)
    described = wire.describe_portal(SCRATCH) if describe else b""
    return Batch(bound + described + wire.execute(SCRATCH) + wire.close_portal(SCRATCH), 3 + describe)


def run_fresh(sql: bytes, parameters: Parameters | None = None, **options: Any) -> Batch:
    parameters = parameters or Parameters()
    return fresh(sql, parameters.types).then(run(SCRATCH, parameters, **options))


def describe(name: bytes) -> Batch:
    return Batch(wire.describe_statement(name), 1)


def rows_of(replies: list[tuple[int, bytes]]) -> list[bytes]:
    return [body for kind, body in replies if kind == _ROW]


def description_of(replies: list[tuple[int, bytes]]) -> Description:
    return _read_description(*_described(replies))


def _described(replies: list[tuple[int, bytes]]) -> tuple[bytes, bytes]:
    bodies = dict(replies)
    return bodies.get(_PARAMETERS, b"\0\0"), bodies.get(_COLUMNS, b"")


@lru_cache(maxsize=256)
def _read_description(parameters: bytes, header: bytes) -> Description:
    return Description(wire.read_types(parameters), wire.read_columns(header), header)


def _digest(sql: bytes) -> bytes:
    """Stands for a statement, so that long ones do not make a connection large."""
    return blake2b(sql, digest_size=20).digest()


_SAVE = run_fresh(b"SAVEPOINT nc_accel")
_RELEASE = run_fresh(b"RELEASE nc_accel")
UNBLOCK = Batch(wire.close_portal(SCRATCH), 1)
"""A failure leaves the scratch portal open."""
_UNDO = UNBLOCK.then(run_fresh(b"ROLLBACK TO nc_accel")).then(_RELEASE)


class Backend:
    def __init__(self, relay: Relay) -> None:
        self.relay = relay
        self._prepared: OrderedDict[tuple[bytes, tuple[int, ...], Any], tuple[bytes, bytes, bytes]] = OrderedDict()
        """By digest, types and context: a statement's name, and the two messages that describe it."""
        self._obsolete: list[bytes] = []
        self._numbers = count()
        self.sends = 0

    @property
    def can_undo(self) -> bool:
        return self.relay.in_block or not self.relay.busy

    def settle(self) -> Task[None]:
        """Waits for whatever the client sent earlier that could change the session."""
        relay = self.relay
        if (relay.asked > relay.answered or relay.busy) and not relay.settled:
            yield Exchange()
        if relay.skipping or relay.copying or relay.lost:
            raise Skipped

    def send(
        self,
        batch: Batch,
        *,
        undo: bool = True,
        keep_rows: bool = True,
        meanwhile: Callable[[], None] | None = None,
        sync: bool = False,
    ) -> Task[list[tuple[int, bytes]]]:
        """The replies. With `undo` an error is a Refusal, where it can be undone; otherwise it is the client's."""
        self.sends += 1
        saved = undo and self.relay.in_block
        if saved:
            batch = _SAVE.then(batch).then(_RELEASE)
        exchange = Exchange(batch.data, batch.awaited, keep_rows, meanwhile, sync)
        yield exchange
        if exchange.skipped:
            raise Skipped
        if exchange.error is None:
            return exchange.replies
        fields = wire.read_fields(exchange.error)
        if fields["C"] == b"26000":
            self.forget()
        if not (undo and self.can_undo) or fields["C"] in _INTERRUPTS:
            raise Failed(wire.message(b"E", exchange.error))
        yield Exchange(sync=True)
        if saved:
            yield from self.send(_UNDO, undo=False)
        why = Why.ACCESS if fields["C"] == b"42501" else Why.REJECTED
        raise Refusal(why, f"Postgres rejected the statement or its rewrite: {fields['M'].decode(errors='replace')}")

    def reject(self, error: bytes) -> Task[None]:
        """Fails the client's statement with that error, and its transaction with it."""
        exchange = Exchange(*fresh(b"nc_accel_rejects_this_statement"))
        yield exchange
        raise Skipped if exchange.skipped else Failed(error)

    def describe(self, sql: bytes, types: tuple[int, ...]) -> Task[Description]:
        return description_of((yield from self.send(fresh(sql, types).then(describe(SCRATCH)))))

    def fetch(self, sql: bytes, parameters: Parameters) -> Task[Row]:
        replies = yield from self.send(run_fresh(sql, parameters, results=wire.BINARY_RESULTS, describe=True))
        return Row(tuple(oid for _, oid, _ in description_of(replies).columns), wire.read_row(rows_of(replies)[0]))

    def prepared(self, sql: bytes, types: tuple[int, ...], context: Any) -> tuple[bytes, Description] | None:
        """What `prepare` would give, if it needs no round trip."""
        if (found := self._prepared.get(key := (_digest(sql), types, context))) is None:
            return None
        self._prepared.move_to_end(key)
        name, parameters, header = found
        return name, _read_description(parameters, header)

    def prepare(self, sql: bytes, types: tuple[int, ...], context: Any = None) -> Task[tuple[bytes, Description]]:
        """A statement's name and description. It is parsed again unless the context, too, is equal."""
        if found := self.prepared(sql, types, context):
            return found
        if len(self._prepared) >= MAX_PREPARED:
            self._obsolete.append(self._prepared.popitem(last=False)[1][0])
        name = b"nc_accel:%d" % next(self._numbers)
        closing = Batch(b"".join(map(wire.close_statement, self._obsolete)), len(self._obsolete))
        replies = yield from self.send(closing.then(Batch(wire.parse(name, sql, types), 1)).then(describe(name)))
        self._obsolete.clear()
        self._prepared[_digest(sql), types, context] = name, *_described(replies)
        return name, description_of(replies)

    def forget(self) -> None:
        """After SQL that may have dropped prepared statements."""
        self._obsolete += [name for name, _, _ in self._prepared.values()]
        self._prepared.clear()
