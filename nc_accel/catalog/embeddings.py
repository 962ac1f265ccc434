"""Selection embeddings in the catalog, as pgvector's vectors.

No migration can make their table, since its type exists only once a DBA has added the extension. It is made on first
use, and everything else works without it.
"""

from dataclasses import dataclass
from typing import Any

import psycopg
from numpy.typing import NDArray
from pgvector import Vector

from nc_accel.catalog.connect import Connection, explain
from nc_accel.catalog.migrate import LOCK_CLASS
from nc_accel.catalog.selections import selections
from nc_accel.catalog.store import Version
from nc_accel.engines.latent import spaces
from nc_accel.engines.model import Model
from nc_accel.errors import NcAccelError

# The table is also dropped and made anew if dropping the extension has taken its column.
_CREATE = """
DROP TABLE IF EXISTS nc_accel.embeddings;
CREATE TABLE nc_accel.embeddings (
    version_id uuid NOT NULL REFERENCES nc_accel.versions ON DELETE CASCADE,
    space integer NOT NULL,
    ranges integer[] NOT NULL,
    selection text NOT NULL,
    embedding {schema}.vector NOT NULL,
    PRIMARY KEY (version_id, space, ranges)
)"""
# Embeddings reveal data as the models do, so just those who may read the models may read them.
_PRIVILEGES = """
SELECT format(command, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
FROM (VALUES (1, 'nc_accel.embeddings', 'REVOKE ALL ON nc_accel.embeddings FROM %s'),
             (2, 'nc_accel.versions', 'GRANT SELECT ON nc_accel.embeddings TO %s')) AS steps (step, name, command)
JOIN pg_catalog.pg_class ON oid = name::regclass, pg_catalog.aclexplode(relacl)
WHERE grantee <> relowner AND (step = 1 OR privilege_type = 'SELECT') ORDER BY step"""


@dataclass(frozen=True)
class Neighbour:
    selection: str
    """As an SQL condition."""
    ranges: list[list[int]]
    """[axes, 2] Half-open, in positions."""
    distance: float


def vector_schema(conn: Connection) -> str | None:
    """Where pgvector is installed, as SQL."""
    query = "SELECT extnamespace::regnamespace::text FROM pg_catalog.pg_extension WHERE extname = 'vector'"
    return next((schema for (schema,) in conn.execute(query)), None)


def require_pgvector(conn: Connection) -> str:
    if schema := vector_schema(conn):
        return schema
    available = conn.execute("SELECT FROM pg_catalog.pg_available_extensions WHERE name = 'vector'").rowcount
    package = f"postgresql-{conn.info.server_version // 10000}-pgvector"
    install = "" if available else f"install it on the server (on Debian, the package {package}), then "
    raise NcAccelError(
        f"selection embeddings need pgvector, which database {conn.info.dbname} does not have;"
        f" {install}run CREATE EXTENSION vector there as a superuser"
    )


def store_embeddings(conn: Connection, version: Version, model: Model) -> None:
    """Does nothing without pgvector, for a network that has no latent spaces, or if they are stored already."""
    schema, period = vector_schema(conn), model.estimator.periods[0]
    found = spaces(period.network, period.dimensions) if schema else []
    if not found or _are_stored(conn, version):
        return
    rows = []
    for number, space in enumerate(found):
        ranges, conditions = selections(space, period.dimensions)
        for own, condition, vector in zip(ranges, conditions, space.embed(space.many_hot(ranges)), strict=True):
            rows.append((version.id, number, own.tolist(), condition, Vector(vector).to_text()))
    try:
        with conn.transaction():
            conn.execute("SELECT pg_catalog.pg_advisory_xact_lock(%s, 0)", [LOCK_CLASS])
            if not _has_table(conn):
                conn.execute(_CREATE.format(schema=schema).encode())
                for (command,) in conn.execute(_PRIVILEGES).fetchall():
                    conn.execute(command)
            if not _are_stored(conn, version):
                with conn.cursor().copy("COPY nc_accel.embeddings FROM STDIN") as copy:
                    for row in rows:
                        copy.write_row(row)
    except psycopg.Error as error:
        raise NcAccelError(f"cannot store the selection embeddings: {explain(error)}") from None


def nearest(conn: Connection, version: Version, space: int, embedding: NDArray[Any], count: int) -> list[Neighbour]:
    """By Euclidean distance, nearest first. A space has a few thousand selections at most, so no index is needed."""
    schema = require_pgvector(conn).replace("%", "%%")
    query = f"""SELECT selection, ranges, embedding OPERATOR({schema}.<->) %s::{schema}.vector
                FROM nc_accel.embeddings WHERE version_id = %s AND space = %s ORDER BY 3, 2 LIMIT %s"""
    rows = conn.execute(query.encode(), [Vector(embedding).to_text(), version.id, space, count])
    return [Neighbour(*row) for row in rows]


def _has_table(conn: Connection) -> bool:
    query = """SELECT FROM pg_catalog.pg_attribute
               WHERE attrelid = pg_catalog.to_regclass('nc_accel.embeddings') AND attname = 'embedding'"""
    return bool(conn.execute(query).rowcount)


def _are_stored(conn: Connection, version: Version) -> bool:
    query = "SELECT FROM nc_accel.embeddings WHERE version_id = %s LIMIT 1"
    return _has_table(conn) and bool(conn.execute(query, [version.id]).rowcount)
