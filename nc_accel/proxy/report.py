"""What the client is told about an answer: the NOTICE, and the rows of EXPLAIN APPROX."""

import json
import math
import time
from datetime import datetime
from functools import lru_cache
from typing import Any

from nc_accel.catalog.watch import Served
from nc_accel.planner.planner import Decision
from nc_accel.planner.refusal import Refusal

Report = dict[str, Any]


def accelerated(served: Served, decision: Decision) -> Report:
    model = served.model
    trained_at, timestamp = _spell(model.trained_at)
    return {
        "route": decision.route,
        "template": model.template.name,
        "trained_at": trained_at,
        "error_bound": decision.error_bound,
        "version": served.version,
        "age_seconds": round(10 * max(time.time() - timestamp, 0)) / 10,
        "stale": served.verdict.stale,
        "cells": decision.cells,
    }


def forwarded(refusal: Refusal, served: Served | None) -> Report:
    """`served` is given only if the connection may know of it."""
    return {
        "route": "postgres",
        "template": served and served.model.template.name,
        "trained_at": served and served.model.trained_at.isoformat(),
        "error_bound": 0.0,
        "reason": refusal.reason,
        "refusal": refusal.why,
    }


def to_json(report: Report) -> str:
    """JSON has no infinity. 1e999 is a valid number that its readers take as one."""
    return f"{{{', '.join([_pair(*item) for item in report.items()])}}}"


def summary(report: Report) -> str:
    bound = report["error_bound"]
    if report["route"] == "rollup":
        text = f"exact, from a rollup of {report['template']}"
    else:
        within = "with no error bound" if bound == math.inf else f"error bound {_percent(bound)}"
        text = f"estimated by the network of {report['template']}, {within}"
    if report["stale"]:
        text += f"; the model is {_age(report['age_seconds'])} old, and the table may have changed since"
    return f"nc_accel: {text}"


def to_lines(report: Report) -> list[str]:
    lines = [f"Route: {report['route']}"]
    if report["template"]:
        lines.append(f"Template: {report['template']}, trained at {report['trained_at']}")
    if report["route"] == "postgres":
        lines.append(f"Reason: {report['reason']}")
    else:
        lines += [f"Error bound: {_percent(report['error_bound'])}", f"Cells: {report['cells']}"]
    if report.get("stale"):
        lines.append(f"Stale: the model is {_age(report['age_seconds'])} old")
    if "true_error" in report:
        lines += [f"True error: {_percent(report['true_error'])}", f"Accelerated time: {report['accelerated_ms']} ms"]
    if "postgres_ms" in report:
        lines.append(f"Postgres time: {report['postgres_ms']} ms")
    return lines


@lru_cache(typed=True)
def _pair(key: str, value: Any) -> str:
    """Most are the same from one answer to the next."""
    if type(value) is float and math.isfinite(value):
        return f'"{key}": {value!r}'
    return f'"{key}": {"1e999" if value == math.inf else json.dumps(value)}'


@lru_cache
def _spell(moment: datetime) -> tuple[str, float]:
    return moment.isoformat(), moment.timestamp()


def _percent(share: float) -> str:
    return "unbounded" if share == math.inf else f"{share * 100:.3g}%" if share < 9 else f"{share:.0%}"


def _age(seconds: float) -> str:
    unit, size = next(
        pair for pair in (("d", 86400), ("h", 3600), ("min", 60), ("s", 1)) if seconds >= 2 * pair[1] or pair[1] == 1
    )
    return f"{seconds / size:.0f} {unit}"
