"""The `nc-accel` command. A command's module imports what is heavy inside the command, so that all start quickly."""

import io
import sys
from collections.abc import Sequence
from importlib import metadata
from typing import Annotated

import psycopg
import typer

from nc_accel.catalog.connect import explain
from nc_accel.cli import (
    chart,
    demo,
    evaluate,
    explore,
    export,
    manage,
    recommend,
    register,
    serve,
    similar,
    suggest,
    train,
)
from nc_accel.cli.output import note, say
from nc_accel.errors import NcAccelError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


def _print_version(wanted: bool) -> None:
    if wanted:
        say(f"nc-accel {metadata.version('nc-accel')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Answers dashboard aggregates from exact rollups and small neural models, in front of Postgres."""


# One line for each command, in the order of --help.
app.command()(register.register)
app.command()(train.train)
app.command()(train.refresh)
app.command("list")(manage.list_templates)
app.command()(manage.show)
app.command()(evaluate.evaluate)
app.command()(similar.similar)
app.command()(manage.rollback)
app.command()(manage.drop)
app.command()(serve.serve)
app.command()(suggest.suggest)
app.command()(demo.demo)
app.command()(recommend.recommend)
app.command()(chart.chart)
app.command()(explore.explore)
app.command()(export.export)
app.command()(manage.extension)


def main(arguments: Sequence[str] | None = None) -> None:
    """Exits with 0 on success, 1 on a failure, 2 on wrong usage and 130 on Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Cron's locale is often ASCII, and names need not be.
    try:
        app(arguments, prog_name="nc-accel")
    except (NcAccelError, psycopg.Error, OSError) as error:
        note(f"nc-accel: {explain(error)}")
        sys.exit(1)
