import contextlib
import random
import socket
import struct

import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from nc_accel.embedded import free_port
from nc_accel.errors import NcAccelError
from nc_accel.proxy import listener, wire
from nc_accel.proxy.config import ProxyConfig, split_address
from nc_accel.proxy.startup import CANCEL_CODE, GSSENC_REQUEST, SSL_REQUEST, is_replication
from nc_accel.proxy.upstream import Upstream
from tests.shell.support import Raw, get, metric, one, packet, proxy_for
from tests.support import eventually


@pytest.fixture
def hello(database):
    options = conninfo_to_dict(database)
    return packet(user=options["user"], database=options["dbname"])


def test_encryption_requests_are_declined_and_reading_goes_on(proxy, hello):
    with Raw(proxy.port) as raw:
        assert raw.send(GSSENC_REQUEST).read(1) == b"N"
        assert raw.send(SSL_REQUEST).read(1) == b"N"
        assert raw.send(hello).message()[0] == b"R"


def test_start_up_packet_may_come_a_byte_at_a_time(proxy, hello):
    with Raw(proxy.port) as raw:
        raw.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for byte in hello:
            raw.send(bytes([byte]))
        assert raw.message()[0] == b"R"


@pytest.mark.parametrize(
    ("data", "code"),
    [
        (struct.pack("!I", 4), "08P01"),
        (struct.pack("!II", 20_000, 3 << 16), "08P01"),
        (b"GET / HTTP/1.1\r\n\r\n", "08P01"),
        (struct.pack("!II", 13, 3 << 16) + b"user\0", "08P01"),
        (packet((2, 0), user="u"), "0A000"),
        (packet(database="d"), "28000"),
    ],
)
def test_bad_start_up_gets_a_fatal_error(proxy, data, code):
    with Raw(proxy.port) as raw:
        assert raw.send(data).fatal() == code


def test_a_request_is_answered_only_once(proxy):
    with Raw(proxy.port) as raw:
        assert raw.send(SSL_REQUEST).read(1) == b"N"
        assert raw.send(SSL_REQUEST).fatal() == "0A000"


def test_mangled_start_ups_end_only_their_own_connection(proxy, through, hello):
    chance = random.Random(0)
    pieces = [hello, hello, SSL_REQUEST, GSSENC_REQUEST, struct.pack("!I", 16) + CANCEL_CODE + bytes(8), b"\x16\3\1"]
    pieces += [wire.message(b"p", b"SCRAM-SHA-256\0\0\0\0\1n"), wire.SYNC]
    with psycopg.connect(through) as bystander:
        for _ in range(200):
            data = bytearray(b"".join(chance.choices(pieces, k=chance.randint(1, 3))))
            for _ in range(chance.randint(0, 3)):
                data[chance.randrange(len(data))] = chance.choice([0, 255, chance.randrange(256)])
            with Raw(proxy.port) as raw:
                with contextlib.suppress(OSError):
                    raw.send(data[: chance.choice([None, chance.randrange(len(data))])]).sock.shutdown(socket.SHUT_WR)
                raw.read(2**20)  # Times out unless the proxy hangs up.
        assert bystander.execute("SELECT 1").fetchone() == (1,)
        eventually(lambda: metric(proxy.metrics_port, "connections") == 1)
    assert metric(proxy.metrics_port, "connection_errors_total", kind="internal") == 0


def test_login_has_a_time_limit(database, hello):
    with proxy_for(database, login_timeout=0.2) as proxy, Raw(proxy.port) as silent, Raw(proxy.port) as slow:
        assert slow.send(hello[:-1]).fatal() == "57014"
        assert silent.read(1) == b""


def test_silent_sockets_cannot_keep_clients_out(proxy, through, monkeypatch):
    monkeypatch.setattr(listener, "MAX_UNINTRODUCED", 2)
    with Raw(proxy.port) as oldest, Raw(proxy.port):
        assert one(through, "SELECT 1") == 1
        assert oldest.read(1) == b""


