import pytest
from psycopg.conninfo import conninfo_to_dict

from tests.shell.support import metric, proxy_for
from tests.shell.trips import trips  # noqa: F401
from tests.support import eventually


@pytest.fixture(scope="module")
def proxy(trips):  # noqa: F811
    with proxy_for(trips, metrics="127.0.0.1:0") as proxy:
        eventually(lambda: metric(proxy.metrics_port, "model_usable"))
        yield proxy


@pytest.fixture
def compare(proxy, trips):  # noqa: F811
    """Runs a client against Postgres and against the proxy. It must see the same, by the routes stated."""

    def counts():
        port = proxy.metrics_port
        return [
            metric(port, "statements_total", template="trips", route="rollup"),
            metric(port, "statements_total", template="trips", route="postgres"),
        ]

    def options(dsn):
        return {"password": "", "port": "5432", **conninfo_to_dict(dsn)}

    def check(client, *, accelerated, forwarded):
        expected, before = client(options(trips)), counts()
        assert expected and client(options(proxy.dsn(trips))) == expected
        routes = [after - earlier for after, earlier in zip(counts(), before, strict=True)]
        assert routes == [accelerated, forwarded]

    return check
