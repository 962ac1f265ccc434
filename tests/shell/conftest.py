import pytest

from nc_accel.proxy import connection, listener
from tests.shell.support import proxy_for
from tests.shell.trips import trips  # noqa: F401


@pytest.fixture(scope="module")
def database(new_database):
    with new_database() as dsn:
        yield dsn


@pytest.fixture(scope="module")
def proxy(database):
    with proxy_for(database, metrics="127.0.0.1:0") as proxy:
        yield proxy


@pytest.fixture
def through(proxy, database):
    """The database's DSN, through the proxy."""
    return proxy.dsn(database)


@pytest.fixture
def links(monkeypatch):
    """The connections that are made during the test."""
    made = []

    class Noted(connection.Connection):
        def start(self, *legs):
            made.append(self)
            super().start(*legs)

    monkeypatch.setattr(listener, "Connection", Noted)
    return made
