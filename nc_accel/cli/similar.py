"""`similar`."""

from typing import Annotated

import typer

from nc_accel.catalog.connect import connect
from nc_accel.cli.options import AsJson, CatalogDsn, Dsn, Name
from nc_accel.cli.output import print_json, print_table, say


def similar(
    name: Name,
    condition: Annotated[str, typer.Argument(metavar="CONDITION", help='Such as "hour between 7 and 9".')],
    count: Annotated[int, typer.Option("-k", min=1, max=10_000, metavar="N", help="How many to list.")] = 10,
    dsn: Dsn = "",
    catalog: CatalogDsn = None,
    as_json: AsJson = False,
) -> None:
    """List the selections that lie nearest in the network's latent space. Needs pgvector."""
    from nc_accel.catalog.store import Catalog
    from nc_accel.train import similar as search

    with Catalog.open(dsn, catalog) as store, connect(dsn) as conn:
        results = search.similar(conn, store, name, condition, count)
    if as_json:
        print_json(results)
        return
    for i, result in enumerate(results):
        if i:
            say()
        print_table(
            (result["space"], "distance"), [(x["selection"], f"{x['distance']:.3f}") for x in result["similar"]]
        )
