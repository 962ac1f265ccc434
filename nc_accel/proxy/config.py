"""How a proxy is set up."""

import math
from dataclasses import dataclass, field
from pathlib import Path

from nc_accel.errors import NcAccelError


@dataclass(frozen=True)
class ProxyConfig:
    dsn: str = field(default="", repr=False)
    """Where Postgres is. Its credentials serve the proxy's own connections, never a client's."""
    catalog_dsn: str | None = field(default=None, repr=False)
    listen: str = "127.0.0.1:6543"
    workers: int = 1
    device: str = "cpu"
    tls_cert: Path | None = None
    tls_key: Path | None = None
    """Not needed when the certificate's file holds the key too."""
    require_tls: bool = False
    strict_scram: bool = False
    """Never ask for the password itself where a SCRAM exchange cannot be relayed."""
    allow_passwordless: bool = False
    """Beyond loopback, let in the clients of whom Postgres asks no password."""
    max_connections: int = 1000
    """Over all workers."""
    login_timeout: float = 30.0
    drain_timeout: float = 30.0
    metrics: str | None = None
    """The address at which to serve /metrics and /health."""
    audit: float = 0.0
    """The share of network answers to check against Postgres."""
    usage_interval: float = 10.0
    """Seconds between writes of counts and query shapes to the catalog; 0 writes none."""
    busy_poll: float = 200.0
    """Microseconds for which a worker may poll for the next message before it sleeps."""

    def __post_init__(self) -> None:
        for address in (self.listen, self.metrics):
            if address is not None:
                split_address(address)
        for holds, message in (
            (self.workers >= 1, "--workers must be at least 1"),
            (self.max_connections >= 1, "--max-connections must be at least 1"),
            (0 < self.login_timeout < math.inf, "--login-timeout must be a number of seconds above 0"),
            (0 <= self.drain_timeout < math.inf, "--drain-timeout must be a number of seconds, 0 or more"),
            (0 <= self.usage_interval < math.inf, "--usage-interval must be a number of seconds, 0 or more"),
            (0 <= self.busy_poll <= 10_000, "--busy-poll must be a number of microseconds from 0 to 10000"),
            (0 <= self.audit <= 1, "--audit must be a share from 0 to 1, such as 0.01"),
            (self.tls_cert or not self.tls_key, "--tls-key needs --tls-cert"),
            (self.tls_cert or not self.require_tls, "--require-tls needs --tls-cert"),
        ):
            if not holds:
                raise NcAccelError(message)


def split_address(address: str) -> tuple[str, int]:
    """`host:port` or `[v6]:port`. Without a host, loopback."""
    host, _, port = address.rpartition(":")
    bracketed = host.startswith("[") and host.endswith("]")
    if not (port.isascii() and port.isdigit() and len(port) <= 5 and int(port) < 2**16) or (
        ":" in host and not bracketed
    ):
        raise NcAccelError(f"{address!r} is not an address; write HOST:PORT, such as 127.0.0.1:6543 or [::1]:6543")
    return (host[1:-1] if bracketed else host) or "127.0.0.1", int(port)


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
