"""Asks Postgres and the proxy the same thing, and compares."""

import json
import math
import re
import time
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import psycopg

from nc_accel.proxy.server import ProxyConfig, running
from nc_accel.template.spec import Template
from nc_accel.train import job

FIXTURES = Path(__file__).parent / "fixtures"


def read_cases(name):
    """(name, expectation, SQL) for each query in a fixture file."""
    found = re.findall(
        r"^-- name: (\S+)\n-- expect: (\w+)\n(.*?)(?=^-- name:|\Z)", (FIXTURES / name).read_text(), re.S | re.M
    )
    assert found
    return found


def train(dsn, table, dimensions, measures=(), seconds=0.3, **options):
    template = Template(
        name=options.pop("name", table), table=table, dimensions=dimensions, measures=measures, **options
    )
    job.register(dsn, None, template)
    return job.train(dsn, None, template.name, seconds=seconds, device="cpu")


def eventually(check, seconds=20):
    deadline = time.monotonic() + seconds
    while not (result := check()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


@dataclass
class Result:
    rows: list
    columns: list
    report: dict | None

    @property
    def route(self):
        return self.report["route"] if self.report else "postgres"


class Client:
    """A connection that keeps its notices."""

    def __init__(self, dsn, **options):
        self.conn = psycopg.connect(dsn, **{"autocommit": True, **options})
        self.notices = []
        self.conn.add_notice_handler(
            lambda notice: self.notices.append((notice.message_primary, notice.message_detail))
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.conn.close()

    @property
    def reports(self):
        return [json.loads(detail) for message, detail in self.notices if message.startswith("nc_accel:") and detail]

    def run(self, sql, parameters=None, **options):
        self.notices.clear()
        cursor = self.conn.execute(sql, parameters, **options)
        described = cursor.pgresult
        columns = [(described.fname(at), described.ftype(at), described.fmod(at)) for at in range(described.nfields)]
        return Result(cursor.fetchall() if cursor.description else [], columns, next(iter(self.reports), None))

    def explain(self, sql, parameters=None):
        return self.conn.execute("EXPLAIN APPROX (FORMAT JSON) " + sql, parameters).fetchone()[0]


class Pair:
    """One client through the proxy, and one straight to Postgres."""

    def __init__(self, proxied, direct):
        self.proxied, self.direct = proxied, direct

    def both(self, sql):
        self.proxied.run(sql)
        self.direct.run(sql)

    def check(self, sql, parameters=None, route="rollup", **options):
        """The proxy's result has Postgres's columns and rows, and came by that route (None: by any)."""
        ours, theirs = self.proxied.run(sql, parameters, **options), self.direct.run(sql, parameters, **options)
        if route is not None and ours.route != route:
            raise AssertionError(f"answered by {ours.route}, not {route}: {self.proxied.explain(sql, parameters)}")
        assert ours.columns == theirs.columns
        assert_same_rows(ours.rows, theirs.rows)
        return ours


def assert_same_rows(ours, theirs):
    """In any order. Floats may differ as they do between two of Postgres's own plans."""

    def key(row):
        return [
            f"{value + 0.0:.6g}"
            if isinstance(value, float)
            else str(value.normalize() if isinstance(value, Decimal) else value)
            for value in row
        ]

    assert len(ours) == len(theirs)
    for one, other in zip(sorted(ours, key=key), sorted(theirs, key=key), strict=True):
        assert all(map(_same, one, other)), (one, other)


def _same(one, other):
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-9, abs_tol=1e-9) or (one != one and other != other)
    if isinstance(one, Decimal) and isinstance(other, Decimal) and one.is_finite() and other.is_finite():
        # Only a quotient has this many places, and it is rounded once here and in every row there.
        return one == other or (other.as_tuple().exponent <= -12 and abs(one - other) <= abs(other) / 10**13)
    return one == other or (one != one and other != other)


@dataclass
class Site:
    """A database with a proxy before it."""

    dsn: str
    proxy: object

    @property
    def through(self):
        return self.proxy.dsn(self.dsn)

    @contextmanager
    def pair(self, **options):
        with Client(self.through, **options) as proxied, Client(self.dsn, **options) as direct:
            yield Pair(proxied, direct)

    def wait_for(self, name, version=1):
        def serving():
            return any(
                served.model.template.name == name and served.version >= version and not served.verdict.refusal
                for served in self.proxy.watcher.served
            )

        eventually(serving)


@contextmanager
def site_for(dsn, **options):
    with running(ProxyConfig(dsn=dsn, listen="127.0.0.1:0", usage_interval=0, **options)) as proxy:
        yield Site(dsn, proxy)
