"""What a session needs from the shell around it, and what it reports back."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, Protocol


class Link(Protocol):
    """A client's socket and its backend's."""

    def to_client(self, data: bytes) -> None: ...

    def to_server(self, data: bytes) -> None: ...

    def offload(self, work: Callable[[], Any], done: Callable[[Future[Any]], None]) -> None:
        """Runs slow work on another thread, then calls `done` on the session's own."""


@dataclass(frozen=True, slots=True)
class Outcome:
    """What became of one aggregate statement, or of one that names a template's table."""

    route: str
    """`network`, `rollup` or `postgres`."""
    seconds: float
    """From the statement's arrival to the end of its result."""
    sql: str
    """With its literals. Not for logs."""
    template: str | None = None
    version: int | None = None
    refusal: str | None = None
    """For `postgres`: the name of the refusal, one of a small fixed set. It holds no literal."""
    error_bound: float = 0.0
    estimates: tuple[Any, ...] = ()
    """For `network`: a (Model, Request, Cells) for each scan that was estimated."""


class Observer(Protocol):
    def record(self, outcome: Outcome) -> None:
        """Called on the event loop: must be quick."""
