"""Seeded random tables and queries: exact answers equal Postgres's, and estimates are consistent."""

import random
from collections import Counter

import pytest

from tests.support import site_for, train


def make_table(db, rng):
    step, span = rng.choice([3, 10, 25]), rng.choice([60, 400, 100_000])
    step *= 1 if span < 1000 else 1000
    grain = rng.choice(["hour", "day"])
    measure = rng.choice(["int2", "int8", "numeric(9, 2)", "float8"])
    db.execute(f"""
        SELECT setseed({rng.random()});
        CREATE TABLE t AS SELECT
            CASE WHEN random() > 0.1 THEN chr(97 + floor(random() ^ 2 * {rng.randint(2, 9)})::int) END AS c,
            CASE WHEN random() > 0.1 THEN floor((random() - 0.3) * {span})::int END AS i,
            (random() * 10 - 3)::{rng.choice(["float8", "float4", "numeric(6, 3)"])} AS x,
            '2023-10-20'::{rng.choice(["timestamp", "timestamptz"])} + random() * interval '25 days' AS at,
            CASE WHEN random() > 0.3 THEN random() * 500 - 50 END::{measure} AS m
        FROM generate_series(1, {rng.choice([40, 3000])})
    """)
    return {"c": {}, "i": {"step": step}, "x": {"step": 0.5}, "at": {"grain": grain}}, step


class Writer:
    def __init__(self, rng, step):
        self.rng, self.step = rng, step

    def pick(self, *choices):
        choice = self.rng.choice(choices)
        return choice() if callable(choice) else choice

    def edge(self):
        return self.rng.randint(-4, 8) * self.step + self.pick(0, 0, 0, 0, -1, 1)

    def moment(self):
        return f"'2023-{self.pick('10-25', '10-29', '11-05', '11-06')}{self.pick('', '', '', ' 01:00', ' 06:30')}'"

    def test(self):
        operator = self.pick("<", ">=", "<", ">=", ">", "<=", "=", "<>")
        return self.pick(
            lambda: f"i {operator} {self.edge()}",
            lambda: f"i {self.pick('', 'NOT')} BETWEEN {self.edge()} AND {self.edge() - 1}",
            lambda: f"x {operator} {self.rng.randint(-6, 14) / 2}",
            lambda: f"at {operator} {self.pick('', 'date', 'timestamptz')} {self.moment()}",
            lambda: f"c {operator} {self.pick(*map(repr, 'abcz'))}",
            lambda: f"c {self.pick('', 'NOT')} IN ('a', {self.pick(repr('c'), repr('d'), 'NULL')})",
            lambda: f"{self.pick('c', 'i', 'm')} IS {self.pick('', 'NOT')} NULL",
            lambda: f"extract({self.pick('dow', 'day', 'hour')} FROM at) {operator} {self.rng.randint(0, 9)}",
            lambda: f"abs(x - {self.pick(1, 1.25)}) {operator} {self.pick(0.2, 1, 2)}",
        )

    def condition(self):
        return self.pick(
            *[self.test] * 4,
            lambda: f"NOT ({self.condition()})",
            lambda: f"({self.test()} {self.pick('OR', 'AND')} {self.condition()})",
        )

    def key(self):
        width = self.step * self.pick(1, 2, 1.5)
        return self.pick(
            *("c", "upper(c)", "at::date", "to_char(at, 'Dy')", "floor(x)", "floor(x * 2)::int % 3", "round(x)"),
            *(f"floor(i / {width:.1f})", f"i / {int(width)}", f"width_bucket(i, 0, {width * 4}, 4)"),
            lambda: (
                f"date_trunc('{self.pick('day', 'week', 'month')}', "
                f"at + interval '{self.pick('1 day', '6 hours', '1 month')}')"
            ),
            lambda: f"CASE WHEN {self.condition()} THEN 1 ELSE 0 END",
        )

    def aggregate(self):
        value = self.pick(
            "m",
            "m",
            "m",
            "m * 2.5 - 1",
            "coalesce(m, 7)",
            "-m",
            "length(c)",
            lambda: f"CASE WHEN {self.test()} THEN m END",
        )
        call = self.pick(
            "count(*)",
            "count(DISTINCT c)",
            *(f"{name}({value})" for name in ("count", "sum", "avg", "min", "max", "var_pop")),
        )
        return call + self.pick("", "", "", lambda: f" FILTER (WHERE {self.condition()})")

    def query(self):
        keys = [self.key() for _ in range(self.pick(0, 1, 1, 2))]
        outputs = ", ".join([*keys, *(self.aggregate() for _ in range(self.pick(1, 2)))])
        source = self.pick("t", "t", lambda: f"(SELECT * FROM t WHERE {self.condition()}) s")
        where = " AND ".join(self.condition() for _ in range(self.pick(0, 1, 1, 2))) or "true"
        grouping = self.pick("{}", "{}", "{}", "ROLLUP ({})").format(", ".join(keys))
        return f"SELECT {outputs} FROM {source} WHERE {where}" + (f" GROUP BY {grouping}" if keys else "")


@pytest.mark.parametrize("seed", range(4))
def test_random_tables_and_queries(dsn, db, seed):
    rng = random.Random(seed)
    dimensions, step = make_table(db, rng)
    zone = rng.choice(["UTC", "America/New_York", "Asia/Kolkata"])
    train(dsn, "t", dimensions, ("m",), seconds=1, **({"time_zone": zone} if "zone" in _time_type(db) else {}))
    writer, routes = Writer(rng, step), Counter()
    with site_for(dsn) as site, site.pair(options=f"-c nc_accel.engine=rollup -c TimeZone={zone}") as pair:
        site.wait_for("t")
        for _ in range(200):
            sql = writer.query()
            try:
                routes[route := pair.check(sql, route=None).route] += 1
                assert route == "rollup" or pair.proxied.explain(sql)["refusal"] not in (
                    "internal",
                    "rejected",
                    "syntax",
                )
            except AssertionError as error:
                raise AssertionError(sql) from error
        assert routes["rollup"] > 50

        pair.proxied.run("SET nc_accel.engine = network; SET nc_accel.max_error = 'Infinity'")
        for _ in range(20):
            where = f"i >= {rng.randint(-4, 4) * step} AND x < {rng.randint(0, 7)}"
            total = pair.proxied.run(f"SELECT count(*) FROM t WHERE {where}")
            groups = pair.proxied.run(f"SELECT count(*) FROM t WHERE {where} GROUP BY c")
            assert total.route == groups.route == "network"
            assert abs(sum(count for (count,) in groups.rows) - total.rows[0][0]) <= 10


def _time_type(db):
    return db.execute("SELECT pg_typeof(at)::text FROM t LIMIT 1").fetchone()[0].replace("without time zone", "")
