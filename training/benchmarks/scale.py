"""How training's time and memory, the network's error and its speed grow with the rows.

The tables are generated (see synthetic.py). With --dsn they are kept, so that --trained can time them again later.
"""

import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from statistics import median
from typing import Any

import psycopg

from nc_accel.template.files import read_template
from nc_accel.train import job
from nc_accel.train.evaluate import values_by_group
from training.benchmarks import harness, paper, synthetic

_AT_WORK = """
SELECT query LIKE 'COPY (%' FROM pg_stat_activity
WHERE application_name = 'scale' AND backend_type = 'client backend'
  AND state = 'active' AND wait_event_type IS DISTINCT FROM 'Client'
"""


@dataclass
class Training:
    report: dict[str, Any]
    seconds: float
    """Of the whole command."""
    scan: float
    """While Postgres worked on the one GROUP BY that gives the cells, and did not wait for its client."""
    other_passes: float
    peak_bytes: int


def table_of(millions: float) -> str:
    return f"flights_{millions:g}m".replace(".", "_")


def watch_training(dsn: str, name: str, seconds: float | None) -> Training:
    """Runs `nc-accel train`, and looks at it and at its Postgres backend ten times a second."""
    named = psycopg.conninfo.make_conninfo(dsn, application_name="scale")
    command = [sys.executable, "-m", "nc_accel", "train", name, "--dsn", named, "--json"]
    command += ["--time", str(seconds)] if seconds else []
    busy, peak = {True: 0.0, False: 0.0}, 0
    started = last = time.perf_counter()
    with (
        psycopg.connect(dsn, autocommit=True) as conn,
        tempfile.TemporaryFile() as output,
        subprocess.Popen(command, stdout=output) as process,
    ):
        while process.poll() is None:
            with suppress(OSError):
                if found := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text()):
                    peak = int(found[1]) * 1024
            time.sleep(0.1)
            before, last = last, time.perf_counter()
            for (is_scan,) in conn.execute(_AT_WORK):
                busy[is_scan] += last - before
        if process.returncode:
            raise SystemExit(f"training {name} failed")
        output.seek(0)
        return Training(json.load(output), last - started, busy[True], busy[False], peak)


def build(dsn: str, data: Path, sizes: Sequence[float], name: str, seconds: float | None) -> None:
    template = read_template(harness.TEMPLATES / f"{name}.toml")
    rows = []
    with psycopg.connect(dsn, autocommit=True) as conn:

        @cache
        def model() -> synthetic.FlightModel:
            harness.load(dsn, data, "flights_2001")
            return synthetic.fit(conn)

        for millions in sizes:
            table = table_of(millions)
            if conn.execute("SELECT to_regclass(%s)", [table]).fetchone() == (None,):
                synthetic.generate(conn, model(), table, round(millions * 1e6))
            own = template.model_copy(update={"name": name.replace("flights_2001", table), "table": table})
            job.register(dsn, None, own)
            done = watch_training(dsn, own.name, seconds)
            report = done.report
            rows.append(
                [
                    *(f"{report[count]:,}" for count in ("rows", "cells")),
                    *(f"{each:.0f} s" for each in (done.scan, done.seconds - done.scan, done.other_passes)),
                    f"{done.peak_bytes / 1e9:.2f} GB",
                    f"{report['network_bytes'] / 1e6:.2f} MB",
                    *(f"{report['rae'][aggregate]:.2%}" for aggregate in ("count(*)", "avg(delay)")),
                ]
            )
    times = ["Postgres's scan", "training beyond it", "of which Postgres's other passes"]
    harness.print_table(["rows", "cells", *times, "peak memory", "network", "held-out RAE, COUNT", "AVG"], rows)


def time_answers(dsn: str, sizes: Sequence[float], rounds: int, states: int, seed: int) -> None:
    """The tables take turns at every query, each on its own connection. Postgres answers a round's first state."""
    tables = [table_of(millions) for millions in sizes]
    ours: dict[str, list[float]] = {table: [] for table in tables}
    theirs: dict[str, list[float]] = {table: [] for table in tables}
    pairs: dict[str, list[tuple[float, float]]] = {table: [] for table in tables}
    with harness.serving(dsn) as (through, _), harness.Client(dsn) as postgres, ExitStack() as stack:
        proxies = {}
        for table in tables:
            proxies[table] = stack.enter_context(harness.Client(through, engine="network", max_error="Infinity"))
            proxies[table].wait_for(table)
        for turn in range(rounds):
            views, answers = list(paper.views(states, f"{seed}/{turn}")), {}
            for position, view in enumerate(views):
                for table in tables[:: 1 if (turn + position // len(paper.VIEWS)) % 2 else -1]:
                    answers[view, table] = answer = proxies[table].run(view.sql("count(*)", table))
                    if answer.route != "network":
                        report = proxies[table].explain(view.sql("count(*)", table))
                        raise SystemExit(f"the network did not answer; EXPLAIN APPROX now gives {report}")
                    ours[table].append(answer.seconds)
            for view in views[: len(paper.VIEWS)]:
                for table in tables:
                    scan = postgres.run(view.sql("count(*)", table))
                    theirs[table].append(scan.seconds)
                    estimate, truth = (values_by_group(x.rows, len(view.keys)) for x in (answers[view, table], scan))
                    pairs[table] += [(estimate.get(key, 0), truth.get(key, 0)) for key in {*estimate, *truth}]
    rows = []
    for millions, table in zip(sizes, tables, strict=True):
        fast, slow = median(ours[table]), median(theirs[table])
        ratios = f"{slow / fast:,.0f}", f"{fast / median(ours[tables[0]]):.2f}"
        times = f"{fast * 1000:.2f} ms", f"{slow * 1000:,.0f} ms"
        rows.append([f"{millions * 1e6:,.0f}", *times, *ratios, f"{paper.rae(pairs[table]):.2%}"])
    header = ["rows", "median, network", "median, Postgres", "times faster", "network's time over the first row's"]
    harness.print_table([*header, "RAE"], rows)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--millions", type=float, nargs="+", default=[3, 30, 100], help="the tables' rows")
    parser.add_argument(
        "--template",
        choices=[paper.TEMPLATE, "flights_2001_wide"],
        default=paper.TEMPLATE,
        help="the wide one, with a cell for nearly every row, is only built",
    )
    parser.add_argument("--time", type=float, help="the training budget, in seconds; by default nc-accel chooses")
    parser.add_argument("--rounds", type=int, default=6, help="of timing; 0 only builds")
    parser.add_argument("--states", type=int, default=40, help="in each round, of six queries each")
    arguments = parser.parse_args()
    with harness.database(arguments.dsn) as dsn:
        if not arguments.trained:
            build(dsn, arguments.data, arguments.millions, arguments.template, arguments.time)
        if arguments.rounds and arguments.template == paper.TEMPLATE:
            time_answers(dsn, arguments.millions, arguments.rounds, arguments.states, arguments.seed)


if __name__ == "__main__":
    main()
