"""The experiments' tables in a throwaway Postgres, and their clocks."""

import lzma
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import psycopg

from nc_accel.engines.network import Json, Network
from nc_accel.errors import NcAccelError
from nc_accel.template.bins import Dimension
from nc_accel.template.describe import describe
from nc_accel.template.files import parse_template, read_template, template_data
from nc_accel.template.spec import Template
from nc_accel.train.budget import Budget
from nc_accel.train.cube import Cube
from nc_accel.train.labels import read_cube
from nc_accel.train.pipeline import FITTERS
from nc_accel.train.profile import profile_of

COLUMNS = {
    "flights_2001": "dep_time timestamp, delay int, distance int, origin text, dest text, lon float8, lat float8",
    "taxi": "pickup_datetime timestamp, pickup_lon float8, pickup_lat float8, dropoff_lon float8, dropoff_lat float8,"
    " passengers smallint, fare numeric(8,2)",
    "brightkite": "weekday smallint, hour smallint, minute smallint, lat float8, lon float8",
    "gapminder": "country text, code text, region text, year int, income float8, life_expectancy float8,"
    " population bigint",
    "splom": "a0 float8, a1 float8, a2 float8, a3 float8, a4 float8",
    "places": "code text, lon float8, lat float8",
}
_PARTS = "extract(month FROM {0})::int AS month, extract(dow FROM {0})::int AS dow, extract(hour FROM {0})::int AS hour"
DERIVED = {
    "flights_2001_parts": f"SELECT {_PARTS.format('dep_time')}, lon, lat, distance, delay FROM flights_2001",
    "taxi_parts": f"SELECT {_PARTS.format('pickup_datetime')}, pickup_lon, pickup_lat FROM taxi",
    "brightkite_us": "SELECT * FROM brightkite WHERE lon >= -130 AND lon < -55 AND lat >= 10 AND lat < 60",
    "brightkite_europe": "SELECT * FROM brightkite WHERE lon >= -25 AND lon < 50 AND lat >= 34.5 AND lat < 72",
    "gapminder_places": "SELECT DISTINCT country, lon, lat FROM gapminder JOIN places USING (code)",
}


class Lab:
    def __init__(self, dsn: str, data: Path, time_scale: float) -> None:
        self.dsn, self._data, self.time_scale = dsn, data, time_scale
        self.conn = psycopg.connect(dsn, autocommit=True)
        self._cubes: dict[str, Cube] = {}

    def file(self, name: str) -> Path:
        if not (path := self._data / name).is_file():
            raise NcAccelError(f"{path} is missing; docs/experiments.md lists the data")
        return path

    def load(self, table: str) -> None:
        table = table.removeprefix("public.")
        if self.conn.execute("SELECT WHERE to_regclass(%s) IS NOT NULL", [table]).rowcount:
            return
        if table in DERIVED:
            for source in COLUMNS.keys() & DERIVED[table].split():
                self.load(source)
            self.conn.execute(f"CREATE TABLE {table} AS {DERIVED[table]}".encode())
        else:
            self.conn.execute(f"CREATE TABLE {table} ({COLUMNS[table]})".encode())
            self._fill(table)
        self.conn.execute(f"VACUUM ANALYZE {table}".encode())

    def sample(self, table: str, share: float) -> str:
        """The name of a table with that share of the rows, each kept by chance."""
        self.load(table)
        name = f"{table.removeprefix('public.')}_{round(share * 1e6)}"
        rows = f"SELECT * FROM {table} TABLESAMPLE BERNOULLI ({100 * share}) REPEATABLE ({round(share * 1e6)})"
        self.conn.execute(f"CREATE TABLE IF NOT EXISTS {name} AS {rows}".encode())
        return name

    def cube(self, template: Template, like: Sequence[Dimension] = ()) -> Cube:
        key = repr((template.table, template.dimensions, template.measures, bool(like)))
        if key not in self._cubes:
            self.load(template.table)
            with self.conn.transaction():
                self._cubes[key] = read_cube(self.conn, template, describe(self.conn, template.table), like=like)
        return self._cubes[key]

    def fit(self, template: Template, seconds: float, seed: int = 0) -> tuple[Network, Json]:
        """The network alone, without rollups or calibration, and what that took."""
        cube = self.cube(template)
        profile = profile_of(cube)
        with clock() as took:
            network = FITTERS[template.model](template, cube, profile, self.budget(seconds), seed, "cpu", ())
        return network, took

    def budget(self, seconds: float) -> Budget:
        return Budget.of(seconds * self.time_scale)

    def _fill(self, table: str) -> None:
        if table in GENERATED:
            with self.conn.cursor().copy(f"COPY {table} FROM STDIN".encode()) as copy:
                for row in GENERATED[table]():
                    copy.write_row(row)
            return
        statement = f"COPY {table} FROM STDIN (FORMAT csv, HEADER)".encode()
        with lzma.open(self.file(f"{table}.csv.xz")) as rows, self.conn.cursor().copy(statement) as copy:
            while block := rows.read(2**20):
                copy.write(block)


Experiment = Callable[[Lab], Json]


def example(name: str) -> Template:
    return read_template(Path(__file__).parents[1] / "templates" / f"{name}.toml")


def changed(template: Template, **keys: Any) -> Template:
    return parse_template(template_data(template) | keys)


def size_of(network: Network) -> int:
    return sum(tensor.nbytes for tensor in network.dump()[1].values())


@contextmanager
def clock() -> Iterator[Json]:
    """Budgets are in wall time, so on a busy machine the CPU time says how much training was done."""
    took: Json = {}
    wall, cpu = time.monotonic(), time.process_time()
    yield took
    took |= {"seconds": time.monotonic() - wall, "cpu_seconds": time.process_time() - cpu}


def splom(rows: int = 100_000) -> list[Sequence[Any]]:
    """Three independent normal columns, one that is linear in the first, and one that is logarithmic."""
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(10, 10, rows), rng.normal(10, 10, rows), rng.normal(0, 5, rows)
    columns = [a, b, c, a + rng.normal(0, 10, rows), np.log1p(np.abs(a)) + rng.uniform(0, 1, rows)]
    return np.stack(columns, axis=1).tolist()


def places() -> list[Sequence[Any]]:
    """Each country's ISO code, longitude and latitude."""
    try:
        from countryinfo import all_countries
    except ImportError:
        raise NcAccelError("the countries' coordinates need countryinfo; pip install '.[bench]'") from None
    # A country that is listed under two names gets one place.
    located = {country.iso(3).lower(): country.latlng() for country in all_countries() if country.latlng()}
    return [(code, lon, lat) for code, (lat, lon) in located.items()]


GENERATED: dict[str, Callable[[], list[Sequence[Any]]]] = {"splom": splom, "places": places}
