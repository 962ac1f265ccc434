"""The LVI paper's two cases: for each view, its accuracy, its size beside the table's, and its query time."""

import math
import random
from functools import partial

import numpy as np

from nc_accel.engines.lvi.network import LviNetwork
from nc_accel.engines.network import Json
from nc_accel.engines.request import ROWS, Grouping, Op, Request, Stat
from nc_accel.template.files import template_data
from nc_accel.template.spec import Template
from nc_accel.train.cube import Cube
from nc_accel.train.lvi.views import Layout, lay_out, table_of
from nc_accel.train.states import Ranges, draw_range
from nc_accel.train.truth import label
from training.papers.exam import Exam
from training.papers.lab import Experiment, Lab, changed, clock, example, size_of

QUERIES = 200
_SCANS = 20
_TEMPLATES = ("brightkite_lvi", "brightkite_us_lvi", "brightkite_europe_lvi", "gapminder_lvi", "gapminder_places_lvi")
_CLASSIFIER = {"input": "embedding", "embedding": 20, "hidden": [80], "head": "classifier"}


def experiments() -> dict[str, Experiment]:
    found: dict[str, Experiment] = {}
    for template in map(example, _TEMPLATES):
        for name in template.views or ():
            found[f"lvi.{name}"] = partial(run, template, name, {}, 60 if name in ("weekdays", "hours") else 15)
    found["lvi.weekdays-classifier"] = partial(run, example("brightkite_lvi"), "weekdays", _CLASSIFIER, 60)
    return found


def run(template: Template, name: str, options: Json, seconds: float, lab: Lab) -> Json:
    template = changed(template, views={name: template_data(template)["views"][name] | options})
    network, took = lab.fit(template, seconds)
    assert isinstance(network, LviNetwork)
    assert template.views
    layout = lay_out(name, template.views[name], lab.cube(template))
    return took | check_entries(network, layout, lab.cube(template)) | ask(network, layout, template, lab)


def check_entries(network: LviNetwork, layout: Layout, cube: Cube) -> Json:
    """The index against every entry of its tables."""
    (view,) = network.views
    values = misses = held = parameters = 0
    for stat, own in view.sets.items():
        truth = layout.entries_of(table_of(layout, cube, stat))
        values, misses = values + truth.size, misses + len(own.tensors["misses"])
        held += int(np.count_nonzero(np.abs(own.look_up(np.arange(len(truth))) - truth) <= own.meta["tolerance"]))
        parameters += sum(tensor.size for tensor in own.tensors.values() if tensor.dtype == np.float16)
    return {
        "shape": layout.shape,
        "features": view.features.shape[1],
        "values": values,
        "accuracy_before": 1 - misses / values,
        "accuracy_after": held / values,
        "bytes": size_of(network),
        "parameters": parameters,
    }


def ask(network: LviNetwork, layout: Layout, template: Template, lab: Lab) -> Json:
    """Random selections, of the index and of Postgres."""
    cube, rng, requests = lab.cube(template), random.Random(0), []
    sizes = [dimension.size for dimension in cube.dimensions]
    groupings = {d: Grouping(np.arange(sizes[d], dtype=np.int32), sizes[d]) for d in layout.by}
    stats = (ROWS, *(Stat(Op.SUM, measure) for measure in layout.spec.measures))
    for _ in range(QUERIES):
        masks = {d: np.zeros(sizes[d], np.float32) for d in layout.select}
        for mask in masks.values():
            mask[draw_range(rng, len(mask), Ranges.LENGTH_FIRST) if layout.summed else rng.randrange(len(mask))] = 1
        requests.append(Request(masks, groupings, stats))
    with clock() as asked:
        answers = [(network.predict(request), network.deviations(request)) for request in requests]
    exam = Exam(cube, requests, label(cube, requests))
    within = [
        all((np.abs(shown[stat].ravel() - truth[stat]) <= most[stat].ravel()).all() for stat in stats)
        for (shown, most), truth in zip(answers, exam.truth, strict=True)
    ]
    with clock() as scanned:
        for request in requests[:_SCANS]:
            lab.conn.execute(_sql(template, lab, request).encode()).fetchall()
    return {
        "within_bound": sum(within) / len(within),
        "rae": exam.count_error([shown for shown, _ in answers]),
        "query_seconds": asked["seconds"] / QUERIES,
        "postgres_seconds": scanned["seconds"] / _SCANS,
    }


def _sql(template: Template, lab: Lab, request: Request) -> str:
    """The same chart, from the table."""
    dimensions, filters, keys = lab.cube(template).dimensions, [], []
    for d, mask in request.masks.items():
        first, last = mask.nonzero()[0][[0, -1]]
        filters.append(f"{dimensions[d].name} BETWEEN {dimensions[d].low[first]} AND {dimensions[d].high[last]}")
    for x in (dimensions[d] for d in request.groupings):
        low, high = x.spec.range or (-math.inf, math.inf)
        keys.append(f"width_bucket({x.name}::float8, {low}, {high}, {x.spec.bins})" if x.spec.bins else x.name)
    shown = ", ".join([*keys, "count(*)", *(f"sum({stat.measure})" for stat in request.stats[1:])])
    return f"SELECT {shown} FROM {template.table} WHERE {' AND '.join(filters)} GROUP BY {', '.join(keys)}"
