"""How much a proxy grows while it passes a large result to a client that reads slowly.

    python training/slow_reader.py [--gigabytes 1] [--rate 50]

It starts its own Postgres and its own `nc-accel serve`. The client reads nothing for 3 s, then at most `--rate` MB/s.
"""

import argparse
import subprocess
import sys
import time

import psutil
import psycopg
from psycopg.conninfo import make_conninfo

from nc_accel.embedded import EmbeddedPostgres, free_port

ROW_BYTES = 10_000


def measure(dsn, proxy, rows, rate):
    with psycopg.connect(dsn) as conn:
        conn.execute("SELECT 1")
        before = peak = proxy.memory_info().rss
        result = conn.cursor().stream(f"SELECT repeat('x', {ROW_BYTES}), generate_series(1, {rows})")
        received = len(next(result)[0])
        time.sleep(3)
        started = time.monotonic()
        for text, number in result:
            received += len(text)
            if number % 100 == 2:
                peak = max(peak, proxy.memory_info().rss)
                time.sleep(max(0, started + received / rate - time.monotonic()))
    print(f"{received / 1e9:.2f} GB passed; the proxy held {before / 1e6:.0f} MB, {peak / 1e6:.0f} MB at its peak")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--gigabytes", type=float, default=1)
    parser.add_argument("--rate", type=float, default=50, help="MB/s")
    arguments = parser.parse_args()
    with EmbeddedPostgres() as postgres:
        port = free_port()
        command = [sys.executable, "-m", "nc_accel", "serve", "--dsn", postgres.dsn, "--listen", f"127.0.0.1:{port}"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as proxy:
            try:
                if not any("serving" in line for line in proxy.stderr):
                    sys.exit("the proxy did not start")
                rows = int(arguments.gigabytes * 1e9 / ROW_BYTES)
                measure(make_conninfo(postgres.dsn, port=port), psutil.Process(proxy.pid), rows, arguments.rate * 1e6)
            finally:
                proxy.terminate()


if __name__ == "__main__":
    main()
