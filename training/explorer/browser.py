"""Headless Chromium on the explorer's page, for the benchmark and the tests."""

import json
import os
import random
import shutil
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from selenium import webdriver
from selenium.webdriver.chrome.service import Service

from nc_accel.explorer.views import View
from nc_accel.train.states import Ranges, draw_range

Choice = dict[int, list[int]]
"""A selection: by a view's position, its chosen groups."""

_QUIET = ("disable-background-networking", "disable-component-update", "disable-sync", "disable-quic", "no-first-run")

# JSON has no infinity.
_ANSWER = """
const [choices, name] = arguments, { model } = app.explorer;
const plain = (x) => (Number.isFinite(x) ? x : String(x));
const aggregate = model.bundle.aggregates.find((each) => each.name === name);
return JSON.stringify(choices.map((choice) => {
  const selection = new Map(Object.entries(choice).map(([at, chosen]) => [model.views[at], chosen]));
  return [...model.answerAll(selection, aggregate).values()].map(({ refusal, values, margins, bound }) =>
    refusal ? null : { values: Array.from(values, plain), margins: Array.from(margins, plain), bound: plain(bound) });
}));
"""


def find_chromium() -> tuple[str, str] | None:
    """The browser and its driver, from the PATH. Nothing is ever downloaded."""
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    driver = shutil.which("chromedriver")
    return (browser, driver) if browser and driver else None


def start_chromium(browser: str, driver: str) -> webdriver.Chrome:
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    # Chromium does not start as root with its sandbox.
    for flag in ("headless", "disable-gpu", "window-size=1366,1400", *_QUIET, *["no-sandbox"] * (os.geteuid() == 0)):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE", "performance": "ALL"})
    chromium = webdriver.Chrome(options, Service(driver))
    chromium.set_script_timeout(600)
    return chromium


def wait_for(chromium: webdriver.Chrome, expression: str, seconds: float = 60) -> Any:
    deadline = time.monotonic() + seconds
    while not (found := chromium.execute_script(f"return {expression}")):
        if time.monotonic() > deadline:
            raise TimeoutError(f"{expression} never came true; the console has {chromium.get_log('browser')}")
        time.sleep(0.02)
    return found


def open_page(chromium: webdriver.Chrome, address: str, ready: str = ".view") -> None:
    """Loads it anew, even if only the fragment differs, and waits until it has been drawn."""
    chromium.get("about:blank")
    chromium.get(address)
    wait_for(chromium, f"document.querySelector('{ready}')")
    next_frame(chromium)


def next_frame(chromium: webdriver.Chrome) -> None:
    chromium.execute_async_script("requestAnimationFrame(() => requestAnimationFrame(arguments[0]))")


def answers(chromium: webdriver.Chrome, choices: Sequence[Choice], aggregate: str) -> list[list[dict[str, Any] | None]]:
    """[choices][the total, then each view] The page's values, margins and bound; None where its network refuses."""
    plain = [{str(at): chosen for at, chosen in choice.items()} for choice in choices]
    found = json.loads(chromium.execute_script(_ANSWER, plain, aggregate))
    return [[each and {name: np.array(x, float) for name, x in each.items()} for each in row] for row in found]


def draw_choice(rng: random.Random, views: Sequence[View], count: int, lasso: bool = False) -> Choice:
    """Filters on so many views, as a user might make them. With `lasso`, the first map is among them, with a disc."""
    places = list(dict.fromkeys([0] * lasso + rng.sample(range(len(views)), len(views))))[:count]
    return {at: _draw_groups(rng, views[at], lasso) for at in sorted(places)}


def _draw_groups(rng: random.Random, view: View, lasso: bool) -> list[int]:
    if view.kind == "categories":
        return sorted(rng.sample(range(view.size), rng.randint(1, min(view.size, 6))))
    spans = [draw_range(rng, len(scale.groups), Ranges.LENGTH_FIRST) for scale in view.scales]
    cells = np.zeros([len(scale.groups) for scale in view.scales], bool)
    cells[tuple(spans)] = True
    if lasso and view.kind == "map":
        x, y = (
            (2 * at + 1 - s.start - s.stop) / (s.stop - s.start)
            for at, s in zip(np.indices(cells.shape), spans, strict=True)
        )
        cells &= x**2 + y**2 <= 1
    return np.flatnonzero(cells).tolist()
