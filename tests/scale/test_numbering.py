"""Bins that are found in the stream of cells must be those that a pass of their own finds."""

import pytest

from nc_accel.train import labels, spill
from nc_accel.train.numbering import Discovered
from tests.data.oracle import cube_of
from tests.scale.support import assert_same

DIMENSIONS = {
    "small": {"step": 9},
    "big": {"bins": 6},
    "single": {"step": 0.3, "range": [-1, 1]},
    "double": {"bins": 5},
    "day": {"grain": "week"},
    "local": {"parts": ["dow", "hour"]},
    "instant": {"grain": "minute"},
}


@pytest.mark.parametrize("in_memory", [50, 2**22])
def test_found_bins_equal_surveyed_ones(db, monkeypatch, in_memory):
    db.execute(
        """SELECT setseed(0.25);
        CREATE TABLE t AS SELECT (random() * 200 - 100)::int2 AS small, (random() * 4e18 - 2e18)::int8 AS big,
            (random() * 3 - 1.5)::float4 AS single, ln(random()) AS double,
            date '1999-11-01' + (random() * 200)::int AS day,
            timestamp '1999-12-25' + random() * interval '20 days' AS local,
            timestamptz '2023-11-05 05:00+00' + random() * interval '2 hours' AS instant
        FROM generate_series(1, 600);
        INSERT INTO t VALUES (NULL, NULL, NULL, NULL, NULL, NULL, NULL),
            (0, 0, 'NaN', 'infinity', 'infinity', '-infinity', 'infinity'),
            (0, 0, '-infinity', 'NaN', '0044-03-15 BC', 'infinity', '-infinity')"""
    )
    monkeypatch.setattr(spill, "IN_MEMORY", in_memory)
    monkeypatch.setattr(labels, "_BLOCK_ROWS", 32)
    found = cube_of(db, DIMENSIONS, ["small"], keys={"time_zone": "America/New_York"})
    monkeypatch.setattr(Discovered, "suits", lambda column, spec: False)
    assert_same(found, cube_of(db, DIMENSIONS, ["small"], keys={"time_zone": "America/New_York"}))
