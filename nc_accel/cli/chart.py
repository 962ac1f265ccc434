"""`nc-accel chart`: draws one query of the visualization language."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nc_accel.catalog.connect import connect
from nc_accel.cli.options import AsJson, CatalogDsn, Dsn
from nc_accel.cli.output import note, print_json, print_table, say
from nc_accel.errors import NcAccelError

if TYPE_CHECKING:
    from nc_accel.charts import Chart

Html = Annotated[Path | None, typer.Option("--html", metavar="FILE", help="Write a page that works offline.")]
Png = Annotated[Path | None, typer.Option("--png", metavar="FILE", help="Write a PNG picture.")]
Svg = Annotated[Path | None, typer.Option("--svg", metavar="FILE", help="Write an SVG picture.")]

SHOWN_ROWS = 50


def chart(
    query: Annotated[str, typer.Argument(metavar="QUERY", help="VISUALIZE bar SELECT x, AVG(y) FROM t GROUP BY x")],
    html: Html = None,
    png: Png = None,
    svg: Svg = None,
    as_json: AsJson = False,
    dsn: Dsn = "",
    catalog: CatalogDsn = None,
) -> None:
    """Draw one chart, written in the visualization language."""
    from nc_accel.charts import draw
    from nc_accel.charts.language import parse
    from nc_accel.charts.templates import fresh_models

    table = parse(query).table
    check_outputs(html, png, svg)
    with connect(dsn) as conn:
        drawn = draw(conn, query, models=fresh_models(conn, dsn, catalog, table))
    write_outputs([drawn], html, png, svg)
    if as_json:
        print_json([drawn.to_json()])
    elif not (html or png or svg):
        _print_rows(drawn)


def _print_rows(drawn: "Chart") -> None:
    query, rows = drawn.query, drawn.result.rows
    say(drawn.title)
    headers = [query.x, *([query.series] if query.series else []), *map(str, query.ys)]
    cells = ([f"{cell:.10g}" if isinstance(cell, float) else cell for cell in row] for row in rows[:SHOWN_ROWS])
    print_table(headers, cells)
    more = f"{len(rows) - SHOWN_ROWS:,} more rows are in --json. " if len(rows) > SHOWN_ROWS else ""
    bound = f"Estimated, with an error bound of {drawn.result.error_bound:.1%}. " if drawn.result.error_bound else ""
    note(f"{more}{bound}For a picture, add --png, --svg or --html FILE.")


def check_outputs(*paths: Path | None) -> None:
    """Fails before the table is read, not after."""
    from nc_accel.charts.render import renderer

    for path in filter(None, paths):
        renderer()
        if path.is_dir() or not path.parent.is_dir():
            fault = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
            raise NcAccelError(f"cannot write {path}: {fault}")


def write_outputs(charts: Sequence["Chart"], html: Path | None, png: Path | None, svg: Path | None) -> None:
    from nc_accel.charts import render

    for path, make in ((html, render.gallery), (png, render.png), (svg, render.svg)):
        if path:
            content = make(charts)
            try:
                path.write_bytes(content.encode() if isinstance(content, str) else content)
            except OSError as error:
                raise NcAccelError(f"cannot write {path}: {error.strerror}") from None
            note(f"Wrote {path}")
