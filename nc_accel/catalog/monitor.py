"""Keeps one model's verdict current.

Each poll reads the cheap signs. While they stand still the verdict is renewed. When they move it is left to run out,
and a check, on a thread and a connection of its own, finds out what happened. A check may need a scan of
the table. An audit is a scan that no sign asked for, made when a write could be hiding from the counters.
"""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from datetime import datetime

import psycopg

from nc_accel.catalog.connect import Connection, connect, explain
from nc_accel.catalog.fingerprint import Change, Fingerprint
from nc_accel.catalog.freshness import Reading, Verdict, read_signs
from nc_accel.catalog.survey import Survey, observe
from nc_accel.template.spec import Template

log = logging.getLogger(__name__)

_REST = 4
"""After a check, this many times its duration pass before the next."""
_AUDIT_REST = 50
"""The same, from a scan to the next audit."""


@dataclass(frozen=True)
class Pace:
    """In seconds. Their sum is how long a change can go unnoticed."""

    poll: float = 1.0
    grace: float = 3.0
    """How long a verdict outlives the poll that should have renewed it."""
    lag: float = 10.0
    """How long Postgres may hold back a session's counters."""


@dataclass(frozen=True)
class _Finding:
    survey: Survey
    reading: Reading
    outcome: Change | Fingerprint | None = None
    """What a scan found, if one was needed."""
    settled: bool = True
    """False when the counters have not yet caught up with the appended rows, and so prove nothing."""
    hashed: bool = False
    """Whether the scan compared the checksum, and did not only count."""


