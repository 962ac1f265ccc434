import pytest

from nc_accel.catalog import fingerprint
from nc_accel.embedded import EmbeddedPostgres
from tests.catalog.support import create_sales, publish


@pytest.fixture
def sales(db, dsn):
    """A table `sales`, trained."""
    create_sales(db)
    return publish(dsn)


@pytest.fixture
def scans(monkeypatch):
    """The names of the tables that were scanned in full, as they finish."""
    found, tally = [], fingerprint._tally

    def counting(conn, source, *arguments):
        result = tally(conn, source, *arguments)
        found.append(source.name)
        return result

    monkeypatch.setattr(fingerprint, "_tally", counting)
    return found


@pytest.fixture(scope="module")
def own_server():
    """A server that tests may stop."""
    with EmbeddedPostgres(auth="trust", settings={"shared_buffers": "16MB"}) as server:
        yield server
