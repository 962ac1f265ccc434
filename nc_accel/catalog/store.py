"""Templates and model versions in the schema `nc_accel`."""

import json
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any, Self
from uuid import UUID

import psycopg

from nc_accel.catalog.connect import Connection, connect
from nc_accel.catalog.fingerprint import Fingerprint
from nc_accel.catalog.migrate import LOCK_CLASS, applied, migrate
from nc_accel.errors import NcAccelError
from nc_accel.template.describe import did_you_mean
from nc_accel.template.files import parse_template, template_data
from nc_accel.template.spec import Template

if TYPE_CHECKING:
    from nc_accel.engines.model import Model

CHANNEL = "nc_accel"
KEPT_VERSIONS = 3

# Read whole, a model would be held three times over on its way through libpq. `||` has Postgres decompress it once.
_PIECES = """
WITH version AS MATERIALIZED (SELECT meta, tensors || '' AS blob FROM nc_accel.versions WHERE id = %s)
SELECT meta, length(blob), start, substr(blob, start + 1, 262144)
FROM version, generate_series(0, length(blob), 262144) AS start
"""


@dataclass(frozen=True)
class Version:
    """A trained model's record, without the model."""

    id: UUID
    number: int
    serving: bool
    spec: dict[str, Any]
    trained_at: datetime
    rows: int
    network_bytes: int
    rollup_bytes: int
    report: dict[str, Any]
    fingerprint: dict[str, Any]


@dataclass(frozen=True)
class Entry:
    """A registered template and its versions, newest first."""

    id: UUID
    name: str
    spec: dict[str, Any]
    versions: tuple[Version, ...]

    @property
    def template(self) -> Template:
        try:
            return parse_template(self.spec)
        except NcAccelError as error:
            raise NcAccelError(f"template {self.name} needs a newer nc-accel: {error}") from None

    @property
    def serving(self) -> Version | None:
        return next((version for version in self.versions if version.serving), None)

    def trained(self) -> Version:
        if self.serving is None:
            raise NcAccelError(f"template {self.name} is not trained; run nc-accel train {self.name}")
        return self.serving


def identity(conn: Connection) -> str:
    """Names a database among all others. A standby has its primary's identity."""
    [(name,)] = conn.execute("SELECT system_identifier || '/' || current_database() FROM pg_control_system()")
    return name


