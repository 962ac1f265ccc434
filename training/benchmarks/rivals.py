"""The paper's workload on flights_2001, answered in every way. No contender sees a query twice."""

import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

import duckdb
import numpy as np

from nc_accel.catalog.store import Catalog
from nc_accel.engines.estimate import error_by_group
from nc_accel.train.evaluate import values_by_group
from training.benchmarks import harness, paper
from training.benchmarks.paper import View

ATTRIBUTES = [attribute for view in paper.VIEWS for attribute in view]
_COLUMNS = ["month", "dow", "hour", "distance", "delay", "lon", "lat"]
_SAMPLE_PERCENT = 1


@dataclass
class Contender:
    name: str
    run: Callable[[View], harness.Timed]
    extra_bytes: int = 0
    build_seconds: float = 0.0
    answers: list[harness.Timed] = field(default_factory=list)


def bucket(attribute: paper.Attribute) -> str:
    """`width_bucket`, which DuckDB lacks."""
    if attribute.width == 1:
        return attribute.expression
    step = f"floor(({attribute.expression} - ({attribute.start})) / {attribute.width}::float8)"
    return f"least(greatest({step} + 1, 0), {attribute.bins + 1})::int"


def respell(view: View, keys: list[str], expressions: list[str]) -> View:
    """The view with each attribute's key and expression written another way."""
    by_key = dict(zip((attribute.key for attribute in ATTRIBUTES), keys, strict=True))
    filters = [
        text.replace(attribute.expression, expression)
        for text in view.filters
        for attribute, expression in zip(ATTRIBUTES, expressions, strict=True)
        if text.startswith(f"{attribute.expression} ")
    ]
    return View(tuple(by_key[key] for key in view.keys), tuple(filters))


def by_proxy(dsn: str, stack: ExitStack) -> Iterator[Contender]:
    """A proxy for each route, so that none finds a query in a cache that another filled."""
    with Catalog.open(dsn, None) as catalog:
        version = catalog.entry(paper.TEMPLATE).trained()
    network = {"engine": "network", "max_error": "Infinity"}
    for name, settings, extended, size in (
        ("network", network, False, version.network_bytes),
        ("network, extended protocol", network, True, version.network_bytes),
        ("rollup", {"engine": "rollup"}, False, version.rollup_bytes),
        ("default", {}, False, version.network_bytes + version.rollup_bytes),
    ):
        through, _ = stack.enter_context(harness.serving(dsn))
        client = stack.enter_context(harness.Client(through, **settings))
        client.wait_for("flights_2001")

        def run(view: View, client: harness.Client = client, extended: bool = extended) -> harness.Timed:
            return client.run(view.sql("count(*)"), extended)

        yield Contender(f"nc_accel, {name}", run, size, version.report["seconds"])


def by_postgres(dsn: str, stack: ExitStack) -> Iterator[Contender]:
    """Plain Postgres comes first. The tables that the others need are in a schema that is dropped afterwards."""
    client = stack.enter_context(harness.Client(dsn))
    execute = client.conn.execute
    execute("DROP SCHEMA IF EXISTS nc_rivals CASCADE; CREATE SCHEMA nc_rivals")
    stack.callback(execute, "DROP SCHEMA nc_rivals CASCADE")
    execute("SET maintenance_work_mem = '512MB'; SET work_mem = '256MB'; SET random_page_cost = 1.1")
    yield Contender("Postgres", lambda view: client.run(view.sql("count(*)")))

    def build(table: str, size: str, statements: list[str]) -> tuple[int, float]:
        started = time.perf_counter()
        for statement in (*statements, f"VACUUM ANALYZE {table}"):
            execute(statement)
        seconds = time.perf_counter() - started
        return execute(f"SELECT {size}(%s)", [table]).fetchall()[0][0], seconds

    indexed, expressions = "nc_rivals.indexed", [f"({attribute.expression})" for attribute in ATTRIBUTES]
    execute(f"CREATE TABLE {indexed} AS TABLE flights_2001")
    # One for each attribute, and one that covers every query.
    indexes = [f"({each})" for each in expressions] + [f"({', '.join(reversed(expressions))}) INCLUDE (dep_time)"]
    costs = build(indexed, "pg_indexes_size", [f"CREATE INDEX ON {indexed} {index}" for index in indexes])
    yield Contender("Postgres, 8 indexes", lambda view: client.run(view.sql("count(*)", indexed)), *costs)

    # Each column holds its bin's lower edge, so that the filters keep their literals.
    rollup = "nc_rivals.rollup"
    edges = [
        f"{x.expression}::int2" if x.width == 1 else f"(({x.key} - 1) * {x.width} + {x.start})::float4"
        for x in ATTRIBUTES
    ]
    select = f"SELECT {', '.join(edges)}, count(*)::int FROM flights_2001 GROUP BY 1, 2, 3, 4, 5, 6, 7"
    statements = [
        f"CREATE TABLE {rollup} ({', '.join(_COLUMNS)}, flights) AS {select}",
        f"CREATE INDEX ON {rollup} ({', '.join(reversed(_COLUMNS))}) INCLUDE (flights)",
    ]
    keys = [x.key.replace(x.expression, column) for x, column in zip(ATTRIBUTES, _COLUMNS, strict=True)]
    yield Contender(
        "rollup table, indexed",
        lambda view: client.run(respell(view, keys, _COLUMNS).sql("sum(flights)", rollup)),
        *build(rollup, "pg_total_relation_size", statements),
    )

    sampled = f"flights_2001 TABLESAMPLE SYSTEM ({_SAMPLE_PERCENT})"
    scaled = f"count(*) * {100 // _SAMPLE_PERCENT}"
    yield Contender(f"TABLESAMPLE SYSTEM ({_SAMPLE_PERCENT})", lambda view: client.run(view.sql(scaled, sampled)))


