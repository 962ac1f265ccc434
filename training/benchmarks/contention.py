"""One client's time while another process commits without pause, or asks for large rollup scans."""

import itertools
import multiprocessing
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.synchronize import Event
from statistics import median

from training.benchmarks import harness, paper

_STATES = 15


def _disturb(kind: str, dsn: str, through: str, started: Event, stop: Event) -> None:
    commits = kind == "commits"
    with harness.Client(dsn) if commits else harness.Client(through, engine="rollup") as client:
        for turn in itertools.count():
            # Every dimension is filtered or grouped and few cells are left out, so the largest rollup is read whole.
            answer = client.run(
                "UPDATE nc_commits SET n = n + 1 RETURNING n"
                if commits
                else "SELECT extract(hour FROM dep_time), count(*), avg(delay) FROM flights_2001 WHERE lon >= -123 "
                f"AND lat >= 25.25 AND distance < {2500 - turn % 3 * 250} AND delay >= -45 GROUP BY 1"
            )
            if not commits and answer.route != "rollup":
                raise SystemExit("no rollup answers the large scan")
            started.set()
            if stop.is_set():
                return


@contextmanager
def disturbed(kind: str, dsn: str, through: str) -> Iterator[None]:
    if kind == "nothing":
        yield
        return
    context = multiprocessing.get_context("fork")
    started, stop = context.Event(), context.Event()
    process = context.Process(target=_disturb, args=(kind, dsn, through, started, stop))
    process.start()
    try:
        if started.wait(30):
            yield
    finally:
        stop.set()
        process.join()
    if process.exitcode:
        raise SystemExit(f"the client that makes {kind} failed")


def report(dsn: str, through: str, rounds: int, seed: int) -> None:
    kinds = ("nothing", "commits", "large rollup scans")
    answers: dict[str, list[harness.Timed]] = {kind: [] for kind in kinds}
    forwarded: dict[str, list[float]] = {kind: [] for kind in kinds}
    with harness.Client(dsn) as postgres, harness.Client(through, engine="network", max_error="Infinity") as proxy:
        proxy.wait_for("flights_2001")
        postgres.conn.execute("CREATE TABLE IF NOT EXISTS nc_commits AS SELECT 0::int8 AS n")
        try:
            for turn, kind in itertools.product(range(rounds), kinds):
                with disturbed(kind, dsn, through):
                    for view in paper.views(_STATES, f"{seed}/{turn}/{kind}"):
                        answers[kind].append(proxy.run(view.sql("count(*)")))
                        forwarded[kind].append(proxy.run("SELECT 1").seconds)
        finally:
            postgres.conn.execute("DROP TABLE nc_commits")
    seconds = {kind: [answer.seconds for answer in answers[kind]] for kind in kinds}
    table = [
        [
            kind,
            f"{Counter(answer.route for answer in answers[kind])['network'] / len(answers[kind]):.0%}",
            *harness.median_and_p99(seconds[kind]),
            f"{median(seconds[kind]) / median(seconds['nothing']):.2f}",
            *harness.median_and_p99(forwarded[kind]),
        ]
        for kind in kinds
    ]
    header = ["meanwhile", "by the network", "median", "99th percentile", "median over undisturbed"]
    harness.print_table([*header, "SELECT 1, median", "99th percentile"], table)
