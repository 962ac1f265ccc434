"""Fits NeuralCubes: label states, then descend the loss until the time is up."""

from collections.abc import Mapping, Sequence

import torch

from nc_accel.engines.difficulty import Profile
from nc_accel.engines.neuralcubes.network import NeuralCubesNetwork
from nc_accel.engines.request import Request
from nc_accel.template.bins import Dimension, Measure
from nc_accel.template.options import NeuralCubesSpec
from nc_accel.template.spec import Template
from nc_accel.train.adam import Adam
from nc_accel.train.budget import Budget
from nc_accel.train.cube import Cube
from nc_accel.train.neuralcubes.branches import choose_branches
from nc_accel.train.neuralcubes.learner import Learner
from nc_accel.train.neuralcubes.states import States, draw_states
from nc_accel.train.sample import sample_of
from nc_accel.train.soap import Soap

_EPOCHS = 1000
_ADAM_RATE = 0.006
_SGD_RATE = 0.01
_ADAM_SHARE = 0.3
"""Of the steps of the `adam-sgd` schedule."""


def fit_neuralcubes(
    template: Template,
    cube: Cube,
    profile: Profile,
    budget: Budget,
    seed: int,
    device: str,
    workload: Sequence[Request],
) -> NeuralCubesNetwork:
    spec = template.neuralcubes or NeuralCubesSpec()
    branches = choose_branches(spec, cube.dimensions)
    sample = sample_of(cube, profile, seed)
    states = draw_states(spec, sample, cube.dimensions, branches, budget.share(0.12), seed, workload)
    return fit_states(spec, states, cube.dimensions, cube.measures, sample.standards, budget.share(0.99), seed, device)


def fit_states(
    spec: NeuralCubesSpec,
    states: States,
    dimensions: Sequence[Dimension],
    measures: Sequence[Measure],
    standards: Mapping[str, tuple[float, float]],
    budget: Budget,
    seed: int,
    device: str,
) -> NeuralCubesNetwork:
    """The states' sums are of standard scores; `standards` has each measure's centre and spread."""
    learner = Learner(spec, states, measures, seed, device)
    adam, momentum = Adam(learner.parameters), torch.zeros_like(learner.parameters)
    soaps = [Soap(matrix) for matrix in learner.matrices(adam.parameter)]
    for step, done in enumerate(budget.steps("fitting", least=10, most=_EPOCHS * len(states) // spec.batch + 10)):
        (gradient,) = torch.autograd.grad(learner.loss(), learner.parameters)
        # A rare state with a huge count must not throw the exponential off.
        gradient.nan_to_num_(0, 0, 0).div_(gradient.norm().clamp(min=1))
        rate = _ADAM_RATE * min((step + 1) / 30, 1) * (1 - done)
        if spec.schedule == "soap":
            for soap, own in zip(soaps, learner.matrices(gradient), strict=True):
                # The steps of all a unit's inputs add up, so a layer with few inputs can take larger ones.
                soap.step(own, rate * min(max(100 / len(own), 0.7), 5))
                own.zero_()  # So that Adam moves only the rest.
        if spec.schedule != "adam-sgd" or done < _ADAM_SHARE:
            adam.step(gradient, rate)
        else:
            adam.parameter.sub_(momentum.mul_(0.9).add_(gradient), alpha=_SGD_RATE * (1 - done))
    meta = {
        "rows": states.rows,
        "branches": [[list(axis) for axis in tiles.branch] for tiles in states.tiles],
        "standards": [[float(x) for x in standards.get(measure.column.name, (0, 1))] for measure in measures],
        "states": len(states),
    }
    return NeuralCubesNetwork(meta, learner.export(), dimensions, measures)
