"""The partial order: a chart beats another if it is no worse in match (M), transformation (Q) and columns (W)."""

from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from nc_accel.charts.features import Node, trend
from nc_accel.charts.fields import Floats


def match_quality(node: Node) -> float:
    """M: how well the mark suits the data (the paper's equations 1 to 4)."""
    distinct = len(np.unique(node.x))
    if distinct < 2:
        return 0.0
    if node.mark == "bar":
        return min(1.0, 20 / distinct)
    if node.mark == "scatter":
        return abs(node.correlation.value)
    if node.mark == "line":
        return float(trend(node.x, node.y) is not None)
    if node.averaged or node.y.min() < 0 or node.y.sum() == 0:
        return 0.0
    shares = node.y[node.y > 0] / node.y.sum()
    return min(1.0, 10 / distinct) * float(-(shares @ np.log(shares)))


def transform_quality(points: int, rows: int) -> float:
    """Q: how far the transformation condenses the table."""
    return 1 - points / max(rows, points, 1)


def column_weights(charts: Sequence[Collection[str]]) -> list[float]:
    """W of each chart: the sum, over its columns, of the share of all charts that use the column."""
    uses = Counter(name for columns in charts for name in columns)
    return [sum(uses[name] for name in columns) / len(charts) for columns in charts]


def factors(nodes: Sequence[Node], columns: Sequence[Collection[str]]) -> Floats:
    """[charts, 3] M, Q and W, with M relative to the best chart of the same mark."""
    match, marks = np.array([match_quality(node) for node in nodes]), np.array([node.mark for node in nodes])
    for mark in set(marks):
        match[marks == mark] /= match[marks == mark].max() or 1
    quality = [transform_quality(len(node.x), node.rows) for node in nodes]
    return np.column_stack([match, quality, column_weights(columns)])


def dominance(points: Floats) -> NDArray[np.bool_]:
    """[charts, charts] Whether the row's chart is strictly better than the column's.

    As in quicksort, a pivot splits the charts. Those better than it beat those worse without being compared.
    """
    beats = np.zeros((len(points), len(points)), dtype=bool)

    def compare(left: NDArray[np.intp], right: NDArray[np.intp]) -> None:
        gaps = points[left, None] - points[None, right]
        no_worse, no_better = (gaps >= 0).all(axis=2), (gaps <= 0).all(axis=2)
        beats[np.ix_(left, right)] = no_worse & ~no_better
        beats[np.ix_(right, left)] = (no_better & ~no_worse).T

    pending = [np.arange(len(points))]
    while pending:
        part = pending.pop()
        if len(part) < 2:
            continue
        pivot, rest = part[:1], part[1:]
        compare(pivot, rest)
        above, below = beats[rest, pivot[0]], beats[pivot[0], rest]
        better, worse, others = rest[above], rest[below], rest[~above & ~below]
        beats[np.ix_(better, worse)] = True
        compare(others, rest[above | below])
        pending += [better, worse, others]
    return beats


def graph(points: Floats) -> dict[tuple[int, int], float]:
    """The weight of each edge from a better chart to a worse one, without edges that a longer path implies."""
    beats = dominance(points)
    steps = beats.astype(np.float32)
    edges = np.argwhere(beats & (steps @ steps == 0)).tolist()
    return {(better, worse): float(np.mean(points[better] - points[worse])) for better, worse in edges}


def scores(points: Floats) -> Floats:
    """S: over a chart's edges, the sum of the weight and the worse chart's score."""
    total = np.zeros(len(points))
    # In lexicographic order every chart follows all that it beats.
    for (better, worse), weight in sorted(graph(points).items(), key=lambda edge: tuple(points[edge[0][0]])):
        total[better] += weight + total[worse]
    return total
