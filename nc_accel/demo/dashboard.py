"""A dashboard's queries, timed straight to Postgres and through the proxy."""

import json
import statistics
import time
from typing import Any

import psycopg

from nc_accel.engines.estimate import error_by_group
from nc_accel.train.evaluate import values_by_group

_RUNS = 7
# This table is small enough for rollups to answer everything, so the network has to be asked for.
_NETWORK = "/*+ APPROX(engine=network, max_error=Infinity) */"

# In each, the last column is the aggregate and the others name its group.
QUERIES = {
    "flights by month": "SELECT date_trunc('month', dep_time), count(*) FROM flights GROUP BY 1",
    "delay by carrier, JFK": "SELECT carrier, avg(arr_delay) FROM flights WHERE origin = 'JFK' GROUP BY 1",
    "top destinations": "SELECT dest, count(*) FROM flights GROUP BY 1 ORDER BY 2 DESC LIMIT 10",
    "summer by hour": f"SELECT {_NETWORK} extract(hour FROM dep_time), count(*) FROM flights"
    " WHERE dep_time >= '2013-06-01' AND dep_time < '2013-09-01' AND distance >= 500 GROUP BY 1",
    "miles flown on time": f"SELECT {_NETWORK} origin, sum(distance) FROM flights"
    " WHERE carrier IN ('UA', 'DL', 'B6') AND dep_delay < 15 GROUP BY 1",
    "not in the template": "SELECT count(*) FROM flights WHERE dest_lat > 40",
}


def compare(postgres_dsn: str, proxy_dsn: str) -> list[dict[str, Any]]:
    """Each query's route, median times, error bound and true error."""
    results = []
    notices: list[dict[str, Any]] = []

    def on_notice(notice: psycopg.errors.Diagnostic) -> None:
        if (notice.message_primary or "").startswith("nc_accel:") and notice.message_detail:
            notices.append(json.loads(notice.message_detail))

    with psycopg.connect(postgres_dsn, autocommit=True) as direct, psycopg.connect(proxy_dsn, autocommit=True) as proxy:
        proxy.add_notice_handler(on_notice)
        for title, sql in QUERIES.items():
            notices.clear()
            (truth, postgres_ms), (answer, proxy_ms) = _timed(direct, sql), _timed(proxy, sql)
            notice = notices[-1] if notices else {"route": "postgres"}
            keys = len(truth[0]) - 1
            error = error_by_group(values_by_group(answer, keys), values_by_group(truth, keys))
            results.append(
                {"title": title, "sql": sql, "route": notice["route"], "error_bound": notice.get("error_bound")}
                | {"true_error": error, "postgres_ms": postgres_ms, "proxy_ms": proxy_ms}
            )
    return results


def _timed(conn: psycopg.Connection[Any], sql: str) -> tuple[list[Any], float]:
    times = []
    for _ in range(_RUNS):
        started = time.perf_counter()
        rows = conn.execute(sql.encode(), prepare=False).fetchall()
        times.append(time.perf_counter() - started)
    return rows, 1000 * statistics.median(times)
