"""Training on a Ray cluster: tasks label the table's partitions and fit parts of the network; this process combines."""

import logging
import socket
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from types import ModuleType
from typing import Any
from urllib.parse import urlsplit

import psycopg
from psycopg.conninfo import make_conninfo

from nc_accel.catalog.connect import Connection, connect, explain
from nc_accel.engines.difficulty import Profile
from nc_accel.engines.network import Network
from nc_accel.engines.request import Request
from nc_accel.errors import NcAccelError
from nc_accel.template.source import Source
from nc_accel.template.spec import Template
from nc_accel.train import cluster_fit
from nc_accel.train.budget import Budget
from nc_accel.train.cube import Cube
from nc_accel.train.labels import Blocks, CellQuery, read_cube, reading_settings, scan_cells
from nc_accel.train.merge import merge_cubes
from nc_accel.train.survey import literal

MOST_TASKS = 16
"""At a time. Each labelling task holds a connection to Postgres."""
MOST_BLOCKS = 2**17
"""For one task: a gigabyte of the table."""

# The table, and below it its partitions and children. `pages` is NULL where rows have no place in a file.
_RELATIONS = """
WITH RECURSIVE tree(oid) AS (
    SELECT %s::regclass::oid UNION SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = tree.oid)
SELECT format('%%I.%%I', nspname, relname), has_table_privilege(c.oid, 'SELECT')
           AND has_schema_privilege(n.oid, 'USAGE') AND NOT row_security_active(c.oid),
       CASE WHEN relkind IN ('r', 'm') THEN pg_relation_size(c.oid) / current_setting('block_size')::int8 END
FROM tree JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = relnamespace
WHERE relkind <> 'p' ORDER BY c.oid
"""


class Cluster:
    """For one training."""

    def __init__(self, ray: ModuleType) -> None:
        self._ray = ray
        self._width = min(max(int(ray.cluster_resources().get("CPU", 1)), 1), MOST_TASKS)
        self.tasks = {"labelling": 0, "fitting": 0}

    def read_cube(self, conn: Connection, template: Template, source: Source) -> Cube:
        """The cube that `labels.read_cube` gives. The ranges and the order of values still come from whole passes."""
        # Here, since a savepoint cannot export.
        [(snapshot,)] = conn.execute("SELECT pg_catalog.pg_export_snapshot()")
        # Of several hosts, only the one that exported the snapshot will do.
        info = conn.info
        dsn = make_conninfo(info.dsn, host=info.host, port=info.port, password=info.password or None)

        def scan(conn: Connection, query: CellQuery) -> Blocks:
            # A second try could send its cells in another order, after some were taken.
            task = self._ray.remote(max_retries=0)(_label)
            waiting, running = deque(partitions(conn, source, self._width)), deque[Any]()
            self.tasks["labelling"] = len(waiting)
            # After a failure, leaving the cluster ends the other tasks. `ray.cancel` can abort this process instead.
            while waiting or running:
                while waiting and len(running) < self._width:
                    running.append(task.remote(dsn, snapshot, replace(query, rows=waiting.popleft())))
                yield from map(self._ray.get, running.popleft())

        return merge_cubes([read_cube(conn, template, source, scan=scan)])

    def fit_product(
        self,
        template: Template,
        cube: Cube,
        profile: Profile,
        budget: Budget,
        seed: int,
        device: str,
        workload: Sequence[Request],
    ) -> Network:
        """A `pipeline.Fitter`."""
        gpus = int(self._ray.cluster_resources().get("GPU", 0)) if device != "cpu" else 0
        parts = cluster_fit.divide(cube, profile, min(self._width, gpus or MOST_TASKS), budget.left, seed)
        self.tasks["fitting"] = len(parts)
        task = self._ray.remote(num_gpus=min(gpus, 1))(cluster_fit.fit_part)
        where, seconds = "cuda" if gpus else "cpu", budget.share(0.95).left
        running = [task.remote(part, seconds, seed, where, workload) for part in parts]
        while self._ray.wait(running, num_returns=len(running), timeout=0.2)[1]:
            budget.report("fitting")
        return cluster_fit.combine(cube, profile, self._ray.get(running))


@contextmanager
def joining(address: str) -> Iterator[Cluster]:
    """Joins a running cluster: `HOST:PORT`, or `auto` for the one that this machine belongs to."""
    try:
        import ray
    except ImportError:
        raise NcAccelError("--ray needs Ray; install nc_accel with its [ray] extra") from None
    try:
        if address != "auto":
            _knock(address)
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
    except (OSError, RuntimeError, ValueError) as error:
        raise NcAccelError(f"cannot join the Ray cluster at {address}: {_cause(error)}") from None
    try:
        yield Cluster(ray)
    except ray.exceptions.RayError as error:
        raise NcAccelError(f"a Ray task failed: {_cause(getattr(error, 'cause', error))}") from None
    finally:
        ray.shutdown()


def partitions(conn: Connection, source: Source, least: int) -> list[str]:
    """`FROM ... WHERE ...` for each task: the table's own partitions, cut into ranges of blocks where they are large.

    A view is one task, and so is a table whose partitions this role can read only through it.
    """
    relations = conn.execute(_RELATIONS, [source.sql]).fetchall()
    if not all(readable for _, readable, _ in relations):
        return [f"FROM {source.sql}"]
    size = min(max(-(-sum(pages or 0 for _, _, pages in relations) // least), 1), MOST_BLOCKS)
    found = []
    for name, _, pages in relations:
        starts = range(0, pages or 0, size)
        if len(starts) < 2:
            found.append(f"FROM ONLY {name}")
        else:
            found += [f"FROM ONLY {name} WHERE ctid >= '({at},0)' AND ctid < '({at + size},0)'" for at in starts]
    return found


def _label(dsn: str, snapshot: str, query: CellQuery) -> Blocks:
    """A task."""
    try:
        with connect(dsn) as conn, conn.transaction():
            conn.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY")
            conn.execute(f"SET TRANSACTION SNAPSHOT {literal(snapshot)}".encode())
            # An ALTER that waits for the trainer's lock blocks this task, a deadlock that Postgres cannot see.
            conn.execute("SET LOCAL lock_timeout = '30s'")
            with reading_settings(conn, query.zone), closing(scan_cells(conn, query)) as blocks:
                yield from blocks
    except psycopg.Error as error:
        raise NcAccelError(f"cannot read a partition: {explain(error)}") from None


def _knock(address: str) -> None:
    """Ray would retry for minutes."""
    parts = urlsplit(f"//{address}")
    if "/" in address or not parts.hostname or not parts.port:
        raise ValueError("write the head node's HOST:PORT, or auto")
    socket.create_connection((parts.hostname, parts.port), timeout=10).close()


def _cause(error: BaseException) -> str:
    return next(iter(str(error).strip().splitlines()), type(error).__name__)
