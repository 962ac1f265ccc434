"""`register`: stores a template, written or inferred."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from nc_accel.catalog.connect import connect
from nc_accel.cli.options import AsJson, CatalogDsn, Dsn
from nc_accel.cli.output import note, print_json, say


def register(
    file: Annotated[Path | None, typer.Argument(metavar="[FILE.toml]", help="A written template.")] = None,
    table: Annotated[str | None, typer.Option(metavar="T", help="Infer the template from this table.")] = None,
    query: Annotated[str | None, typer.Option(metavar="SQL", help="Infer it from this sample query.")] = None,
    name: Annotated[str | None, typer.Option(help="Its name. Default: as written, or the table's.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check and print it, but store nothing.")] = False,
    dsn: Dsn = "",
    catalog: CatalogDsn = None,
    as_json: AsJson = False,
) -> None:
    """Store a template: from a file, or inferred from a table or a query."""
    from nc_accel.template.check import check_template
    from nc_accel.template.describe import describe
    from nc_accel.template.files import parse_template, read_template, template_data, template_toml
    from nc_accel.train import job

    if sum(given is not None for given in (file, table, query)) != 1:
        raise typer.BadParameter("give exactly one of FILE.toml, --table and --query")
    notes: list[str] = []
    if file is not None:
        template = read_template(file)
    else:
        from nc_accel.template.infer import infer_from_table
        from nc_accel.template.infer_query import infer_from_query

        with connect(dsn) as conn:
            template, notes = (
                infer_from_table(conn, table) if table is not None else infer_from_query(conn, query or "")
            )
    if name is not None:
        template = parse_template({**template_data(template), "name": name})
    if dry_run:
        with connect(dsn) as conn:
            check_template(conn, template, describe(conn, template.table))
        done = job.Registration(template, False, [])
    else:
        done = job.register(dsn, catalog, template)
    for line in (*notes, *(f"warning: {warning}" for warning in done.warnings)):
        note(line)
    if as_json:
        template_json = template_data(done.template)
        print_json({**template_json, "replaced": done.replaced, "notes": notes, "warnings": done.warnings})
        return
    if file is None or dry_run:
        say(template_toml(done.template))
    if not dry_run:
        verb = "Replaced" if done.replaced else "Registered"
        say(f"{verb} {template.name}. Next: nc-accel train {shlex.quote(template.name)}")
