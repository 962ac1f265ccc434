"""The planner must read SQL as Postgres does, and write it back unchanged in meaning."""

import gc
import random
import sys

import psycopg
import pytest
from sqlglot import exp

from nc_accel.planner import allowed
from nc_accel.planner.lexer import lex
from nc_accel.planner.refusal import Refusal
from nc_accel.planner.syntax import Sql, parse, render


def number(rng, depth):
    if depth == 0:
        return rng.choice(["2", "3", "7", "11", "-5", "1.5", "4::int", "-2.5::int"])
    return f"{number(rng, depth - 1)} {rng.choice('+-*/%^')} {number(rng, rng.randrange(depth))}"


def condition(rng, depth):
    a, b, c = (number(rng, rng.randrange(2)) for _ in range(3))
    if depth == 0:
        numbers = [f"{a} < {b}", f"{a} NOT BETWEEN {b} AND {c}", f"{a} NOT IN ({b}, NULL)", f"{a} IS DISTINCT FROM {b}"]
        texts = [f"'1' || {a} NOT LIKE '1' || '%'", f"{a} || '' !~ '1'"]
        return rng.choice([*numbers, *texts, f"{a} IS NOT NULL", "NULL::bool", "true"])
    one, other = condition(rng, depth - 1), condition(rng, rng.randrange(depth))
    forms = ["{} AND {}", "{} OR {}", "NOT {} AND {}", "{} OR NOT {}", "{} = {}", "{} IS NOT TRUE OR {}", "({}) <> {}"]
    return rng.choice(forms).format(one, other)


def test_the_tree_means_what_the_text_means(db):
    rng, compared = random.Random(0), 0
    for _ in range(1500):
        sql = "SELECT " + rng.choice([number, condition])(rng, rng.randint(1, 2))
        [statement] = lex(sql)
        try:
            expected = db.execute(sql).fetchone()
            tree = parse(statement, 0).tree
        except (psycopg.Error, Refusal):
            continue
        written = render(tree)
        for node in reversed(list(tree.walk())):
            if type(node) in allowed.VALUES and not isinstance(node, exp.Null | exp.Boolean):
                node.replace(exp.Paren()).set("this", node)
        for text in (written, render(tree)):
            assert db.execute(Sql(text).fill(statement.literals)).fetchone() == expected, (sql, text)
        compared += 1
    assert compared > 600


def test_rendering_keeps_no_memory():
    tree = parse(lex("SELECT a + 1")[0], 0).tree

    def blocks():
        for _ in range(1000):
            render(tree)
        gc.collect()
        return sys.getallocatedblocks()

    before = blocks()
    assert blocks() - before < 500


@pytest.mark.parametrize(
    "expression",
    [
        "date_part('dow', timestamp '2024-02-29')",
        "to_char(date '2024-02-29', 'FMDay \"of\" Mon, HH12 %Y')",
        "interval '1 day 2 hours' + interval '90' minute - '1 week'::interval",
        "log(100) + log(2, 8) + div(7, 2) + mod(7, 2)",
        "substring('abcdef' FROM 2 FOR 3) || trim(LEADING 'x' FROM 'xax')",
        "trim('y' FROM 'yay') || position('b' IN 'ab')",
        "timestamp(0) '2024-02-29 01:02:03.6' AT TIME ZONE 'Asia/Kolkata' + interval '1 hour'",
        "'abc'::char || 'abc'::varchar(2) || 1.25::numeric(3, 1) || 0.1::float || 0.1::real::float8",
        "string_agg(DISTINCT a, ',' ORDER BY a DESC) FROM (VALUES ('a'), ('b'), ('a')) v(a)",
    ],
)
def test_nothing_is_respelled(db, expression):
    [statement] = lex("SELECT " + expression)
    written = Sql(render(parse(statement, 0).tree)).fill(statement.literals)
    ours, theirs = db.execute(written), db.execute(statement.sql)
    assert (ours.fetchone(), ours.description[0].type_code) == (theirs.fetchone(), theirs.description[0].type_code)
