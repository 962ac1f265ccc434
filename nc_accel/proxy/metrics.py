"""Counts kept in plain dicts by each worker, and their sum in Prometheus's format."""

import time
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

_COUNTERS = {
    "statements": ("Aggregate statements, and statements on a template's table.", ("template", "route")),
    "refusals": ("Statements that went to Postgres, by the name of the refusal.", ("template", "refusal")),
    "logins": ("Logins, by result: ok or a SQLSTATE.", ("result",)),
    "cancels": ("Cancel requests passed on.", ()),
    "connection_errors": ("Connections closed on bad bytes (protocol) or a fault of the proxy (internal).", ("kind",)),
    "audits": ("Audited network answers: held, broken, skipped or failed.", ("template", "result")),
    "worker_restarts": ("Workers replaced after they died.", ()),
}
_HISTOGRAMS = {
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
        self.values[name, label, bisect_left(_HISTOGRAMS[name][2], value)] += 1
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


def render(reports: Sequence[Report]) -> bytes:
    return generate_latest(_Sum(reports))


@dataclass
class _Sum(Collector):
    reports: Sequence[Report]

    def collect(self) -> Iterator[Metric]:
        values = add_values(self.reports)
        for name, (text, labels) in _COUNTERS.items():
            counter = CounterMetricFamily(f"nc_accel_{name}", text, labels=labels)
            series = {key[1:]: value for key, value in values.items() if key[0] == name}
            for key, value in (series or ({} if labels else {(): 0})).items():
                counter.add_metric(list(map(str, key)), value)
            yield counter
        for name, (text, label, edges) in _HISTOGRAMS.items():
            histogram = HistogramMetricFamily(f"nc_accel_{name}", text, labels=[label])
            for which in sorted({str(key[1]) for key in values if key[0] == name}):
                counts = accumulate(values.get((name, which, bucket), 0) for bucket in range(len(edges) + 1))
                buckets = list(zip([*(str(float(edge)) for edge in edges), "+Inf"], counts, strict=True))
                histogram.add_metric([which], buckets, values.get((name, which, "sum"), 0))
            yield histogram
        yield from self._gauges()

    def _gauges(self) -> Iterator[Metric]:
        live = [report for report in self.reports if report.accepting]
        connections = sum(report.connections for report in self.reports)
        catalog_up = bool(live) and all(report.catalog_up for report in live)
        yield GaugeMetricFamily("nc_accel_workers", "Workers that accept clients.", len(live))
        yield GaugeMetricFamily("nc_accel_connections", "Clients that are logged in.", connections)
        yield GaugeMetricFamily("nc_accel_catalog_up", "1 if every worker reaches its catalog.", catalog_up)

        # Where workers differ, the one that is furthest behind is shown.
        states = sorted((model for report in live for model in report.models), reverse=True)
        models = {model.template: model for model in states}.values()
        suspended = {key for report in live for key in report.suspended}
        for name, text, values in (
            ("version", "The version in use.", [model.version for model in models]),
            ("age_seconds", "Since its rows were read.", [time.time() - model.trained_at for model in models]),
            ("usable", "0 while its table has changed or cannot be checked.", [model.usable for model in models]),
            ("suspended", "1 if audits have stopped its network.", [model[:2] in suspended for model in models]),
        ):
            gauge = GaugeMetricFamily(f"nc_accel_model_{name}", text, labels=["template"])
            for model, value in zip(models, values, strict=True):
                gauge.add_metric([model.template], value)
            yield gauge
