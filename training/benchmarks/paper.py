"""The network on the NeuralCubes workload, through SQL: its RAE, its size, and its speed beside Postgres's.

A state gives every attribute a range, its length drawn first. Its views are each attribute's histogram and the
20 by 20 map, and a view ignores its own range.
"""

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import median

import numpy as np

from nc_accel.train.assess import LEAST_ROWS_FOR_MEAN, relative_absolute_error
from nc_accel.train.evaluate import values_by_group
from training.benchmarks import harness

TEMPLATE = "flights_2001_paper"
ROUND = 48


@dataclass(frozen=True)
class Attribute:
    expression: str
    start: float
    width: float
    bins: int

    @property
    def key(self) -> str:
        if self.width == 1:
            return self.expression
        return f"width_bucket({self.expression}, {self.start}, {self.start + self.width * self.bins}, {self.bins})"

    def draw(self, rng: random.Random) -> str:
        length = rng.randint(1, self.bins)
        low = self.start + rng.randint(0, self.bins - length) * self.width
        return f"{self.expression} >= {low} AND {self.expression} < {low + length * self.width}"


VIEWS = [
    [Attribute("extract(month FROM dep_time)", 1, 1, 6)],
    [Attribute("extract(dow FROM dep_time)", 0, 1, 7)],
    [Attribute("extract(hour FROM dep_time)", 0, 1, 24)],
    [Attribute("distance", 0, 250, 10)],
    [Attribute("delay", -60, 15, 14)],
    [Attribute("lon", -126, 3, 20), Attribute("lat", 24, 1.25, 20)],
]


@dataclass(frozen=True)
class View:
    keys: tuple[str, ...]
    filters: tuple[str, ...]

    def sql(self, aggregates: str, table: str = "flights_2001") -> str:
        positions = ", ".join(str(position) for position in range(1, len(self.keys) + 1))
        where = " AND ".join(self.filters)
        return f"SELECT {', '.join(self.keys)}, {aggregates} FROM {table} WHERE {where} GROUP BY {positions}"


def views(states: int, seed: int | str) -> Iterator[View]:
    rng = random.Random(seed)
    for _ in range(states):
        ranges = {attribute: attribute.draw(rng) for view in VIEWS for attribute in view}
        for view in VIEWS:
            filters = tuple(text for attribute, text in ranges.items() if attribute not in view)
            yield View(tuple(attribute.key for attribute in view), filters)


def rae(pairs: list[tuple[float, float]]) -> float:
    """Of (estimate, truth) pairs; NaN where the truth does not vary."""
    found = relative_absolute_error(*np.array(pairs).T)
    return math.nan if found is None else found


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--time", type=float, default=175, help="the training budget, in seconds")
    parser.add_argument("--states", type=int, default=40)
    arguments = parser.parse_args()
    with harness.database(arguments.dsn) as dsn:
        if not arguments.trained:
            report = harness.train(dsn, arguments.data, TEMPLATE, arguments.time)
            print(f"Trained in {report['wall_seconds']:.0f} s; the network is {report['network_bytes']:,} bytes.\n")
        with (
            harness.serving(dsn) as (through, _),
            harness.Client(through, engine="network", max_error="Infinity") as proxy,
            harness.Client(dsn) as postgres,
        ):
            proxy.wait_for("flights_2001")
            queries = list(views(arguments.states, arguments.seed))
            counted, averaged, scans, truths = [], [], [], []
            # In rounds, so that a machine whose speed drifts treats both sides alike.
            for start in range(0, len(queries), ROUND):
                for client, plain, both in ((proxy, counted, averaged), (postgres, scans, truths)):
                    plain += [client.run(view.sql("count(*)")) for view in queries[start : start + ROUND]]
                    both += [client.run(view.sql("count(*), avg(delay)")) for view in queries[start : start + ROUND]]
    if {answer.route for answer in counted + averaged} != {"network"}:
        raise SystemExit("the network did not answer every query")
    counts, means = [], []
    for view, ours, our_means, theirs in zip(queries, counted, averaged, truths, strict=True):
        keys = len(view.keys)
        estimate, truth = values_by_group(ours.rows, keys), values_by_group(theirs.rows, keys)
        counts += [(estimate.get(group, 0), truth.get(group, 0)) for group in estimate.keys() | truth.keys()]
        estimate, mean = values_by_group(our_means.rows, keys, -1), values_by_group(theirs.rows, keys, -1)
        means += [(estimate.get(group, 0), mean[group]) for group, rows in truth.items() if rows >= LEAST_ROWS_FOR_MEAN]
    rows = []
    for name, pairs, ours, theirs in (("COUNT(*)", counts, counted, scans), ("AVG(delay)", means, averaged, truths)):
        fast, slow = (median(answer.seconds for answer in answers) * 1000 for answers in (ours, theirs))
        rows.append([name, f"{rae(pairs):.3%}", f"{fast:.2f} ms", f"{slow:.0f} ms", f"{slow / fast:.0f}"])
    harness.print_table(["aggregate", "RAE", "median, proxy", "median, Postgres", "ratio"], rows)


if __name__ == "__main__":
    main()
