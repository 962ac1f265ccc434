"""The network's answers through SQL: types, and bounds that allow for what the statement shows."""

import math
import random

import pytest

from nc_accel.planner.compare import Role, true_error

OPTIONS = "-c nc_accel.engine=network -c nc_accel.max_error=Infinity"


@pytest.fixture(scope="module")
def estimates(flights):
    with flights.pair(options=OPTIONS) as pair:
        yield pair


def bound_and_error(pair, sql, labels=1):
    ours, theirs = pair.proxied.run(sql), pair.direct.run(sql)
    assert ours.route == "network" and ours.columns == theirs.columns
    roles = [Role.LABEL] * labels + [Role.AGGREGATE] * (len(ours.columns) - labels)
    return ours.report["error_bound"], true_error(ours.rows, theirs.rows, roles)


@pytest.mark.parametrize("binary", [False, True])
def test_names_and_types_are_postgres_own(estimates, binary):
    sql = """SELECT date_trunc('month', dep_time), extract(dow FROM dep_time), floor(distance / 500), count(*),
                    count(arr_delay), sum(arr_delay), avg(arr_delay), sum(air_time), avg(air_time),
                    sum(distance) / count(*)
             FROM flights WHERE origin IN (%s, 'JFK') AND NOT dep_delay IS NULL GROUP BY 1, 2, 3
             HAVING count(*) > 10 ORDER BY avg(distance) DESC LIMIT 20"""
    ours, theirs = (client.run(sql, ["EWR"], binary=binary) for client in (estimates.proxied, estimates.direct))
    assert (ours.route, ours.columns, len(ours.rows)) == ("network", theirs.columns, 20)


def test_cuts_that_keep_small_groups_widen_the_bound(estimates):
    sql = "SELECT dest, count(*) FROM flights GROUP BY 1 "
    whole, _ = bound_and_error(estimates, sql)
    assert bound_and_error(estimates, sql + "ORDER BY 2 DESC LIMIT 1000")[0] == whole < 1
    for cut in ("ORDER BY 2 LIMIT 5", "HAVING count(*) < 300", "ORDER BY 1 LIMIT 2", "ORDER BY 2 DESC OFFSET 90"):
        assert bound_and_error(estimates, sql + cut)[0] > 5 * whole
        assert estimates.proxied.run(f"/*+ APPROX(max_error={2 * whole}) */ {sql}{cut}").route == "postgres"
    assert bound_and_error(estimates, f"SELECT * FROM ({sql}) s WHERE count < 300")[0] > 5 * whole


def test_a_difference_of_estimates_has_a_wider_bound(estimates):
    both, _ = bound_and_error(estimates, "SELECT origin, count(*), count(arr_delay) FROM flights GROUP BY 1")
    gap, error = bound_and_error(estimates, "SELECT origin, count(*) - count(arr_delay) FROM flights GROUP BY 1")
    assert gap > 5 * both and gap >= error


def test_bounds_hold_through_cuts_arithmetic_and_split_bins(estimates):
    rng, results = random.Random(0), []
    for _ in range(60):
        key = rng.choice(["origin", "carrier", "extract(month FROM dep_time)"])
        value = rng.choice(["count(*)", "sum(distance) / 1000.0", "round(sum(air_time) / count(*))", "sum(1)"])
        where = rng.choice([f"distance < {rng.randint(900, 3000)}", f"dep_delay < {rng.randint(40, 200)}"])
        cut = rng.choice(["", "HAVING count(*) > 2000", "ORDER BY count(*) DESC LIMIT 2"])
        results.append(bound_and_error(estimates, f"SELECT {key}, {value} FROM flights WHERE {where} GROUP BY 1 {cut}"))
    bounded = [(bound, error) for bound, error in results if bound < math.inf]
    assert len(bounded) >= 25
    assert sum(error <= bound for bound, error in bounded) >= 0.9 * len(bounded)


def test_the_network_shows_no_group_that_a_rollup_knows_to_be_empty(estimates):
    sql = "SELECT origin, dest FROM flights GROUP BY 1, 2 HAVING count(*) > 0"
    ours = estimates.proxied.run(sql)
    assert ours.route == "network" and set(ours.rows) <= set(estimates.direct.run(sql).rows)
    nothing = "SELECT count(*), sum(distance) FROM flights WHERE origin = 'LGA' AND dest = 'HNL'"
    estimates.check(nothing, route="network")
