"""The results as Markdown tables, beside the papers' figures."""

from collections.abc import Iterable, Mapping, Sequence

from nc_accel.engines.network import Json

Results = Mapping[str, Json]

NEURALCUBES_PAPER = {
    ("flights", "count"): "3.11%, 1.2 MB",
    ("flights", "average"): "6.58%, 1.2 MB",
    ("taxi", "count"): "3.70% (12k rows), 2.04% (120k), 798 KB",
    ("brightkite", "count"): "4.25% (New York), 3.88% (Austin), 703 KB",
    ("splom10", "count"): "1.02%, 109 KB",
    ("splom20", "count"): "1.85%, 116 KB",
    ("splom30", "count"): "2.25%, 122 KB",
    ("splom40", "count"): "2.09%, 129 KB",
    ("splom50", "count"): "2.64%, 135 KB",
    ("authors", "count"): "4.25% (10,000 states), 703 KB",
}
LVI_PAPER = {
    "weekdays": (1, "100%, 46.3%"),
    "weekdays-classifier": (1, "100%, 46.3%"),
    "hours": (2, "100%, 46.3%"),
    "us": (3, "100%, 18.5%"),
    "map": (4, "100%, 18.5%"),
    "europe": (5, "100%, 18.5%"),
    "populations": (6, "100%, 100%"),
    "lives": (7, "100%, 100%"),
    "incomes": (8, "100%, 100%"),
    "countries": (9, "100%, 100%"),
    "region": (10, "100%, 4.2%"),
    "years": (11, "99.8%, 29.5%"),
    "atlas": (12, "100%, 13%"),
}
"""The paper's number for the view; its accuracy, and its parameters over the table's values."""
SWEEPS = {
    "rows": "share of the table",
    "width": "regressor's width",
    "states": "most states",
    "seed": "seed",
    "option": "option",
}


def tables(results: Results) -> str:
    parts = {"Engines": engines(results), "Through the proxy": proxy(results)}
    parts |= {"Sweeps": sweeps(results), "LVI": views(results)}
    return "\n".join(f"## {title}\n\n{table}\n" for title, table in parts.items())


def engines(results: Results) -> str:
    rows = []
    for (data, aggregate), paper in NEURALCUBES_PAPER.items():
        for engine in ("neuralcubes", "product", "lvi"):
            if found := results.get(f"{data}.{engine}"):
                cost = _size(found["bytes"]), _time(found)
                quoted = paper if engine == "neuralcubes" else ""
                shown = f"{engine}, {found['ranges']} ranges" if found.get("ranges") else engine
                rows.append((f"{data}, {aggregate}", shown, *cost, *_errors(found, aggregate), quoted))
    return _table(("data", "engine", "size", "training", "RAE", "uniform sample", "the paper"), rows)


def proxy(results: Results) -> str:
    rows = []
    for name, found in results.items():
        if asked := found.get("proxy"):
            shares = asked["error"], asked["bound"], found["coverage"]
            rows.append((name, asked["route"], *map(_percent, shares)))
    return _table(("model", "route", "error", "stated bound", "held-out answers within their bound"), rows)


def sweeps(results: Results) -> str:
    rows = []
    for name, found in results.items():
        sweep, _, value = name.partition(".")
        if sweep in SWEEPS:
            sizes = f"{found['rows']:,}", f"{found['states']:,}", _size(found["bytes"])
            rows.append((SWEEPS[sweep], value, *sizes, _time(found), *_errors(found, "count")))
    return _table(("varied", "value", "rows", "states", "size", "training", "RAE", "uniform sample"), rows)


def views(results: Results) -> str:
    rows = []
    for name, (number, paper) in LVI_PAPER.items():
        if found := results.get(f"lvi.{name}"):
            table = f"{' x '.join(map(str, found['shape']))}, {found['features']}"
            accuracy = (_percent(found[key]) for key in ("accuracy_before", "accuracy_after", "within_bound", "rae"))
            sizes = f"{found['parameters'] / found['values']:.0%}", f"{found['bytes'] / 4 / found['values']:.0%}"
            ratio = found["postgres_seconds"] / found["query_seconds"]
            query = f"{1000 * found['query_seconds']:.2f} ms ({ratio:.0f}x)"
            rows.append((f"{number} {name}", table, _time(found), *accuracy, *sizes, query, paper))
    headers = ("view", "bins, features", "training", "before", "after", "queries in bound", "RAE", "parameters")
    return _table((*headers, "bytes", "query (against Postgres)", "the paper: accuracy, parameters"), rows)


def _errors(found: Json, aggregate: str) -> tuple[str, str]:
    sample = _percent(found.get("sample_rae", {}).get(aggregate))
    return _percent(found["rae"][aggregate]), "all rows fit" if found.get("sample_share") == 1 else sample


def _percent(share: float | None) -> str:
    if share is None or share == 1:
        return "100%" if share else "-"
    return f"{share:.3%}" if 0.999 < share < 1 else f"{share:.2%}"


def _size(count: int) -> str:
    return f"{count / 1024:,.0f} KB"


def _time(found: Json) -> str:
    """With the CPU time where that is much less, as on a busy machine."""
    wall, cpu = found["seconds"], found["cpu_seconds"]
    return f"{wall:.0f} s ({cpu:.0f} s of CPU)" if cpu < 0.9 * wall - 1 else f"{wall:.0f} s"


def _table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (headers, ["---"] * len(headers), *rows))
