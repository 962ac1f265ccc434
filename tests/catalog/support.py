"""A small trained table, and a watcher that looks at it often."""

import time
from contextlib import contextmanager

from nc_accel.catalog.monitor import Pace
from nc_accel.catalog.watch import Watcher
from nc_accel.template.files import parse_template
from nc_accel.train import job
from tests.support import eventually

QUICK = Pace(poll=0.04, grace=1.0)
COLUMNS = "id int, day date, shop text, amount numeric(8,2), note text"
ROWS = """SELECT i AS id, date '2024-01-01' + i / 10 AS day, 'shop ' || i % 3 AS shop, (i % 50)::numeric(8,2) AS amount,
          NULL::text AS note FROM generate_series(1, 600) i"""


def write(db, sql):
    """Runs SQL and has its counters published, which Postgres may otherwise put off for 10 s."""
    db.execute(sql)
    db.execute("SELECT pg_stat_force_next_flush()")
    db.execute("SELECT")


def create_sales(db, name="sales"):
    write(db, f"CREATE TABLE {name} ({COLUMNS}) WITH (autovacuum_enabled = off); INSERT INTO {name} {ROWS}")


def template(table="sales", **keys):
    dimensions = {"shop": {}, "day": {"grain": "month"}}
    return parse_template({"name": table, "table": table, "measures": ["amount"], "dimensions": dimensions, **keys})


def train(dsn, name="sales", catalog=None, **options):
    return job.train(dsn, catalog, name, seconds=0.02, device="cpu", **options)


def publish(dsn, table="sales", catalog=None, **keys):
    registered = job.register(dsn, catalog, template(table, **keys))
    return train(dsn, registered.template.name, catalog)


@contextmanager
def watching(dsn, catalog=None, pace=QUICK):
    with Watcher(dsn, catalog, pace=pace) as watcher:
        assert watcher.wait_ready(20), watcher.error
        yield watcher


def verdict(watcher, name="sales"):
    return next(served.verdict for served in watcher.served if served.model.template.name == name)


def serves(watcher, name="sales"):
    found = verdict(watcher, name)
    return found.refusal is None and time.monotonic() < found.expires


def refusal(watcher, name="sales"):
    return eventually(lambda: (found := verdict(watcher, name)).expires and found.refusal)


def polls(watcher, count=3, name="sales"):
    """Waits for that many renewals of a verdict."""
    for _ in range(count):
        seen = verdict(watcher, name)
        eventually(lambda seen=seen: verdict(watcher, name) is not seen)
