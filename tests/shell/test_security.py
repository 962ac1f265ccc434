"""Logins and TLS, against the system's Postgres: the embedded one has no TLS."""

import shutil
import ssl
import subprocess
from pathlib import Path

import psycopg
import pytest
from psycopg.conninfo import make_conninfo

from nc_accel.embedded import EmbeddedPostgres
from nc_accel.errors import NcAccelError
from nc_accel.proxy import connection, wire
from nc_accel.proxy.startup import SSL_REQUEST
from tests.shell.support import ENDLESS, Raw, Served, assert_cancels, need, one, packet, proxy_for, waits_on
from tests.support import eventually

HBA = """
hostssl all certified 127.0.0.1/32 cert
hostnossl all plain_only 127.0.0.1/32 scram-sha-256
host all plain_only 127.0.0.1/32 reject
host all trusted 127.0.0.1/32 trust
host all by_md5 127.0.0.1/32 md5
host all by_password 127.0.0.1/32 password
host all all 127.0.0.1/32 scram-sha-256
"""
ROLES = """
CREATE ROLE trusted LOGIN; CREATE ROLE certified LOGIN;
CREATE ROLE by_scram LOGIN PASSWORD 'secret'; CREATE ROLE by_password LOGIN PASSWORD 'secret';
CREATE ROLE plain_only LOGIN PASSWORD 'secret'; CREATE ROLE accented LOGIN PASSWORD U&'\\2168 e\\0301\\00AD\\00A0';
SET password_encryption = md5; CREATE ROLE by_md5 LOGIN PASSWORD 'secret';
"""
ENCRYPTED = "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()"


@pytest.fixture(scope="module")
def certs(tmp_path_factory):
    """Options for a proxy, by the name on a self-signed certificate."""
    folder, made = tmp_path_factory.mktemp("certs"), {}
    for name in ("postgres", "proxy", "certified"):
        made[name] = {"tls_cert": folder / f"{name}.crt", "tls_key": folder / f"{name}.key"}
        command = [need(shutil.which("openssl"), "openssl"), "req", "-x509", "-nodes", "-sha384", "-newkey", "ec"]
        command += ["-pkeyopt", "ec_paramgen_curve:prime256v1", "-subj", f"/CN={name}"]
        command += ["-addext", "subjectAltName=IP:127.0.0.1"]
        command += ["-out", made[name]["tls_cert"], "-keyout", made[name]["tls_key"]]
        subprocess.run(command, check=True, capture_output=True)
    return made


@pytest.fixture(scope="module")
def secure(certs):
    """The DSN of a Postgres with TLS and every kind of login."""
    initdb = need(max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None), "a system Postgres")
    with EmbeddedPostgres(binaries=initdb.parent) as server:
        with psycopg.connect(server.dsn) as conn:
            conn.execute(ROLES)
        server.stop()
        server.write(server.data / "server.crt", certs["postgres"]["tls_cert"].read_text())
        server.write(server.data / "server.key", certs["postgres"]["tls_key"].read_text())
        server.write(server.data / "clients.crt", certs["certified"]["tls_cert"].read_text())
        server.write(server.data / "postgresql.auto.conf", "ssl = on\nssl_ca_file = 'clients.crt'\n")
        server.write(server.data / "pg_hba.conf", HBA)
        server.start()
        yield server.dsn


@pytest.fixture(scope="module")
def tls_proxy(secure, certs):
    verified = make_conninfo(secure, sslmode="verify-full", sslrootcert=str(certs["postgres"]["tls_cert"]))
    with proxy_for(verified, **certs["proxy"]) as proxy:
        yield proxy


def log_in(proxy, dsn, user="by_scram", password="secret", sql="SELECT current_user", **options):
    return one(proxy.dsn(dsn), sql, user=user, password=password, **options)


