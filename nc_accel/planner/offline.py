"""The planner outside the proxy, on a psycopg connection: for evaluation, workloads and charts.

The caller vouches for the model: nothing here checks that it is fresh, or that the connection may see its data.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary, proxy

import psycopg
from psycopg import pq
from psycopg.adapt import Transformer
from psycopg.pq.abc import PGresult

from nc_accel.engines.model import Model
from nc_accel.engines.request import Request
from nc_accel.planner.asks import Admit, Ask, Asking, Compute, Context, Description, Fetch, Row, T
from nc_accel.planner.lexer import Statement, lex
from nc_accel.planner.planner import Planner
from nc_accel.planner.refusal import Refusal, Why
from nc_accel.planner.settings import Settings
from nc_accel.planner.values import Arguments, Parameters

_planners: WeakKeyDictionary[Model, Planner] = WeakKeyDictionary()


@dataclass(frozen=True)
class Answer:
    names: list[str]
    rows: list[tuple[Any, ...]]
    route: str
    error_bound: float


def requests_for(conn: psycopg.Connection[Any], model: Model, sql: str) -> list[Request]:
    """What a statement asks of the engines. Needs only the model's template, source, dimensions and measures."""
    statement, arguments = _read(conn, sql)
    return _drive(conn, _planner(model).requests(statement, arguments), Settings())


def answer(
    conn: psycopg.Connection[Any], model: Model, sql: str, *, max_error: float = 0.02, engine: str = "auto"
) -> Answer:
    """The rows that the proxy would give. Raises a Refusal where it would forward."""
    statement, arguments = _read(conn, sql)
    decision = _drive(conn, _planner(model).decide(statement, arguments), Settings(max_error=max_error, engine=engine))
    result = _run(conn, decision.sql, decision.parameters, pq.Format.TEXT)
    transformer = Transformer(conn)
    transformer.set_pgresult(result)
    names = [(result.fname(at) or b"").decode(conn.info.encoding) for at in range(result.nfields)]
    return Answer(names, transformer.load_rows(0, result.ntuples, tuple), decision.route, decision.error_bound)


def _planner(model: Model) -> Planner:
    if model not in _planners:
        _planners[model] = Planner(proxy(model))
    return _planners[model]


def _read(conn: psycopg.Connection[Any], sql: str) -> tuple[Statement, Arguments]:
    statements = lex(sql)
    if len(statements) != 1:
        raise Refusal(Why.SYNTAX, f"expected one statement, not {len(statements)}")
    return statements[0], Arguments(statements[0].literals, Parameters(), conn.info.encoding)


def _drive(conn: psycopg.Connection[Any], asking: Asking[T], settings: Settings) -> T:
    reply = None
    while True:
        try:
            ask = asking.send(reply)
        except StopIteration as done:
            return done.value
        reply = _reply(conn, ask, settings)


def _reply(conn: psycopg.Connection[Any], ask: Ask, settings: Settings) -> Any:
    if isinstance(ask, Compute):
        return ask.work()
    if isinstance(ask, Admit):
        status = conn.info.parameter_status
        zone = status("TimeZone") or "UTC"
        return Context((zone, status("DateStyle"), status("IntervalStyle")), zone, settings)
    if isinstance(ask, Fetch):
        result = _run(conn, ask.sql, ask.parameters, pq.Format.BINARY)
        fields = range(result.nfields)
        return Row(tuple(map(result.ftype, fields)), tuple(result.get_value(0, at) for at in fields))
    with conn.transaction():
        _checked(conn.pgconn.prepare(b"", ask.sql.encode(conn.info.encoding), ask.types))
        result = _checked(conn.pgconn.describe_prepared(b""))
    columns = tuple((result.fname(at) or b"", result.ftype(at), result.fmod(at)) for at in range(result.nfields))
    return Description(tuple(map(result.param_type, range(result.nparams))), columns)


def _run(conn: psycopg.Connection[Any], sql: str, parameters: Parameters, output: pq.Format) -> PGresult:
    values: Sequence[bytes | None] = parameters.values
    with conn.transaction():
        encoded = sql.encode(conn.info.encoding)
        return _checked(conn.pgconn.exec_params(encoded, values, parameters.types, parameters.formats, output))


def _checked(result: PGresult) -> PGresult:
    if result.status == pq.ExecStatus.FATAL_ERROR:
        message = result.error_field(pq.DiagnosticField.MESSAGE_PRIMARY) or b""
        raise Refusal(
            Why.REJECTED, f"Postgres rejected the statement or its rewrite: {message.decode(errors='replace')}"
        )
    return result
