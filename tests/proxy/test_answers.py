"""Exact answers equal Postgres's, in rows, names and types; and what cannot be exact is forwarded."""

import datetime
from decimal import Decimal

import pytest
from psycopg import errors

from nc_accel.planner import offline
from nc_accel.planner.refusal import Refusal

ANSWERED = {
    "range edges": [
        "SELECT count(*) FROM sales WHERE delay < 15",
        "SELECT count(*) FROM sales WHERE delay <= 14",
        "SELECT count(*) FROM sales WHERE delay > 14.5",
        "SELECT count(*) FROM sales WHERE 30 > delay AND -15 <= delay",
        "SELECT count(*) FROM sales WHERE delay BETWEEN -15 AND 29",
        "SELECT count(*) FROM sales WHERE delay NOT BETWEEN 0 AND 44",
        "SELECT count(*) FROM sales WHERE delay BETWEEN SYMMETRIC 29 AND 0",
        "SELECT count(*) FROM sales WHERE delay >= '30'",
        "SELECT count(*) FROM sales WHERE at >= date '2024-02-01' AND at < '2024-02-29'",
        "SELECT count(*) FROM sales WHERE at <= '2024-02-03 04:59:59.999999'",
        "SELECT count(*) FROM sales WHERE at::date <= '2024-02-03'",
        "SELECT count(*) FROM sales WHERE day < timestamp '2024-01-03 00:00:00.000001'",
        "SELECT count(*) FROM sales WHERE day >= '2024-01-03 12:00'",
        "SELECT count(*) FROM sales WHERE day IN ('2024-01-03 12:00', timestamp '2024-01-04')",
        "SELECT count(*) FROM sales WHERE at >= '2024-02-03 04:00:00+05:30'",
        "SELECT count(*) FROM sales WHERE at >= 'Feb 3, 2024' AND at < 'infinity'",
        "SELECT count(*) FROM sales WHERE at > now() - interval '100 years'",
    ],
    "averages": [
        "SELECT avg(amount), sum(amount) / count(*), count(amount), count(*) FROM sales",
        "SELECT date_trunc('month', at), avg(amount), avg(weight), avg(delay), avg(ratio) FROM sales GROUP BY 1",
        "SELECT avg(a) FROM (SELECT region, avg(amount) a FROM sales GROUP BY 1) t",
        'SELECT avg("Size"), sum("Size"), stddev("Size"), max("Size") FROM sales',
    ],
    "digits and types": [
        "SELECT paid, sum(big), avg(big), var_samp(big), min(big), sum(ratio), max(ratio) FROM sales GROUP BY 1",
        "SELECT mood, variance(amount), stddev(amount), var_pop(delay), stddev_pop(delay) FROM sales GROUP BY 1",
        "SELECT day, region, stddev(amount), var_pop(ratio) FROM sales GROUP BY 1, 2",
        "SELECT date_part('hour', at), extract(hour FROM at), count(*) FROM sales GROUP BY 1, 2",
        "SELECT count(*)::text, (sum(amount)), sum(amount)::int, CASE WHEN true THEN 1 ELSE count(*) END FROM sales",
        'SELECT code, "Size", pg_catalog.count(*) FROM sales GROUP BY 1, 2',
    ],
    "null and nan": [
        "SELECT region, count(*), count(region), count(at) FROM sales GROUP BY 1",
        "SELECT count(*) FROM sales WHERE region <> 'north'",
        "SELECT count(*) FROM sales WHERE region NOT IN ('north', 'south')",
        "SELECT count(*) FROM sales WHERE region NOT IN ('north', NULL)",
        "SELECT count(*) FROM sales WHERE NOT (delay < 0 OR delay >= 30)",
        "SELECT count(*) FROM sales WHERE NOT (delay >= 0 AND delay IS NOT NULL)",
        "SELECT count(*) FROM sales WHERE NOT paid",
        "SELECT count(*) FROM sales WHERE paid IS NOT TRUE AND region IS DISTINCT FROM 'East'",
        "SELECT count(*), count(score) FROM sales WHERE score >= 1",
        "SELECT count(*) FROM sales WHERE score < 'Infinity' AND NOT score < -1",
        "SELECT count(*) FROM sales WHERE score = 'NaN'",
        "SELECT floor(score / 0.5), count(*) FROM sales GROUP BY 1",
        "SELECT region, count(*), avg(amount) FROM sales WHERE amount IS NOT NULL GROUP BY 1",
    ],
    "no rows": [
        "SELECT count(*), count(amount), sum(amount), avg(weight), min(big), stddev(big) FROM sales WHERE region = 'x'",
        "SELECT paid, count(*) FROM sales WHERE region = 'x' GROUP BY 1",
        "SELECT paid, count(*) FROM sales WHERE region = 'x' GROUP BY ROLLUP (paid)",
        "SELECT count(*) FROM sales WHERE false",
        "SELECT count(*) FROM sales WHERE delay BETWEEN 30 AND -1",
    ],
    "or, having, limit": [
        "SELECT count(*), sum(amount) FROM sales WHERE region = 'north' OR paid",
        "SELECT count(*) FROM sales WHERE NOT (region = 'north' AND delay < 0)",
        "SELECT count(*) FROM sales HAVING count(*) > 10",
        "SELECT count(*) FROM sales HAVING sum(amount) < 0",
        "SELECT 1 FROM sales HAVING true",
        "SELECT region, sum(amount) FROM sales GROUP BY 1 ORDER BY 2 DESC LIMIT 3 OFFSET 2",
        "SELECT count(*) FROM sales LIMIT 0",
    ],
    "division": [
        "SELECT floor(delay / 15.0), count(*) FROM sales GROUP BY 1",
        "SELECT floor(delay / 15), count(*) FROM sales WHERE delay >= 0 GROUP BY 1",
        "SELECT sum(delay / 2.0), sum(amount / 4), avg(1 - weight * 2), max(3 - amount) FROM sales",
    ],
    "keys and names": [
        "SELECT count(*) FROM sales GROUP BY region, paid",
        "SELECT region FROM sales GROUP BY region ORDER BY sum(amount) DESC LIMIT 4",
        "SELECT upper(region) AS region, count(*) FROM sales GROUP BY region",
        "SELECT length(region) AS region, count(*) FROM sales GROUP BY 1",
        "SELECT length(region) AS n, count(*) AS paid FROM sales GROUP BY n ORDER BY paid",
        "SELECT paid AS mood, count(*) FROM sales GROUP BY paid, mood",
        "SELECT s.a, count(*) FROM sales AS s(i, t, d, a) GROUP BY 1",
        "SELECT public.sales.region, count(*) FROM public.sales GROUP BY public.sales.region ORDER BY count",
        "SELECT REGION, COUNT(*) FROM SALES GROUP BY Region",
        "SELECT (SELECT count(*) FROM sales s WHERE s.mood = m) FROM unnest(ARRAY['ok'::mood, 'sad']) m",
        "SELECT count(*) FROM sales WHERE EXISTS (SELECT FROM (VALUES ('north')) v(r) WHERE r = region)",
    ],
    "ties, lists and joins": [
        "SELECT region FROM sales EXCEPT SELECT region FROM sales WHERE delay >= 75 AND paid AND mood = 'ok'",
        "SELECT count(*) FROM sales WHERE day NOT IN (SELECT day FROM sales WHERE delay >= 75 AND region = 'East')",
        "SELECT paid FROM sales GROUP BY paid, mood ORDER BY count(*) > 0 FETCH FIRST 1 ROWS WITH TIES",
        "SELECT paid, mood AS paid, count(*) FROM sales GROUP BY paid, mood LIMIT 50",
        "SELECT count(*) FROM sales WHERE region <> ALL (ARRAY['north', 'East']) AND \"Size\" = SOME ('{1,2}')",
        "SELECT count(*) FROM sales WHERE region NOT LIKE ALL (ARRAY['n%', 's%'])",
        'SELECT count(*) FROM sales WHERE "Size" > ALL (SELECT 1)',
        'SELECT "Size" ^ 2, make_interval(days => "Size"), count(*) FROM sales GROUP BY 1, 2',
        """SELECT mood, sum(amount) FROM (
               SELECT o.mood, o.amount FROM sales o
               JOIN (SELECT region AS r FROM sales s GROUP BY 1 ORDER BY count(*) DESC, 1 LIMIT 3) i ON region = i.r
               LEFT JOIN (VALUES (true), (true)) v(p) ON p = o.paid WHERE delay >= 0) s GROUP BY 1""",
    ],
    "text": [
        'SELECT count(*) FROM sales WHERE ("Size" * 5)::text = 1e1::text',
        "SELECT count(*) FROM sales WHERE region LIKE 'today' OR region = 'north'",
        "SELECT count(*) FROM sales WHERE region < 'north'",
        "SELECT count(*) FROM sales WHERE code = 'a'",
        "SELECT count(*) FROM sales WHERE code = 'a '::text",
        "SELECT count(*) FROM sales WHERE code::text = 'a'",
        "SELECT mood, count(*), min(region), max(code) FROM sales WHERE mood > 'sad' GROUP BY 1",
        "SELECT max(mood), count(DISTINCT code) FROM sales",
        r"""SELECT region, count(*) FROM sales WHERE region IN ('it''s', 'a"b', 'a\b', '{x,y}', 'NULL', '')
            GROUP BY 1""",
        r"SELECT count(*) FROM sales WHERE region IN (E'a\\b', $q$it's$q$, 'é')",
        "SELECT '{0} -- $1', count(*) FROM sales WHERE region <> '/*+ EXACT */'",
    ],
}

