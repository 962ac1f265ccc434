"""`export`."""

from pathlib import Path
from typing import Annotated

import typer

from nc_accel.catalog.connect import connect
from nc_accel.cli.options import AsJson, CatalogDsn, Dsn, Name
from nc_accel.cli.output import note, print_json, say, size

_FRESHNESS_SECONDS = 30


def export(
    name: Name,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder, or an earlier export.")],
    dsn: Dsn = "",
    catalog: CatalogDsn = None,
    as_json: AsJson = False,
) -> None:
    """Write a template's explorer as static files that need no server."""
    from nc_accel.catalog.status import glance
    from nc_accel.catalog.store import Catalog
    from nc_accel.explorer.export import check_folder, write_export

    check_folder(folder)
    with Catalog.open(dsn, catalog) as store, connect(dsn) as conn:
        version = store.entry(name).trained()
        model = store.load_version(version)
        status = glance(conn, version, _FRESHNESS_SECONDS)
    written, page = write_export(model, version.number, status, folder), folder / "index.html"
    note(
        f"warning: a model reveals its data. Whoever gets these files sees the values of {model.template.table}'s "
        "dimensions, which of them occur together, and estimates down to single rows. No grant or row security applies."
    )
    if status.state != "fresh":
        note(f"warning: the model may not match its table: {status.reason}")
    if as_json:
        facts = {"template": name, "version": version.number, "freshness": status.state}
        print_json(facts | {"page": str(page), "bytes": written})
    else:
        say(f"Wrote {page} ({size(written)}). Open it in a browser.")
