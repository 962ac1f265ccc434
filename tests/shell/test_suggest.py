import json
import tomllib
from pathlib import Path

import psycopg
import pytest
from psycopg.conninfo import make_conninfo

from nc_accel.catalog import usage as stored
from nc_accel.catalog.store import Catalog
from nc_accel.catalog.suggest import advise
from nc_accel.catalog.usage import RouteCount, Shape, add_usage, forwarded_shapes, route_counts
from nc_accel.cli import main
from nc_accel.embedded import EmbeddedPostgres
from nc_accel.proxy.link import Outcome
from nc_accel.proxy.usage import Usage, shape_of
from nc_accel.template.files import parse_template
from nc_accel.train import job
from tests.shell.support import need, proxy_for
from tests.support import eventually

TABLES = """
CREATE TABLE sales AS SELECT timestamp '2024-01-01' + n * interval '97 min' AS at, 'shop ' || n % 7 AS shop,
    'item ' || n % 5 AS item, (n * 37 % 1000)::numeric / 4 AS amount FROM generate_series(1, 2000) n;
CREATE TABLE visits AS SELECT 'page ' || n % 9 AS page FROM generate_series(1, 200) n;
"""
SALES = parse_template({"name": "sales", "table": "sales", "dimensions": {"shop": {}, "at": {"grain": "month"}}})


@pytest.fixture
def shop(dsn, db):
    db.execute(TABLES)
    job.register(dsn, None, SALES)
    return dsn


@pytest.fixture
def cli(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            main(["suggest", *arguments])
        return ended.value.code, *capsys.readouterr()

    return run


def forwarded(sql, seconds=1.0, **fields):
    return Outcome("postgres", seconds, sql, **{"refusal": "no_template", **fields})


def test_shape_has_no_literals_and_ignores_the_length_of_lists():
    first = shape_of("SELECT sum(\"$9\") FROM t /* Ann */ WHERE a IN ('Ann', 'Bo', 'Cy') AND b > 41")
    assert first == shape_of("SELECT sum(\"$9\") FROM t /* Di */ WHERE a IN (E'D\\'i') AND b > $1")
    assert " ".join(first.split()) == 'SELECT sum("$9") FROM t WHERE a IN ($1) AND b > $2'


def test_proxy_s_counts_become_suggestions(shop, cli):
    with proxy_for(shop) as proxy, psycopg.connect(proxy.dsn(shop)) as conn:
        for name in ("shop 1", "shop 2"):
            conn.execute(f"SELECT item, avg(amount) FROM sales WHERE shop = '{name}' GROUP BY 1 ORDER BY 2 LIMIT 5")
        conn.execute("SELECT count(*) FROM visits WHERE page = %s", ["page 3"])
        conn.execute("SELECT /*+ EXACT */ max(at) FROM sales")
    code, out, _ = cli("--dsn", shop, "--json")
    by_name = {suggestion["name"]: suggestion for suggestion in json.loads(out)}
    assert code == 0 and by_name.keys() == {"sales", "visits"} and "shop 1" not in out
    sales = by_name["sales"]
    assert (sales["new"], sales["added_dimensions"], sales["added_measures"]) == (False, ["item"], ["amount"])
    assert (sales["statements"], len(sales["shapes"])) == (2, 1)
    assert by_name["visits"]["new"] and by_name["visits"]["template"]["dimensions"] == {"page": {}}

    for block in cli("--dsn", shop)[1].split("\n\n# "):
        job.register(shop, None, parse_template(tomllib.loads(f"# {block}")))
    assert json.loads(cli("--dsn", shop, "--json")[1]) == []


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT date_trunc('day', at), item, sum(amount) FROM sales GROUP BY date_trunc('day', at), item",
        "SELECT date_trunc('day', at) AS day, item, sum(amount)::numeric(9, 2) FROM sales GROUP BY 1, 2 ORDER BY 1",
        "SELECT item, sum(amount) FROM sales WHERE at >= date '2024-01-01' - interval '1 day' GROUP BY item",
        "SELECT extract('hour' from at), item, sum(amount) FROM sales GROUP BY 1, 2",
        "SELECT to_char(at, 'YYYY'), sum(amount) FILTER (WHERE item IN ('a', 'b')) FROM sales GROUP BY 1",
        "SELECT item, sum(amount) FROM (SELECT * FROM sales) s WHERE at > timestamptz '2024-01-01' GROUP BY 1",
    ],
)
def test_shapes_are_understood_without_their_literals(database, sql):
    with psycopg.connect(database, autocommit=True) as conn:
        conn.execute(TABLES.replace("TABLE", "TABLE IF NOT EXISTS"))
        advice = advise(conn, [Shape(shape_of(sql), "no_template", 1, 1.0)], [], 10)
    assert advice.unhelped == []
    template = advice.suggestions[0].template
    assert (template.dimensions.keys(), template.measures) == ({"at", "item"}, ("amount",))