class Catalog:
    """One source database's part of a catalog."""

    def __init__(self, conn: Connection, source: str = "") -> None:
        self.conn = conn
        self.source = source
        """`templates.source`: empty when the catalog is in the source database, and so moves with its dumps."""
        conn.execute("SET default_transaction_isolation = 'read committed'; SET DateStyle = ISO")

    @classmethod
    def attach(cls, conn: Connection, source_identity: str | None) -> Self:
        """The catalog behind `conn`, for the source with that identity, or for its own database."""
        return cls(conn, source_identity if source_identity and source_identity != identity(conn) else "")

    @classmethod
    @contextmanager
    def open(cls, dsn: str | None, catalog_dsn: str | None = None, *, create: bool = False) -> Iterator[Self]:
        """Upgrades a catalog that is there. One that is not reads as empty, unless `create` is set."""
        with ExitStack() as stack:
            if catalog_dsn:
                with connect(dsn) as source:
                    source_identity = identity(source)
                catalog = cls.attach(stack.enter_context(connect(catalog_dsn, "catalog")), source_identity)
            else:
                catalog = cls(stack.enter_context(connect(dsn)))
            if create or catalog.exists():
                migrate(catalog.conn)
            yield catalog

    def exists(self) -> bool:
        return bool(applied(self.conn))

    def entries(self) -> list[Entry]:
        if not self.exists():
            return []
        rows = self.conn.execute(
            """SELECT t.id, name, t.spec, v.id, version, serving, v.spec, trained_at, rows, network_bytes,
                      rollup_bytes, report, fingerprint
               FROM nc_accel.templates t LEFT JOIN nc_accel.versions v ON template_id = t.id
               WHERE source = %s ORDER BY name, version DESC""",
            [self.source],
        )
        found: dict[UUID, Entry] = {}
        for key, name, spec, *version in rows:
            versions = found[key].versions if key in found else ()
            found[key] = Entry(key, name, spec, (*versions, Version(*version)) if version[0] else ())
        return list(found.values())

    def entry(self, name: str) -> Entry:
        entries = {entry.name: entry for entry in self.entries()}
        if name not in entries:
            hint = did_you_mean(name, entries) or ("; see nc-accel list" if entries else "; run nc-accel register")
            raise NcAccelError(f"there is no template named {name}{hint}")
        return entries[name]

    def load(self, name: str, device: str = "cpu") -> "Model":
        """The model that is serving."""
        return self.load_version(self.entry(name).trained(), device)

    def load_version(self, version: Version, device: str = "cpu") -> "Model":
        from nc_accel.engines.storage import load_model

        meta, blob = None, bytearray()
        for found, size, start, piece in self.conn.cursor(binary=True).stream(_PIECES, [version.id]):
            if meta is None:
                meta, blob = found, bytearray(size)
            blob[start : start + len(piece)] = piece
        if meta is None:
            raise NcAccelError(f"version {version.number} has just been deleted")
        return load_model(meta, memoryview(blob).toreadonly(), device)

    def workload(self, version: Version) -> list[str]:
        """The statements that the version was trained for. Proxies read `Version` often, so it leaves them out."""
        found = self.conn.execute("SELECT workload FROM nc_accel.versions WHERE id = %s", [version.id]).fetchone()
        return found[0] if found else []

    def register(self, template: Template) -> Entry:
        """Replaces any template of that name. Its trained version serves until the next training."""
        self.conn.execute(
            """INSERT INTO nc_accel.templates (source, name, spec) VALUES (%s, %s, %s)
               ON CONFLICT (source, name) DO UPDATE SET spec = excluded.spec, registered_at = now()""",
            [self.source, template.name, json.dumps(template_data(template))],
        )
        return self.entry(template.name)

    def publish(
        self,
        entry: Entry,
        model: "Model",
        fingerprint: Fingerprint,
        report: dict[str, Any],
        workload: Sequence[str] = (),
    ) -> Version:
        """Makes the model the serving version of the template, provided that it is still as in `entry`."""
        from nc_accel.engines.storage import dump_model, sizes

        meta, tensors = dump_model(model)
        # JSON has no infinity or NaN.
        report = json.loads(json.dumps(report, default=str), parse_constant=lambda _: None)
        documents = [json.dumps(each) for each in (entry.spec, report, fingerprint.dump(), list(workload), meta)]
        with self._change(entry) as current:
            if current.spec != entry.spec:
                raise NcAccelError(f"template {entry.name} was registered anew during the training; train it again")
            if current.serving and current.serving.trained_at > model.trained_at:
                raise NcAccelError(f"another training of {entry.name} has published newer data, and stays in place")
            # Versions that were rolled back go first, so that the next rollback cannot return to them.
            kept = [version for version in current.versions if version.number <= current.trained().number]
            self.conn.execute(
                "DELETE FROM nc_accel.versions WHERE template_id = %s AND id <> ALL (%s::uuid[])",
                [entry.id, [version.id for version in kept[: KEPT_VERSIONS - 1]]],
            )
            self.conn.execute("UPDATE nc_accel.versions SET serving = false WHERE template_id = %s", [entry.id])
            number = max((version.number for version in current.versions), default=0) + 1
            self.conn.execute(
                """INSERT INTO nc_accel.versions (template_id, version, serving, trained_at, rows, network_bytes,
                                                  rollup_bytes, spec, report, fingerprint, workload, meta, tensors)
                   VALUES (%s, %s, true, %s, %s, %s, %s, %s, %s, %s, %s, %s, %b)""",
                [entry.id, number, model.trained_at, model.rows, *sizes(model), *documents, tensors],
            )
            return self.entry(entry.name).trained()

    def confirm(self, version: Version, fingerprint: Fingerprint) -> None:
        """Records a later scan that found the version's content, so that proxies need not repeat it."""
        with self.conn.transaction():
            query = "UPDATE nc_accel.versions SET fingerprint = %s WHERE id = %s"
            self.conn.execute(query, [json.dumps(fingerprint.dump()), version.id])
            self.conn.execute(f"NOTIFY {CHANNEL}")

    def rollback(self, name: str) -> Version:
        """Serves the version before the one that is serving."""
        with self._change(self.entry(name)) as entry:
            serving = entry.trained()
            before = next((version for version in entry.versions if version.number < serving.number), None)
            if before is None:
                raise NcAccelError(f"template {name} has no version before {serving.number} to return to")
            for version in (serving, before):
                self.conn.execute("UPDATE nc_accel.versions SET serving = NOT serving WHERE id = %s", [version.id])
            return self.entry(name).trained()

    def drop(self, name: str) -> None:
        with self._change(self.entry(name)) as entry:
            self.conn.execute("DELETE FROM nc_accel.templates WHERE id = %s", [entry.id])

    def reserve(self, name: str, waiting: Callable[[], None] | None = None) -> bool:
        """Claims the right to train a template, until this connection closes.

        If another holds it, calls `waiting` and waits; without `waiting`, returns False.
        """
        # A positive int4, since the class's other locks have 0 and below.
        key = [LOCK_CLASS, zlib.crc32(f"{self.source}\0{name}".encode()) >> 1 | 1]
        [(taken,)] = self.conn.execute("SELECT pg_try_advisory_lock(%s::int4, %s::int4)", key)
        if not taken and waiting:
            waiting()
            self.conn.execute("SELECT pg_advisory_lock(%s::int4, %s::int4)", key)
        return taken or waiting is not None

    @contextmanager
    def _change(self, entry: Entry) -> Iterator[Entry]:
        """A transaction that has the template to itself, and tells the proxies when it commits."""
        try:
            with self.conn.transaction():
                locked = self.conn.execute("SELECT FROM nc_accel.templates WHERE id = %s FOR UPDATE", [entry.id])
                if not locked.rowcount:
                    raise NcAccelError(f"template {entry.name} was dropped meanwhile")
                yield self.entry(entry.name)
                self.conn.execute(f"NOTIFY {CHANNEL}")
        except psycopg.errors.ReadOnlySqlTransaction:
            raise NcAccelError(
                "the catalog is read-only here; point --catalog at a database that can be written"
            ) from None
