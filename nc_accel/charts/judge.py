"""Judges candidates on the sample: what each would show, and what the trained models make of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nc_accel.charts import order
from nc_accel.charts.features import Node, pearson, trend
from nc_accel.charts.fields import Floats
from nc_accel.charts.grouping import Groups, bin_keys
from nc_accel.charts.language import COUNT, Visualization
from nc_accel.charts.models import combine, shipped_models, standings
from nc_accel.charts.rules import Candidate, Family
from nc_accel.charts.table import Table

RANKINGS = {"lambdamart": "LambdaMART", "partial-order": "the partial order", "hybrid": "the hybrid ranking"}
MAX_GRAPH = 1000
"""The most charts in the partial order, whose graph costs the cube of their number."""

# The models learnt from small web tables without aggregation, so they adjust a score but cannot veto a chart.
RANKING_SHARE = 0.2
UNRECOGNIZED = 0.95


@dataclass(frozen=True, eq=False)
class Judged:
    candidate: Candidate
    node: Node
    evidence: float
    """From 0 to 1: how much there is to see."""
    finding: str
    recognized: bool
    standing: float
    """From 0 to 1: its place in the ranking."""

    @property
    def score(self) -> float:
        """Never above the candidate's prior, which is what lets the top k be found without judging all."""
        learned = (1 - RANKING_SHARE * (1 - self.standing)) * (1 if self.recognized else UNRECOGNIZED)
        return self.candidate.prior * self.evidence * learned


def judge(table: Table, candidates: Sequence[Candidate]) -> list[Judged]:
    """Candidates that group the rows alike share one grouping. Those with nothing to show are dropped."""
    groupings: dict[object, Groups] = {}

    def grouped(candidate: Candidate, series: str | None) -> Groups:
        query = candidate.query
        key = (query.x, query.transform, candidate.windows, series)
        if key not in groupings:
            keys = np.where(_inside(table, candidate), bin_keys(table.fields[query.x], query.transform), np.nan)
            groupings[key] = Groups([keys, table.fields[series].values] if series else [keys])
        return groupings[key]

    seen = []
    for candidate in candidates:
        query = candidate.query
        groups = grouped(candidate, None) if query.transform else None
        node = _node(table, candidate, groups)
        if len(np.unique(node.x)) < 2 or (query.mark == "pie" and order.match_quality(node) == 0):
            continue
        evidence, finding = _evidence(table, candidate, node, groups)
        if groups and query.series:
            evidence, finding = _with_series(
                table, candidate, groups, grouped(candidate, query.series), evidence, finding
            )
        seen.append((candidate, node, min(1.0, evidence), finding))
    features = np.array([node.features() for _, node, _, _ in seen])
    models = shipped_models()
    places = models.standing(features, [node.mark for _, node, _, _ in seen])
    verdicts = zip(seen, models.recognize(features), places, strict=True)
    return [Judged(*chart, recognized, place) for chart, recognized, place in verdicts]


def rerank(charts: Sequence[Judged], ranking: str) -> list[Judged]:
    """With their standings under the partial order or the hybrid, which depend on all the charts together."""
    charts = sorted(charts, key=lambda chart: -chart.candidate.prior * chart.evidence)[:MAX_GRAPH]
    if not charts:
        return []
    scores = order.scores(order.factors([c.node for c in charts], [c.candidate.query.columns for c in charts]))
    places = combine(np.array([c.standing for c in charts]), scores) if ranking == "hybrid" else standings(scores)
    return [replace(chart, standing=place) for chart, place in zip(charts, places.tolist(), strict=True)]


def _inside(table: Table, candidate: Candidate) -> np.ndarray:
    inside = ~np.isnan(table.fields[candidate.query.x].values)
    for name, low, high in candidate.windows:
        inside &= (table.fields[name].values >= low) & (table.fields[name].values < high)
    return inside


def _node(table: Table, candidate: Candidate, groups: Groups | None) -> Node:
    query = candidate.query
    field, measure = table.fields[query.x], table.fields.get(query.y.column or "")
    if groups:
        x, y, rows = groups.x, groups.aggregate(query.y, measure), groups.rows
    else:
        assert measure is not None
        inside = _inside(table, candidate)
        x, y, rows = field.values[inside], measure.values[inside], int(inside.sum())
    keep = np.flatnonzero(~np.isnan(y))
    if query.limit:
        sizes = groups.counts if groups and query.order == COUNT else y
        keep = keep[np.argsort(-sizes[keep], kind="stable")[: query.limit]]
    keep = keep[np.argsort(x[keep], kind="stable")]
    return Node(query.mark, field.type, x[keep], y[keep], rows, averaged=query.y.aggregate == "avg")


