"""The NeuralCubes paper's experiments: each engine on the paper's states, beside a uniform sample of its size."""

import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import psycopg

from nc_accel.catalog.store import Catalog
from nc_accel.engines.estimate import error_of
from nc_accel.engines.network import Json, Network
from nc_accel.engines.request import ROWS, Op, Request, Stat
from nc_accel.proxy.server import ProxyConfig, running
from nc_accel.template.options import NeuralCubesSpec
from nc_accel.template.spec import Template
from nc_accel.train import job
from nc_accel.train.assess import relative_absolute_error
from nc_accel.train.cube import Cube
from nc_accel.train.neuralcubes.branches import choose_branches
from nc_accel.train.profile import profile_of
from nc_accel.train.states import StateSampler
from nc_accel.train.truth import label
from training.papers.lab import Experiment, Lab, changed, clock, example, size_of

TEST_STATES = 200
TEST_SEED = 987_654_321
LEAST_ROWS = 100
"""Of a group whose average is judged."""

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


@dataclass(frozen=True)
class Exam:
    """Fresh states, as their views, with the true answers."""

    requests: list[Request]
    truth: Sequence[Mapping[Stat, Any]]
    measure: str | None

    @classmethod
    def of(cls, cube: Cube) -> "Exam":
        profile = profile_of(cube)
        rows = [profile.tensors[f"rows.{d}"] for d in range(len(cube.dimensions))]
        sampler = StateSampler(cube.dimensions, rows, TEST_SEED)
        measure = cube.measures[0].column.name if cube.measures else None
        stats = (ROWS, Stat(Op.MEAN, measure)) if measure else (ROWS,)
        # The paper's dashboard has a view for each branch: a map for the pair, and a histogram for every other axis.
        shown = {frozenset(d for d, _ in branch) for branch in choose_branches(NeuralCubesSpec(), cube.dimensions)}
        views = (view for _ in range(TEST_STATES) for view in sampler.paper(stats))
        requests = [view for view in views if frozenset(view.groupings) in shown]
        return cls(requests, label(cube, requests), measure)

    def mark(self, answers: Sequence[Mapping[Stat, Any]], weight: float = 1.0) -> Json:
        """The RAE of the counts, over every bar and tile, and of the averages."""

        def joined(side: Sequence[Mapping[Stat, Any]], stat: Stat) -> np.ndarray:
            return np.concatenate([np.ravel(each[stat]) for each in side])

        marks = {"count": relative_absolute_error(joined(answers, ROWS) * weight, joined(self.truth, ROWS))}
        if self.measure:
            count, total, mean = (Stat(op, self.measure) for op in (Op.COUNT, Op.SUM, Op.MEAN))
            judged = joined(self.truth, count) >= LEAST_ROWS
            means = joined(answers, total) / np.maximum(joined(answers, count), 1e-9)
            marks["average"] = relative_absolute_error(means[judged], joined(self.truth, mean)[judged])
        return marks


def experiments() -> dict[str, Experiment]:
    found: dict[str, Experiment] = {"flights.neuralcubes": partial(flights, "neuralcubes", 570)}
    found["flights.product"] = partial(flights, "product", 150)
    small = {"taxi": TAXI, "brightkite": BRIGHTKITE} | {f"splom{bins}": splom(bins) for bins in SPLOM_BINS}
    for name, template in small.items():
        found[f"{name}.neuralcubes"] = partial(run, changed(template, model="neuralcubes"), 30)
        found[f"{name}.product"] = partial(run, template, 15)
    # One view of all dimensions answers every state. The other tables have more values than a view may hold.
    for name in ("taxi", "brightkite", "splom10", "splom20"):
        *select, x, y = small[name].dimensions
        view = {"select": [x, y], "by": select} if name == "brightkite" else {"select": select, "by": [x, y]}
        found[f"{name}.lvi"] = partial(run, changed(small[name], model="lvi", views={"all": view}), 15)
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
            shown = dict(conn.execute(_QUERY).fetchall())
    truth = dict(lab.conn.execute(_QUERY).fetchall())
    sides = (np.array([side.get(hour, 0) for hour in shown | truth], float) for side in (shown, truth))
    notice = json.loads(notices[0]) if notices else {}
    return {"route": notice.get("route", "postgres"), "bound": notice.get("error_bound"), "error": error_of(*sides)}


def judge(lab: Lab, template: Template, network: Network) -> Json:
    cube = lab.cube(template)
    exam, rows = Exam.of(cube), int(cube.values[ROWS].sum(dtype=np.int64))
    with clock() as asked:
        answers = [network.predict(request) for request in exam.requests]
    # A sampled row takes a byte for each axis, and two for each measure.
    row_bytes = sum(len(dimension.axes) for dimension in cube.dimensions) + 2 * len(cube.measures)
    share = min(size_of(network) / row_bytes / rows, 1.0)
    sample = uniform_sample(lab, template, share) if share < 1 else cube
    return {
        "rows": rows,
        "bytes": size_of(network),
        "states": network.dump()[0].get("states"),
        "rae": exam.mark(answers),
        "sample_share": share,
        "sample_rae": exam.mark(label(sample, exam.requests), rows / int(sample.values[ROWS].sum(dtype=np.int64))),
        "view_seconds": asked["cpu_seconds"] / len(answers),
    }


def uniform_sample(lab: Lab, template: Template, share: float) -> Cube:
    """Its cells, in the bins of the whole table."""
    whole = lab.cube(template)
    part = lab.cube(changed(template, table=lab.sample(template.table, share)), like=whole.dimensions)
    bins = []
    for ours, theirs, column in zip(part.dimensions, whole.dimensions, part.bins, strict=True):
        places = {key: place for place, key in enumerate(theirs.keys)}
        bins.append(column if ours.spec.by_value else np.array([places[key] for key in ours.keys])[column])
    return replace(part, dimensions=whole.dimensions, bins=tuple(bins))
