import math

from nc_accel.catalog.store import Catalog
from nc_accel.embedded import free_port
from nc_accel.engines.estimate import error_by_group
from nc_accel.planner import offline
from nc_accel.train.queries import dashboard_queries
from tests.catalog.support import create_sales, publish

BRIEFLY = ("--time", "0.05")


def test_a_templates_life(cli, db):
    create_sales(db)
    assert cli("list", "--json").json == []
    assert "[dimensions]" in cli("register", "--table", "sales", "--dry-run").out
    assert cli("list", "--json").json == []
    assert cli("register", "--table", "sales", "--json").json["table"] == "public.sales"
    assert cli("show", "sales", "--json").json["freshness"] == "untrained"
    trained = cli("train", "sales", *BRIEFLY, "--json")
    assert (trained.json["version"], trained.json["rows"]) == (1, 600)
    assert "labelling" in trained.err
    assert "held-out RAE" in cli("train", "sales", *BRIEFLY).out
    shown = cli("show", "sales", "--json").json
    assert (shown["version"], shown["freshness"]) == (2, "fresh")
    assert shown["network_bytes"] > 0 and shown["rollup_bytes"] > 0
    db.execute("DELETE FROM sales WHERE id = 1")
    assert "stale: public.sales has changed" in cli("show", "sales").out
    assert cli("rollback", "sales", "--json").json["version"] == 1
    assert cli("list").out.splitlines()[1].split()[:3] == ["sales", "public.sales", "1"]
    assert cli("drop", "sales").code == 0
    assert cli("list", "--json").json == []


def test_names_stay_text(cli, db):
    create_sales(db)
    name = "[bold]x[/nope] \x1b[2J'; DROP TABLE sales"
    assert cli("register", "--table", "sales", "--name", name).code == 0
    assert "[bold]x[/nope] \\x1b[2J'; DROP TABLE sales" in cli("list").out
    assert cli("show", name, "--json").json["name"] == name


def test_refresh_suits_cron(cli, db, dsn):
    for table in ("gone", "kept", "moved"):
        create_sales(db, table)
        publish(dsn, table)
    quiet = cli("refresh")
    assert (quiet.code, quiet.out, quiet.err) == (0, "", "")
    db.execute("DROP TABLE gone; DELETE FROM moved WHERE id = 1")
    done = cli("refresh")
    assert done.code == 1 and done.err.startswith("nc-accel: cannot refresh gone: table")
    assert done.out == "moved: trained, now at version 2 (public.moved has changed)\n"
    assert cli("refresh", "moved", "--json").json["action"] == "none"


def test_failures_are_one_line(cli, db, tmp_path):
    create_sales(db)
    cli("register", "--table", "sales")
    closed = f"127.0.0.1:{free_port()}"
    db.execute("TRUNCATE sales")
    for arguments, message in [
        (("show", "sale"), "there is no template named sale; did you mean sales?"),
        (("evaluate", "sales"), "is not trained; run nc-accel train sales"),
        (("rollback", "sales"), "is not trained"),
        (("train", "sales"), "is empty"),
        (("train", "sales", "--workload", tmp_path), "Is a directory"),
        (("register", tmp_path / "none.toml"), "No such file"),
        (("list", "--dsn", f"postgresql://me:hunter2@{closed}/db"), "cannot connect to the database"),
        (("list", "--catalog", f"postgresql://me:hunter2@{closed}/db"), "cannot connect to the catalog"),
        (("list", "--dsn", "postgresql://me:hunter2%zz@127.0.0.1/db"), "malformed"),
        (("list", "--dsn", "me:hunter2@127.0.0.1/db"), "malformed"),
    ]:
        failed = cli(*arguments, "--json")
        [line] = failed.err.removeprefix("labelling...\n").splitlines()
        assert (failed.code, failed.out) == (1, "")
        assert line.startswith("nc-accel: ") and message in line and "hunter2" not in line
    assert cli("register").code == cli("train", "sales", "--time", "0").code == 2


