"""Verdicts, as a table changes under a watcher."""

import time
from unittest import mock

import psycopg
import pytest

from nc_accel.catalog import fingerprint
from nc_accel.catalog.freshness import CHANGES_SQL, SIGNATURE_SQL
from nc_accel.catalog.monitor import Monitor, Pace
from nc_accel.train import job
from tests.catalog.support import (
    COLUMNS,
    ROWS,
    create_sales,
    polls,
    publish,
    refusal,
    serves,
    train,
    verdict,
    watching,
    write,
)
from tests.support import eventually

PARTITIONED = f"""
CREATE TABLE sales ({COLUMNS}) PARTITION BY RANGE (id);
CREATE TABLE early PARTITION OF sales FOR VALUES FROM (MINVALUE) TO (300);
CREATE TABLE late PARTITION OF sales FOR VALUES FROM (300) TO (1000);
INSERT INTO sales {ROWS}"""


def row(number, table="sales"):
    return f"INSERT INTO {table} VALUES ({number}, '2024-02-01', 'shop 1', 1)"


def accepted(watcher, db):
    """Waits until the verdict is good for the table as it is now, by the test that the proxy makes."""

    def matches():
        found = verdict(watcher)
        query = f"SELECT {SIGNATURE_SQL}, {CHANGES_SQL}, 'sales'::regclass::oid".format(oids="%(oids)s")
        now = db.execute(query, {"oids": list(found.relations)}).fetchone()
        return serves(watcher) and now == (found.signature, found.changes, found.relation)

    return eventually(matches)


def test_an_untouched_table_is_served_without_a_scan(sales, db, dsn, scans):
    with watching(dsn) as watcher:
        assert serves(watcher) and not verdict(watcher).stale
        polls(watcher)
        accepted(watcher, db)
    assert scans == []


def test_counters_that_arrive_after_training_cause_no_blip(db, dsn, scans):
    write(db, f"CREATE TABLE sales ({COLUMNS})")
    db.execute(f"BEGIN; INSERT INTO sales {ROWS}; COMMIT; BEGIN")
    publish(dsn)
    with watching(dsn, pace=Pace(poll=0.04)) as watcher:
        assert verdict(watcher).changes == 0
        write(db, "COMMIT")
        eventually(lambda: not serves(watcher) or verdict(watcher).changes == 600)
        assert serves(watcher)


def test_harmless_events_are_verified_and_accepted(sales, db, dsn):
    with watching(dsn) as watcher:
        served = watcher.served
        for event in (
            "BEGIN; DELETE FROM sales; ROLLBACK",
            "UPDATE sales SET note = 'not in the template'",
            "SELECT pg_stat_reset()",
            "VACUUM FULL sales",
            f"TRUNCATE sales; INSERT INTO sales {ROWS}",
            "CREATE TABLE twin AS TABLE sales; DROP TABLE sales; ALTER TABLE twin RENAME TO sales",
        ):
            write(db, event)
            accepted(watcher, db)
        assert watcher.served is served


@pytest.mark.parametrize(
    "change", [row(601), "UPDATE sales SET amount = amount + 0.01 WHERE id = 7", "DELETE FROM sales WHERE id = 7"]
)
def test_a_write_makes_it_stale_and_ends_the_scans(sales, db, dsn, scans, change):
    with watching(dsn) as watcher:
        write(db, change)
        assert "public.sales has changed since it was trained; run nc-accel refresh sales" in refusal(watcher)
        write(db, row(602))
        with mock.patch.object(Monitor, "poll", autospec=True, side_effect=Monitor.poll) as polled:
            eventually(lambda: polled.call_count >= 4)
        assert scans == ["sales"]
        train(dsn)
        eventually(lambda: watcher.served[0].version == 2 and serves(watcher))


def test_a_reset_cannot_hide_a_write(sales, db, dsn):
    """Afterwards the counters are back at the very numbers that training saw."""
    write(db, "UPDATE sales SET amount = 0")
    write(db, "SELECT pg_stat_reset()")
    write(db, f"BEGIN; INSERT INTO sales {ROWS}; ROLLBACK")
    with watching(dsn) as watcher:
        assert verdict(watcher).changes == 600
        assert "has changed" in refusal(watcher)


def test_a_commit_is_found_while_its_session_holds_back_the_counters(sales, db, dsn):
    with watching(dsn, pace=Pace(poll=0.04, grace=0.2)) as watcher:
        db.execute(f"BEGIN; {row(601)}; COMMIT; BEGIN")
        assert "has changed" in refusal(watcher)
        assert verdict(watcher).changes == 600


