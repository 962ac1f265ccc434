"""Authentication, which is Postgres's to decide: the proxy carries the challenges and the replies.

SCRAM with channel binding ties a login to the certificate at the far end of the client's TLS, which is the proxy's.
So when Postgres offers it:

- a client that sees the very certificate that Postgres shows is relayed as it is;
- a client without TLS is offered plain SCRAM only, since it rejects an offer that it cannot take;
- any other client would fail both ways: with the offer on the certificate, and without it because Postgres detects
  the downgrade. The proxy asks it for the password, inside TLS, and runs the bound exchange itself.
"""

import asyncio
import contextlib
from dataclasses import dataclass

from nc_accel.proxy.scram import PLUS, Scram
from nc_accel.proxy.startup import Leg, Rejection, build_packet
from nc_accel.proxy.upstream import Upstream
from nc_accel.proxy.wire import message, read_fields

_OK, _CLEARTEXT, _SASL, _SASL_CONTINUE, _SASL_FINAL = (code.to_bytes(4) for code in (0, 3, 10, 11, 12))
_NO_HBA_ENTRY = "28000"


class Denied(Exception):
    """Postgres refused the login. Its own ErrorResponse goes to the client."""

    def __init__(self, body: bytes) -> None:
        self.response = message(b"E", body)
        self.code = read_fields(body).get("C", b"").decode("latin-1")


@dataclass(frozen=True)
class Policy:
    certificate: bytes | None
    """The proxy's own."""
    strict_scram: bool
    require_password: bool


async def log_in(client: Leg, packet: bytes, upstream: Upstream, policy: Policy) -> Leg:
    """Gives the client's backend, read up to and including AuthenticationOk."""
    server, first = await _begin(upstream, packet, client.activity)
    try:
        await _authenticate(client, server, first, policy)
    except BaseException:
        server.transport.abort()
        raise
    return server


async def admits_without_password(upstream: Upstream) -> bool:
    """Whether Postgres lets the DSN's user in from here unasked. False if that cannot be found out now."""
    packet = build_packet({"user": upstream.user, "database": upstream.database, "application_name": "nc_accel"})
    try:
        async with asyncio.timeout(upstream.timeout):
            server, first = await _begin(upstream, packet, asyncio.Event())
    except (Rejection, Denied, TimeoutError):
        return False
    if admitted := first == (b"R", _OK):
        server.write(message(b"X", b""))
    server.transport.close()
    return admitted


async def _begin(upstream: Upstream, packet: bytes, activity: asyncio.Event) -> tuple[Leg, tuple[bytes, bytes]]:
    """Like libpq, tries the other kind of connection if sslmode allows it and pg_hba.conf rejects the first."""
    denials = []
    try:
        async with contextlib.aclosing(upstream.legs(activity)) as legs:
            async for server in legs:
                try:
                    server.write(packet)
                    kind, body = await _from_server(server)
                    return server, (kind, body)
                except BaseException as error:
                    server.transport.abort()
                    if not (isinstance(error, Denied) and error.code == _NO_HBA_ENTRY):
                        raise
                    denials.append(error)
    except OSError as error:
        raise upstream.unreachable(error) from None
    raise denials[0]


async def _from_server(server: Leg) -> tuple[bytes, bytes]:
    try:
        kind, body = await server.read_message()
    except EOFError:
        raise Rejection("08006", "Postgres closed the connection during login") from None
    if kind == b"E":
        raise Denied(body)
    return kind, body


async def _reply(client: Leg, server: Leg) -> bytes | None:
    """The client's answer to a challenge; None if Postgres speaks first, as on its own timeout."""
    while not (client.buffer or client.closed):
        if server.buffer or server.closed:
            return None
        await client.wait()
    kind, body = await client.read_message()
    if kind == b"X":
        raise EOFError
    if kind != b"p":
        raise Rejection("08P01", "expected a password message")
    return body


async def _authenticate(client: Leg, server: Leg, first: tuple[bytes, bytes], policy: Policy) -> None:
    kind, body = first
    challenged = False
    while (kind, body) != (b"R", _OK):
        if kind != b"R" or body[:4] == _SASL_FINAL:
            client.write(message(kind, body))
        else:
            challenged = True
            await _challenge(client, server, body, policy)
        kind, body = await _from_server(server)
    if policy.require_password and not challenged:
        raise Rejection(
            "28000",
            "Postgres asked no password for this login, because it trusts the proxy's address",
            "Require a password in pg_hba.conf, or start the proxy with --allow-passwordless.",
        )
    client.write(message(kind, body))


async def _challenge(client: Leg, server: Leg, body: bytes, policy: Policy) -> None:
    certificate = server.tls.getpeercert(binary_form=True) if server.tls else None
    unbindable = body[:4] == _SASL and PLUS in body and not (client.tls and certificate == policy.certificate)
    if unbindable and client.tls and certificate and not policy.strict_scram:
        await _scram_for(client, server, certificate)
        return
    client.write(message(b"R", body.replace(PLUS + b"\0", b"") if unbindable else body))
    if (reply := await _reply(client, server)) is None:
        return
    # After the mechanism's name and a length, `y` says "I could bind, but you offered no binding".
    if unbindable and reply.partition(b"\0")[2][4:5] == b"y":
        raise Rejection(
            "28000",
            "SCRAM channel binding cannot pass through the proxy",
            "Connect with channel_binding=disable, or give the proxy the certificate that Postgres uses.",
        )
    server.write(message(b"p", reply))


async def _scram_for(client: Leg, server: Leg, certificate: bytes) -> None:
    async def exchange(data: bytes, expected: bytes) -> bytes:
        server.write(message(b"p", data))
        kind, body = await _from_server(server)
        if (kind, body[:4]) != (b"R", expected):
            raise ValueError("unexpected message")
        return body[4:]

    client.write(message(b"R", _CLEARTEXT))
    password = await _reply(client, server)
    scram = Scram(certificate)
    try:
        challenge = await exchange(scram.first(), _SASL_CONTINUE)
        proof = await asyncio.to_thread(scram.final, challenge, (password or b"").partition(b"\0")[0])
        scram.verify(await exchange(proof, _SASL_FINAL))
    except ValueError:
        raise Rejection("08P01", "Postgres's side of the SCRAM exchange is invalid") from None
