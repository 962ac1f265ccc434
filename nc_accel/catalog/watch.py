"""Keeps a process's models, and their verdicts, current."""

import logging
import threading
import time
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self
from uuid import UUID

import psycopg

from nc_accel.catalog.connect import APPLICATION, Connection, connect, explain
from nc_accel.catalog.fingerprint import Fingerprint
from nc_accel.catalog.freshness import Verdict
from nc_accel.catalog.monitor import Monitor, Pace
from nc_accel.catalog.store import CHANNEL, Catalog, Version, identity

if TYPE_CHECKING:
    from nc_accel.engines.model import Model

log = logging.getLogger(__name__)

# Every transaction holds a lock on its own virtual id, and any role may see locks.
_IN_TRANSACTION = f"""
SELECT pid, virtualxid FROM pg_locks JOIN pg_stat_activity USING (pid)
WHERE locktype = 'virtualxid' AND virtualxid = virtualtransaction AND datname = current_database()
  AND usesysid IS NOT NULL AND pid <> pg_backend_pid() AND application_name <> '{APPLICATION}'
"""


@dataclass(eq=False)
class Served:
    model: "Model"
    version: int
    verdict: Verdict


@dataclass(eq=False)
class _Watched:
    served: Served
    version: Version
    monitor: Monitor
    since: float = field(default_factory=time.monotonic)


class _Database(NamedTuple):
    """The source."""

    name: str
    identity: str | None
    """Only if the catalog may be elsewhere."""


