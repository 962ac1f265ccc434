from types import SimpleNamespace

import psycopg
import pytest

from nc_accel.catalog.store import Catalog
from nc_accel.explorer.server import ExplorerConfig, running
from nc_accel.train import job
from tests.explorer.support import DIMENSIONS, MEASURES, call, fill
from tests.network.support import steady_clock
from tests.support import eventually, train
from training.explorer.browser import find_chromium, start_chromium

SMALL = {"time_zone": "America/New_York", "max_size": "200KB"}
LVI_VIEWS = {
    "shops": {"select": ["lon", "lat"], "by": ["shop"], "measures": ["profit"], "deviation": 0.004},
    "prices": {"select": ["lon", "lat"], "by": ["price"], "input": "embedding"},
    "map": {"mark": "heatmap", "select": ["price"], "by": ["lon", "lat"], "summed": False, "head": "classifier"},
}


@pytest.fixture(scope="package")
def site(new_database):
    """An explorer with a template for each kind of network, and one that has been extended. Read-only."""
    with new_database() as dsn, psycopg.connect(dsn, autocommit=True) as db:
        fill(db, "trips", 20_000)
        fill(db, "grown", 6000, days=10)
        places = {name: spec for name, spec in DIMENSIONS.items() if name != "at"}
        layers = {"encoder": [16, 8], "pair_encoder": [24, 12], "regressor": [24, 12]}
        with steady_clock():
            train(dsn, "trips", DIMENSIONS, MEASURES, 3, **SMALL)
            train(
                dsn, "trips", DIMENSIONS, MEASURES, 0.5, name="cubes", model="neuralcubes", neuralcubes=layers, **SMALL
            )
            train(dsn, "trips", places, ["profit"], 1, name="index", model="lvi", views=LVI_VIEWS)
            train(dsn, "grown", DIMENSIONS, MEASURES, 0.5, append_only="id", **SMALL)
            fill(db, "grown", 6000, start="2024-03-08", days=20)
            assert job.refresh(dsn, None, "grown", seconds=0.5, device="cpu")["action"] == "extended"
        with Catalog.open(dsn) as catalog:
            models = {entry.name: catalog.load(entry.name) for entry in catalog.entries()}
        with running(ExplorerConfig(dsn, listen="127.0.0.1:0")) as address:
            eventually(lambda: [each["freshness"] for each in call(address, "api/templates").body] == ["fresh"] * 4)
            yield SimpleNamespace(dsn=dsn, db=db, address=address, models=models)


@pytest.fixture(autouse=True)
def _own_settings(monkeypatch):
    for name in ("NC_ACCEL_CATALOG", "NC_ACCEL_EXPLORER_TOKEN"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(scope="package")
def chromium():
    programs = find_chromium()
    if programs is None:
        pytest.skip("needs chromium and chromedriver on the PATH (Debian: chromium, chromium-driver)")
    with start_chromium(*programs) as started:
        yield started


@pytest.fixture
def browser(chromium):
    """Fails a test in which a script threw or the page broke its own security policy."""
    chromium.get_log("browser")
    yield chromium
    assert [entry["message"] for entry in chromium.get_log("browser") if entry["source"] != "network"] == []
