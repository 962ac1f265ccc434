"""Several workers on one listening socket, each in a process that is replaced if it dies.

A pipe joins each to the supervisor. Down go the suspended networks, which is also a request for a report, or a
time in which to drain. Up come reports. When the pipe closes the supervisor is dead, and the worker stops.
"""

import asyncio
import contextlib
import logging
import multiprocessing
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, MutableSequence, Sequence
from dataclasses import dataclass, field
from multiprocessing.connection import Connection as Pipe
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from typing import cast

from nc_accel.errors import NcAccelError
from nc_accel.proxy.config import ProxyConfig
from nc_accel.proxy.listener import Seats
from nc_accel.proxy.logs import LogStyle
from nc_accel.proxy.metrics import Report, add_values
from nc_accel.proxy.worker import Worker, prepare_process

log = logging.getLogger(__name__)

# Not fork: a child would inherit other threads' locks, and could not use CUDA.
_SPAWN = multiprocessing.get_context("spawn")
_REPLY_SECONDS = 2.0
_RESTART_SECONDS = 1.0
"""The least time between two starts of one worker."""
_EXIT_SECONDS = 10.0
"""What a drained worker gets for its last write to the catalog, before it is killed."""


@dataclass
class _Child:
    process: BaseProcess
    pipe: Pipe
    started: float = field(default_factory=time.monotonic)
    report: Report | None = None
    """None until it first accepts clients."""
    owes_report: bool = True

    def send(self, order: frozenset[tuple[str, int]] | float) -> None:
        with contextlib.suppress(OSError):
            self.pipe.send(order)

    def receive(self, seconds: float) -> None:
        with contextlib.suppress(OSError, EOFError):
            if self.pipe.poll(max(seconds, 0)):
                self.report, self.owes_report = self.pipe.recv(), False


class Supervisor:
    def __init__(self, config: ProxyConfig, sockets: Sequence[socket.socket], logs: LogStyle) -> None:
        self._config = config
        self._sockets = sockets
        self._logs = logs
        self._taken = cast(MutableSequence[int], _SPAWN.RawArray("i", config.workers))
        self._children: list[_Child] = []
        self._retired = Report()
        """What dead workers had counted, so that no total ever falls."""
        self._suspended: frozenset[tuple[str, int]] = frozenset()
        self._lock = threading.Lock()
        self._signals = 0

    def run(self, on_ready: Callable[[], None]) -> None:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._on_signal)
        try:
            with self._lock:
                self._children.extend(map(self._spawn, range(self._config.workers)))
            ready = False
            while not self._signals:
                wait([child.process.sentinel for child in self._children if child.process.is_alive()], 0.25)
                self.reports()
                if ready:
                    self._replace_dead()
                elif not all(child.process.is_alive() for child in self._children):
                    raise NcAccelError("a worker failed to start; the log above says why")
                elif ready := all(child.report for child in self._children):
                    on_ready()
        finally:
            self._drain()

    def reports(self) -> list[Report]:
        """Fresh from each worker. One that does not answer in time counts as not accepting."""
        with self._lock:
            for child in self._children:
                if not child.owes_report:
                    child.send(self._suspended)
                    child.owes_report = True
            deadline = time.monotonic() + _REPLY_SECONDS
            reports = [self._retired]
            for child in self._children:
                child.receive(deadline - time.monotonic() if child.report else 0)
                if child.report:
                    reports.append(Report(child.report.values) if child.owes_report else child.report)
                    self._suspended |= child.report.suspended
            return reports

    def _on_signal(self, *_: object) -> None:
        self._signals += 1

    def _spawn(self, index: int) -> _Child:
        ours, theirs = _SPAWN.Pipe()
        arguments = (self._config, self._sockets, Seats(self._taken, index), theirs, self._logs)
        process = _SPAWN.Process(target=_work, args=arguments, name=f"nc_accel-worker-{index}")
        process.start()
        theirs.close()
        return _Child(process, ours)

    def _replace_dead(self) -> None:
        for index, child in enumerate(self._children):
            if child.process.is_alive():
                continue
            self._taken[index] = 0
            if self._signals or time.monotonic() < child.started + _RESTART_SECONDS:
                continue
            log.error("a worker died and is replaced", extra={"worker": index, "status": child.process.exitcode})
            with self._lock:
                restart = Report({("worker_restarts",): 1})
                self._retired = Report(add_values([self._retired, child.report or Report(), restart]))
                child.pipe.close()
                self._children[index] = self._spawn(index)

    def _drain(self) -> None:
        for sock in self._sockets:
            sock.close()
        log.info("draining", extra={"seconds": self._config.drain_timeout})
        deadline, granted = float("inf"), None
        while (
            alive := [child for child in self._children if child.process.is_alive()]
        ) and time.monotonic() < deadline:
            seconds = self._config.drain_timeout if self._signals == 1 else 0.0
            if seconds != granted:
                deadline, granted = time.monotonic() + seconds + _EXIT_SECONDS, seconds
                with self._lock:
                    for child in alive:
                        child.send(seconds)
            wait([child.process.sentinel for child in alive], 0.1)
        for child in self._children:
            child.process.kill()
            child.process.join()


def _work(config: ProxyConfig, sockets: Sequence[socket.socket], seats: Seats, pipe: Pipe, logs: LogStyle) -> None:
    # Ctrl-C reaches the whole process group; the supervisor alone acts on it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logs.install()
    prepare_process()

    def obey() -> None:
        try:
            order = pipe.recv()
            if isinstance(order, frozenset):
                worker.accelerator.suspended.update(order)
                pipe.send(worker.report())
            else:
                worker.stop(order)
        except (EOFError, OSError):
            asyncio.get_running_loop().remove_reader(pipe.fileno())
            worker.stop(0)

    def on_ready() -> None:
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGTERM, worker.stop, config.drain_timeout)
        loop.add_reader(pipe.fileno(), obey)
        with contextlib.suppress(OSError):
            pipe.send(worker.report())

    try:
        worker = Worker(config, sockets, seats)
        worker.run(on_ready)
    except NcAccelError as error:
        log.error("a worker cannot start", extra={"reason": str(error)})
        sys.exit(1)
