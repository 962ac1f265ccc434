"""Rows that the proxy writes itself are, to the byte, those that Postgres writes."""

import random
from decimal import Decimal

import pytest
from psycopg import errors, pq

from nc_accel.planner import numerals
from tests.support import Client

KEYS = (
    *("region", "upper(region)", "paid", '"Size"', '"Size" / 2.0', '-"Size"::float8', "day"),
    *("date_trunc('week', at)", "at::date", "extract(dow FROM at)", "to_char(at, 'Dy')", "floor(score)"),
    *("date_trunc('day', at)::timestamptz", "floor(delay / 30.0)::numeric(6, 2)", "mood::text"),
)
EXACT = ("count(*)", "count(amount)", "sum(amount)", "avg(amount)", "sum(delay)", "avg(delay)", "sum(big)", "avg(big)")
FLOATS = ("sum(weight)", "avg(weight)")
FILTERS = ("delay >= 15", "region IN ('north', 'é', '')", "paid", "day < '2024-01-01'", "region IS NULL", "delay > 999")
SETTINGS = ("DateStyle = 'German'", "TimeZone = 'Asia/Kolkata'", "client_encoding = 'LATIN1'", "DateStyle = 'ISO'")


def texts(result):
    assert result.status == pq.ExecStatus.TUPLES_OK, result.error_message
    columns = range(result.nfields)
    header = [(result.fname(at), result.ftype(at), result.fsize(at), result.fmod(at)) for at in columns]
    return header, result.command_status, [[result.get_value(n, at) for at in columns] for n in range(result.ntuples)]


def simple(client, sql):
    return texts(client.conn.pgconn.exec_(sql.encode(client.conn.info.encoding)))


def extended(client, sql):
    """Postgres always runs the rewritten statement for these."""
    return texts(client.conn.pgconn.exec_params(sql.encode(client.conn.info.encoding), None))


def rewritten_runs(client):
    sql = "SELECT generic_plans + custom_plans FROM pg_prepared_statements WHERE statement LIKE '%unnest%nc$%'"
    return sum(runs for (runs,) in client.conn.execute(sql, prepare=False))


def listing(rng, aggregates):
    """A statement whose ORDER BY leaves no ties."""
    keys = rng.sample(KEYS, rng.choice([0, 1, 1, 2]))
    shown = [*keys, *rng.sample(aggregates, rng.randint(1, 3))]
    rng.shuffle(shown)
    where = " AND ".join(rng.sample(FILTERS[: None if keys else -1], rng.randint(1, 2)))
    sql = f"SELECT {', '.join(f'{part} AS c{at}' for at, part in enumerate(shown))} FROM sales WHERE {where}"

    def mention(part):
        return rng.choice([part, f"c{shown.index(part)}", str(shown.index(part) + 1)]) if part in shown else part

    def direction():
        return rng.choice(["", " DESC"]) + rng.choice(["", "", " NULLS FIRST", " NULLS LAST"])

    if keys:
        order = [*rng.sample(aggregates, rng.randint(0, 1)), *keys]
        sql += f" GROUP BY {', '.join(map(mention, keys))}"
        sql += f" ORDER BY {', '.join(mention(part) + direction() for part in order)}"
    return sql + rng.choice(["", "", " LIMIT 0", " LIMIT 5", " LIMIT 1000"])


def test_exact_rows_equal_those_of_postgres(pair):
    rng, direct = random.Random(1), 0
    for number in range(120):
        if number % 30 == 15:
            pair.both(f"SET {SETTINGS[number // 30]}")
        sql = listing(rng, EXACT)
        pair.proxied.run("DEALLOCATE ALL", prepare=False)
        assert simple(pair.proxied, sql) == simple(pair.direct, sql), sql
        direct += bool(pair.proxied.reports) and not rewritten_runs(pair.proxied)
    assert direct > 100


@pytest.mark.parametrize("engine", ["rollup", "network"])
def test_both_protocols_give_the_same_rows(sales, engine):
    rng = random.Random(engine)
    with Client(sales.through, options=f"-c nc_accel.engine={engine} -c nc_accel.max_error=Infinity") as client:
        for _ in range(60):
            sql = listing(rng, EXACT + FLOATS)
            assert simple(client, sql) == extended(client, sql), sql
        assert sum(report["route"] == engine for report in client.reports) > 100


