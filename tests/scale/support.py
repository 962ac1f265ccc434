import numpy as np


def assert_same(cube, truth):
    """The cells may come in any order, and float sums may differ by rounding."""
    for found, true in zip(cube.dimensions, truth.dimensions, strict=True):
        assert (found.spec, found.keys, found.low, found.high) == (true.spec, true.keys, true.low, true.high)
    assert cube.measures == truth.measures
    order, true_order = np.lexsort(cube.bins), np.lexsort(truth.bins)
    assert [bins[order].tolist() for bins in cube.bins] == [bins[true_order].tolist() for bins in truth.bins]
    assert cube.values.keys() == truth.values.keys()
    for stat, values in truth.values.items():
        if values.dtype.kind == "f":
            np.testing.assert_allclose(cube.values[stat][order], values[true_order], rtol=1e-9, atol=1e-9)
        else:
            assert cube.values[stat][order].tolist() == values[true_order].tolist(), stat
