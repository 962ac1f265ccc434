"""A chart and its rows as a Vega-Lite specification.

The data's fields are always x, y and series. Users' names appear only as titles, and their values only as data.
"""

import calendar
import re
from datetime import datetime, timedelta
from typing import Any

from nc_accel.charts.compile import is_sampled
from nc_accel.charts.fields import DataType, Role
from nc_accel.charts.language import COUNT, Expression, Into, Step, TimeUnit, Value, Visualization
from nc_accel.charts.table import Table

Json = dict[str, Any]

SCHEMA = "https://vega.github.io/schema/vega-lite/v6.json"
WIDTH, HEIGHT = 420, 260
NULL_LABEL = "(null)"

_CYCLES = {"minute": "minute of the hour", "hour": "hour of the day", "isodow": "day of the week"}
_CYCLES |= {"day": "day of the month", "month": "month of the year"}
_CYCLE_LABELS = {"isodow": ["", *calendar.day_abbr], "month": list(calendar.month_abbr)}
_PERIOD_LENGTHS = {"year": 4, "quarter": 7, "month": 7, "hour": 16, "minute": 16}
"""How many characters of its first moment, as ISO text, name a period."""
# Vega keys plain objects by label, so a label that every JavaScript object has as a property breaks the chart.
_INHERITED = re.compile(
    r"__\w+__|constructor|hasOwnProperty|isPrototypeOf|propertyIsEnumerable|to(Locale)?String|valueOf"
)
_NOT_XML = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]")


def title(query: Visualization) -> str:
    what = " and ".join(map(_value_title, query.ys))
    if query.y == COUNT and isinstance(query.transform, Step | Into) and len(query.ys) == 1:
        text = f"Distribution of {query.x}"
    elif query.mark == "scatter":
        text = f"{what} against {_x_title(query)}"
    else:
        text = f"{what} by {_x_title(query)}"
    return text + (f", for each {query.series}" if query.series else "")


def _value_title(value: Value) -> str:
    if value.column is None:
        return "Rows"
    return {"avg": "Average ", "sum": "Total ", "count": "Count of ", None: ""}[value.aggregate] + value.column


def _x_title(query: Visualization) -> str:
    match query.transform:
        case TimeUnit(field=unit, cyclic=cyclic):
            return f"{query.x} ({_CYCLES[unit] if cyclic else unit})"
        case Expression(sql):
            return sql
    return query.x


def _notes(query: Visualization, table: Table, rows: int, error_bound: float) -> list[str]:
    notes = []
    if query.limit and rows == query.limit:
        by = f" by {_value_title(query.order)}" if query.order else ""
        notes.append(f"The {'top' if query.descending else 'first'} {rows}{by}")
    if is_sampled(query, table):
        notes.append(f"A sample of {rows:,} of {table.rows:,} rows")
    if error_bound:
        notes.append(f"Estimated, with an error bound of {error_bound:.1%}")
    return notes


def specification(
    query: Visualization, table: Table, rows: list[list[Any]], note: str = "", error_bound: float = 0.0
) -> Json:
    scale = _x_scale(query, table)
    data = _data(query, rows, scale)
    encoding = _axes(query, table, data, scale)
    mark: Json = {"type": {"pie": "arc", "scatter": "circle"}.get(query.mark, query.mark), "tooltip": True}
    if query.mark == "pie":
        mark["stroke"] = "white"
        encoding = _slices(encoding)
    elif query.mark == "bar":
        mark["binSpacing"] = 1 if len(data) <= 100 else 0
        encoding = _bars(query, data, encoding)
    else:
        encoding["y"]["scale"] = {"zero": query.y.aggregate in ("count", "sum")}
        if query.mark == "line":
            mark |= {"strokeWidth": 1.75, "point": len(data) <= 31}
        else:
            mark |= {"size": 14, "opacity": 0.45} if len(data) > 1000 else {"size": 36, "opacity": 0.7}
            _use_log_scales(query, table, data, encoding)

    notes = [*_notes(query, table, len(rows), error_bound), *([note] if note else [])]
    return {
        "$schema": SCHEMA,
        "title": {"text": _label(title(query)), "subtitle": list(map(_label, notes)), "anchor": "start", "limit": 480},
        "width": WIDTH,
        "height": HEIGHT,
        "data": {"values": data},
        "mark": mark,
        "encoding": encoding,
        "config": {
            "view": {"stroke": None},
            "axis": {"gridColor": "#eee", "labelLimit": 130, "titleLimit": WIDTH},
            "axisQuantitative": {"labelSeparation": 6},
            "title": {"subtitleColor": "#666", "subtitleFontSize": 11},
        },
    }


def _axes(query: Visualization, table: Table, data: list[Json], scale: str) -> Json:
    """The encoding that every mark starts from: x, y, and a colour for each series."""
    x: Json = {"field": "x", "type": scale, "title": _caption(_x_title(query))}
    y: Json = {"field": "y", "type": "quantitative", "title": _caption(", ".join(map(_value_title, query.ys)))}
    for axis in (x, y):
        if axis["type"] == "quantitative" and any(abs(point[axis["field"]]) >= 100_000 for point in data):
            axis["axis"] = {"labelExpr": "datum.label && replace(format(datum.value, '~s'), 'G', 'B')"}
    if scale in ("nominal", "ordinal"):
        x["sort"] = None  # the order of the rows
        x["axis"] = {"labelAngle": -45 if scale == "nominal" and query.mark != "bar" else 0}
        x["axis"] |= {"labelOverlap": scale == "ordinal", "labelSeparation": 6}
    elif scale == "quantitative":
        x["scale"] = {"zero": False, "nice": query.mark == "scatter"}
        if table.fields[query.x].role == Role.YEAR:
            x["axis"] = {"format": "d", "tickMinStep": 1}
    encoding = {"x": x, "y": y}
    if query.series or len(query.ys) > 1:
        encoding["color"] = {"field": "series", "type": "nominal", "title": query.series and _caption(query.series)}
    return encoding


