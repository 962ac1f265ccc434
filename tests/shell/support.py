"""Proxies in a thread or a process, and a client that speaks in bytes."""

import json
import os
import socket
import struct
import subprocess
import sys
import threading
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import psycopg
import pytest
from prometheus_client.parser import text_string_to_metric_families
from psycopg.conninfo import make_conninfo

from nc_accel.proxy import wire
from nc_accel.proxy.server import ProxyConfig, running
from tests.support import eventually

ENDLESS = b"COPY (SELECT repeat('x', 1000) FROM (SELECT generate_series(1, 1000000000)) AS s) TO STDOUT"


def need(found, what):
    """Skips without an outside program, except in CI, which must install it."""
    if not found:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{what} is not installed")
    return found


def proxy_for(dsn, **options):
    return running(ProxyConfig(dsn, **{"listen": "127.0.0.1:0", **options}))


def one(dsn, sql, **options):
    with psycopg.connect(dsn, **options) as conn:
        return conn.execute(sql).fetchone()[0]


def waits_on(database, pid):
    return one(database, f"SELECT (SELECT coalesce(wait_event, '') FROM pg_stat_activity WHERE pid = {pid})")


def assert_cancels(conn, direct, cancel):
    with ThreadPoolExecutor() as pool:
        pid = conn.info.backend_pid
        sleeping = pool.submit(conn.execute, "SELECT pg_sleep(30)")
        eventually(lambda: waits_on(direct, pid) == "PgSleep")
        cancel()
        assert isinstance(sleeping.exception(), psycopg.errors.QueryCanceled)
    assert conn.execute("SELECT 1").fetchone() == (1,)


def get(port, path):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(f"http://127.0.0.1:{port}{path}", timeout=20) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()


def metric(port, name, **labels):
    """The sum of the series with those labels."""
    families = text_string_to_metric_families(get(port, "/metrics")[1])
    samples = (sample for family in families for sample in family.samples if sample.name == f"nc_accel_{name}")
    return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())


def packet(version=(3, 0), **parameters):
    body = b"".join(f"{name}\0{value}\0".encode() for name, value in parameters.items()) + b"\0"
    return struct.pack("!IHH", len(body) + 8, *version) + body


class Raw:
    def __init__(self, port=None, sock=None):
        self.sock = sock or socket.create_connection(("127.0.0.1", port))
        self.sock.settimeout(20)

    @classmethod
    @contextmanager
    def logged_in(cls, dsn, **options):
        """libpq does the login, and then stands aside."""
        conn = psycopg.connect(dsn, sslmode="disable", **options)
        with cls(sock=socket.socket(fileno=os.dup(conn.fileno()))) as raw:
            raw.pid = conn.info.backend_pid
            with open(os.devnull) as nothing:
                os.dup2(nothing.fileno(), conn.fileno())
            conn.close()
            yield raw

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.sock.close()

    def send(self, data):
        self.sock.sendall(data)
        return self

    def read(self, count):
        """Less if the connection ends."""
        data = bytearray()
        try:
            while len(data) < count and (more := self.sock.recv(min(count - len(data), 2**16))):
                data += more
        except ConnectionResetError:
            pass
        return bytes(data)

    def message(self):
        head = self.read(5)
        return (head[:1], self.read(int.from_bytes(head[1:]) - 4)) if head else (b"", b"")

    def until(self, kind):
        """The messages up to one of that kind, or to the end."""
        seen = [self.message()]
        while seen[-1][0] not in (kind, b""):
            seen.append(self.message())
        return seen

    def fatal(self):
        """The code of the error with which the connection ends."""
        *_, (kind, body), _ = self.until(b"")
        assert (kind, wire.read_fields(body)["S"]) == (b"E", b"FATAL")
        return wire.read_fields(body)["C"].decode()


class Served:
    """`nc-accel serve` in a process of its own."""

    def __init__(self, dsn, *options):
        command = [sys.executable, "-m", "nc_accel", "serve", "--dsn", dsn, "--log-format", "json"]
        command += ["--listen", "127.0.0.1:0", "--metrics", "127.0.0.1:0", *options]
        self.process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        self.lines = []
        self._dsn = dsn
        self._reader = threading.Thread(target=lambda: [self.lines.append(line) for line in self.process.stderr])
        self._reader.start()

    def __enter__(self):
        try:
            eventually(lambda: self.events("serving") or self.process.poll() is not None, 60)
            assert self.events("serving"), self.lines
        except BaseException:
            self.__exit__()
            raise
        [started] = self.events("serving")
        self.port, self.metrics_port = (int(started[key].split(":")[1]) for key in ("listen", "metrics"))
        self.dsn = make_conninfo(self._dsn, host="127.0.0.1", port=self.port)
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self._reader.join(20)
        self.process.stderr.close()

    def events(self, name):
        records = (json.loads(line) for line in list(self.lines) if line.startswith("{"))
        return [record for record in records if record["event"] == name]