@contextmanager
def by_duckdb(dsn: str) -> Iterator[Contender]:
    """A native table, in this process, on all cores. The build is its load from CSV."""
    with tempfile.TemporaryDirectory() as folder, harness.Client(dsn) as postgres:
        csv, file = Path(folder, "flights.csv"), Path(folder, "flights.duckdb")
        with csv.open("wb") as target, postgres.conn.cursor().copy("COPY flights_2001 TO STDOUT (FORMAT csv)") as copy:
            target.writelines(copy)
        with duckdb.connect(file, config={"autoinstall_known_extensions": False}) as conn:
            started = time.perf_counter()
            conn.execute(f"CREATE TABLE flights_2001 ({harness.COLUMNS['flights_2001']})")
            conn.execute("INSERT INTO flights_2001 FROM read_csv(?, header = false)", [str(csv)])
            conn.execute("CHECKPOINT")
            seconds = time.perf_counter() - started
            keys, expressions = list(map(bucket, ATTRIBUTES)), [attribute.expression for attribute in ATTRIBUTES]

            def run(view: View) -> harness.Timed:
                sql = respell(view, keys, expressions).sql("count(*)")
                started = time.perf_counter()
                rows = conn.execute(sql).fetchall()
                return harness.Timed(rows, time.perf_counter() - started, "duckdb", 0)

            yield Contender("DuckDB, in process", run, file.stat().st_size, seconds)


def describe(contender: Contender, views: list[View], postgres: Contender, network: Contender) -> list[str]:
    pairs, errors = [], []
    for view, *answers in zip(views, contender.answers, postgres.answers, strict=True):
        estimate, truth = (values_by_group(answer.rows, len(view.keys)) for answer in answers)
        pairs += [(estimate.get(group, 0), truth.get(group, 0)) for group in {*estimate, *truth}]
        errors.append(error_by_group(estimate, truth))
    seconds = [answer.seconds for answer in contender.answers]
    routes = Counter(answer.route for answer in contender.answers)
    shares = ", ".join(f"{count / len(views):.0%} {route}" for route, count in routes.most_common())
    return [
        f"{contender.name} ({shares})" if contender.name.startswith("nc_accel") else contender.name,
        *harness.median_and_p99(seconds),
        f"{median(seconds) / median(answer.seconds for answer in network.answers):.1f}",
        f"{paper.rae(pairs):.2%}",
        *(f"{error:.1%}" for error in np.quantile(errors, [0.5, 0.95], method="nearest")),
        f"{contender.extra_bytes / 1e6:.1f} MB",
        f"{contender.build_seconds:.0f} s",
    ]


def report(dsn: str, rounds: int, states: int, seed: int) -> None:
    with ExitStack() as stack:
        ours, theirs = list(by_proxy(dsn, stack)), list(by_postgres(dsn, stack))
        contenders = [*ours, *theirs, stack.enter_context(by_duckdb(dsn))]
        asked: list[View] = []
        for contender in contenders:
            for view in paper.views(1, f"{seed}/warming"):
                contender.run(view)
        for turn in range(rounds):
            views = list(paper.views(states, f"{seed}/{turn}"))
            asked += views
            for contender in contenders:
                contender.answers += map(contender.run, views)
    header = [f"{len(asked)} queries", "median", "99th percentile", "median over the network's", "RAE"]
    header += ["error, median", "error, 95th percentile", "extra size", "build"]
    harness.print_table(header, [describe(contender, asked, theirs[0], ours[0]) for contender in contenders])