def _evidence(table: Table, candidate: Candidate, node: Node, groups: Groups | None) -> tuple[float, str]:
    """How much there is to see, and what. The constants were set by eye; docs/charts.md says on which tables."""
    query, family = candidate.query, candidate.family
    if family == Family.MAP:
        spots = len(np.unique(node.x + 1j * node.y))
        return min(1.0, 0.6 + spots / 1000), f"{spots:,} different places"
    if family == Family.SCATTER:
        return _correlation(node)
    if family == Family.HISTOGRAM:
        fullest = node.y.max() / node.y.sum()
        evidence = min(1.0, 1.5 - 1.2 * fullest) * min(1.0, 0.6 + _spread(node.y))
        return evidence, f"the fullest of {len(node.x)} bins holds {fullest:.0%} of the rows"
    if np.ptp(node.y) == 0:
        return 0.1, "all values are equal"
    evidence, finding = _differences(table, query, node, groups)
    if family in (Family.TIMELINE, Family.CURVE) or query.mark == "line":
        # A lack of change over time is news too, so a time line keeps more of its appeal than other charts do.
        return _with_course(node, max(evidence, 0.55) if family == Family.TIMELINE else evidence, finding)
    return evidence * (np.sqrt(order.match_quality(node)) if query.mark == "bar" else 1), finding


def _correlation(node: Node) -> tuple[float, str]:
    fit = node.correlation
    if abs(fit.value) > 0.98:
        return 0.6, f"one all but determines the other ({fit.kind} correlation {fit.value:.2f})"
    beyond_chance = max(0.0, abs(fit.value) - 1 / np.sqrt(len(node.x)))
    return 0.5 + 0.5 * min(1.0, beyond_chance / 0.7), f"{fit.kind} correlation {fit.value:.2f}"


def _differences(table: Table, query: Visualization, node: Node, groups: Groups | None) -> tuple[float, str]:
    """How far the values differ from each other, beyond noise."""
    effect = groups.effect(table.fields[query.y.column]) if groups and query.y.column and node.averaged else None
    if effect:
        explained, signal = effect
        evidence = 0.25 + 0.75 * signal * min(1.0, 0.7 + 1.2 * np.sqrt(explained))
        if explained > 0.98:  # y is an attribute of x, as a distance is of a destination
            evidence *= 0.6
        return evidence, f"{query.x} explains {explained:.1%} of the variance of {query.y.column}"
    spread, signal = _spread(node.y), 1.0
    if groups and query.y == COUNT:
        signal = max(0.0, 1 - node.y.mean() / node.y.var())  # counts vary by their square root through chance alone
    return 0.4 + 0.6 * signal * min(1.0, 0.65 + spread), f"values differ by {spread:.0%} of their mean"


def _with_course(node: Node, evidence: float, finding: str) -> tuple[float, str]:
    """A line keeps its evidence if it follows a trend, and else loses some by how jagged it is."""
    if curve := trend(node.x, node.y):
        return evidence, f"{finding}, with a {'rising' if curve.value > 0 else 'falling'} trend ({curve.kind})"
    smooth = max(0.0, pearson(node.y[:-1], node.y[1:]))
    if smooth >= 0.7:
        finding += ", in a smooth pattern"
    return evidence * (0.62 + 0.38 * min(1.0, smooth / 0.8) ** 2), finding


def _with_series(
    table: Table, candidate: Candidate, whole: Groups, split: Groups, evidence: float, finding: str
) -> tuple[float, str]:
    """Series earn their clutter only if they differ."""
    query = candidate.query
    if query.y.column:
        before, after = (groups.effect(table.fields[query.y.column]) for groups in (whole, split))
        gain = (after[0] if after else 1.0) - (before[0] if before else 1.0)
    else:
        gain = _association(whole, split, Groups([table.fields[str(query.series)].values]))
    if gain < 0.05 or len(split.x) == len(whole.x):
        return evidence * 0.7, finding
    return max(evidence, 0.6) + min(0.4, gain), f"{finding}; it differs by {query.series}"


def _association(first: Groups, both: Groups, second: Groups) -> float:
    """The mutual information of two groupings, as a share of the second's entropy, less what chance gives."""
    one, joint, other = map(_entropy, (first, both, second))
    return (one + other - joint - len(both.x) / (2 * both.rows)) / other if both.rows else 0.0


def _entropy(groups: Groups) -> float:
    shares = groups.counts / groups.rows
    return float(-shares @ np.log(shares))


def _spread(values: Floats) -> float:
    return float(values.std() / np.abs(values).mean())
