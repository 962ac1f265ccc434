"""The visualization language: its syntax tree, its parser and its printer.

VISUALIZE line SELECT dep_time, AVG(dep_delay) FROM flights BIN dep_time BY HOUR ORDER BY dep_time
"""

import math
import re
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

from nc_accel.errors import NcAccelError
from nc_accel.template.source import quote_name

MARKS = ("bar", "line", "pie", "scatter")
MAX_BINS = 10_000


@dataclass(frozen=True)
class TimeUnit:
    words: str
    field: str
    """As `date_trunc` or `date_part` calls it."""
    cyclic: bool
    """A position on the clock or calendar, as opposed to a period on the time line."""
    vega: str


# As in the paper, HOUR is the hour of the day while DAY is the date.
TIME_UNITS = {
    unit.words: unit
    for unit in (
        TimeUnit("MINUTE", "minute", True, "minutes"),
        TimeUnit("HOUR", "hour", True, "hours"),
        TimeUnit("DAY OF WEEK", "isodow", True, "day"),
        TimeUnit("DAY OF MONTH", "day", True, "date"),
        TimeUnit("MONTH OF YEAR", "month", True, "month"),
        TimeUnit("DATE MINUTE", "minute", False, "yearmonthdatehoursminutes"),
        TimeUnit("DATE HOUR", "hour", False, "yearmonthdatehours"),
        TimeUnit("DAY", "day", False, "yearmonthdate"),
        TimeUnit("WEEK", "week", False, "yearweek"),
        TimeUnit("MONTH", "month", False, "yearmonth"),
        TimeUnit("QUARTER", "quarter", False, "yearquarter"),
        TimeUnit("YEAR", "year", False, "year"),
    )
}


@dataclass(frozen=True)
class Group:
    """One group for each value."""


@dataclass(frozen=True)
class Step:
    """Half-open bins of one width, counted from 0."""

    width: float

    @property
    def is_binary(self) -> bool:
        """Whether a float holds the width exactly, as it does 0.5 but not 0.1."""
        return float(self.width * 1024).is_integer()


@dataclass(frozen=True)
class Into:
    """Equal bins from the least value to the greatest, which are looked up before the query is compiled."""

    count: int
    low: float = 0.0
    high: float = 1.0

    @property
    def width(self) -> float:
        return (self.high - self.low) / self.count or 1.0


@dataclass(frozen=True)
class Expression:
    """One bin for each value of the user's SQL."""

    sql: str


Transform = Group | TimeUnit | Step | Into | Expression


@dataclass(frozen=True)
class Value:
    """What the y axis shows: a column, or an aggregate of it. A count of rows has no column."""

    column: str | None
    aggregate: Literal["count", "sum", "avg"] | None = None

    def __str__(self) -> str:
        name = "*" if self.column is None else _name(self.column)
        return f"{self.aggregate.upper()}({name})" if self.aggregate else name


COUNT = Value(None, "count")


@dataclass(frozen=True)
class Visualization:
    mark: str
    table: str
    """As written in SQL."""
    x: str
    ys: tuple[Value, ...]
    transform: Transform | None = None
    series: str | None = None
    where: str | None = None
    order: Value | None = None
    """`Value(x)`, one of `ys`, or COUNT."""
    descending: bool = False
    limit: int | None = None

    @property
    def y(self) -> Value:
        return self.ys[0]

    @property
    def columns(self) -> tuple[str, ...]:
        names = (self.x, *(value.column for value in self.ys), self.series)
        return tuple(dict.fromkeys(name for name in names if name is not None))

    def __str__(self) -> str:
        x = _name(self.x)
        words = [f"VISUALIZE {self.mark} SELECT {x}, {', '.join(map(str, self.ys))} FROM {self.table}"]
        if self.where:
            words.append(f"WHERE {self.where}")
        match self.transform:
            case TimeUnit(words=unit):
                words.append(f"BIN {x} BY {unit}")
            case Step(width):
                words.append(f"BIN {x} STEP {number(width)}")
            case Into(count):
                words.append(f"BIN {x} INTO {count}")
            case Expression(sql):
                words.append(f"BIN {x} BY {sql}")
        groups = [x] if self.transform == Group() else []
        if self.series:
            groups.append(_name(self.series))
        if groups:
            words.append(f"GROUP BY {', '.join(groups)}")
        if self.order:
            words.append(f"ORDER BY {self.order}{' DESC' if self.descending else ''}")
        if self.limit:
            words.append(f"LIMIT {self.limit}")
        return " ".join(words)


def number(value: float) -> str:
    """The shortest literal that reads back as this number."""
    return repr(float(value)).removesuffix(".0")


