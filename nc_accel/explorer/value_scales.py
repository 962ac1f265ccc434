"""The scales of dimensions that are cut by value or by step."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from decimal import Decimal
from itertools import count
from typing import Any

import numpy as np

from nc_accel.explorer.scale import (
    Group,
    Scale,
    gap,
    is_special,
    literal,
    make_grouping,
    special_group,
    thin_out,
    with_specials,
)
from nc_accel.template import binning
from nc_accel.template.bins import Dimension
from nc_accel.template.source import Kind, quote_name

MOST_BARS = 100
"""Beyond these, neighbouring bins share a bar."""
_MOST_SLOTS = 200
"""Bars that lie further apart than this are drawn side by side."""


def category_scale(dimension: Dimension, position: int) -> Scale:
    column = dimension.column
    # Where `a` equals `A`, they are still two bins.
    expression = quote_name(column.name) if column.bytewise else binning.text_sql(column, quote_name(column.name))
    words = {"t": "true", "f": "false"} if column.kind is Kind.BOOLEAN else {"": "(empty)"}
    groups = [
        special_group(dimension, None, 0) if text is None else Group(text, words.get(text, text), literal=literal(text))
        for text in dimension.low
    ]
    return Scale(
        name=dimension.name,
        kind="categories",
        dimension=position,
        grouping=make_grouping(range(dimension.size)),
        groups=groups,
        expression=expression,
        ticks=[],
        key_sql=binning.key_sql(column, dimension.spec),
        by_key=dict(zip(dimension.keys, count())),
    )


def ordered_scale(dimension: Dimension, position: int) -> Scale:
    """Numbers or times, by value."""
    kind, name = dimension.column.kind, quote_name(dimension.name)
    texts = {place: str(text) for place, text in enumerate(dimension.low) if not is_special(dimension, text)}
    # 1.0 and 1.00 are two bins, but no comparison tells them apart.
    equal: dict[object, list[int]] = {}
    for place, text in texts.items():
        equal.setdefault(Decimal(text) if kind.is_number else text, []).append(place)
    values = list(equal.values())
    width = max(math.ceil(len(values) / MOST_BARS), 1)
    runs = [[place for places in values[at : at + width] for place in places] for at in range(0, len(values), width)]
    numbers = list(range(len(runs)))
    if kind is Kind.INTEGER and width == 1 and runs:
        numbers = _spread([int(texts[run[0]]) for run in runs])
    groups: list[Group] = []
    ids, ticks = np.full(dimension.size, -1), []
    for number, run in zip(numbers, runs, strict=True):
        ids[run] = len(groups)
        low, high, slot = texts[run[0]], texts[run[-1]], number - numbers[0]
        if width == 1:
            groups.append(Group(low, low, slot, literal=_constant(dimension, low)))
        else:
            lower, upper = f"{name} >= {_constant(dimension, low)}", f"{name} <= {_constant(dimension, high)}"
            groups.append(Group(low, f"{low} to {high}", slot, lower=lower, upper=upper))
        ticks.append((number, slot + 0.5, low.removesuffix(" 00:00:00") if kind.is_time else _short(Decimal(low))))
    groups, grouping = with_specials(dimension, groups, ids)
    return Scale(
        name=dimension.name,
        kind="timeline" if kind.is_time else "histogram",
        dimension=position,
        grouping=grouping,
        groups=groups,
        expression=name,
        ticks=thin_out(ticks),
        key_sql=binning.key_sql(dimension.column, dimension.spec),
        by_key=dict(zip(dimension.keys, grouping.ids.tolist(), strict=True)),
    )


def step_scale(dimension: Dimension, position: int, *, closed: bool) -> Scale:
    """`closed`: the top of the range belongs to the last bin."""
    spec, axis = dimension.spec, dimension.axes[0]
    start, end = (Decimal(repr(edge)) for edge in spec.range or (0, 0))
    step = (end - start) / spec.bins if spec.bins else Decimal(repr(spec.step))
    steps = spec.bins or math.ceil((end - start) / step)
    # By a bin's place, how many steps it lies from the start. NULL, NaN and infinity have no such number.
    numbers = {place: n for place, code in enumerate(axis.codes) if (n := axis.keys[code]) is not None}
    inside = {place: n for place, n in numbers.items() if spec.range is None or 0 <= n < steps}
    factor = _steps_per_bar(inside.values())
    runs: dict[int, list[int]] = {}  # By a bar's number, its bins' places.
    for place, number in inside.items():
        runs.setdefault(number // factor, []).append(place)

    def edge(number: int) -> Decimal:
        value = start + step * factor * number
        return value if spec.range is None else min(value, end)

    edges = _Edges(dimension, list(numbers))
    slots = _spread(list(runs))
    ids = np.full(dimension.size, -1)
    groups: list[Group] = []
    for slot, (number, run) in zip(slots, runs.items(), strict=True):
        ids[run] = len(groups)
        low, high = edge(number), edge(number + 1)
        lower, upper = edges.lower(run[0], low), edges.upper(run[-1], high)
        key = f"{_rounded(low, step, 6):f}"
        groups.append(Group(key, f"{_short(low, step)} to {_short(high, step)}", slot - slots[0], None, lower, upper))
    if slots and slots == list(runs):
        # The bars keep their distances, so every edge can have a tick. The shift gives 0 one, where it is an edge.
        origin = start / (step * factor)
        shift = int(origin) if origin == int(origin) else 0
        ticks = [(n + shift, n - slots[0], _short(edge(n), step)) for n in range(slots[0], slots[-1] + 2)]
    else:
        ticks = [(slot, slot - slots[0], _short(edge(n), step)) for slot, n in zip(slots, runs, strict=True)]
    # The underflow and overflow bins stand aside.
    apart, last = gap(groups), groups[-1].slot if groups else 0
    for place in numbers.keys() - inside.keys():
        if numbers[place] < 0:
            ids[ids >= 0] += 1
            ids[place] = 0
            lower, upper = edges.lower(place, None), edges.upper(place, start)
            groups.insert(0, Group("below", f"below {_short(start)}", -apart, None, lower, upper, "<"))
        else:
            ids[place] = len(groups)
            lower, upper = edges.lower(place, end), edges.upper(place, None)
            groups.append(Group("above", f"{_short(end)} and above", last + apart, None, lower, upper, "≥"))
    groups, grouping = with_specials(dimension, groups, ids)
    return Scale(
        name=dimension.name,
        kind="histogram",
        dimension=position,
        grouping=grouping,
        groups=_distinct_keys(groups),
        expression=quote_name(dimension.name),
        ticks=thin_out(ticks),
        key_sql=binning.key_sql(dimension.column, spec, closed=closed),
        by_key=dict(zip(dimension.keys, grouping.ids.tolist(), strict=True)),
    )


def _steps_per_bar(numbers: Collection[int]) -> int:
    """The least of 1, 2, 5, 10, 20 and so on that leaves no more than MOST_BARS."""
    factors = (digit * 10**power for power in count() for digit in (1, 2, 5))
    return next(factor for factor in factors if len({number // factor for number in numbers}) <= MOST_BARS)


class _Edges:
    """The conditions that part a bin from its neighbours: the edge that a person would write, where it does so."""

    def __init__(self, dimension: Dimension, finite: Sequence[int]) -> None:
        self._dimension, self._finite = dimension, set(finite)
        self._name = quote_name(dimension.name)
        self._unbounded = not any(text and is_special(dimension, text) for text in dimension.low)

    def lower(self, place: int, edge: Decimal | None) -> str | None:
        if edge is None and self._unbounded:
            return None
        text = self._between(place - 1, edge, place) or str(self._dimension.low[place])
        return f"{self._name} >= {_constant(self._dimension, text)}"

    def upper(self, place: int, edge: Decimal | None) -> str | None:
        if edge is None and self._unbounded:
            return None
        if text := self._between(place, edge, place + 1):
            return f"{self._name} < {_constant(self._dimension, text)}"
        return f"{self._name} <= {_constant(self._dimension, str(self._dimension.high[place]))}"

    def _between(self, below: int, edge: Decimal | None, above: int) -> str | None:
        """The edge as text, unless rounding has put it among either bin's values."""
        if edge is None or abs(edge.adjusted()) > 30:
            return None
        rounded = Decimal(f"{edge.normalize():.15g}")
        text, dimension = f"{rounded:f}", self._dimension
        read: Any = {"float4": np.float32, "float8": float}.get(dimension.column.base, Decimal)
        if below in self._finite and not read(dimension.high[below]) < read(text):
            return None
        if above in self._finite and not read(text) <= read(dimension.low[above]):
            return None
        return text


