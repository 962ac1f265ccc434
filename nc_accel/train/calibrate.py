"""Calibrates any network on states that it has not seen.

One part of the states teaches a small model to foresee errors. A second part corrects it: within each stat and each
class of foreseen error, by the conformal quantile of what it missed. The last part is only measured.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from nc_accel.engines.calibration import GREATEST_ERROR, LEAST_ERROR, UNKNOWN, Calibration, foresee
from nc_accel.engines.difficulty import Profile
from nc_accel.engines.estimate import error_of, settle
from nc_accel.engines.network import Json, Network
from nc_accel.engines.request import Request, Unanswerable
from nc_accel.engines.rollup import Rollups
from nc_accel.train.adam import Adam
from nc_accel.train.budget import Budget
from nc_accel.train.cube import Cube
from nc_accel.train.examiner import Examiner

MISS_RATE = 0.025
"""Half of the 5% that is promised. The rest allows for queries that are mixed otherwise than the states."""
JOINT_MISS_RATE = 0.04
"""Shared among the claims of an answer that makes several."""
_MOST_CLAIMS = 32
_CLASS_SIZE, _MOST_CLASSES = 250, 6
"""A class needs this many trials for its quantile to be steady."""
_WIDTH = 48
"""Of the perceptron's two hidden layers."""


@dataclass(frozen=True)
class Trials:
    """How the network fared: one trial for each stat of each state."""

    features: NDArray[np.float32]
    """[trials, features]"""
    outcomes: NDArray[np.float64]
    """[trials, 2] The logarithms of the error, and of the largest error over its group's noise."""
    stats: NDArray[np.intp]
    """[trials] Into the profile's stats."""
    states: NDArray[np.intp]
    """[trials] The state's number."""

    def where(self, chosen: NDArray[np.bool_]) -> "Trials":
        return Trials(self.features[chosen], self.outcomes[chosen], self.stats[chosen], self.states[chosen])


def calibrate(
    network: Network,
    cube: Cube,
    rollups: Rollups,
    profile: Profile,
    budget: Budget,
    seed: int,
    workload: Sequence[Request] = (),
) -> Calibration:
    """`workload` must be requests that the network was not trained on."""
    if hasattr(network, "deviations"):
        return _without_bounds(cube, profile)
    examiner = Examiner(cube, rollups, profile, seed, workload)
    trials = run_trials(network, cube, rollups, profile, examiner, budget.share(0.88))
    return fit_calibration(trials, cube, profile, budget, seed)


def run_trials(
    network: Network, cube: Cube, rollups: Rollups, profile: Profile, examiner: Examiner, budget: Budget
) -> Trials:
    measures = {measure.column.name: measure for measure in cube.measures}
    features, outcomes, stats, states = [], [], [], []
    for state, (request, truth) in enumerate(examiner.draw(budget, "calibrating", least=320, most=40_000)):
        possible = rollups.possible(request)
        if possible is not None and not possible.any():
            continue
        try:
            estimate = settle(network.predict(request), None if possible is None else possible.ravel(), measures)
        except Unanswerable:
            continue
        described = profile.describe(request)
        for stat in request.stats:
            difficulty = profile.assess(request, described, estimate, stat)
            shown = estimate.shown[stat]
            multiple = (np.abs(shown - truth[stat]) / np.maximum(difficulty.noise, 1e-300)).max()
            features.append(np.array(difficulty.features, np.float32))
            # An empty answer never gets a bound, so it has no say in the others'.
            outcomes.append((error_of(shown, truth[stat]) if shown.any() else math.nan, multiple))
            stats.append(profile.stats.index(stat))
            states.append(state)
    logarithms = np.log(np.clip(np.reshape(outcomes, (-1, 2)), (LEAST_ERROR, 1e-3), (GREATEST_ERROR, 1e12)))
    return Trials(np.array(features), logarithms, np.array(stats, np.intp), np.array(states, np.intp))


