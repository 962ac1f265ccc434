"""The lexer and the hint parser, on any text."""

import contextlib
import doctest
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import nc_accel
from nc_accel.errors import NcAccelError
from nc_accel.planner import compare, lexer, margin, numerals, settings
from nc_accel.planner.lexer import lex, mask, redact
from nc_accel.planner.refusal import Refusal
from nc_accel.planner.settings import read_hints
from nc_accel.proxy.commands import read_command

SQL_PIECES = [
    "'",
    '"',
    "/*",
    "*/",
    "/*+",
    "--",
    "\n",
    "$$",
    "$a$",
    "$1",
    "E",
    "\\",
    ";",
    "1",
    ".",
    "e",
    " ",
    "x",
    "é",
    "(",
    ")",
]
WORDS = [
    "explain approx ",
    "select ",
    "set nc_accel.mode=",
    "nc_accel.margin(",
    "APPROX",
    "EXACT",
    "max_error",
    "engine",
    "=",
    ",",
]
texts = st.lists(st.sampled_from(SQL_PIECES + WORDS), max_size=14).map("".join)


@pytest.mark.parametrize("module", [compare, lexer, margin, numerals, settings])
def test_examples_in_docstrings(module):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


@pytest.mark.parametrize(
    ("sql", "literals"),
    [
        ("""SELECT a1, "b 2", $3, t.c4, 5.e1, .5""", ("5.e1", ".5")),
        (r"SELECT 'a''b', E'c\'d', 'e\', date'f\'", ("'a''b'", r"'c\'d'", r"'e\'", r"'f\'")),
        ("SELECT $x$ $$ ' $x$, a$b$ /* 1 /* ' */ 2 */ -- 3\n - 4", ("$x$ $$ ' $x$", "4")),
    ],
)
def test_literals(sql, literals):
    assert [statement.literals for statement in lex(sql)] == [literals]


@given(texts)
def test_any_text_is_read_or_refused(text):
    assert len(mask(text)) == len(text)
    with contextlib.suppress(Refusal):
        for statement in lex(text):
            assert text[statement.start :].startswith(statement.sql)
            assert len(statement.shape) == len(statement.literals) + 1
            assert read_command(statement).plain.strip()


@given(texts)
def test_any_hint_is_read_or_explained(text):
    try:
        hint = read_hints([text])
    except NcAccelError as error:
        assert "malformed hint" in str(error)
    else:
        assert not hint.exact or "EXACT" in text


@given(st.text(st.characters(exclude_characters="\0")))
def test_redaction_leaves_no_literal(secret):
    quoted = secret.replace("'", "''")
    assert redact(f"SELECT '{quoted}', 12 /* 34 */ FROM t WHERE a = $1") == "SELECT $2, $3  FROM t WHERE a = $1"


def test_no_pattern_repeats_a_group_possessively():
    """Python before 3.11.5, which Debian 12 has, matches those wrongly."""
    sources = list(Path(nc_accel.__file__).parent.rglob("*.py"))
    lines = [line for path in sources for line in path.read_text().splitlines() if not line.lstrip().startswith("#")]
    assert len(sources) > 100
    assert [line for line in lines if re.search(r"(?<!\\)\)[*+?]\+", line)] == []
