import pytest

from tests.support import Client, site_for, train

ZONES = ["UTC", "America/New_York", "Asia/Kolkata", "Australia/Lord_Howe", "Asia/Kathmandu"]
QUERIES = [
    "SELECT date_trunc('day', at), count(*) FROM {} GROUP BY 1",
    "SELECT date_trunc('hour', at), count(*) FROM {} GROUP BY 1",
    "SELECT extract(hour FROM at), extract(isodow FROM at), count(*) FROM {} GROUP BY 1, 2",
    "SELECT at::date, count(*) FROM {} WHERE at >= '2023-11-05' GROUP BY 1",
    "SELECT (at AT TIME ZONE 'Europe/Paris')::date, count(*) FROM {} GROUP BY 1",
    "SELECT date_trunc('day', at, 'America/New_York'), count(*) FROM {} GROUP BY 1",
    "SELECT count(*) FROM {} WHERE at < '2023-11-05 06:00:00+00'",
    "SELECT count(*) FROM {} WHERE at < timestamp '2023-11-05 01:00'",
    "SELECT count(*) FROM {} WHERE at::timestamp < '2023-11-05 01:45' AND at >= '2023-11-05 05:30+00'",
    "SELECT at::timestamp < '2023-11-05 01:45', count(*) FROM {} WHERE at < '2023-11-05 06:30+00' GROUP BY 1",
]


@pytest.fixture(scope="module")
def site(new_database):
    with new_database() as dsn, Client(dsn) as admin:
        tables = {
            "hours": ({"grain": "hour"}, "UTC"),
            "half_hours": ({"grain": "hour"}, "Asia/Kolkata"),
            "days": ({"grain": "day"}, "America/New_York"),
            "parts": ({"parts": ["dow", "hour"]}, "America/New_York"),
        }
        for table, (spec, zone) in tables.items():
            series = "generate_series(timestamptz '2023-10-27 00:00+00', '2023-11-12 00:00+00', '7 minutes')"
            admin.run(f"CREATE TABLE {table} AS SELECT at FROM {series} at")
            train(dsn, table, {"at": spec}, time_zone=zone)
        with site_for(dsn) as site:
            for table in tables:
                site.wait_for(table)
            yield site


@pytest.mark.parametrize("table", ["hours", "half_hours", "days", "parts"])
def test_right_or_refused_in_every_zone(site, table):
    with site.pair(options="-c nc_accel.engine=rollup") as pair:
        for zone in ZONES:
            pair.both(f"SET TimeZone = '{zone}'")
            for sql in QUERIES:
                pair.check(sql.format(table), route=None)


@pytest.mark.parametrize(
    ("table", "zone", "query", "route"),
    [
        ("hours", "America/New_York", 0, "rollup"),
        ("hours", "America/New_York", 1, "rollup"),
        ("hours", "America/New_York", 3, "rollup"),
        ("hours", "Asia/Kolkata", 0, "postgres"),
        ("hours", "Asia/Kolkata", 4, "rollup"),
        ("half_hours", "Asia/Kolkata", 0, "rollup"),
        ("days", "America/New_York", 0, "rollup"),
        ("days", "UTC", 0, "postgres"),
        ("days", "UTC", 5, "rollup"),
        ("parts", "America/New_York", 2, "rollup"),
        ("parts", "UTC", 2, "postgres"),
    ],
)
def test_route_by_zone(site, table, zone, query, route):
    with site.pair(options="-c nc_accel.engine=rollup") as pair:
        pair.both(f"SELECT set_config('TimeZone', '{zone}', false)")
        pair.check(QUERIES[query].format(table), route=route)
