"""The workers' counts, added up in Prometheus's format."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from nc_accel.proxy.metrics import COUNTERS, HISTOGRAMS, Report, add_values


def render(reports: Sequence[Report]) -> bytes:
    return generate_latest(_Sum(reports))


@dataclass
class _Sum(Collector):
    reports: Sequence[Report]

    def collect(self) -> Iterator[Metric]:
        values = add_values(self.reports)
        for name, (text, labels) in COUNTERS.items():
            counter = CounterMetricFamily(f"nc_accel_{name}", text, labels=labels)
            series = {key[1:]: value for key, value in values.items() if key[0] == name}
            for key, value in (series or ({} if labels else {(): 0})).items():
                counter.add_metric(list(map(str, key)), value)
            yield counter
        for name, (text, label, edges) in HISTOGRAMS.items():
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
