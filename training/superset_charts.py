"""Runs charts of a real Apache Superset through the proxy, and against Postgres, and compares them.

    python -m venv ENV && ENV/bin/pip install -r training/superset_requirements.txt
    nc-accel register training/templates/flights.toml && nc-accel train flights
    python training/superset_charts.py ENV --dsn DSN [--sql tests/fixtures/superset.sql]

Each chart is a request to Superset's chart-data API, of the kind that its web page makes for that chart type.
Superset's server writes the SQL. The exit status is 1 if a chart differs, or takes another route than expected.
"""

import argparse
import json
import math
import os
import secrets
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from contextlib import ExitStack, contextmanager
from pathlib import Path

from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import URL

from nc_accel.embedded import free_port
from nc_accel.proxy.server import ProxyConfig, running

HEADER = """\
-- What Apache Superset 6.1.0 sent for charts on the table `flights`, recorded by training/superset_charts.py.
-- `answer`: training/templates/flights.toml holds what the query needs. `forward`: it does not.
"""


def metric(aggregate, column):
    label = f"{aggregate}({column})"
    return {"expressionType": "SIMPLE", "aggregate": aggregate, "column": {"column_name": column}, "label": label}


def custom(sql, label):
    return {"expressionType": "SQL", "sqlExpression": sql, "label": label}


def axis(grain):
    return {**custom("dep_time", "dep_time"), "columnType": "BASE_AXIS", "timeGrain": grain}


def where(column, operator, value=None):
    return {"col": column, "op": operator, "val": value}


def chart(columns, metrics, *filters, **options):
    query = {"columns": columns, "metrics": metrics, "filters": filters, "row_limit": 10000}
    return {**query, "orderby": [[metrics[0], False]] if metrics else [], **options}


DELAY, MILES = metric("AVG", "arr_delay"), metric("SUM", "distance")
SPRING = where("dep_time", "TEMPORAL_RANGE", "2013-03-01 : 2013-06-01")
LATE = custom("SUM(CASE WHEN dep_delay >= 15 THEN 1 ELSE 0 END) * 1.0 / COUNT(*)", "late share")
HAUL = custom("CASE WHEN distance < 500 THEN 'short' WHEN distance < 1500 THEN 'medium' ELSE 'long' END", "haul")
PIVOT = {"index": ["dep_time"], "columns": ["origin"], "aggregates": {"count": {"operator": "mean"}}}

