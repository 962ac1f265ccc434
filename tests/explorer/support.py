"""A table of trips with awkward values, and plain HTTP."""

import json
import urllib.error
import urllib.request
from types import SimpleNamespace

import numpy as np

from nc_accel.engines.request import Request

MARKUP = '<img src=x onerror="window.ran=1"></script><b>bold</b>'
SHOPS = ["north", MARKUP, "it's \\N", "NULL", "a..b_c&d=é", "", "__proto__"]
DIMENSIONS = {
    "at": {"grain": "hour"},
    "shop": {},
    "lat": {"bins": 8, "range": [40, 44]},
    "lon": {"bins": 10, "range": [-75, -70]},
    "price": {"step": 10},
}
MEASURES = ("price", "profit")


def fill(db, table, rows, start="2024-03-01", days=30):
    """The days include a change of the clocks in New York. The later the day, the more shops are open."""
    columns = "id serial, at timestamptz, shop text, lon float8, lat float8, price numeric(6,2), profit float8"
    db.execute(f"CREATE TABLE IF NOT EXISTS {table} ({columns})")
    db.execute("SELECT setseed(0.25)")
    db.execute(
        f"""INSERT INTO {table} (at, shop, lon, lat, price, profit)
        SELECT timestamptz '{start} 00:00+00' + (day * 24 + 10 + 8 * random() + shop * random()) * interval '1h',
            (%s::text[])[shop + 1], -75.2 + shop * 0.4 + 3 * random(), 40 + shop * 0.2 + 2.6 * random(), price,
            CASE WHEN random() > 0.05 * shop THEN price / 5 + shop - 4 + 6 * random() END
        FROM (
            SELECT *, (20 + 8 * shop) * random() AS price
            FROM (
                SELECT day, floor(least(3 + day / 2, 8) * random() ^ 1.5)::int AS shop
                FROM (SELECT floor({days} * sqrt(random())) AS day FROM generate_series(1, {rows})) AS days
            ) AS drawn
        ) AS priced""",
        [SHOPS],
    )


def request_of(filters, scales, stat):
    """For the engines, from (scale, chosen groups) and the scales to group by."""
    masks = {}
    for scale, groups in filters:
        masks[scale.dimension] = masks.get(scale.dimension, np.float32(1)) * np.isin(scale.grouping.ids, groups)
    return Request(masks, {scale.dimension: scale.grouping for scale in scales}, (stat,))


def in_view_order(values, scales):
    """The engines order a map's dimensions as the template does, and the page as across and up."""
    if len(scales) == 2 and scales[0].dimension > scales[1].dimension:
        return values.reshape(scales[1].grouping.size, -1).T.ravel()
    return values


def call(address, path, body=None, **headers):
    data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    headers = {"Content-Type": "application/json"} | {name.replace("_", "-"): text for name, text in headers.items()}
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        response = opener.open(urllib.request.Request(address + path, data, headers), timeout=60)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        text = response.read().decode()
    found = json.loads(text) if "json" in response.headers["Content-Type"] else text
    return SimpleNamespace(status=response.status, body=found, headers=response.headers)