def fit_calibration(trials: Trials, cube: Cube, profile: Profile, budget: Budget, seed: int) -> Calibration:
    teaching = trials.states % 5 < 3
    if teaching.all() or not teaching.any():
        return _without_bounds(cube, profile)
    tensors = dict(profile.tensors)
    layers = _teach(trials.where(teaching), budget, seed)
    for i, (weights, biases) in enumerate(layers):
        tensors[f"layer.{i}"], tensors[f"bias.{i}"] = weights, biases
    low, high = trials.features.min(0), trials.features.max(0)
    tensors["low"], tensors["high"] = low - 0.2 * (high - low) - 1e-3, high + 0.2 * (high - low) + 1e-3

    unseen = trials.where(~teaching)
    foreseen = foresee(layers, unseen.features).astype(np.float64)
    # The error is foreseen relative to the first feature, what chance alone would give.
    foreseen[:, 0] += unseen.features[:, 0]
    missed = unseen.outcomes - foreseen
    corrections: list[list[Json]] = [[] for _ in profile.stats]
    for s, k in product(range(len(profile.stats)), range(2)):
        own = unseen.stats == s
        correction, missed[own, k] = _correct(foreseen[own, k], missed[own, k])
        corrections[s].append(correction)
    # [claims][bound, margin] How much further each of an answer's claims must go for all to hold at once.
    joint = [[0.0, 0.0]] + [
        [max(conformal_quantile(missed[:, k], JOINT_MISS_RATE / claims), 0.0) for k in range(2)]
        for claims in range(2, _MOST_CLAIMS + 1)
    ]
    meta = {"layers": len(layers), "corrections": corrections, "joint": joint, "states": len(set(trials.states))}
    return Calibration(meta, tensors, cube.dimensions, cube.measures)


def _without_bounds(cube: Cube, profile: Profile) -> Calibration:
    """No feature lies in an empty range, so every request is unfamiliar."""
    tensors = profile.tensors | {"low": np.ones(1, np.float32), "high": np.zeros(1, np.float32)}
    meta = {"layers": 0, "corrections": [[]] * len(profile.stats), "joint": [[0, 0]], "states": 0}
    return Calibration(meta, tensors, cube.dimensions, cube.measures)


def _teach(trials: Trials, budget: Budget, seed: int) -> list[tuple[NDArray[np.float32], NDArray[np.float32]]]:
    """Fits a high quantile of the outcomes, and returns layers that take the features as they are."""
    generator = torch.Generator().manual_seed(seed)
    centre, spread = trials.features.mean(0), np.maximum(trials.features.std(0), 0.3)
    features = torch.from_numpy((trials.features - centre) / spread)
    targets = torch.from_numpy(trials.outcomes).float()
    targets[:, 0] -= torch.from_numpy(trials.features[:, 0])
    # Answers that chance alone puts far off will seldom be admitted, so they matter less.
    importance = ~targets.isnan() * torch.from_numpy(np.where(trials.features[:, :1] < -1.5, 1, 0.25)).float()
    targets = targets.nan_to_num()
    layers = [
        (torch.randn(inputs, outputs, generator=generator) * inputs**-0.5, torch.zeros(outputs))
        for inputs, outputs in pairwise((features.shape[1], _WIDTH, _WIDTH, 2))
    ]
    layers[-1] = (layers[-1][0] * 0, targets.quantile(0.9, dim=0))
    parameters = [tensor.requires_grad_() for layer in layers for tensor in layer]
    adams = [Adam(parameter) for parameter in parameters]
    steps = min(max(len(features) // 6, 60), 4000)
    for done in budget.steps("calibrating", least=steps // 3, most=steps):
        batch = torch.randint(len(features), (256,), generator=generator)
        missed = (targets[batch] - foresee(layers, features[batch], torch.relu)) * importance[batch]
        loss = torch.maximum(0.92 * missed, -0.08 * missed).mean()  # Least at the 92% quantile.
        for adam, gradient in zip(adams, torch.autograd.grad(loss, parameters), strict=True):
            adam.step(gradient, 0.01 * (1 - done), shrink=0.3)
    (weights, biases), *others = [(w.detach().numpy(), b.detach().numpy()) for w, b in layers]
    return [(weights / spread[:, None], biases - (centre / spread) @ weights), *others]


def _correct(foreseen: NDArray[np.float64], missed: NDArray[np.float64]) -> tuple[Json, NDArray[np.float64]]:
    """Mondrian conformal prediction, so that the bounds also hold among the answers that any `max_error` admits.

    Also gives what each trial misses by once it is corrected.
    """
    judged = foreseen[~np.isnan(missed)]
    classes = min(len(judged) // _CLASS_SIZE, _MOST_CLASSES)
    edges = np.unique(np.quantile(judged, np.arange(1, classes) / classes)) if classes > 1 else np.empty(0)
    # A value on an edge belongs to the class above it, as it does when an answer is bounded.
    members = np.searchsorted(edges, foreseen, side="right")
    shifts = [conformal_quantile(missed[members == c], MISS_RATE) for c in range(len(edges) + 1)]
    return {"edges": edges.tolist(), "shifts": shifts}, missed - np.array(shifts)[members]


def conformal_quantile(scores: NDArray[Any], miss_rate: float) -> float:
    """What a fresh score exceeds at no more than that rate. Too few scores promise nothing."""
    scores = np.sort(scores[~np.isnan(scores)])
    rank = math.ceil((len(scores) + 1) * (1 - miss_rate))
    return float(scores[rank - 1]) + 1e-4 if rank <= len(scores) else UNKNOWN