FORWARDED = {
    "SELECT count(*) FROM sales WHERE delay <= 15": "delay <= 15 splits a bin of width 15",
    f"SELECT count(*) FROM sales WHERE score IN {tuple(n / 1000 for n in range(100, 400))}": "splits a bin",
    "SELECT count(*) FROM sales WHERE delay = 7": "splits a bin",
    "SELECT count(*) FROM sales WHERE delay > 2 AND delay < 5": "splits a bin",
    "SELECT count(*) FROM sales WHERE delay < 2 OR delay > 5": "splits a bin",
    "SELECT count(*) FROM sales WHERE at <= date '2024-02-03' + interval '30 minutes'": "splits a bin of one hour",
    "SELECT floor(delay / 15), count(*) FROM sales GROUP BY 1": "splits a bin",
    "SELECT delay % 14, count(*) FROM sales GROUP BY 1": "splits a bin",
    "SELECT abs(score - 0.25) > 0.2, count(*) FROM sales GROUP BY 1": "splits a bin",
    "SELECT extract(minute FROM at) BETWEEN 20 AND 21, count(*) FROM sales GROUP BY 1": "splits a bin",
    "SELECT to_char(at, 'MI') = '30', count(*) FROM sales GROUP BY 1": "splits a bin",
    "SELECT date_trunc('day', at) AS at, count(*) FROM sales GROUP BY at": "splits a bin",
    "SELECT count(DISTINCT delay) FROM sales": "splits a bin",
    "SELECT sum(delay / 2) FROM sales": "splits a bin",
    "SELECT sum(amount::int) FROM sales": "not linear",
    "SELECT sum(amount + weight) FROM sales": "not linear",
    "SELECT max(score) FROM sales": "NaN or infinity",
    "SELECT sum(id) FROM sales": "id is not a measure",
    "SELECT count(*) FROM sales WHERE id < 5": "is not a dimension",
    "WITH sales AS (SELECT 1 AS amount) SELECT sum(amount) FROM sales": "no trained template",
    "SELECT count(*) FROM ONLY sales": "ONLY",
    "SELECT count(*) FROM sales TABLESAMPLE SYSTEM (50) REPEATABLE (1)": "TABLESAMPLE",
    "SELECT count(*) FROM (SELECT * FROM sales FOR KEY SHARE) s": "FOR KEY SHARE",
    "SELECT count(*) FROM (SELECT * FROM sales LIMIT 10) s": "inner LIMIT",
    "SELECT count(*) FROM (SELECT DISTINCT id FROM sales) s": "is not a dimension",
    "SELECT count(*) FROM (SELECT DISTINCT ON (paid) region FROM sales) s": "DISTINCT ON",
    "SELECT count(*) FROM (SELECT unnest(ARRAY[1, 2]), paid FROM sales) s": "more than one row",
    "SELECT max(n) FROM (SELECT row_number() OVER () n FROM sales) s": "more than one row",
    "SELECT count(*) FROM sales WHERE random() < 2": "random()",
    "SELECT count(*) FROM sales WHERE region !~ ANY (ARRAY['n', 's'])": "needs parentheses",
    'SELECT count(DISTINCT day), rank(3) WITHIN GROUP (ORDER BY "Size") FROM sales': "single rows",
    "SELECT count(*) FROM sales WHERE at::time - interval '30 minutes' < '23:40'": "splits a bin",
    "SELECT count((paid, mood)) FROM sales": "not linear",
    "SELECT sum(ratio::numeric) FROM sales": "not linear",
    "SELECT paid FROM sales EXCEPT ALL SELECT paid FROM sales WHERE delay >= 0": "only aggregates",
    "SELECT count(s) FROM sales s": "whole row",
    "SELECT count(*) FROM sales a JOIN sales b USING (id)": "joined to itself",
    "SELECT count(*) FROM (VALUES ('x')) v(r) LEFT JOIN sales ON region = r": "LEFT JOIN",
    "SELECT count(*) FROM sales WHERE day < 'today'": "now()",
    "SELECT date 'today' - \"Size\", count(*) FROM sales GROUP BY 1": "now()",
    "SELECT paid, count(*) FROM sales GROUP BY 1 ORDER BY +1, 2": "unary +",
    'SELECT count(amount / ("Size" + 1)) FROM sales': "not linear",
    "SELECT DISTINCT paid, count(*) OVER (PARTITION BY paid) FROM sales": "window",
    "SELECT count(*) FROM sales WHERE " + "(" * 50 + "paid" + ")" * 50: "nests",
}


