"""`nc-accel recommend`: the best charts of a table, and the template that makes them instant."""

import shlex
from collections.abc import Sequence
from enum import StrEnum
from itertools import count
from typing import TYPE_CHECKING, Annotated

import typer

from nc_accel.catalog.connect import connect
from nc_accel.cli.chart import Html, Png, Svg, check_outputs, write_outputs
from nc_accel.cli.options import AsJson, CatalogDsn, Dsn
from nc_accel.cli.output import note, print_json, print_table

if TYPE_CHECKING:
    from nc_accel.charts import Chart


class Ranking(StrEnum):
    LAMBDAMART = "lambdamart"
    PARTIAL_ORDER = "partial-order"
    HYBRID = "hybrid"


def recommend(
    table: Annotated[str, typer.Argument(metavar="TABLE", help="A table or view, as SQL would write it.")],
    k: Annotated[int, typer.Option("-k", min=1, max=1000, help="How many charts.")] = 10,
    html: Html = None,
    png: Png = None,
    svg: Svg = None,
    register: Annotated[bool, typer.Option("--register", help="Store a template that covers the charts.")] = False,
    ranking: Annotated[Ranking, typer.Option(help="Which of the paper's rankings to use.")] = Ranking.LAMBDAMART,
    as_json: AsJson = False,
    dsn: Dsn = "",
    catalog: CatalogDsn = None,
) -> None:
    """Show the best charts of a table."""
    from nc_accel import charts
    from nc_accel.charts.templates import fresh_models

    check_outputs(html, png, svg)
    with connect(dsn) as conn:
        best = charts.recommend(conn, table, k, models=fresh_models(conn, dsn, catalog, table), ranking=ranking.value)
    if as_json:
        print_json([chart.to_json() for chart in best])
    else:
        rows = [(place, f"{c.score:.2f}", c.query.mark, c.title, c.why) for place, c in enumerate(best, 1)]
        print_table(["#", "score", "mark", "chart", "why"], rows)
    write_outputs(best, html, png, svg)
    if register:
        _register(best, dsn, catalog)


def _register(charts: Sequence["Chart"], dsn: str, catalog_dsn: str | None) -> None:
    from nc_accel.catalog.store import Catalog
    from nc_accel.charts.templates import catalog_name, covering_template, is_coverable
    from nc_accel.template.files import template_toml
    from nc_accel.train import job

    table = charts[0].table
    with connect(dsn) as conn:
        [(time_zone,)] = conn.execute("SHOW TimeZone")
        template = covering_template([chart.query for chart in charts], table, time_zone)
        template = template.model_copy(update={"table": catalog_name(conn, table.source)})
    with Catalog.open(dsn, catalog_dsn) as catalog:
        taken = {entry.name: entry.template for entry in catalog.entries()}
    # A different template of that name is never replaced.
    for number in count(1):
        if taken.get(template.name, template) == template:
            break
        template = template.model_copy(update={"name": f"{table.source.name}_charts{number if number > 1 else ''}"})
    done = job.register(dsn, catalog_dsn, template)
    note(f"\n{template_toml(done.template)}")
    for warning in done.warnings:
        note(f"warning: {warning}")
    if left := [str(place) for place, chart in enumerate(charts, 1) if not is_coverable(chart.query, table)]:
        note(f"Postgres still answers #{', #'.join(left)}: a template holds neither single rows nor numbers as text.")
    note(f"Registered {template.name}. Next: nc-accel train {shlex.quote(template.name)}")
