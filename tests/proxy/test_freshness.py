"""Changes to the table, as a client of the proxy sees them."""

import pytest

from nc_accel.catalog.store import Catalog
from nc_accel.train import job
from tests.support import eventually, site_for, train

QUERY = "SELECT kind, sum(price), count(*) FROM orders GROUP BY 1"
INSERT = "INSERT INTO orders (id, kind, size, price) VALUES (1000, 'new', 1, 5)"


def test_own_writes_at_once(shop):
    with shop.pair() as pair:
        pair.proxied.run("BEGIN")
        pair.check(QUERY)
        pair.proxied.run(INSERT)
        assert len(pair.proxied.run(QUERY).rows) == 4
        pair.proxied.run("ROLLBACK")
        pair.check(QUERY)
        pair.proxied.run(INSERT)
        pair.check(QUERY, route="postgres")


@pytest.mark.parametrize(
    "change",
    [
        "TRUNCATE orders",
        "ALTER TABLE orders ALTER price TYPE numeric USING price * 2",
        "ALTER TABLE orders RENAME price TO x; ALTER TABLE orders RENAME secret TO price",
        "CREATE TABLE next AS SELECT * FROM orders LIMIT 9; ALTER TABLE orders RENAME TO old;"
        "ALTER TABLE next RENAME TO orders",
        f"CREATE TABLE child () INHERITS (orders); {INSERT.replace('orders', 'child')}",
    ],
)
def test_structural_changes_at_once(shop, db, change):
    with shop.pair() as pair:
        pair.check(QUERY)
        db.execute(change)
        pair.check(QUERY, route="postgres")


def test_a_write_then_a_new_version_then_a_rollback(shop, db, dsn):
    with shop.pair() as pair:
        pair.check(QUERY)
        db.execute(INSERT)
        db.execute("SELECT pg_stat_force_next_flush()")
        eventually(lambda: pair.proxied.run(QUERY).route == "postgres", 15)
        train(dsn, "orders", {"kind": {}}, ("price",))
        shop.wait_for("orders", 2)
        assert pair.check(QUERY).report["version"] == 2
        with Catalog.open(dsn, None) as catalog:
            catalog.rollback("orders")
        eventually(lambda: pair.check(QUERY, route=None).route == "postgres")


@pytest.mark.parametrize("level", ["REPEATABLE READ", "SERIALIZABLE"])
def test_an_older_snapshot(shop, db, dsn, level):
    with shop.pair() as pair:
        pair.both(f"BEGIN ISOLATION LEVEL {level}; SELECT 1")
        db.execute(INSERT)
        train(dsn, "orders", {"kind": {}}, ("price",))
        shop.wait_for("orders", 2)
        assert len(pair.check(QUERY, route="postgres").rows) == 3


def test_max_staleness_gives_the_age(shop, db, dsn):
    train(dsn, "orders", {"kind": {}}, ("price",), max_staleness="1h")
    shop.wait_for("orders", 2)
    db.execute(INSERT)
    db.execute("SELECT pg_stat_force_next_flush()")
    with shop.pair() as pair:
        eventually(lambda: pair.proxied.run(QUERY).report["stale"])
        result = pair.proxied.run(QUERY)
        assert len(result.rows) == 3 and 0 < result.report["age_seconds"] < 3600
        assert " old" in pair.proxied.notices[0][0]


def test_own_writes_count_for_a_strict_template_beside_a_tolerant_one(shop, dsn):
    train(dsn, "orders", {"secret": {}}, name="tolerant", max_staleness="1h")
    shop.wait_for("tolerant")
    with shop.pair() as pair:
        pair.proxied.run(INSERT)
        assert pair.proxied.run("SELECT secret, count(*) FROM orders GROUP BY 1").route == "rollup"
        pair.check(QUERY, route="postgres")


def test_append_only_adds_the_new_rows_live(shop, db, dsn):
    train(dsn, "orders", {"kind": {}, "size": {"step": 5}}, ("price",), append_only="id", seconds=1)
    shop.wait_for("orders", 2)
    with shop.pair() as pair:
        db.execute("INSERT INTO orders VALUES (601, 'new', 7, 100), (602, 'a', 12, NULL), (603, NULL, NULL, -3)")
        for sql in (
            QUERY,
            "SELECT count(kind), count(price), avg(price), min(price), stddev(price) FROM orders",
            "SELECT size / 5, count(DISTINCT kind) FROM orders WHERE size >= 5 AND kind <> 'b' GROUP BY 1",
            "SELECT count(*) FROM (SELECT * FROM orders WHERE kind = 'new' OR size >= 10) o WHERE price IS NOT NULL",
        ):
            pair.check(sql)
        total = pair.proxied.run("/*+ APPROX(engine=network, max_error=Infinity) */ " + QUERY)
        assert total.route == "network" and ("new", 100, 1) in total.rows

        db.execute("INSERT INTO orders VALUES (5, 'late', 1, 1)")
        db.execute("SELECT pg_stat_force_next_flush()")
        eventually(lambda: pair.proxied.run(QUERY).route == "postgres", 15)


def test_refresh_extends_until_a_full_training_is_due(shop, db, dsn, monkeypatch):
    monkeypatch.setattr("nc_accel.train.pipeline.MAX_PERIODS", 2)
    train(dsn, "orders", {"kind": {}}, ("price",), append_only="id")
    with shop.pair() as pair:
        for version, action in ((3, "extended"), (4, "trained")):
            db.execute(f"INSERT INTO orders VALUES ({1000 + version}, 'new {version}', 1, 5)")
            assert job.refresh(dsn, None, "orders")["action"] == action
            shop.wait_for("orders", version)
            assert pair.check(QUERY).report["version"] == version


def test_the_template_that_covers_the_query_answers(shop, dsn):
    train(dsn, "orders", {"secret": {}}, name="by_secret")
    with site_for(dsn) as site, site.pair() as pair:
        assert pair.check(QUERY).report["template"] == "orders"
        assert pair.check("SELECT secret, count(*) FROM orders GROUP BY 1").report["template"] == "by_secret"