_CLAUSES = ("VISUALIZE", "SELECT", "FROM", "WHERE", "BIN", "GROUP", "ORDER", "LIMIT")
_KEYWORDS = {*_CLAUSES, "BY", "INTO", "STEP", "ASC", "DESC"}
_AGGREGATES: dict[str, Literal["count", "sum", "avg"]] = {"CNT": "count", "COUNT": "count", "SUM": "sum", "AVG": "avg"}
_TOKEN = re.compile(r""" "(?:[^"]|"")*" | [eE]'(?:[^'\\]|\\.|'')*' | '(?:[^']|'')*' | [\w$]+ | --|/\* | \S """, re.X)
_SHAPE = "VISUALIZE bar|line|pie|scatter SELECT x, y FROM table [BIN x ... | GROUP BY x] [ORDER BY x|y]"

Tokens = list[re.Match[str]]


def parse(text: str) -> Visualization:
    """Read a query. Whether its table and columns exist is checked when it is drawn."""
    clauses = _clauses(text)
    mark = _words(clauses["VISUALIZE"]).lower()
    if mark not in MARKS:
        raise NcAccelError(f"VISUALIZE takes one of {', '.join(MARKS)}, not {mark!r}")
    selected = [_value(item) for item in _split(clauses["SELECT"])]
    groups = [_column(item) for item in _split(_after_by(clauses, "GROUP"))] if "GROUP" in clauses else []

    transform: Transform | None
    if "BIN" in clauses:
        x, transform = _bin(clauses["BIN"])
    elif selected[0].aggregate or selected[0].column is None:
        raise NcAccelError(f"SELECT starts with the column for the x axis, not with {selected[0]}")
    else:
        x = selected[0].column
        transform = Group() if x in groups else None
    if Value(x) not in selected:
        raise NcAccelError(f"BIN names {_name(x)}, which SELECT does not list")
    selected.remove(Value(x))
    others = [name for name in groups if name != x]
    if len(others) > 1:
        raise NcAccelError("GROUP BY takes the x column and at most one more, which splits the chart into series")
    series = others[0] if others else None
    ys = tuple(value for value in selected if value != Value(series)) or ((COUNT,) if transform else ())

    order, descending = None, False
    if "ORDER" in clauses:
        tokens = _after_by(clauses, "ORDER")
        direction = tokens[-1][0].upper()
        order, descending = _value(tokens[:-1] if direction in ("ASC", "DESC") else tokens), direction == "DESC"
        if order != Value(x):  # a bare y column stands for its aggregate
            order = next((value for value in ys if order in (value, Value(value.column))), order)
    where = _text(clauses["WHERE"]) if "WHERE" in clauses else None
    limit = _whole(clauses["LIMIT"], "LIMIT", 10**9) if "LIMIT" in clauses else None
    query = Visualization(mark, _text(clauses["FROM"]), x, ys, transform, series, where, order, descending, limit)
    _check(query)
    return query


def _check(query: Visualization) -> None:
    if not query.ys:
        raise NcAccelError("one column needs BIN or GROUP BY, so that there is something to count")
    for value in query.ys:
        if query.transform and not value.aggregate:
            raise NcAccelError(f"after BIN or GROUP BY, {value} needs an aggregate: SUM, AVG or CNT")
        if value.aggregate and not query.transform:
            raise NcAccelError(f"{value} needs BIN or GROUP BY on {_name(query.x)}")
    if len(query.ys) > 1 and query.series:
        raise NcAccelError("series come from several y columns or from a second GROUP BY column, not from both")
    if query.mark == "pie" and (len(query.ys) > 1 or query.series):
        raise NcAccelError("a pie shows one series; use a bar chart to stack several")
    if query.order not in (None, Value(query.x), *query.ys, COUNT if query.transform else None):
        raise NcAccelError(f"ORDER BY takes the x column or a selected value, not {query.order}")


def _clauses(text: str) -> dict[str, Tokens]:
    tokens = list(_TOKEN.finditer(text.strip().removesuffix(";")))
    depth, starts = 0, []
    for index, token in enumerate(tokens):
        depth += (token[0] == "(") - (token[0] == ")")
        if token[0] in ("'", '"'):
            raise NcAccelError(f"the quote at character {token.start() + 1} is never closed")
        if token[0] in (";", "--", "/*") or depth < 0:
            raise NcAccelError(f"unexpected {token[0]!r} at character {token.start() + 1}")
        if depth == 0 and _starts_clause(tokens, index):
            starts.append(index)
    if depth:
        raise NcAccelError("a parenthesis is never closed")
    clauses: dict[str, Tokens] = {}
    for start, end in pairwise([*starts, len(tokens)]):
        keyword = tokens[start][0].upper()
        if keyword in clauses or end == start + 1:
            fault = "appears twice" if keyword in clauses else "has nothing after it"
            raise NcAccelError(f"{keyword} {fault}; a column of that name needs double quotes")
        clauses[keyword] = tokens[start + 1 : end]
    if starts[:1] != [0] or list(clauses)[:3] != ["VISUALIZE", "SELECT", "FROM"]:
        raise NcAccelError(f"a chart is written {_SHAPE}")
    return clauses


