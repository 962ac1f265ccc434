"""What all of a process's sessions share: a planner for each model being served."""

from typing import NamedTuple

from nc_accel.catalog.watch import Served, Watcher
from nc_accel.planner.planner import Planner
from nc_accel.proxy.link import Observer


class Candidate(NamedTuple):
    served: Served
    planner: Planner
    words: tuple[str, ...]
    """A statement can match only if it holds one of these."""


class Accelerator:
    def __init__(self, watcher: Watcher, observer: Observer) -> None:
        self.watcher = watcher
        self.observer = observer
        self.suspended: set[tuple[str, int]] = set()
        """The templates and versions whose networks must not answer."""
        self._served: tuple[Served, ...] = ()
        self._candidates: list[Candidate] = []

    def refresh(self) -> None:
        """Takes up the watcher's models, and lets go of those that it has replaced."""
        if (served := self.watcher.served) is not self._served:
            kept = {id(candidate.served.model): candidate.planner for candidate in self._candidates}
            ordered = sorted(served, key=lambda one: one.model.trained_at, reverse=True)
            self._candidates = [_candidate(one, kept.get(id(one.model)) or Planner(one.model)) for one in ordered]
            self._served = served

    def candidates(self, database: str, sql: str) -> list[Candidate]:
        """The models whose table the text may name, the latest trained first."""
        self.refresh()
        text = sql.lower()
        return [
            candidate
            for candidate in self._candidates
            if candidate.served.model.source.database == database and any(map(text.__contains__, candidate.words))
        ]


def _candidate(served: Served, planner: Planner) -> Candidate:
    names = [served.model.source.name, *(table.name for table in planner.view.tables[:1])]
    return Candidate(served, planner, tuple(name.lower().replace('"', '""') for name in names))
