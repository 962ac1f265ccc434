"""Views, the joins that they stand for, partitions and awkward names."""

import pytest

from tests.support import Client, site_for, train

SCHEMA = """
CREATE TABLE port AS SELECT n AS id, 'port ' || n AS name, (ARRAY['x', 'y'])[1 + n % 2]::varchar(4) AS land
                     FROM generate_series(0, 4) n;
CREATE TABLE line AS SELECT n::text::varchar AS line, 'line ' || n % 2 AS brand FROM generate_series(0, 2) n;
CREATE TABLE trip AS SELECT n % 5 AS origin, n % 7 AS dest, (n % 4)::text::varchar AS line, n % 13 AS fare,
                            n % 3 > 0 AS paid,
                            (ARRAY['ok', 'void'])[1 + (n % 11 = 0)::int] AS state
                     FROM generate_series(1, 900) n;
CREATE VIEW trips AS
SELECT o.name AS from_name, d.land AS to_land, l.brand, t.fare, t.paid
FROM trip t JOIN port o ON o.id = t.origin LEFT JOIN port d ON d.id = t.dest JOIN line l USING (line)
WHERE t.state = 'ok';
CREATE SCHEMA "Odd Schema";
CREATE TABLE "Odd Schema"."My ""Table"" 1" ("Kind; x" text, "select" int, "%s" int) PARTITION BY RANGE ("select");
CREATE TABLE low PARTITION OF "Odd Schema"."My ""Table"" 1" FOR VALUES FROM (0) TO (5);
CREATE TABLE high PARTITION OF "Odd Schema"."My ""Table"" 1" DEFAULT;
INSERT INTO "Odd Schema"."My ""Table"" 1" SELECT 'k' || n % 3, n % 10, n FROM generate_series(1, 300) n;
"""
JOIN = "trip t JOIN port o ON o.id = t.origin LEFT JOIN port d ON d.id = t.dest JOIN line l USING (line)"
ODD = '"Odd Schema"."My ""Table"" 1"'


@pytest.fixture(scope="module")
def joined(new_database):
    with new_database() as dsn, Client(dsn) as admin:
        admin.conn.execute(SCHEMA)
        train(dsn, "trips", {name: {} for name in ("from_name", "to_land", "brand", "paid")}, ("fare",))
        train(dsn, ODD, {"Kind; x": {}, "select": {}}, ("%s",), name="odd")
        with site_for(dsn) as site, site.pair() as pair:
            site.wait_for("trips")
            site.wait_for("odd")
            yield pair


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT brand, to_land, sum(fare) FROM trips GROUP BY 1, 2",
        f"SELECT l.brand, d.land, sum(t.fare) FROM {JOIN} WHERE t.state = 'ok' GROUP BY 1, 2",
        f"SELECT brand, avg(fare) FROM {JOIN} WHERE paid AND ('ok' = state) "
        "AND (o.name = 'port 1' OR d.land = 'x') GROUP BY 1",
        "SELECT a.name, count(*) FROM port a JOIN trip ON trip.origin = a.id JOIN public.line ON line.line = trip.line "
        "LEFT OUTER JOIN port b ON trip.dest = b.id WHERE trip.state = 'ok' AND b.land IS NULL GROUP BY a.name",
        f"SELECT b, max(fare) FROM (SELECT l.brand AS b, t.fare FROM {JOIN} WHERE t.state = 'ok') s GROUP BY 1",
        f"SELECT upper(brand) AS b, count(*) FROM {JOIN} WHERE t.state = 'ok' GROUP BY b",
        "SELECT land, count(*), sum(fare) FROM trips JOIN port ON port.name = from_name GROUP BY 1",
        f'SELECT "Kind; x", sum("%s") FROM {ODD} WHERE "select" < 7 GROUP BY 1',
    ],
)
def test_answered(joined, sql):
    joined.check(sql)


@pytest.mark.parametrize(
    "sql",
    [
        f"SELECT count(*) FROM {JOIN}",
        f"SELECT count(*) FROM {JOIN} WHERE t.state = 'void'",
        f"SELECT count(*) FROM {JOIN.replace('LEFT ', '')} WHERE t.state = 'ok'",
        f"SELECT count(*) FROM {JOIN.replace('t.dest', 't.dest AND t.paid')} WHERE t.state = 'ok'",
        f"SELECT count(*) FROM {JOIN.replace('o.id = t.origin', 'o.id = t.dest')} WHERE t.state = 'ok'",
        f"SELECT o.land, count(*) FROM {JOIN} WHERE t.state = 'ok' GROUP BY 1",
        f"SELECT count(*) FROM {JOIN} WHERE t.state = 'ok' AND origin = 1",
        f"SELECT count(*), brand AS origin FROM {JOIN} WHERE t.state = 'ok' GROUP BY brand, origin",
        "SELECT count(*) FROM trip",
        "SELECT count(*) FROM low",
    ],
)
def test_forwarded(joined, sql):
    joined.check(f"SELECT count(*) FROM {JOIN} WHERE t.state = 'ok'")
    joined.check(sql, route="postgres")


def test_a_shadowed_table_of_the_join(joined):
    joined.both("CREATE TEMP TABLE line AS SELECT * FROM public.line LIMIT 1")
    joined.check(f"SELECT count(*) FROM {JOIN} WHERE t.state = 'ok'", route="postgres")
    joined.both("DROP TABLE pg_temp.line")
