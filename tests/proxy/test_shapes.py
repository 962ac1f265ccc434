"""The SQL that BI tools write, on the real flights."""

import re

import pytest

from tests.support import read_cases

CASES = [case for name in ("bi_shapes.sql", "more_shapes.sql", "superset.sql") for case in read_cases(name)]


@pytest.fixture(scope="module")
def tools(flights):
    with flights.pair(options="-c nc_accel.engine=rollup") as pair:
        yield pair


@pytest.mark.parametrize(("name", "expected", "sql"), CASES, ids=[case[0] for case in CASES])
def test_shape(tools, name, expected, sql):
    sql = sql.replace('"postgres".', f'"{tools.direct.conn.info.dbname}".')
    answered = expected == "answer" and not re.search("(?i)percentile_", sql)  # Models keep no order statistics.
    tools.check(sql, route="rollup" if answered else "postgres")
