"""A statement's literals and parameters, and their values in Python.

Only spellings that mean the same in every session are read here. Postgres is asked about the rest.
"""

import math
import re
import struct
from collections.abc import Hashable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from enum import IntEnum
from typing import Any

from psycopg.types.numeric import NumericBinaryLoader

from nc_accel.planner.lexer import unquote
from nc_accel.planner.refusal import Effort


class Oid(IntEnum):
    """Built-in types, under their names in pg_catalog."""

    bool = 16
    int8 = 20
    int2 = 21
    int4 = 23
    text = 25
    float4 = 700
    float8 = 701
    varchar = 1043
    date = 1082
    timestamp = 1114
    timestamptz = 1184
    numeric = 1700
    _text = 1009
    _int8 = 1016
    _float8 = 1022
    _numeric = 1231


INTEGERS: dict[int, int] = {Oid.int2: 2**15, Oid.int4: 2**31, Oid.int8: 2**63}
EXACT = frozenset({*INTEGERS, Oid.numeric})
FLOATS = frozenset({Oid.float4, Oid.float8})
TEXTS = frozenset({Oid.text, Oid.varchar})
LOCAL_TIMES = frozenset({Oid.date, Oid.timestamp})
COMPARABLE = EXACT | FLOATS | TEXTS | LOCAL_TIMES | {Oid.timestamptz, Oid.bool}

_SIZES: dict[int, int] = {
    **{Oid.bool: 1, Oid.int2: 2, Oid.int4: 4, Oid.float4: 4, Oid.date: 4},
    **dict.fromkeys((Oid.int8, Oid.float8, Oid.timestamp, Oid.timestamptz), 8),
}
_DAY = 86_400_000_000
_EPOCH = datetime(2000, 1, 1)
_MICROSECOND = timedelta(microseconds=1)
_INTEGER = re.compile(r"-?[0-9]{1,19}")
_DECIMAL = re.compile(r"-?(?:[0-9]{1,40}\.?[0-9]{0,40}|\.[0-9]{1,40})(?:[eE][-+]?[0-9]{1,2})?")
_TIME = re.compile(
    r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?P<clock>[ T][0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]{1,6})?)?"
    r"(?P<offset>Z|[-+](?:0[0-9]|1[0-5])(?::[0-5][0-9])?)?)?"
)
_INT4_TYPE, _NUMERIC_TYPE = Oid.int4, Oid.numeric  # An enum's attributes are slow to look up.
_NUMERIC = NumericBinaryLoader(Oid.numeric)


def type_of_literal(literal: str) -> int:
    """0 for a quoted one, whose type depends on where it stands."""
    if not literal.isdigit():
        return 0 if literal[0] in "'$" else _NUMERIC_TYPE
    if len(literal) < 10:
        return _INT4_TYPE
    digits = literal.lstrip("0")[:20] or "0"
    return next((oid for oid in (Oid.int4, Oid.int8) if int(digits) < INTEGERS[oid]), Oid.numeric)


def from_text(oid: int, text: str) -> Any:
    """A value that orders as Postgres's does, times as microseconds since 2000; None if it is not certain."""
    if oid in TEXTS:
        return text
    if oid in INTEGERS:
        return int(text) if _INTEGER.fullmatch(text) and abs(int(text)) < INTEGERS[oid] else None
    if oid in (Oid.numeric, Oid.float8):
        return (Decimal if oid == Oid.numeric else float)(text) if _DECIMAL.fullmatch(text) else None
    match = _TIME.fullmatch(text)
    if not match or not (oid == Oid.timestamp or (oid == Oid.date and not match["clock"]) or match["offset"]):
        return None
    try:
        moment = datetime.fromisoformat(text)
        if oid == Oid.timestamptz:
            moment = moment.astimezone(UTC)
        elif oid != Oid.timestamp and (oid != Oid.date or match["clock"]):
            return None
    except (ValueError, OverflowError):
        return None
    return (moment.replace(tzinfo=None) - _EPOCH) // _MICROSECOND