@pytest.mark.parametrize(
    "sql",
    [
        # Equal values that are spelled differently make one group.
        'SELECT count(*) FROM sales GROUP BY round(1, "Size") ORDER BY 1',
        'SELECT count(*) FROM sales GROUP BY ("Size" - 2)::float8 * 0 ORDER BY 1',
        "SELECT upper(region), count(*) FROM sales GROUP BY region ORDER BY region",
        "SELECT FROM sales GROUP BY paid ORDER BY paid",
        'SELECT "Size"::small, count(*) FROM sales GROUP BY 1 ORDER BY 1',
        "SELECT mood, count(*) FROM sales GROUP BY 1 ORDER BY 1",
        "SELECT count(*), sum(amount) FROM sales WHERE delay > 999",
        "SELECT paid, count(*) FROM sales GROUP BY 1 ORDER BY 1 LIMIT 1.5",
        "SELECT paid, count(*) FROM sales GROUP BY 1 ORDER BY 1 LIMIT 2 OFFSET 1",
        "SELECT paid, count(*) FROM sales WHERE amount IS NOT NULL GROUP BY 1 ORDER BY 1",
        "SELECT day + interval '1 day', count(*) AS n FROM sales GROUP BY 1 ORDER BY day + interval '1 day', -count(*)",
    ],
)
def test_what_is_not_a_plain_listing_is_left_to_postgres(pair, sql):
    assert simple(pair.proxied, sql) == simple(pair.direct, sql)
    assert pair.proxied.reports
    assert rewritten_runs(pair.proxied) == 1


def test_an_outputs_name_outranks_a_columns_in_order_by(pair):
    sql = 'SELECT -"Size" AS "Size", count(*) FROM sales GROUP BY 1 ORDER BY "Size"'
    assert simple(pair.proxied, sql) == simple(pair.direct, sql)
    assert pair.proxied.reports
    assert not rewritten_runs(pair.proxied)


def test_floats_are_rounded_as_the_session_asks(pair):
    pair.both("SET extra_float_digits = -8")
    sql = "SELECT paid, avg(weight) FROM sales GROUP BY 1 ORDER BY 1"
    assert simple(pair.proxied, sql) == simple(pair.direct, sql)
    assert pair.proxied.reports


def test_a_grouping_that_fails_is_an_error(pair):
    with pytest.raises(errors.DivisionByZero):
        pair.proxied.run("SELECT count(*) FROM sales GROUP BY region, 1 / 0")


def test_labels_follow_the_sessions_settings(pair):
    for setting in ("quote_all_identifiers = off", "quote_all_identifiers = on", "bytea_output = escape"):
        pair.both(f"SET {setting}")
        pair.check("SELECT quote_ident(mood::text), mood::text::bytea::text, count(*) FROM sales GROUP BY 1, 2")


def test_a_transaction_holds_its_lock(shop, db):
    with Client(shop.through) as client:
        for sql in ("SELECT 1", "SELECT 1", "BEGIN"):
            client.run(sql)
            assert client.run("SELECT kind, count(*) FROM orders GROUP BY 1").route == "rollup"
        with pytest.raises(errors.LockNotAvailable), db.transaction():
            db.execute("LOCK orders NOWAIT")


def test_quotients_and_floats_are_spelled_as_postgres_spells_them(db):
    rng = random.Random(0)

    def size(digits):
        return rng.choice([rng.randrange(10 ** rng.randint(1, digits)), 10 ** rng.randint(0, digits)])

    totals = [Decimal(f"{rng.choice('+-')}{size(30)}e-{rng.choice([0, 0, 2, 7, 25])}") for _ in range(3000)]
    counts = [rng.choice([size(12) or 1, 2**20]) for _ in totals]
    sql = "SELECT total::text, (total / n)::text FROM unnest(%s::text[]::numeric[], %s::bigint[]) AS given(total, n)"
    assert db.execute(sql, [list(map(str, totals)), counts]).fetchall() == [
        tuple(numerals.write_numeric(number).decode() for number in (total, numerals.quotient(total, count)))
        for total, count in zip(totals, counts, strict=True)
    ]
    floats = [0.0, *(rng.choice([1, -2.5, rng.random()]) * 10.0 ** rng.randint(-9, 15) for _ in range(3000))]
    spelled = db.execute("SELECT unnest(%s::float8[])::text", [floats]).fetchall()
    assert spelled == [(numerals.write_float(number).decode(),) for number in floats]
