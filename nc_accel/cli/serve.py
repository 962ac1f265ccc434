"""`nc-accel serve`."""

import os
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from nc_accel.cli.options import CatalogDsn, Device, Dsn
from nc_accel.errors import NcAccelError
from nc_accel.proxy.config import ProxyConfig


class LogLevel(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


class LogFormat(StrEnum):
    TEXT = "text"
    JSON = "json"


def serve(
    dsn: Dsn = "",
    catalog: CatalogDsn = None,
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where clients connect.")] = ProxyConfig.listen,
    workers: Annotated[int, typer.Option(metavar="N", help="Serving processes.")] = ProxyConfig.workers,
    device: Annotated[Device, typer.Option(help="Where networks are evaluated.")] = Device.CPU,
    tls_cert: Annotated[Path | None, typer.Option(metavar="FILE", help="Offer TLS with this PEM certificate.")] = None,
    tls_key: Annotated[Path | None, typer.Option(metavar="FILE", help="The certificate's key.")] = None,
    require_tls: Annotated[bool, typer.Option("--require-tls", help="Refuse clients that do not use TLS.")] = False,
    strict_scram: Annotated[
        bool, typer.Option("--strict-scram", help="Never ask for a password where SCRAM cannot be relayed.")
    ] = False,
    allow_passwordless: Annotated[
        bool,
        typer.Option("--allow-passwordless", help="Beyond loopback, admit clients of whom Postgres asks no password."),
    ] = False,
    max_connections: Annotated[
        int, typer.Option(metavar="N", help="The most clients, over all workers.")
    ] = ProxyConfig.max_connections,
    login_timeout: Annotated[
        float, typer.Option(metavar="SECONDS", help="The time a client has to log in.")
    ] = ProxyConfig.login_timeout,
    drain_timeout: Annotated[
        float, typer.Option(metavar="SECONDS", help="The time open transactions get after SIGTERM.")
    ] = ProxyConfig.drain_timeout,
    metrics: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Serve /metrics and /health here.")] = None,
    audit: Annotated[
        float, typer.Option(metavar="SHARE", help="Check this share of network answers against Postgres.")
    ] = ProxyConfig.audit,
    usage_interval: Annotated[
        float, typer.Option(metavar="SECONDS", help="How often counts for `suggest` are stored; 0 for never.")
    ] = ProxyConfig.usage_interval,
    busy_poll: Annotated[
        float, typer.Option(metavar="MICROSECONDS", help="How long to poll before sleeping, while that pays; 0 never.")
    ] = ProxyConfig.busy_poll,
    log_level: Annotated[LogLevel, typer.Option(help="debug adds a line for each aggregate.")] = LogLevel.INFO,
    log_format: Annotated[LogFormat, typer.Option(help="Of the log, on standard error.")] = LogFormat.TEXT,
) -> None:
    """Run the proxy."""
    config = ProxyConfig(
        dsn=dsn,
        catalog_dsn=catalog,
        listen=listen,
        workers=workers,
        device=_usable(device),
        tls_cert=tls_cert,
        tls_key=tls_key,
        require_tls=require_tls,
        strict_scram=strict_scram,
        allow_passwordless=allow_passwordless,
        max_connections=max_connections,
        login_timeout=login_timeout,
        drain_timeout=drain_timeout,
        metrics=metrics,
        audit=audit,
        usage_interval=usage_interval,
        busy_poll=busy_poll,
    )
    # Before NumPy loads, so that it starts no threads; workers inherit it.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    from nc_accel.proxy import server
    from nc_accel.proxy.logs import LogStyle

    server.serve(config, LogStyle(log_level.value, as_json=log_format is LogFormat.JSON))


def _usable(device: Device) -> str:
    """`auto` is the CPU: merely looking for a GPU would load torch into every worker."""
    if device is not Device.CUDA:
        return "cpu"
    import torch

    if not torch.cuda.is_available():
        raise NcAccelError("--device cuda was asked for, but torch finds no CUDA device; use --device cpu")
    return "cuda"
