"""The poller, on a clock that the test moves."""

import asyncio

import pytest

from nc_accel.proxy import polling

WINDOW = 10


@pytest.fixture
def turns_for(monkeypatch):
    """For messages with those gaps after them: how often the loop polled in each gap."""
    now, turns = 0, 0

    def count():
        nonlocal turns
        turns += 1

    monkeypatch.setattr(polling, "monotonic", lambda: now)
    monkeypatch.setattr(polling.os, "sched_yield", count)

    async def run(gaps, window, work):
        nonlocal now, turns
        poller, found = polling.Poller(window), []
        for number, gap in enumerate(gaps):
            turns = 0
            poller.arrived(poller.after_server if number % 2 else poller.after_client)
            now += work
            for _ in range(gap):
                await asyncio.sleep(0)
                now += 1
            found.append(turns)
        return found

    return lambda gaps, window=WINDOW, work=0: asyncio.run(run(gaps, window, work))


def test_polls_between_messages_that_follow_closely_and_stops_after_the_last(turns_for):
    assert turns_for([5] * 20 + [1000]) == [5] * 20 + [WINDOW + 1]


def test_soon_gives_up_on_a_slow_side_only_and_tries_again_later(turns_for):
    turns = turns_for([3, 50] * 200 + [3, 3] * 300)
    assert all(turns[::2])
    assert sum(map(bool, turns[1:400:2])) <= 8
    assert all(turns[-100:])


def test_the_work_on_a_statement_lengthens_its_windows_up_to_a_limit(turns_for, monkeypatch):
    monkeypatch.setattr(polling, "_MOST_EARNED", 20)
    assert turns_for([1, 1, 1, 1000], work=3)[-1] == WINDOW + 2 * 3 + 1
    assert turns_for([1, 1000], work=500)[-1] == WINDOW + 20 + 1


def test_a_window_of_0_never_polls(turns_for):
    assert not any(turns_for([1] * 10, window=0))
