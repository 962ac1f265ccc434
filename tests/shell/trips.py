"""A small table with a trained template, for the tests that only read it."""

import psycopg
import pytest

from nc_accel.template.files import parse_template
from nc_accel.train import job

TABLE = """
SELECT setseed(0);
CREATE TABLE trips AS
SELECT timestamp '2024-01-01' + random() * interval '90 days' AS at,
       (ARRAY['Oslo', 'Lima', 'Zürich', 'N''Djamena', NULL])[1 + floor(random() ^ 2 * 5)] AS city,
       floor(random() * 60)::int AS minutes,
       CASE WHEN n % 10 > 0 THEN (5 + random() * 40)::numeric(8, 2) END AS fare,
       'note ' || n % 3 AS note
FROM generate_series(1, 30000) n;
"""
TEMPLATE = {
    "name": "trips",
    "table": "trips",
    "measures": ["fare"],
    "dimensions": {"at": {"grain": "day"}, "city": {}, "minutes": {"step": 10}},
}


@pytest.fixture(scope="session")
def trips(new_database):
    with new_database() as dsn:
        with psycopg.connect(dsn) as conn:
            conn.execute(TABLE)
        job.register(dsn, None, parse_template(TEMPLATE))
        job.train(dsn, None, "trips", seconds=2, device="cpu")
        yield dsn
