"""Metrics, logs and audits, with a trained template."""

import json
import logging
import sys
from dataclasses import replace

import numpy as np
import psutil
import psycopg
import pytest

from nc_accel.catalog.store import Catalog
from nc_accel.engines.estimator import Estimator
from nc_accel.engines.request import ROWS, Cells, Grouping, Op, Request, Stat
from nc_accel.proxy.audit import too_many, true_error
from nc_accel.proxy.logs import Formatter
from tests.shell.support import Served, get, metric, proxy_for
from tests.support import eventually

NETWORK = "/*+ APPROX(engine=network, max_error=10) */"


def since(day):
    return f"SELECT {NETWORK} city, count(*) FROM trips WHERE at >= '2024-01-{day:02}' GROUP BY 1"


def test_metrics_and_logs_of_a_serving_process(trips):
    with Served(trips, "--workers", "2", "--log-level", "debug") as served:
        port = served.metrics_port
        eventually(lambda: metric(port, "model_usable", template="trips"))
        for _ in range(4):
            with psycopg.connect(served.dsn) as conn:
                conn.execute("SELECT count(*) FROM trips WHERE city = 'Atlantis'")
                conn.execute("SELECT count(*) FROM trips WHERE note = 'Atlantis'")
                conn.execute(since(2))
        with pytest.raises(psycopg.OperationalError):
            psycopg.connect(served.dsn, user="stranger\nerror forged", password="Atlantis")

        for route in ("rollup", "network", "postgres"):
            assert metric(port, "statements_total", template="trips", route=route) == 4
            assert metric(port, "statement_seconds_bucket", route=route, le="+Inf") == 4
        assert metric(port, "refusals_total", template="trips", refusal="column") == 4
        assert metric(port, "model_version") == 1 and 0 < metric(port, "model_age_seconds") < 3600
        assert get(port, "/other")[0] == 404
        for process in psutil.Process(served.process.pid).children():
            assert not any("torch" in region.path for region in process.memory_maps())

        eventually(lambda: len(served.events("statement")) == 12)
        assert all(json.loads(line)["level"] for line in served.lines)
        assert "Atlantis" not in "".join(served.lines) + get(port, "/metrics")[1]


@pytest.mark.parametrize("as_json", [False, True])
def test_log_line_is_one_line_without_an_exception_s_text(as_json):
    try:
        int("Atlantis")
    except ValueError:
        fields = {"msg": "failed", "levelname": "ERROR", "user": "a\nb\x1b", "exc_info": sys.exc_info()}
    line = Formatter(as_json).format(logging.makeLogRecord(fields))
    assert line.isprintable() and "ValueError" in line and "test_observing.py" in line and "Atlantis" not in line


def test_true_error(trips):
    fare = Stat(Op.MEAN, "fare")
    with Catalog.open(trips) as catalog:
        conn, model = catalog.conn, catalog.load("trips")
        city, minutes = model.dimensions[1:]
        passing = np.array([name in ("Oslo", None) for name in city.low], np.float32)
        halves = Grouping(np.arange(minutes.size, dtype=np.int32) // 3, 2)
        request = Request({1: passing}, {2: halves}, (ROWS, fare))
        exact = "SELECT count(*), avg(fare)::float8 FROM trips WHERE city = 'Oslo' OR city IS NULL"
        counts, means = np.array(conn.execute(f"{exact} GROUP BY minutes / 30 ORDER BY minutes / 30").fetchall()).T

        def error(counts, means, model=model):
            return true_error(conn, model, request, Cells({2: np.arange(len(counts))}, {ROWS: counts, fare: means}))

        assert error(counts, means) == pytest.approx(0, abs=1e-12)
        assert error(np.add(counts, [0, 100]), means) == pytest.approx(100 / counts.max())
        assert error(counts, means * 1.1) == pytest.approx(0.1)
        assert error(counts[:1], means[:1]) == pytest.approx(max(counts[1] / counts.max(), means[1] / means.max()))
        assert error(counts, means, replace(model, rows=model.rows - 1)) is None


def test_only_a_significant_excess_of_breaches_counts():
    assert not any(too_many(breaches, audits) for breaches, audits in [(0, 1), (3, 3), (10, 100), (35, 500)])
    assert all(too_many(breaches, audits) for breaches, audits in [(4, 4), (20, 100), (60, 500)])


def audit(proxy, conn, sql):
    """Waits, so that no sample is dropped."""
    before = metric(proxy.metrics_port, "audits_total")
    conn.execute(sql)
    eventually(lambda: metric(proxy.metrics_port, "audits_total") > before)


def test_honest_network_passes_its_audits(trips):
    with proxy_for(trips, audit=1, metrics="127.0.0.1:0") as proxy, psycopg.connect(proxy.dsn(trips)) as conn:
        port = proxy.metrics_port
        for day in range(2, 7):
            audit(proxy, conn, since(day))
        audit(proxy, conn, f"SELECT {NETWORK} sum(fare), avg(fare), count(fare) FROM trips")
        assert metric(port, "audit_error_count") == metric(port, "audit_error_bucket", le="0.1") == 6
        assert metric(port, "audits_total", result="held") >= 3 and not proxy.accelerator.suspended
        audit(proxy, conn, since(2))
        audit(proxy, conn, f"SELECT {NETWORK} count(*) FROM trips WHERE minutes < 25")
        assert metric(port, "audits_total", result="skipped") == 2


def test_network_that_breaks_its_bounds_is_suspended(trips, monkeypatch):
    honest = Estimator.answer

    def doubled(self, *arguments, **options):
        cells = honest(self, *arguments, **options)
        return replace(cells, values={stat: 2 * values for stat, values in cells.values.items()})

    monkeypatch.setattr(Estimator, "answer", doubled)
    with proxy_for(trips, audit=1, metrics="127.0.0.1:0") as proxy, psycopg.connect(proxy.dsn(trips)) as conn:
        port = proxy.metrics_port
        for day in range(2, 6):
            assert not proxy.accelerator.suspended
            audit(proxy, conn, since(day))
        assert proxy.accelerator.suspended == {("trips", 1)} and metric(port, "model_suspended") == 1
        conn.execute(since(2))
        assert metric(port, "statements_total", route="network") == 4
