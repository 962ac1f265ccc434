"""TLS contexts for the two legs."""

import re
import ssl
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from nc_accel.errors import NcAccelError

ALPN = "postgresql"


@dataclass(frozen=True)
class Identity:
    """What the proxy shows to clients."""

    context: ssl.SSLContext
    certificate: bytes
    """In DER."""


def load_identity(cert: Path, key: Path | None) -> Identity:
    def no_passphrase() -> NoReturn:
        raise NcAccelError(f"the TLS key in {key or cert} has a passphrase; give a key without one")

    for path in (cert, key or cert):
        if not Path(path).is_file():
            raise NcAccelError(f"the TLS file {path} does not exist")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.num_tickets = 0  # Postgres resumes no sessions, so its clients do not try to.
    context.set_alpn_protocols([ALPN])
    try:
        context.load_cert_chain(cert, key, password=no_passphrase)
        leaf = re.search(f"{ssl.PEM_HEADER}.*?{ssl.PEM_FOOTER}", Path(cert).read_text("latin-1"), re.DOTALL)
    except OSError as error:
        raise NcAccelError(f"{cert} and {key or cert} are not a PEM certificate and its key: {error}") from None
    return Identity(context, ssl.PEM_cert_to_DER_cert(leaf[0]) if leaf else b"")


def upstream_context(options: Mapping[str, str]) -> ssl.SSLContext:
    """Checks Postgres's certificate as libpq would under these options.

    `sslcert` is left out: a client certificate is a credential, and would log every client in as its owner.
    """
    mode = options["sslmode"]
    home = Path.home() / ".postgresql"
    root = options.get("sslrootcert", str(home / "root.crt"))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    strict = options.get("ssl_min_protocol_version", "").lower() == "tlsv1.3"
    context.minimum_version = ssl.TLSVersion.TLSv1_3 if strict else ssl.TLSVersion.TLSv1_2
    context.set_alpn_protocols([ALPN])
    context.check_hostname = mode == "verify-full"
    if root == "system":
        context.load_default_certs()
    elif Path(root).exists():
        revoked, revoked_dir = Path(options.get("sslcrl", home / "root.crl")), options.get("sslcrldir")
        try:
            context.load_verify_locations(root)
            if revoked.exists() or revoked_dir:
                context.load_verify_locations(revoked if revoked.exists() else None, revoked_dir)
                context.verify_flags |= ssl.VERIFY_CRL_CHECK_CHAIN
        except OSError as error:
            raise NcAccelError(f"cannot read the root certificate {root}, or its revocation list: {error}") from None
    elif mode.startswith("verify"):
        raise NcAccelError(f"sslmode={mode} needs a root certificate, and {root} does not exist; set sslrootcert")
    else:
        context.verify_mode = ssl.CERT_NONE
    return context
