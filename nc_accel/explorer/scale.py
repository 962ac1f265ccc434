"""A scale: one way to read a dimension, such as its days or its hours of the day. Selections name its groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.request import Grouping
from nc_accel.template.bins import Dimension
from nc_accel.template.source import Kind, quote_name

Ticks = list[tuple[float, str]]
"""Places on an axis, in slots, and what is written there."""

_MOST_TICKS = 100
_DECIMAL = (1, 2, 4, 5, 10, 20, 40, 50, 100, 200, 500)


@dataclass(frozen=True)
class Group:
    """One bar. In SQL it is a `literal` of the scale's expression, or lies between two conditions."""

    key: str | None
    """Names it in URLs and in the API, from one training to the next. None is NULL."""
    label: str
    slot: float = 0
    """It is drawn from this place on the axis to one further."""
    literal: str | None = None
    lower: str | None = None
    upper: str | None = None
    aside: str | None = None
    """For what has no place on the axis, the mark under its bar: NULL, NaN, infinity, underflow and overflow."""
    alone: bool = False
    """`lower` is its whole condition, and no range includes it."""


@dataclass(frozen=True, eq=False)
class Scale:
    name: str
    kind: Literal["histogram", "timeline", "categories"]
    dimension: int
    grouping: Grouping
    groups: Sequence[Group]
    expression: str
    ticks: Sequence[Ticks]
    """Choices, from the densest."""
    key_sql: str
    """Gives each row a number..."""
    by_key: dict[int, int]
    """...and this, that number's group."""
    axis: int = 0
    """Its groups are sets of this axis's positions."""
    unit: str | None = None
    """Of a time: `week`, `hour of day`."""


def make_grouping(ids: NDArray[np.integer] | Sequence[int]) -> Grouping:
    array = np.asarray(ids, np.int32)
    return Grouping(array, int(array.max()) + 1)


def literal(text: str) -> str:
    """Text as SQL, whatever `standard_conforming_strings` is."""
    quoted = "'" + text.replace("'", "''") + "'"
    return "E" + quoted.replace("\\", "\\\\") if "\\" in text else quoted


def is_special(dimension: Dimension, text: str | None) -> bool:
    """Whether a bin's value is NULL, NaN or infinite."""
    kind = dimension.column.kind
    return text is None or ((kind.is_number or kind.is_time) and text.lower().lstrip("-") in ("nan", "infinity"))


def special_group(dimension: Dimension, text: str | None, slot: float) -> Group:
    test = "IS NULL" if text is None else f"= {literal(text)}"
    label = "NULL" if text is None else text
    mark = "null" if text is None else label.lower().replace("infinity", "∞").replace("nan", "NaN")
    return Group(text, label, slot, lower=f"{quote_name(dimension.name)} {test}", aside=mark, alone=True)


def with_specials(
    dimension: Dimension, groups: Sequence[Group], ids: NDArray[np.integer]
) -> tuple[list[Group], Grouping]:
    """Adds a group, to the right of the axis, for each bin whose id is negative."""
    found, ids = list(groups), ids.copy()
    for place in np.flatnonzero(ids < 0):
        ids[place] = len(found)
        found.append(special_group(dimension, dimension.low[place], found[-1].slot + gap(groups) if found else 0))
    return found, make_grouping(ids)


def gap(groups: Sequence[Group]) -> float:
    """How far a group that stands aside is from its neighbour: enough for a mark to fit under it."""
    return max(1.5, (groups[-1].slot - groups[0].slot) / 14) if groups else 1.5


def thin_out(ticks: Sequence[tuple[int, float, str]], strides: Sequence[int] = _DECIMAL) -> list[Ticks]:
    """Ever sparser choices among (number, place, text): those whose number is a multiple of a stride."""
    choices = [[(place, text) for number, place, text in ticks if number % stride == 0] for stride in strides]
    return usable(choices)


def usable(choices: Sequence[Ticks]) -> list[Ticks]:
    return [ticks for at, ticks in enumerate(choices) if 0 < len(ticks) <= _MOST_TICKS and ticks not in choices[:at]]


def local_time(dimension: Dimension) -> str:
    """A time column as the clock showed it where the template was cut."""
    name = quote_name(dimension.name)
    if dimension.column.kind is Kind.TIMESTAMPTZ:
        return f"({name} AT TIME ZONE {literal(dimension.time_zone or 'UTC')})"
    return name
