import psycopg
import pytest

SALES = """
SELECT setseed(0.5);
CREATE TABLE sales AS
SELECT n AS id, at AS sold_at,
       (ARRAY['north', 'north', 'north', 'south', 'south', 'east', NULL])[1 + floor(random() * 7)] AS region,
       'product ' || floor(60 * random() ^ 2) AS product,
       (1 + floor(5 * random() ^ 2))::int AS rating,
       round((weight * 3 + random() * 8 + extract(hour FROM at))::numeric, 2) AS amount,
       weight,
       CASE WHEN n % 11 > 0 THEN (random() * 60 + random() * 60 - 45)::int END AS delay
FROM (SELECT n, timestamp '2021-01-01' + random() ^ 0.7 * interval '1000 days' AS at,
             round((random() * 3 + random() * 3)::numeric, 1)::float8 AS weight
      FROM generate_series(1, 6000) AS n) AS drawn;
ANALYZE sales
"""


@pytest.fixture(scope="module")
def sales_dsn(new_database):
    with new_database() as dsn:
        with psycopg.connect(dsn, autocommit=True) as conn:
            conn.execute(SALES)
        yield dsn


@pytest.fixture(scope="module")
def sales(sales_dsn):
    """A connection to a database that holds the table `sales`."""
    with psycopg.connect(sales_dsn, autocommit=True) as conn:
        yield conn


@pytest.fixture
def assert_rows_match_sql():
    """Checks that a chart shows what its own SQL returns."""

    def check(conn, chart):
        [(records,)] = conn.execute(f"SELECT json_agg(chart) FROM ({chart.sql}) AS chart")
        assert len(records) == len(chart.result.rows), chart.sql
        for record, row in zip(records, chart.result.rows, strict=True):
            assert row == pytest.approx(list(record.values())), chart.sql

    return check
