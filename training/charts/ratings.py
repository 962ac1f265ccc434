"""The Table2Charts ratings, as features and partial-order scores."""

import csv
import json
from collections import defaultdict
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path

import numpy as np

from nc_accel.charts import order
from nc_accel.charts.features import Node
from nc_accel.charts.fields import DataType, Field, detect_field
from nc_accel.charts.rules import marks_for
from nc_accel.template.source import Column, Kind


@dataclass
class RatedTable:
    """A table's rated charts, followed by the other charts that the visualization rules allow for it."""

    group: str
    ratings: np.ndarray
    marks: list[str]
    features: np.ndarray
    order_scores: np.ndarray

    @property
    def rated(self) -> np.ndarray:
        return self.features[: len(self.ratings)]


def read_csv(path: Path) -> tuple[list[str], list[list[str | None]]]:
    with path.open(newline="", encoding="utf-8") as file:
        names, *rows = csv.reader(file)
    return names, [[cell or None for cell in row] for row in rows]


def _node(mark: str, x: Field, y: Field) -> Node:
    keep = ~np.isnan(x.values) & ~np.isnan(y.values)
    return Node(mark, x.type, x.values[keep], y.values[keep], int(keep.sum()), y_type=y.type)


def read_ratings(folder: Path) -> list[RatedTable]:
    by_table = defaultdict(list)
    for line in (folder / "rated.jsonl").read_text(encoding="utf-8").splitlines():
        chart = json.loads(line)
        by_table[chart["table"]].append(chart)
    tables = []
    for file, rated in sorted(by_table.items()):
        names, rows = read_csv(folder / file)
        fields = {
            name: detect_field(Column(name, Kind.TEXT, "text", "text"), [row[index] for row in rows])
            for index, name in enumerate(names)
        }
        charts = [(chart["mark"], chart["x"], chart["y"]) for chart in rated]
        # A chart's place in the partial order depends on its rivals, rated or not.
        allowed = [
            (mark, x.name, y.name)
            for x, y in permutations(fields.values(), 2)
            if y.type == DataType.NUMERICAL
            for mark in marks_for(x.type)
        ]
        charts += [chart for chart in allowed if chart not in charts]
        nodes = [_node(mark, fields[x], fields[y]) for mark, x, y in charts]
        tables.append(
            RatedTable(
                group=rated[0]["split_group"],
                ratings=np.array([chart["mean_rating"] for chart in rated]),
                marks=[chart["mark"] for chart in rated],
                features=np.array([node.features() for node in nodes], dtype=float),
                order_scores=order.scores(order.factors(nodes, [{x, y} for _, x, y in charts])),
            )
        )
    return tables
