"""Decides whether a connection may be answered from a model at this moment, by asking that connection.

The *look* runs before every answer: settings, role, isolation, own writes, what the table's name means, row security
and privileges. It is parsed anew unless it was the last thing to run, because SQL can replace a prepared statement.

The *inspection* reads the catalogs: columns' privileges, the table's structure, shadowed functions. The look includes
the current snapshot, which moves with every commit in the cluster, so the inspection is repeated only when the
look's result has changed.
"""

import time
from collections.abc import Callable, Hashable, Iterable
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

from nc_accel.catalog.freshness import CHANGES_SQL, SIGNATURE_SQL, Verdict
from nc_accel.catalog.watch import Served, Watcher
from nc_accel.errors import NcAccelError
from nc_accel.planner import allowed
from nc_accel.planner.asks import Admit, Context, Reads
from nc_accel.planner.refusal import Refusal, Why
from nc_accel.planner.settings import DEFAULTS, Hint, Settings
from nc_accel.planner.values import Oid, Parameters
from nc_accel.proxy import backend, wire
from nc_accel.proxy.backend import Backend, Batch, Task
from nc_accel.proxy.commands import Asked
from nc_accel.template.source import quote_name

_INSPECTIONS = 16
"""Remembered on each connection."""

_MEANING = (
    *("TimeZone", "client_encoding", "standard_conforming_strings", "DateStyle", "IntervalStyle", "extra_float_digits"),
    *("lc_time", "lc_numeric", "lc_monetary", "timezone_abbreviations", "transform_null_equals", "array_nulls"),
    *("bytea_output", "quote_all_identifiers"),
)
"""Settings that change what an expression means."""

_LOOK = ", ".join(
    (
        *(f"pg_catalog.current_setting('nc_accel.{name}', true)" for name in DEFAULTS),
        "pg_catalog.current_setting('transaction_isolation')",
        "pg_catalog.pg_current_xact_id_if_assigned()",
        "pg_catalog.pg_current_snapshot()",
        "pg_catalog.pg_last_wal_replay_lsn()",
        *(f"pg_catalog.current_setting('{name}')" for name in _MEANING),
        "current_user",
        "pg_catalog.current_schemas(false)",
    )
)
_TABLE = (
    "pg_catalog.to_regclass(${0})::pg_catalog.oid, pg_catalog.row_security_active(pg_catalog.to_regclass(${0})), "
    "pg_catalog.has_table_privilege(pg_catalog.to_regclass(${0}), 'SELECT')"
)

# An overload counts unless it takes a type that no template's expression has, as pgvector's, citext's and the
# operators of intarray do.
_SHADOWS = """
    ARRAY(
        SELECT name FROM (
            SELECT proname, proargtypes::pg_catalog.oid[] FROM pg_catalog.pg_proc
            WHERE oid >= '16384' AND proname::pg_catalog.text = ANY ($1::pg_catalog.text[])
              AND pg_catalog.pg_function_is_visible(oid)
            UNION ALL
            SELECT oprname, ARRAY[oprleft, oprright] FROM pg_catalog.pg_operator
            WHERE oid >= '16384' AND pg_catalog.pg_operator_is_visible(oid) AND NOT EXISTS (
                SELECT FROM pg_catalog.pg_type t WHERE t.oid = ANY (ARRAY[oprleft, oprright]) AND typcategory = 'A')
            UNION ALL
            SELECT typname, '{}' FROM pg_catalog.pg_type
            WHERE typname = ANY ($2::pg_catalog.name[]) AND typnamespace <> '11' AND pg_catalog.pg_type_is_visible(oid)
        ) AS found(name, types)
        WHERE (SELECT pg_catalog.bool_or(typnamespace <> '11' AND typtype <> 'e' AND typtype <> 'd')
               FROM pg_catalog.pg_type WHERE oid = ANY (types)) IS NOT TRUE)
"""
for _operator in ("=", "<>", ">="):
    _SHADOWS = _SHADOWS.replace(f" {_operator} ", f" OPERATOR(pg_catalog.{_operator}) ")

_UNFLUSHED = CHANGES_SQL.replace("pg_stat_get_tuples", "pg_stat_get_xact_tuples")


@lru_cache(maxsize=64)
def _inspection(relations: tuple[int, ...]) -> bytes:
    """Without parameters, so that Postgres plans it only once."""
    signs = f"{SIGNATURE_SQL}, {CHANGES_SQL}, {_UNFLUSHED}".format(oids=_array(relations))
    functions = allowed.FUNCTIONS.union(*allowed.OPERATORS.values())
    shadows = " ".join(_SHADOWS.split()).replace("$1", _array(functions)).replace("$2", _array(allowed.TYPES))
    return f"SELECT {signs}, pg_catalog.array_to_string({shadows}, ' ')".encode()


