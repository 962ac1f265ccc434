"""Each test sends the same messages to Postgres and to the proxy, and expects the same replies."""

import json
import random
import socket
import struct
import threading

import pytest
from psycopg import errors

from nc_accel.embedded import EmbeddedPostgres, packaged_binaries
from nc_accel.proxy import wire
from nc_accel.proxy.wire import FLUSH, SYNC, bind, describe_portal, describe_statement, execute, parse, query
from tests.proxy.conftest import SALES
from tests.shell.support import Raw
from tests.support import Client, site_for, train

AGGREGATE = b"SELECT region, count(*) FROM sales WHERE delay >= 0 GROUP BY 1 ORDER BY 1"
# Sent as a Query, AGGREGATE gets rows that the proxy writes, and this one rows from the rewritten statement.
REWRITTEN = AGGREGATE.replace(b"count(*)", b"count(*) + 1")
BOUND = AGGREGATE.replace(b">= 0", b">= $1")
# Postgres never divides by zero here, but a probe of every bin does.
PROBE_FAILS = b'SELECT 12 / "Size", count(*) FROM sales WHERE "Size" > 0 GROUP BY 1 ORDER BY 1'


class Talker(Raw):
    """Gives replies in a form that can be compared, and counts the proxy's notices of an exact answer."""

    answers = 0

    def talk(self, *messages, until=b"Z", times=1):
        self.send(b"".join(messages))
        replies = []
        while times:
            kind, body = self.message()
            assert kind, f"the connection ended after {replies}"
            times -= kind == until
            if kind == b"N" and b"Mnc_accel:" in body:
                self.answers += json.loads(wire.read_fields(body)["D"])["route"] == "rollup"
            elif kind in b"EN":
                replies.append((kind, [wire.read_fields(body).get(field) for field in "CMP"]))
            else:
                replies.append((kind, wire.read_columns(body) if kind == b"T" else body))
        return replies


class Twins:
    def __init__(self, proxied, direct):
        self.proxied, self.direct = proxied, direct

    def talk(self, *messages, answers=0, **options):
        self.proxied.answers = 0
        replies = self.proxied.talk(*messages, **options)
        assert replies == self.direct.talk(*messages, **options)
        assert answers is None or self.proxied.answers == answers
        return replies


def raw(dsn):
    return Talker.logged_in(dsn, options="-c nc_accel.engine=rollup")


@pytest.fixture(scope="module", params=["chosen", "18"])
def either(request):
    """The tests' own server, then Postgres 18, which handles pipelines differently."""
    if request.param == "chosen":
        yield request.getfixturevalue("sales")
        return
    with EmbeddedPostgres(binaries=packaged_binaries().parents[1] / "pginstall18" / "bin") as server:
        with Client(server.dsn) as admin:
            admin.conn.execute(SALES)
        dimensions = {"region": {}, "mood": {}, "Size": {}, "at": {"grain": "day"}, "delay": {"step": 15}}
        train(server.dsn, "sales", dimensions)
        with site_for(server.dsn) as site:
            site.wait_for("sales")
            yield site


@pytest.fixture
def twins(either):
    with raw(either.through) as proxied, raw(either.dsn) as direct:
        yield Twins(proxied, direct)


def run(sql, *values):
    return parse(b"", sql) + bind(b"", b"", (), values) + describe_portal(b"") + execute(b"")


def fetch(portal, rows):
    return wire.message(b"E", portal + b"\0" + struct.pack("!i", rows))


@pytest.mark.parametrize("sql", [AGGREGATE, REWRITTEN])
def test_simple_query(twins, sql):
    twins.talk(query(sql), answers=1)
    twins.talk(query(sql), query(b"SELECT 1"), query(b""), query(sql), times=4, answers=2)
    twins.talk(query(b"BEGIN"), query(sql), query(sql), query(b"COMMIT"), query(sql), times=5, answers=3)
    twins.talk(parse(b"", b"SELECT 1"), SYNC, query(sql), bind(b"", b""), SYNC, times=3, answers=1)
    twins.talk(parse(b"", b"SELECT 1"), query(sql), bind(b"", b""), SYNC, times=2, answers=1)


