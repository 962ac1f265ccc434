import hashlib
import json
from datetime import UTC, datetime

import numpy as np
import psycopg
import pytest
import safetensors.numpy

from nc_accel.engines.request import ROWS, Grouping, Op, Request, Stat
from nc_accel.engines.storage import FORMAT, dump_model, load_model, sizes
from nc_accel.errors import NcAccelError
from nc_accel.template.describe import describe
from nc_accel.template.spec import Template
from nc_accel.train.labels import read_cube
from nc_accel.train.pipeline import fit_model

TEMPLATE = Template(
    name="t",
    table="t",
    dimensions={"zone": {}, "at": {"grain": "hour"}, "x": {"bins": 4}},
    measures=("x", "long"),
    append_only="at",
)


@pytest.fixture(scope="module")
def model(new_database):
    with new_database() as dsn, psycopg.connect(dsn) as db:
        db.execute(
            """CREATE TABLE t AS SELECT (ARRAY['é"', 'NULL', NULL])[n % 3 + 1] AS zone, n / 7.0::float8 AS x,
                      timestamptz '2020-01-01' + n * interval '10 min' AS at, n * 1e20 AS long
               FROM generate_series(1, 500) n"""
        )
        source = describe(db, "t")
        cube = read_cube(db, TEMPLATE, source)
    return fit_model(TEMPLATE, source, cube, datetime.now(UTC), seconds=1, device="cpu", seed=0, progress=None)[0]


def test_a_model_survives_postgres(db, model):
    meta, blob = dump_model(model)
    meta, blob = db.execute("SELECT %s::jsonb, %s::bytea", [json.dumps(meta), blob]).fetchone()
    loaded = load_model(meta, blob)
    for field in ("template", "source", "measures", "rows", "trained_at", "watermark"):
        assert getattr(loaded, field) == getattr(model, field)
    assert list(loaded.template.dimensions) == ["zone", "at", "x"]
    assert sizes(loaded) == sizes(model)
    for found, expected in zip(loaded.dimensions, model.dimensions, strict=True):
        for field in ("column", "spec", "low", "high", "keys", "time_zone"):
            assert getattr(found, field) == getattr(expected, field)
        assert [(a.name, a.keys, a.codes.tolist()) for a in found.axes] == [
            (a.name, a.keys, a.codes.tolist()) for a in expected.axes
        ]
    request = Request({}, {0: Grouping(np.arange(3, dtype=np.int32), 3)}, (ROWS, Stat(Op.SUM, "long")))
    assert loaded.rollups.find(request).run().values[Stat(Op.SUM, "long")].sum() == 125250 * 10**20
    estimates = [each.estimator.network.predict(request)[ROWS] for each in (loaded, model)]
    np.testing.assert_allclose(*estimates, rtol=1e-6)


def test_the_blob_is_safetensors_and_is_read_in_place(model):
    meta, blob = dump_model(model)
    codes = load_model(meta, blob).dimensions[1].axes[0].codes
    assert np.array_equal(safetensors.numpy.load(blob)["axes/1/day"], codes)
    assert np.shares_memory(codes, np.frombuffer(blob, np.uint8))


def sealed(blob):
    return {"format": FORMAT, "bytes": len(blob), "sha256": hashlib.sha256(blob).hexdigest()}, blob


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda meta, blob: (meta, blob[:-1]), "corrupt: it has .* bytes instead of"),
        (lambda meta, blob: (meta, blob[:-1] + bytes([blob[-1] ^ 1])), "corrupt: its checksum"),
        (lambda meta, blob: (meta | {"format": FORMAT + 1}, blob), "newer .* upgrade nc_accel"),
        (lambda meta, blob: ({}, blob), "no format number"),
        (lambda meta, blob: (None, blob), "no format number"),
        (lambda meta, blob: sealed(b"not a model"), "cannot be read"),
        (lambda meta, blob: sealed(blob[: len(blob) // 2]), "cannot be read"),
        (lambda meta, blob: sealed(safetensors.numpy.save({"description": np.ones(9, np.uint8)})), "cannot be read"),
    ],
)
def test_a_damaged_model_is_refused(model, damage, message):
    with pytest.raises(NcAccelError, match=message):
        load_model(*damage(*dump_model(model)))
