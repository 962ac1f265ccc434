"""What the planner needs from outside.

The planner does no I/O. It is a generator that yields these, and its driver sends back each reply. A driver that
cannot give one abandons the generator, and the statement is forwarded.
"""

from collections.abc import Callable, Generator, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from nc_accel.planner.settings import Settings
from nc_accel.planner.values import Parameters

Reads = tuple[tuple[str, tuple[str, ...]], ...]
"""Each table as a statement names it, with the columns that it mentions."""


class Description(NamedTuple):
    types: tuple[int, ...]
    """Of the parameters."""
    columns: tuple[tuple[bytes, int, int], ...]
    """The name, type and type modifier of each."""
    header: bytes = b""
    """The same, as the body of Postgres's RowDescription."""


class Context(NamedTuple):
    key: Hashable
    """Equal for two connections only if an expression means the same on both."""
    time_zone: str
    settings: Settings
    described: Description | None = None
    """The statement, if the client has prepared it."""
    shortest_floats: bool = False
    """Whether a float is written in the fewest digits that identify it."""


class Row(NamedTuple):
    types: tuple[int, ...]
    values: tuple[bytes | None, ...]
    """In binary format."""


@dataclass(frozen=True)
class Admit:
    """May this connection be answered from the model now? Always the first ask. Reply: a Context."""

    reads: Reads
    names: frozenset[str]
    """The functions, operators and types that must mean Postgres's own."""
    joined: bool
    """Whether the tables are those beneath the template's view."""


@dataclass(frozen=True)
class Describe:
    """Reply: a Description."""

    sql: str
    types: tuple[int, ...]


@dataclass(slots=True)
class Prepare:
    """Like Describe, for the rewritten statement, which is about to be run."""

    sql: str
    types: tuple[int, ...]
    reusable: bool
    """False if it could mean something else the next time: it reads other tables, or has a literal such as 'now'."""
    fallible: bool
    """Whether Postgres might reject it although it accepts the client's statement."""


@dataclass(frozen=True)
class Fetch:
    """Reply: the query's one Row."""

    sql: str
    parameters: Parameters
    fallible: bool = False
    """Whether it might fail on a value that the client's statement would never meet."""


@dataclass(frozen=True)
class Compute:
    """Work too slow for an event loop. Reply: its result."""

    work: Callable[[], Any]


T = TypeVar("T")
Ask = Admit | Describe | Prepare | Fetch | Compute
Asking = Generator[Ask, Any, T]
