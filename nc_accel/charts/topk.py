"""Picks the top k, judging a column's charts only when one of them could be next.

A chart's score is at most its prior, and its novelty only falls as others are picked. So the tournament between
columns may skip one whose best prior, times novelty, is below the best score seen, and still picks what judging
every chart would.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from nc_accel.charts.judge import Judged
from nc_accel.charts.language import TimeUnit, Visualization
from nc_accel.charts.rules import Candidate, Family

# What a chart overlaps with an earlier pick by, if it has the same...
SAME_FAMILY = 0.15
SAME_AXIS = 0.12
SAME_MEASURE = 0.08
SAME_COLUMNS = 0.6


@dataclass(frozen=True)
class Pick:
    chart: Judged
    novelty: float
    """What its overlap with the earlier picks leaves of its score."""

    @property
    def score(self) -> float:
        return self.chart.score * self.novelty


def overlap(candidate: Candidate, earlier: Candidate) -> float:
    """From 0 if the two have nothing in common to infinity for a near-duplicate."""
    one, other = candidate.query, earlier.query
    families = {candidate.family, earlier.family}
    total = SAME_FAMILY * (len(families) == 1)
    if _subject(one) == _subject(other) and _cycle(one) == _cycle(other):
        # Points say more than their averages do, and a stack more than its total.
        adds = families == {Family.SCATTER, Family.CURVE} or (Family.STACK in families and one.series != other.series)
        return total + SAME_COLUMNS if adds else math.inf
    if Family.STACK in families and set(one.columns) == set(other.columns):
        return math.inf
    if families == {Family.MAP}:
        return total + SAME_COLUMNS
    if one.x == other.x and Family.SCATTER not in families:
        total += SAME_AXIS if _cycle(one) == _cycle(other) else SAME_AXIS / 3
    shown = _shown(candidate)
    return total + SAME_MEASURE * len(shown & _shown(earlier)) / len(shown)


def _subject(query: Visualization) -> set[str | None]:
    return {query.x, *(value.column for value in query.ys)}


def _cycle(query: Visualization) -> TimeUnit | None:
    return query.transform if isinstance(query.transform, TimeUnit) and query.transform.cyclic else None


def _shown(candidate: Candidate) -> set[str | None]:
    """The measures in a chart; None stands for the count of rows."""
    query = candidate.query
    if candidate.family == Family.HISTOGRAM:
        return {query.x}
    return _subject(query) if query.mark == "scatter" else {value.column for value in query.ys}


def top_k(candidates: Sequence[Candidate], k: int, judge: Callable[[list[Candidate]], list[Judged]]) -> list[Pick]:
    """`judge` is called at most once for each x column, with all of that column's candidates."""
    place = {candidate: index for index, candidate in enumerate(candidates)}
    overlaps = dict.fromkeys(candidates, 0.0)
    waiting = defaultdict(list)
    for candidate in overlaps:
        waiting[candidate.query.x].append(candidate)
    ready: list[Judged] = []
    picks: list[Pick] = []
    while len(picks) < k:
        offers = (Pick(chart, 1 / (1 + overlaps[chart.candidate])) for chart in ready)
        best = max(offers, key=lambda pick: (pick.score, -place[pick.chart.candidate]), default=None)
        bounds = {
            x: max(chart.prior * (1 / (1 + overlaps[chart])) for chart in charts) for x, charts in waiting.items()
        }
        if bounds and (best is None or max(bounds.values()) >= best.score):
            ready += judge(waiting.pop(max(bounds, key=bounds.__getitem__)))
            continue
        if best is None or best.score == 0:
            break
        picks.append(best)
        for candidate in overlaps:
            overlaps[candidate] += overlap(candidate, best.chart.candidate)
    return picks
