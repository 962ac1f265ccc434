"""Many clients with mixed traffic through one worker, across a retrain: errors, wrong answers and memory.

The table is a sample of flights_2001, small enough for Postgres to give every truth beforehand. Exits with 1 if a
statement fails, an exact answer is wrong, under 95% of the network's bounds hold, or the new version is never served.
"""

import json
import random
import subprocess
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import psutil
import psycopg

from nc_accel.catalog.store import Catalog
from nc_accel.engines.estimate import error_by_group
from nc_accel.template.files import read_template
from nc_accel.train import job
from nc_accel.train.evaluate import Values, values_by_group
from nc_accel.train.queries import Query, dashboard_queries
from training.benchmarks import harness

TABLE = "flights_soak"
ROUNDING = 1e-9
_HINTS = ("", "/*+ APPROX(engine=network, max_error=0.2) */")
_PREPARED = f"SELECT count(*) FROM {TABLE} WHERE origin = %s"
_SAMPLES = 10


@dataclass(frozen=True)
class Truths:
    queries: list[tuple[Query, Values]]
    flights_from: list[tuple[str, int]]


@dataclass
class Visitor:
    """One client. Each of its public methods is one kind of traffic."""

    dsn: str
    truths: Truths
    rng: random.Random
    counts: Counter[str] = field(default_factory=Counter)
    faults: Counter[str] = field(default_factory=Counter)
    versions: set[str] = field(default_factory=set)
    _conn: psycopg.Connection | None = None
    _notices: list[dict] = field(default_factory=list)
    _writes: int = 0

    def __call__(self, number: int, pause: float, stop: threading.Event) -> None:
        self._number = number
        kinds = {self.dashboard: 45, self.prepared: 20, self.forwarded: 15, self.transaction: 8, self.scan: 2}
        kinds |= {self.failure: 4, self.large: 3, self.reconnect: 3}
        while not stop.wait(self.rng.expovariate(1 / pause)):
            [kind] = self.rng.choices(list(kinds), list(kinds.values()))
            try:
                kind()
            except psycopg.Error as error:
                self.faults[f"error in {kind.__name__}: {error}"] += 1
                self.reconnect()
        self.reconnect()

    def dashboard(self, hint: str | None = None) -> None:
        query, truth = self.rng.choice(self.truths.queries)
        # A new alias makes a new shape, so that the proxy's caches fill and must evict.
        alias = f" AS a{self.rng.randrange(10**9)}" if self.rng.random() < 0.2 else ""
        sql = query.selecting(f"{query.function}({query.argument}){alias}")
        rows = self._ask(f"{hint or self.rng.choice(_HINTS)} {sql}")
        self._judge(sql, error_by_group(values_by_group(rows, len(query.keys)), truth))

    def scan(self) -> None:
        self.dashboard("/*+ EXACT */")

    def prepared(self) -> None:
        origin, flights = self.rng.choice(self.truths.flights_from)
        [(count,)] = self._ask(_PREPARED, [origin], prepare=True, binary=True)
        self._judge(_PREPARED, abs(count - flights) / flights)

    def forwarded(self) -> None:
        number = self.rng.randrange(10**9)
        self._judge("SELECT", self._ask(f"SELECT {number}") != [(number,)])

    def large(self) -> None:
        rows = self._ask("SELECT n, repeat('x', 200) FROM generate_series(1, 2000) n")
        self._judge("a large result", rows != [(n, "x" * 200) for n in range(1, 2001)])

    def transaction(self) -> None:
        with self._connection().transaction():
            self.dashboard()
            rows = self._ask(f"UPDATE {TABLE}_writes SET n = n + 1 WHERE client = %s RETURNING n", [self._number])
            self._judge("UPDATE", rows != [(self._writes + 1,)])
            self.dashboard()
        self._writes += 1

    def failure(self) -> None:
        """The transaction must stay failed, even for a query that needs no table."""
        with self._connection().transaction(force_rollback=True):
            for sql, state in (("SELECT 1 / 0", "22012"), (self.rng.choice(self.truths.queries)[0].sql, "25P02")):
                try:
                    self._ask(sql)
                except psycopg.Error as error:
                    self._judge(sql, error.sqlstate != state)
                else:
                    self._judge(sql, True)

    def reconnect(self) -> None:
        if self._conn is not None:
            self._conn.close()
        self._conn = None

    def _connection(self) -> psycopg.Connection:
        if self._conn is None:
            self._conn = psycopg.connect(self.dsn, autocommit=True, connect_timeout=60)
            self._conn.add_notice_handler(lambda notice: self._notices.append(json.loads(notice.message_detail or "")))
            self.counts["connections"] += 1
        return self._conn

    def _ask(self, sql: str, parameters: list | None = None, **options: bool) -> list[tuple]:
        self._notices.clear()
        return self._connection().execute(sql, parameters, **options).fetchall()

    def _judge(self, sql: str, error: float) -> None:
        report = self._notices[0] if self._notices else {"route": "postgres"}
        self.counts[report["route"]] += 1
        if report["route"] != "postgres":
            self.versions.add(report["trained_at"])
        if report["route"] == "network":
            self.counts["held"] += error <= report["error_bound"] + ROUNDING
        elif error > ROUNDING:
            self.faults[f"wrong, by {report['route']}: {sql}"] += 1


