"""Who may talk to the explorer. Whoever may, sees all that its models and its database role can show."""

import hmac
import ipaddress
from collections.abc import Collection
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MAX_BODY = 2**20

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
}


def is_loopback(host: str) -> bool:
    address = _address(host)
    return host == "localhost" if address is None else address.is_loopback


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


class Guard:
    """Checks each request's Host, Origin, token and size, and gives each response its security headers."""

    def __init__(self, app: ASGIApp, token: str | None, hosts: Collection[str]) -> None:
        self._app, self._token, self._hosts = app, token, {host.lower() for host in hosts}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_api = scope["path"].startswith("/api/")

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                cache = {"Cache-Control": "no-store" if is_api else "no-cache"}
                MutableHeaders(scope=message).update(_HEADERS | cache)
            await send(message)

        app = self._app
        if objection := self._objection(Headers(scope=scope), is_api):
            status, error = objection
            app = JSONResponse({"error": error}, status, {"WWW-Authenticate": "Bearer"} if status == 401 else None)
        await app(scope, receive, send_with_headers)

    def _objection(self, headers: Headers, is_api: bool) -> tuple[int, str] | None:
        host = headers.get("host", "").lower()
        if not self._is_ours(host):
            return 403, "this Host is not one of the explorer's; name it with --allow-host"
        # The scheme is https behind a proxy that ends TLS.
        if headers.get("origin", f"http://{host}").lower() not in (f"http://{host}", f"https://{host}"):
            return 403, "requests from other origins are not served"
        if not is_api:
            return None
        if headers.get("sec-fetch-site", "none") not in ("none", "same-origin"):
            return 403, "requests from other origins are not served"
        scheme, _, given = headers.get("authorization", "").partition(" ")
        matches = scheme.lower() == "bearer" and hmac.compare_digest(given.encode(), (self._token or "").encode())
        if self._token and not matches:
            return 401, "the token is missing or wrong"
        if "transfer-encoding" in headers:
            return 411, "a request with a body needs a Content-Length"
        if int(headers.get("content-length", 0)) > MAX_BODY:
            return 413, f"the request is larger than {MAX_BODY:,} bytes"
        return None

    def _is_ours(self, host: str) -> bool:
        """Another site can point its own name at this machine, and its pages would then count as ours."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
        except ValueError:
            return False
        return is_loopback(name) or name in self._hosts or (bool(self._token) and _address(name) is not None)
