"""A table with correlations, skew and NULLs, and requests drawn otherwise than training draws them."""

import itertools
from datetime import UTC, datetime
from types import SimpleNamespace
from unittest import mock

import numpy as np

from nc_accel.engines.estimate import error_of, spread_out
from nc_accel.engines.request import ROWS, Grouping, Op, Request, Stat
from nc_accel.template.describe import describe
from nc_accel.template.spec import Template
from nc_accel.train import budget
from nc_accel.train.labels import read_cube
from nc_accel.train.pipeline import fit_model

NOW = datetime(2024, 6, 1, tzinfo=UTC)
DIMENSIONS = {"at": {"grain": "hour"}, "shop": {}, "region": {}, "price": {"step": 10}}
MEASURES = ("price", "profit")
SUM, MEAN, COUNT = (Stat(op, "profit") for op in (Op.SUM, Op.MEAN, Op.COUNT))
STATS = (ROWS, COUNT, SUM, MEAN, Stat(Op.SUM, "price"), Stat(Op.MEAN, "price"))


def fill(db, table, rows, start="2024-01-01", days=30, shops=12, seed=0.5):
    """A third of the prices lie on the edge of a bin."""
    db.execute(
        f"CREATE TABLE IF NOT EXISTS {table} (at timestamp, shop text, region int, price numeric(6,2), profit float8)"
    )
    db.execute("SELECT setseed(%s)", [seed])
    db.execute(
        f"""INSERT INTO {table}
        SELECT timestamp '{start}' + day * interval '1 day' + (6 + 8 * random() + shop * random() / 2) * interval '1h',
            nullif('shop ' || shop, 'shop 7'), shop / 3 + (random() < 0.2)::int, price,
            CASE WHEN random() > 0.03 * (shop % 4) THEN price / 5 + shop - 4 + 6 * random() END
        FROM (
            SELECT *, CASE WHEN random() < 0.33 THEN 30 ELSE (20 + 8 * shop) * random() END AS price
            FROM (
                SELECT floor({days} * sqrt(random())) AS day, floor({shops} * random() ^ 2)::int AS shop
                FROM generate_series(1, {rows})
            ) AS drawn
        ) AS priced"""
    )


def read(db, template, **options):
    with db.transaction():
        db.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY")
        return read_cube(db, template, describe(db, template.table), **options)


def steady_clock():
    """Each look at the clock takes 10 ms, so that a training does the same work on any machine under any load."""
    ticks = itertools.count()
    return mock.patch.object(budget, "time", SimpleNamespace(monotonic=lambda: next(ticks) / 100))


def train(db, table, dimensions, measures=(), keys=None, **options):
    template = Template(name=table, table=table, dimensions=dimensions, measures=measures, **keys or {})
    cube = read(db, template)
    with steady_clock():
        model, report = fit_model(template, describe(db, table), cube, NOW, **{"seconds": 0.5} | options)
    return SimpleNamespace(model=model, cube=cube, report=report)


def by(dimension, axis=0):
    return Grouping(dimension.axes[axis].codes, len(dimension.axes[axis].keys))


def requests(dimensions, seed, count, stats=STATS):
    rng = np.random.default_rng(seed)
    for _ in range(count):
        masks, groupings = {}, {}
        for d in rng.permutation(len(dimensions))[: rng.integers(1, 4)].tolist():
            axis = dimensions[d].axes[rng.integers(len(dimensions[d].axes))]
            low, high = np.sort(rng.integers(len(axis.keys), size=2))
            passes = (
                (axis.codes >= low) & (axis.codes <= high) if rng.random() < 0.6 else np.isin(axis.codes, (low, high))
            )
            masks[d] = passes.astype(np.float32)
        for d in rng.permutation(len(dimensions))[: rng.choice((0, 1, 1, 2))].tolist():
            groupings[d] = by(dimensions[d], rng.integers(len(dimensions[d].axes)))
        yield Request(masks, groupings, stats)


def judge(model, request, truth):
    """Whether all bounds hold, whether all margins do, and the largest bound."""
    cells = model.estimator.answer(request, model.rollups)
    bounded = within = True
    for stat in request.stats:
        shown = spread_out(cells, request, stat)
        bounded &= error_of(shown, truth[stat]) <= cells.bounds[stat]
        within &= (
            np.abs(shown - truth[stat])[spread_out(cells, request, ROWS) > 0] <= cells.margins[stat] + 1e-9
        ).all()
    return bounded, within, max(cells.bounds.values())
