"""Counts kept in plain dicts by each worker."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

COUNTERS = {
    "statements": ("Aggregate statements, and statements on a template's table.", ("template", "route")),
    "refusals": ("Statements that went to Postgres, by the name of the refusal.", ("template", "refusal")),
    "logins": ("Logins, by result: ok or a SQLSTATE.", ("result",)),
    "cancels": ("Cancel requests passed on.", ()),
    "connection_errors": ("Connections closed on bad bytes (protocol) or a fault of the proxy (internal).", ("kind",)),
    "audits": ("Audited network answers: held, broken, skipped or failed.", ("template", "result")),
    "worker_restarts": ("Workers replaced after they died.", ()),
}
HISTOGRAMS = {
    "statement_seconds": (
        "From a statement's arrival to the end of its result.",
        "route",
        (0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60),
    ),
    "audit_error": (
        "The true error of audited network answers.",
        "template",
        (0.0001, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1),
    ),
}


class Metrics:
    """Not locked: each series is written by one thread only."""

    def __init__(self) -> None:
        self.values: defaultdict[tuple[str | int, ...], float] = defaultdict(float)
        """By (name, labels...); for a histogram by (name, label, bucket) and (name, label, "sum")."""

    def count(self, *name_and_labels: str) -> None:
        self.values[name_and_labels] += 1

    def observe(self, name: str, label: str, value: float) -> None:
        self.values[name, label, bisect_left(HISTOGRAMS[name][2], value)] += 1
        self.values[name, label, "sum"] += value


class ModelState(NamedTuple):
    template: str
    version: int
    trained_at: float
    usable: bool


@dataclass
class Report:
    """A worker's state at one moment."""

    values: dict[tuple[str | int, ...], float] = field(default_factory=dict)
    accepting: bool = False
    connections: int = 0
    catalog_up: bool = False
    models: tuple[ModelState, ...] = ()
    suspended: frozenset[tuple[str, int]] = frozenset()


def add_values(reports: Iterable[Report]) -> dict[tuple[str | int, ...], float]:
    total: Counter[tuple[str | int, ...]] = Counter()
    for report in reports:
        total.update(report.values)
    return dict(total)