def _constant(dimension: Dimension, text: str) -> str:
    # A bare 0.7 is not the float4 0.7.
    is_bare = dimension.column.kind.is_number and dimension.column.base != "float4"
    return text if is_bare else literal(text)


def _spread(numbers: list[int]) -> list[int]:
    """Slots for ascending numbers: themselves, so that gaps show, unless that leaves the bars too thin."""
    return numbers if numbers and numbers[-1] - numbers[0] < _MOST_SLOTS else list(range(len(numbers)))


def _rounded(value: Decimal, step: Decimal, digits: int) -> Decimal:
    """To so many digits of the step. Adding 0 takes the sign off a negative zero."""
    places = digits - 1 - step.adjusted()
    return (value.scaleb(places).to_integral_value().scaleb(-places) + 0).normalize()


def _short(value: Decimal, step: Decimal | None = None) -> str:
    value = Decimal(f"{value:.7g}").normalize() if step is None else _rounded(value, step, 3)
    if not -7 < value.adjusted() < 13:
        return f"{value:.4g}"
    return f"{value:,f}" if abs(value) >= 10_000 else f"{value:f}"


def _distinct_keys(groups: list[Group]) -> list[Group]:
    """Edges too close for their digits to differ are numbered."""
    seen: set[str | None] = set()
    found = []
    for at, group in enumerate(groups):
        found.append(replace(group, key=f"{group.key}#{at}") if group.key in seen else group)
        seen.add(group.key)
    return found
