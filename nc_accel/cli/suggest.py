"""`suggest`: templates for the queries that were forwarded."""

import textwrap
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nc_accel.catalog.connect import connect
from nc_accel.cli.options import AsJson, CatalogDsn, Dsn
from nc_accel.cli.output import note, print_json, progress_bar, say
from nc_accel.errors import NcAccelError

if TYPE_CHECKING:
    from nc_accel.catalog.suggest import Suggestion


class Workload(StrEnum):
    AUTO = "auto"
    PROXY = "proxy"
    STATISTICS = "pg_stat_statements"


def suggest(
    workload: Annotated[
        Workload, typer.Option("--from", help="auto: the proxy's counts, or if it has none, pg_stat_statements.")
    ] = Workload.AUTO,
    most: Annotated[int, typer.Option("--shapes", metavar="N", min=1, help="Look at the N slowest in total.")] = 40,
    dsn: Dsn = "",
    catalog: CatalogDsn = None,
    as_json: AsJson = False,
) -> None:
    """Propose templates, or additions to them, for the aggregates that Postgres answers."""
    from nc_accel.catalog.store import Catalog
    from nc_accel.catalog.suggest import advise, recorded_shapes
    from nc_accel.catalog.usage import forwarded_shapes
    from nc_accel.planner.lexer import redact
    from nc_accel.template.files import template_toml

    with Catalog.open(dsn, catalog) as store:
        registered = [entry.template for entry in store.entries()]
        shapes = [] if workload is Workload.STATISTICS else forwarded_shapes(store)
        has_catalog = store.exists()
    with connect(dsn) as conn, progress_bar() as progress:
        if not shapes and workload is not Workload.PROXY:
            recorded = recorded_shapes(conn)
            if recorded is None and workload is Workload.STATISTICS:
                raise NcAccelError("pg_stat_statements is not installed in this database; run CREATE EXTENSION for it")
            shapes = [shape._replace(sql=redact(shape.sql)) for shape in recorded or ()]
        advice = advise(conn, shapes, registered, most, progress)

    for shape, reason in advice.unhelped:
        note(f"Not helped ({shape.seconds:.3g} s): {_short(shape.sql)}\n  {reason}")
    if not advice.suggestions:
        advice_on_catalog = "" if has_catalog else " The proxy can store its counts once a template is registered."
        note("Nothing to suggest." if shapes else f"No forwarded aggregates have been recorded.{advice_on_catalog}")
    if as_json:
        print_json([_as_json(suggestion) for suggestion in advice.suggestions])
        return
    for rank, suggestion in enumerate(advice.suggestions, 1):
        say(f"# {rank}. {_headline(suggestion)}")
        say(f"# Saves up to {suggestion.seconds:.3g} s, which {suggestion.statements:,} statements took, such as:")
        for shape in suggestion.shapes[:3]:
            say(f"#   {_short(shape.sql)}")
        say(template_toml(suggestion.template))
    if advice.suggestions:
        note("Save one as FILE.toml, then run nc-accel register FILE.toml and nc-accel train NAME.")


def _short(text: str, width: int = 160) -> str:
    return textwrap.shorten(text, width, placeholder=" ...")


def _headline(suggestion: "Suggestion") -> str:
    if suggestion.registered is None:
        return _short(f"New template {suggestion.template.name}")
    added = [f"dimension {name}" for name in suggestion.added_dimensions]
    added += [f"measure {name}" for name in suggestion.added_measures]
    return _short(f"Add to template {suggestion.template.name}: {', '.join(added)}", 1000)


def _as_json(suggestion: "Suggestion") -> dict[str, Any]:
    from nc_accel.template.files import template_data, template_toml

    return {
        "name": suggestion.template.name,
        "table": suggestion.template.table,
        "new": suggestion.registered is None,
        "added_dimensions": suggestion.added_dimensions,
        "added_measures": suggestion.added_measures,
        "seconds": suggestion.seconds,
        "statements": suggestion.statements,
        "shapes": [shape._asdict() for shape in suggestion.shapes],
        "template": template_data(suggestion.template),
        "toml": template_toml(suggestion.template),
    }
