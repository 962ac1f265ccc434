"""What the proxy looks up for itself, a table's name or a literal's place among the values, is what Postgres finds."""

import pytest

from nc_accel.planner.probes import typed
from nc_accel.template.describe import describe
from tests.support import site_for, train


def test_the_table_beneath_a_joined_view_is_not_that_view(dsn, db):
    db.execute("""
        CREATE SCHEMA raw; CREATE SCHEMA staging;
        CREATE TABLE raw.orders AS SELECT n % 3 AS shop, n AS price, n % 2 = 0 AS test FROM generate_series(1, 90) n;
        CREATE TABLE shops AS SELECT n AS shop, 'shop ' || n AS name FROM generate_series(0, 2) n;
        CREATE VIEW staging.orders AS SELECT * FROM raw.orders WHERE NOT test;
        CREATE VIEW report AS SELECT name, price FROM staging.orders JOIN shops USING (shop)
    """)
    train(dsn, "report", {"name": {}}, ("price",))
    with site_for(dsn) as site, site.pair() as pair:
        site.wait_for("report")
        for schema, route in (("staging", "rollup"), ("raw", "postgres")):
            pair.both(f"SET search_path = {schema}, public")
            pair.check("SELECT name, sum(price) FROM orders JOIN shops USING (shop) GROUP BY 1", route=route)


@pytest.mark.parametrize(
    "condition",
    [
        "ARRAY[\"Size\"::text] = '{1}'",
        "ARRAY[\"Size\"]::numeric[] <> '{1}'",
        '"Size" - 2 > -1.00000000000000000000000000000001',
    ],
)
def test_arrays_and_long_negative_numbers(pair, condition):
    pair.check(f"SELECT count(*) FROM sales WHERE {condition}")


def test_a_name_keeps_its_collation(db):
    db.execute("CREATE TABLE t (owner name); INSERT INTO t VALUES ('a')")
    [column] = describe(db, "t").columns
    value = typed("'a'::text", column)
    [(ours, theirs)] = db.execute(f"SELECT pg_collation_for({value}), pg_collation_for(owner) FROM t")
    assert ours == theirs
