"""Corners of SQL in which a statement means something else over cells than over rows, unless the planner takes care."""

import pytest
from psycopg import errors

from tests.support import Client, site_for, train

SCHEMA = """
CREATE DOMAIN string AS varchar(2);
CREATE DOMAIN "Text" AS varchar(2);
CREATE TABLE item AS
SELECT (ARRAY['north', 'south', NULL])[1 + n % 3] AS region, n % 5 AS size, n % 7 > 2 AS paid,
       (ARRAY[1234567, 1234568, 1234571.5, 0.1])[1 + n % 4]::real AS rate,
       (ARRAY['NaN', '1', '2.5'])[1 + n % 3]::numeric AS grade,
       timestamp '2024-01-01 10:00:05' + (n % 9 + 1) * interval '0.1 s' + n % 2 * interval '1 hour' AS at,
       (n % 25)::float8 AS hours, (ARRAY[1706659200, 1706655600, 1706572800])[1 + n % 3]::float8 AS epoch,
       n % 11 - 3 AS price
FROM generate_series(1, 420) n;

CREATE TABLE trip AS SELECT n % 4 AS line, n % 13 AS fare, n % 2 = 0 AS void, (ARRAY[1.0, 1.00])[1 + n / 7 % 2] AS zone,
                            'x'::varchar AS tag
                     FROM generate_series(1, 200) n;
CREATE TABLE line AS SELECT n AS line, 'brand ' || n % 2 AS brand FROM generate_series(0, 2) n;
CREATE TABLE zone AS SELECT 1.0 AS zone, 'inner' AS ring, 'x'::varchar AS tag;
CREATE VIEW trips AS SELECT l.line, l.brand, t.fare FROM trip t LEFT JOIN line l USING (line);
CREATE VIEW zoned AS SELECT z.ring, t.fare FROM trip t JOIN zone z ON t.zone::text = z.zone::text AND t.tag = z.tag;
"""
JOIN = "trip t LEFT JOIN line l USING (line)"
RIDES = f"WITH rides AS (SELECT l.brand, t.fare FROM {JOIN})"
SIZES = "(VALUES (1.0), (2), (3)) v(size) JOIN item USING (size)"
OUTER = "(VALUES (1, true, 'north'), (2, true, 'north')) v(x, paid, btrim)"

ANSWERED = {
    "a CTE of the view's join, read twice": [
        f"{RIDES} SELECT brand, sum(fare), (SELECT sum(fare) FROM rides) FROM rides GROUP BY 1",
        f"{RIDES} SELECT * FROM rides WHERE fare > (SELECT avg(fare) FROM rides)",
    ],
    "the view's join": [
        f"SELECT l.line, count(*) FROM {JOIN} GROUP BY 1",
        f"SELECT (SELECT count(*) AS n FROM {JOIN} WHERE brand = v.b ORDER BY n) FROM (VALUES ('brand 1')) v(b)",
        "SELECT ring, sum(fare) FROM trip t JOIN zone z ON t.zone::text = z.zone::text AND t.tag = z.tag GROUP BY 1",
    ],
    "a column that USING merges": [
        f"SELECT count(*), count(size) FROM {SIZES} WHERE size / 2 = 1",
        f"SELECT sum(item.size / 2) FROM {SIZES}",
    ],
    "scopes": [
        "SELECT (SELECT count(*) FROM item WHERE EXISTS (SELECT FROM (VALUES (paid)) y(paid) WHERE paid)) "
        f"FROM {OUTER}",
        f"SELECT (SELECT count(*) FILTER (WHERE size > x) FROM item) FROM {OUTER}",
        "SELECT count(v) FROM item, (VALUES (NULL::int)) v(x)",
    ],
    "numbers": [
        "SELECT paid, stddev(rate), variance(price * rate), var_pop(price + rate) FROM item GROUP BY 1",
        "SELECT paid, sum((price * rate)::numeric) FROM item WHERE rate < 1 GROUP BY 1",
        "SELECT region, stddev(grade), stddev_pop(grade) FROM item GROUP BY 1",
    ],
    "spellings": [
        "SELECT sum(count(*)) OVER (ORDER BY at::date RANGE interval '1 day' PRECEDING) FROM item GROUP BY at::date",
        "SELECT count(*) FROM item WHERE region::public.string = 'no' AND size*-1<-3",
        "SELECT count(*) AS number, CAST(max(size) AS double precision) AS long FROM item WHERE region != '<=>'",
        "SELECT count(*) FROM item AS anti JOIN line ON line = 1 WHERE region = char(5) 'north'",
    ],
}