@pytest.mark.parametrize("sslmode", ["disable", "verify-full"])
@pytest.mark.parametrize("user", ["by_scram", "by_md5", "by_password"])
def test_postgres_decides_each_login(tls_proxy, secure, certs, user, sslmode):
    options = {"sslmode": sslmode, "sslrootcert": str(certs["proxy"]["tls_cert"])}
    assert log_in(tls_proxy, secure, user, **options) == user
    assert log_in(tls_proxy, secure, user, sql=ENCRYPTED, **options)
    with pytest.raises(psycopg.OperationalError, match=f'password authentication failed for user "{user}"'):
        log_in(tls_proxy, secure, user, "wrong", **options)


@pytest.mark.parametrize("sslmode", ["disable", "require"])
def test_the_dsn_s_password_is_not_lent(tls_proxy, secure, sslmode):
    with pytest.raises(psycopg.OperationalError, match="no password supplied"):
        log_in(tls_proxy, secure, "postgres", "", sslmode=sslmode)


def test_the_dsn_s_certificate_is_not_lent(secure, certs):
    cert, key = map(str, certs["certified"].values())
    dsn = make_conninfo(secure, user="certified", sslmode="require", sslcert=cert, sslkey=key)
    assert one(dsn, "SELECT current_user") == "certified"
    with proxy_for(dsn) as proxy, pytest.raises(psycopg.OperationalError, match="requires a valid client certificate"):
        log_in(proxy, dsn, "certified")


def test_password_is_prepared_as_postgres_prepares_it(tls_proxy, secure):
    assert log_in(tls_proxy, secure, "accented", "\u2168 e\u0301\u00ad\u00a0", sslmode="require") == "accented"


def test_client_that_insists_on_binding_is_not_downgraded(tls_proxy, secure):
    with pytest.raises(psycopg.OperationalError, match="channel binding required"):
        log_in(tls_proxy, secure, channel_binding="require")


def test_binding_passes_when_the_proxy_has_postgres_s_certificate(secure, certs):
    with proxy_for(secure, **certs["postgres"]) as proxy:
        assert log_in(proxy, secure, channel_binding="require") == "by_scram"


def test_strict_scram_never_asks_for_the_password(secure, certs):
    with proxy_for(secure, strict_scram=True, **certs["proxy"]) as proxy:
        options = {"sslmode": "require", "require_auth": "scram-sha-256"}
        assert log_in(proxy, secure, channel_binding="disable", **options) == "by_scram"
        with pytest.raises(psycopg.OperationalError, match="channel_binding=disable"):
            log_in(proxy, secure, **options)


def test_scram_is_relayed_when_only_the_client_uses_tls(secure, certs):
    with proxy_for(make_conninfo(secure, sslmode="disable"), **certs["proxy"]) as proxy:
        assert log_in(proxy, secure, sql=ENCRYPTED, sslmode="require", require_auth="scram-sha-256") is False


def test_direct_tls(tls_proxy, secure):
    assert log_in(tls_proxy, secure, sslmode="require", sslnegotiation="direct") == "by_scram"


def test_direct_tls_without_alpn_is_refused(tls_proxy, certs):
    context = ssl.create_default_context(cafile=certs["proxy"]["tls_cert"])
    with Raw(sock=context.wrap_socket(Raw(tls_proxy.port).sock, server_hostname="127.0.0.1")) as raw:
        assert raw.send(packet(user="trusted", database="postgres")).message()[0] == b""


def test_plaintext_behind_an_ssl_request_is_refused(tls_proxy):
    with Raw(tls_proxy.port) as raw:
        assert raw.send(SSL_REQUEST + packet(user="trusted", database="postgres")).fatal() == "08P01"


def test_query_sent_with_the_start_up_packet_is_not_lost(tls_proxy):
    with Raw(tls_proxy.port) as raw:
        raw.send(packet(user="trusted", database="postgres") + wire.query(b"SELECT 7"))
        assert wire.read_row(raw.until(b"D")[-1][1]) == (b"7",)


@pytest.mark.parametrize("reply", [wire.query(b"SELECT 1"), b"p\x7f\0\0\0"])
def test_only_a_password_may_answer_a_challenge(tls_proxy, reply):
    with Raw(tls_proxy.port) as raw:
        assert raw.send(packet(user="by_md5", database="postgres") + reply).fatal() == "08P01"


