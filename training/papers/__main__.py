"""Runs the experiments of the NeuralCubes and LVI papers, and writes their tables.

    python -m training.papers DATA --out results

DATA holds flights_2001.csv.xz, taxi.csv.xz, brightkite.csv.xz, gapminder.csv.xz and
neuralcubes/brightkite_nyc_states.txt.xz. Each result is kept as it finishes, so a second run does only what is missing.
"""

import argparse
import json
import sys
from fnmatch import fnmatch
from pathlib import Path

import torch

from nc_accel.embedded import EmbeddedPostgres
from nc_accel.errors import NcAccelError
from training.papers import authors, compare, index
from training.papers.lab import Lab
from training.papers.tables import tables


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for the results and tables.md")
    parser.add_argument("--only", nargs="*", default=["*"], metavar="PATTERN", help='such as "lvi.*" or "*.product"')
    parser.add_argument("--time-scale", type=float, default=1.0, help="multiplies every training's time")
    parser.add_argument("--threads", type=int, default=1)
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    torch.set_flush_denormal(True)

    experiments = compare.experiments() | index.experiments() | authors.experiments()
    paths = {name: arguments.out / f"{name}.json" for name in experiments}
    chosen = [name for name in experiments if any(fnmatch(name, pattern) for pattern in arguments.only)]
    if not chosen and arguments.only:
        raise NcAccelError(f"no experiment matches; they are {', '.join(experiments)}")
    missing = sorted((name for name in chosen if not paths[name].exists()), key=lambda name: name.endswith("product"))
    arguments.out.mkdir(parents=True, exist_ok=True)
    if missing:
        with EmbeddedPostgres(settings={"max_parallel_workers_per_gather": "0"}) as server:
            lab = Lab(server.dsn, arguments.data, arguments.time_scale)
            for name in missing:
                result = json.dumps(experiments[name](lab))
                paths[name].write_text(result + "\n")
                print(name, result, file=sys.stderr, flush=True)
    text = tables({name: json.loads(path.read_text()) for name, path in paths.items() if path.exists()})
    (arguments.out / "tables.md").write_text(text)
    print(text)


if __name__ == "__main__":
    try:
        main()
    except NcAccelError as error:
        sys.exit(str(error))
