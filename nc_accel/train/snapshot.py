"""All that a training takes from its table, read in one snapshot: the cube and the fingerprint."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TYPE_CHECKING

from nc_accel.catalog.connect import Connection
from nc_accel.catalog.fingerprint import Change, Fingerprint, take_fingerprint
from nc_accel.catalog.freshness import Reading
from nc_accel.catalog.survey import Survey, observe
from nc_accel.engines.model import Model
from nc_accel.template.describe import describe
from nc_accel.template.source import Source
from nc_accel.template.spec import Template
from nc_accel.train.cube import Cube
from nc_accel.train.labels import Blocks, CellQuery, read_cube, scan_cells

if TYPE_CHECKING:
    from nc_accel.train.cluster import Cluster


@dataclass(frozen=True)
class Snapshot:
    survey: Survey
    source: Source
    taken_at: datetime
    cube: Cube
    fingerprint: Fingerprint
    scan_seconds: float
    """How long the GROUP BY kept this process waiting. On a cluster, the whole reading of the cube."""


class _TimedScan:
    """`scan_cells`, timed. What this thread computes on the arriving cells is the training's own time."""

    seconds = 0.0

    def __call__(self, conn: Connection, query: CellQuery) -> Blocks:
        started, computed = time.monotonic(), time.thread_time()
        yield from scan_cells(conn, query)
        self.seconds = max(time.monotonic() - started - (time.thread_time() - computed), 0.0)


def read_table(conn: Connection, template: Template, cluster: "Cluster | None" = None) -> Snapshot:
    """All rows."""
    timed = _TimedScan()
    with _snapshot(conn, template) as (found, reading, source, taken_at):
        if cluster:
            started = time.monotonic()
            cube = cluster.read_cube(conn, template, source)
            timed.seconds = time.monotonic() - started
        else:
            cube = read_cube(conn, template, source, scan=timed)
        fingerprint = take_fingerprint(conn, template, source, cube.watermark, reading)
    return Snapshot(found, source, taken_at, cube, fingerprint, timed.seconds)


def read_appended(conn: Connection, template: Template, base: Model, before: Fingerprint) -> Snapshot | None:
    """The rows past the model's watermark. None if those that it holds are no longer as in its fingerprint."""
    timed = _TimedScan()
    with _snapshot(conn, template) as (found, reading, source, taken_at):
        if isinstance(before.compare(conn, found, reading), Change):
            return None
        cube = read_cube(conn, template, source, after=base.watermark, like=base.dimensions, scan=timed)
        fingerprint = take_fingerprint(conn, template, source, cube.watermark, reading)
    # The comparison went by a survey from before the snapshot.
    if fingerprint.shape != before.shape:
        return None
    return Snapshot(found, source, taken_at, cube, fingerprint, timed.seconds)


@contextmanager
def _snapshot(conn: Connection, template: Template) -> Iterator[tuple[Survey, Reading, Source, datetime]]:
    source = describe(conn, template.table)
    # Before the snapshot, so that every write that the snapshot misses moves the counters past this reading.
    found, reading = observe(conn, (source.schema, source.name))
    with conn.transaction():
        conn.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL statement_timeout = 0")
        # Reading takes the lock that holds the columns still.
        [(epoch, _)] = conn.execute(
            f"SELECT extract(epoch FROM statement_timestamp())::float8, EXISTS (SELECT FROM {source.sql})".encode()
        )
        yield found, reading, describe(conn, source.sql), datetime.fromtimestamp(epoch, UTC)
