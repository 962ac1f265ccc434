"""Real Postgres for every test: embedded, or as NC_ACCEL_TEST_POSTGRES says (`container`, or a superuser's DSN)."""

import os
import uuid
from contextlib import contextmanager

import psycopg
import pytest
from hypothesis import settings
from psycopg.conninfo import make_conninfo

from nc_accel.embedded import EmbeddedPostgres

pytest.register_assert_rewrite("tests.support")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

SERVER = os.environ.get("NC_ACCEL_TEST_POSTGRES", "embedded")
SHARED = SERVER not in ("embedded", "container")
"""Workers cannot share a server: roles, statistics and running transactions belong to the whole cluster."""


def pytest_configure(config):
    if SHARED and config.getoption("numprocesses", None):
        raise pytest.UsageError("workers cannot share the server in NC_ACCEL_TEST_POSTGRES; use -n 0")
    # For BLAS and torch, here and in subprocesses. On a busy machine, several threads mostly wait for each other.
    os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_xdist_auto_num_workers():
    return 0 if SHARED else None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A folder stays on one worker, so that its models are trained once."""
    for item in items:
        item.add_marker(pytest.mark.xdist_group(item.path.parent.name))


@pytest.fixture(scope="session")
def server_dsn():
    if SERVER == "embedded":
        with EmbeddedPostgres(settings={"max_connections": "200"}) as server:
            yield server.dsn
    elif SERVER == "container":
        from testcontainers.postgres import PostgresContainer

        with PostgresContainer("pgvector/pgvector:pg16", driver=None) as container:
            yield container.get_connection_url()
    else:
        yield SERVER


@pytest.fixture(scope="session")
def new_database(server_dsn):
    """A context manager that gives the DSN of an empty database, and drops it afterwards."""

    @contextmanager
    def create():
        name = f"nc_test_{uuid.uuid4().hex[:12]}"
        with psycopg.connect(server_dsn, autocommit=True) as admin:
            admin.execute(f"CREATE DATABASE {name}")
        try:
            yield make_conninfo(server_dsn, dbname=name)
        finally:
            with psycopg.connect(server_dsn, autocommit=True) as admin:
                admin.execute(f"DROP DATABASE {name} WITH (FORCE)")

    return create


@pytest.fixture
def dsn(new_database):
    with new_database() as dsn:
        yield dsn


@pytest.fixture
def db(dsn):
    """A superuser's autocommit connection, straight to an empty database."""
    with psycopg.connect(dsn, autocommit=True) as connection:
        yield connection