def test_required_tls_still_lets_old_clients_cancel(secure, certs):
    cert, key = certs["proxy"].values()
    # In a process: the old cancel call keeps the interpreter, so a proxy in a thread could not answer it.
    with Served(secure, "--require-tls", "--tls-cert", cert, "--tls-key", key) as served:
        with pytest.raises(psycopg.OperationalError, match="only TLS"):
            psycopg.connect(served.dsn, sslmode="disable")
        with psycopg.connect(served.dsn, autocommit=True) as conn:
            assert_cancels(conn, secure, conn.cancel)
            assert_cancels(conn, secure, conn.cancel_safe)


def test_slow_reader_over_tls(tls_proxy, secure, certs, links):
    context = ssl.create_default_context(cafile=certs["proxy"]["tls_cert"])
    plain = Raw(tls_proxy.port).send(SSL_REQUEST)
    assert plain.read(1) == b"S"
    with Raw(sock=context.wrap_socket(plain.sock, server_hostname="127.0.0.1")) as raw:
        pid = int.from_bytes(dict(raw.send(packet(user="trusted", database="postgres")).until(b"Z"))[b"K"][:4])
        raw.send(wire.query(ENDLESS))
        for _ in range(3):
            eventually(lambda: waits_on(secure, pid) == "ClientWrite")
            assert links[0].client.get_write_buffer_size() <= 8 * connection.WRITE_BUFFER_BYTES
            assert len(raw.read(2**24)) == 2**24
    eventually(lambda: waits_on(secure, pid) is None, 10)


@pytest.mark.parametrize(("host", "root"), [("127.0.0.1", "proxy"), ("localhost", "postgres")])
def test_postgres_s_certificate_is_verified(secure, certs, host, root):
    options = {"host": host, "hostaddr": "127.0.0.1", "sslrootcert": str(certs[root]["tls_cert"])}
    with (
        proxy_for(make_conninfo(secure, sslmode="verify-full", **options)) as proxy,
        pytest.raises(psycopg.OperationalError, match="certificate verify failed"),
    ):
        log_in(proxy, secure)


def test_required_upstream_tls_is_not_given_up():
    with (
        EmbeddedPostgres() as plain,
        proxy_for(make_conninfo(plain.dsn, sslmode="require")) as proxy,
        pytest.raises(psycopg.OperationalError, match="offers no TLS"),
    ):
        log_in(proxy, plain.dsn)


def test_prefer_falls_back_as_libpq_does(secure):
    with proxy_for(make_conninfo(secure, sslmode="prefer")) as proxy:
        assert log_in(proxy, secure, sql=ENCRYPTED) is True
        assert log_in(proxy, secure, "plain_only", sql=ENCRYPTED) is False


def test_will_not_listen_beyond_loopback_where_postgres_trusts_it(secure):
    trusting = make_conninfo(secure, user="trusted")
    with pytest.raises(NcAccelError, match="--allow-passwordless"), proxy_for(trusting, listen="0.0.0.0:0"):
        pass
    with proxy_for(trusting, listen="0.0.0.0:0", allow_passwordless=True) as proxy:
        assert log_in(proxy, secure, "trusted") == "trusted"


def test_beyond_loopback_each_login_needs_a_password(secure):
    with proxy_for(secure, listen="0.0.0.0:0") as proxy:
        assert log_in(proxy, secure) == "by_scram"
        with pytest.raises(psycopg.OperationalError, match="asked no password"):
            log_in(proxy, secure, "trusted")


def test_bad_tls_files(secure, certs, tmp_path):
    for key, message in ((tmp_path / "none", "does not exist"), (certs["postgres"]["tls_key"], "not a PEM")):
        with pytest.raises(NcAccelError, match=message):
            proxy_for(secure, tls_cert=certs["proxy"]["tls_cert"], tls_key=key).__enter__()
