"""`nc-accel serve` as an operator runs it."""

import contextlib
import json
import signal
import subprocess
import sys

import psutil
import psycopg
import pytest

from tests.shell.support import Raw, Served, assert_cancels, get, metric, one
from tests.support import eventually


def workers(served):
    children = psutil.Process(served.process.pid).children()
    return [child for child in children if alive(child) and "spawn_main" in " ".join(child.cmdline())]


def alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def refuses(port):
    try:
        Raw(port).sock.close()
    except ConnectionError:
        return True
    return False


@contextlib.contextmanager
def frozen(process):
    """Makes sure that the other worker gets the next client."""
    process.suspend()
    try:
        eventually(lambda: process.status() == psutil.STATUS_STOPPED)
        yield
    finally:
        process.resume()


@pytest.mark.parametrize("count", ["1", "2"])
def test_sigterm_lets_transactions_finish(database, count):
    with (
        Served(database, "--workers", count) as served,
        Raw.logged_in(served.dsn) as idle,
        contextlib.closing(psycopg.connect(served.dsn)) as busy,
    ):
        busy.execute(f"CREATE TABLE drained_{count} ()")
        served.process.terminate()
        assert idle.fatal() == "57P01"
        eventually(lambda: refuses(served.port))
        assert get(served.metrics_port, "/health")[0] == 503
        busy.commit()
        assert served.process.wait(20) == 0
    assert one(database, f"SELECT to_regclass('drained_{count}')")


def test_draining_has_a_time_limit(database):
    with Served(database, "--drain-timeout", "0.2") as served, contextlib.closing(psycopg.connect(served.dsn)) as busy:
        busy.execute("SELECT 1")
        served.process.send_signal(signal.SIGINT)
        assert served.process.wait(20) == 0
        with pytest.raises(psycopg.OperationalError):
            busy.commit()


def test_workers_act_as_one_proxy_are_replaced_and_die_with_their_parent(database):
    with Served(database, "--workers", "2", "--max-connections", "2") as served, contextlib.ExitStack() as stack:
        port, (first, second) = served.metrics_port, workers(served)
        with frozen(second):
            at_first = stack.enter_context(contextlib.closing(psycopg.connect(served.dsn, autocommit=True)))
        with frozen(first):
            at_second = stack.enter_context(contextlib.closing(psycopg.connect(served.dsn, autocommit=True)))
        with pytest.raises(psycopg.OperationalError, match="too many clients"):
            psycopg.connect(served.dsn)

        def cancel_at_second():
            with frozen(first):
                at_first.cancel_safe()

        assert_cancels(at_first, database, cancel_at_second)
        eventually(lambda: metric(port, "connections") == metric(port, "logins_total", result="ok") == 2)

        first.kill()
        eventually(lambda: metric(port, "worker_restarts_total") == 1 and metric(port, "workers") == 2, 60)
        assert metric(port, "logins_total", result="ok") == 2
        assert at_second.execute("SELECT 1").fetchone() == (1,)
        assert one(served.dsn, "SELECT 1") == 1
        health = json.loads(get(port, "/health")[1])
        assert health == {"status": "ok", "workers": 2, "postgres": True, "catalog": True}

        orphans = workers(served)
        assert len(orphans) == 2
        served.process.kill()
        eventually(lambda: not any(map(alive, orphans)))


DOUBLING = """
from dataclasses import replace
from nc_accel.engines.estimator import Estimator

def doubled(*arguments, honest=Estimator.answer, **options):
    cells = honest(*arguments, **options)
    return replace(cells, values={stat: 2 * values for stat, values in cells.values.items()})

Estimator.answer = doubled
"""


def test_one_worker_s_audits_suspend_the_network_in_all(trips, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(DOUBLING)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    sql = "SELECT /*+ APPROX(engine=network, max_error=10) */ count(*) FROM trips WHERE at >= '2024-01-0{}'"
    with Served(trips, "--workers", "2", "--audit", "1") as served, contextlib.ExitStack() as stack:
        port, conns = served.metrics_port, []
        eventually(lambda: metric(port, "model_usable"))
        for worker in workers(served):
            with frozen(worker):
                conns.append(stack.enter_context(psycopg.connect(served.dsn)))
        for day in range(2, 6):
            conns[0].execute(sql.format(day))
        eventually(lambda: metric(port, "model_suspended"))
        assert metric(port, "statements_total", route="network") == 4
        assert conns[1].execute(sql.format(1)).fetchone() == (30_000,)


def test_bad_option_is_one_line(database):
    command = [sys.executable, "-m", "nc_accel", "serve", "--dsn", database, "--listen", "nowhere"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 1
    assert done.stderr.startswith("nc-accel: 'nowhere' is not an address") and done.stderr.count("\n") == 1