ANSWERED = {
    "big_number": chart([], [MILES], SPRING, orderby=[]),
    "big_number_trendline": chart([axis("P1D")], ["count"], SPRING, orderby=[]),
    "big_number_distinct": chart([], [metric("COUNT_DISTINCT", "dest")], where("origin", "==", "JFK"), orderby=[]),
    "line_hourly": chart([axis("PT1H")], ["count"], where("dep_time", "TEMPORAL_RANGE", "2013-07-01 : 2013-07-08")),
    "line_weekly_by_origin": chart([axis("P1W"), "origin"], [DELAY], where("carrier", "IN", ["UA", "B6"])),
    "line_top_series": chart(
        [axis("P1M"), "dest"], ["count"], series_columns=["dest"], series_limit=5, series_limit_metric=MILES
    ),
    "line_top_series_and_others": chart(
        [axis("P1M"), "dest"], ["count"], series_columns=["dest"], series_limit=5, group_others_when_limit_reached=True
    ),
    "line_time_shift": chart([axis("P1D")], ["count"], SPRING, time_offsets=["28 days ago"]),
    "area_stacked": chart(
        [axis("P1M"), "origin"],
        ["count"],
        post_processing=[{"operation": "pivot", "options": PIVOT}, {"operation": "flatten"}],
    ),
    "bar_quarterly": chart([axis("P3M"), "carrier"], [MILES]),
    "bar_yearly": chart([axis("P1Y")], ["count", DELAY]),
    "bar_sorted_by_other_metric": chart(["dest"], [DELAY], orderby=[["count", False]], row_limit=10),
    "bar_custom_tiers": chart([HAUL], ["count", LATE]),
    "pie": chart(["carrier"], ["count"], where("dep_delay", ">=", 60), row_limit=100),
    "table": chart(
        ["carrier", "origin"],
        ["count", DELAY, metric("MIN", "arr_delay"), metric("MAX", "air_time"), metric("COUNT", "arr_delay")],
        extras={"having": "COUNT(*) > 1000"},
    ),
    "table_second_page": chart(["dest"], [MILES], row_limit=20, row_offset=20),
    "table_row_count": chart(["origin", "dest"], ["count"], is_rowcount=True, row_limit=0),
    "pivot_table": chart(["origin", axis("P1M")], [DELAY, "count"], where("carrier", "NOT IN", ["OO", "HA"])),
    "heatmap": chart(
        [custom("EXTRACT(dow FROM dep_time)", "day"), custom("EXTRACT(hour FROM dep_time)", "h")], [DELAY]
    ),
    "treemap": chart(["origin", "carrier"], [MILES], where("dep_delay", "IS NOT NULL")),
    "sankey": chart(["origin", "dest"], ["count"], where("dest", "ILIKE", "s%")),
    "bubble": chart(["carrier"], [MILES, DELAY, metric("AVG", "air_time")], SPRING),
    "gauge": chart([], [LATE], extras={"where": "origin <> 'EWR' AND distance >= 1000"}),
    "filter_values": chart(["carrier"], [], orderby=[["carrier", True]], row_limit=1000),
    "filter_range": chart([], [metric("MIN", "distance"), metric("MAX", "distance")], orderby=[]),
}
FORWARDED = {
    "line_by_minute": chart([axis("PT1M")], ["count"], where("dep_time", "TEMPORAL_RANGE", "2013-07-01 : 2013-07-02")),
    "bar_median": chart(["origin"], [custom("PERCENTILE_CONT(0.5) WITHIN GROUP (ORDER BY arr_delay)", "median")]),
    "map_of_other_columns": chart(["dest_lon", "dest_lat"], ["count"]),
}


class Superset:
    def __init__(self, port):
        self.port = port
        self.token = ""

    def call(self, path, body=None, method=None):
        headers = {"Content-Type": "application/json", "Authorization": f"Bearer {self.token}"}
        data = json.dumps(body).encode() if body else None
        request = urllib.request.Request(f"http://127.0.0.1:{self.port}/api/v1/{path}", data, headers, method=method)
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=120) as response:
                return json.load(response)
        except urllib.error.HTTPError as error:
            sys.exit(f"Superset answered {path} with {error.code}: {error.read().decode()}")

    @contextmanager
    def flights(self, dsn):
        """A dataset. On SQLite, Superset can hold only one of a name."""
        given = conninfo_to_dict(dsn)
        url = URL.create("postgresql+psycopg2", *map(given.get, ("user", "password", "host", "port", "dbname")))
        database = {"database_name": secrets.token_hex(4), "sqlalchemy_uri": url.render_as_string(hide_password=False)}
        dataset = {"database": self.call("database/", database)["id"], "schema": "public", "table_name": "flights"}
        key = self.call("dataset/", dataset)["id"]
        try:
            yield key
        finally:
            self.call(f"dataset/{key}", method="DELETE")

    def rows(self, dataset, query):
        context = {"datasource": {"id": dataset, "type": "table"}, "queries": [query], "force": True}
        return self.call("chart/data", context)["result"][0]["data"]


