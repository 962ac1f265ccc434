"""The watcher follows the catalog, and recovers from faults by itself."""

import shutil

import psycopg
import pytest
from psycopg.conninfo import make_conninfo

from nc_accel.catalog.monitor import Pace
from nc_accel.catalog.store import Catalog
from nc_accel.catalog.watch import Watcher
from nc_accel.embedded import free_port
from nc_accel.train import job
from tests.catalog.support import (
    QUICK,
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


def serving(watcher):
    return [(served.model.template.name, served.version) for served in watcher.served]


def test_versions_arrive_by_notification(db, dsn):
    create_sales(db)
    with Catalog.open(dsn) as store, watching(dsn, pace=Pace(poll=0.04)) as watcher:
        watcher._pace = Pace(poll=2)  # Between two reads of the catalog there are now 4 s.
        assert watcher.served == ()
        publish(dsn)
        eventually(lambda: serving(watcher) == [("sales", 1)])
        train(dsn)
        eventually(lambda: serving(watcher) == [("sales", 2)], 3)
        assert serves(watcher)
        store.rollback("sales")
        eventually(lambda: serving(watcher) == [("sales", 1)], 3)
        store.drop("sales")
        eventually(lambda: serving(watcher) == [], 3)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ("tensors = overlay(tensors PLACING 'oops' FROM 2000)", "corrupt"),
        ("""meta = meta || '{"format": 99}'""", "newer"),
        ("fingerprint = '{}'", "version 1"),
    ],
)
def test_a_bad_model_is_skipped(sales, db, dsn, caplog, damage, cause):
    publish(dsn, name="good")
    db.execute(f"UPDATE nc_accel.versions SET {damage} WHERE spec->>'name' = 'sales'")
    with watching(dsn) as watcher:
        assert serving(watcher) == [("good", 1)]
        assert cause in caplog.text
        assert job.refresh(dsn, None, "sales", seconds=0.02)["action"] == "trained"
        eventually(lambda: serving(watcher) == [("good", 1), ("sales", 2)])


def test_the_loaded_version_stands_in_for_a_corrupt_successor(sales, db, dsn, caplog):
    db.execute("""CREATE FUNCTION spoil() RETURNS trigger LANGUAGE plpgsql
                  AS $$BEGIN NEW.tensors = ''; RETURN NEW; END$$;
                  CREATE TRIGGER spoil BEFORE INSERT ON nc_accel.versions FOR EACH ROW EXECUTE FUNCTION spoil()""")
    with watching(dsn) as watcher:
        train(dsn)
        eventually(lambda: "cannot load version 2" in caplog.text)
        polls(watcher)
        assert serving(watcher) == [("sales", 1)] and serves(watcher)


def test_an_unreachable_database_is_reported():
    with Watcher(f"host=127.0.0.1 port={free_port()}", pace=QUICK) as watcher:
        assert not watcher.wait_ready(20)
        assert "cannot connect to the database" in watcher.error


def test_models_stay_while_the_catalog_is_down(db, dsn, own_server):
    create_sales(db)
    publish(dsn, catalog=own_server.dsn)
    with watching(dsn, own_server.dsn) as watcher:
        own_server.stop()
        eventually(lambda: watcher.error)
        polls(watcher)
        assert serves(watcher)
        write(db, "DELETE FROM sales WHERE id = 1")
        assert "has changed" in refusal(watcher)
        own_server.start()
        train(dsn, catalog=own_server.dsn)
        eventually(lambda: watcher.error is None and serves(watcher))


@pytest.fixture
def own_dsn(own_server, request):
    name = request.node.name[:60]
    with psycopg.connect(own_server.dsn, autocommit=True) as admin:
        admin.execute(f"CREATE DATABASE {name}")
    return make_conninfo(own_server.dsn, dbname=name)


def test_a_crash_expires_verdicts_and_hides_no_write(own_server, own_dsn):
    with psycopg.connect(own_dsn, autocommit=True) as db:
        create_sales(db)
        create_sales(db, "edited")
        db.execute("SELECT pg_stat_reset()")
        publish(own_dsn)
        publish(own_dsn, "edited")
        with watching(own_dsn, pace=Pace(poll=0.04, grace=0.3)) as watcher:
            db.execute("SET synchronous_commit = on; SET track_counts = off; DELETE FROM edited WHERE id = 1")
            own_server.stop("immediate")
            eventually(lambda: watcher.error and not serves(watcher))
            own_server.start()
            eventually(lambda: watcher.error is None and serves(watcher))
            assert "has changed" in refusal(watcher, "edited")


def test_a_standby_needs_max_staleness(own_server, own_dsn):
    with psycopg.connect(own_dsn, autocommit=True) as db:
        create_sales(db)
        publish(own_dsn)
        publish(own_dsn, name="lenient", max_staleness="1h")
        publish(own_dsn, name="expired", max_staleness="0.01s")
        folder, port = own_server.folder / "standby", free_port()
        own_server.run("pg_basebackup", "-d", own_server.dsn, "-D", folder, "-R", "-c", "fast", "--no-sync")
        own_server.run("pg_ctl", "-w", "-D", folder, "-l", folder / "log", "-o", f"-p {port}", "start")
        try:
            standby = make_conninfo(own_dsn, port=port)
            with watching(standby) as watcher:
                assert "a standby does not count the writes that it replays; set max_staleness" in refusal(watcher)
                assert "older than max_staleness" in refusal(watcher, "expired")
                eventually(lambda: serves(watcher, "lenient") and verdict(watcher, "lenient").stale)
                assert job.refresh(standby, own_dsn, "lenient")["action"] == "none"
                assert job.refresh(standby, own_dsn, "expired", seconds=0.02)["action"] == "trained"
                eventually(lambda: ("expired", 2) in serving(watcher))
                db.execute("TRUNCATE sales")
                assert "truncated" in refusal(watcher, "lenient")
        finally:
            own_server.run("pg_ctl", "-w", "-D", folder, "-m", "immediate", "stop")
            shutil.rmtree(folder)
