from datetime import UTC, datetime

import psycopg
import pytest

from nc_accel.template.describe import describe
from nc_accel.template.files import parse_template
from nc_accel.train.labels import read_cube
from nc_accel.train.pipeline import fit_model

# The east rides at night, and far; the west by day. A tenth of the tips are NULL.
RIDES = """
SELECT setseed(0.25);
CREATE TABLE rides AS
SELECT timestamp '2024-01-01' + (random() * 69)::int * interval '1 day' + hour * interval '1 hour' AS at,
       lon, lat, CASE WHEN random() < 0.05 THEN NULL WHEN random() < lon / 10 THEN 'cab' ELSE 'o''bus' END AS kind,
       (5 + lon * 2 + random() * 3)::numeric(6, 2) AS fare, CASE WHEN random() < 0.9 THEN lat - 4 END AS tip
FROM (SELECT lon, random() * 8 AS lat, floor(random() * 12)::int + 12 * (lon > 5)::int AS hour
      FROM (SELECT random() * 10 AS lon FROM generate_series(1, 20000)) AS east) AS placed"""

TEMPLATE = {
    "name": "rides",
    "table": "rides",
    "measures": ["fare", "tip"],
    "dimensions": {"at": {"parts": ["dow", "hour"]}, "lon": {"step": 1}, "lat": {"step": 1}, "kind": {}},
}


@pytest.fixture(scope="session")
def new_rides():
    """Makes the table, and gives its template with some keys changed."""

    def create(dsn, **keys):
        with psycopg.connect(dsn, autocommit=True) as conn:
            conn.execute(RIDES)
        return parse_template(TEMPLATE | keys)

    return create


@pytest.fixture(scope="session")
def rides(new_database, new_rides):
    """Gives the template with some keys changed, its source and its cube."""
    with new_database() as dsn, psycopg.connect(dsn) as conn:
        new_rides(dsn)

        def read(**keys):
            template = parse_template(TEMPLATE | keys)
            source = describe(conn, template.table)
            return template, source, read_cube(conn, template, source)

        yield read


@pytest.fixture(scope="session")
def fit(rides):
    """Gives a model and its cube."""

    def train(seconds=0.5, workload=(), **keys):
        template, source, cube = rides(**keys)
        options = {"seconds": seconds, "device": "cpu", "workload": workload}
        return fit_model(template, source, cube, datetime.now(UTC), **options)[0], cube

    return train


@pytest.fixture(scope="session")
def steps():
    """Gives a budget of so many steps in each stage, so that a result does not depend on the machine's speed."""

    class Steps:
        left = 1.0

        def __init__(self, count):
            self.count = count

        def share(self, _):
            return self

        def report(self, _):
            pass

        def steps(self, stage, least, most):
            count = min(self.count, most)
            return (step / count for step in range(count))

    return Steps