def test_replies_keep_their_order_in_a_pipeline(twins):
    twins.talk(run(b"SELECT 1"), run(BOUND, b"15"), run(b"SELECT 2"), run(BOUND, b"30"), SYNC, answers=2)
    twins.talk(*[run(BOUND, b"0") + SYNC + run(b"SELECT pg_sleep(0.01)") + SYNC] * 5, times=10, answers=5)


def test_flush_without_sync(twins):
    twins.talk(parse(b"s", BOUND), describe_statement(b"s"), FLUSH, until=b"T")
    twins.talk(bind(b"", b"s", (), [b"15"]), FLUSH, until=b"2", answers=1)
    twins.talk(execute(b""), FLUSH, until=b"C")
    twins.talk(SYNC)


def test_after_an_error_all_is_skipped_until_sync(twins):
    for failing in (run(b"SELECT 1 / 0"), run(b"SELEC"), bind(b"", b"missing")):
        twins.talk(failing, run(BOUND, b"0"), SYNC, run(BOUND, b"0"), SYNC, times=2, answers=1)
    twins.talk(run(b"SELECT nope, count(*) FROM sales GROUP BY 1"), SYNC)
    twins.talk(run(b"SELEC"), FLUSH, until=b"E")
    twins.talk(parse(b"skipped", AGGREGATE), bind(b"", b"skipped"), SYNC)
    twins.talk(parse(b"skipped", b"SELECT 7"), bind(b"", b"skipped"), execute(b""), SYNC)


def test_a_parse_that_failed_does_not_rename_a_statement(twins):
    twins.talk(
        parse(b"s", b"SELECT 1"), SYNC, parse(b"s", AGGREGATE), SYNC, bind(b"", b"s"), execute(b""), SYNC, times=3
    )


def test_bad_binds_fail_as_in_postgres(twins):
    twins.talk(parse(b"s", BOUND), SYNC)
    for values in ([], [b"1", b"2"], [b"many"], [b"99999999999"], [b"\xff"]):
        twins.talk(bind(b"", b"s", (), values), execute(b""), SYNC)
    twins.talk(bind(b"", b"s", [1], [b"\0\0\x0f"]), execute(b""), SYNC)
    twins.talk(bind(b"", b"s", [1], [b"\0\0\0\x0f"], wire.BINARY_RESULTS), execute(b""), SYNC, answers=1)


def test_the_unnamed_statement_and_portal(twins):
    twins.talk(
        query(b"BEGIN"), parse(b"", b"SELECT generate_series(1, 3)"), bind(b"", b""), fetch(b"", 1), SYNC, times=2
    )
    twins.talk(parse(b"s", AGGREGATE), bind(b"p", b"s"), execute(b"p"), SYNC, answers=1)
    twins.talk(fetch(b"", 1), bind(b"", b""), execute(b""), SYNC)
    twins.talk(query(AGGREGATE), answers=1)
    twins.talk(bind(b"", b""), SYNC)
    for sql in (AGGREGATE, REWRITTEN):
        twins.talk(query(b"ROLLBACK"), query(b"BEGIN"), run(b"SELECT 1"), SYNC, query(sql), times=4, answers=1)
        twins.talk(execute(b""), SYNC)


@pytest.mark.parametrize("sql", [b"DISCARD ALL", b"DEALLOCATE ALL", b"DEALLOCATE s"])
def test_deallocation(twins, sql):
    twins.talk(parse(b"s", AGGREGATE), bind(b"", b"s"), execute(b""), SYNC, answers=1)
    twins.talk(query(sql), query(b"BEGIN"), run(AGGREGATE), SYNC, times=3, answers=1)
    twins.talk(query(b"COMMIT"), bind(b"", b"s"), execute(b""), SYNC, times=2)
    twins.talk(query(b"PREPARE s AS SELECT 5"), bind(b"", b"s"), execute(b""), SYNC, times=2)


