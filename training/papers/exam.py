"""The NeuralCubes paper's test, for a network and for a uniform sample of its size."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nc_accel.engines.network import Json, Network
from nc_accel.engines.request import ROWS, Op, Request, Stat
from nc_accel.template.bins import Measure
from nc_accel.template.options import NeuralCubesSpec
from nc_accel.template.spec import Template
from nc_accel.train.assess import LEAST_ROWS_FOR_MEAN, relative_absolute_error
from nc_accel.train.cube import Cube
from nc_accel.train.neuralcubes.branches import choose_branches
from nc_accel.train.profile import profile_of
from nc_accel.train.states import StateSampler
from nc_accel.train.truth import label
from training.papers.lab import Lab, changed, size_of

TEST_STATES = 200
TEST_SEED = 987_654_321

Answers = Sequence[Mapping[Stat, Any]]


@dataclass(frozen=True)
class Exam:
    """Fresh states, as their views, with the true answers."""

    cube: Cube
    requests: list[Request]
    truth: Answers

    @classmethod
    def of(cls, template: Template, cube: Cube) -> "Exam":
        """Where the template declares views, each keeps only the ranges on what it selects."""
        profile = profile_of(cube)
        rows = [profile.tensors[f"rows.{d}"] for d in range(len(cube.dimensions))]
        sampler = StateSampler(cube.dimensions, rows, TEST_SEED)
        stats = (ROWS, *(Stat(Op.MEAN, measure.column.name) for measure in cube.measures))
        # The paper's dashboard has a view for each branch: a map for the pair, and a histogram for every other axis.
        shown = {frozenset(d for d, _ in branch) for branch in choose_branches(NeuralCubesSpec(), cube.dimensions)}
        views = (view for _ in range(TEST_STATES) for view in sampler.paper(stats))
        requests = [view for view in views if frozenset(view.groupings) in shown]
        if template.views:
            place = [dimension.name for dimension in cube.dimensions].index
            selects = {
                frozenset(map(place, view.by)): list(map(place, view.select)) for view in template.views.values()
            }
            requests = [replace(x, masks={d: x.masks[d] for d in selects[frozenset(x.groupings)]}) for x in requests]
        return cls(cube, requests, label(cube, requests))

    def mark(self, answers: Answers, weight: float = 1.0) -> Json:
        averages = {"average": self.average_error(answers, self.cube.measures[0])} if self.cube.measures else {}
        return {"count": self.count_error(answers, weight)} | averages

    def count_error(self, answers: Answers, weight: float = 1.0) -> float | None:
        """The RAE over every bar and tile. As in serving, a count is at least 0."""
        return relative_absolute_error(_joined(answers, ROWS).clip(min=0) * weight, _joined(self.truth, ROWS))

    def average_error(self, answers: Answers, measure: Measure) -> float | None:
        """The RAE over the groups that hold enough rows. As in serving, an average lies within its column's values."""
        count, total, mean = (Stat(op, measure.column.name) for op in (Op.COUNT, Op.SUM, Op.MEAN))
        means = (_joined(answers, total) / _joined(answers, count).clip(min=1e-9)).clip(measure.low, measure.high)
        judged = _joined(self.truth, count) >= LEAST_ROWS_FOR_MEAN
        return relative_absolute_error(means[judged], _joined(self.truth, mean)[judged])


def judge(lab: Lab, template: Template, network: Network) -> Json:
    cube = lab.cube(template)
    exam, rows = Exam.of(template, cube), _rows(cube)
    # A sampled row takes a byte for each axis, and two for each measure.
    row_bytes = sum(len(dimension.axes) for dimension in cube.dimensions) + 2 * len(cube.measures)
    share = min(size_of(network) / row_bytes / rows, 1.0)
    sample = uniform_sample(lab, template, share) if share < 1 else cube
    return {
        "rows": rows,
        "bytes": size_of(network),
        "states": network.dump()[0].get("states"),
        "rae": exam.mark([network.predict(request) for request in exam.requests]),
        "sample_share": share,
        "sample_rae": exam.mark(label(sample, exam.requests), rows / _rows(sample)),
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


def _rows(cube: Cube) -> int:
    return int(cube.values[ROWS].sum(dtype=np.int64))


def _joined(answers: Answers, stat: Stat) -> np.ndarray:
    return np.concatenate([np.ravel(answer[stat]) for answer in answers])
