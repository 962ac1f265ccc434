"""Fresh states with their exact labels, on which a network is calibrated and measured."""

import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import replace

from nc_accel.engines.difficulty import Profile
from nc_accel.engines.request import ROWS, Request
from nc_accel.engines.rollup import Rollups
from nc_accel.engines.splits import inner_and_outer
from nc_accel.train.budget import Budget
from nc_accel.train.cube import Cube
from nc_accel.train.states import MOST_GROUPS, StateSampler
from nc_accel.train.truth import BATCH, Labels, label


class Examiner:
    """Mixes dashboard queries, the paper's views and the workload's own requests."""

    def __init__(
        self, cube: Cube, rollups: Rollups, profile: Profile, seed: int, workload: Sequence[Request] = ()
    ) -> None:
        self._cube, self._rollups = cube, rollups
        rows = [profile.tensors[f"rows.{d}"] for d in range(len(cube.dimensions))]
        self._sampler = StateSampler(cube.dimensions, rows, seed)
        self._rng = random.Random(seed + 1)
        self._workload = list(workload)
        self._rng.shuffle(self._workload)
        names = list(dict.fromkeys(stat.measure for stat in profile.stats[1:]))
        # A state asks for the stats of a few measures, so that its cost does not grow with their number.
        some = [names[i : i + 3] for i in range(0, len(names), 3)] or [[]]
        self._stats = [(ROWS, *(stat for stat in profile.stats[1:] if stat.measure in each)) for each in some]

    def draw(self, budget: Budget, stage: str, least: int, most: int) -> Iterator[tuple[Request, Labels]]:
        """Between `least` and `most` states, as time allows."""
        for _ in budget.steps(stage, math.ceil(least / BATCH), math.ceil(most / BATCH)):
            requests = [self._request() for _ in range(BATCH)]
            yield from zip(requests, label(self._cube, requests, self._rollups), strict=True)

    def _request(self) -> Request:
        while True:
            stats, chance = self._rng.choice(self._stats), self._rng.random()
            if chance < 0.15:
                request = self._rng.choice(self._sampler.paper(stats))
            elif chance < 0.35 and self._workload:
                request = replace(inner_and_outer(self._workload.pop())[1], stats=stats)
            else:
                request = self._sampler.dashboard(stats)
            if math.prod(grouping.size for grouping in request.groupings.values()) <= MOST_GROUPS:
                return request