def test_deallocation_inside_a_function(twins):
    twins.talk(query(AGGREGATE), answers=1)
    twins.talk(query(b"DO $$ BEGIN EXECUTE 'DEALLOCATE ALL'; END $$"), query(b"BEGIN"), times=2)
    twins.talk(query(AGGREGATE), answers=1)


def test_more_statements_than_are_kept_prepared(twins):
    for limit in range(80):
        twins.talk(query(AGGREGATE + b" LIMIT %d" % limit), answers=1)
    count = twins.proxied.talk(query(b"SELECT count(*) FROM pg_prepared_statements"))[1][1]
    assert int(wire.read_row(count)[0]) <= 66


def test_row_limits_and_cursors(twins):
    twins.talk(run(b"BEGIN"), parse(b"s", BOUND), bind(b"a", b"s", (), [b"0"]), fetch(b"a", 2), SYNC, answers=1)
    twins.talk(bind(b"b", b"s", (), [b"30"]), fetch(b"b", 1), fetch(b"a", 1), fetch(b"b", 9), SYNC, answers=1)
    twins.talk(query(b'DECLARE "c 1" SCROLL CURSOR WITH HOLD FOR ' + AGGREGATE), answers=1)
    twins.talk(run(b"DECLARE d BINARY CURSOR FOR " + BOUND, b"15"), SYNC, answers=1)
    twins.talk(query(b'FETCH 2 FROM d; COMMIT; FETCH LAST FROM "c 1"; FETCH PRIOR FROM "c 1"'))


@pytest.mark.parametrize(
    ("sql", "answers"),
    [
        (b"SELECT 1; @; SELECT ';'; @;", 2),
        (b"BEGIN; DECLARE c CURSOR FOR @; FETCH 2 IN c; COMMIT", 1),
        (b"SET nc_accel.mode = exact; @; RESET nc_accel.mode; @", 1),
        (b"SET search_path = pg_catalog; @", 0),
        (b"@; SELECT nope; @", 1),
        (b"CREATE TEMP TABLE sales (mood int, delay int); @", 0),
        (b"SET LOCAL nc_accel.mode = exact; @", 0),
        (b"SET LOCAL work_mem = '7MB'; %b; @; SHOW work_mem" % PROBE_FAILS, 1),
        (b"SET work_mem = '7MB'; @; SELECT 1 / 0", 1),
        (b"SELECT 1; BEGIN; @", 0),
        (b"BEGIN; SAVEPOINT a; @; RELEASE a", 1),
    ],
)
def test_several_statements_in_one_query(twins, sql, answers):
    twins.talk(query(sql.replace(b"@", AGGREGATE)), answers=answers)
    twins.talk(query(b"SHOW work_mem"))


def test_explain_approx_among_statements_that_cannot_be_split(twins):
    replies = dict(twins.proxied.talk(query(b"CREATE TEMP TABLE t (); EXPLAIN APPROX " + AGGREGATE)))
    assert b"by itself" in replies[b"E"][1]


def test_a_forwarded_query_leaves_no_transaction_open(twins):
    forwarded = b"SELECT count(*) FROM sales WHERE delay = 7"
    twins.talk(query(forwarded), query(b"SELECT 1"), times=2)
    twins.talk(parse(b"", AGGREGATE), bind(b"", b""), query(b"SELECT 1"), answers=1)


def test_a_failed_transaction(twins):
    twins.talk(parse(b"s", AGGREGATE), SYNC, query(b"BEGIN"), query(b"SELECT 1 / 0"), times=3)
    replies = twins.talk(query(AGGREGATE), bind(b"", b"s"), SYNC, times=2)
    assert [body[0] for kind, body in replies if kind == b"E"] == [b"25P02"] * 2