def test_one_long_transaction_costs_one_scan(sales, db, dsn, scans):
    with psycopg.connect(dsn) as idle, watching(dsn, pace=Pace(poll=0.04, grace=0.05, lag=0)) as watcher:
        idle.execute("SELECT")
        eventually(lambda: scans)
        polls(watcher)
        for _ in range(20):
            db.execute("SELECT pg_current_xact_id()")
            polls(watcher, 1)
    assert scans == ["sales"]


def test_a_missing_table_is_refused_until_it_is_back(sales, db, dsn):
    with watching(dsn) as watcher:
        db.execute("ALTER TABLE sales RENAME TO away")
        assert "no longer exists" in refusal(watcher)
        db.execute("ALTER TABLE away RENAME TO sales")
        accepted(watcher, db)


def test_refresh_revives_a_model_whose_rows_came_back(sales, db, dsn):
    with watching(dsn) as watcher:
        write(db, "TRUNCATE sales")
        assert "truncated" in refusal(watcher)
        write(db, f"INSERT INTO sales {ROWS}")
        assert job.refresh(dsn, None, "sales")["action"] == "none"
        accepted(watcher, db)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("ALTER TABLE base ADD extra int; CREATE OR REPLACE VIEW sales AS TABLE base", "definition altered"),
        ("CREATE OR REPLACE VIEW sales AS SELECT * FROM base WHERE id > 0", "definition altered"),
        ("ALTER TYPE mood RENAME VALUE 'low' TO 'down'", "definition altered"),
        ("TRUNCATE base", "truncated"),
        (f"{row(601, 'base')}; ALTER TABLE base ENABLE ROW LEVEL SECURITY", "row security"),
    ],
)
def test_what_max_staleness_does_not_excuse(db, dsn, change, cause):
    create_sales(db, "base")
    db.execute("CREATE TYPE mood AS ENUM ('low'); ALTER TABLE base ADD mood mood; CREATE VIEW sales AS TABLE base")
    publish(dsn, max_staleness="1h")
    with watching(dsn) as watcher:
        write(db, change)
        assert cause in refusal(watcher)


def test_a_swap_is_stale_even_after_a_tolerated_change(db, dsn):
    create_sales(db)
    publish(dsn, max_staleness="1h")
    with watching(dsn) as watcher:
        write(db, row(601))
        accepted(watcher, db)
        polls(watcher)
        assert serves(watcher) and verdict(watcher).stale
        write(db, "CREATE TABLE twin AS TABLE sales LIMIT 9; DROP TABLE sales; ALTER TABLE twin RENAME TO sales")
        assert "swapped" in refusal(watcher)


def test_max_staleness_binds_only_a_changed_table(db, dsn):
    create_sales(db)
    publish(dsn, max_staleness="0.01s")
    with watching(dsn) as watcher:
        assert serves(watcher) and not verdict(watcher).stale
        write(db, row(601))
        assert "has changed" in refusal(watcher)


@pytest.mark.parametrize(
    ("setup", "change"),
    [
        (PARTITIONED, row(5, "early")),
        (PARTITIONED, "ALTER TABLE sales DETACH PARTITION late"),
        (f"CREATE TABLE sales AS {ROWS}", f"CREATE TABLE child () INHERITS (sales); {row(1, 'child')}"),
        (
            f"CREATE TABLE a AS {ROWS}; CREATE TABLE b AS SELECT 'shop 1' AS shop;"
            "CREATE VIEW joined AS SELECT * FROM a JOIN b USING (shop); CREATE VIEW sales AS TABLE joined",
            "UPDATE b SET shop = 'shop 2'",
        ),
        (
            f"CREATE TABLE a AS {ROWS}; CREATE MATERIALIZED VIEW sales AS TABLE a; {row(601, 'a')}",
            "REFRESH MATERIALIZED VIEW sales",
        ),
        (
            f"CREATE TABLE a AS {ROWS}; CREATE FUNCTION f(int) RETURNS bool IMMUTABLE RETURN $1 > 5;"
            "CREATE VIEW sales AS SELECT * FROM a WHERE f(id)",
            "CREATE OR REPLACE FUNCTION f(int) RETURNS bool IMMUTABLE RETURN $1 > 9",
        ),
    ],
    ids=["partition", "detach", "child", "nested view", "materialized view", "function"],
)
def test_changes_beneath_the_table(db, dsn, setup, change):
    write(db, setup)
    publish(dsn)
    with watching(dsn) as watcher:
        assert serves(watcher)
        write(db, change)
        assert "stale" in refusal(watcher)


