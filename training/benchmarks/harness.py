"""What the benchmarks share: a Postgres with the data, a trained template, a proxy process, and a stopwatch."""

import argparse
import json
import lzma
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psycopg
from psycopg.conninfo import make_conninfo

from nc_accel.embedded import EmbeddedPostgres, free_port
from nc_accel.template.files import read_template
from nc_accel.train import job

TEMPLATES = Path(__file__).parents[1] / "templates"
COLUMNS = {
    "flights": "dep_time timestamp, carrier text, origin text, dest text, distance integer, dep_delay integer, "
    "arr_delay integer, air_time float8, dest_lon float8, dest_lat float8",
    "flights_2001": "dep_time timestamp, delay integer, distance integer, origin text, dest text, "
    "lon float8, lat float8",
    "taxi": "pickup_datetime timestamp, pickup_lon float8, pickup_lat float8, dropoff_lon float8, dropoff_lat float8, "
    "passengers smallint, fare numeric(8,2)",
}


def parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder that holds flights_2001.csv.xz and the other tables")
    parser.add_argument("--dsn", help="a database to use and keep, in place of a throwaway Postgres")
    parser.add_argument("--trained", action="store_true", help="use the versions already in that database's catalog")
    parser.add_argument("--seed", type=int, default=0, help="for the queries")
    return parser


@contextmanager
def database(dsn: str | None) -> Iterator[str]:
    if dsn:
        yield dsn
    else:
        with EmbeddedPostgres(settings={"shared_buffers": "1GB", "max_connections": "300"}) as server:
            yield server.dsn


def load(dsn: str, data: Path, table: str) -> None:
    """Does nothing if the table exists."""
    with psycopg.connect(dsn, autocommit=True) as conn:
        if conn.execute("SELECT to_regclass(%s)", [table]).fetchone() != (None,):
            return
        with conn.transaction(), lzma.open(data / f"{table}.csv.xz") as source:
            conn.execute(f"CREATE TABLE {table} ({COLUMNS[table]})")
            with conn.cursor().copy(f"COPY {table} FROM STDIN (FORMAT csv, HEADER)") as copy:
                while chunk := source.read(2**20):
                    copy.write(chunk)
        conn.execute(f"VACUUM ANALYZE {table}")


def train(dsn: str, data: Path, name: str, seconds: float | None) -> dict[str, Any]:
    """Loads a template's table and trains it. The report gains `wall_seconds`."""
    template = read_template(TEMPLATES / f"{name}.toml")
    load(dsn, data, template.table.removeprefix("public."))
    job.register(dsn, None, template)
    started = time.perf_counter()
    report = job.train(dsn, None, name, seconds=seconds)
    return {**report, "wall_seconds": time.perf_counter() - started}


def wait_for_server(dsn: str, process: subprocess.Popen[bytes]) -> str:
    for attempts_left in reversed(range(300)):
        try:
            psycopg.connect(dsn).close()
            break
        except psycopg.OperationalError:
            if not attempts_left or process.poll() is not None:
                raise
            time.sleep(0.1)
    return dsn


@contextmanager
def serving(dsn: str, *options: str) -> Iterator[tuple[str, int]]:
    """Runs `nc-accel serve`. Yields the DSN through it, and its process id."""
    port = free_port()
    command = [sys.executable, "-m", "nc_accel", "serve", "--dsn", dsn, "--listen", f"127.0.0.1:{port}", *options]
    through = make_conninfo(dsn, host="127.0.0.1", port=port)
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield wait_for_server(through, process), process.pid
        finally:
            process.terminate()


@dataclass
class Timed:
    rows: list[tuple[Any, ...]]
    seconds: float
    route: str
    error_bound: float


class Client:
    """A psycopg connection that times each query, from sending it to holding its rows."""

    def __init__(self, dsn: str, **settings: object) -> None:
        options = " ".join(f"-c nc_accel.{name}={value}" for name, value in settings.items())
        self.conn = psycopg.connect(dsn, autocommit=True, prepare_threshold=None, options=options)
        self._details: list[str | None] = []
        self.conn.add_notice_handler(lambda notice: self._details.append(notice.message_detail))

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.conn.close()

    def run(self, sql: str, extended: bool = False) -> Timed:
        self._details.clear()
        started = time.perf_counter()
        rows = self.conn.execute(sql, binary=extended).fetchall()  # Only the extended protocol has binary rows.
        seconds = time.perf_counter() - started
        report = json.loads(self._details[0] or "") if self._details else {"route": "postgres", "error_bound": 0}
        return Timed(rows, seconds, report["route"], report["error_bound"])

    def explain(self, sql: str) -> dict[str, Any]:
        [(report,)] = self.conn.execute(f"EXPLAIN APPROX (FORMAT JSON) {sql}").fetchall()
        return report

    def wait_for(self, table: str) -> None:
        """Until the proxy has taken up the table's model."""
        for _ in range(600):
            report = self.explain(f"SELECT count(*) FROM {table}")
            if report.get("refusal") not in ("stale", "no_template"):
                return
            time.sleep(0.1)
        raise TimeoutError(report["reason"])


def median_and_p99(seconds: Sequence[float]) -> list[str]:
    return [f"{ms:.3g} ms" if ms < 100 else f"{ms:,.0f} ms" for ms in np.quantile(seconds, [0.5, 0.99]) * 1000]


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