@pytest.mark.parametrize("sql", [sql for group in ANSWERED.values() for sql in group])
def test_answered_exactly(pair, sql):
    pair.check(sql)
    pair.check(sql, binary=True)


@pytest.mark.parametrize(("sql", "reason"), FORWARDED.items())
def test_forwarded_with_a_reason(pair, sql, reason):
    pair.check(sql, route="postgres")
    assert reason in pair.proxied.explain(sql)["reason"]


def test_exact_numbers_are_equal_to_the_digit(pair):
    sql = "SELECT day, sum(amount)::text, avg(amount)::text, sum(big)::text, stddev(amount)::text FROM sales GROUP BY 1"
    pair.check(sql)


def test_a_float_variance_survives_a_large_mean(pair):
    sql = "SELECT paid, variance(weight) FROM sales GROUP BY 1 ORDER BY 1"
    ours, theirs = pair.proxied.run(sql), pair.direct.run(sql)
    assert ours.route == "rollup"
    assert [row[1] for row in ours.rows] == pytest.approx([row[1] for row in theirs.rows], rel=1e-4)


def test_order_is_the_types_own(pair):
    for column in ("mood", "region", "code"):
        sql = f"SELECT {column}, count(*) FROM sales GROUP BY 1 ORDER BY 1"
        assert pair.check(sql).rows == pair.direct.run(sql).rows