def test_a_session_dependent_view_trains_with_a_warning(db, dsn):
    create_sales(db, "base")
    db.execute("CREATE VIEW sales AS SELECT * FROM base WHERE shop <> current_user")
    [warning] = publish(dsn, max_staleness="1h")["warnings"]
    with watching(dsn) as watcher:
        assert "current_user" in refusal(watcher)
        assert refusal(watcher) in warning


def test_a_foreign_table_needs_max_staleness(db, dsn):
    create_sales(db)
    db.execute(f"""CREATE FOREIGN DATA WRAPPER nowhere; CREATE SERVER far FOREIGN DATA WRAPPER nowhere;
                   CREATE FOREIGN TABLE remote ({COLUMNS}) SERVER far""")
    publish(dsn)
    publish(dsn, name="lenient", max_staleness="1h")
    with watching(dsn) as watcher:
        db.execute("ALTER TABLE remote INHERIT sales")
        assert "public.remote is a foreign table; set max_staleness" in refusal(watcher)
        eventually(lambda: verdict(watcher, "lenient").stale and serves(watcher, "lenient"))


def test_track_counts_off_needs_max_staleness(sales, db, dsn):
    publish(dsn, name="lenient", max_staleness="1h")
    db.execute(f"ALTER DATABASE {db.info.dbname} SET track_counts = off")
    with watching(dsn) as watcher:
        assert "track_counts is off" in refusal(watcher)
        assert verdict(watcher, "lenient").stale and serves(watcher, "lenient")


def test_a_locked_table_expires_and_starves_no_other(sales, db, dsn):
    create_sales(db, "other")
    publish(dsn, "other")
    with psycopg.connect(dsn) as locker, watching(dsn, pace=Pace(poll=0.04, grace=0.3)) as watcher:
        locker.execute("LOCK sales")
        db.execute("SELECT pg_stat_reset()")
        eventually(lambda: not serves(watcher))
        eventually(lambda: verdict(watcher, "other").changes == 0 and serves(watcher, "other"))
        assert not serves(watcher) and verdict(watcher).refusal is None
        locker.rollback()
        accepted(watcher, db)


def test_repeated_scans_rest_in_between(sales, db, dsn, monkeypatch):
    spans, tally = [], fingerprint._tally

    def slow(*arguments):
        started = time.monotonic()
        time.sleep(0.1)
        spans.append((started, time.monotonic()))
        return tally(*arguments)

    monkeypatch.setattr(fingerprint, "_tally", slow)
    with watching(dsn):
        eventually(lambda: write(db, "UPDATE sales SET note = 'busy' WHERE id = 1") or len(spans) == 2)
    assert spans[1][0] - spans[0][1] >= 0.4


@pytest.fixture
def appending(db, dsn):
    write(db, f"{PARTITIONED}; CREATE TABLE rest PARTITION OF sales DEFAULT; {row('NULL')}")
    publish(dsn, append_only="id")


def test_appends_need_no_scan(appending, db, dsn, scans):
    with watching(dsn) as watcher:
        for number in range(601, 605):
            write(db, row(number))
            accepted(watcher, db)
        assert not verdict(watcher).stale
        assert watcher.served[0].model.watermark == "600"
    assert scans == []


def test_append_only_tolerates_new_partitions_and_edits_past_the_watermark(appending, db, dsn):
    with watching(dsn) as watcher:
        for event in (
            f"CREATE TABLE next PARTITION OF sales FOR VALUES FROM (1000) TO (2000); {row(1500)}",
            "UPDATE sales SET amount = 9 WHERE id = 1500",
            f"BEGIN; {row(5)}; ROLLBACK",
        ):
            write(db, event)
            accepted(watcher, db)
        write(db, "UPDATE sales SET id = 5 WHERE id = 1500")
        assert "has changed" in refusal(watcher)


@pytest.mark.parametrize(
    "change",
    [f"{row(601)}; {row(600)}", row("NULL"), "UPDATE sales SET shop = 'x' WHERE id = 1", "DELETE FROM rest"],
    ids=["late", "null", "update", "delete"],
)
def test_append_only_notices_changes_up_to_the_watermark(appending, db, dsn, change):
    with watching(dsn) as watcher:
        write(db, change)
        assert "has changed" in refusal(watcher)


@pytest.mark.parametrize("uncounted", [1, 2])
def test_a_late_row_cannot_hide_behind_uncounted_appends(appending, db, dsn, uncounted):
    with psycopg.connect(dsn, autocommit=True) as writer, watching(dsn, pace=Pace(0.04, 30, lag=0.3)) as watcher:
        writer.execute("SET track_counts = off")
        for number in range(uncounted):
            writer.execute(row(601 + number))
        write(db, row(5))
        assert "has changed" in refusal(watcher)
