"""Any number of flights, drawn from a small generative model of flights_2001. No row is copied.

A flight's day and route follow the real frequencies, and its hour the route's. Its delay has the real distribution
through a Gaussian copula, in which the route, the hour and the origin's day (its weather) each shift the score.
"""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import psycopg

from training.benchmarks import harness

_ROUTES = """
SELECT origin, dest, min(distance) AS distance, min(lon) AS lon, min(lat) AS lat,
       row_number() OVER (ORDER BY origin, dest) - 1 AS route, dense_rank() OVER (ORDER BY origin) - 1 AS airport
FROM flights_2001 WHERE length(origin) = 3 AND length(dest) = 3 AND (distance, lon, lat) IS NOT NULL GROUP BY 1, 2
"""
# Postgres counts a binary timestamp from 2000.
_FLIGHTS = f"""
SELECT route, airport, dep_time::date - date '2000-01-01', date_part('hour', dep_time), delay
FROM flights_2001 JOIN ({_ROUTES}) routes USING (origin, dest) WHERE (dep_time, delay) IS NOT NULL
"""
_COLUMNS = {"dep_time": ">i8", "delay": ">i4", "distance": ">i4", "origin": "S3", "dest": "S3"}
_COLUMNS |= {"lon": ">f8", "lat": ">f8"}
_ROW = np.dtype([("fields", ">i2"), *(x for n, kind in _COLUMNS.items() for x in ((f"{n}_size", ">i4"), (n, kind)))])
_PRIOR_ROWS = 10
"""Draws the figures of a rare route, or a small airport's day, towards the average."""


@dataclass(frozen=True)
class FlightModel:
    routes: np.ndarray
    """[routes] Rows of binary COPY, lacking the time and the delay."""
    airports: np.ndarray
    """[routes] The origin's number."""
    first_day: int
    days: np.ndarray
    """[days] Each one's share of the flights."""
    schedule: np.ndarray
    """[hours, routes] Shares of a day's flights."""
    shifts: tuple[np.ndarray, np.ndarray, np.ndarray]
    """Of the delay's score: by [hour], by [route] and by [day * airports + airport]."""
    noise: float
    delays: np.ndarray
    thresholds: np.ndarray
    """[delays - 1] The scores at which one delay gives way to the next."""

    def draw(self, rows: int, seed: int) -> Iterator[np.ndarray]:
        """Rows of binary COPY, in order of time as the real ones are."""
        rng = np.random.default_rng([seed, rows])
        by_hour, by_route, by_weather = self.shifts
        for day, count in enumerate(rng.multinomial(rows, self.days)):
            weather = by_weather.reshape(len(self.days), -1)[day, self.airports]
            counts = rng.multinomial(count, self.schedule.ravel()).reshape(self.schedule.shape)
            for hour, flown in enumerate(counts):
                route = rng.permutation(np.repeat(np.arange(len(flown)), flown))
                scores = rng.normal(by_hour[hour] + (by_route + weather)[route], self.noise)
                minutes = ((self.first_day + day) * 24 + hour) * 60 + np.sort(rng.integers(60, size=len(route)))
                flights = self.routes.view(f"V{_ROW.itemsize}")[route].view(_ROW)
                flights["dep_time"] = minutes * 60_000_000
                flights["delay"] = self.delays[np.searchsorted(self.thresholds, scores)]
                yield flights


def fit(conn: psycopg.Connection) -> FlightModel:
    *columns, _, airports = zip(*conn.execute(f"{_ROUTES} ORDER BY route"), strict=True)
    routes = np.zeros(len(airports), _ROW)
    routes["fields"] = len(_COLUMNS)
    for name in _COLUMNS:
        routes[f"{name}_size"] = _ROW[name].itemsize
    for name, values in zip(("origin", "dest", "distance", "lon", "lat"), columns, strict=True):
        routes[name] = values
    # In a few large values, since a row at a time is slow in Python.
    pieces = conn.execute(
        f"SELECT string_agg(concat_ws(' ', r, a, d, h, v), E'\\n') FROM ({_FLIGHTS}) f(r, a, d, h, v) GROUP BY d"
    )
    route, airport, day, hour, delay = np.loadtxt(io.StringIO("\n".join(text for (text,) in pieces)), np.int64).T
    first_day = int(day.min())
    day = day - first_day

    schedule = np.bincount(hour * len(routes) + route, minlength=24 * len(routes)).reshape(24, -1).astype(float)
    flown = schedule.sum(0)
    schedule += _PRIOR_ROWS * schedule.sum(1, keepdims=True) / len(route)
    schedule *= flown / schedule.sum(0) / len(route)

    delays, ranks, counts = np.unique(delay, return_inverse=True, return_counts=True)
    score_of = np.vectorize(lambda below: NormalDist().inv_cdf(below / len(delay)))
    scores = score_of(counts.cumsum() - counts / 2)[ranks]
    weathers = (day.max() + 1) * (max(airports) + 1)
    shifts, residue = [], scores
    for codes, size in ((hour, 24), (route, len(routes)), (day * (max(airports) + 1) + airport, weathers)):
        shifts.append(np.bincount(codes, residue, size) / (np.bincount(codes, minlength=size) + _PRIOR_ROWS))
        residue = residue - shifts[-1][codes]
    noise = float(np.sqrt(1 - (scores - residue).var()))
    days, thresholds = np.bincount(day) / len(day), score_of(counts.cumsum()[:-1])
    return FlightModel(routes, np.array(airports), first_day, days, schedule, tuple(shifts), noise, delays, thresholds)


def generate(conn: psycopg.Connection, model: FlightModel, table: str, rows: int, seed: int = 0) -> None:
    with conn.transaction():
        conn.execute(f"CREATE TABLE {table} ({harness.COLUMNS['flights_2001']})")
        with conn.cursor().copy(f"COPY {table} FROM STDIN (FORMAT binary, FREEZE)") as copy:
            copy.write(b"PGCOPY\n\xff\r\n\0" + bytes(8))
            for flights in model.draw(rows, seed):
                copy.write(flights.tobytes())
            copy.write(b"\xff\xff")
    conn.execute(f"VACUUM ANALYZE {table}")
