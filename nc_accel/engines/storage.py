"""A model as JSON and a safetensors blob, and back. Nothing in either is ever executed."""

import hashlib
import json
import math
import zlib
from dataclasses import asdict, replace
from datetime import datetime
from typing import Any

import numpy as np
import safetensors.numpy

from nc_accel.engines.estimator import Estimator
from nc_accel.engines.model import Model
from nc_accel.engines.network import Json, Tensors
from nc_accel.engines.rollup import Rollups
from nc_accel.errors import NcAccelError
from nc_accel.template.bins import Axis, Dimension, Measure
from nc_accel.template.source import Column, Kind, Source
from nc_accel.template.spec import DimensionSpec, Template

FORMAT = 1

_DTYPES = {"BOOL": "?", "F16": "<f2", "F32": "<f4", "F64": "<f8"}
_DTYPES |= {f"{sign}{8 * size}": f"<{sign.lower()}{size}" for sign in "IU" for size in (1, 2, 4, 8)}


def sizes(model: Model) -> tuple[int, int]:
    """The bytes of the network and of the rollups."""
    return model.estimator.nbytes, model.rollups.nbytes


def dump_model(model: Model) -> tuple[Json, bytes]:
    """A short header that jsonb can hold, and the blob.

    The whole description is in the blob, under the checksum: jsonb would reorder its keys and refuse its infinities.
    """
    network, network_tensors = model.estimator.dump()
    rollups, rollup_tensors = model.rollups.dump()
    description = {
        "template": model.template.model_dump(mode="json", exclude_none=True),
        "source": asdict(model.source),
        "dimensions": [_dump_dimension(dimension) for dimension in model.dimensions],
        "measures": [asdict(measure) for measure in model.measures],
        "rows": int(model.rows),
        "trained_at": model.trained_at.isoformat(),
        "watermark": model.watermark,
        "network": network,
        "rollups": rollups,
    }
    tensors: Tensors = {"description": np.frombuffer(zlib.compress(json.dumps(description).encode()), np.uint8)}
    tensors |= {f"network/{name}": tensor for name, tensor in network_tensors.items()}
    tensors |= {f"rollups/{name}": tensor for name, tensor in rollup_tensors.items()}
    for position, dimension in enumerate(model.dimensions):
        tensors |= {f"axes/{position}/{axis.name}": axis.codes for axis in dimension.axes}
    blob = safetensors.numpy.save({name: np.asarray(tensor, order="C") for name, tensor in tensors.items()})
    return {"format": FORMAT, "bytes": len(blob), "sha256": hashlib.sha256(blob).hexdigest()}, blob


def load_model(meta: Json, blob: bytes | memoryview, device: str = "cpu") -> Model:
    """The inverse of `dump_model`. The model's arrays are read-only views of the blob."""
    _verify(meta, blob)
    try:
        tensors = _views(blob)
        found = json.loads(zlib.decompress(tensors["description"].data))
        dimensions = tuple(
            _load_dimension(each, _under(tensors, f"axes/{position}/"))
            for position, each in enumerate(found["dimensions"])
        )
        measures = tuple(Measure(**each | {"column": _load_column(each["column"])}) for each in found["measures"])
        template = Template.model_validate(found["template"])
        source = Source(**found["source"] | {"columns": tuple(map(_load_column, found["source"]["columns"]))})
        trained_at = datetime.fromisoformat(found["trained_at"])
        rollups = Rollups.load(found["rollups"], _under(tensors, "rollups/"), dimensions, measures)
        estimator = Estimator.load(found["network"], _under(tensors, "network/"), dimensions, measures)
        rows, watermark = found["rows"], found["watermark"]
    except (ValueError, LookupError, TypeError, AttributeError, zlib.error) as error:
        raise _corrupt(f"its contents cannot be read ({type(error).__name__})") from error
    if device != "cpu":
        estimator = estimator.to(device)
    return Model(template, source, dimensions, measures, rows, trained_at, rollups, estimator, watermark)


def _verify(meta: Any, blob: bytes | memoryview) -> None:
    number = meta.get("format") if isinstance(meta, dict) else None
    if not isinstance(number, int) or number < 1:
        raise _corrupt("it has no format number")
    if number > FORMAT:
        raise NcAccelError(
            f"the model has format {number}, newer than the format {FORMAT} that this nc_accel reads;"
            " upgrade nc_accel, or train the template again"
        )
    if len(blob) != meta.get("bytes"):
        raise _corrupt(f"it has {len(blob)} bytes instead of {meta.get('bytes')}")
    if hashlib.sha256(blob).hexdigest() != meta.get("sha256"):
        raise _corrupt("its checksum does not match")


def _corrupt(cause: str) -> NcAccelError:
    return NcAccelError(f"the model is corrupt: {cause}; train the template again, or roll it back")


def _views(blob: bytes | memoryview) -> Tensors:
    """The blob's tensors, in place. The library's reader would copy each."""
    start = 8 + int.from_bytes(blob[:8], "little")
    tensors, data = {}, np.frombuffer(blob, np.uint8)
    for name, entry in json.loads(bytes(blob[8:start])).items():
        shape = entry["shape"]
        view = np.frombuffer(data, _DTYPES[entry["dtype"]], math.prod(shape), start + entry["data_offsets"][0])
        tensors[name] = np.require(view.reshape(shape), requirements="A")
    return tensors


def _under(tensors: Tensors, prefix: str) -> Tensors:
    return {name.removeprefix(prefix): tensor for name, tensor in tensors.items() if name.startswith(prefix)}


def _dump_dimension(dimension: Dimension) -> Json:
    return {
        "column": asdict(dimension.column),
        "spec": dimension.spec.model_dump(mode="json", exclude_none=True),
        "low": dimension.low,
        "high": None if dimension.high == dimension.low else dimension.high,
        "keys": dimension.keys,
        "axes": {axis.name: axis.keys for axis in dimension.axes},
        "time_zone": dimension.time_zone,
    }


def _load_dimension(found: Json, codes: Tensors) -> Dimension:
    low = tuple(found["low"])
    return Dimension(
        _load_column(found["column"]),
        DimensionSpec.model_validate(found["spec"]),
        low,
        low if found["high"] is None else tuple(found["high"]),
        tuple(Axis(name, tuple(keys), codes[name]) for name, keys in found["axes"].items()),
        found["time_zone"],
        tuple(found["keys"]),
    )


def _load_column(found: Json) -> Column:
    return replace(Column(**found), kind=Kind(found["kind"]))
