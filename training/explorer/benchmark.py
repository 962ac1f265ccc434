"""The explorer on a trained template: the export's size, the time to recompute all views, and how its bounds hold.

python -m training.explorer.benchmark flights_2001_paper
"""

import argparse
import os
import random
import tempfile
from pathlib import Path

import numpy as np
from selenium import webdriver

from nc_accel.catalog.connect import connect
from nc_accel.catalog.status import Status
from nc_accel.catalog.store import Catalog
from nc_accel.engines.estimate import error_of
from nc_accel.engines.model import Model
from nc_accel.explorer.exact import aggregates, exact_answers
from nc_accel.explorer.export import write_export
from nc_accel.explorer.views import View, views_of
from training.explorer.browser import Choice, answers, draw_choice, find_chromium, open_page, start_chromium

_WARM_UP = 20

# As in a drag: one frame for each selection. A view's array is kept while its choice stays the same, as the page does.
_TIME = """
const [choices, name, done] = arguments, page = app.explorer, times = [];
page.aggregate = page.model.bundle.aggregates.find((each) => each.name === name);
page.selection.clear();
(async () => {
  for (const choice of choices) {
    await new Promise(requestAnimationFrame);
    page.model.views.forEach((view, at) => page.choose(view, choice[at] ?? [], false));
    const before = new Set(page.answers.values()), started = performance.now();
    page.recompute();
    document.body.getBoundingClientRect();
    const computed = [...page.answers.values()].filter((answer) => !before.has(answer));
    times.push([sum(computed.map((answer) => answer.ms)), performance.now() - started]);
  }
  done(times);
})();
"""


def report_times(chromium: webdriver.Chrome, views: list[View], name: str, rng: random.Random, count: int) -> None:
    everything = [draw_choice(rng, views, len(views)) for _ in range(count + _WARM_UP)]
    kinds = {"every filter new": everything, "one filter new": [everything[0]]}
    for choice in everything[1:]:
        at = rng.randrange(len(views))
        kinds["one filter new"].append(kinds["one filter new"][-1] | {at: choice[at]})
    if views[0].kind == "map":
        kinds["a lasso"] = [everything[0] | draw_choice(rng, views, 1, lasso=True) for _ in everything]
    for kind, choices in kinds.items():
        plain = [{str(at): chosen for at, chosen in choice.items()} for choice in choices]
        times = np.array(chromium.execute_async_script(_TIME, plain, name))[_WARM_UP:]
        (median, drawn), (slow, slow_drawn) = np.percentile(times, [50, 95], axis=0)
        print(f"| {name} | {kind} | {median:.1f} ms | {slow:.1f} ms | {drawn:.1f} ms | {slow_drawn:.1f} ms |")


def report_coverage(
    chromium: webdriver.Chrome, dsn: str, model: Model, views: list[View], name: str, choices: list[Choice], kind: str
) -> None:
    """Only the views that have a bound count."""
    errors, bounds = [], []
    with connect(dsn) as conn:
        for choice, estimates in zip(choices, answers(chromium, choices, name), strict=True):
            chosen = {views[at]: groups for at, groups in choice.items()}
            truths = exact_answers(conn, model, views, chosen, aggregates(model)[name], 600)["views"]
            for estimate, truth in zip(estimates[1:], truths, strict=True):
                if estimate and 0 < estimate["bound"] < np.inf:
                    errors.append(error_of(estimate["values"], np.array([x or 0.0 for x in truth["values"]])))
                    bounds.append(estimate["bound"])
    print(f"| {name} | {kind} | {len(errors)} | {np.mean(np.less_equal(errors, bounds)):.1%} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("template", help="a trained template's name")
    parser.add_argument("--dsn", default=os.environ.get("NC_ACCEL_DSN", ""))
    parser.add_argument("--catalog", default=os.environ.get("NC_ACCEL_CATALOG"))
    parser.add_argument("--frames", type=int, default=200, help="selections to time, of each kind")
    parser.add_argument("--checks", type=int, default=0, help="selections to check against Postgres, of each kind")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    programs = find_chromium()
    if programs is None:
        parser.error("chromium and chromedriver must be on the PATH")
    with Catalog.open(arguments.dsn, arguments.catalog) as catalog:
        version = catalog.entry(arguments.template).trained()
        model = catalog.load_version(version)
    views, rng = views_of(model), random.Random(arguments.seed)
    names = list(aggregates(model))[:2]  # The count, and the first measure's average.
    with tempfile.TemporaryDirectory() as folder, start_chromium(*programs) as chromium:
        size = write_export(model, version.number, Status("fresh"), Path(folder))
        open_page(chromium, (Path(folder) / "index.html").as_uri())
        print(f"Chromium {chromium.capabilities['browserVersion']}; {len(views)} views; rank {version.report['rank']}")
        print(f"network {model.estimator.nbytes / 2**20:.2f} MB; export {size / 2**20:.2f} MB")
        if arguments.frames:
            print("\n| shown | each frame has | recompute, median | 95th percentile | with drawing, median | 95th |")
            print("| --- " * 6 + "|")
        for name in names if arguments.frames else ():
            report_times(chromium, views, name, rng, arguments.frames)
        if arguments.checks:
            print("\n| shown | selections | views with a bound | bound held |\n" + "| --- " * 4 + "|")
        for name in names if arguments.checks else ():
            for lasso in (False, True)[: 1 + (views[0].kind == "map")]:
                choices = [draw_choice(rng, views, rng.randint(1, 4), lasso) for _ in range(arguments.checks)]
                report_coverage(chromium, arguments.dsn, model, views, name, choices, "lasso" if lasso else "plain")


if __name__ == "__main__":
    main()
