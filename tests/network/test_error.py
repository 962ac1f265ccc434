"""The error of an answer is one measure, whichever form the answer has."""

import math

import numpy as np
import pytest

from nc_accel.engines.estimate import error_by_group, error_of
from nc_accel.planner import compare
from nc_accel.planner.compare import Role
from nc_accel.train import evaluate

ROLES = [Role.LABEL, Role.AGGREGATE]


def test_rows_groups_and_arrays_agree():
    rng = np.random.default_rng(0)
    for _ in range(200):
        dense = rng.integers(-2, 9, size=(2, 3)) * (rng.random((2, 3)) < 0.6)
        rows = [[(group, value) for group, value in enumerate(side.tolist()) if value] for side in dense]
        assert compare.true_error(*rows, ROLES) == error_of(*dense)
        assert error_by_group(*(evaluate.values_by_group(side, 1) for side in rows)) == error_of(*dense)


@pytest.mark.parametrize(
    ("shown", "truth", "error"),
    [
        (b"5", b"NaN", math.inf),
        (b"NaN", b"5", math.inf),
        (b"NaN", b"NaN", 0.1),
        (b"Infinity", b"Infinity", 0.1),
        (b"5", b"Infinity", math.inf),
        (None, b"50", 0.5),
    ],
)
def test_a_value_that_is_not_finite_hides_no_error(shown, truth, error):
    assert compare.true_error([("a", b"90"), ("b", shown)], [("a", b"100"), ("b", truth)], ROLES) == error


def test_an_aggregate_that_is_no_number_is_right_or_wrong():
    errors = [compare.true_error([("a", day)], [("a", b"2024-01-01")], ROLES) for day in (b"2024-01-01", b"2024-01-02")]
    assert errors == [0, math.inf]