@contextmanager
def superset(environment, home):
    """A Superset on loopback, with its state in `home`."""
    password, port = secrets.token_hex(12), free_port()
    (home / "superset_config.py").write_text(f"SECRET_KEY = {secrets.token_hex(32)!r}\nWTF_CSRF_ENABLED = False\n")
    env = {**os.environ, "SUPERSET_HOME": str(home), "SUPERSET_CONFIG_PATH": str(home / "superset_config.py")}
    program, name = environment.resolve() / "bin" / "superset", f"admin_{port}"
    admin = ["fab", "create-admin", "--username", name, "--password", password, "--email", f"{name}@localhost"]
    with (home / "log").open("w") as log:
        quietly = {"env": env, "cwd": home, "stdout": log, "stderr": log}
        steps = [] if (home / "superset.db").exists() else [["db", "upgrade"], ["init"]]
        for step in (*steps, [*admin, "--firstname", name, "--lastname", name]):
            if subprocess.run([program, *step], **quietly).returncode:
                sys.exit((home / "log").read_text()[-3000:])
        with subprocess.Popen([program, "run", "-h", "127.0.0.1", "-p", str(port)], **quietly) as server:
            try:
                client, login = Superset(port), {"username": name, "password": password, "provider": "db"}
                while not client.token:
                    try:
                        client.token = client.call("security/login", login)["access_token"]
                    except urllib.error.URLError:
                        if server.poll() is not None:
                            sys.exit((home / "log").read_text()[-3000:])
                        time.sleep(0.5)
                yield client
            finally:
                server.terminate()


class Recorder(list):
    """An Observer that keeps the proxy's outcomes."""

    record = list.append


def same(found, expected):
    """Apart from the order of ties, and the last digits of a float."""

    def ordered(rows):
        return sorted(rows, key=lambda row: [f"{v:.10g}" if isinstance(v, float) else str(v) for v in row.values()])

    def close(a, b):
        return math.isclose(a, b, rel_tol=1e-9) if isinstance(a, float) and isinstance(b, float) else a == b

    return len(found) == len(expected) and all(
        list(a) == list(b) and all(map(close, a.values(), b.values()))
        for a, b in zip(ordered(found), ordered(expected), strict=True)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("environment", type=Path, help="a virtual environment that holds Superset")
    parser.add_argument("--dsn", required=True, help="a database with flights and its trained template, over TCP")
    parser.add_argument("--catalog")
    parser.add_argument("--home", type=Path, help="keep Superset's state in this folder, for quicker reruns")
    parser.add_argument("--sql", type=Path, help="write the SQL that Superset sent here")
    arguments = parser.parse_args()

    config = ProxyConfig(arguments.dsn, arguments.catalog, listen="127.0.0.1:0", usage_interval=0)
    blocks, faults = [HEADER], 0
    with (
        tempfile.TemporaryDirectory() as scratch,
        superset(arguments.environment, (arguments.home or Path(scratch)).resolve()) as client,
        running(config) as proxy,
        ExitStack() as stack,
    ):
        seen = proxy.accelerator.observer = Recorder()
        with client.flights(arguments.dsn) as direct:
            truth = {name: client.rows(direct, query) for name, query in (ANSWERED | FORWARDED).items()}
        through = stack.enter_context(client.flights(proxy.dsn(arguments.dsn)))
        for name, query in (ANSWERED | FORWARDED).items():
            seen.clear()
            equal = same(client.rows(through, query), truth[name])
            outcomes = [outcome for outcome in seen if "flights" in outcome.sql]
            routes = {outcome.route for outcome in outcomes}
            result = "same" if equal else "estimated" if "network" in routes else "DIFFERENT"
            expected = routes == {"postgres"} if name in FORWARDED else bool(routes) and "postgres" not in routes
            faults += result == "DIFFERENT" or not expected
            taken = ", ".join(f"{each.route} ({each.refusal})" if each.refusal else each.route for each in outcomes)
            print(f"{name:28} {result:10} {taken}{'' if expected else '  UNEXPECTED'}", flush=True)
            for number, outcome in enumerate(outcomes, 1):
                title = f"superset_{name}" + (f"_{number}" if number > 1 else "")
                sql = "\n".join(line.rstrip() for line in outcome.sql.strip().splitlines())
                blocks.append(f"-- name: {title}\n-- expect: {'forward' if name in FORWARDED else 'answer'}\n{sql};\n")
    if arguments.sql:
        arguments.sql.write_text("\n".join(blocks))
    sys.exit(1 if faults else 0)


if __name__ == "__main__":
    main()