class Monitor:
    """Only the thread that polls changes its state; a check reads that state and returns a finding."""

    def __init__(
        self,
        dsn: str | None,
        template: Template,
        trained_at: datetime,
        fingerprint: Fingerprint,
        pace: Pace,
        wake: Callable[[], None],
    ) -> None:
        self._dsn, self._template, self._trained_at, self._pace, self._wake = dsn, template, trained_at, pace, wake
        self._fingerprint = fingerprint
        self._table = ".".join(fingerprint.table)
        self.verdict = Verdict(f"{self._table} is being compared with its model; try again shortly", 0.0)
        self._last: _Finding | None = None
        self._change: Change | None = None
        """Once found, it stays: only a new version, or `refresh`, revives the model."""
        self._check: Future[_Finding] | None = None
        self._conn: Connection | None = None
        self._failure: str | None = None
        self._inferred = False
        """Appends have been accepted by their count since the last scan."""
        self._lingering = self._lingering_at_start = frozenset[str]()
        """As of the last poll, and of the last check's start."""
        self._covered = frozenset[str]()
        """The transactions that began before the last scan, which saw all their sessions' commits."""
        self._started = self._scanned = -math.inf
        """When the last check began, and the last scan that found no change."""
        self._check_after = self._scan_after = self._audit_after = -math.inf
        """When the next of each may begin."""

    def poll(self, conn: Connection, lingering: frozenset[str]) -> None:
        """`lingering`: the transactions of sessions that stay in one, and so hold back even their earlier counters."""
        self._lingering = lingering
        if self._check and self._check.done():
            self._absorb(self._check)
        if self.verdict.expires == math.inf:  # Stale for good.
            self.close()
            return
        now, last = time.monotonic(), self._last
        known = (last.survey.relations, last.survey.routines) if last else ((), ())
        reading = read_signs(conn, self._fingerprint.table, *known)
        until = now + self._pace.poll + self._pace.grace
        if reading.relation is None:
            self._pronounce(Verdict(f"{self._table} no longer exists; restore it, or drop the template", until))
        elif last is None or reading.structure != last.reading.structure:
            self._start(reading)
        elif last.survey.barred or self._change or last.survey.blind or reading.blind:
            # No scan could change the verdict.
            if reading.blind:
                self._last = replace(last, settled=False)
            self._judge(last.survey, reading, until)
            self._disconnect()
        elif reading != last.reading or not last.settled:
            if self._tolerance(reading) > 0:
                self._judge(last.survey, reading, until, doubtful=True)
            self._start(reading)
        else:
            self._judge(last.survey, reading, until)
            written = reading.snapshot != self._fingerprint.reading.snapshot
            if written and (lingering - self._covered or self._inferred) and now >= self._audit_after:
                self._start(reading, audit=True)
            else:
                self._disconnect()

    def close(self) -> None:
        """Stops a running check."""
        if (conn := self._conn) and self._check and not self._check.done():
            with contextlib.suppress(psycopg.Error):
                conn.cancel_safe(timeout=2)
        if self._check:
            self._check.add_done_callback(lambda _: self._conn.close() if self._conn else None)
        else:
            self._disconnect()

    def _disconnect(self) -> None:
        if self._conn and not self._check:
            self._conn.close()

    def _tolerance(self, reading: Reading) -> float:
        """For how many more seconds `max_staleness` accepts the model."""
        max_age = self._template.max_age
        return 0.0 if max_age is None else (self._trained_at + max_age - reading.now).total_seconds()

    def _judge(self, found: Survey, reading: Reading, until: float, *, doubtful: bool = False) -> None:
        """Pronounces a verdict that lasts `until` at most. `doubtful`: the signs have moved, and no check says why."""
        blind = found.blind or reading.blind
        refusal, stale = found.barred, False
        cure = f"run nc-accel refresh {self._template.name}"
        if not refusal and (self._change or blind or doubtful):
            tolerance = self._tolerance(reading) if self._change in (None, Change.ROWS) else 0.0
            if tolerance > 0:
                stale, until = True, min(until, time.monotonic() + tolerance)
            elif self._change:
                refusal = f"the model is stale: {self._table} {self._change} since it was trained; {cure}"
                until = math.inf
            elif self._template.max_age is None:
                refusal = f"changes to {self._table} cannot be seen, since {blind}; set max_staleness in the template"
            else:
                refusal = f"the model is older than max_staleness, and may be stale since {blind}; {cure}"
        changes = reading.inserts + reading.rewrites
        self._pronounce(
            Verdict(refusal, until, found.relations[0], found.relations, reading.signature, changes, stale, found.named)
        )

    def _pronounce(self, verdict: Verdict) -> None:
        if verdict.refusal and verdict.refusal != self.verdict.refusal:
            log.warning("template %s is not accelerated: %s", self._template.name, verdict.refusal)
        self.verdict = verdict

    def _start(self, reading: Reading, *, audit: bool = False) -> None:
        """Starts a check, unless one is running or the rest after the last has not passed."""
        appending = not audit and self._appending(reading)
        if self._check or time.monotonic() < (self._check_after if appending else self._scan_after):
            return
        check: Future[_Finding] = Future()

        def run() -> None:
            try:
                check.set_result(self._examine(reading, audit, appending))
            except Exception as error:
                check.set_exception(error)
            self._wake()

        self._check, self._started, self._lingering_at_start = check, time.monotonic(), self._lingering
        threading.Thread(target=run, name="nc_accel-check", daemon=True).start()

    def _appending(self, reading: Reading) -> bool:
        """Whether an `append_only` table has had only inserts since the last scan."""
        before, last = self._fingerprint.reading, self._last
        # Under a view, a row inserted in one table can change any number of the view's rows.
        if self._fingerprint.watermark is None or last is None or last.survey.source.definition is not None:
            return False
        return reading.inserts > before.inserts and reading == replace(before, inserts=reading.inserts)

    def _examine(self, reading: Reading, audit: bool, appending: bool) -> _Finding:
        """The check: the cheapest look that settles what the reading means."""
        if self._conn is None or self._conn.closed:
            self._conn = connect(self._dsn)
            self._conn.execute("SET lock_timeout = '2s'; SET statement_timeout = 0")
        conn, fingerprint = self._conn, self._fingerprint
        if self._last and reading.structure == self._last.reading.structure:
            found = self._last.survey
        else:
            (found, reading), appending = observe(conn, fingerprint.table), False
        if found.shape != fingerprint.shape:
            return _Finding(found, reading, Change.SHAPE)
        replaced = fingerprint.replaced_in(found)
        if self._change:
            return _Finding(found, reading, Change.STORAGE if replaced else self._change)
        if found.barred or ((found.blind or reading.blind) and not replaced):
            return _Finding(found, reading, settled=False)
        before = fingerprint.reading
        # A finding that is not settled, with no sign of a change, follows a time when changes could not be seen.
        if reading == before and not audit and (self._last is None or self._last.settled):
            return _Finding(found, reading)
        if appending:
            unexplained = (reading.inserts - before.inserts) - (fingerprint.count_tail(conn) - fingerprint.tail)
            # More rows than inserts: the counters are late, and are given their lag to catch up.
            lagging = unexplained < 0 and time.monotonic() < self._scanned + self._pace.lag
            if unexplained == 0 or lagging or time.monotonic() < self._scan_after:
                return _Finding(found, reading, settled=unexplained == 0)
        outcome = fingerprint.compare(conn, found, reading, hashed=not appending)
        return _Finding(found, reading, outcome, hashed=not appending)

    def _absorb(self, check: Future[_Finding]) -> None:
        self._check = None
        if error := check.exception():
            self._absorb_failure(error)
        else:
            self._absorb_finding(check.result())

    def _absorb_failure(self, error: BaseException) -> None:
        now = time.monotonic()
        # Waiting for a lock cost the server nothing, so it earns no rest.
        worked = 0 if isinstance(error, psycopg.errors.LockNotAvailable) else now - self._started
        self._check_after = self._scan_after = now + self._pace.poll + _REST * worked
        self._audit_after = now + self._pace.lag
        if explain(error) != self._failure:
            self._failure = explain(error)
            log.warning("cannot compare %s with template %s: %s", self._table, self._template.name, self._failure)

    def _absorb_finding(self, finding: _Finding) -> None:
        now, pace = time.monotonic(), self._pace
        took = now - self._started
        self._last, self._failure = finding, None
        if finding.outcome is None:
            self._check_after = now + max(_REST * took, pace.poll / 2)
        else:
            self._scan_after = now + max(_REST * took, pace.poll / 2)
        until = now + pace.poll + pace.grace
        if isinstance(finding.outcome, Change):
            self._change = finding.outcome
        elif finding.outcome is not None:
            self._fingerprint, self._scanned, self._inferred = finding.outcome, self._started, False
            self._audit_after = now + max(pace.lag, _AUDIT_REST * took)
            self._covered = self._lingering_at_start if finding.hashed else self._covered
        elif finding.settled:
            until = self._started + pace.poll + pace.grace
            if finding.reading != self._fingerprint.reading and not self._inferred:
                # A late row can hide behind an appended one whose counter is late, so a scan follows in due course.
                self._inferred, self._audit_after = True, max(self._audit_after, now + pace.lag)
        survey = finding.survey
        unseen = survey.barred or survey.blind or finding.reading.blind or self._change
        if not unseen and (finding.outcome is not None or not finding.settled):
            # The last scan is the only proof, and it speaks for the moment at which it began.
            until = min(until, self._scanned + pace.lag + pace.poll + pace.grace)
        self._judge(survey, finding.reading, until)
