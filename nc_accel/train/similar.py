"""From a condition in SQL to the stored selections that a network holds to be most like it."""

from collections.abc import Sequence
from typing import get_args

import numpy as np
import sqlglot
from numpy.typing import NDArray
from sqlglot import exp

from nc_accel.catalog.connect import Connection
from nc_accel.catalog.embeddings import nearest, require_pgvector, store_embeddings
from nc_accel.catalog.selections import title
from nc_accel.catalog.store import Catalog
from nc_accel.engines.latent import spaces
from nc_accel.engines.model import Model
from nc_accel.engines.network import Json
from nc_accel.engines.neuralcubes.boxes import boxes_of
from nc_accel.engines.request import Request, Unanswerable
from nc_accel.errors import NcAccelError
from nc_accel.planner.offline import requests_for
from nc_accel.planner.refusal import Refusal
from nc_accel.template.bins import Dimension
from nc_accel.template.spec import Part
from nc_accel.train.queries import use_time_zone


def similar(conn: Connection, catalog: Catalog, name: str, condition: str, count: int) -> list[Json]:
    """For each axis or pair that the condition restricts, its `count` nearest other selections."""
    version = catalog.entry(name).trained()
    model = catalog.load_version(version)
    period = model.estimator.periods[0]
    found = spaces(period.network, period.dimensions)
    if not found:
        raise NcAccelError(f'{name} is an LVI, which has no latent space; use model = "product" or "neuralcubes"')
    require_pgvector(catalog.conn)
    masks = _request(conn, model, condition).masks
    chosen = [
        _by_axis(dimension, masks[d][period.places[d]] if d in masks else None)
        for d, dimension in enumerate(period.dimensions)
    ]
    store_embeddings(catalog.conn, version, model)
    results = []
    for number, space in enumerate(found):
        selection = np.concatenate([chosen[d][a] for d, a in space.axes])[None]
        if selection.all():
            continue
        neighbours = nearest(catalog.conn, version, number, space.embed(selection)[0], count + 1)
        others = [x for x in neighbours if (space.many_hot(np.array([x.ranges])) != selection).any()][:count]
        results.append(
            {
                "space": title(space, period.dimensions),
                "coordinates": space.project(selection)[0].tolist(),
                "similar": [{"selection": x.selection, "distance": x.distance} for x in others],
            }
        )
    if not results:
        raise NcAccelError(f"{condition!r} passes every bin, so it selects nothing to compare; narrow it")
    return results


def _request(conn: Connection, model: Model, condition: str) -> Request:
    try:
        parsed = sqlglot.parse(condition, read="postgres")
    except sqlglot.errors.SqlglotError:
        parsed = []
    if len(parsed) != 1 or not isinstance(parsed[0], exp.Condition):
        raise NcAccelError(f'{condition!r} is not an SQL condition, such as "hour between 7 and 9"')
    where = parsed[0].transform(lambda node: _with_parts(node, model)).sql("postgres", comments=False)
    try:
        with conn.transaction(force_rollback=True):
            conn.execute("SET TRANSACTION READ ONLY")
            use_time_zone(conn, model)
            requests = requests_for(conn, model, f"SELECT count(*) FROM {model.source.sql} WHERE {where}")
    except Refusal as refusal:
        raise NcAccelError(f"{condition!r} is not a selection of {model.template.name}: {refusal.reason}") from None
    if len(requests) != 1 or requests[0].groupings:
        raise NcAccelError(f"{condition!r} is not a selection; give each dimension its own condition, joined by AND")
    return requests[0]


def _with_parts(node: exp.Expr, model: Model) -> exp.Expr:
    """Reads a bare `hour`, where the table has no such column, as that part of the template's time."""
    if not isinstance(node, exp.Column) or (part := node.name.lower()) not in get_args(Part):
        return node
    times = [x.name for x in model.dimensions if x.column.kind.is_time]
    if not times or model.source.column(part) or model.source.column(node.name):
        return node
    if len(times) > 1:
        raise NcAccelError(f"{part} may be that of {' or '.join(times)}; write extract({part} FROM {times[0]})")
    return exp.Extract(this=exp.var(part), expression=exp.column(times[0], quoted=True))


def _by_axis(dimension: Dimension, mask: NDArray[np.float32] | None) -> Sequence[NDArray[np.bool_]]:
    """[axes][positions] A bin that the condition splits counts as selected."""
    try:
        boxes = boxes_of(dimension, None if mask is None else np.ceil(mask), None)
    except Unanswerable:
        raise NcAccelError(f"the condition on {dimension.name} is too intricate; use a range or a list") from None
    if not len(boxes.groups):
        raise NcAccelError(f"the condition passes no value of {dimension.name}")
    return [np.logical_or.reduce(sets) for sets in boxes.sets]