def test_new_literals_in_a_known_shape(pair):
    for low, ordinal, field in [(0, 1, "hour"), (15, 1, "dow"), (-30, 2, "day"), (30, 2, "hour")]:
        keys = ["region", f"date_part('{field}', at)"]
        pair.check(f"SELECT min({keys[2 - ordinal]}), {keys[ordinal - 1]} FROM sales WHERE delay >= {low} GROUP BY 2")
    pair.check("SELECT 1, paid, count(*) FROM sales GROUP BY 2, 2")
    pair.check("SELECT date_part('hour', at) > 5, count(*) FROM sales GROUP BY 1")
    pair.check("SELECT date_part('minute', at) > 5, count(*) FROM sales GROUP BY 1", route="postgres")


@pytest.mark.parametrize("placeholder", ["%t", "%b"])
@pytest.mark.parametrize(
    ("condition", "value"),
    [
        ("delay >= {}", 15),
        ("delay > {}", 14.5),
        ("delay > {}", Decimal("29.1")),
        ("score < {}", 1),
        ("score < {}", float("nan")),
        ("at < {}", datetime.datetime(2024, 2, 10, 7)),
        ("at < {}", datetime.datetime(2024, 2, 10, 7, tzinfo=datetime.UTC)),
        ("at < {}", datetime.date(2024, 2, 10)),
        ("at < timestamp '2024-02-01' + {}", datetime.timedelta(days=3)),
        ("region = {}", "it's"),
        ("region = {}", None),
        ("region LIKE {}", "%th"),
        ("paid = {}", True),
        ('"Size" = ANY({})', [1, 3]),
    ],
)
def test_bound_parameters(pair, placeholder, condition, value):
    pair.check(f"SELECT mood, count(*) FROM sales WHERE {condition.format(placeholder)} GROUP BY 1", [value])