@pytest.mark.parametrize(
    "sql",
    [
        b"SELECT count(*) FROM sales WHERE at < 'soon'",
        b"SELECT count(*) FROM sales WHERE at < '2024-02-30'",
        b"SELECT count(*) FROM sales WHERE delay < '1.5'",
        b"SELECT count(*) FROM sales WHERE region = 5",
        b"SELECT count(*) FROM sales WHERE mood = 'angry'",
        b"/* a comment */ SELECT region, count(*) FROM sales",
        b"SELECT count(*) FROM sales HAVING count(*) > 'x'",
        b"SELECT count(*) FROM sales WHERE delay",
        b"SELECT count(*) FROM sales WHERE region = 'open",
    ],
)
def test_errors_are_postgres_own_with_their_positions(twins, sql):
    for start in (b"SELECT", b"BEGIN"):
        twins.talk(query(start), query(b"SELECT count(*) FROM sales WHERE at < '2024-02-01'"), times=2, answers=1)
        assert b"E" in dict(twins.talk(query(sql)))
        twins.talk(query(b"ROLLBACK"), query(start), run(sql), SYNC, query(b"ROLLBACK"), times=4)


def test_a_probe_that_fails_leaves_no_trace(twins):
    twins.talk(query(PROBE_FAILS), run(PROBE_FAILS), SYNC, times=2)
    twins.talk(run(b"SELECT set_config('work_mem', '5MB', false)"), run(PROBE_FAILS), run(b"SHOW work_mem"), SYNC)
    twins.talk(run(b"BEGIN"), run(b"SET LOCAL work_mem = '6MB'"), run(PROBE_FAILS), SYNC)
    twins.talk(query(PROBE_FAILS), query(b"SHOW work_mem"), query(AGGREGATE), query(b"COMMIT"), times=4, answers=1)


def test_copy_in_ignores_sync_and_flush(twins):
    twins.talk(query(b"CREATE TEMP TABLE c (n int)"))
    data, done = wire.message(b"d", b"1\n"), wire.message(b"c", b"")
    twins.talk(run(b"COPY c FROM STDIN"), SYNC, until=b"G")
    twins.talk(data, FLUSH, done, SYNC, query(AGGREGATE), times=2, answers=1)
    twins.talk(query(b"COPY c FROM STDIN"), until=b"G")
    twins.talk(data, SYNC, data, done, query(AGGREGATE), times=2, answers=1)
    twins.talk(run(b"COPY c FROM STDIN"), SYNC, until=b"G")
    twins.talk(wire.message(b"d", b"x\n"), until=b"E")
    twins.talk(done, SYNC, query(AGGREGATE), times=2, answers=None)


def test_a_query_inside_a_failed_batch_does_not_hang_the_connection(twins):
    twins.talk(run(b"SELEC"), query(AGGREGATE), SYNC)
    twins.talk(query(AGGREGATE), answers=None)


def test_a_query_after_an_open_batch(twins):
    twins.talk(run(b"BEGIN"), query(b"SAVEPOINT a"), run(b"SELECT 1"), query(AGGREGATE), times=2, answers=1)
    twins.talk(run(b"SELEC"), query(b"SELECT 1"), run(BOUND, b"0"), SYNC)


def test_messages_may_arrive_a_byte_at_a_time(twins):
    data = run(BOUND, b"15") + SYNC + query(AGGREGATE)
    twins.proxied.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for at in range(len(data)):
        twins.proxied.send(data[at : at + 1])
    assert twins.proxied.talk(times=2) == twins.direct.talk(data, times=2)
    assert twins.proxied.answers == 2