FORWARDED = {
    f"SELECT line, count(*) FROM {JOIN} GROUP BY 1": "only from the right of its LEFT JOIN",
    "SELECT count(*) FROM trip t JOIN zone z ON t.zone = z.zone AND t.tag = z.tag": "casts zone to text",
    f"SELECT (SELECT count(*) FROM {JOIN} WHERE void) FROM (VALUES (true)) v(void)": "the outer query's column",
    "SELECT (SELECT count(*) FROM item WHERE ctid = '(0,1)') FROM line": "the outer query's column",
    f"SELECT (SELECT count(*) FROM (SELECT trim(region) FROM item) s WHERE btrim = 'north') FROM {OUTER}": "the outer",
    f"SELECT (SELECT count(x) FROM item LIMIT 1) FROM {OUTER}": "the outer query's rows",
    f"SELECT (SELECT count(*) FILTER (WHERE v.x > 1) FROM item LIMIT 1) FROM {OUTER}": "the outer query's rows",
    "SELECT size, (SELECT count(*) FILTER (WHERE paid)) FROM item GROUP BY 1": "an aggregating subquery",
    "SELECT paid, (SELECT mode() WITHIN GROUP (ORDER BY size)) FROM item GROUP BY 1": "an aggregating subquery",
    f"SELECT sum(size / 2)::float8 FROM {SIZES}": "USING merges",
    "SELECT count(*) FROM zone JOIN (SELECT * FROM item) s JOIN line ON true ON true": "inside another join",
    "WITH s AS (SELECT * FROM item) SELECT count(*) FROM zone JOIN s JOIN line ON true ON true": "inside another join",
    "SELECT count(*) FROM zone LEFT JOIN line CROSS JOIN item ON false": "inside another join",
    "SELECT size > 2, count(*) FROM item JOIN (line JOIN generate_series(1, size) ON true) j ON true GROUP BY 1": (
        "a function in the same FROM"
    ),
    "SELECT (SELECT count(*) FROM (SELECT 1 FROM item JOIN (VALUES (1)) v ON ctid = '(0,1)') s) FROM line": (
        "an inner SELECT joins"
    ),
    "SELECT count(*) FROM item anti JOIN line ON line = 1": "needs AS",
    "SELECT count(*) FROM item WHERE region = char 'north'": "a cast with a length",
    "SELECT count(*) FROM item WHERE size::bit(3) = bit '010'": "a cast with a length",
    "SELECT count(*) FROM item WHERE region::string = 'no'": "needs its schema",
    "SELECT count(*) FROM item WHERE CAST(region AS \"Text\") = 'no'": "needs its schema",
    "SELECT extract(second FROM at) = 5.5, count(*) FROM item GROUP BY 1": "splits a bin",
    "SELECT time '00:00' + hours * interval '1 hour' < '12:00', count(*) FROM item GROUP BY 1": "splits a bin",
    "SELECT to_timestamp(epoch) + interval '1 month', count(*) FROM item GROUP BY 1": "splits a bin",
}


@pytest.fixture(scope="module")
def site(new_database):
    with new_database() as dsn, Client(dsn) as admin:
        admin.conn.execute(SCHEMA)
        dimensions = {name: {} for name in ("region", "size", "paid", "rate", "grade")}
        dimensions |= {"at": {"grain": "minute"}, "hours": {"step": 100}, "epoch": {"step": 1e9}}
        train(dsn, "item", dimensions, ("price",))
        train(dsn, "trips", {"line": {}, "brand": {}}, ("fare",))
        train(dsn, "zoned", {"ring": {}}, ("fare",))
        with site_for(dsn) as site:
            for name in ("item", "trips", "zoned"):
                site.wait_for(name)
            yield site


@pytest.fixture
def pair(site):
    with site.pair(options="-c nc_accel.engine=rollup -c TimeZone=UTC") as pair:
        yield pair


@pytest.mark.parametrize("sql", [sql for group in ANSWERED.values() for sql in group])
def test_answered_exactly(pair, sql):
    pair.check(sql)
    pair.check(sql, binary=True)


@pytest.mark.parametrize(("sql", "reason"), FORWARDED.items())
def test_forwarded_with_a_reason(pair, sql, reason):
    pair.check(sql, route="postgres")
    assert reason in pair.proxied.explain(sql)["reason"]


def test_a_quoted_factor_must_suit_its_type_each_time(pair):
    pair.check("SELECT sum(price * '2') FROM item")
    with pytest.raises(errors.InvalidTextRepresentation):
        pair.proxied.run("SELECT sum(price * '2.5') FROM item")


def test_a_table_named_like_its_cte_may_change(pair):
    sql = "WITH label AS (SELECT * FROM label) SELECT name, count(*) FROM item, label GROUP BY 1"
    pair.direct.run("CREATE TABLE label AS SELECT 1 AS name")
    pair.check(sql)
    pair.direct.run("ALTER TABLE label ALTER name TYPE text")
    pair.check(sql)


def test_the_distance_of_pgvector_keeps_its_meaning(pair):
    try:
        pair.direct.run("CREATE EXTENSION vector")
    except errors.FeatureNotSupported:
        pytest.skip("this server has no pgvector")
    places = "(VALUES ('west', '[1,0]'::vector), ('south', '[0,1]')) v(name, place)"
    sql = f"SELECT count(*) FROM item WHERE region = (SELECT name FROM {places} ORDER BY place <=> '[0,2]' LIMIT 1)"
    assert pair.check(sql, route="postgres").rows == [(140,)]
