import numpy as np
import pytest

from nc_accel.engines.request import ROWS
from training.papers import exam
from training.papers.compare import FLIGHTS, TAXI, dashboard
from training.papers.lab import Lab

TRIPS = """
SELECT setseed(0.5);
CREATE TABLE taxi AS
SELECT timestamp '2015-01-01' + random() * interval '365 days' AS pickup_datetime,
       -74 + random() * 0.05 AS pickup_lon, 40.7 + random() * 0.05 AS pickup_lat
FROM generate_series(1, 5000)"""


@pytest.fixture
def lab(new_database, tmp_path, monkeypatch):
    monkeypatch.setattr(exam, "TEST_STATES", 10)
    with new_database() as dsn:
        lab = Lab(dsn, tmp_path, 1.0)
        with lab.conn:
            lab.conn.execute(TRIPS)
            yield lab


def truth_of(lab, template):
    return np.concatenate([answer[ROWS] for answer in exam.Exam.of(template, lab.cube(template)).truth])


def test_an_lvi_with_every_range_sits_the_same_test_as_the_other_engines(lab):
    assert truth_of(lab, dashboard(TAXI, 4)).tolist() == truth_of(lab, TAXI).tolist()


def test_with_fewer_ranges_an_exact_lvi_and_a_whole_sample_make_no_error(lab):
    template = dashboard(TAXI, 2)
    assert truth_of(lab, template).sum() > truth_of(lab, TAXI).sum()
    views = {name: view.model_copy(update={"deviation": 0.0}) for name, view in template.views.items()}
    template = template.model_copy(update={"views": views})
    result = exam.judge(lab, template, lab.fit(template, 0.2)[0])
    assert result["sample_share"] == 1
    assert result["rae"] == result["sample_rae"] == {"count": 0}


def test_a_view_selects_on_the_next_charts_and_never_on_half_a_map():
    views = dashboard(FLIGHTS, 3).views
    assert views["month"].select == ("dow", "hour", "distance")
    assert views["dow"].select == ("hour", "lon", "lat")
    assert views["lon, lat"].select == ("distance", "delay", "month")