class Watcher:
    """A context manager. One thread follows the catalog and another the source, so that neither holds up the other."""

    pace: ClassVar[Pace] = Pace()
    """The default for `pace`."""

    def __init__(
        self, dsn: str | None, catalog_dsn: str | None = None, device: str = "cpu", *, pace: Pace | None = None
    ) -> None:
        self.served: tuple[Served, ...] = ()
        """Replaced as a whole, and only when the set of versions changes."""
        self._dsn, self._catalog_dsn, self._device, self._pace = dsn, catalog_dsn, device, pace or self.pace
        self._errors: dict[str, str | None] = {"database": None, "catalog": None}
        self._source: _Database | None = None
        self._wanted: dict[str, _Watched] | None = None
        """By template. The catalog's thread replaces it; the source's thread puts it into service."""
        self._active: dict[str, _Watched] = {}
        self._polled: set[_Watched] = set()
        self._unloadable: dict[UUID, float] = {}
        """By version, when to try again."""
        self._in_transaction: set[int] = set()
        self._lingering: frozenset[str] = frozenset()
        self._sampled = 0.0
        self._wake, self._stop, self._ready = threading.Event(), threading.Event(), threading.Event()
        self._threads = [
            threading.Thread(target=self._keep, args=[part], name=f"nc_accel-{part}", daemon=True)
            for part in self._errors
        ]

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._wake.set()
        for thread in self._threads:
            thread.join(2)
        for watched in self._polled:
            watched.monitor.close()

    @property
    def error(self) -> str | None:
        """Why the database or the catalog cannot be read just now."""
        return self._errors["database"] or self._errors["catalog"]

    def poke(self) -> None:
        """Asks for a freshness check now. Safe from any thread, and as often as wanted."""
        self._wake.set()

    def wait_ready(self, timeout: float | None = None) -> bool:
        """Waits until the catalog's models are loaded and judged, or an error prevents it. True if they are."""
        return self._ready.wait(timeout) and self.error is None

    def _keep(self, part: str) -> None:
        """Runs one of the two loops, reconnecting after any failure."""
        follow = self._follow_source if part == "database" else self._follow_catalog
        while not self._stop.is_set():
            try:
                follow()
            except Exception as error:
                self._report(part, explain(error))
                self._ready.set()
                self._stop.wait(self._pace.poll)

    def _report(self, part: str, error: str | None) -> None:
        if error and error != self._errors[part]:
            log.warning("the %s is unavailable: %s", part, error)
        elif self._errors[part] and not error:
            log.info("the %s is available again", part)
        self._errors[part] = error

    def _follow_source(self) -> None:
        with connect(self._dsn) as conn:
            conn.execute("SET search_path = pg_catalog; SET jit = off; SET statement_timeout = '10s'")
            [(name,)] = conn.execute("SELECT current_database()::text")
            self._source = _Database(name, identity(conn) if self._catalog_dsn else None)
            while not self._stop.is_set():
                self._wake.clear()
                self._poll(conn)
                self._report("database", None)
                # The pause bounds the rate at which clients can cause polls.
                self._stop.wait(self._pace.poll / 20)
                self._wake.wait(self._pace.poll * 19 / 20)

    def _poll(self, conn: Connection) -> None:
        wanted = self._wanted
        if wanted is None:
            return
        polled = {*wanted.values(), *(watched for name, watched in self._active.items() if name in wanted)}
        for watched in self._polled - polled:
            watched.monitor.close()
        self._polled = polled
        self._sample_transactions(conn)
        for watched in polled:
            watched.monitor.poll(conn, self._lingering)
        active = {}
        for name, watched in wanted.items():
            # A new version waits briefly for its first verdict, so that no query is forwarded in between.
            if watched.monitor.verdict.expires or time.monotonic() > watched.since + self._pace.grace:
                active[name] = watched
            elif name in self._active:
                active[name] = self._active[name]
        for watched in active.values():
            watched.served.verdict = watched.monitor.verdict
        self._active = active
        served = tuple(watched.served for watched in active.values())
        if served != self.served:
            self.served = served
        if active == wanted:
            self._ready.set()

    def _sample_transactions(self, conn: Connection) -> None:
        """A session lingers if it is in a transaction at two samples running."""
        if self._polled and time.monotonic() >= self._sampled + self._pace.grace:
            found = dict(conn.execute(_IN_TRANSACTION).fetchall())
            self._lingering = frozenset(found[pid] for pid in found.keys() & self._in_transaction)
            self._in_transaction, self._sampled = set(found), time.monotonic()

    def _follow_catalog(self) -> None:
        source = self._source
        if source is None:  # The other thread has yet to connect.
            self._stop.wait(0.02)
            return
        with connect(self._catalog_dsn or self._dsn, "catalog") as conn:
            catalog = Catalog.attach(conn, source.identity)
            [(standby,)] = conn.execute("SELECT pg_catalog.pg_is_in_recovery()")
            if not standby:
                conn.execute(f"LISTEN {CHANNEL}")
            while not self._stop.is_set() and self._source == source:
                self._load(catalog, source)
                self._report("catalog", None)
                # Reading again after a while covers a standby, a restore and a pooler, where no notice arrives.
                due = time.monotonic() + 2 * self._pace.poll
                while not self._stop.is_set() and time.monotonic() < due:
                    if list(conn.notifies(timeout=min(0.1, self._pace.poll), stop_after=1)):
                        break

    def _load(self, catalog: Catalog, source: _Database) -> None:
        wanted = {}
        for entry in catalog.entries():
            version, held = entry.serving, (self._wanted or {}).get(entry.name)
            if version is None:
                continue
            watched = held if held and held.version == version else self._watch(catalog, source, version, held)
            # An older version stands in for one that cannot be loaded; one that was rolled back does not.
            if watched is None and held and any(v.id == held.version.id for v in entry.versions):
                watched = held if held.version.number <= version.number else None
            if watched:
                wanted[entry.name] = watched
        if wanted != self._wanted:
            self._wanted = wanted
            self._wake.set()

    def _watch(self, catalog: Catalog, source: _Database, version: Version, held: _Watched | None) -> _Watched | None:
        if time.monotonic() < self._unloadable.get(version.id, 0):
            return None
        try:
            fingerprint = Fingerprint.load(version.fingerprint)
            served = held.served if held and held.version.id == version.id else None
            model = served.model if served else catalog.load_version(version, self._device)
        except psycopg.OperationalError:
            raise
        except Exception as error:
            if version.id not in self._unloadable:
                name = version.spec.get("name")
                log.error("cannot load version %d of template %s: %s", version.number, name, explain(error))
            self._unloadable[version.id] = time.monotonic() + 30 * self._pace.poll
            return None
        monitor = Monitor(self._dsn, model.template, model.trained_at, fingerprint, self._pace, self.poke)
        if served is None:
            # A dump may have been restored under another name.
            model = replace(model, source=replace(model.source, database=source.name))
            served = Served(model, version.number, monitor.verdict)
            log.info("loaded version %d of template %s", version.number, model.template.name)
        return _Watched(served, version, monitor)
