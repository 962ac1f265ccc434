"""All that the page needs to explore one model, as JSON. `static/engine/model.js` reads it."""

import base64
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.estimate import spread_out
from nc_accel.engines.model import Model
from nc_accel.engines.network import Json
from nc_accel.engines.period import Period
from nc_accel.engines.request import ROWS, Request
from nc_accel.explorer.exact import aggregate_sql, aggregates
from nc_accel.explorer.latent import latent_spaces
from nc_accel.explorer.scale import Scale
from nc_accel.explorer.views import View

# The rollups stay behind. What they know of empty groups travels as bits, within these limits.
_MOST_BITS, _MOST_BITS_IN_ALL = 2**20, 2**22
_SLOWEST_SCAN = 0.5
"""In seconds."""


def make_bundle(model: Model, version: int, views: Sequence[View]) -> Json:
    return {
        "template": model.template.name,
        "table": model.source.sql,
        "kind": model.estimator.network.kind,
        "version": version,
        "trained_at": model.trained_at.isoformat(),
        "rows": model.rows,
        "network_bytes": model.estimator.nbytes,
        "append_only": model.watermark is not None,
        "aggregates": [
            {"name": name, "op": stat.op.value, "measure": stat.measure, "sql": aggregate_sql(stat)}
            for name, stat in aggregates(model).items()
        ],
        "views": [
            {
                "name": view.name,
                "title": view.title,
                "kind": view.kind,
                "scales": [_scale(model, scale) for scale in view.scales],
            }
            for view in views
        ],
        "occupancy": [
            {"views": list(places), "bits": _tensor(np.packbits(held))} for places, held in occupancy(model, views)
        ],
        "latent": latent_spaces(model, views),
        "periods": list(map(_period, model.estimator.periods)),
    }


def occupancy(model: Model, views: Sequence[View]) -> Iterator[tuple[tuple[int, ...], NDArray[np.bool_]]]:
    """For maps and for pairs of views, [groups of one, of the other] False where a rollup proves there is no row."""
    choices: list[tuple[int, ...]] = [(at,) for at, view in enumerate(views) if view.kind == "map"]
    choices += combinations(range(len(views)), 2)
    room = _MOST_BITS_IN_ALL
    for size, places in sorted((int(np.prod([views[at].size for at in places])), places) for places in choices):
        scales = [scale for at in places for scale in views[at].scales]
        dimensions = [scale.dimension for scale in scales]
        if size > min(room, _MOST_BITS) or len(set(dimensions)) < len(dimensions):
            continue
        request = Request({}, {scale.dimension: scale.grouping for scale in scales}, (ROWS,))
        scan = model.rollups.find(request)
        if scan is not None and scan.cost < _SLOWEST_SCAN:
            held = spread_out(scan.run(), request, ROWS) > 0
        elif (possible := model.rollups.possible(request)) is not None:
            held = possible
        else:
            continue
        if not held.all():
            room -= size
            # The engines order the axes by dimension, and the page by view and scale.
            held = held.reshape([request.groupings[d].size for d in sorted(dimensions)])
            yield places, held.transpose(np.argsort(np.argsort(dimensions))).reshape(views[places[0]].size, -1)


def _scale(model: Model, scale: Scale) -> Json:
    groups = [
        {name: value for name, value in asdict(group).items() if name == "key" or not (value is None or value is False)}
        for group in scale.groups
    ]
    described = {name: getattr(scale, name) for name in ("kind", "dimension", "axis", "expression", "ticks")}
    label = model.dimensions[scale.dimension].name + (f" ({scale.unit})" if scale.unit else "")
    return described | {"label": label, "groups": groups, "ids": _tensor(scale.grouping.ids)}


def _period(period: Period) -> Json:
    meta, tensors = period.network.dump()
    calibration = period.calibration
    return {
        "kind": period.network.kind,
        "network": {"meta": meta, "tensors": {name: _tensor(each) for name, each in tensors.items()}},
        "calibration": {
            "meta": calibration.meta,
            "tensors": {name: _tensor(each) for name, each in calibration.tensors.items()},
        },
        "dimensions": [
            {
                "name": dimension.name,
                "places": _tensor(places),
                "axes": [{"size": len(axis.keys), "codes": _tensor(axis.codes)} for axis in dimension.axes],
            }
            for dimension, places in zip(period.dimensions, period.places, strict=True)
        ],
        "measures": [
            {"name": name, "low": each.low, "high": each.high, "nullable": each.nullable, "finite": each.finite}
            for name, each in period.measures.items()
        ],
    }


def _tensor(array: NDArray[Any]) -> Json:
    """Integers go in the narrowest type that holds them. JavaScript's numbers have no 64-bit integers."""
    if array.dtype.kind in "iub":
        narrowest = np.result_type(*(np.min_scalar_type(int(end(initial=0))) for end in (array.min, array.max)))
        array = array.astype(narrowest if narrowest.itemsize < 8 else np.float64)
    data = array.astype(array.dtype.newbyteorder("<")).tobytes()
    return {"type": array.dtype.name, "shape": list(array.shape), "base64": base64.b64encode(data).decode()}
