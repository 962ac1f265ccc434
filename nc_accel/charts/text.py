"""Numbers and dates kept as text. Each format is read alike here, for the sample, and in SQL, for the chart.

The SQL tests every value against the format's pattern first, so that one which the sample missed becomes NULL
and cannot fail the query.
"""

import calendar
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

MISSING = {"", "-", "--", "?", "na", "n/a", "nan", "none", "null"}
MIN_SHARE = 0.9
"""Of a column's values, the share that must fit a format."""
_TRIED = 300
"""About how many of them are tried."""


@dataclass(frozen=True)
class TextFormat:
    is_time: bool
    pattern: str
    """Means the same to Python and to Postgres, ignoring case."""
    cast: str
    """SQL, with `{}` for the text."""
    convert: Callable[[str], float]
    """To a number, or to seconds since 1970."""

    def fits(self, text: str) -> bool:
        return re.fullmatch(self.pattern, text, re.IGNORECASE | re.ASCII) is not None

    def read(self, text: str | None) -> float:
        return self.convert(text) if text is not None and self.fits(text) else math.nan

    def sql(self, text: str) -> str:
        return f"CASE WHEN {text} ~* '^({self.pattern})$' THEN {self.cast.format(text)} END"


_DIGITS = "([0-9]{1,30}|[0-9]{1,3}(,[0-9]{3}){1,9})"
_NUMBER = TextFormat(
    False,
    f" *[-+]?([$]|€|£|¥)? ?({_DIGITS}([.][0-9]{{0,30}})?|[.][0-9]{{1,30}})(e[-+]?[0-9]{{1,2}})? ?%? *",
    "translate({}, '$€£¥,% ', '')::numeric",
    lambda text: float(re.sub("[$€£¥,% ]", "", text)),
)

_MONTHS = ["jan(uary)?", "feb(ruary)?", "mar(ch)?", "apr(il)?", "may", "june?", "july?", "aug(ust)?"]
_MONTHS += ["sep(tember)?", "oct(ober)?", "nov(ember)?", "dec(ember)?"]
_YEAR = "[12][0-9]{3}"
_LEAP_YEAR = "([12][0-9](0[48]|[2468][048]|[13579][26])|(1[26]|2[048])00)"
_CLOCK = "([ T]([01]?[0-9]|2[0-3]):[0-5][0-9](:[0-5][0-9]([.][0-9]{1,9})?)?(Z|[-+](0[0-9]|1[0-4])(:?[0-5][0-9])?)?)?"


def _date_format(layout: str, cast: str = "{}::timestamp", named: bool = False) -> TextFormat:
    """`layout` places {y}, {m} and {d}. The pattern admits only days that exist."""
    if named:
        every, february = "|".join(_MONTHS), _MONTHS[1]
        long = "|".join(_MONTHS[month - 1] for month in (1, 3, 5, 7, 8, 10, 12))
        short = "|".join(_MONTHS[month - 1] for month in (4, 6, 9, 11))
    else:
        every, february, long, short = "0?[1-9]|1[0-2]", "0?2", "0?[13578]|1[02]", "0?[469]|11"
    cases = [(_YEAR, every, "0?[1-9]|1[0-9]|2[0-8]"), (_YEAR, long, "29|3[01]"), (_YEAR, short, "29|30")]
    cases.append((_LEAP_YEAR, february, "29"))
    dates = "|".join(layout.format(y=year, m=f"({month})", d=f"({day})") for year, month, day in cases)
    order = re.findall("{(.)}", layout)

    def convert(text: str) -> float:
        parts = re.findall("[0-9]+|[a-z]{3,}", text.lower())
        date = dict(zip(order, parts, strict=False))
        month = [name[:3] for name in _MONTHS].index(date["m"][:3]) + 1 if named else int(date["m"])
        clock = re.search("([0-9]+):([0-9]+):?([0-9]*)", text)
        hour, minute, second = (int(part or 0) for part in clock.groups()) if clock else (0, 0, 0)
        return calendar.timegm((int(date["y"]), month, int(date["d"]), hour, minute, second))

    return TextFormat(True, f"({dates}){_CLOCK}", cast, convert)


def _reordered(groups: str) -> str:
    """A cast that first puts a date's three numbers in ISO order, which every DateStyle reads alike."""
    return "regexp_replace({}, '^([0-9]+).([0-9]+).([0-9]+)', E'" + groups.replace("\\", "\\\\") + "')::timestamp"


_WITHOUT_T = "regexp_replace({}, '([0-9])T', E'\\\\1 ', 'i')::timestamp"
"""A cast that first puts a space for the T before a time."""

# Of two that fit equally many values, the first is taken.
_FORMATS = (
    _NUMBER,
    _date_format("{y}-{m}-{d}"),
    _date_format("{y}/{m}/{d}", "translate({}, '/', '-')::timestamp"),
    _date_format("{m}/{d}/{y}", _reordered(r"\3-\1-\2")),
    _date_format("{d}[/.-]{m}[/.-]{y}", _reordered(r"\3-\2-\1")),
    _date_format("{m} {d},? {y}", _WITHOUT_T, named=True),
    _date_format("{d}[ -]{m}[ -]{y}", _WITHOUT_T, named=True),
    TextFormat(
        True,
        f"{_YEAR}-(0[1-9]|1[0-2])",
        "({} || '-01')::timestamp",
        lambda text: calendar.timegm((int(text[:4]), int(text[5:]), 1, 0, 0, 0)),
    ),
)


def detect_format(texts: Sequence[str | None]) -> TextFormat | None:
    """The format that most of the values fit, if nearly all do. Digits with a leading zero are codes."""
    present = [text for text in texts if text is not None and text.strip().lower() not in MISSING]
    present = present[:: max(1, len(present) // _TRIED)]
    if not present or any(re.fullmatch("0[0-9]+", text) for text in present):
        return None
    fitting = [sum(map(candidate.fits, present)) for candidate in _FORMATS]
    return _FORMATS[fitting.index(max(fitting))] if max(fitting) >= MIN_SHARE * len(present) else None
