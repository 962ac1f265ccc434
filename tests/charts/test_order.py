"""The paper's worked examples, and its measures."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nc_accel.charts import order
from nc_accel.charts.features import FEATURES, Node, correlation, trend
from nc_accel.charts.fields import DataType
from nc_accel.charts.models import predict, shipped_models

FIGURE_6 = {
    "1(c)": (1.00, 0.99976, 0.89),
    "1(d)": (0, 0.99633, 0.52),
    "5(b)": (0.73, 0.99995, 0.36),
    "5(c)": (1.00, 0.99995, 0.36),
    "5(d)": (0.36, 0.99998, 0.55),
}
NAMES, POINTS = list(FIGURE_6), np.array(list(FIGURE_6.values()))
X = np.arange(1.0, 41)


def test_the_papers_edge_weights():
    edges = {(NAMES[better], NAMES[worse]): weight for (better, worse), weight in order.graph(POINTS).items()}
    assert edges == pytest.approx(
        {("1(c)", "1(d)"): 0.4578, ("5(d)", "1(d)"): 0.1312, ("5(c)", "5(b)"): 0.09}, abs=5e-5
    )


def test_the_papers_top_three():
    scores = order.scores(POINTS)
    assert [NAMES[index] for index in np.argsort(-scores)[:3]] == ["1(c)", "5(d)", "5(c)"]
    assert scores == pytest.approx([0.4578, 0, 0, 0.09, 0.1312], abs=5e-5)


def test_the_papers_q_and_w():
    qualities = [round(order.transform_quality(points, 99527), 5) for points in (24, 365, 5, 2)]
    assert qualities == [0.99976, 0.99633, 0.99995, 0.99998]
    charts = [{"scheduled", "delay"}] + [{"scheduled"}] * 26 + [{"delay"}] * 11 + [{"carrier"}] * 6
    assert round(order.column_weights(charts)[0], 2) == 0.89


def test_scores_add_up_along_a_chain_without_its_shortcut():
    chain = np.array([[0.3] * 3, [0.9] * 3, [0.0] * 3])
    assert set(order.graph(chain)) == {(1, 0), (0, 2)}
    assert order.scores(chain) == pytest.approx([0.3, 0.9, 0])


@given(st.lists(st.tuples(*[st.integers(0, 3)] * 3), min_size=1, max_size=25))
def test_pruned_comparisons_find_every_pair(points):
    expected = [[a != b and all(i >= j for i, j in zip(a, b, strict=True)) for b in points] for a in points]
    assert order.dominance(np.array(points, dtype=float)).tolist() == expected


@pytest.mark.parametrize(
    ("mark", "y", "averaged", "expected"),
    [
        ("bar", X[:20], False, 1),
        ("bar", X, False, 0.5),
        ("bar", X[:1], False, 0),
        ("pie", np.ones(4), False, np.log(4)),
        ("pie", np.ones(20), False, np.log(20) / 2),
        ("pie", np.ones(4), True, 0),
        ("pie", np.array([3.0, -1]), False, 0),
        ("line", X**2, False, 1),
        ("line", X % 2, False, 0),
        ("scatter", -X, False, 1),
    ],
)
def test_match_quality(mark, y, averaged, expected):
    node = Node(mark, DataType.NUMERICAL, X[: len(y)], y, 1000, averaged)
    assert order.match_quality(node) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("kind", "y", "value"),
    [("linear", 5 - 2 * X, -1), ("polynomial", (X - 18) ** 2, 1), ("power", 9 / X**2, -1), ("log", np.log(X) - 2, 1)],
)
def test_the_four_correlations(kind, y, value):
    fit = correlation(X, y)
    assert (fit.kind, fit.value) == (kind, pytest.approx(value))


def test_trends():
    curves = {"linear": 3 - X, "power": X**-1.5, "log": np.log(X) - 1, "exponential": 1.3**X}
    assert [trend(X, y).kind for y in curves.values()] == list(curves)
    assert trend(X, np.random.default_rng(0).random(40)) is None


def test_the_fourteen_features():
    node = Node("line", DataType.NUMERICAL, np.array([1.0, 2, 2, 4]), np.array([2.0, 4, 4, 8]), 100)
    assert len(FEATURES) == 14
    assert node.features() == pytest.approx([3, 4, 0.75, 1, 4, 1, 3, 4, 0.75, 2, 8, 1, 1, 1])


def test_trees_go_left_at_their_threshold():
    trees = [[0, 1.0, 10.0, [1, 0.0, 20.0, 30.0]], 1.0]
    assert predict(trees, np.array([[1, 9], [2, 0], [2, 1]])).tolist() == [11, 21, 31]


def test_the_shipped_models_prefer_named_bars_to_a_shapeless_scatter():
    noise = np.random.default_rng(0).uniform(10, 100, (2, 12))
    nodes = [Node("bar", DataType.CATEGORICAL, X[:12], noise[0], 12), Node("scatter", DataType.NUMERICAL, *noise, 12)]
    features = np.array([node.features() for node in nodes])
    assert shipped_models().recognize(features) == [True, False]
    bars, scatter = predict(shipped_models().ranker, features)
    assert bars > scatter
