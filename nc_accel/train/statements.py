"""The queries in a workload file: a SQL script, or a Postgres log in the stderr, csv or json format."""

import csv
import io
import json
import re
from collections.abc import Iterator
from pathlib import Path

from nc_accel.errors import NcAccelError
from nc_accel.template.files import read_text

_STRING = r"'(?>(?:[^']|'')*)'"
# Whatever can hide a semicolon or a dollar sign, then those.
_LEXEME = re.compile(
    rf"""(?<!\w)[eE]'(?>(?:[^'\\]|\\.|'')*)'|{_STRING}|"[^"]*+"|--[^\n]*|/\*.*?\*/|(\$(?:[^\W\d]\w*)?\$).*?\1"""
    r"|^\\[^\n]*|(?<!\w)\$\d+|;",
    re.DOTALL | re.MULTILINE,
)
_LOG_ENTRY = re.compile(r"^(?!\t).*?\b(LOG|DETAIL):  (?:[0-9A-Z]{5}: )?(.*(?:\n\t.*)*)", re.MULTILINE)
_LOGGED = re.compile(r"(?:duration: [\d.]+ ms +)?(?:statement|execute (?!fetch from)[^:]*): (.*)", re.DOTALL)
_PARAMETER = re.compile(rf"(\$\d+) = ({_STRING}|NULL)")
_CSV_START = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d[.\d]* [^,\s]+,")
_CSV_MESSAGE = 13
_AGGREGATE = re.compile(r"\b(?:count|sum|avg|min|max|stddev\w*|var\w*)\s*\(|\bdistinct\b|\bgroup\s+by\b", re.I)


def read_statements(path: Path) -> list[str]:
    """The statements that aggregate, repeats included, with logged parameters filled in."""
    text = read_text(path).lstrip()
    logged = [(match[1], detail) for message, detail in _log_entries(text) if (match := _LOGGED.match(message))]
    found = [
        statement
        for script, detail in logged or [(text, "")]
        for statement in _split(script, dict(_PARAMETER.findall(detail)))
        if _AGGREGATE.search(statement)
    ]
    if not found:
        raise NcAccelError(
            f"{path} holds no aggregate query; give a .sql file, "
            "or a log written with log_statement = 'all' or log_min_duration_statement"
        )
    return found


def _log_entries(text: str) -> Iterator[tuple[str, str]]:
    """Each entry's message and detail."""
    if text.startswith("{"):
        for line in text.split("\n"):
            try:
                entry = json.loads(line)
                yield str(entry.get("message", "")), str(entry.get("detail", ""))
            except (ValueError, AttributeError):
                continue  # A log that is still being written ends in half a line.
    elif _CSV_START.match(text):
        csv.field_size_limit(max(csv.field_size_limit(), len(text)))
        for row in csv.reader(io.StringIO(text)):
            if len(row) > _CSV_MESSAGE + 1:
                yield row[_CSV_MESSAGE], row[_CSV_MESSAGE + 1]
    else:
        entries = [(level, body.replace("\n\t", "\n")) for level, body in _LOG_ENTRY.findall(text)]
        for (level, message), (next_level, detail) in zip(entries, [*entries[1:], ("", "")], strict=False):
            if level == "LOG":
                yield message, detail if next_level == "DETAIL" else ""


def _split(script: str, parameters: dict[str, str]) -> list[str]:
    def mark(match: re.Match[str]) -> str:
        lexeme = match[0]
        if lexeme.startswith(("--", "\\")):
            return ""
        return "\0" if lexeme == ";" else parameters.get(lexeme, lexeme)

    return [statement.strip() for statement in _LEXEME.sub(mark, script).split("\0")]
