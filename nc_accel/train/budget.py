"""A training's time, shared out among its stages."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

Progress = Callable[[str, float], None]
"""Told the stage's name, and the share of the whole training that is done."""


@dataclass(frozen=True)
class Budget:
    """A stretch of time. Stages loop until theirs is used up, so a slower machine gets a rougher model on time."""

    start: float
    end: float
    report: Callable[[str], None]

    @classmethod
    def of(cls, seconds: float, progress: Progress | None = None) -> "Budget":
        start = time.monotonic()

        def report(stage: str) -> None:
            if progress is not None:
                progress(stage, min((time.monotonic() - start) / seconds, 1.0))

        return cls(start, start + seconds, report)

    @property
    def used(self) -> float:
        return time.monotonic() - self.start

    @property
    def left(self) -> float:
        return max(self.end - time.monotonic(), 0.0)

    def share(self, share: float) -> "Budget":
        """That share of the time that is left, from now."""
        now = time.monotonic()
        return Budget(now, now + share * self.left, self.report)

    def steps(self, stage: str, least: int, most: int) -> Iterator[float]:
        """Yields how far the stage has come, from 0 to 1, before each of `least` to `most` steps."""
        start, reported = time.monotonic(), 0.0
        for step in range(most):
            now = time.monotonic()
            by_time = (now - start) / max(self.end - start, 1e-9)
            done = max(min(by_time, step / max(least, 1)), step / most)
            if done >= 1:
                return
            if now - reported > 0.1:
                self.report(stage)
                reported = now
            yield done