def prepare(dsn: str, rows: int, seconds: float) -> None:
    with psycopg.connect(dsn, autocommit=True) as conn:
        conn.execute(f"DROP TABLE IF EXISTS {TABLE}; SELECT setseed(0)")
        conn.execute(f"CREATE TABLE {TABLE} AS SELECT * FROM flights_2001 ORDER BY random() LIMIT {rows}")
        conn.execute(f"VACUUM ANALYZE {TABLE}")
    template = read_template(harness.TEMPLATES / "flights_2001_wide.toml")
    job.register(dsn, None, template.model_copy(update={"name": TABLE, "table": TABLE}))
    job.train(dsn, None, TABLE, seconds=seconds)


def ask_postgres(dsn: str, clients: int, queries: int, seed: int) -> Truths:
    with Catalog.open(dsn, None) as catalog:
        asked = dashboard_queries(catalog.load(TABLE), queries, seed)
    with harness.Client(dsn) as postgres:
        postgres.conn.execute(
            f"DROP TABLE IF EXISTS {TABLE}_writes;"
            f"CREATE TABLE {TABLE}_writes AS SELECT client, 0 AS n FROM generate_series(0, {clients}) client"
        )
        return Truths(
            [(query, values_by_group(postgres.run(query.sql).rows, len(query.keys))) for query in asked],
            postgres.run(f"SELECT origin, count(*) FROM {TABLE} GROUP BY 1").rows,
        )


def soak(
    dsn: str, through: str, pid: int, visitors: list[Visitor], seconds: float, pause: float, fit: float
) -> list[int]:
    """Starts a retrain after 30% of the time. Gives the worker's resident bytes at even intervals."""
    stop, worker, memory = threading.Event(), psutil.Process(pid), []
    command = [sys.executable, "-m", "nc_accel", "train", TABLE, "--dsn", dsn, "--time", str(fit), "--seed", "1"]
    with harness.Client(through) as first:
        first.wait_for(TABLE)
    with ThreadPoolExecutor(len(visitors) + 1) as pool:
        running = [pool.submit(visitor, number, pause, stop) for number, visitor in enumerate(visitors)]
        try:
            for sample in range(_SAMPLES):
                if sample == 0.3 * _SAMPLES:
                    running.append(pool.submit(subprocess.run, command, check=True, capture_output=True))
                time.sleep(seconds / _SAMPLES)
                memory.append(worker.memory_info().rss)
        finally:
            stop.set()
    for each in running:
        each.result()
    return memory


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--clients", type=int, default=200)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--pause", type=float, default=1.0, help="a client's mean seconds between actions")
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--queries", type=int, default=1000, help="distinct dashboard queries")
    parser.add_argument("--time", type=float, default=20, help="each training's budget, in seconds")
    arguments = parser.parse_args()
    with harness.database(arguments.dsn) as dsn:
        if not arguments.trained:
            harness.load(dsn, arguments.data, "flights_2001")
            prepare(dsn, arguments.rows, arguments.time)
        truths = ask_postgres(dsn, arguments.clients, arguments.queries, arguments.seed)
        with harness.serving(dsn) as (through, pid):
            rngs = (random.Random(f"{arguments.seed}/{number}") for number in range(arguments.clients))
            visitors = [Visitor(through, truths, rng) for rng in rngs]
            memory = soak(dsn, through, pid, visitors, arguments.seconds, arguments.pause, arguments.time)
        with Catalog.open(dsn, None) as catalog:
            served = [entry.serving for entry in catalog.entries() if entry.serving]
    counts, faults = (sum((getattr(each, name) for each in visitors), Counter()) for name in ("counts", "faults"))
    versions = len(set().union(*(visitor.versions for visitor in visitors)))
    errors = sum(count for fault, count in faults.items() if fault.startswith("error"))
    held = counts["held"] / max(counts["network"], 1)
    totals = {name: f"{counts[name]:,}" for name in ("connections", "postgres", "rollup", "network")}
    totals |= {"errors": errors, "wrong exact answers": faults.total() - errors}
    totals |= {"network bounds that held": f"{held:.1%}", "versions served": versions}
    harness.print_table(list(totals), [list(totals.values())])
    models = sum(version.network_bytes + version.rollup_bytes for version in served)
    harness.print_table(
        ["after", *(f"{arguments.seconds * (i + 1) / _SAMPLES:.0f} s" for i in range(_SAMPLES)), "models"],
        [["the worker's resident MB", *(f"{size / 1e6:.0f}" for size in (*memory, models))]],
    )
    for fault, count in faults.most_common(10):
        print(f"{count} times: {fault}")
    if faults or held < 0.95 or versions < 2:
        raise SystemExit(1)


if __name__ == "__main__":
    main()
