"""The catalog: migrations, privileges, versions, and trainings that race or fail."""

import subprocess
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from psycopg.conninfo import make_conninfo

from nc_accel.catalog import migrate
from nc_accel.catalog.store import Catalog
from nc_accel.embedded import EmbeddedPostgres, packaged_binaries
from nc_accel.errors import NcAccelError
from nc_accel.train import job
from tests.catalog.support import ROWS, create_sales, publish, serves, template, train, watching, write


def versions(dsn, catalog=None):
    with Catalog.open(dsn, catalog) as store:
        return [(version.number, version.serving) for version in store.entry("sales").versions]


def create(dsn):
    with Catalog.open(dsn, create=True) as store:
        return migrate.applied(store.conn)


def copy_database(source, target):
    programs = packaged_binaries()
    dump = subprocess.run([programs / "pg_dump", source], check=True, capture_output=True).stdout
    subprocess.run([programs / "psql", "-qXv", "ON_ERROR_STOP=1", target], input=dump, check=True, capture_output=True)


@pytest.fixture
def stranger(db, dsn):
    """The DSN of a role with no privileges."""
    name = f"nc_stranger_{uuid.uuid4().hex[:8]}"
    db.execute(f"CREATE ROLE {name} LOGIN PASSWORD 'x'")
    yield make_conninfo(dsn, user=name, password="x")
    db.execute(f"DROP OWNED BY {name}; DROP ROLE {name}")


@pytest.fixture
def more_migrations(tmp_path, monkeypatch):
    """Adds a migration with this text."""

    def add(text):
        found = {**migrate.migrations(), max(migrate.migrations()) + 1: tmp_path / "next.sql"}
        (tmp_path / "next.sql").write_text(text)
        monkeypatch.setattr(migrate, "migrations", lambda: found)

    return add


def test_reading_creates_nothing(db, dsn):
    with Catalog.open(dsn) as store:
        assert store.entries() == []
    assert db.execute("SELECT to_regnamespace('nc_accel')").fetchone() == (None,)


def test_first_uses_may_race(dsn):
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(create, [dsn] * 4)) == [set(migrate.migrations())] * 4


def test_a_newer_catalog_is_refused(db, dsn):
    create(dsn)
    db.execute("INSERT INTO nc_accel.migrations VALUES (9999)")
    with pytest.raises(NcAccelError, match=r"migration 9999, newer than .* upgrade nc-accel"):
        create(dsn)


def test_a_failed_migration_leaves_nothing(db, dsn, more_migrations):
    more_migrations("SELECT 1 / 0;")
    with pytest.raises(psycopg.errors.DivisionByZero):
        create(dsn)
    assert db.execute("SELECT to_regnamespace('nc_accel')").fetchone() == (None,)


def test_only_the_owner_reads_the_catalog_but_anyone_calls_margin(db, dsn, stranger):
    with psycopg.connect(stranger, autocommit=True) as other:
        db.execute(f"ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC, {other.info.user}")
        db.execute("ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC")
        create(dsn)
        for (table,) in db.execute("SELECT tablename FROM pg_tables WHERE schemaname = 'nc_accel'"):
            with pytest.raises(psycopg.errors.InsufficientPrivilege):
                other.execute(f"TABLE nc_accel.{table}")
        margins = other.execute("SELECT nc_accel.margin(count(*)), nc_accel.margin(avg(NULL::int))").fetchone()
    assert margins == (0.0, 0.0)
    with pytest.raises(NcAccelError, match="may not read the catalog"):
        create(stranger)


def test_an_upgrade_keeps_grants_and_seals_new_tables(db, dsn, more_migrations):
    create(dsn)
    db.execute(
        "GRANT SELECT ON nc_accel.templates TO pg_monitor; ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC"
    )
    more_migrations("CREATE TABLE nc_accel.added ();")
    with Catalog.open(dsn):
        query = "SELECT has_table_privilege('pg_monitor', 'nc_accel.' || unnest('{templates,added}'::text[]), 'SELECT')"
        assert db.execute(query).fetchall() == [(True,), (False,)]


def test_a_read_only_source_keeps_its_catalog_elsewhere(db, dsn, stranger, new_database):
    create_sales(db)
    db.execute("GRANT SELECT ON sales TO PUBLIC")
    source = make_conninfo(stranger, options="-c default_transaction_read_only=on")
    with pytest.raises(NcAccelError, match="--catalog"):
        publish(source)
    with new_database() as catalog:
        publish(source, catalog=catalog)
        with watching(source, catalog) as watcher:
            assert serves(watcher)


def test_sources_that_share_a_catalog_see_only_their_own(sales, dsn, new_database):
    with new_database() as other, psycopg.connect(other, autocommit=True) as conn:
        with watching(other, dsn) as watcher:
            assert watcher.served == ()
        conn.execute(f"CREATE TABLE sales AS {ROWS} LIMIT 50")
        publish(other, catalog=dsn)
        for source, rows in ((dsn, 600), (other, 50)):
            with watching(source, dsn) as watcher:
                assert [served.model.rows for served in watcher.served] == [rows]


