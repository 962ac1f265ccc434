"""How often the stated error bound holds, and how many queries are accelerated, on fresh dashboard queries.

Each query goes through the proxy under several settings. Postgres gives the truth.
"""

from collections import Counter

from nc_accel.catalog.store import Catalog
from nc_accel.engines.estimate import error_by_group
from nc_accel.train.evaluate import values_by_group
from nc_accel.train.queries import dashboard_queries
from training.benchmarks import harness

SETTINGS = {
    "network, any error": {"engine": "network", "max_error": "Infinity"},
    "network, 0.05": {"engine": "network", "max_error": 0.05},
    "network, 0.02": {"engine": "network", "max_error": 0.02},
    "default": {},
}
FUNCTIONS = ("count", "sum", "avg")
ROUNDING = 1e-9


def measure(dsn: str, through: str, name: str, count: int, seed: int) -> list[list[str]]:
    with Catalog.open(dsn, None) as catalog:
        model = catalog.load(name)
    queries = dashboard_queries(model, count, seed)
    with harness.Client(dsn) as postgres:
        truths = [values_by_group(postgres.run(query.sql).rows, len(query.keys)) for query in queries]
    table = []
    for label, settings in SETTINGS.items():
        routes: Counter[str] = Counter()
        held: dict[str, list[bool]] = {function: [] for function in FUNCTIONS}
        with harness.Client(through, **settings) as proxy:
            proxy.wait_for(model.source.sql)
            for query, truth in zip(queries, truths, strict=True):
                # A forwarded query would only repeat the truth.
                report = proxy.explain(query.sql)
                routes[report["route"]] += 1
                if report["route"] != "postgres":
                    answer = proxy.run(query.sql)
                    error = error_by_group(values_by_group(answer.rows, len(query.keys)), truth)
                    if answer.route != "network" and error > ROUNDING:
                        raise SystemExit(f"an exact answer is wrong: {query.sql}")
                    if answer.route == "network" and answer.error_bound < float("inf"):
                        held[query.function].append(error <= answer.error_bound + ROUNDING)
        every = [one for some in held.values() for one in some]
        shares = [f"{sum(some) / len(some):.1%} of {len(some)}" if some else "" for some in (every, *held.values())]
        table.append([name, label, f"{routes['rollup'] / count:.1%}", f"{routes['network'] / count:.1%}", *shares])
    return table


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--templates", nargs="+", default=["flights", "flights_2001_wide", "taxi"])
    parser.add_argument("--time", type=float, help="the training budget, in seconds; by default nc-accel chooses")
    parser.add_argument("--queries", type=int, default=2000)
    arguments = parser.parse_args()
    header = ["template", "settings", "rollup", "network", "finite bounds that held", "COUNT", "SUM", "AVG"]
    with harness.database(arguments.dsn) as dsn:
        for name in arguments.templates:
            if not arguments.trained:
                report = harness.train(dsn, arguments.data, name, arguments.time)
                print(f"{name}: trained in {report['wall_seconds']:.0f} s; network {report['network_bytes']:,} bytes\n")
            with harness.serving(dsn) as (through, _):
                harness.print_table(header, measure(dsn, through, name, arguments.queries, arguments.seed))


if __name__ == "__main__":
    main()
