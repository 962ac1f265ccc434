"""Charts as SVG, PNG and a gallery page. Needs the `charts` extra."""

from collections.abc import Sequence
from html import escape
from types import ModuleType
from typing import Any

from nc_accel.charts.chart import Chart
from nc_accel.errors import NcAccelError

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #f4f5f7; margin: 24px; }
h1 { font-size: 22px; overflow-wrap: anywhere; }
main { display: grid; gap: 16px; grid-template-columns: repeat(auto-fill, minmax(min(480px, 100%), 1fr)); }
figure { background: white; border: 1px solid #ddd; border-radius: 6px; margin: 0; padding: 16px; min-width: 0; }
svg { max-width: 100%; height: auto; }
figcaption { color: #555; font-size: 13px; overflow-wrap: anywhere; }
summary { cursor: pointer; }
pre { white-space: pre-wrap; background: #f4f5f7; padding: 8px; }
"""


def renderer() -> ModuleType:
    try:
        import vl_convert
    except ImportError:
        raise NcAccelError(
            "drawing charts needs the charts extra: pip install '.[charts]' in a checkout; --json works without it"
        ) from None
    return vl_convert


def svg(charts: Sequence[Chart]) -> str:
    """One chart, or several on a sheet."""
    try:
        return renderer().vegalite_to_svg(_sheet(charts), allowed_base_urls=[])
    except ValueError as error:
        raise NcAccelError(f"cannot draw the chart: {' '.join(str(error).splitlines()[:2])}") from None


def png(charts: Sequence[Chart]) -> bytes:
    return renderer().svg_to_png(svg(charts), scale=2 if len(charts) <= 12 else 1)


def _sheet(charts: Sequence[Chart]) -> dict[str, Any]:
    first = charts[0].vega_lite
    if len(charts) == 1:
        return first
    shared = {key: first[key] for key in ("$schema", "config")}
    return shared | {
        "concat": [{key: part for key, part in chart.vega_lite.items() if key not in shared} for chart in charts],
        "columns": 3 if len(charts) > 4 else 2,
        "spacing": 36,
        "resolve": {"scale": dict.fromkeys(("color", "theta", "xOffset", "yOffset"), "independent")},
    }


def gallery(charts: Sequence[Chart]) -> str:
    """A page that holds its pictures and runs no script."""
    heading = escape(f"Charts of {charts[0].table.source.name}")
    figures = []
    for place, chart in enumerate(charts, 1):
        why = f"<p><b>{place}.</b> Score {chart.score:.2f}. {escape(chart.why)}</p>" if chart.why else ""
        source = "".join(f"<pre>{escape(text)}</pre>" for text in (str(chart.query), chart.sql))
        caption = f"<figcaption>{why}<details><summary>Query and SQL</summary>{source}</details></figcaption>"
        figures.append(f'<figure aria-label="{escape(chart.title)}">{svg([chart])}{caption}</figure>')
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">\n"""
        f"<title>{heading}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{heading}</h1><main>\n" + "\n".join(figures) + "\n</main></body></html>\n"
    )
