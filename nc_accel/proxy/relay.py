"""The backend's side of a session: relays its messages, and picks out those that answer the proxy's own.

The rules that it rests on:

- Query, FunctionCall and Sync each get one ReadyForQuery. The messages since the last of them are a *batch*.
- Parse, Bind, Describe, Execute and Close each get one closing reply, in order.
- After an error the server skips the rest of the batch, the proxy's messages included.
- During COPY FROM STDIN the server ignores Sync.

So replies belong to the proxy once all that the client sent is accounted for. Where the count cannot be trusted, the
relay is `lost`, and the connection is only relayed from then on.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from nc_accel.proxy import wire
from nc_accel.proxy.link import Link

_DATA_ROW, _READY, _ERROR, _COMPLETE, _STATUS, _COPY_IN, _COPY_BOTH, _NOTIFY, _NOTICE = b"DZECSGWAN"
_QUERY, _SYNC, _BIND, _EXECUTE = b"QSBE"
_CLOSES_BATCH, _IN_BATCH, _ENDS_COPY = frozenset(b"QFS"), frozenset(b"PBEDC"), frozenset(b"cf")
_BULK = frozenset(b"Dd")
_CLOSING = frozenset(b"123TnCsI")
_ACKNOWLEDGEMENTS = frozenset(b"123n")
_ROUTINE = frozenset(b"12TD")
_MIDWAY = _ROUTINE | _CLOSING
"""None of these ends an exchange that has a Sync."""
_LITERAL_SETTINGS = (b"TimeZone", b"DateStyle", b"IntervalStyle", b"client_encoding", b"standard_conforming_strings")
_WRITES = (b"INSERT", b"UPDATE", b"DELETE", b"MERGE", b"COPY")
_unpack = wire.HEADER.unpack_from


@dataclass(slots=True)
class Exchange:
    """Messages of the proxy's own, and the replies to them. With no messages, it only waits for the client's."""

    data: bytes = b""
    awaited: int = 0
    """Closing replies."""
    keep_rows: bool = True
    meanwhile: Callable[[], None] | None = None
    """Work to do once the messages are on their way."""
    sync: bool = False
    """Whether a Sync follows the messages. It then ends with ReadyForQuery, whatever else it has awaited."""
    replies: list[tuple[int, bytes]] = field(default_factory=list)
    error: bytes | None = None
    """The body of the ErrorResponse that ended it."""
    skipped: bool = False
    """The client's own messages failed first."""


class Listener(Protocol):
    def exchanged(self) -> None: ...

    def ready(self, batch: int) -> None: ...

    def failed(self, batch: int, done: int) -> None:
        """The client's messages in that batch were skipped from number `done` on."""

    def deallocated(self, tag: bytes) -> None:
        """SQL has dropped or made prepared statements."""


def _is_one_result(data: bytes) -> bool:
    """Whether these are the replies to a SELECT, up to its ReadyForQuery: the usual traffic, which needs no sifting."""
    at, last = 0, len(data) - 6
    if not data.startswith(b"Z\0\0\0\5", last):
        return False
    while at < last:
        kind, length = _unpack(data, at)
        if kind not in _ROUTINE and not (kind == _COMPLETE and data.startswith(b"SELECT", at + 5)):
            return False
        at += length + 1
    return at == last


