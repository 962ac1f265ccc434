"""Workload files."""

import psycopg
import pytest

from nc_accel.embedded import EmbeddedPostgres
from nc_accel.errors import NcAccelError
from nc_accel.train.statements import read_statements


def test_a_script(tmp_path):
    script = """\\timing on
        -- it's a comment; SELECT count(*)
        SELECT count(*) FROM t WHERE a = 'x;y' AND "b;" = $q$;$q$; SET x = 1;
        SELECT /* ; */ sum(a) FROM t WHERE b = E'\\';'"""
    (tmp_path / "w.sql").write_text(script, "utf-16")
    assert read_statements(tmp_path / "w.sql") == [
        """SELECT count(*) FROM t WHERE a = 'x;y' AND "b;" = $q$;$q$""",
        "SELECT /* ; */ sum(a) FROM t WHERE b = E'\\';'",
    ]


def test_a_file_without_aggregates(tmp_path):
    (tmp_path / "w.sql").write_text("SELECT 1")
    with pytest.raises(NcAccelError, match="holds no aggregate query"):
        read_statements(tmp_path / "w.sql")


def test_the_logs_that_postgres_writes():
    settings = {"logging_collector": "on", "log_destination": "stderr,csvlog,jsonlog", "log_filename": "all.log"}
    with EmbeddedPostgres(auth="trust", settings=settings) as server:
        with psycopg.connect(server.dsn, autocommit=True) as conn:
            conn.execute("SET log_statement = 'all'")
            conn.execute('SELECT count(*) AS "a,b"\nFROM pg_am')
            conn.execute("SET log_statement = none; SET log_min_duration_statement = 0")
            conn.execute("SELECT max(%s::text), '$1', %s::int", ["it's, $2 = 'x'", None])
        server.stop()
        for suffix in ("log", "csv", "json"):
            assert read_statements(server.data / "log" / f"all.{suffix}") == [
                'SELECT count(*) AS "a,b"\nFROM pg_am',
                "SELECT max('it''s, $2 = ''x'''::text), '$1', NULL::int",
            ]
