import pytest

from nc_accel.demo.flights import TEMPLATE as FLIGHTS
from nc_accel.demo.flights import load as load_flights
from nc_accel.train import job
from tests.network.support import steady_clock
from tests.support import Client, site_for, train

# Deterministic rows, with NULLs everywhere and values on and beside the edges of bins.
SALES = r"""
CREATE TYPE mood AS ENUM ('sad', 'ok', 'happy');
CREATE DOMAIN small AS integer CHECK (VALUE < 100);
SELECT setseed(0.25);
CREATE TABLE sales AS
SELECT n AS id,
       CASE WHEN n % 97 > 0 THEN timestamp '2024-01-25' + floor(random() * 60 * 24 * 45) * interval '1 minute'
            - (n % 2) * interval '1 microsecond' END AS at,
       (date '2023-12-20' + (random() * 30)::int) AS day,
       (ARRAY['north', 'south', 'East', 'it''s', 'a"b', 'a\b', '{x,y}', 'NULL', '', NULL, 'é'])
           [1 + floor(random() * 11)] AS region,
       (ARRAY['a', 'a  ', 'b', NULL])[1 + floor(random() * 4)]::char(3) AS code,
       (ARRAY['sad', 'ok', 'happy', NULL])[1 + floor(random() * 4)]::mood AS mood,
       (ARRAY[true, false, NULL])[1 + floor(random() * 3)] AS paid,
       (random() * 4)::int::small AS "Size",
       CASE WHEN n % 11 > 0 THEN (random() * 120 - 40)::int END AS delay,
       CASE n % 200 WHEN 0 THEN 'NaN' WHEN 1 THEN 'Infinity' WHEN 2 THEN '-Infinity' WHEN 3 THEN NULL
            ELSE random() * 4 - 1 END AS score,
       CASE WHEN n % 5 > 0 THEN (random() * 1000 - 100)::numeric(8, 2) END AS amount,
       CASE WHEN n % 7 > 0 THEN 1e9 + random() END AS weight,
       (random() * 8)::int::real / 4::real AS ratio,
       (4e18 + random() * 1e18)::bigint AS big
FROM generate_series(1, 6000) n;
"""


@pytest.fixture(scope="package")
def sales(new_database):
    """A site whose table has every kind of column, all in one rollup. Tests must leave it as it is."""
    with new_database() as dsn:
        with Client(dsn) as admin:
            admin.conn.execute(SALES)
        dimensions = {name: {} for name in ("day", "region", "code", "mood", "paid", "Size")}
        dimensions |= {"at": {"grain": "hour"}, "delay": {"step": 15}, "score": {"step": 0.5}}
        train(dsn, "sales", dimensions, ("amount", "weight", "ratio", "big", "delay", "score"), seconds=2)
        with site_for(dsn) as site:
            site.wait_for("sales")
            yield site


@pytest.fixture(scope="package")
def flights(new_database):
    """A site with the real flights table, trained with room for a rollup of all dimensions. Read-only."""
    with new_database() as dsn:
        load_flights(dsn)
        job.register(dsn, None, FLIGHTS)
        with steady_clock():
            job.train(dsn, None, "flights", seconds=6, device="cpu")
        with site_for(dsn) as site:
            site.wait_for("flights")
            yield site


@pytest.fixture
def pair(sales):
    """Exact answers only, so that rows can be compared."""
    with sales.pair(options="-c nc_accel.engine=rollup") as pair:
        yield pair


@pytest.fixture
def shop(dsn, db):
    """A site of one's own, with a small trained table, for tests that change things."""
    db.execute("""
        CREATE TABLE orders AS
        SELECT n AS id, (ARRAY['a', 'b', 'c'])[1 + n % 3] AS kind, n % 10 AS size, n % 17 AS price, n % 4 AS secret
        FROM generate_series(1, 600) n
    """)
    train(dsn, "orders", {"kind": {}, "size": {}}, ("price", "secret"))
    with site_for(dsn) as site:
        site.wait_for("orders")
        yield site