class Relay:
    def __init__(self, link: Link, listener: Listener) -> None:
        self._link = link
        self._listener = listener
        self.parameters: dict[bytes, bytes] = {}
        self.epoch = 0
        """Counts changes of the parameters that affect how literals are read."""
        self.asked, self.answered = 1, 0
        """Batches closed by the client, the login among them, and by the server."""
        self.sent = self.done = 0
        """Messages of the open batch, and closing replies since the last ReadyForQuery."""
        self.busy = False
        """Whether the open batch has bound or run anything."""
        self.in_block = self.aborted = self.skipping = self.copying = self.lost = False
        self.wrote = False
        """Whether this connection has committed a write."""
        self.unsynced = False
        """Whether the proxy's own statements are all that has run in the open batch."""
        self.extended = False
        """Whether the client may have an unnamed statement or portal."""
        self.hiding = False
        """Whether a simple Query is being answered through the extended protocol."""
        self.held = b""
        """Bytes for the client that can wait for the next write."""
        self._due = False
        """Whether more than an acknowledgement is held."""
        self.unsent = b""
        """Bytes for the server that can wait for the next write."""
        self._writing = self._rolled_back = False
        self._exchange: Exchange | None = None
        self._at_risk: dict[int, int] = {}
        self._syncs_since_execute = self._sent_before_sync = 0
        self._passing = 0
        self._pieces: list[bytes] = []
        self._missing = 0

    @property
    def settled(self) -> bool:
        """Whether the server has answered all that the client sent."""
        return self.asked == self.answered and (self.done == self.sent or self.skipping)

    def count(self, kind: int) -> None:
        """Notes a message of the client's on its way to the server."""
        if kind in _CLOSES_BATCH:
            if kind != _SYNC and self.sent:
                # If the batch has failed or fails, the server ignores this Query, and sends one ReadyForQuery fewer.
                self.lost |= self.skipping and self.asked == self.answered
                self._at_risk[self.asked] = self.sent
            self._syncs_since_execute = self._syncs_since_execute + 1 if kind == _SYNC else 0
            self._sent_before_sync, self.sent = self.sent, 0
            self.asked += 1
            self.busy = self.unsynced = False
            self.extended &= kind != _QUERY
        elif kind in _IN_BATCH:
            self.sent += 1
            self.extended = True
            if kind in (_BIND, _EXECUTE):
                self.busy, self._syncs_since_execute = True, 0
                self.unsynced &= kind == _BIND
        elif kind in _ENDS_COPY and self._syncs_since_execute:
            # The server ignored the Sync after the COPY's Execute, unless the COPY failed before it got there.
            self.lost |= self._syncs_since_execute > 1 or self.skipping or not self.copying
            self.asked -= 1
            self.sent += self._sent_before_sync
            self.busy, self._syncs_since_execute = True, 0

    def send(self, *messages: bytes) -> None:
        """Queues messages that count as the client's own."""
        for message in messages:
            self.count(message[0])
        self.unsent += b"".join(messages)

    def abandon_batch(self) -> None:
        """Before the proxy ends a failed batch with a Sync of its own."""
        self.sent = self.done = 0
        self.busy = self.skipping = False

    def start(self, exchange: Exchange) -> None:
        self._exchange = exchange
        self.unsynced = not (exchange.sync or self.busy)
        data, self.unsent = self.unsent + exchange.data, b""
        self._link.to_server(data + (wire.SYNC if exchange.sync else wire.FLUSH))
        if exchange.meanwhile:
            exchange.meanwhile()

    def write(self, data: bytes = b"") -> None:
        if self.held:
            data, self.held, self._due = self.held + data, b"", False
        if data:
            self._link.to_client(data)

    def fail(self, error: bytes) -> None:
        """Reports, as the client's own, an error after which the server is skipping."""
        self.write(error)
        self.skipping = True
        self._listener.failed(self.answered, self.done)

    def feed(self, data: bytes) -> None:
        if not (self._exchange or self._pieces or self._passing or self.hiding or self.held) and _is_one_result(data):
            self._link.to_client(data)
            self._note_ready(data[-1])
        else:
            self._sift(data)

    def _sift(self, data: bytes) -> None:
        if self._pieces:
            self._pieces.append(data)
            self._missing -= len(data)
            if self._missing > 0:
                return
            data, self._pieces = b"".join(self._pieces), []
        size, at, start = len(data), self._passing, 0
        last = size - 5
        mine = self._is_mine()
        while at <= last:
            kind, length = _unpack(data, at)
            end = at + length + 1
            if kind in _BULK and not mine:
                at = end
                continue
            if end > size:
                break
            if mine and kind in _MIDWAY and start == at and (exchange := self._exchange) and exchange.sync:
                self._collect(kind, data[at + 5 : end])
                start = at = end
                continue
            if not mine or kind in (_NOTIFY, _STATUS) or (kind == _ERROR and b"\0VERROR\0" not in data[at:end]):
                relayed = self._note(kind, data, at, end)
            else:
                relayed = False
                self._collect(kind, data[at + 5 : end])
            if not relayed:
                self._hold(data[start:at])
                start = end
            at = end
            if exchange := self._exchange:
                exchange.skipped |= self.copying or self.lost or (self.skipping and self.asked == self.answered)
                mine = self._is_mine()
                if exchange.skipped or (mine and not (exchange.awaited or exchange.sync)):
                    self._hold(data[start:at])
                    start, self._exchange = at, None
                    self._listener.exchanged()
                    mine = self._is_mine()
        if at < size:
            self._pieces = [data[at:]]
            self._missing = at + (_unpack(data, at)[1] + 1 if at <= last else 5) - size
        self._passing = max(at - size, 0)
        # Acknowledgements and the notice wait for the rows: a write each would wake the client for nothing.
        if start < min(at, size) or self._due or not (self._exchange or self.asked > self.answered):
            self.write(data[start:at])

    def _hold(self, data: bytes) -> None:
        self.held += data
        self._due |= len(data) > len(wire.SYNC)

    def _is_mine(self) -> bool:
        return self._exchange is not None and self.asked == self.answered and self.done == self.sent

    def _collect(self, kind: int, body: bytes) -> None:
        exchange = self._exchange
        assert exchange
        if kind == _ERROR:
            exchange.error, exchange.awaited = body, 0
        elif kind == _READY:
            exchange.sync, exchange.awaited = False, 0
        elif kind in _CLOSING:
            exchange.awaited -= 1
        if kind != _NOTICE and kind not in _ACKNOWLEDGEMENTS and (exchange.keep_rows or kind != _DATA_ROW):
            exchange.replies.append((kind, body))

    def _note(self, kind: int, data: bytes, at: int, end: int) -> bool:
        """Keeps count of a message for the client. Returns whether the client gets it."""
        if kind in _CLOSING:
            self.done += 1
            if kind == _COMPLETE and not data.startswith(b"SELECT", at + 5):
                self._note_tag(data[at + 5 : end - 1])
            return not (self.hiding and kind in _ACKNOWLEDGEMENTS)
        if kind == _READY:
            self._note_ready(data[at + 5])
        elif kind == _ERROR:
            self.skipping = True
            self.lost |= self.done < self._at_risk.get(self.answered, 0)
            self._listener.failed(self.answered, self.done)
            if b"\0C26000\0" in data[at:end]:  # A statement has vanished, perhaps inside a function.
                self._listener.deallocated(b"DEALLOCATE")
        elif kind == _STATUS:
            name, value, _ = data[at + 5 : end].split(b"\0")
            self.parameters[name] = value
            self.epoch += name in _LITERAL_SETTINGS
        elif kind in (_COPY_IN, _COPY_BOTH):
            self.copying = True
        return True

    def _note_ready(self, status: int) -> None:
        self.in_block, self.aborted = status != 0x49, status == 0x45  # I for idle, E for failed
        if self._writing and not self.in_block:
            self.wrote |= not (self._rolled_back or self.skipping)
            self._writing = False
        self.done = 0
        self.skipping = self.hiding = self.copying = False
        self._at_risk.pop(self.answered, None)
        self.answered += 1
        self.lost |= self.answered > self.asked
        self._listener.ready(self.answered - 1)

    def _note_tag(self, tag: bytes) -> None:
        self._rolled_back = tag == b"ROLLBACK"
        if tag.startswith(_WRITES):
            self._writing, self.copying = True, False
        elif tag in (b"BEGIN", b"START TRANSACTION"):
            self.in_block = True
        elif tag in (b"COMMIT", b"ROLLBACK", b"PREPARE TRANSACTION"):
            # Not so after ROLLBACK TO or AND CHAIN, but this is the safe guess until ReadyForQuery tells.
            self.in_block = False
            self.wrote |= self._writing and tag == b"COMMIT"
        elif tag.startswith((b"DEALLOCATE", b"DISCARD ALL", b"PREPARE")):
            self._listener.deallocated(tag)
        elif tag in (b"DO", b"CALL"):
            self._writing = True
            self._listener.deallocated(b"DEALLOCATE")
