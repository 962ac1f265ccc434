"""The latent-space view: where the network puts each range of a histogram, or each value of a category."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from nc_accel.engines.latent import spaces
from nc_accel.engines.model import Model
from nc_accel.engines.network import Json
from nc_accel.explorer.scale import Scale
from nc_accel.explorer.views import View

_MOST_STEPS = 24
"""A longer histogram's ranges start and end at only so many places."""
_MOST_VALUES, _MOST_POSITIONS = 300, 5000


def latent_spaces(model: Model, views: Sequence[View]) -> list[Json]:
    """For each view that has one, its points: the first and last group of a selection, and two coordinates."""
    period = model.estimator.periods[0]
    by_axis = {space.axes: space for space in spaces(period.network, period.dimensions)}
    found = []
    for at, view in enumerate(views):
        scale = view.scales[0]
        space = by_axis.get(((scale.dimension, scale.axis),))
        if view.kind == "map" or space is None or space.sizes[0] > _MOST_POSITIONS:
            continue
        ids = scale.grouping.ids[period.places[scale.dimension]]
        groups = np.empty(space.sizes[0], np.intp)  # [positions]
        groups[period.dimensions[scale.dimension].axes[scale.axis].codes] = ids
        rows = np.bincount(ids, period.calibration.profile.tensors[f"rows.{scale.dimension}"], len(scale.groups))
        ranges = np.array([(first, last) for first, last in _ranges(scale, rows) if rows[first : last + 1].any()])
        if len(ranges) > 2:
            places = space.project((ranges[:, :1] <= groups) & (groups <= ranges[:, 1:]))
            pairs = zip(ranges.tolist(), np.nan_to_num(places).tolist(), strict=True)
            found.append({"view": at, "points": [[*ends, round(x, 5), round(y, 5)] for ends, (x, y) in pairs]})
    return found


def _ranges(scale: Scale, rows: np.ndarray) -> list[tuple[int, int]]:
    if scale.kind == "categories":
        return [(group, group) for group in np.argsort(-rows, kind="stable")[:_MOST_VALUES].tolist()]
    size = sum(not group.alone for group in scale.groups)
    ends = np.linspace(0, size, min(size, _MOST_STEPS) + 1).round().astype(int).tolist()
    return [(start, end - 1) for start, end in combinations(ends, 2)]
