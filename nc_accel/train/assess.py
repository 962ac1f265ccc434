"""A finished estimator's error on fresh states, for the closing report."""

from collections import defaultdict

import numpy as np

from nc_accel.engines.estimate import Dense, count_behind, error_of, spread_out
from nc_accel.engines.estimator import Estimator
from nc_accel.engines.network import Json
from nc_accel.engines.request import Op, Request, Stat, Unanswerable
from nc_accel.engines.rollup import Rollups
from nc_accel.train.budget import Budget
from nc_accel.train.examiner import Examiner

LEAST_ROWS_FOR_MEAN = 100
"""The RAE of AVG leaves out smaller groups."""


def relative_absolute_error(shown: Dense, truth: Dense) -> float | None:
    """The paper's RAE, `sum |shown - truth| / sum |truth - mean(truth)|`. None where the truth does not vary."""
    variation = float(np.abs(truth - truth.mean()).sum()) if len(truth) else 0.0
    return float(np.abs(shown - truth).sum()) / variation if variation > 0 else None


def aggregate_name(stat: Stat) -> str:
    return "count(*)" if stat.measure is None else f"{'avg' if stat.op is Op.MEAN else stat.op.value}({stat.measure})"


def assess(estimator: Estimator, rollups: Rollups, examiner: Examiner, budget: Budget) -> Json:
    """Each aggregate of each state is one answer. Those that a rollup proves empty are left out."""
    pairs: dict[Stat, list[tuple[Dense, Dense]]] = defaultdict(list)
    errors, bounds, states = [], [], 0
    for request, truth in examiner.draw(budget, "checking", least=64, most=1500):
        states += 1
        for stat in request.stats:
            try:
                cells = estimator.answer(Request(request.masks, request.groupings, (stat,)), rollups)
            except Unanswerable:
                continue
            if cells.bounds[stat] == 0 and not len(cells):
                continue
            shown = spread_out(cells, request, stat)
            errors.append(error_of(shown, truth[stat]))
            bounds.append(cells.bounds[stat])
            rows = truth[count_behind(stat)]
            judged = rows >= LEAST_ROWS_FOR_MEAN if stat.op is Op.MEAN else (rows > 0) | (shown != 0)
            pairs[stat].append((shown[judged], truth[stat][judged]))

    def share(holds: np.ndarray) -> float | None:
        return float(holds.mean()) if len(holds) else None

    error, bound = np.array(errors), np.array(bounds)
    return {
        "held_out_states": states,
        "rae": {
            aggregate_name(stat): relative_absolute_error(*(np.concatenate(side) for side in zip(*both, strict=True)))
            for stat, both in pairs.items()
        },
        "coverage": share(error <= bound),
        "within_2_percent": share(error <= 0.02),
        "within_5_percent": share(error <= 0.05),
        "answered_at_2_percent": share(bound <= 0.02),
        "answered_at_5_percent": share(bound <= 0.05),
    }
