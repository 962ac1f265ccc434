"""Cuts SQL into statements, and each statement into its shape and its literals, without parsing it.

>>> [statement] = lex("SELECT count(*) /*+ EXACT */ FROM t WHERE a > 15 AND b = 'x';")
>>> statement.literals, statement.hints
(('15', "'x'"), (' EXACT ',))
>>> redact(statement.sql)
'SELECT count(*)  FROM t WHERE a > $1 AND b = $2'
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from nc_accel.planner.refusal import Refusal, Why

MAX_STATEMENT = 64 * 1024
"""Longer text is forwarded unread."""


def _comment(depth: int) -> str:
    inner = f"|{_comment(depth - 1)}" if depth else ""
    return rf"/\*(?>(?:[^*/]++|\*(?!/)|/(?!\*){inner})*)\*/"


_WORD = r"[0-9A-Za-z_$\x80-\U0010ffff]"
# Before Python 3.11.5, `(?:...)*+` can match too much. `(?>(?:...)*)` means the same, and does not.
_PLAIN = rf"""(?>(?:[^'"0-9$.;/-]++|(?<={_WORD})[0-9$]++|"[^"]*+"|\$(?=[0-9])|\.(?![0-9])|-(?!-)|/(?!\*))*)"""
_LITERAL = "|".join(
    (
        r"(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?>(?:[eE][-+]?[0-9]++)?)" + f"(?!{_WORD})",
        rf"(?<=[eE])(?<!{_WORD}[eE])'(?>(?:[^'\\]++|\\.|'')*)'",
        r"'(?>(?:[^']++|'')*)'",
        r"\$(?P<tag>(?:[A-Za-z_\x80-\U0010ffff][0-9A-Za-z_\x80-\U0010ffff]*+)?)\$.*?\$(?P=tag)\$",
    )
)
# The last branch takes all the rest, so that text which cannot be read is scanned only once.
_PIECE = re.compile(rf"({_PLAIN})(?:({_LITERAL})|(--[^\n\r]*+|{_comment(4)}|;|\Z)|(.++))", re.DOTALL)
_PARAMETER = re.compile(r"\$([0-9]+)")
_KEYWORD = re.compile(r"[\s(]*([A-Za-z]*)")


class Statement(NamedTuple):
    sql: str
    """As written, with its comments, without its semicolon."""
    start: int
    shape: tuple[str, ...]
    """The text around the literals, each comment replaced by a space."""
    literals: tuple[str, ...]
    hints: tuple[str, ...]
    """The inside of each `/*+ ... */`."""
    keyword: str
    """The first word, in lower case."""


def lex(sql: str) -> list[Statement]:
    """The statements that are not empty."""
    pieces = _PIECE.findall(sql)
    plains, found, _, others, rest = zip(*pieces, strict=True)
    if any(found) and not any(others) and not any(rest):  # The usual statement: no comment and no semicolon.
        count = found.index("")
        return [Statement(sql, 0, plains[: count + 1], found[:count], (), _keyword(plains[0]))]
    statements = []
    shape: list[str] = []
    literals: list[str] = []
    hints: list[str] = []
    text, start, at = "", 0, 0
    for plain, literal, _, other, unread in pieces:
        at += len(plain) + len(literal) + len(other)
        if literal:
            shape.append(text + plain)
            literals.append(literal)
            text = ""
        elif unread:
            raise Refusal(Why.SYNTAX, "a quote, comment or number could not be read")
        elif len(other) > 1:
            text += plain + " "
            if other.startswith("/*+"):
                hints.append(other[3:-2])
        else:
            shape.append(text + plain)
            if literals or shape[0].strip():
                own, keyword = sql[start : at - len(other)], _keyword(shape[0])
                statements.append(Statement(own, start, tuple(shape), tuple(literals), tuple(hints), keyword))
            elif hints and statements:  # A hint after the semicolon is still meant.
                statements[-1] = statements[-1]._replace(hints=(*statements[-1].hints, *hints))
            shape, literals, hints, text, start = [], [], [], "", at
    return statements


def _keyword(text: str) -> str:
    first = _KEYWORD.match(text)
    return first[1].lower() if first else ""


def mask(sql: str) -> str:
    """The same length of text, with comments blanked, and the inside of strings and quoted names made harmless."""

    def pieces() -> Iterator[str]:
        for plain, literal, _, other, unread in _PIECE.findall(sql):
            yield re.sub(r'"[^"]*"', lambda name: re.sub(r'[^\w"]', "_", name[0]), plain)
            yield "0" * len(literal) + (other if other == ";" else " " * len(other)) + "0" * len(unread)

    return "".join(pieces())


def redact(sql: str) -> str:
    """The text without its comments, and with a parameter in place of each literal."""
    pieces = _PIECE.findall(sql)
    number = max((int(found[:9]) for piece in pieces for found in _PARAMETER.findall(piece[0])), default=0)
    text = []
    for plain, literal, _, other, _ in pieces:
        if literal:
            number += 1
            text.append(re.sub(r"(?i)\b(?:[ebxn]|u&)$", "", plain) + f"${number}")
        else:
            text.append(plain + (";" if other == ";" else "" if plain.endswith(" ") else " "))
    return "".join(text).strip()


def unquote(literal: str) -> str | None:
    """The value of a plain quoted string; None for any other literal."""
    if literal[0] != "'" or "\\" in literal:
        return None
    return literal[1:-1].replace("''", "'")