def test_bound_grains_widths_and_limits(pair):
    sql = "SELECT date_trunc(%s, at), floor(delay / %s), sum(amount * %s) FROM sales "
    sql += "GROUP BY 1, 2 ORDER BY 3, 1, 2 LIMIT %s"
    with pair.proxied.conn.transaction():
        for parameters in (["month", 30.0, 2, 5], ["week", 15.0, 3, 7]) * 4:
            pair.check(sql, parameters, prepare=True)
        pair.check(sql, ["minute", 15.0, 3, 7], route="postgres", prepare=True)


def test_literals_that_decide_a_type(pair):
    for number in (1_000_000_000, 3_000_000_000):
        pair.check(f"SELECT sum(CASE WHEN paid THEN {number} ELSE 0 END) FROM sales")
    for places in (2, 1):
        pair.check(f"SELECT avg(amount)::numeric(10, {places}) FROM sales")


def test_a_bad_literal_that_the_rewrite_drops_is_still_an_error(pair):
    sql = "SELECT count(*) FROM (SELECT date '2024-{}-01' AS unused FROM sales) s"
    pair.check(sql.format(12))
    with pytest.raises(errors.DatetimeFieldOverflow):
        pair.proxied.run(sql.format(13))


def test_the_literal_now_does_not_freeze(pair):
    first, second = (pair.proxied.run("SELECT 'now'::timestamp, count(*) FROM sales") for _ in range(2))
    assert first.route == second.route == "rollup" and first.rows < second.rows


def test_date_style(pair):
    sql = "SELECT day::text, count(*) FROM sales WHERE at < '02/03/2024' GROUP BY 1"
    results = []
    for style in ("SQL, DMY", "SQL, MDY", "German"):
        pair.both(f"SET DateStyle = '{style}'")
        results.append(sum(count for _, count in pair.check(sql).rows))
    assert results[0] > results[1]


def test_pages_of_tied_groups_do_not_overlap(pair):
    sql = "SELECT day, region FROM sales GROUP BY 1, 2 ORDER BY count(*) > 0 LIMIT 50 OFFSET {}"
    pages = [pair.proxied.run(sql.format(offset)) for offset in range(0, 400, 50)]
    assert {page.route for page in pages} == {"rollup"}
    rows = [row for page in pages for row in page.rows]
    assert len(rows) == len(set(rows)) == len(pair.direct.run("SELECT DISTINCT day, region FROM sales").rows)


def test_limits_on_size_and_cells(pair, monkeypatch):
    pair.check(f"SELECT count(*) FROM sales /* {'x' * 70_000} */", route="postgres")
    pair.check(
        f"SELECT count(*) FROM sales WHERE region <> %s /* {'x' * 300_000} */", ["y" * 300_000], route="postgres"
    )
    pair.check("SELECT count(*) FROM sales WHERE " + " OR ".join(["paid"] * 3000), route=None)
    monkeypatch.setattr("nc_accel.planner.planner.MAX_CELLS", 5)
    pair.check("SELECT paid, count(*) FROM sales GROUP BY 1")
    pair.check("SELECT day, count(*) FROM sales GROUP BY 1", route="postgres")


def test_a_shape_is_planned_even_if_its_draft_was_let_go(pair, monkeypatch):
    monkeypatch.setattr("nc_accel.planner.shapes._HELD_DRAFTS", 0)
    pair.check("SELECT paid AS drafted, sum(amount * 2) FROM sales WHERE delay >= 15 GROUP BY 1")
    pair.check("SELECT paid AS drafted, sum(amount * %s) FROM sales WHERE delay >= %s GROUP BY 1", [3, 30])


def test_a_failure_in_planning_is_a_refusal(pair, monkeypatch):
    monkeypatch.setattr("nc_accel.planner.planner.route", None)
    pair.check("SELECT count(*) FROM sales", route="postgres")
    assert pair.proxied.explain("SELECT count(*) FROM sales")["refusal"] == "internal"


@pytest.mark.parametrize(
    "step",
    ["SELECT a + a AS a FROM {0}", "SELECT x.a FROM {0} x, {0} y", "SELECT coalesce(a, 1) AS a FROM {0}"],
)
def test_a_statement_that_unfolds_without_limit_is_refused(sales, step):
    ctes = ", ".join(f"t{n + 1} AS ({step.format(f't{n}')})" for n in range(45))
    with sales.pair() as pair, pytest.raises(Refusal, match="too intricate"):
        sql = f"WITH t0 AS (SELECT amount AS a FROM sales), {ctes} SELECT sum(a) FROM t45"
        offline.answer(pair.direct.conn, sales.proxy.watcher.served[0].model, sql)
