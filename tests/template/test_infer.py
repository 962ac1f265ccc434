import pytest

from nc_accel.errors import NcAccelError
from nc_accel.template.files import template_data
from nc_accel.template.infer import infer_from_table
from nc_accel.template.infer_query import infer_from_query


def test_from_a_table(trips):
    template, notes = infer_from_table(trips, "trips")
    assert template_data(template)["dimensions"] == {
        "driverId": {},
        "started": {"grain": "hour"},
        "billed": {"grain": "day"},
        "zone": {},
        "size": {},
        "shared": {},
        "seats": {},
        "delay": {"step": 10},
        "fare": {"step": 2},
        "pickup_lon": {"step": 0.01, "range": [-74.1, -73.8]},
    }
    assert template.measures == ("seats", "delay", "fare")
    left_out = {note.removeprefix("left out ").partition(":")[0] for note in notes}
    assert left_out == {"trip_id", "token", "remark", "extra", "unused"}


def test_odd_names_and_chosen_columns(trips):
    template, _ = infer_from_table(trips, '"Fleet"."Long Trips"')
    assert (template.name, list(template.dimensions)) == ("Long Trips", ["Zone %s", 'Fare "net'])
    assert list(infer_from_table(trips, "trips", ["zone"]).template.dimensions) == ["zone"]


@pytest.mark.parametrize(("table", "message"), [("nothing", "is empty"), ("endless", "n: it looks like a row number")])
def test_tables_with_nothing_to_infer(trips, table, message):
    with pytest.raises(NcAccelError, match=message):
        infer_from_table(trips, table)


@pytest.mark.parametrize(
    ("query", "dimensions", "measures"),
    [
        ("SELECT zone, avg(fare) FROM trips WHERE shared GROUP BY 1", {"zone": {}, "shared": {}}, ["fare"]),
        ("SELECT count(*) FROM trips WHERE delay >= 15", {"delay": {"step": 5}}, []),
        ("SELECT count(*) FROM trips WHERE delay > 20", {"delay": {}}, []),
        ("SELECT count(*) FROM trips WHERE delay BETWEEN 0 AND 29", {"delay": {"step": 10}}, []),
        ("SELECT floor(delay / 15.0) AS d, sum(delay) FROM trips GROUP BY d", {"delay": {"step": 15}}, ["delay"]),
        ("SELECT delay / 15, count(*) FROM trips GROUP BY 1", {"delay": {}}, []),
        ("SELECT count(*) FROM trips WHERE fare < 12.5", {"fare": {"step": 0.5}}, []),
        ("SELECT date_trunc('month', started), count(*) FROM trips GROUP BY 1", {"started": {"grain": "hour"}}, []),
        ("SELECT count(*) FROM trips WHERE started >= '2024-01-01 01:30'", {"started": {"grain": "minute"}}, []),
        ("SELECT count(DISTINCT delay), count(zone) FROM trips", {"delay": {}, "zone": {}}, []),
        ("SELECT sum(CASE WHEN delay < 0 THEN fare END) FROM trips", {"delay": {"step": 10}}, ["fare"]),
        ("SELECT max(fare) FROM trips WHERE zone = $1 AND delay < $2;", {"zone": {}, "delay": {"step": 10}}, ["fare"]),
        ("WITH t AS (SELECT * FROM public.Trips) SELECT DISTINCT ZONE FROM t ORDER BY 1", {"zone": {}}, []),
        ("SELECT sum(f) FROM (SELECT fare AS f, size, remark FROM trips) t GROUP BY size", {"size": {}}, ["fare"]),
        ('SELECT sum("Fare ""net") FROM "Fleet"."Long Trips" GROUP BY "Zone %s"', {"Zone %s": {}}, ['Fare "net']),
        ("SELECT sum(fare) FROM trips", {"driverId": {}}, ["fare"]),
    ],
)
def test_from_a_query(trips, query, dimensions, measures):
    found = template_data(infer_from_query(trips, query).template)
    assert (found["dimensions"], found.get("measures", [])) == (dimensions, measures)


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("SELECT count(* FROM", "cannot parse"),
        ("SELECT 'open", "cannot parse"),
        ("DELETE FROM trips", "one SELECT"),
        ("SELECT count(*) FROM trips; DROP TABLE trips", "one SELECT"),
        ("SELECT * FROM trips", "no aggregate"),
        ("SELECT count(*)", "reads no table"),
        ("SELECT sum(fares) FROM trips", 'column "fares" does not exist'),
        ("SELECT count(*) FROM trips JOIN nothing ON a = seats", "create a view that joins them"),
        ("SELECT extra, count(*) FROM trips GROUP BY 1", "cannot be cut into bins"),
    ],
)
def test_queries_that_give_no_template(trips, query, message):
    with pytest.raises(NcAccelError, match=message):
        infer_from_query(trips, query)
