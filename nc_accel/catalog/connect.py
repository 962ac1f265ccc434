"""The product's own connections, and their failures in words."""

import os
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict

from nc_accel.errors import NcAccelError

Connection = psycopg.Connection[Any]

APPLICATION = "nc_accel"
_DEFAULTS = {"application_name": APPLICATION, "keepalives_idle": "10", "keepalives_interval": "5"}


def connect(dsn: str | None, what: str = "database") -> Connection:
    """An autocommit connection. Without a DSN, libpq's variables decide."""
    try:
        given = conninfo_to_dict(dsn or "")
    except (psycopg.Error, UnicodeError):
        # libpq's own message quotes the string, password and all.
        raise NcAccelError(
            f"the {what}'s connection string is malformed; write postgresql://user@host:port/name "
            "or 'host=... dbname=...', with any special character of a URL's password percent-encoded"
        ) from None
    options: dict[str, Any] = {**_DEFAULTS, **given, "client_encoding": "UTF8"}
    if "PGCONNECT_TIMEOUT" not in os.environ:
        options.setdefault("connect_timeout", 10)
    try:
        return psycopg.connect(autocommit=True, **options)
    except psycopg.Error as error:
        reason = explain(error).removeprefix("connection failed: ").removeprefix("connection is bad: ")
        # An unescaped @ or / in a URL's password moves part of it into the host or the port, which libpq quotes.
        if "@" in f"{given.get('host')}{given.get('port')}{given.get('dbname')}" and "://" in (dsn or ""):
            reason = "percent-encode any @ or / in the URL's password"
        raise NcAccelError(f"cannot connect to the {what}: {reason}") from None


def explain(error: BaseException) -> str:
    """An error as one line."""
    if isinstance(error, psycopg.Error):
        return error.diag.message_primary or next(iter(str(error).splitlines()), type(error).__name__)
    return str(error) or type(error).__name__
