"""Clients that run as programs of their own."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from nc_accel.embedded import packaged_binaries
from tests.shell.support import need, one

HERE = Path(__file__).parent
JDBC = Path("/usr/share/java/postgresql.jar")
BIN = packaged_binaries()

SCRIPT = r"""
SELECT city, count(*), sum(fare) FROM trips GROUP BY 1 ORDER BY 1;
SELECT note, count(*) FROM trips GROUP BY 1 ORDER BY 1;
\d trips
\set city Lima
BEGIN;
SELECT count(*) FROM trips WHERE city = :'city' \; SELECT max(fare) FROM trips WHERE minutes < 20;
COMMIT;
\set FETCH_COUNT 7
SELECT at::date, count(*) FROM trips GROUP BY 1 ORDER BY 1;
"""


def run(*command, options=None, stdin=""):
    names = {"host": "PGHOST", "port": "PGPORT", "user": "PGUSER", "password": "PGPASSWORD", "dbname": "PGDATABASE"}
    env = {**os.environ, **{names[key]: value for key, value in (options or {}).items() if key in names}}
    done = subprocess.run(command, env=env, input=stdin, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_psql(compare):
    command = (BIN / "psql", "-X", "-v", "ON_ERROR_STOP=1")
    compare(lambda options: run(*command, options=options, stdin=SCRIPT), accelerated=4, forwarded=1)


def test_node_postgres(compare):
    node = need(shutil.which("node"), "node")
    need((HERE / "node/node_modules/pg").exists(), "pg (npm install --no-package-lock --prefix tests/drivers/node)")
    compare(lambda options: run(node, HERE / "node/client.js", options=options), accelerated=7, forwarded=1)


@pytest.fixture(scope="module")
def java(tmp_path_factory):
    need(JDBC.exists(), "pgjdbc")
    classes = tmp_path_factory.mktemp("classes")
    run(need(shutil.which("javac"), "a JDK"), "-J-XX:TieredStopAtLevel=1", "-d", classes, HERE / "Client.java")
    return "java", "-XX:TieredStopAtLevel=1", "-cp", f"{JDBC}:{classes}", "Client"


@pytest.mark.parametrize("mode", ["", "preferQueryMode=simple", "prepareThreshold=-1", "autosave=always"])
def test_pgjdbc(compare, java, mode):
    def client(options):
        url = "jdbc:postgresql://{host}:{port}/{dbname}?".format(**options) + mode
        return run(*java, url, options["user"], options["password"])

    compare(client, accelerated=11, forwarded=1)


def test_pgbench_then_dump_and_restore(proxy, new_database, tmp_path):
    with new_database() as source, new_database() as copy:
        run(BIN / "pgbench", "-i", "-q", proxy.dsn(source))
        for mode in ("simple", "extended", "prepared"):
            assert "processed: 60/60" in run(BIN / "pgbench", "-n", "-M", mode, "-c3", "-t20", proxy.dsn(source))
        assert one(source, "SELECT count(*) FROM pgbench_history") == 180

        run(BIN / "pg_dump", "-Fc", "-Z0", "-f", tmp_path / "dump", proxy.dsn(source))
        run(BIN / "pg_restore", "-e", "-j2", "-d", proxy.dsn(copy), tmp_path / "dump")
        for table in ("pgbench_accounts", "pgbench_history"):
            digest = f"SELECT sum(hashtext(t::text)) FROM {table} t"
            assert one(copy, digest) == one(source, digest) is not None


@pytest.mark.parametrize("mode", ["simple", "extended", "prepared"])
def test_pgbench_is_accelerated(compare, mode):
    script = "\\set limit 10 * random(1, 5)\nSELECT city, count(*) FROM trips WHERE minutes < :limit GROUP BY 1;"

    def client(options):
        command = (BIN / "pgbench", "-n", "-M", mode, "-c2", "-t10", "-f", "-")
        return "processed: 20/20" in run(*command, options=options, stdin=script)

    compare(client, accelerated=20, forwarded=0)
