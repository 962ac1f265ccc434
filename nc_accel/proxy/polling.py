"""Keeps the event loop awake for a moment after a message, while that pays.

Waking a sleeping process takes about as long as a small statement does. So after a message the loop polls its sockets
for a short window. A window that passes in silence was wasted, and the next ones are skipped, more of them each time.

A sleeper also loses its place in the processor's caches, which costs an answer far more than it costs a relayed
statement. So the window grows by the time just worked on the statement.
"""

import asyncio
import math
import os
from dataclasses import dataclass
from time import monotonic

_MOST_SKIPPED = 1023
_MOST_EARNED = 0.001


@dataclass(slots=True)
class Habit:
    """How polling has fared after one kind of message."""

    penalty: int = 0
    skipping: int = 0


class Poller:
    """One for each event loop, made while that runs."""

    def __init__(self, window: float) -> None:
        self._window = window
        self._call_soon = asyncio.get_running_loop().call_soon
        self.after_client, self.after_server = Habit(), Habit()
        self._waiting: Habit | None = None
        self._deadline = math.inf
        self._scheduled = False
        self._started = self._worked = 0.0

    def arrived(self, habit: Habit) -> None:
        """A message is about to be handled. Its window opens once that is done."""
        self._started = monotonic()
        if self._waiting:
            self._judge(self._waiting, self._started <= self._deadline)
        if habit is self.after_client:
            self._worked = 0.0
        if habit.skipping:
            habit.skipping -= 1
        elif self._window:
            self._waiting, self._deadline = habit, math.inf
            if not self._scheduled:
                self._scheduled = True
                self._call_soon(self._turn)

    def _turn(self) -> None:
        """While a callback is due, the loop looks at its sockets without sleeping."""
        now = monotonic()
        if self._deadline == math.inf:
            self._worked = min(self._worked + now - self._started, _MOST_EARNED)
            self._deadline = now + self._window + self._worked
        if self._waiting and now > self._deadline:
            self._judge(self._waiting, False)
        self._scheduled = self._waiting is not None
        if self._scheduled:
            os.sched_yield()  # The peer may be waiting for this very core.
            self._call_soon(self._turn)

    def _judge(self, habit: Habit, in_time: bool) -> None:
        self._waiting = None
        if in_time:
            habit.penalty -= habit.penalty > 0
        else:
            habit.skipping = habit.penalty = min(2 * habit.penalty + 1, _MOST_SKIPPED)
