import pytest

from nc_accel.errors import NcAccelError
from nc_accel.template.check import check_template
from nc_accel.template.describe import describe
from nc_accel.template.files import parse_template
from nc_accel.template.source import Column, Kind


def test_types_are_named_for_any_search_path(trips):
    source = describe(trips, "TRIPS")
    assert (source.schema, source.name, source.definition) == ("public", "trips", None)
    assert source.column("fare") == Column("fare", Kind.NUMERIC, "public.price", "numeric")
    assert source.column("size") == Column("size", Kind.ENUM, '"Fleet".size', "size")
    assert source.column("extra").kind is Kind.OTHER
    assert "FROM public.trips" in describe(trips, '"Fleet"."Long Trips"').definition


def test_collations_and_padding(trips):
    with trips.transaction(force_rollback=True):
        trips.execute('CREATE TABLE words (gone int, a text COLLATE "POSIX", b char(3)); ALTER TABLE words DROP gone')
        assert describe(trips, "words").columns == (
            Column("a", Kind.TEXT, "text", "text", 'pg_catalog."POSIX"'),
            Column("b", Kind.TEXT, "character(3)", "bpchar", bytewise=False),
        )
        assert trips.execute("SHOW search_path").fetchone() == ('"$user", public',)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"table": "trip"}, "did you mean trips?"),
        ({"table": "Fleet.Long Trips"}, 'did you mean "Fleet"."Long Trips"?'),
        ({"table": "trips; DROP TABLE trips"}, "does not exist"),
        ({"table": "pg_class_oid_index"}, "is not a table or a view"),
        ({"dimensions": {"driverid": {}}}, 'no column "driverid"; did you mean driverId?'),
        ({"dimensions": {"zone": {"step": 5}}}, "step needs a number"),
        ({"dimensions": {"extra": {}}}, "cannot be cut into bins"),
        ({"measures": ["zone"]}, "a measure must be a number"),
        ({"append_only": "zone"}, "must be a number or a time"),
        ({"time_zone": "America/NewYork"}, "did you mean America/New_York?"),
        ({"time_zone": "+05:30"}, "is not a time zone"),
        ({"table": "nothing", "dimensions": {"a": {}}}, "is empty"),
        ({"table": "endless", "dimensions": {"n": {}}}, "too many values"),
        ({"dimensions": {"pickup_lon": {"step": 1e-30}}}, "too many values"),
    ],
)
def test_a_template_that_does_not_fit_its_table(trips, keys, message):
    template = parse_template({"name": "t", "table": "trips", "dimensions": {"zone": {}}, **keys})
    with pytest.raises(NcAccelError) as raised:
        check_template(trips, template, describe(trips, template.table))
    assert message in str(raised.value)