def test_connection_limit_leaves_room_to_cancel(database):
    with proxy_for(database, max_connections=1, metrics="127.0.0.1:0") as proxy:
        with psycopg.connect(proxy.dsn(database)) as first:
            with pytest.raises(psycopg.OperationalError, match="too many clients; the proxy's limit is 1"):
                psycopg.connect(proxy.dsn(database))
            first.cancel_safe()
            assert metric(proxy.metrics_port, "cancels_total") == 1
        eventually(lambda: metric(proxy.metrics_port, "connections") == 0)
        assert one(proxy.dsn(database), "SELECT 1") == 1


def test_client_chooses_its_own_database_and_options(through):
    assert one(through, "SELECT current_database()", dbname="template1") == "template1"
    assert one(through, "SHOW work_mem", options="-c work_mem=7MB") == "7MB"
    with pytest.raises(psycopg.OperationalError, match='database "nowhere" does not exist'):
        psycopg.connect(through, dbname="nowhere")


def test_unreachable_postgres_is_a_clear_fatal_error():
    port = free_port()
    dsn = f"host=127.0.0.1 port={port} user=u"
    with proxy_for(dsn, metrics="127.0.0.1:0") as proxy:
        with pytest.raises(psycopg.OperationalError, match=f"reach Postgres at 127.0.0.1:{port}: Connection refused"):
            psycopg.connect(proxy.dsn(dsn))
        assert get(proxy.metrics_port, "/health")[0] == 503


def test_address_in_use(proxy, database):
    with pytest.raises(NcAccelError, match="Address already in use"), proxy_for(database, listen=f":{proxy.port}"):
        pass


def test_proxy_will_not_stand_in_front_of_itself(database):
    port = free_port()
    itself = make_conninfo(database, host="localhost", port=port)
    with pytest.raises(NcAccelError, match="own address"), proxy_for(itself, listen=f"127.0.0.1:{port}"):
        pass


def test_upstream_follows_libpq_variables_and_services(monkeypatch, tmp_path):
    (tmp_path / "services").write_text(f"[mine]\nhost={tmp_path}\nport=7001\n")
    monkeypatch.setenv("PGSERVICEFILE", str(tmp_path / "services"))
    monkeypatch.setenv("PGHOST", "::1")
    monkeypatch.setenv("PGPORT", "7002")
    monkeypatch.setenv("PGSSLMODE", "require")
    assert (str(Upstream.from_dsn("")), Upstream.from_dsn("").attempts) == ("[::1]:7002", (True,))
    assert str(Upstream.from_dsn("service=mine")) == f"{tmp_path}/.s.PGSQL.7001"


@pytest.mark.parametrize(
    ("dsn", "message"),
    [
        ("hunter2", "malformed"),
        ("postgresql://u:x@hunter2@127.0.0.1/d", "percent-encode"),
        ("host=127.0.0.1,127.0.0.2", "several hosts"),
        ("host=127.0.0.1 sslmode=sure", "sslmode must be one of"),
        ("host=127.0.0.1 sslmode=verify-full sslrootcert=/no/such.crt", "needs a root certificate"),
        ("service=unheard_of", "unheard_of"),
    ],
)
def test_bad_dsn(dsn, message):
    with pytest.raises(NcAccelError, match=message) as raised:
        Upstream.from_dsn(dsn)
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize(
    "options",
    [
        {"listen": "localhost"},
        {"listen": "::1:80"},
        {"metrics": ":70000"},
        {"workers": 0},
        {"busy_poll": -1},
        {"audit": float("nan")},
        {"require_tls": True},
        {"login_timeout": 0},
    ],
)
def test_bad_config(options):
    with pytest.raises(NcAccelError):
        ProxyConfig(**options)


def test_addresses_default_to_loopback():
    assert split_address(ProxyConfig().listen) == split_address("6543") == ("127.0.0.1", 6543)
    assert split_address("[::1]:1") == ("::1", 1)


def test_replication_is_read_as_postgres_reads_it():
    assert all(is_replication({"replication": value}) for value in ("database", "true", "on", "1", "y"))
    assert not any(is_replication({"replication": value}) for value in ("false", "F", "off", "0", "no"))