def _array(items: Iterable[object]) -> str:
    return f"'{{{','.join(sorted(map(str, items)))}}}'"


class _Look(NamedTuple):
    settings: Settings | str
    """Or what is wrong with them."""
    isolation: bytes | None
    has_written: bool
    snapshot: bytes | None
    meaning: str
    """The role, the search path and the settings in `_MEANING`."""
    syntax: tuple[bytes | None, ...]
    """The encoding, and whether strings conform to the standard."""
    time_zone: str
    shortest_floats: bool
    tables: tuple[tuple[bytes | None, ...], ...]
    """The oid, whether row security applies, and whether the whole table may be read."""


@lru_cache(maxsize=256)
def _look(reads: Reads, encoding: str) -> tuple[Batch, Batch]:
    """The look with its Parse, and without."""
    names = [name for name, _ in reads]
    sql = ", ".join(["SELECT " + _LOOK, *(_TABLE.format(at) for at in range(1, len(names) + 1))])
    values = tuple(name.encode(encoding) for name in names)
    parameters = Parameters((Oid.text,) * len(names), (0,) * len(names), values)
    return backend.run_fresh(sql.encode(), parameters), backend.run(backend.SCRATCH, parameters)


@lru_cache(maxsize=256)
def _touch(reads: Reads, encoding: str) -> Batch:
    """Has Postgres check the privileges on the statement's columns, and lock its tables."""
    batch = Batch()
    for table, columns in reads:
        sql = f"SELECT {', '.join(map(quote_name, columns))} FROM {table} WHERE false"
        batch = batch.then(backend.run_fresh(sql.encode(encoding)))
    return batch


@lru_cache(maxsize=64)
def _read(row: bytes) -> _Look:
    values = wire.read_row(row)
    settings: Settings | str
    try:
        settings = Settings.read(
            {name: (text or b"").decode(errors="replace") for name, text in zip(DEFAULTS, values, strict=False)}
        )
    except NcAccelError as error:
        settings = str(error)
    isolation, xid, snapshot, _, *rest = values[len(DEFAULTS) :]
    meaning, tables = rest[: len(_MEANING) + 2], rest[len(_MEANING) + 2 :]
    triples = tuple(tuple(tables[at : at + 3]) for at in range(0, len(tables), 3))
    named = dict(zip(_MEANING, meaning, strict=False))
    time_zone, shortest = (named["TimeZone"] or b"").decode(), int(named["extra_float_digits"] or 0) > 0
    syntax = named["client_encoding"], named["standard_conforming_strings"]
    has_written = xid is not None
    return _Look(settings, isolation, has_written, snapshot, _shared(*meaning), syntax, time_zone, shortest, triples)


@lru_cache
def _shared(*meaning: bytes | None) -> str:
    """One copy for all the caches whose keys hold it. A string keeps its hash, which a tuple does not."""
    return repr(meaning)


