"""How long `nc-accel recommend` takes, start-up included, in plain GROUP BY scans of the same table.

python -m training.charts.speed flights_2001 origin
"""

import argparse
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable

from nc_accel.catalog.connect import connect
from nc_accel.template.describe import describe
from nc_accel.template.source import quote_name


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table")
    parser.add_argument("column", help="the plain scan counts the rows by this column")
    parser.add_argument("--dsn", default=os.environ.get("NC_ACCEL_DSN", ""))
    parser.add_argument("-k", default="10")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    command = [sys.executable, "-c", "from nc_accel.cli import main; main()", "recommend", arguments.table]
    command += ["-k", arguments.k, "--json"]
    environment = os.environ | {"NC_ACCEL_DSN": arguments.dsn}
    ratios = []
    with connect(arguments.dsn) as conn:
        sql = f"SELECT {quote_name(arguments.column)}, count(*) FROM {describe(conn, arguments.table).sql} GROUP BY 1"
        conn.execute(sql)  # warms the cache
        for _ in range(arguments.rounds):
            scan = statistics.median(seconds(lambda: conn.execute(sql).fetchall()) for _ in range(3))
            whole = seconds(lambda: subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL))
            ratios.append(whole / scan)
            print(f"scan {scan:.2f} s, recommend {whole:.2f} s: {ratios[-1]:.1f} scans")
    print(f"Median: {statistics.median(ratios):.1f} scans")


if __name__ == "__main__":
    main()
