"""One look at a version's freshness, for commands. It always scans: a write of a second ago may not be counted yet."""

from dataclasses import dataclass
from typing import Literal

import psycopg

from nc_accel.catalog.connect import Connection, explain
from nc_accel.catalog.fingerprint import Change, Fingerprint
from nc_accel.catalog.store import Version
from nc_accel.catalog.survey import observe
from nc_accel.errors import NcAccelError
from nc_accel.template.files import parse_template


@dataclass(frozen=True)
class Status:
    state: Literal["fresh", "stale", "refused", "unknown"]
    """`refused`: whatever the content, the proxy does not use the model."""
    reason: str | None = None
    fingerprint: Fingerprint | None = None
    """As of this scan, when it found the content unchanged."""
    expiring: bool = False
    """The proxy goes by the model's age alone, and half of `max_staleness` has passed."""


def inspect(conn: Connection, version: Version) -> Status:
    fingerprint, max_age = Fingerprint.load(version.fingerprint), parse_template(version.spec).max_age
    table = ".".join(fingerprint.table)
    found, reading = observe(conn, fingerprint.table)
    if found.barred:
        return Status("refused", found.barred)
    outcome, age = fingerprint.compare(conn, found, reading), reading.now - version.trained_at
    if isinstance(outcome, Change):
        tolerated = outcome is Change.ROWS and max_age is not None and age < max_age
        return Status("stale", f"{table} {outcome}" + ("; served within max_staleness" if tolerated else ""))
    blind = found.blind or reading.blind
    if blind and max_age is None:
        return Status("refused", f"changes to {table} cannot be seen, since {blind}; set max_staleness in the template")
    if blind and max_age is not None and age >= max_age:
        return Status("stale", f"the model is older than max_staleness, and {blind}")
    appended = f"{outcome.tail:,} newer rows are added live" if outcome.tail else None
    return Status("fresh", appended, outcome, bool(blind) and max_age is not None and age >= max_age / 2)


def glance(conn: Connection, version: Version, seconds: float) -> Status:
    """Gives up on a scan that takes longer than `seconds`, and never raises."""
    try:
        conn.execute(f"SET statement_timeout = {int(seconds * 1000)}")
        return inspect(conn, version)
    except psycopg.errors.QueryCanceled:
        return Status("unknown", f"comparing the table with the model takes over {seconds:g} s")
    except (NcAccelError, psycopg.Error) as error:
        return Status("unknown", explain(error))
