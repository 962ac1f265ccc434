"""The NeuralCubes paper's experiments: each engine on the paper's states, beside a uniform sample of its size."""

import json
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import psycopg

from nc_accel.catalog.store import Catalog
from nc_accel.engines.estimate import error_of
from nc_accel.engines.network import Json
from nc_accel.proxy.server import ProxyConfig, running
from nc_accel.template.files import template_data
from nc_accel.template.options import HEIGHT
from nc_accel.template.spec import Template
from nc_accel.train import job
from training.papers.exam import judge
from training.papers.lab import Experiment, Lab, changed, clock, example

FLIGHTS = example("flights_2001_paper")
TAXI = Template(
    name="taxi",
    table="taxi",
    dimensions={name: example("taxi").dimensions[name] for name in ("pickup_datetime", "pickup_lon", "pickup_lat")},
)
BRIGHTKITE = changed(
    example("brightkite_lvi"),
    model="product",
    views=None,
    dimensions={
        "weekday": {},
        "hour": {},
        "lon": {"bins": 20, "range": [-126, -66]},
        "lat": {"bins": 20, "range": [24, 49]},
    },
)
SPLOM_BINS = (10, 20, 30, 40, 50)
SHARES = (0.001, 0.01, 0.1, 1.0)
WIDTHS = (16, 48, 128, 256)
STATE_COUNTS = (256, 1024, 4096)
SEEDS = (1, 2, 3)

_QUERY = """/*+ APPROX(max_error=1, engine=network) */ SELECT extract(hour FROM dep_time), count(*) FROM flights_2001
WHERE extract(month FROM dep_time) BETWEEN 2 AND 4 AND distance >= 500 AND delay < 30 GROUP BY 1"""