def test_a_sample_query_is_then_answered_exactly(cli, db, dsn):
    create_sales(db)
    query = """SELECT shop, floor(id / 75.0), sum(amount) FROM sales
               WHERE id >= 125 AND day > '2024-01-20' AND amount > 10 GROUP BY 1, 2 ORDER BY 1, 2"""
    cli("register", "--query", query)
    cli("train", "sales", *BRIEFLY)
    with Catalog.open(dsn) as store:
        answer = offline.answer(db, store.load("sales"), query)
    assert (answer.route, answer.rows) == ("rollup", db.execute(query).fetchall())


def test_training_for_a_workload(cli, db, dsn, tmp_path):
    create_sales(db)
    publish(dsn)
    path = tmp_path / "queries.sql"
    path.write_text("SELECT sum(amount) FROM sales WHERE shop = 'shop 1';" * 5 + "SELECT count(note) FROM sales")
    report = cli("train", "sales", *BRIEFLY, "--workload", path, "--json").json
    assert (report["workload"], report["warnings"]) == ({"statements": 6, "requests": 5}, [])
    path.write_text("SELECT note, count(*) FROM sales GROUP BY 1")
    assert "can answer no query of the workload" in cli("train", "sales", *BRIEFLY, "--workload", path).err


EVERY_SPELLING = """
table = "events"
measures = ["n", "x"]
time_zone = "America/New_York"
[dimensions]
at = { grain = "hour" }
seen = { parts = ["dow", "hour"] }
day = { grain = "week" }
label = {}
flag = {}
n = { step = 15 }
x = { bins = 7 }
y = { bins = 10, range = [0, 0.5] }
z = { step = 0.3, range = [0, 1] }
"""


def test_evaluate(cli, db, dsn, tmp_path):
    db.execute("""SELECT setseed(0); CREATE TABLE events AS
        SELECT timestamptz '2024-10-20Z' + random() * interval '30 days' AS at, date '2024-01-01' + i % 90 AS day,
               timestamp '2024-01-01' + random() * interval '9 days' AS seen, i % 2 = 0 AS flag,
               (ARRAY['it''s', 'a\\b', 'NaN', NULL])[i % 4 + 1] AS label, NULLIF((random() * 99)::int - 30, 7) AS n,
               random() AS x, random() AS y, round(random()::numeric * 2 - 0.5, 2) AS z
        FROM generate_series(1, 3000) i""")
    (tmp_path / "events.toml").write_text(EVERY_SPELLING)
    cli("register", tmp_path / "events.toml")
    cli("train", "events", "--time", "0.5")
    exact = cli("evaluate", "events", "--queries", 60, "--engine", "rollup", "--json").json
    assert exact["routes"] == {"rollup": 1, "network": 0, "postgres": 0}
    assert exact["p95_error"] < 1e-9 < exact["network"]["p95_error"]
    assert exact["network"]["coverage"] > 0.8 and exact["network"]["rae"] > 0
    assert set(exact["network"]["aggregates"]) == {"count", "sum", "avg"}
    assert "The network alone" in cli("evaluate", "events", "--queries", 3).out

    with Catalog.open(dsn) as store:
        model = store.load("events")
    queries = dashboard_queries(model, 200, seed=1)
    assert queries == dashboard_queries(model, 200, seed=1) != dashboard_queries(model, 200, seed=2)
    assert {len(query.filters) for query in queries} == {1, 2, 3, 4}
    assert {len(query.keys) for query in queries} == {0, 1, 2}


def test_the_error_is_the_worst_bar_over_the_tallest():
    assert error_by_group({("a",): 90, ("extra",): 30}, {("a",): 100, ("b",): -200}) == 1
    assert error_by_group({("a",): 90, ("extra",): 30}, {("a",): 100}) == 0.3
    assert (error_by_group({}, {}), error_by_group({(): 1}, {(): 0})) == (0, math.inf)