def test_a_restored_dump_serves_without_training(sales, dsn, new_database):
    with new_database() as copy:
        copy_database(dsn, copy)
        with watching(copy) as watcher, psycopg.connect(copy) as conn:
            assert serves(watcher)
            assert watcher.served[0].model.source.database == conn.info.dbname


def test_as_an_extension(more_migrations):
    with EmbeddedPostgres(auth="trust", private_copy=True) as server:
        folder = server.binaries.parent / "share" / "postgresql" / "extension"

        def install():
            for name, text in migrate.extension_files().items():
                server.write(folder / name, text)

        install()
        with psycopg.connect(server.dsn, autocommit=True) as db:
            db.execute("CREATE DATABASE restored")
            db.execute("CREATE EXTENSION nc_accel")
            create_sales(db)
            publish(server.dsn)
            more_migrations("CREATE TABLE nc_accel.added AS SELECT WHERE false;")
            with pytest.raises(NcAccelError, match="ALTER EXTENSION nc_accel UPDATE"):
                create(server.dsn)
            install()
            db.execute("ALTER EXTENSION nc_accel UPDATE")
        restored = make_conninfo(server.dsn, dbname="restored")
        copy_database(server.dsn, restored)
        with watching(restored) as watcher:
            assert serves(watcher)


def test_versions_are_pruned_and_rolled_back(sales, dsn):
    for _ in range(3):
        train(dsn)
    assert versions(dsn) == [(4, True), (3, False), (2, False)]
    with Catalog.open(dsn) as store:
        assert store.rollback("sales").number == 3
        assert train(dsn)["version"] == 5
        assert [store.rollback("sales").number for _ in range(2)] == [3, 2]
        with pytest.raises(NcAccelError, match="no version before 2"):
            store.rollback("sales")


def test_registering_again_leaves_the_version_serving(sales, dsn):
    assert job.register(dsn, None, template(dimensions={"day": {}})).replaced
    with Catalog.open(dsn) as store:
        assert list(store.load("sales").template.dimensions) == ["shop", "day"]
        assert job.refresh(dsn, None, "sales", seconds=0.02)["reason"] == "the template has changed"
        assert list(store.load("sales").template.dimensions) == ["day"]


def midway(action):
    """A progress callback that acts once, after the labels have been read."""
    pending = [action]
    return lambda stage, _: pending.pop()() if pending and stage != "labelling" else None


def test_racing_trainings_take_turns(sales, dsn):
    waiting, second = threading.Event(), []
    with ThreadPoolExecutor(1) as pool:

        def race():
            second.append(pool.submit(train, dsn, progress=lambda stage, _: "waiting" in stage and waiting.set()))
            assert waiting.wait(20)
            assert job.refresh(dsn, None, "sales")["reason"] == "another training is under way"

        assert train(dsn, progress=midway(race))["version"] == 2
        assert second[0].result()["version"] == 3


def test_a_training_that_lost_its_turn_does_not_replace_newer_data(sales, db, dsn):
    def overtake():
        db.execute("""SELECT pg_terminate_backend(pid, 5000) FROM pg_locks WHERE locktype = 'advisory'
                      AND database = (SELECT oid FROM pg_database WHERE datname = current_database())""")
        train(dsn)

    with pytest.raises(NcAccelError, match="published newer data"):
        train(dsn, progress=midway(overtake))
    assert versions(dsn) == [(2, True), (1, False)]


def test_a_template_replaced_or_dropped_during_training(sales, dsn):
    with pytest.raises(NcAccelError, match="registered anew"):
        train(dsn, progress=midway(lambda: job.register(dsn, None, template(measures=[]))))
    assert versions(dsn) == [(1, True)]
    with Catalog.open(dsn) as store, pytest.raises(NcAccelError, match="dropped meanwhile"):
        train(dsn, progress=midway(lambda: (store.drop("sales"), store.register(template()))))
    assert versions(dsn) == []


def test_a_write_during_training_is_not_missed(sales, db, dsn):
    train(dsn, progress=midway(lambda: write(db, "DELETE FROM sales WHERE id = 1")))
    with watching(dsn) as watcher:
        assert not serves(watcher)


def test_refresh_does_the_least(db, dsn):
    def refresh():
        return job.refresh(dsn, None, "sales", seconds=0.05, device="cpu")

    create_sales(db)
    job.register(dsn, None, template(append_only="id"))
    assert [refresh()["action"], refresh()["action"]] == ["trained", "none"]
    db.execute("INSERT INTO sales VALUES (601, '2025-01-01', 'new shop', 5)")
    assert refresh().items() >= {"action": "extended", "rows": 601, "version": 2}.items()
    with watching(dsn) as watcher:
        assert serves(watcher) and watcher.served[0].model.watermark == "601"
    db.execute("INSERT INTO sales VALUES (602, '2025-01-01', 'shop 1', 5), (3, '2024-01-01', 'shop 1', 5)")
    assert refresh().items() >= {"action": "trained", "rows": 603}.items()
    assert refresh()["action"] == "none"