def test_random_pipelines(twins):
    rng = random.Random(0)
    steps = [
        *(run(BOUND, b"%d" % value) for value in (0, 15, 7)),
        *map(run, (AGGREGATE, PROBE_FAILS, b"SELECT 1", b"SELECT 1 / 0", b"BEGIN", b"COMMIT", b"ROLLBACK")),
        *map(run, (b"SAVEPOINT a", b"ROLLBACK TO a", b"DEALLOCATE ALL", b"SET TimeZone = 'Asia/Tokyo'")),
        *(
            parse(b"s", AGGREGATE),
            parse(b"s", b"SELECT 2"),
            wire.close_statement(b"s"),
            describe_statement(b"s"),
            FLUSH,
        ),
        *(bind(b"", b"s") + execute(b""), wire.close_portal(b"p") + bind(b"p", b"s") + fetch(b"p", 1), fetch(b"p", 1)),
    ]
    answers = 0
    for _ in range(300):
        batches = [
            query(rng.choice([AGGREGATE, PROBE_FAILS, b"ROLLBACK", AGGREGATE + b"; SELECT 3"]))
            if rng.random() < 0.3
            else b"".join(rng.choices(steps, k=rng.randint(1, 4))) + SYNC
            for _ in range(rng.randint(1, 3))
        ]
        twins.talk(*batches, times=len(batches), answers=None)
        answers += twins.proxied.answers
    assert answers > 150


def test_bad_bytes_close_only_that_connection(sales, twins):
    rng = random.Random(1)
    broken = [b"?\0\0\0\4", b"Q\0\0\0\1", b"Q\xff\xff\xff\xff", wire.message(b"P", b"count(")]
    for data in [*broken, *(bytes([rng.randrange(128, 256)]) + rng.randbytes(20) for _ in range(10))]:
        with raw(sales.through) as victim:
            assert victim.talk(data, until=b"E")[-1][1][0] == b"08P01"
            assert victim.sock.recv(1) == b""
    twins.talk(query(AGGREGATE), answers=1)


def test_a_large_batch_written_before_any_read(twins):
    batch = (run(b"SELECT repeat('x', 5000), $1", b"y" * 5000) * 20 + run(BOUND, b"0") + SYNC) * 60
    writer = threading.Thread(target=twins.proxied.send, args=[batch])
    writer.start()
    ready = 0
    while ready < 60:
        kind, body = twins.proxied.message()
        assert kind not in (b"E", b""), body
        ready += kind == b"Z"
    writer.join()


def test_notifications_arrive_while_idle(sales):
    with sales.pair() as pair:
        pair.proxied.run("LISTEN news")
        pair.check("SELECT count(*) FROM sales")
        pair.direct.run("NOTIFY news, 'hello'")
        assert [note.payload for note in pair.proxied.conn.notifies(timeout=10, stop_after=1)] == ["hello"]


@pytest.mark.parametrize("encoding", ["LATIN1", "WIN1252", "EUC_JP"])
def test_other_client_encodings(sales, encoding):
    with sales.pair(client_encoding=encoding) as pair:
        assert (
            len(
                pair.check(
                    "SELECT region AS \"é\", count(*) FROM sales WHERE region IN ('é', %s) GROUP BY 1", ["East"]
                ).rows
            )
            == 2
        )


def test_a_value_that_the_encoding_lacks(sales):
    with sales.pair(client_encoding="KOI8R") as pair:
        pair.check("SELECT region, count(*) FROM sales WHERE region = 'north' GROUP BY 1", route="postgres")


def test_backslashes_when_strings_do_not_conform(sales):
    with sales.pair(options="-c standard_conforming_strings=off") as pair:
        assert pair.check(r"SELECT count(*) FROM sales WHERE region = 'a\\b'", route="postgres").rows != [(0,)]


def test_a_timeout_while_waiting_for_a_lock_is_the_clients(shop, db):
    with Client(shop.through, options="-c statement_timeout=200") as client:
        with db.transaction():
            db.execute("LOCK orders")
            with pytest.raises(errors.QueryCanceled):
                client.run("SELECT count(*) FROM orders")
        assert client.run("SELECT count(*) FROM orders").rows == [(600,)]