def from_binary(oid: int, data: bytes, encoding: str) -> Any:
    """Like `from_text`, for a type in COMPARABLE."""
    if oid in TEXTS:
        return data.decode(encoding)
    if oid in FLOATS:
        return struct.unpack("!f" if oid == Oid.float4 else "!d", data)[0]
    if oid == Oid.numeric:
        return _NUMERIC.load(data)
    number = int.from_bytes(data, signed=True)
    if oid in INTEGERS or oid == Oid.bool:
        return number
    if abs(number) >= 2 ** (8 * len(data) - 1) - 1:
        return math.copysign(math.inf, number)
    return number * _DAY if oid == Oid.date else number


def read_array(data: bytes) -> tuple[int, list[bytes | None]]:
    """The element type and the elements of a one-dimensional array in binary format."""
    oid, count = struct.unpack_from("!8xIi", data)
    elements: list[bytes | None] = []
    at = 20
    for _ in range(count):
        size = int.from_bytes(data[at : at + 4], signed=True)
        at += 4
        elements.append(None if size < 0 else data[at : at + size])
        at += max(size, 0)
    return oid, elements


def array_element(text: str | None, encoding: str) -> bytes:
    if text is None:
        return b"\xff\xff\xff\xff"
    data = text.encode(encoding)
    return len(data).to_bytes(4) + data


def write_array(oid: int, count: int, elements: bytes) -> bytes:
    return struct.pack("!iiIii", 1, 1, oid, count, 1) + elements


@dataclass(frozen=True, slots=True)
class Parameters:
    types: tuple[int, ...] = ()
    formats: tuple[int, ...] = ()
    values: tuple[bytes | None, ...] = ()

    def __add__(self, other: "Parameters") -> "Parameters":
        return Parameters(self.types + other.types, self.formats + other.formats, self.values + other.values)


@dataclass(slots=True)
class Arguments:
    """What fills a shape's slots. Slot i is the literal at that index; slot -n is the parameter $n."""

    literals: tuple[str, ...]
    parameters: Parameters
    encoding: str = "utf-8"

    def raw(self, slot: int) -> Hashable:
        if slot >= 0:
            return self.literals[slot]
        return self.parameters.formats[~slot], self.parameters.values[~slot]

    def typed(self, slots: tuple[int, ...]) -> Hashable:
        """Equal only for slots that hold the same values of the same types."""
        literals, types = self.literals, self.parameters.types
        return tuple([literals[slot] if slot >= 0 else (types[~slot], self.raw(slot)) for slot in slots])

    def string(self, slot: int) -> str | None:
        """The value of a slot that stands where text is expected."""
        if slot >= 0:
            return unquote(self.literals[slot])
        data = self.parameters.values[~slot]
        return None if data is None else data.decode(self.encoding, "replace")

    def value(self, slot: int, expected: int) -> tuple[int, Any]:
        """A slot's type and value, or None for the value. A quoted literal takes the expected type."""
        if slot < 0:
            oid, data = self.parameters.types[~slot], self.parameters.values[~slot]
            if data is None or oid not in COMPARABLE:
                return oid, None
            if self.parameters.formats[~slot]:
                return oid, from_binary(oid, data, self.encoding) if _SIZES.get(oid, len(data)) == len(data) else None
            return oid, from_text(oid, data.decode(self.encoding))
        literal = self.literals[slot]
        if oid := type_of_literal(literal):
            return oid, from_text(oid, literal) if oid == Oid.numeric else int(literal)
        text = unquote(literal)
        return expected, None if text is None else from_text(expected, text)


class Pins(dict[int, Hashable]):
    """The slots whose values a plan was made for, such as the 1 of GROUP BY 1. The others are free to change."""

    def __init__(self, arguments: Arguments) -> None:
        super().__init__()
        self.arguments = arguments
        self.effort = Effort()

    def literal(self, slot: int) -> str:
        self[slot] = self.arguments.raw(slot)
        return self.arguments.literals[slot]

    def string(self, slot: int) -> str | None:
        self[slot] = self.arguments.raw(slot)
        return self.arguments.string(slot)
