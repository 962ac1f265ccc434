"""The true error of an answer, given Postgres's."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from enum import Enum, auto
from typing import Any

import numpy as np
from sqlglot import exp

from nc_accel.engines.estimate import error_of
from nc_accel.planner import allowed
from nc_accel.planner.refusal import Effort
from nc_accel.planner.relations import cte_of, from_items
from nc_accel.planner.syntax import function_of, output_name


class Role(Enum):
    """What a column of a result is."""

    LABEL = auto()
    AGGREGATE = auto()
    MARGIN = auto()


def roles_of(query: exp.Expr, effort: Effort) -> list[tuple[str | None, Role]]:
    """The name and role of each column, as far as the text shows them."""
    if isinstance(query, exp.Subquery | exp.CTE | exp.SetOperation):
        return roles_of(query.this, effort)
    if not isinstance(query, exp.Select):
        return []
    inner = [column for item in from_items(query) for column in roles_of(cte_of(item) or item, effort)]
    effort.spend(10)
    columns = []
    for output in query.expressions:
        effort.spend(1 + len(inner) * output.is_star)
        calls = set(map(function_of, output.walk()))
        used = {dict(inner).get(column.name) for column in output.find_all(exp.Column)}
        if output.is_star:
            columns += inner
        elif allowed.MARGIN in calls or Role.MARGIN in used:
            columns.append((output_name(output), Role.MARGIN))
        else:
            measured = calls & allowed.AGGREGATES or Role.AGGREGATE in used or output.find(exp.Window)
            columns.append((output_name(output), Role.AGGREGATE if measured else Role.LABEL))
    return columns


def true_error(shown: Sequence[Sequence[Any]], truth: Sequence[Sequence[Any]], roles: Sequence[Role]) -> float:
    """`error_of` the worst aggregate, given both answers' rows. A missing or extra group counts as 0.

    >>> true_error([("a", 98), ("c", 5)], [("a", 100), ("b", 3)], [Role.LABEL, Role.AGGREGATE])
    0.05
    """
    ours, theirs = _by_label(shown, roles), _by_label(truth, roles)
    aggregates = [at for at, role in enumerate(roles) if role == Role.AGGREGATE]
    if not aggregates:
        return 0.0 if ours.keys() == theirs.keys() else math.inf
    labels = ours.keys() | theirs.keys()

    def column(rows: dict[Hashable, Sequence[Any]], at: int) -> list[Any]:
        return [rows[label][at] if label in rows else None for label in labels]

    return max(_column_error(column(ours, at), column(theirs, at)) for at in aggregates)


def _column_error(shown: list[Any], truth: list[Any]) -> float:
    """A value that is no finite number, such as a date or NaN, is right or it is not."""
    if shown == truth:
        return 0.0
    try:
        ours, theirs = (np.array([float(value or 0) for value in values]) for values in (shown, truth))
    except (TypeError, ValueError):
        return math.inf
    finite = np.isfinite(ours) & np.isfinite(theirs)
    if not np.array_equal(ours[~finite], theirs[~finite], equal_nan=True):
        return math.inf
    return error_of(np.where(finite, ours, 0), np.where(finite, theirs, 0))


def _by_label(rows: Sequence[Sequence[Any]], roles: Sequence[Role]) -> dict[Hashable, Sequence[Any]]:
    """Rows with equal labels are paired in order."""
    seen: Counter[Hashable] = Counter()
    found: dict[Hashable, Sequence[Any]] = {}
    for row in rows:
        label = tuple(value for at, value in enumerate(row) if at >= len(roles) or roles[at] == Role.LABEL)
        seen[label] += 1
        found[label, seen[label]] = row
    return found