class Guard:
    """One for each connection."""

    def __init__(self, server: Backend, watcher: Watcher) -> None:
        self._server = server
        self._watcher = watcher
        self._proven = False
        """Whether the look has run here before, so that it needs no savepoint."""
        self._inspected: dict[Hashable, frozenset[str]] = {}
        """For the latest inspections that were passed in `_snapshot`: the names that were shadowed."""
        self._snapshot: bytes | None = None
        self._parsed: Hashable = None
        """The number of tables in the latest look, and how much the server had been sent by its end."""

    def admit(
        self, ask: Admit, served: Served, asked: Asked, encoding: str, meanwhile: Callable[[], None] | None
    ) -> Task[Context]:
        """A statement that the client has prepared is described on the way.

        Where the proxy may write the rows itself, each exchange ends in a Sync, as it may be the last.
        """
        verdict, relay, hint = served.verdict, self._server.relay, asked.command.hint
        if verdict.refusal:
            raise Refusal(Why.STALE, verdict.refusal)
        if verdict.expires < time.monotonic():
            raise Refusal(Why.STALE, "the table may have changed since it was last checked; a check is under way")
        replies = yield from self._run_look(ask.reads, asked, encoding, meanwhile)
        (row,) = backend.rows_of(replies)
        seen = _read(row)
        settings = self._judge(seen, ask, verdict, hint)
        # A table that may be read whole needs no check of its columns. A view's own tables always do.
        whole = len(verdict.relations) == 1 and seen.tables[0][2] == b"t"
        key = row, served.model.template.name, served.version, verdict.signature, verdict.changes, whole or ask.reads
        if (shadowed := self._inspected.get(key)) is None:
            # Inside a transaction, Postgres's caches of the catalogs are current only once a lock has been taken.
            thorough = not whole or relay.in_block or relay.busy
            before, after = Batch(), Batch()
            if thorough:
                before, after = _touch(ask.reads, encoding), _look(ask.reads, encoding)[0]
            shadowed, later = yield from self._inspect(served, verdict, before, after, asked)
            settings = self._judge(seen := _read(later or row), ask, verdict, hint)
            if later in (None, row):
                kept = islice(self._inspected.items(), _INSPECTIONS - 1 if seen.snapshot == self._snapshot else 0)
                self._inspected, self._snapshot = {key: shadowed, **dict(kept)}, seen.snapshot
        if not shadowed.isdisjoint(ask.names):
            raise Refusal(Why.SHADOWED, f"{min(shadowed & ask.names)} has another definition on the search_path")
        described = None if asked.prepared is None else backend.description_of(replies)
        return Context(seen.meaning, seen.time_zone, settings, described, seen.shortest_floats)

    def _run_look(
        self, reads: Reads, asked: Asked, encoding: str, meanwhile: Callable[[], None] | None
    ) -> Task[list[tuple[int, bytes]]]:
        server, relay = self._server, self._server.relay
        batch, again = _look(reads, encoding)
        undo = not (self._proven and relay.in_block)
        if asked.prepared is not None:
            batch = backend.describe(asked.prepared).then(batch)
        elif asked.direct and relay.in_block:  # No other statement may run, and the transaction must hold its lock.
            batch, undo = _touch(reads, encoding).then(batch), True
        elif asked.direct and self._parsed == (len(reads), server.sends, relay.asked):
            batch = again
        replies = yield from server.send(batch, undo=undo, meanwhile=meanwhile, sync=asked.direct)
        self._proven, self._parsed = True, (len(reads), server.sends, relay.asked)
        return replies

    def _judge(self, look: _Look, ask: Admit, verdict: Verdict, hint: Hint) -> Settings:
        if isinstance(look.settings, str):
            raise Refusal(Why.SESSION, look.settings)
        settings = hint.apply(look.settings)
        if settings.mode != "auto":
            cure = "add /*+ APPROX */ to the statement" if settings.mode == "hinted" else "SET nc_accel.mode = auto"
            raise Refusal(Why.EXACT, f"nc_accel.mode is {settings.mode}; {cure}")
        for (name, _), (oid, row_security, _) in zip(ask.reads, look.tables, strict=True):
            if int(oid or 0) not in (verdict.named if ask.joined else (verdict.relation,)):
                raise Refusal(
                    Why.SHADOWED, f"on this connection, {name} is not the table that the model was trained on"
                )
            if row_security != b"f":
                raise Refusal(Why.ACCESS, f"row security on {name} applies to this role")
        if look.isolation not in (b"read committed", b"read uncommitted"):
            raise Refusal(Why.TRANSACTION, "the transaction sees a snapshot of its own; use READ COMMITTED")
        if look.has_written:
            raise Refusal(Why.TRANSACTION, "the transaction has written; commit it first")
        reported = self._server.relay.parameters
        if look.syntax != (reported.get(b"client_encoding"), reported.get(b"standard_conforming_strings")):
            raise Refusal(Why.SESSION, "the client's encoding or string syntax changed in this very pipeline")
        return settings

    def _inspect(
        self, served: Served, verdict: Verdict, before: Batch, after: Batch, asked: Asked
    ) -> Task[tuple[frozenset[str], bytes | None]]:
        """The shadowed names, and the row of `after` if it has one."""
        name, _ = yield from self._server.prepare(_inspection(verdict.relations), ())
        batch = before.then(backend.run(name, Parameters())).then(after)
        found, *later = backend.rows_of((yield from self._server.send(batch, sync=asked.direct)))
        signature, changes, unflushed, shadows = (value or b"" for value in wire.read_row(found))
        if signature.decode() != verdict.signature:
            self._watcher.poke()
            raise Refusal(Why.STALE, "the table was truncated, altered or replaced; train the template again")
        template = served.model.template
        tolerant = template.append_only or template.max_staleness
        if self._server.relay.wrote and not tolerant and (int(unflushed) or int(changes) != verdict.changes):
            self._watcher.poke()
            raise Refusal(Why.STALE, "this connection has written, and the table's statistics have moved since")
        return frozenset(shadows.decode().split()), later[0] if later else None
