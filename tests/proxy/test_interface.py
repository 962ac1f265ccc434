"""Hints, settings, the notice, EXPLAIN APPROX and nc_accel.margin()."""

import json
import math
from datetime import datetime

import pytest
from psycopg import errors

from tests.support import Client

QUERY = "SELECT origin, count(*) FROM flights WHERE distance >= 500 GROUP BY 1"
NETWORK = "/*+ APPROX(engine=network, max_error=Infinity) */ "


@pytest.fixture
def client(flights):
    with Client(flights.through) as client:
        yield client


@pytest.mark.parametrize("binary", [False, True])
def test_the_notice(client, binary):
    result = client.run(QUERY, binary=binary)
    assert len(client.notices) == 1
    assert (result.route, result.report["template"], result.report["error_bound"]) == ("rollup", "flights", 0)
    assert datetime.fromisoformat(result.report["trained_at"]).tzinfo
    explained = client.explain(QUERY)
    assert {**explained, "age_seconds": 0} == {**result.report, "age_seconds": 0}


def test_hints(client):
    for sql in (
        f"/*+ EXACT */ {QUERY}",
        f"{QUERY} /*+exact*/",
        f"{QUERY}; /*+ EXACT */",
        QUERY.replace("FROM", "/*+ SeqScan(flights) EXACT */ FROM"),
    ):
        assert client.run(sql).route == "postgres"
    for sql in (f"/* EXACT */ {QUERY}", f"/*+ SeqScan(exact) */ {QUERY}", f"{QUERY} -- /*+ EXACT */"):
        assert client.run(sql).route == "rollup"
    assert client.run(NETWORK + QUERY).route == "network"
    assert client.run("/*+ APPROX(engine=network, max_error=0) */" + QUERY).route == "postgres"


@pytest.mark.parametrize("parameters", [None, []])
@pytest.mark.parametrize(
    ("hint", "cause"),
    [
        ("APPROX(max_error=lots)", "max_error must be"),
        ("APPROX(max_error=-1)", "max_error must be"),
        ("APPROX(engine=gpu)", "auto, rollup, network"),
        ("APPROX(speed=9)", "speed=9"),
        ("APPROX(max_error=0.1", "not closed"),
        ("APPROX max_error=0.1", "parentheses"),
    ],
)
def test_a_malformed_hint_is_an_error_like_any_other(client, hint, cause, parameters):
    client.run("BEGIN")
    with pytest.raises(errors.InvalidParameterValue, match=cause):
        client.run(f"/*+ {hint} */ {QUERY}", binary=parameters is not None)
    with pytest.raises(errors.InFailedSqlTransaction):
        client.run(QUERY)
    client.run("ROLLBACK")
    assert client.run(QUERY).route == "rollup"


def test_settings_behave_like_postgres_settings(client, flights):
    assert client.run("SHOW nc_accel.max_error").rows == [("0.02",)]
    client.run("SET nc_accel.mode = hinted")
    assert client.run("SHOW nc_accel.mode").rows == [("hinted",)]
    assert (client.run(QUERY).route, client.run("/*+ APPROX */" + QUERY).route) == ("postgres", "rollup")
    client.run("RESET nc_accel.mode")
    assert client.run("SHOW nc_accel.mode").rows == [("auto",)]
    for change, end in (("SET LOCAL nc_accel.mode = exact", "COMMIT"), ("SET nc_accel.mode TO 'exact'", "ROLLBACK")):
        client.run("BEGIN")
        client.run(change)
        assert client.run("/*+ APPROX */" + QUERY).route == "postgres"
        client.run(end)
        assert client.run(QUERY).route == "rollup"
    with Client(flights.through, options="-c nc_accel.engine=network -c nc_accel.max_error=Infinity") as other:
        assert other.run(QUERY).route == "network"
        assert other.run("SELECT max(distance) FROM flights").route == "postgres"
        other.run("SET nc_accel.notices = off")
        assert other.run(QUERY).report is None and other.explain(QUERY)["route"] == "network"


