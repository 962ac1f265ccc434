"""What a training takes over from the one before, and from its own labelling."""

import json

import pytest

from nc_accel.catalog.store import Catalog
from nc_accel.planner import offline
from nc_accel.train import job, pipeline, snapshot
from tests.catalog.support import create_sales, publish, template, train

ASKED = "SELECT sum(amount) FROM sales WHERE shop = 'shop 1' AND day < '2024-02-01'"
WORKLOAD = [ASKED, "SELECT count(*) FROM sales WHERE note = 'private'", "SELECT count(*) FROM other", ASKED]
APPEND = "INSERT INTO sales VALUES (601, '2025-01-01', 'shop 1', 5), (602, '2025-02-01', 'new shop', 7)"


def kept(dsn):
    with Catalog.open(dsn) as store:
        return store.workload(store.entry("sales").trained())


def test_refresh_trains_for_the_workload_of_the_serving_version(sales, db, dsn):
    report = train(dsn, workload=WORKLOAD)
    assert kept(dsn) == [ASKED, ASKED]
    assert "shop 1" not in json.dumps(report)
    db.execute("DELETE FROM sales WHERE id = 1")
    report = job.refresh(dsn, None, "sales")
    assert (report["action"], report["workload"]) == ("trained", {"statements": 2, "requests": 2})
    assert "workload" not in train(dsn)
    assert kept(dsn) == []
    with Catalog.open(dsn) as store:
        store.rollback("sales")
    assert kept(dsn) == [ASKED, ASKED]


@pytest.mark.parametrize("model", ["product", "neuralcubes"])
def test_appended_rows_are_fitted_for_the_workload_though_its_dates_are_past(db, dsn, model):
    create_sales(db)
    job.register(dsn, None, template(append_only="id", model=model))
    train(dsn, workload=[ASKED, "SELECT shop, count(*) FROM sales GROUP BY 1"] * 4)
    db.execute(APPEND)
    report = job.refresh(dsn, None, "sales")
    assert (report["action"], report["workload"]["requests"], report["warnings"]) == ("extended", 8, [])


def test_an_extended_lvi_keeps_the_views_that_its_workload_chose(db, dsn):
    """No default view spans five dimensions."""
    rows = "SELECT i AS id, i % 2 a, i / 2 % 2 b, i / 4 % 2 c, i / 8 % 2 d, i / 16 % 2 e FROM generate_series({}) i"
    db.execute(f"CREATE TABLE sales AS {rows.format('1, 64')}")
    dimensions = {name: {} for name in "abcde"}
    job.register(dsn, None, template(model="lvi", dimensions=dimensions, measures=[], append_only="id"))
    query = "SELECT e, count(*) FROM sales WHERE a = 0 AND b = 1 AND c = 0 AND d = 1 GROUP BY 1 ORDER BY 1"
    train(dsn, workload=[query])
    db.execute(f"INSERT INTO sales {rows.format('65, 96')}")
    assert job.refresh(dsn, None, "sales")["action"] == "extended"
    with Catalog.open(dsn) as store:
        answer = offline.answer(db, store.load("sales"), query, engine="network", max_error=float("inf"))
    assert answer.rows == db.execute(query).fetchall()


def test_the_default_budget_gives_way_to_slow_labelling_by_half_at_most():
    large = 25_000_000
    assert [pipeline.default_seconds(large, spent) for spent in (0, 80, 140, 1000)] == [180, 180, 120, 90]
    assert pipeline.default_seconds(100, 140) == pipeline.default_seconds(100) == 2


def test_the_default_budget_is_not_charged_for_postgres_s_scan(db, dsn, monkeypatch):
    create_sales(db)
    publish(dsn)
    charged, scan_cells = [], snapshot.scan_cells

    def slow_scan(conn, query):
        conn.execute("SELECT pg_sleep(0.2)")
        yield from scan_cells(conn, query)

    monkeypatch.setattr(snapshot, "scan_cells", slow_scan)
    monkeypatch.setattr(pipeline, "default_seconds", lambda cells, spent: charged.append(spent) or 0.02)
    report = job.train(dsn, None, "sales", device="cpu")
    assert 0 < charged[0] < report["label_seconds"] - 0.15
    assert report["time_budget"] is None
