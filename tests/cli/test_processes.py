"""The product as its own processes: installed from a wheel, killed, and as the demo."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from nc_accel import embedded
from nc_accel.embedded import EmbeddedPostgres, free_port
from nc_accel.engines import native
from tests.catalog.support import create_sales, publish, serves, train, watching
from tests.explorer.support import call
from tests.support import eventually

ROOT = Path(__file__).parents[2]
NC_ACCEL = (sys.executable, "-m", "nc_accel")


@contextmanager
def started(*command, **options):
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.mark.parametrize("compiler", ["cc", "false"])
def test_from_a_wheel_outside_the_checkout(db, dsn, tmp_path, compiler):
    def run(*command, cwd=tmp_path, **options):
        done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    if compiler == "cc" and not native.kernels:
        pytest.skip("the kernels do not compile here")
    site, building = tmp_path / "site", {**os.environ, "CC": compiler, "NC_ACCEL_KERNELS": ""}
    run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT, env=building)
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", site, *tmp_path.glob("*.whl"))
    env = {**os.environ, "PYTHONPATH": str(site), "NC_ACCEL_DSN": dsn}
    kernels = run(sys.executable, "-c", "from nc_accel.engines.native import kernels; print(kernels)", env=env)
    assert str(site) in kernels if compiler == "cc" else kernels == "None\n"
    where = "from nc_accel.catalog.migrate import migrations; print(migrations()[1])"
    assert run(sys.executable, "-c", where, env=env).startswith(str(site))

    create_sales(db)
    program, port, notices = site / "bin" / "nc-accel", free_port(), []
    run(program, "register", "--table", "sales", env=env)
    run(program, "train", "sales", "--time", "0.1", env=env)
    with started(program, "serve", "--listen", f"127.0.0.1:{port}", env=env, cwd=tmp_path) as proxy:
        eventually(lambda: proxy.poll() is not None or listens(port), 60)
        with psycopg.connect(make_conninfo(dsn, host="127.0.0.1", port=port), autocommit=True) as conn:
            conn.add_notice_handler(lambda notice: notices.append(json.loads(notice.message_detail)))
            assert conn.execute("SELECT count(*) FROM sales WHERE shop = 'shop 1'").fetchone() == (200,)
    assert [notice["route"] for notice in notices] == ["rollup"]


def test_a_killed_training_leaves_the_version_serving(db, dsn):
    create_sales(db)
    publish(dsn)
    with started(*NC_ACCEL, "train", "sales", "--time", "60", "--dsn", dsn) as training:
        assert any("labelling" not in line for line in training.stderr)
        training.kill()
        assert training.wait() == -signal.SIGKILL
    with watching(dsn) as watcher:
        assert watcher.served[0].version == 1 and serves(watcher)
    assert train(dsn)["version"] == 2


def test_the_demo_serves_until_told_and_cleans_up():
    with started(*NC_ACCEL, "demo", "--time", "2", "--json") as demo:
        lines = []
        while lines[-1:] != ["}\n"]:
            lines.append(demo.stdout.readline())
            assert lines[-1], demo.stderr.read()
        shown = json.loads("".join(lines))
        assert any("Ctrl-C" in line for line in demo.stderr)
        with psycopg.connect(shown["dsn"]) as conn:
            assert conn.execute("SELECT count(*), count(dep_delay) FROM flights").fetchone() == (336_776, 328_521)
            [(data,)] = conn.execute("SHOW data_directory")
        assert [each["name"] for each in call(shown["explorer"], "api/templates").body] == ["flights"]
        demo.terminate()
        assert demo.wait(60) == 0
    assert {query["route"] for query in shown["queries"]} == {"rollup", "network", "postgres"}
    assert all(query["true_error"] < 1e-9 for query in shown["queries"] if query["route"] != "network")
    assert not Path(data).parent.exists()
    assert not listens(int(conninfo_to_dict(shown["postgres_dsn"])["port"]))


@pytest.mark.skipif(os.geteuid() != 0, reason="only root runs Postgres as another user")
def test_embedded_postgres_from_a_private_folder(tmp_path):
    package, private = embedded.packaged_binaries().parents[1], tmp_path / "private"
    private.mkdir(mode=0o700)
    (private / package.name).mkdir()
    subprocess.run(["cp", "-r", package / "pginstall", private / package.name], check=True)
    subprocess.run(["cp", "-r", f"{package}.libs", private], check=True)
    binaries = private / package.name / "pginstall" / "bin"
    with EmbeddedPostgres(binaries=binaries) as server, psycopg.connect(server.dsn) as conn:
        assert server.binaries.is_relative_to(server.folder)
        assert conn.execute("CREATE EXTENSION vector").statusmessage == "CREATE EXTENSION"
    assert private.stat().st_mode & 0o777 == 0o700