def test_a_setting_of_the_role(client, flights):
    target = f"ROLE {client.conn.info.user} IN DATABASE {client.conn.info.dbname}"
    client.run(f"ALTER {target} SET nc_accel.mode = exact")
    try:
        with Client(flights.through) as other:
            assert other.run(QUERY).route == "postgres"
    finally:
        client.run(f"ALTER {target} RESET nc_accel.mode")


def test_bad_settings(client):
    for sql in ("SET nc_accel.mode = fast", "SET nc_accel.max_error = -1", "SET nc_accel.max_eror = 0.1"):
        with pytest.raises(errors.InvalidParameterValue, match="nc_accel"):
            client.run(sql)
    client.run("SELECT set_config('nc_accel.engine', 'warp', false)")
    assert client.run(QUERY).route == "postgres"
    assert "warp" in client.notices[0][0]


def test_explain_approx(client):
    lines = [line for (line,) in client.run("explain approx " + QUERY).rows]
    assert lines[0] == "Route: rollup"
    sql = "SELECT count(*) FROM flights WHERE dep_delay > %s"
    assert client.explain(sql, [14])["route"] == "rollup"
    report = client.explain(f"/*+ APPROX(max_error=0.000001) */ {sql % 20}")
    assert report["route"] == "postgres" and "dep_delay > 20 splits a bin of width 15" in report["reason"]
    assert client.explain("SELECT 1")["refusal"] == "no_template"
    assert client.explain("DELETE FROM flights")["route"] == "postgres"
    with pytest.raises(errors.InvalidParameterValue, match="verbose"):
        client.run("EXPLAIN APPROX (VERBOSE) " + QUERY)
    with pytest.raises(errors.UndefinedColumn) as error:
        client.run(text := "EXPLAIN APPROX (FORMAT JSON) SELECT nope FROM flights")
    assert int(error.value.diag.statement_position) == text.index("nope") + 1
    assert "Aggregate" in client.run("EXPLAIN " + QUERY).rows[0][0]


def test_explain_approx_analyze(client):
    estimate, truth = dict(client.run(NETWORK + QUERY).rows), dict(client.run(QUERY).rows)
    [(report,)] = client.run(f"EXPLAIN APPROX ANALYZE (FORMAT JSON) {NETWORK}{QUERY}").rows
    expected = max(abs(estimate[key] - truth[key]) for key in truth) / max(truth.values())
    assert report["true_error"] == pytest.approx(expected)
    assert {"accelerated_ms", "postgres_ms"} <= report.keys()
    assert ("True error: 0%",) in client.run("EXPLAIN APPROX ANALYZE " + QUERY).rows


def test_an_infinite_bound_is_valid_json(client):
    client.run(NETWORK + "SELECT origin, rank() OVER (ORDER BY count(*)) FROM flights GROUP BY 1")
    assert json.loads(client.notices[0][1], parse_constant=pytest.fail)["error_bound"] == math.inf


@pytest.mark.parametrize("binary", [False, True])
def test_margin(client, binary):
    sql = "SELECT origin, count(*), nc_accel.margin(count(*)), nc_accel.margin(avg(air_time)) AS m "
    sql += "FROM flights GROUP BY 1"
    results = [client.run(hint + sql, binary=binary) for hint in ("/*+ EXACT */", "", NETWORK)]
    assert [result.route for result in results] == ["postgres", "rollup", "network"]
    assert results[0].columns == results[1].columns == results[2].columns
    assert [name for name, _, _ in results[0].columns] == [b"origin", b"count", b"margin", b"m"]
    assert {row[2:] for result in results[:2] for row in result.rows} == {(0, 0)}
    assert all(0 < margin < count and 0 < other < math.inf for _, count, margin, other in results[2].rows)
