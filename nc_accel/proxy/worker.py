"""One serving process: its models, its event loop, and what observes them."""

import asyncio
import contextlib
import ctypes
import gc
import logging
import resource
import socket
import sys
import time
from collections.abc import Callable, Sequence
from itertools import count

import uvloop
from threadpoolctl import threadpool_limits  # type: ignore[import-untyped]

from nc_accel.catalog.watch import Watcher
from nc_accel.proxy.accelerator import Accelerator
from nc_accel.proxy.audit import Auditor
from nc_accel.proxy.config import ProxyConfig
from nc_accel.proxy.link import Outcome
from nc_accel.proxy.listener import Listener, Seats
from nc_accel.proxy.metrics import Metrics, ModelState, Report
from nc_accel.proxy.usage import Usage

log = logging.getLogger(__name__)

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8

_TICK_SECONDS, _TICKS_BETWEEN_TRIMS = 0.25, 20

READY_SECONDS = 15.0
"""How long clients wait at the start for models to load. After that they are served, and forwarded meanwhile."""


class Worker:
    """Also the accelerator's `Observer`."""

    def __init__(self, config: ProxyConfig, sockets: Sequence[socket.socket], seats: Seats) -> None:
        self._config = config
        self._metrics = Metrics()
        self._usage = Usage(config.dsn, config.catalog_dsn, config.usage_interval)
        self.watcher = Watcher(config.dsn, config.catalog_dsn, device=config.device)
        self.accelerator = Accelerator(self.watcher, self)
        self._auditor = Auditor(config.dsn, config.audit, self.watcher, self.accelerator.suspended, self._metrics)
        self._listener = Listener(config, sockets, seats, self.accelerator, self._metrics)
        self._stopping = asyncio.Event()
        self._accepting = False

    def run(self, on_ready: Callable[[], None]) -> None:
        """Serves until stopped and drained. `on_ready` and `stop` are called on the event loop."""
        # The matrices are small: BLAS's threads would cost more than they save, and workers would fight over cores.
        with threadpool_limits(1, "blas"), self.watcher, self._usage, self._auditor:
            self.watcher.wait_ready(READY_SECONDS)
            uvloop.run(self._serve(on_ready))

    async def _serve(self, on_ready: Callable[[], None]) -> None:
        self._listener.start()
        self._accepting = True
        on_ready()
        tidying = asyncio.create_task(self._tidy())
        await self._stopping.wait()
        tidying.cancel()
        await self._listener.drained()

    async def _tidy(self) -> None:
        """Gives a replaced model's memory back: it lies in reference cycles, and then in glibc's free lists.

        Soon, or its successor's caches would grow beside its own, and leave holes once those are freed.
        """
        trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
        seen = tidied = None
        swapped = 0
        for tick in count():
            await asyncio.sleep(_TICK_SECONDS)
            before, seen = seen, [(each.model.template.name, each.version) for each in self.watcher.served]
            if seen == before != tidied:
                self.accelerator.refresh()
                gc.collect()
                tidied, swapped = seen, tick
            # After a swap all clients probe afresh at once, and free it again.
            if trim and (tick % _TICKS_BETWEEN_TRIMS == 0 or tick < swapped + _TICKS_BETWEEN_TRIMS):
                await asyncio.to_thread(trim, 0)

    def stop(self, seconds: float) -> None:
        self._accepting = False
        self._listener.drain(seconds)
        self._stopping.set()

    def record(self, outcome: Outcome) -> None:
        template = outcome.template or ""
        self._metrics.count("statements", template, outcome.route)
        self._metrics.observe("statement_seconds", outcome.route, outcome.seconds)
        if outcome.refusal:
            self._metrics.count("refusals", template, outcome.refusal)
        self._usage.record(outcome)
        if outcome.estimates:
            self._auditor.offer(outcome)
        if log.isEnabledFor(logging.DEBUG):
            fields = ("route", "template", "version", "refusal", "error_bound", "seconds")
            log.debug("statement", extra={name: getattr(outcome, name) for name in fields})

    def report(self) -> Report:
        """From any thread."""
        now = time.monotonic()
        return Report(
            values=self._metrics.values.copy(),
            accepting=self._accepting,
            connections=len(self._listener.connections),
            catalog_up=self.watcher.error is None,
            models=tuple(
                ModelState(
                    served.model.template.name,
                    served.version,
                    served.model.trained_at.timestamp(),
                    served.verdict.refusal is None and now < served.verdict.expires,
                )
                for served in self.watcher.served
            ),
            suspended=frozenset(self.accelerator.suspended),
        )


def prepare_process() -> None:
    """For a process that does nothing but serve."""
    # A background thread keeps the event loop waiting for the interpreter this long at most; the default is 5 ms.
    sys.setswitchinterval(0.0005)
    # glibc would keep a heap for each thread, and hold on to blocks as large as the last model that was freed.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        for option, value in ((_M_ARENA_MAX, 1), (_M_MMAP_THRESHOLD, 2**21), (_M_TRIM_THRESHOLD, 2**22)):
            mallopt(option, value)
    gc.collect()
    gc.freeze()  # Full collections then skip the modules, which are most of the objects.
    # Syntax trees are cycles. Left longer, the dead ones pile up and scatter the live objects over Python's arenas.
    gc.set_threshold(2000, 3, 2)
    # Each client takes two descriptors.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        wanted = 2**16 if hard == resource.RLIM_INFINITY else hard
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