def experiments() -> dict[str, Experiment]:
    found: dict[str, Experiment] = {"flights.neuralcubes": partial(flights, "neuralcubes", 570)}
    found["flights.product"] = partial(flights, "product", 150)
    small = {"taxi": TAXI, "brightkite": BRIGHTKITE} | {f"splom{bins}": splom(bins) for bins in SPLOM_BINS}
    for name, template in small.items():
        found[f"{name}.neuralcubes"] = partial(run, changed(template, model="neuralcubes"), 30)
        found[f"{name}.product"] = partial(run, template, 15)
    # With a range on every other axis, the tables of flights, and of SPLOM from 30 bins, are more than a view may hold.
    found["flights.lvi"] = partial(run_lvi, dashboard(FLIGHTS, 3), 150)
    found["taxi.lvi"] = partial(run_lvi, dashboard(TAXI, 4), 60)
    found["brightkite.lvi"] = partial(run_lvi, dashboard(BRIGHTKITE, 3), 30)
    for bins in SPLOM_BINS:
        found[f"splom{bins}.lvi"] = partial(run_lvi, dashboard(splom(bins), 4 if bins < 30 else 3, hidden=[12]), 30)
    for share in SHARES:
        found[f"rows.{share}"] = partial(sweep, share, {}, 0)
    for width in WIDTHS:
        layers = {"encoder": [width // 2, width * 3 // 16], "pair_encoder": [width * 3 // 2, width // 2]}
        found[f"width.{width}"] = partial(sweep, 0.1, layers | {"regressor": [width, width // 2]}, 0)
    for count in STATE_COUNTS:
        found[f"states.{count}"] = partial(sweep, 0.1, {"states": count}, 0)
    for seed in SEEDS:
        found[f"seed.{seed}"] = partial(sweep, 0.1, {}, seed)
    found["option.adam-sgd"] = partial(sweep, 0.1, {"schedule": "adam-sgd"}, 0)
    found["option.start-first"] = partial(sweep, 0.1, {"ranges": "start-first"}, 0)
    return found


def splom(bins: int) -> Template:
    return Template.model_validate(
        {"name": "splom", "table": "splom", "dimensions": {f"a{i}": {"bins": bins} for i in range(5)}}
    )


def run(template: Template, seconds: float, lab: Lab, seed: int = 0) -> Json:
    network, took = lab.fit(template, seconds, seed)
    return took | judge(lab, template, network)


def run_lvi(template: Template, seconds: float, lab: Lab) -> Json:
    """With `ranges`, the most that a view selects on, if some view ignores a dimension."""
    views = (template.views or {}).values()
    is_whole = all(len(view.select) + len(view.by) == len(template.dimensions) for view in views)
    return run(template, seconds, lab) | {"ranges": None if is_whole else max(len(view.select) for view in views)}


def dashboard(template: Template, ranges: int, **options: Any) -> Template:
    """The test's charts as an LVI's views, each under at most that many ranges.

    A range on a part of a time would be many ranges of its bins, so each part is a column, as in the LVI paper.
    """
    table = template.table
    dimensions: Json = {}
    for name, spec in template_data(template)["dimensions"].items():
        if "parts" in spec:
            table, dimensions = f"{table}_parts", dimensions | {part: {} for part in spec["parts"]}
        else:
            dimensions[name] = spec
    charts: list[list[str]] = []
    for name in dimensions:
        if name.endswith("lat"):
            charts[-1].append(name)
        else:
            charts.append([name])
    views = {}
    for i, by in enumerate(charts):
        view = {"select": _brushed(charts[i + 1 :] + charts[:i], ranges), "by": by, "measures": template.measures}
        views[", ".join(by)] = (
            view | {"mark": "heatmap" if len(by) == 2 else "histogram", "deviation": HEIGHT} | options
        )
    return changed(template, table=table, dimensions=dimensions, model="lvi", views=views)


def _brushed(charts: Sequence[list[str]], ranges: int) -> list[str]:
    """The dimensions of the first charts that fit. A map is brushed whole or not at all."""
    select: list[str] = []
    for chart in charts:
        if len(select) + len(chart) <= ranges:
            select += chart
    return select


def sweep(share: float, options: Json, seed: int, lab: Lab) -> Json:
    table = lab.sample(FLIGHTS.table, share) if share < 1 else FLIGHTS.table
    return run(changed(FLIGHTS, table=table, measures=[], model="neuralcubes", neuralcubes=options), 20, lab, seed)


def flights(model: str, seconds: float, lab: Lab) -> Json:
    """All that `nc-accel train` does, from labelling to publishing; then a query through the proxy."""
    template = changed(FLIGHTS, name="flights", model=model)
    lab.load(template.table)
    job.register(lab.dsn, None, template)
    with clock() as took:
        report = job.train(lab.dsn, None, template.name, seconds=seconds * lab.time_scale, device="cpu")
    with Catalog.open(lab.dsn) as catalog:
        network = catalog.load(template.name).estimator.network
    return took | judge(lab, template, network) | {"coverage": report["coverage"], "proxy": through_proxy(lab)}


def through_proxy(lab: Lab) -> Json:
    notices: list[str] = []
    with running(ProxyConfig(dsn=lab.dsn, listen="127.0.0.1:0")) as proxy:
        deadline = time.monotonic() + 120
        while not any(not each.verdict.refusal for each in proxy.watcher.served) and time.monotonic() < deadline:
            time.sleep(0.2)
        with psycopg.connect(proxy.dsn(lab.dsn), autocommit=True) as conn:
            conn.add_notice_handler(lambda notice: notices.append(notice.message_detail or "{}"))
            shown: dict[int, int] = dict(conn.execute(_QUERY).fetchall())
    truth: dict[int, int] = dict(lab.conn.execute(_QUERY).fetchall())
    sides = (np.array([side.get(hour, 0) for hour in shown | truth], np.float64) for side in (shown, truth))
    notice = json.loads(notices[0]) if notices else {}
    return {"route": notice.get("route", "postgres"), "bound": notice.get("error_bound"), "error": error_of(*sides)}
