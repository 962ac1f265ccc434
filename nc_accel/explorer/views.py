"""The linked views of a model, and selections in them."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, count

from nc_accel.engines.model import Model
from nc_accel.errors import NcAccelError
from nc_accel.explorer.scale import Scale
from nc_accel.explorer.time_scales import time_scales
from nc_accel.explorer.value_scales import category_scale, ordered_scale, step_scale
from nc_accel.template.binning import is_closed
from nc_accel.template.source import words

Key = str | None
Selection = Mapping[str, Sequence[Key | Sequence[Key]]]
"""By view, the keys of the chosen groups; for a map, pairs of keys. A view that is left out filters nothing."""

_EAST = {"lon": "place", "lng": "place", "long": "place", "longitude": "place", "x": "plane", "easting": "grid"}
_NORTH = {"lat": "place", "latitude": "place", "y": "plane", "northing": "grid"}


@dataclass(frozen=True, eq=False)
class View:
    name: str
    title: str
    scales: tuple[Scale, ...]
    """One; or for a map two, across and up. Its groups are then numbered with the second running fastest."""

    @property
    def kind(self) -> str:
        return "map" if len(self.scales) == 2 else self.scales[0].kind

    @property
    def size(self) -> int:
        return math.prod(scale.grouping.size for scale in self.scales)


def views_of(model: Model) -> list[View]:
    """Maps first, and then in the order of the template's dimensions."""
    scales = list(_scales(model))
    pairs = _spatial_pairs(scales)
    times = {scale.dimension for scale in scales if scale.unit}
    views: list[View] = []
    for scale in scales:
        own = next((pair for pair in pairs if scale in pair), (scale,))
        if all(view.scales != own for view in views):
            columns = " and ".join(model.dimensions[each.dimension].name for each in own)
            title = f"{scale.unit} · {columns}" if scale.unit and len(times) > 1 else scale.unit or columns
            views.append(View(",".join(each.name for each in own), title, own))
    return _distinct_names(sorted(views, key=lambda view: view.kind != "map"))


def _spatial_pairs(scales: Sequence[Scale]) -> list[tuple[Scale, Scale]]:
    numbers = [scale for scale in scales if scale.kind == "histogram" and not scale.unit and len(scale.groups) > 1]
    norths = {_place(scale, _NORTH): scale for scale in numbers}
    pairs = []
    for east in numbers:
        place = _place(east, _EAST)
        north = norths.pop(place, None) if place else None
        if north is not None and north is not east:
            pairs.append((east, north))
    return pairs


def _distinct_names(views: Sequence[View]) -> list[View]:
    """A column may be named like another's view. The later one is then numbered."""
    named: dict[str, View] = {}
    for view in views:
        names = chain([view.name], (f"{view.name}#{number}" for number in count(2)))
        name = next(name for name in names if name not in named)
        named[name] = replace(view, name=name)
    return list(named.values())


def _scales(model: Model) -> Iterator[Scale]:
    for position, dimension in enumerate(model.dimensions):
        spec, kind = dimension.spec, dimension.column.kind
        if spec.grain or spec.parts:
            yield from time_scales(dimension, position)
        elif not spec.by_value:
            yield step_scale(dimension, position, closed=is_closed(model.template.dimensions[dimension.name]))
        elif kind.is_number or kind.is_time:
            yield ordered_scale(dimension, position)
        else:
            yield category_scale(dimension, position)


def _place(scale: Scale, directions: Mapping[str, str]) -> tuple[str, ...] | None:
    """What a coordinate's name shares with its partner's: `pickup_lon` and `pickup_lat` give the same."""
    name = words(scale.name)
    if not any(word in directions for word in name):
        return None
    # Words leave out digits and other alphabets, which may be all that tells two pairs apart.
    others = re.findall(r"[^\W_a-zA-Z]+", scale.name)
    return (*(directions.get(word, word) for word in name), *others)


def resolve(views: Sequence[View], selection: Selection) -> dict[View, list[int]]:
    """The numbers of the chosen groups, ascending."""
    by_name = {view.name: view for view in views}
    chosen = {}
    for name, members in selection.items():
        if name not in by_name:
            raise NcAccelError(f"there is no view named {name!r}; the views are {', '.join(map(repr, by_name))}")
        if not members:
            raise NcAccelError(f"nothing is chosen in {name!r}; leave the view out to choose everything")
        view = by_name[name]
        numbers = [{group.key: number for number, group in enumerate(scale.groups)} for scale in view.scales]
        chosen[view] = sorted({_number(view, numbers, member) for member in members})
    return chosen


def _number(view: View, numbers: Sequence[Mapping[Key, int]], member: Key | Sequence[Key]) -> int:
    keys = [member] if member is None or isinstance(member, str) else member
    if len(keys) != len(numbers):
        raise NcAccelError(f"{view.name!r} takes {'pairs of keys' if len(numbers) == 2 else 'keys'}, not {member!r}")
    number = 0
    for key, known in zip(keys, numbers, strict=True):
        if key not in known:
            raise NcAccelError(f"{view.name!r} has no group with the key {key!r}")
        number = number * len(known) + known[key]
    return number
