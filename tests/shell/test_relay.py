import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from nc_accel.embedded import EmbeddedPostgres, packaged_binaries
from nc_accel.proxy import connection, listener, wire
from tests.shell.support import ENDLESS, Raw, assert_cancels, get, metric, one, proxy_for, waits_on
from tests.support import eventually


@pytest.fixture
def gate(monkeypatch):
    """Replaces the session by one that holds the client's bytes until offloaded work, this event, is done."""
    opened = threading.Event()

    class Holding(connection.Untouched):
        def __init__(self, _, link, __):
            super().__init__(link)
            self.held = []
            link.offload(lambda: opened.wait(20), self.release)

        def from_client(self, data):
            if self.held is None:
                return super().from_client(data)
            self.held.append(data)
            self.backlog += len(data)

        def release(self, _):
            held, self.held, self.backlog = self.held, None, 0
            super().from_client(b"".join(held))

    monkeypatch.setattr(listener, "Session", Holding)
    yield opened
    opened.set()


def test_cancel(through, database):
    with psycopg.connect(through, autocommit=True) as conn:
        assert_cancels(conn, database, conn.cancel_safe)


def test_large_values_pass_both_ways(through):
    value = bytes(range(256)) * 40_000
    with psycopg.connect(through) as conn:
        assert conn.execute("SELECT %b", [value], binary=True).fetchone() == (value,)
        assert conn.execute(f"SELECT length('{'x' * 6_000_000}')").fetchone() == (6_000_000,)


def test_pipeline_larger_than_every_buffer_does_not_deadlock(through):
    with psycopg.connect(through) as conn, conn.pipeline():
        cursors = [conn.execute("SELECT %s::text", [f"{n:>100000}"]) for n in range(300)]
        assert [int(cursor.fetchone()[0]) for cursor in cursors] == list(range(300))


def test_slow_reader_stalls_postgres_and_not_the_proxy(through, database, links):
    with Raw.logged_in(through) as raw:
        raw.send(wire.query(ENDLESS))
        for _ in range(3):
            eventually(lambda: not links[0].server.is_reading() and waits_on(database, raw.pid) == "ClientWrite")
            assert links[0].client.get_write_buffer_size() <= 4 * connection.WRITE_BUFFER_BYTES
            assert one(through, "SELECT 1") == 1
            assert len(raw.read(2**24)) == 2**24


def test_busy_backend_stalls_the_writer(through, database, links):
    with psycopg.connect(database, autocommit=True) as holder, Raw.logged_in(through) as raw:
        holder.execute("SELECT pg_advisory_lock(1)")
        raw.send(wire.query(b"SELECT pg_advisory_lock(1)"))
        with ThreadPoolExecutor() as pool:
            sending = pool.submit(raw.send, wire.message(b"d", bytes(2**16)) * 800 + wire.query(b"SELECT 42"))
            eventually(lambda: not links[0].client.is_reading())
            assert links[0].server.get_write_buffer_size() <= 4 * connection.WRITE_BUFFER_BYTES
            holder.execute("SELECT pg_advisory_unlock(1)")
            sending.result()
        raw.until(b"Z")
        assert wire.read_row(raw.until(b"D")[-1][1]) == (b"42",)


def test_backlog_pauses_the_client_until_offloaded_work_is_done(through, links, gate):
    size = 4 * connection.BACKLOG_BYTES
    with psycopg.connect(through, autocommit=True) as conn, ThreadPoolExecutor() as pool:
        answer = pool.submit(conn.execute, "SELECT length(%b)", [bytes(size)])
        eventually(lambda: not links[0].client.is_reading())
        assert links[0].session.backlog < 2 * connection.BACKLOG_BYTES
        gate.set()
        assert answer.result().fetchone() == (size,)


def test_last_statements_of_a_client_that_left_still_run(through, database, links, gate):
    with Raw.logged_in(through) as raw:
        raw.send(wire.query(b"CREATE TABLE parting ()") + wire.message(b"X", b""))
    eventually(lambda: links[0].client_gone)
    gate.set()
    eventually(lambda: one(database, "SELECT to_regclass('parting')"))


