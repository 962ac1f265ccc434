import pytest

from training.benchmarks import harness, synthetic

FIGURES = """SELECT avg(delay)::float8, stddev(delay)::float8, 100 * corr(delay, date_part('hour', dep_time)),
    100 * corr(delay, lon), 100 * corr(distance, date_part('hour', dep_time)) FROM {}"""


def test_generated_flights_are_new_and_keep_the_correlations(db):
    db.execute(
        f"""SELECT setseed(0.5); CREATE TABLE flights_2001 ({harness.COLUMNS["flights_2001"]});
        INSERT INTO flights_2001
        SELECT timestamp '2001-01-01' + n % 20 * interval '1 day' + hour * interval '1 hour',
            3 * hour + 8 * (route / 3) + 40 * random(), 100 * route, 'A0' || route / 3, 'B0' || route % 3, route / 3, 30
        FROM (SELECT n, n % 9 AS route, n % 9 + floor(12 * random()) AS hour FROM generate_series(1, 20000) n) drawn"""
    )
    synthetic.generate(db, synthetic.fit(db), "generated", 30_000)
    real, generated = (db.execute(FIGURES.format(table)).fetchone() for table in ("flights_2001", "generated"))
    assert generated == pytest.approx(real, rel=0.15)
    [(rows, copies)] = db.execute(
        "SELECT count(*), (SELECT count(*) FROM (TABLE generated INTERSECT TABLE flights_2001) c) FROM generated"
    )
    assert rows == 30_000
    assert copies < 600
