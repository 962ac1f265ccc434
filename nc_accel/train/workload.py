"""Real queries, as the requests that they would make of a model that is yet to be trained."""

import random
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from nc_accel.catalog.connect import Connection
from nc_accel.engines.model import Model
from nc_accel.engines.request import Request
from nc_accel.planner.offline import requests_for
from nc_accel.planner.refusal import Refusal
from nc_accel.template.source import Source
from nc_accel.template.spec import Template
from nc_accel.train.cube import Cube
from nc_accel.train.queries import use_time_zone

MAX_STATEMENTS = 2000
"""A longer workload is sampled."""


def requests_in(
    conn: Connection, template: Template, source: Source, cube: Cube, statements: Sequence[str]
) -> tuple[list[Request], str | None]:
    """The requests, repeats included, and the commonest reason for which a statement gave none."""
    untrained: Any = None
    model = Model(template, source, cube.dimensions, cube.measures, 0, datetime.now(UTC), untrained, untrained)
    # A query on a view's tables can match too, so only a plain table's name is sure to appear.
    name = "" if source.definition else source.name.lower().replace('"', '""')
    relevant = [statement for statement in statements if name in statement.lower()]
    rng = random.Random(0)
    requests: list[Request] = []
    refusals: Counter[str] = Counter()
    with conn.transaction(force_rollback=True):
        conn.execute("SET TRANSACTION READ ONLY")
        use_time_zone(conn, model)
        for statement, times in Counter(rng.sample(relevant, min(len(relevant), MAX_STATEMENTS))).items():
            try:
                requests += requests_for(conn, model, statement) * times
            except Refusal as refusal:
                refusals[refusal.reason] += times
    return requests, next((reason for reason, _ in refusals.most_common(1)), None)
