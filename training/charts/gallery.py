"""How many of the Vega-Lite and Altair galleries' charts are among the top 25 for their table.

python -m training.charts.gallery DATA/charts/vega_gallery [--only GROUP ...] [--show]

Each table is loaded as text into a temporary table, so its types are detected too.
"""

import argparse
import json
import os
from collections import defaultdict
from pathlib import Path

from nc_accel.catalog.connect import connect
from nc_accel.charts import recommend
from nc_accel.template.source import quote_name
from training.charts.ratings import read_csv

TOP = 25


def load(conn, path: Path) -> str:
    names, rows = read_csv(path)
    table = quote_name(path.stem)
    conn.execute(f"CREATE TEMPORARY TABLE {table} ({', '.join(f'{quote_name(name)} text' for name in names)})")
    with conn.cursor().copy(f"COPY {table} FROM STDIN") as copy:
        for row in rows:
            copy.write_row(row)
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds charts.jsonl and its tables")
    parser.add_argument("--dsn", default=os.environ.get("NC_ACCEL_DSN", ""))
    parser.add_argument("--only", nargs="+", metavar="GROUP", help="tables whose split_group ends in one of these")
    parser.add_argument("--ranking", default="lambdamart")
    parser.add_argument("--show", action="store_true", help="list each table's top charts")
    arguments = parser.parse_args()
    by_table = defaultdict(list)
    for line in (arguments.folder / "charts.jsonl").read_text(encoding="utf-8").splitlines():
        chart = json.loads(line)
        if not arguments.only or chart["split_group"].endswith(tuple(arguments.only)):
            by_table[chart["table"]].append((chart["mark"], chart["x"], chart["y"]))

    total = found = same_axes = 0
    with connect(arguments.dsn) as conn:
        for file, wanted in sorted(by_table.items()):
            charts = recommend(conn, load(conn, arguments.folder / file), TOP, ranking=arguments.ranking)
            top = [(chart["mark"], chart["x"], chart["y"]) for chart in (chart.to_json() for chart in charts)]
            hits = sum((mark, x, y) in top or (mark, y, x) in top for mark, x, y in wanted)
            total, found = total + len(wanted), found + hits
            same_axes += sum(chart in top for chart in wanted)
            print(f"{file:40}{hits} of {len(wanted)}")
            for chart in charts if arguments.show else ():
                print(f"    {chart.score:.2f} {chart.query.mark:8}{chart.title}")
    print(f"Same mark and columns: {found} of {total} ({found / total:.0%})")
    print(f"And on the same axes:  {same_axes} of {total} ({same_axes / total:.0%})")


if __name__ == "__main__":
    main()
