"""What passing through costs: direct, nc_accel, a bare relay and PgBouncer.

`SELECT 1` is timed through psycopg, as an application sees it, and through bare libpq, which hides less of a relay.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median

import psycopg
from psycopg import pq
from psycopg.conninfo import make_conninfo

from nc_accel.embedded import free_port
from training.benchmarks import harness

_SMALL_QUERIES = 500


@contextmanager
def pgbouncer(program: str, dsn: str) -> Iterator[str]:
    """In session mode, with the rest at its defaults. Yields the DSN through it."""
    port = free_port()
    with psycopg.connect(dsn) as conn, tempfile.TemporaryDirectory() as folder:
        info, users, config = conn.info, Path(folder, "users"), Path(folder, "pgbouncer.ini")
        users.write_text(" ".join('"' + text.replace('"', '""') + '"' for text in (info.user, info.password)) + "\n")
        config.write_text(
            f"[databases]\n* = host={info.host} port={info.port}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n"
            f"listen_port = {port}\nunix_socket_dir =\nauth_file = {users}\n"
            f"auth_type = {'scram-sha-256' if info.password else 'trust'}\n"
        )
        conn.close()
        user = "nobody" if os.geteuid() == 0 else None  # It refuses to run as root.
        if user:
            shutil.chown(folder, user)
        with subprocess.Popen([program, "--quiet", config], user=user) as process:
            try:
                yield harness.wait_for_server(make_conninfo(dsn, host="127.0.0.1", port=port), process)
            finally:
                process.terminate()


@contextmanager
def bare_relay(dsn: str) -> Iterator[str]:
    """Yields the DSN through it."""
    port = free_port()
    with psycopg.connect(dsn) as conn:
        ports = str(port), conn.info.host, str(conn.info.port)
    with subprocess.Popen([sys.executable, "-m", "training.benchmarks.bare_relay", *ports]) as process:
        try:
            yield harness.wait_for_server(make_conninfo(dsn, host="127.0.0.1", port=port), process)
        finally:
            process.terminate()


def stopwatch(conn: psycopg.Connection, sql: bytes) -> float:
    started = time.perf_counter()
    result = conn.pgconn.exec_(sql)
    seconds = time.perf_counter() - started
    if result.status != pq.ExecStatus.TUPLES_OK:
        raise psycopg.errors.error_from_result(result)
    return seconds


def by_psycopg(conn: psycopg.Connection) -> float:
    started = time.perf_counter()
    conn.execute("SELECT 1", prepare=False).fetchall()
    return time.perf_counter() - started


def report(dsn: str, through: str, rounds: int, rows: int) -> None:
    large = {
        "flights": f"SELECT * FROM flights_2001 LIMIT {rows}".encode(),
        # Cheap for Postgres to make, so that the relay is what limits it.
        "1 kB rows": f"SELECT repeat('x', 1000) FROM generate_series(1, {rows // 5})".encode(),
    }
    with ExitStack() as stack:
        targets = {"direct": dsn, "nc_accel": through, "bare uvloop relay": stack.enter_context(bare_relay(dsn))}
        if program := shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin"):
            targets["PgBouncer"] = stack.enter_context(pgbouncer(program, dsn))
        else:
            print("PgBouncer is left out, since it is not installed.\n")
        conns = {name: stack.enter_context(psycopg.connect(each, autocommit=True)) for name, each in targets.items()}
        small: dict[str, list[float]] = {name: [] for name in conns}
        bare: dict[str, list[float]] = {name: [] for name in conns}
        flows: dict[tuple[str, str], list[float]] = {(name, kind): [] for name in conns for kind in large}
        names = list(conns)
        for turn in range(3 * rounds):
            for name in names[turn % len(names) :] + names[: turn % len(names)]:
                small[name] += (by_psycopg(conns[name]) for _ in range(_SMALL_QUERIES))
                bare[name] += (stopwatch(conns[name], b"SELECT 1") for _ in range(_SMALL_QUERIES))
        for turn in range(rounds):
            for kind, sql in large.items():
                for name in names[turn % len(names) :] + names[: turn % len(names)]:
                    flows[name, kind].append(stopwatch(conns[name], sql))
    table = [
        [
            name,
            *harness.median_and_p99(small[name]),
            *(f"{median(times[name]) / median(times['direct']):.2f}" for times in (small, bare)),
            *(f"{median(flows['direct', kind]) / median(flows[name, kind]):.0%}" for kind in large),
        ]
        for name in names
    ]
    header = ["forwarded", "SELECT 1, median", "99th percentile", "median over direct", "the same, bare libpq"]
    harness.print_table([*header, *(f"throughput, {kind}" for kind in large)], table)
