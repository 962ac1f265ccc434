"""The scales of dimensions that are cut by a grain or by parts."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from nc_accel.explorer.scale import Group, Scale, Ticks, local_time, thin_out, usable, with_specials
from nc_accel.template import binning
from nc_accel.template.bins import Dimension
from nc_accel.template.spec import DimensionSpec

Numbers = NDArray[np.int64]

_MOST_PERIODS = 400
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_WEEKDAYS = ("Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat")
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_COARSER = {
    "day": ("day", "week", "month", "year"),
    "week": ("week",),
    "month": ("month", "year"),
    "quarter": ("quarter", "year"),
    "year": ("year",),
}
_PART_TITLES = {"dow": "day of week", "isodow": "day of week", "day": "day of month", "doy": "day of year"}
_PART_TITLES |= {"hour": "hour of day", "minute": "minute of hour", "week": "week of year"}
_YEAR_SHIFT = 2**19
"""What `binning.key_sql` adds to the part `year`, which may be negative."""


def time_scales(dimension: Dimension, position: int) -> Iterator[Scale]:
    """A grain gives a time line, with its weekdays and hours where it has them. Each part gives a histogram."""
    for a, axis in enumerate(dimension.axes):
        finite = np.array([key is not None for key in axis.keys])[axis.codes]
        numbers = np.array([key or 0 for key in axis.keys], np.int64)[axis.codes][finite]
        if dimension.spec.parts or a > 0:
            yield _part_scale(dimension, position, a, axis.name, finite, numbers)
            continue
        days = _first_days(axis.name, numbers)
        yield _time_line(dimension, position, finite, days)
        if axis.name == "day" and len(days) and np.ptp(days) >= 14:
            yield _part_scale(dimension, position, a, "dow", finite, (days + 4) % 7)  # 1970 began on a Thursday.


def _part_scale(
    dimension: Dimension, position: int, axis: int, part: str, finite: NDArray[np.bool_], numbers: Numbers
) -> Scale:
    distinct, ids = _number(finite, numbers)
    first = distinct[0] if distinct else 0
    slots = [n - first for n in distinct] if distinct and distinct[-1] - first <= 366 else list(range(len(distinct)))
    groups = [Group(str(n), _part_label(part, n), s, literal=str(n)) for n, s in zip(distinct, slots, strict=True)]
    origin = 1 if part == "month" else 0
    ticks = [(n - origin, g.slot + 0.5, g.label.removesuffix(" h")) for n, g in zip(distinct, groups, strict=True)]
    keys = [number + _YEAR_SHIFT for number in distinct] if part == "year" else distinct
    groups, grouping = with_specials(dimension, groups, ids)
    return Scale(
        name=f"{dimension.name}.{part}",
        kind="histogram",
        dimension=position,
        grouping=grouping,
        groups=groups,
        expression=f"extract({part} FROM {local_time(dimension)})",
        ticks=thin_out(ticks, (1, 2, 3, 6, 12)) if part in ("hour", "month") else thin_out(ticks),
        key_sql=binning.key_sql(dimension.column, DimensionSpec.model_validate({"parts": [part]})),
        by_key=_by_key(dimension, keys, finite, grouping.ids),
        axis=axis,
        unit=_PART_TITLES.get(part, part),
    )


def _time_line(dimension: Dimension, position: int, finite: NDArray[np.bool_], days: Numbers) -> Scale:
    units = _COARSER[dimension.axes[0].name]
    fitting = [unit for unit in units if not len(days) or np.ptp(_periods(unit, days)) < _MOST_PERIODS]
    unit = fitting[0] if fitting else units[-1]
    distinct, ids = _number(finite, _periods(unit, days))
    periods, time = np.array(distinct, np.int64), local_time(dimension)
    starts, ends = _first_days(unit, periods).tolist(), _first_days(unit, periods + 1).tolist()
    slots = [n - distinct[0] for n in distinct] if fitting else list(range(len(distinct)))
    groups = [
        Group(_iso(start), _label(unit, start), slot, None, f"{time} >= '{_iso(start)}'", f"{time} < '{_iso(end)}'")
        for start, end, slot in zip(starts, ends, slots, strict=True)
    ]
    ticks = _calendar_ticks(unit, starts, slots)
    groups, grouping = with_specials(dimension, groups, ids)
    return Scale(
        name=dimension.name,
        kind="timeline",
        dimension=position,
        grouping=grouping,
        groups=groups,
        expression=time,
        ticks=ticks,
        key_sql=binning.key_sql(dimension.column, DimensionSpec.model_validate({"grain": unit})),
        by_key=_by_key(dimension, distinct, finite, grouping.ids),
        unit=unit,
    )


def _number(finite: NDArray[np.bool_], numbers: Numbers) -> tuple[list[int], Numbers]:
    """The distinct numbers, and [bins] the place of each bin's among them; -1 for a bin that has none."""
    ids = np.full(len(finite), -1)
    distinct, ids[finite] = np.unique(numbers, return_inverse=True)
    return distinct.tolist(), ids