def _slices(encoding: Json) -> Json:
    x, y = encoding["x"], encoding["y"]
    return {
        "theta": {"field": "y", "type": "quantitative", "title": y["title"]},
        "color": {"field": "x", "type": "nominal", "title": x["title"], "sort": None},
        "order": {"field": "y", "type": "quantitative", "sort": "descending", "title": y["title"]},
    }


def _use_log_scales(query: Visualization, table: Table, data: list[Json], encoding: Json) -> None:
    for channel, name in (("x", query.x), ("y", query.y.column)):
        skewed = not query.transform and name is not None and table.fields[name].spans_magnitudes
        if skewed and all(point[channel] > 0 for point in data):
            encoding[channel]["scale"] = {"type": "log", "nice": False}
            encoding[channel].setdefault("axis", {})["grid"] = False


def _bars(query: Visualization, data: list[Json], encoding: Json) -> Json:
    x, y = encoding["x"], encoding["y"]
    if isinstance(query.transform, Step | Into) and x["type"] != "nominal":
        for point in data:
            if x["type"] == "temporal":
                end = datetime.fromisoformat(point["x"]) + timedelta(seconds=query.transform.width)
                point["x_end"] = end.isoformat(timespec="seconds")
            else:
                point["x_end"] = point["x"] + query.transform.width
        x["bin"] = "binned"
        encoding["x2"] = {"field": "x_end"}
    elif x["type"] == "temporal" and isinstance(query.transform, TimeUnit):
        x["timeUnit"] = query.transform.vega
    if "color" in encoding and any(value.aggregate == "avg" for value in query.ys):
        # Averages do not add up, so they stand side by side, or overlap where the axis has no room for that.
        y["stack"] = None
        if x["type"] in ("nominal", "ordinal"):
            encoding["xOffset"] = {"field": "series"}
        else:
            encoding["opacity"] = {"value": 0.6}
    labels = {point["x"] for point in data}
    if x["type"] == "nominal" and len(labels) * (max(map(len, labels), default=0) + 1) > 60:
        # Long names read better beside horizontal bars.
        flipped = {"x": "y", "y": "x", "xOffset": "yOffset"}
        x["axis"] = {"labelOverlap": len(labels) > 30}
        return {flipped.get(channel, channel): definition for channel, definition in encoding.items()}
    return encoding


def _x_scale(query: Visualization, table: Table) -> str:
    field, transform = table.fields[query.x], query.transform
    if isinstance(transform, TimeUnit) and transform.cyclic:
        return "ordinal" if query.mark in ("bar", "pie") or transform.field in _CYCLE_LABELS else "quantitative"
    by_value = query.mark == "bar" and query.order not in (None, Value(query.x))
    if query.mark == "pie" or by_value or isinstance(transform, Expression):
        return "nominal"
    if field.reading == "time":
        return "temporal"
    if isinstance(transform, Step | Into):
        return "quantitative"
    if field.type == DataType.CATEGORICAL:
        return "nominal"
    return "ordinal" if query.mark == "bar" else "quantitative"


def _data(query: Visualization, rows: list[list[Any]], scale: str) -> list[Json]:
    """A point for each row and y. One that has no place on a continuous axis is left out."""
    points = []
    for row in rows:
        x = _x_value(query, row[0], scale)
        for value, y in zip(query.ys, row[-len(query.ys) :], strict=True):
            if x is None or not _is_finite(y):
                continue
            points.append({"x": x, "y": y})
            if query.series or len(query.ys) > 1:
                points[-1]["series"] = _label(row[1] if query.series else _value_title(value))
    return points


def _x_value(query: Visualization, value: Any, scale: str) -> Any:
    if scale == "quantitative":
        return value if _is_finite(value) else None
    if scale == "temporal":
        # Without an offset, a browser shows the clock time that Postgres gave, wherever it is.
        found = re.fullmatch(r"(\d{4}-\d\d-\d\d)(T\d\d:\d\d:\d\d(?:\.\d+)?)?[-+:\d]*", str(value))
        return found and found[1] + (found[2] or "T00:00:00")
    if isinstance(query.transform, TimeUnit) and query.transform.field in _CYCLE_LABELS and _is_finite(value):
        return _CYCLE_LABELS[query.transform.field][int(value)]
    if isinstance(query.transform, TimeUnit) and isinstance(value, str):
        return value[: _PERIOD_LENGTHS.get(query.transform.field, 10)].replace("T", " ")
    if isinstance(query.transform, Step | Into) and _is_finite(value):
        return f"{value:.10g} to {value + query.transform.width:.10g}"
    return _label(value)


def _is_finite(value: Any) -> bool:
    return isinstance(value, int | float) and abs(value) < 1e300  # NaN fails the comparison too


def _caption(text: str) -> str:
    """Vega-Lite pastes a channel's title into expressions without escaping backslashes, so they get a look-alike."""
    return _label(text).replace("\\", "\N{SET MINUS}")


def _label(value: Any) -> str:
    if value is None:
        return NULL_LABEL
    text = str(value).lower() if isinstance(value, bool) else str(value)
    if _INHERITED.fullmatch(text):
        return text + "\N{ZERO WIDTH SPACE}"
    return _NOT_XML.sub(lambda found: ascii(found[0])[1:-1], text.removesuffix(".0") if _is_finite(value) else text)