def test_client_that_vanishes_mid_result_frees_its_backend(through, database):
    with Raw.logged_in(through) as raw:
        raw.send(wire.query(ENDLESS))
        eventually(lambda: waits_on(database, raw.pid) == "ClientWrite")
    eventually(lambda: waits_on(database, raw.pid) is None)
    assert one(through, "SELECT 1") == 1


def test_backend_s_last_words_reach_the_client(through, database):
    with Raw.logged_in(through) as raw:
        one(database, f"SELECT pg_terminate_backend({raw.pid})")
        assert raw.fatal() == "57P01"


def test_bad_framing_closes_that_connection(through):
    with Raw.logged_in(through) as raw:
        assert raw.send(b"Q\0\0\0\1").fatal() == "08P01"


def test_fault_in_a_session_closes_that_connection_only(proxy, through, links):
    with psycopg.connect(through) as bystander, Raw.logged_in(through) as raw:
        links[1].offload(lambda: 1 / 0, lambda future: future.result())
        assert raw.fatal() == "XX000"
        assert bystander.execute("SELECT 1").fetchone() == (1,)
    eventually(lambda: metric(proxy.metrics_port, "connection_errors_total", kind="internal") == 1)


@pytest.fixture(scope="module")
def newest():
    """Postgres 18, which these tests may restart."""
    with EmbeddedPostgres(binaries=packaged_binaries().parents[1] / "pginstall18" / "bin") as server:
        yield server


@pytest.mark.skipif(psycopg.pq.version() < 180000, reason="protocol 3.2 needs libpq 18")
def test_protocol_3_2_and_its_long_cancel_keys(newest):
    with (
        proxy_for(newest.dsn) as proxy,
        psycopg.connect(proxy.dsn(newest.dsn), min_protocol_version="3.2", autocommit=True) as conn,
    ):
        assert conn.pgconn.full_protocol_version == 30002
        assert_cancels(conn, newest.dsn, conn.cancel_safe)


@pytest.mark.skipif(psycopg.pq.version() < 180000, reason="protocol 3.2 needs libpq 18")
def test_older_postgres_negotiates_the_protocol_down(through, database):
    with (
        psycopg.connect(through, max_protocol_version="3.2") as conn,
        psycopg.connect(database, max_protocol_version="3.2") as direct,
    ):
        assert conn.pgconn.full_protocol_version == direct.pgconn.full_protocol_version


def test_replication_is_relayed_untouched(newest, tmp_path, links):
    with proxy_for(newest.dsn) as proxy:
        command = [newest.binaries / "pg_basebackup", "-d", proxy.dsn(newest.dsn), "-D", tmp_path, "-c", "fast", "-N"]
        subprocess.run(command, check=True, timeout=60)
    subprocess.run([newest.binaries / "pg_verifybackup", tmp_path], check=True, timeout=60)
    assert {type(link.session) for link in links} == {connection.Untouched}


def test_unix_socket_upstream(newest):
    dsn = f"host={newest.folder} port={newest.port} user=postgres password={newest.password}"
    with proxy_for(dsn) as proxy:
        assert one(proxy.dsn(dsn), "SELECT inet_client_addr() IS NULL")


def test_postgres_restarts(newest):
    with proxy_for(newest.dsn, metrics="127.0.0.1:0") as proxy, Raw.logged_in(proxy.dsn(newest.dsn)) as raw:
        newest.stop()
        try:
            assert raw.fatal() == "57P01"
            assert get(proxy.metrics_port, "/health")[0] == 503
            with pytest.raises(psycopg.OperationalError, match="cannot reach Postgres"):
                psycopg.connect(proxy.dsn(newest.dsn))
        finally:
            newest.start()
        assert one(proxy.dsn(newest.dsn), "SELECT 1") == 1
        eventually(lambda: '"ok"' in get(proxy.metrics_port, "/health")[1])
