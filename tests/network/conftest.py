import psycopg
import pytest

from tests.network.support import DIMENSIONS, MEASURES, fill, train


@pytest.fixture(scope="package")
def sales(new_database):
    with new_database() as dsn, psycopg.connect(dsn, autocommit=True) as db:
        fill(db, "sales", 60_000)
        yield db


@pytest.fixture(scope="package")
def trained(sales):
    return train(sales, "sales", DIMENSIONS, MEASURES, seconds=4)
