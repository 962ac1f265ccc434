"""The options and arguments that commands share."""

from enum import StrEnum
from typing import Annotated

import typer


class Device(StrEnum):
    AUTO = "auto"
    CPU = "cpu"
    CUDA = "cuda"


def _positive(seconds: float | None) -> float | None:
    if seconds is not None and not 0 < seconds < float("inf"):
        raise typer.BadParameter("must be a number of seconds above 0")
    return seconds


Dsn = Annotated[
    str,
    typer.Option(
        "--dsn",
        envvar="NC_ACCEL_DSN",
        metavar="DSN",
        show_default=False,
        help="The database, as a URL or keywords. Default: libpq's variables.",
    ),
]
"""Default it to the empty string."""
CatalogDsn = Annotated[
    str | None,
    typer.Option("--catalog", envvar="NC_ACCEL_CATALOG", metavar="DSN", help="Keep the catalog in another database."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, on standard output.")]
Name = Annotated[str, typer.Argument(metavar="NAME", help="A template's name.")]
Seconds = Annotated[
    float | None,
    typer.Option("--time", metavar="SECONDS", callback=_positive, help="The time to spend, labelling included."),
]
TrainingDevice = Annotated[Device, typer.Option("--device", help="Where torch trains.")]
Seed = Annotated[int, typer.Option("--seed", min=0, max=2**32 - 1, help="Seeds every random choice.")]
