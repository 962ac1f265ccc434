"""A model's true error, on fresh queries that Postgres answers too."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from nc_accel.catalog.connect import Connection
from nc_accel.engines.estimate import error_by_group
from nc_accel.engines.model import Model
from nc_accel.engines.network import Json
from nc_accel.planner import offline
from nc_accel.planner.refusal import Refusal
from nc_accel.train.assess import LEAST_ROWS_FOR_MEAN, relative_absolute_error
from nc_accel.train.budget import Progress
from nc_accel.train.queries import Query, dashboard_queries, use_time_zone

Values = dict[tuple[Any, ...], float]

_ROUNDING = 1e-9
"""Float sums depend on their order, so that even exact answers differ by a little."""


@dataclass(frozen=True)
class _Trial:
    query: Query
    route: str
    bound: float
    error: float
    pairs: list[tuple[float, float]]
    """Estimate and truth, for each group that counts towards the RAE."""


def values_by_group(rows: Iterable[Sequence[Any]], keys: int, column: int | None = None) -> Values:
    """One aggregate of an answer whose first `keys` columns name the groups. NULL counts as 0."""
    return {_group(row[:keys]): float(row[keys if column is None else column] or 0) for row in rows}


def evaluate(
    conn: Connection,
    model: Model,
    *,
    queries: int = 200,
    seed: int = 0,
    max_error: float = 0.02,
    engine: str = "auto",
    progress: Progress | None = None,
) -> Json:
    """Reports the answers that these settings give, and under `network`, those of the network with no limit."""
    use_time_zone(conn, model)
    routed: list[_Trial] = []
    forced: list[_Trial] = []
    refusals: Counter[str] = Counter()
    for done, query in enumerate(dashboard_queries(model, queries, seed)):
        if progress:
            progress("asking Postgres and the model", done / queries)
        counted = query.selecting(f"{query.function}({query.argument})", f"count({query.argument})")
        truth = conn.execute(counted.encode()).fetchall()
        try:
            answer = offline.answer(conn, model, query.sql, max_error=max_error, engine=engine)
            routed.append(_trial(query, answer, truth))
        except Refusal as refusal:
            refusals[str(refusal.why)] += 1
        with suppress(Refusal):
            answer = offline.answer(conn, model, query.sql, max_error=math.inf, engine="network")
            forced.append(_trial(query, answer, truth))
    routes = Counter(trial.route for trial in routed) + Counter(postgres=refusals.total())
    return {
        "template": model.template.name,
        "queries": queries,
        "seed": seed,
        "max_error": max_error,
        "engine": engine,
        "routes": {route: routes[route] / queries for route in ("rollup", "network", "postgres")},
        "refusals": dict(refusals.most_common()),
        **_breakdown(routed),
        "network": _breakdown(forced),
    }


def _group(keys: Sequence[Any]) -> tuple[Any, ...]:
    """NaN is one group, though it is not equal to itself."""
    return tuple("NaN" if key != key else key for key in keys)


def _trial(query: Query, answer: offline.Answer, rows: Sequence[Sequence[Any]]) -> _Trial:
    keys = len(query.keys)
    estimate, truth = values_by_group(answer.rows, keys), values_by_group(rows, keys)
    groups = {*estimate, *truth}
    if query.function == "avg":
        groups = {group for group, count in values_by_group(rows, keys, -1).items() if count >= LEAST_ROWS_FOR_MEAN}
    pairs = [(estimate.get(group, 0.0), truth.get(group, 0.0)) for group in groups]
    return _Trial(query, str(answer.route), answer.error_bound, error_by_group(estimate, truth), pairs)


def _breakdown(trials: Sequence[_Trial]) -> Json:
    by_function = {
        name: [trial for trial in trials if trial.query.function == name] for name in ("count", "sum", "avg")
    }
    aggregates = {name: {**_summary(some), "rae": _rae(some)} for name, some in by_function.items() if some}
    return {**_summary(trials), "rae": _rae(by_function["count"]), "aggregates": aggregates}


def _summary(trials: Sequence[_Trial]) -> Json:
    errors = sorted(trial.error for trial in trials)
    held = [trial.error <= trial.bound + _ROUNDING for trial in trials if trial.route == "network"]
    return {
        "answers": len(trials),
        "median_error": errors[len(errors) // 2] if errors else None,
        "p95_error": errors[math.ceil(0.95 * len(errors)) - 1] if errors else None,
        "coverage": sum(held) / len(held) if held else None,
    }


def _rae(trials: Sequence[_Trial]) -> float | None:
    """The mean of each measure's own RAE, since their units differ."""
    by_measure: dict[str, list[tuple[float, float]]] = defaultdict(list)
    for trial in trials:
        by_measure[trial.query.argument] += trial.pairs
    found = [relative_absolute_error(*np.array(pairs).T) for pairs in by_measure.values() if pairs]
    ratios = [ratio for ratio in found if ratio is not None]
    return float(np.mean(ratios)) if ratios else None
