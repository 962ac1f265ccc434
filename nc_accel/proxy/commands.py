"""The SQL that the proxy adds to Postgres's, and what Postgres is sent in its place."""

import re
from typing import NamedTuple

from nc_accel.errors import NcAccelError
from nc_accel.planner.lexer import Statement, lex, mask, unquote
from nc_accel.planner.margin import without_margins
from nc_accel.planner.settings import DEFAULTS, NO_HINT, Hint, read_hints, read_setting
from nc_accel.planner.values import Parameters

QUERIES = ("select", "with", "declare")

_EXPLAIN = re.compile(
    r"(?i)\s*explain\s+approx\b(\s+analy[sz]e\b)?\s*(?:\((?!\s*(?:select|with|values|table|\())([^()]*)\))?"
)
_SETTING = r'"?nc_accel"?\s*\.\s*"?(\w+)"?'
_SET = re.compile(rf"(?is)\s*set\s+(?:session\s+|local\s+)?{_SETTING}\s*(?:=|to\b)\s*(.*?)\s*")
_SHOW = re.compile(rf"(?i)\s*show\s+{_SETTING}\s*")
_CHANGES_SYNTAX = re.compile(r"(?i)client_encoding|\bnames\b|standard_conforming_strings|\bbinary\b|reset\s+all")


class Explain(NamedTuple):
    analyze: bool
    json: bool


class Command(NamedTuple):
    """One statement from the client."""

    statement: Statement
    """For EXPLAIN APPROX, the statement that is explained."""
    plain: str
    """What Postgres gets if the proxy does not answer. Errors' positions in it are those in the client's text."""
    hint: Hint = NO_HINT
    explain: Explain | None = None
    error: str | None = None
    """What is wrong with its hint, its options or its setting."""


class Asked(NamedTuple):
    """A statement as the client sent it."""

    command: Command
    parameters: Parameters = Parameters()
    prepared: bytes | None = None
    """The client's name for it, if it has one."""
    direct: bool = False
    """Whether the proxy may write its rows itself: it is a Query of its own, outside any pipeline."""


def read_command(statement: Statement) -> Command:
    keyword, sql = statement.keyword, statement.sql
    try:
        hint = read_hints(statement.hints) if statement.hints else NO_HINT
        if keyword == "explain" and (match := _EXPLAIN.match(mask(sql))):
            return _explain(statement, match, hint)
        if keyword == "set":
            _check_set(statement)
    except NcAccelError as error:
        return Command(statement, _stand_in(sql, "EXPLAIN"), error=str(error))
    if keyword == "show" and (match := _SHOW.fullmatch(statement.shape[0])) and (name := match[1].lower()) in DEFAULTS:
        # Postgres does not know the defaults, and would call a setting that was never set unrecognized.
        value = f"NULLIF(pg_catalog.current_setting('nc_accel.{name}', true), '')"
        return Command(statement, f"SELECT COALESCE({value}, '{DEFAULTS[name]}') AS \"nc_accel.{name}\"")
    return Command(statement, without_margins(sql) if keyword in (*QUERIES, "explain") else sql, hint)


def can_split(commands: list[Command], in_block: bool) -> bool:
    """Whether the statements of one Query do the same when they are sent one by one, in a transaction block."""
    explicit = in_block or commands[0].statement.keyword in ("begin", "start")
    declared = False
    for command in commands:
        keyword, text = command.statement.keyword, " ".join(command.statement.shape)
        if command.explain or command.error or keyword in ("select", "with", "show", "close", "explain"):
            continue
        declared |= keyword == "declare"
        if keyword in ("commit", "end", "rollback"):
            allowed = explicit and command is commands[-1] and "prepared" not in text.lower()
        elif keyword in ("fetch", "move"):
            allowed = declared  # An older cursor may be BINARY, which Bind would override.
        elif keyword in ("begin", "start", "savepoint", "release"):
            allowed = explicit
        else:
            allowed = keyword in ("set", "reset", "declare")
        if not allowed or _CHANGES_SYNTAX.search(text):
            return False
    return True


def _explain(statement: Statement, match: re.Match[str], hint: Hint) -> Command:
    options = {" ".join(option.lower().split()) for option in (match[2] or "").split(",")} - {""}
    if unknown := options - {"analyze", "analyse", "format json", "format text"}:
        raise NcAccelError(f'EXPLAIN APPROX has no option "{min(unknown)}"; it takes ANALYZE and (FORMAT JSON)')
    explain = Explain(bool(match[1] or options & {"analyze", "analyse"}), "format json" in options)
    inner = lex(statement.sql[match.end() :])
    if not inner or inner[0].keyword in ("analyze", "analyse", "verbose", "declare"):
        raise NcAccelError("write EXPLAIN APPROX [ANALYZE] [(FORMAT JSON)], then a query")
    if explain.analyze and inner[0].keyword not in QUERIES:
        raise NcAccelError("EXPLAIN APPROX ANALYZE runs only SELECT statements")
    plain = _stand_in(statement.sql, "EXPLAIN(FORMAT JSON)" if explain.json else "EXPLAIN")
    return Command(inner[0], without_margins(plain), hint, explain)


def _stand_in(sql: str, explain: str) -> str:
    """Postgres's own EXPLAIN takes the same parameters, returns the same column, and checks the same privileges."""
    match = _EXPLAIN.match(mask(sql))
    return explain.ljust(match.end()) + sql[match.end() :] if match else sql


def _check_set(statement: Statement) -> None:
    """Postgres takes any value for a setting that it does not know."""
    if len(statement.literals) <= 1 and (match := _SET.fullmatch("".join(statement.literals).join(statement.shape))):
        value = match[2]
        if value.lower() != "default" and not value.lower().startswith(("e'", "$")):
            read_setting(match[1].lower(), (unquote(value) if value.startswith("'") else value.strip('"')) or "")
