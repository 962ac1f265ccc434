"""/metrics and /health, over HTTP."""

import asyncio
import json
import socket
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from nc_accel.proxy.config import split_address
from nc_accel.proxy.exposition import render
from nc_accel.proxy.listener import bind
from nc_accel.proxy.metrics import Report
from nc_accel.proxy.upstream import Upstream


def health(reports: Sequence[Report], postgres: bool) -> tuple[int, dict[str, object]]:
    """Without its catalog the proxy still relays, so that alone is no reason to take it out of service."""
    live = [report for report in reports if report.accepting]
    catalog = bool(live) and all(report.catalog_up for report in live)
    status = "down" if not (live and postgres) else "ok" if catalog else "degraded"
    body = {"status": status, "workers": len(live), "postgres": postgres, "catalog": catalog}
    return 503 if status == "down" else 200, body


@contextmanager
def status_server(address: str, upstream: Upstream, reports: Callable[[], Sequence[Report]]) -> Iterator[int]:
    """Serves from threads, and gives the port."""

    class Handler(BaseHTTPRequestHandler):
        timeout = 5

        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            if path == "/metrics":
                self._send(200, "text/plain; version=0.0.4; charset=utf-8", render(reports()))
            elif path == "/health":
                code, body = health(reports(), asyncio.run(upstream.reachable()))
                self._send(code, "application/json", json.dumps(body).encode() + b"\n")
            else:
                self._send(404, "text/plain", b"There are /metrics and /health.\n")

        def _send(self, code: int, kind: str, body: bytes) -> None:
            self.send_response(code)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: object, **__: object) -> None:
            pass

    def start(sock: socket.socket) -> ThreadingHTTPServer:
        server = ThreadingHTTPServer(sock.getsockname()[:2], Handler, bind_and_activate=False)
        server.socket.close()
        server.socket = sock
        threading.Thread(target=server.serve_forever, args=(0.2,), name="nc_accel-status", daemon=True).start()
        return server

    sockets = bind(*split_address(address))
    with ExitStack() as stack:
        for sock in sockets:
            stack.callback(stack.enter_context(start(sock)).shutdown)
        yield sockets[0].getsockname()[1]
