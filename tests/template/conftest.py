import psycopg
import pytest

TRIPS = """
CREATE SCHEMA "Fleet";
CREATE TYPE "Fleet".size AS ENUM ('small', 'large');
CREATE DOMAIN price AS numeric(8,2);
SELECT setseed(0.5);
CREATE TABLE trips AS
SELECT i AS trip_id, gen_random_uuid() AS token, repeat(md5(i::text), 3) AS remark, i % 40 AS "driverId",
       timestamp '2024-01-01' + i * interval '37 minutes' AS started, date '2024-01-01' + i / 40 AS billed,
       (ARRAY['north', 'south', 'it''s'])[i % 3 + 1] AS zone, (enum_range(NULL::"Fleet".size))[i % 2 + 1] AS size,
       i % 7 = 0 AS shared, 1 + i % 5 AS seats, (random() * 400 - 60)::int AS delay, (random() * 80)::price AS fare,
       CASE WHEN i % 50 = 0 THEN 0 ELSE -74.1 + random() * 0.3 END AS pickup_lon,
       '{}'::jsonb AS extra, NULL::int AS unused
FROM generate_series(1, 4000) i;
CREATE VIEW "Fleet"."Long Trips" AS SELECT zone AS "Zone %s", fare AS "Fare ""net" FROM trips WHERE fare > 20;
CREATE TABLE nothing (a int);
CREATE VIEW endless AS SELECT generate_series(1, 100001) AS n;
"""


@pytest.fixture(scope="package")
def trips(new_database):
    """A connection to a database with a table of many kinds of column. Tests leave it as it is."""
    with new_database() as dsn, psycopg.connect(dsn, autocommit=True) as conn:
        conn.execute(TRIPS)
        yield conn
