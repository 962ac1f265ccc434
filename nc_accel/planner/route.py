"""Chooses who answers: a small rollup; else the network, if within `max_error`; else a large rollup; else Postgres."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from nc_accel.engines.model import Model
from nc_accel.engines.request import Cells, Request, Unanswerable
from nc_accel.planner.asks import Asking, Compute
from nc_accel.planner.bounds import Unbounded
from nc_accel.planner.refusal import Refusal, Why
from nc_accel.planner.settings import Settings

QUICK_SCAN = 0.0005
"""Seconds. A rollup scan that costs no more is preferred to any estimate, and runs on the event loop."""

_INLINE_GROUPS = 5_000


@dataclass
class Question:
    request: Request
    split: Refusal | None
    """Set when a filter splits a bin."""
    no_network: Refusal | None
    """Set when only exact cells will do."""
    bound: Callable[[Cells], Asking[float]] | None
    """The error bound of the statement, given estimated cells. None if it has none."""


def route(model: Model, question: Question, settings: Settings) -> Asking[tuple[Cells, float]]:
    """The cells, and the error bound of the answer made from them."""
    request = question.request
    scan = model.rollups.find(request) if settings.engine != "network" and not question.split else None
    if scan and scan.cost <= QUICK_SCAN:
        return scan.run(), 0.0
    declined = None
    if settings.engine != "rollup":
        try:
            return (yield from _estimate(model, question, settings.max_error))
        except Refusal as refusal:
            declined = refusal
    if scan:
        return (yield Compute(scan.run)), 0.0
    if question.split:
        reason = question.split.reason + (f" ({declined.reason})" if declined else "")
        raise Refusal(Why.SPLIT, reason)
    if declined and settings.engine == "network":
        raise declined
    names = ", ".join(model.dimensions[at].name for at in sorted({*request.masks, *request.groupings}))
    reason = f"no rollup covers {names or 'the table'}; raise max_size in the template and train again"
    if declined:
        raise Refusal(declined.why, f"{declined.reason}; and {reason}")
    raise Refusal(Why.ENGINE, reason)


def _estimate(model: Model, question: Question, max_error: float) -> Asking[tuple[Cells, float]]:
    if question.no_network:
        raise question.no_network
    request, bound = question.request, math.inf
    cause = "it joins, regroups or conditionally aggregates the estimates"
    if question.bound or max_error == math.inf:
        try:
            if math.prod(grouping.size for grouping in request.groupings.values()) > _INLINE_GROUPS:
                cells = yield Compute(lambda: model.estimator.answer(request, model.rollups))
            else:
                cells = model.estimator.answer(request, model.rollups)
            if cells.exact:
                return cells, 0.0
            if question.bound:
                cause = "the values are too small or too uncertain"
                bound = yield from question.bound(cells)
        except Unanswerable as error:
            raise Refusal(Why.ENGINE, f"the network cannot answer: {error}") from None
        except Unbounded as error:
            cause = str(error)
        if bound <= max_error:
            return cells, bound
    if bound < math.inf:
        reason = f"the network's error bound, {bound:.3g}, is above max_error = {max_error:g}; raise nc_accel.max_error"
    else:
        reason = f"the network has no error bound for this query, as {cause}; max_error = 'Infinity' accepts that"
    raise Refusal(Why.ERROR_BOUND, reason)