def _starts_clause(tokens: Tokens, index: int) -> bool:
    keyword = tokens[index][0].upper()
    if keyword == "BIN":  # SELECT may list BIN(x)
        return _words(tokens[index + 1 : index + 2]) != "("
    if keyword == "FROM":  # a condition may hold IS [NOT] DISTINCT FROM
        return _words(tokens[:index][-2:]).upper() not in ("IS DISTINCT", "NOT DISTINCT")
    return keyword in _CLAUSES


def _bin(tokens: Tokens) -> tuple[str, Transform]:
    at = next((i for i, token in enumerate(tokens[:-1]) if token[0].upper() in ("BY", "INTO", "STEP")), None)
    if at is None:
        raise NcAccelError("BIN is written BIN x BY unit, BIN x BY expression, BIN x INTO n or BIN x STEP width")
    column, keyword, rest = _column(tokens[:at]), tokens[at][0].upper(), tokens[at + 1 :]
    if keyword == "INTO":
        return column, Into(_whole(rest, "INTO", MAX_BINS))
    if keyword == "STEP":
        try:
            width = float(_text(rest))
        except ValueError:
            width = math.nan
        if not 0 < width < math.inf:
            raise NcAccelError(f"STEP takes a number above 0, not {_text(rest)!r}")
        return column, Step(width)
    if unit := TIME_UNITS.get(_words(rest).upper()):
        return column, unit
    if len(rest) == 1:
        raise NcAccelError(f"BIN BY takes an expression or one of {', '.join(TIME_UNITS)}, not {_text(rest)!r}")
    return column, Expression(_text(rest))


def _value(tokens: Tokens) -> Value:
    if len(tokens) < 4 or tokens[1][0] != "(" or tokens[-1][0] != ")":
        return Value(_column(tokens))
    function, inner = tokens[0][0].upper(), tokens[2:-1]
    if function == "BIN":
        return Value(_column(inner))
    if function not in _AGGREGATES:
        raise NcAccelError(f"the aggregates are SUM, AVG and CNT, not {tokens[0][0]}")
    if _AGGREGATES[function] == "count" and _text(inner) == "*":
        return COUNT
    return Value(_column(inner), _AGGREGATES[function])


def _column(tokens: Tokens) -> str:
    if len(tokens) == 1 and tokens[0][0].startswith('"'):
        return tokens[0][0][1:-1].replace('""', '"')
    if len(tokens) == 1 and re.fullmatch(r"[\w$]+", tokens[0][0]):
        return re.sub("[A-Z]", lambda letter: letter[0].lower(), tokens[0][0])  # Postgres folds ASCII only
    raise NcAccelError(f"expected a column, not {_text(tokens)!r}; a name with spaces or signs needs double quotes")


def _after_by(clauses: dict[str, Tokens], keyword: str) -> Tokens:
    by, *rest = clauses[keyword]
    if by[0].upper() != "BY" or not rest:
        raise NcAccelError(f"{keyword} is followed by BY and a column")
    return rest


def _whole(tokens: Tokens, keyword: str, most: int) -> int:
    text = _text(tokens)
    if not re.fullmatch("[0-9]{1,10}", text) or not 1 <= int(text) <= most:
        raise NcAccelError(f"{keyword} takes a whole number from 1 to {most:,}, not {text!r}")
    return int(text)


def _split(tokens: Tokens) -> list[Tokens]:
    commas = [index for index, token in enumerate(tokens) if token[0] == ","]
    return [tokens[start + 1 : end] for start, end in pairwise([-1, *commas, len(tokens)])]


def _text(tokens: Tokens) -> str:
    return tokens[0].string[tokens[0].start() : tokens[-1].end()] if tokens else ""


def _words(tokens: Tokens) -> str:
    return " ".join(token[0] for token in tokens)


def _name(name: str) -> str:
    return name if re.fullmatch("[a-z_][a-z0-9_]*", name) and name.upper() not in _KEYWORDS else quote_name(name)
