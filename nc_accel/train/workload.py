"""Real queries, as the requests that they would make of a model that is yet to be trained."""

import random
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from nc_accel.catalog.connect import Connection
from nc_accel.engines.model import Model
from nc_accel.engines.request import Request
from nc_accel.planner.offline import requests_for
from nc_accel.planner.refusal import Refusal
from nc_accel.template.bins import Dimension, Measure
from nc_accel.template.source import Source
from nc_accel.template.spec import Template
from nc_accel.train.queries import use_time_zone

MAX_STATEMENTS = 2000
"""A longer workload is sampled."""


@dataclass
class Workload:
    """What a template can answer of some statements, repeats included."""

    statements: list[str] = field(default_factory=list)
    requests: list[Request] = field(default_factory=list)
    refusal: str | None = None
    """The commonest reason for which a statement was left out."""


def plan_workload(
    conn: Connection,
    template: Template,
    source: Source,
    dimensions: tuple[Dimension, ...],
    measures: tuple[Measure, ...],
    statements: Sequence[str],
) -> Workload:
    """Planning the result's own statements keeps their order, so that a refresh trains on what the training did."""
    untrained: Any = None
    model = Model(template, source, dimensions, measures, 0, datetime.now(UTC), untrained, untrained)
    # A query on a view's tables can match too, so only a plain table's name is sure to appear.
    name = "" if source.definition else source.name.lower().replace('"', '""')
    relevant = [statement for statement in statements if name in statement.lower()]
    if len(relevant) > MAX_STATEMENTS:
        relevant = random.Random(0).sample(relevant, MAX_STATEMENTS)
    workload = Workload()
    refusals: Counter[str] = Counter()
    with conn.transaction(force_rollback=True):
        conn.execute("SET TRANSACTION READ ONLY")
        use_time_zone(conn, model)
        for statement, times in Counter(relevant).items():
            try:
                workload.requests += requests_for(conn, model, statement) * times
            except Refusal as refusal:
                refusals[refusal.reason] += times
            else:
                workload.statements += [statement] * times
    workload.refusal = max(refusals, key=refusals.__getitem__, default=None)
    return workload
