"""The trained recognizer and ranker: trees kept as JSON, which training/charts makes."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from nc_accel.charts.fields import Floats

Tree = float | list[Any]
"""A leaf's value, or `[feature, threshold, tree if at most the threshold, tree otherwise]`."""


def predict(trees: Sequence[Tree], features: Floats) -> Floats:
    """[charts] The sum of the trees' leaves, for features [charts, 14]."""
    return np.array([sum(_leaf(tree, row) for tree in trees) for row in features.tolist()], dtype=float)


def _leaf(tree: Tree, row: list[float]) -> float:
    while isinstance(tree, list):
        feature, threshold, low, high = tree
        tree = low if row[feature] <= threshold else high
    return tree


@dataclass(frozen=True)
class Models:
    recognizer: Tree
    """Its leaves hold the share of good charts."""
    ranker: list[Tree]
    quantiles: dict[str, list[float]]
    """By mark, evenly spaced quantiles of the ranker's scores for the rated charts."""

    def recognize(self, features: Floats) -> list[bool]:
        return (predict([self.recognizer], features) >= 0.5).tolist()

    def standing(self, features: Floats, marks: Sequence[str]) -> list[float]:
        """The share of the rated charts with the same mark that LambdaMART puts below each chart."""
        return [
            float(np.interp(score, self.quantiles[mark], np.linspace(0, 1, len(self.quantiles[mark]))))
            for score, mark in zip(predict(self.ranker, features), marks, strict=True)
        ]


@cache
def shipped_models() -> Models:
    stored = json.loads(files("nc_accel.charts").joinpath("models.json").read_text(encoding="utf-8"))
    return Models(stored["recognizer"], stored["ranker"], stored["quantiles"])


def standings(scores: Floats) -> Floats:
    """Each score's place among the others, from 0 (lowest) to 1. Ties share a place."""
    ordered = np.sort(scores)
    return (np.searchsorted(ordered, scores, "left") + np.searchsorted(ordered, scores, "right")) / (2 * len(scores))


def combine(learned: Floats, ordered: Floats) -> Floats:
    """The hybrid ranking: the mean of a chart's places under LambdaMART and under the partial order."""
    return (standings(learned) + standings(ordered)) / 2