def test_ranking_finer_bins_and_what_cannot_be_helped(shop, db):
    shapes = [
        Shape("SELECT date_trunc($1, at), count(*) FROM sales GROUP BY $2", "split", 1, 2.0),
        Shape("SELECT count(*) FROM visits GROUP BY page", "no_template", 1, 3.0),
        Shape("SELECT count(*) FROM sales", "stale", 1, 9.0),
        Shape("SELECT percentile_cont($1) WITHIN GROUP (ORDER BY amount) FROM sales", "aggregate", 1, 8.0),
        Shape("SELECT count(*) FROM gone", "no_template", 1, 7.0),
        Shape("SELECT count(*) FROM pg_catalog.pg_class GROUP BY relkind", "no_template", 1, 6.0),
    ]
    advice = advise(db, shapes, [SALES], 10)
    assert [(each.template.name, each.seconds) for each in advice.suggestions] == [("visits", 3.0), ("sales", 2.0)]
    assert advice.suggestions[1].template.dimensions["at"].grain == "hour"
    reasons = [reason for _, reason in advice.unhelped]
    assert all(word in reason for word, reason in zip(("stale", "percentile_cont", "gone"), reasons, strict=True))


def test_nothing_that_a_client_wrote_is_run(shop, db):
    db.execute(
        """CREATE FUNCTION noisy(numeric) RETURNS numeric LANGUAGE plpgsql
               AS 'BEGIN RAISE NOTICE ''ran''; RETURN 1; END';
           CREATE VIEW theirs AS SELECT noisy(amount) AS amount FROM sales; ALTER VIEW theirs OWNER TO pg_monitor"""
    )
    notices = []
    db.add_notice_handler(notices.append)
    statements = [
        "SELECT noisy(amount), count(*) FROM sales GROUP BY 1",
        "SELECT count(*) FROM (SELECT amount AS a FROM sales) s WHERE noisy(a) > noisy(a)",
        "SELECT n, count(*) FROM (SELECT noisy(-amount) AS n FROM sales) s GROUP BY n",
        "SELECT count(*) FROM theirs GROUP BY amount",
    ]
    advice = advise(db, [Shape(shape_of(sql), "function", 1, 1.0) for sql in statements], [], 10)
    assert notices == [] and len(advice.suggestions[0].shapes) == 3
    assert "another role's view" in advice.unhelped[0][1]


def test_workers_counts_add_up_and_go_with_their_template(shop):
    for _ in range(2):
        with Usage(shop, None, 60) as usage:
            usage.record(Outcome("rollup", 0.25, "SELECT count(*) FROM sales", "sales", 1))
            usage.record(forwarded("SELECT sum(amount) FROM sales", template="sales", refusal="column"))
    with Catalog.open(shop) as catalog:
        expected = [RouteCount("sales", "postgres", "column", 2, 2.0), RouteCount("sales", "rollup", "", 2, 0.5)]
        assert route_counts(catalog) == expected
        assert forwarded_shapes(catalog) == [Shape("SELECT sum(amount) FROM sales", "column", 2, 2.0)]
        catalog.conn.execute("DELETE FROM nc_accel.templates")
        assert route_counts(catalog) == []


def test_only_the_slowest_shapes_are_kept(shop, monkeypatch):
    monkeypatch.setattr(stored, "MAX_SHAPES", 3)
    with Catalog.open(shop) as catalog:
        add_usage(catalog, [], [Shape(f"SELECT sum(c{n}) FROM t", "no_template", 1, n) for n in range(10)])
        assert [shape.seconds for shape in forwarded_shapes(catalog)] == [9, 8, 7]


def test_counts_wait_for_a_catalog(dsn, db):
    db.execute(TABLES)
    with Usage(dsn, None, 0.05) as usage:
        usage.record(forwarded("SELECT count(*) FROM visits"))
        eventually(lambda: usage._shapes)
        job.register(dsn, None, SALES)
        with Catalog.open(dsn) as catalog:
            assert [shape.statements for shape in eventually(lambda: forwarded_shapes(catalog))] == [1]


def test_read_only_catalog_is_not_an_error(shop, caplog):
    caplog.set_level("INFO", "nc_accel")
    with Usage(make_conninfo(shop, options="-c default_transaction_read_only=on"), None, 60) as usage:
        usage.record(forwarded("SELECT count(*) FROM visits"))
    assert [(record.levelname, "read-only" in record.reason) for record in caplog.records] == [("INFO", True)]


def test_nothing_recorded(dsn, cli):
    code, out, err = cli("--dsn", dsn)
    assert (code, out) == (0, "") and "No forwarded aggregates" in err
    code, _, err = cli("--dsn", dsn, "--from", "pg_stat_statements")
    assert code == 1 and "not installed" in err


def test_from_pg_stat_statements(cli):
    initdb = need(max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None), "a system Postgres")
    settings = {"shared_preload_libraries": "pg_stat_statements"}
    with EmbeddedPostgres(binaries=initdb.parent, settings=settings) as server:
        with psycopg.connect(server.dsn, autocommit=True) as conn:
            conn.execute(f"CREATE EXTENSION pg_stat_statements; {TABLES}")
            for day in (1, 2, 3):
                conn.execute(
                    f"-- for Ann\nSELECT extract(hour FROM at), shop, sum(amount) FROM sales"
                    f" WHERE at > date '2024-01-0{day}' GROUP BY 1, 2"
                )
        for _ in range(2):  # The first run's own statements are no workload for the second.
            out = cli("--dsn", server.dsn, "--json")[1]
            [suggestion] = json.loads(out)
            assert (suggestion["added_dimensions"], suggestion["added_measures"]) == (["at", "shop"], ["amount"])
            assert suggestion["statements"] == 3 and "Ann" not in out