def _by_key(dimension: Dimension, keys: list[int], finite: NDArray[np.bool_], ids: NDArray[np.int32]) -> dict[int, int]:
    # NULL and infinity have the same keys however a column is cut.
    specials = {dimension.keys[place]: int(ids[place]) for place in np.flatnonzero(~finite)}
    return {key: group for group, key in enumerate(keys)} | specials


def _first_days(unit: str, periods: Numbers) -> Numbers:
    """Both are counted from 1970."""
    if unit in _MONTHS_IN:
        return (periods * _MONTHS_IN[unit]).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    return periods * 7 - 3 if unit == "week" else periods


def _periods(unit: str, days: Numbers) -> Numbers:
    if unit in _MONTHS_IN:
        return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) // _MONTHS_IN[unit]
    return (days + 3) // 7 if unit == "week" else days


def _date(day: int) -> tuple[int, int, int]:
    """Python's dates end at the year 9999, and Postgres's do not."""
    year, month, rest = str(np.datetime64(day, "D")).rsplit("-", 2)
    return int(year), int(month), int(rest)


def _year(year: int) -> str:
    return str(year) if year > 0 else f"{1 - year} BC"


def _iso(day: int) -> str:
    year, month, rest = _date(day)
    return f"{year:04}-{month:02}-{rest:02}" if year > 0 else f"{1 - year:04}-{month:02}-{rest:02} BC"


def _label(unit: str, day: int) -> str:
    year, month, rest = _date(day)
    name = _MONTHS[month - 1]
    within = {"year": "", "quarter": f"Q{(month + 2) // 3} ", "month": f"{name} ", "week": f"week of {rest} {name} "}
    return within.get(unit, f"{rest} {name} ") + _year(year)


def _part_label(part: str, number: int) -> str:
    if part in ("dow", "isodow"):
        return _WEEKDAYS[number % 7]
    if part == "month":
        return _MONTHS[number - 1]
    return {"hour": f"{number} h", "quarter": f"Q{number}"}.get(part, str(number))


def _calendar_ticks(unit: str, starts: list[int], slots: list[int]) -> list[Ticks]:
    """At the first bar of each day, week, month, year or several of them."""
    dates = [_date(start) for start in starts]
    choices = []
    for stride in (1, 2, 7, 14) if unit == "day" else ():
        chosen = [at for at, start in enumerate(starts) if (start - 4) % stride == 0]  # Day 4 was a Monday.
        choices.append([(slots[at] + 0.5, f"{dates[at][2]} {_MONTHS[dates[at][1] - 1]}") for at in chosen])
    for stride in (1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200):  # In months.
        ticks: Ticks = []
        spans = [(year * 12 + month - 1) // stride for year, month, _ in dates]
        for at, (year, month, day) in enumerate(dates):
            begins = spans[at] != spans[at - 1] if at else day == 1 and (year * 12 + month - 1) % stride == 0
            if begins:
                name = f"{_MONTHS[month - 1]} {_year(year)}" if month == 1 or not ticks else _MONTHS[month - 1]
                ticks.append((slots[at], _year(year) if stride >= 12 or unit == "year" else name))
        choices.append(ticks)
    return usable(choices) or [[(slots[0] + 0.5, _label(unit, starts[0]))] if starts else []]
