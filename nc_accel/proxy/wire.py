"""Messages of Postgres's protocol, version 3: a type byte, a length that counts itself, and a body."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

MAX_MESSAGE = 2**30
"""Postgres's own limit."""

HEADER = struct.Struct("!Bi")
_INT16 = struct.Struct("!H")
_INT32 = struct.Struct("!i")
_FIELD = struct.Struct("!IhIhih")
_ROW = struct.Struct("!ciH")
_NULL = _INT32.pack(-1)

SYNC = b"S\0\0\0\4"
FLUSH = b"H\0\0\0\4"


class ProtocolError(Exception):
    """The client sent bytes that are not the protocol."""


class Parse(NamedTuple):
    name: bytes
    sql: bytes
    types: tuple[int, ...]


class Bind(NamedTuple):
    portal: bytes
    statement: bytes
    formats: tuple[int, ...]
    """One for each value."""
    values: tuple[bytes | None, ...]
    results: bytes
    """The result formats, still encoded."""


TEXT_RESULTS = b"\0\0"
BINARY_RESULTS = b"\0\1\0\1"


def message(kind: bytes, body: bytes) -> bytes:
    return kind + _INT32.pack(len(body) + 4) + body


def query(sql: bytes) -> bytes:
    return message(b"Q", sql + b"\0")


def parse(name: bytes, sql: bytes, types: Sequence[int] = ()) -> bytes:
    return message(b"P", b"%b\0%b\0%b" % (name, sql, struct.pack(f"!H{len(types)}I", len(types), *types)))


def bind(
    portal: bytes,
    statement: bytes,
    formats: Sequence[int] = (),
    values: Sequence[bytes | None] = (),
    results: bytes = TEXT_RESULTS,
) -> bytes:
    counts = struct.pack(f"!H{len(formats)}hH", len(formats), *formats, len(values))
    encoded = b"".join([_NULL if value is None else _INT32.pack(len(value)) + value for value in values])
    return message(b"B", b"%b\0%b\0%b%b%b" % (portal, statement, counts, encoded, results))


def describe_statement(name: bytes) -> bytes:
    return message(b"D", b"S%b\0" % name)


def describe_portal(name: bytes) -> bytes:
    return message(b"D", b"P%b\0" % name)


def execute(portal: bytes) -> bytes:
    return message(b"E", portal + b"\0\0\0\0\0")


def close_statement(name: bytes) -> bytes:
    return message(b"C", b"S%b\0" % name)


def close_portal(name: bytes) -> bytes:
    return message(b"C", b"P%b\0" % name)


def error(code: str, text: str, severity: str = "ERROR", encoding: str = "utf-8") -> bytes:
    body = f"S{severity}\0V{severity}\0C{code}\0M{text.replace(chr(0), '')}\0\0"
    return message(b"E", body.encode(encoding, "replace"))


def notice(text: str, detail: str, encoding: str = "utf-8") -> bytes:
    return message(b"N", f"SNOTICE\0VNOTICE\0C00000\0M{text}\0D{detail}\0\0".encode(encoding, "replace"))


def warning(text: str, encoding: str = "utf-8") -> bytes:
    return message(b"N", f"SWARNING\0VWARNING\0C01000\0M{text}\0\0".encode(encoding, "replace"))


def result(header: bytes, columns: Sequence[Sequence[bytes | None]]) -> bytes:
    """A SELECT's RowDescription, rows and CommandComplete."""
    pack = _INT32.pack
    fields = [[_NULL if value is None else pack(len(value)) + value for value in column] for column in columns]
    width = len(columns)
    rows = [_ROW.pack(b"D", len(body) + 6, width) + body for body in map(b"".join, zip(*fields, strict=True))]
    return b"".join([message(b"T", header), *rows, message(b"C", b"SELECT %d\0" % len(rows))])


def ready(in_block: bool) -> bytes:
    return b"Z\0\0\0\5T" if in_block else b"Z\0\0\0\5I"


def read_parse(body: bytes) -> Parse:
    try:
        name, sql, rest = body.split(b"\0", 2)
        return Parse(name, sql, struct.unpack(f"!{_INT16.unpack_from(rest)[0]}I", rest[2:]))
    except (ValueError, struct.error):
        raise ProtocolError("malformed Parse message") from None


def read_bind(body: bytes) -> Bind:
    try:
        portal, statement, rest = body.split(b"\0", 2)
        (count,) = _INT16.unpack_from(rest)
        formats = struct.unpack_from(f"!{count}h", rest, 2)
        values, end = _read_values(rest, 2 + 2 * count)
    except (ValueError, struct.error):
        raise ProtocolError("malformed Bind message") from None
    if count <= 1:
        formats = (formats or (0,)) * len(values)
    return Bind(portal, statement, formats, values, rest[end:])


def read_row(body: bytes) -> tuple[bytes | None, ...]:
    return _read_values(body, 0)[0]


def read_types(body: bytes) -> tuple[int, ...]:
    """Reads a ParameterDescription."""
    return struct.unpack_from(f"!{_INT16.unpack_from(body)[0]}I", body, 2)


def read_columns(body: bytes) -> tuple[tuple[bytes, int, int], ...]:
    """Reads a RowDescription: each column's name, type and type modifier."""
    columns, at = [], 2
    while at < len(body):
        end = body.index(0, at)
        _, _, oid, _, modifier, _ = _FIELD.unpack_from(body, end + 1)
        columns.append((body[at:end], oid, modifier))
        at = end + 1 + _FIELD.size
    return tuple(columns)


def read_fields(body: bytes) -> dict[str, bytes]:
    """Reads an ErrorResponse or a NoticeResponse."""
    return {chr(field[0]): field[1:] for field in body.split(b"\0") if field}


def _read_values(data: bytes, at: int) -> tuple[tuple[bytes | None, ...], int]:
    (count,) = _INT16.unpack_from(data, at)
    at += 2
    values: list[bytes | None] = []
    for _ in range(count):
        (size,) = _INT32.unpack_from(data, at)
        at += 4
        if size == -1:
            values.append(None)
            continue
        if not 0 <= size <= len(data) - at:
            raise ValueError(size)
        values.append(data[at : at + size])
        at += size
    return tuple(values), at
