"""The cheap signs that a table has changed, and the verdict that the proxy goes by.

The signs are only a reason to look: counters arrive up to 10 s late, count writes that were rolled back, and can be
reset. Whether a table really changed is settled by its fingerprint.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime

from nc_accel.catalog.connect import Connection


@dataclass(frozen=True)
class Verdict:
    """Whether a model may answer, as of the last look at its table."""

    refusal: str | None
    """Why it may not: the cause and the cure."""
    expires: float
    """By `time.monotonic`. After it nothing is known, and queries are forwarded."""
    relation: int = 0
    """The table's oid."""
    relations: tuple[int, ...] = ()
    """It and all that it reads: a view's tables, partitions, children."""
    signature: str = ""
    changes: int = 0
    stale: bool = False
    """The table has changed, or may have: only `max_staleness` lets the model answer."""
    named: tuple[int, ...] = ()
    """The relations that a view's own definition names."""


# Both expressions run on clients' connections, so no name or operator may depend on the search_path, no text on
# a setting, and nothing may wait for a lock. `{oids}` stands for an oid[] expression.
_EQ = "OPERATOR(pg_catalog.=)"

SIGNATURE_SQL = " ".join(
    f"""(
SELECT pg_catalog.hashtextextended(ARRAY(
    SELECT ROW(
        c.oid, c.relname, c.relfilenode, c.relrowsecurity, c.reloptions,
        (SELECT n.nspname FROM pg_catalog.pg_namespace n WHERE n.oid {_EQ} c.relnamespace),
        ARRAY(SELECT i.xmin FROM pg_catalog.pg_inherits i WHERE i.inhparent {_EQ} c.oid ORDER BY i.inhrelid),
        CASE WHEN c.relkind {_EQ} 'v' THEN ARRAY(
            SELECT r.xmin FROM pg_catalog.pg_rewrite r WHERE r.ev_class {_EQ} c.oid ORDER BY r.rulename) END,
        CASE WHEN NOT (c.relispartition AND ARRAY(
            SELECT i.inhparent FROM pg_catalog.pg_inherits i WHERE i.inhrelid {_EQ} c.oid
        ) OPERATOR(pg_catalog.&&) s.oids) THEN ARRAY(
            SELECT ROW(
                a.attname, a.atttypid, a.atttypmod, a.attcollation, a.attnotnull, a.atthasdef,
                CASE WHEN a.atttypid OPERATOR(pg_catalog.>=) '16384' THEN (
                    SELECT ROW(t.typname, t.typnamespace, ARRAY(
                        SELECT e.enumlabel FROM pg_catalog.pg_enum e
                        WHERE t.typcategory {_EQ} 'E' AND (e.enumtypid {_EQ} t.oid OR t.typtype {_EQ} 'd')
                        ORDER BY e.oid))
                    FROM pg_catalog.pg_type t WHERE t.oid {_EQ} a.atttypid) END)
            FROM pg_catalog.pg_attribute a
            WHERE a.attrelid {_EQ} c.oid AND a.attnum OPERATOR(pg_catalog.>) 0 ORDER BY a.attnum) END
    ) FROM pg_catalog.pg_class c WHERE c.oid {_EQ} ANY (s.oids) ORDER BY c.oid
)::pg_catalog.text, 0)::pg_catalog.text
FROM (SELECT ({{oids}})::pg_catalog.oid[]) AS s(oids))""".split()
)
"""Text that changes at once with the relations' storage, names, columns, definitions, row security or children."""

CHANGES_SQL = (
    "(SELECT COALESCE(pg_catalog.sum(pg_catalog.pg_stat_get_tuples_inserted(o) OPERATOR(pg_catalog.+)"
    " pg_catalog.pg_stat_get_tuples_updated(o) OPERATOR(pg_catalog.+) pg_catalog.pg_stat_get_tuples_deleted(o)), 0)"
    "::pg_catalog.int8 FROM pg_catalog.unnest(({oids})::pg_catalog.oid[]) AS o)"
)
"""The rows inserted, updated and deleted in the relations, as far as the shared statistics know."""

# A crash resets the background writer's statistics with the tables', and may leave the postmaster running.
_READING = f"""
SELECT (SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        WHERE nspname = %(schema)s AND relname = %(name)s),
       {SIGNATURE_SQL.format(oids="%(relations)s")},
       (ARRAY(SELECT xmin::text FROM pg_proc WHERE oid = ANY (%(routines)s::oid[]) ORDER BY oid)
        || ARRAY(SELECT umid::text FROM pg_foreign_table JOIN pg_user_mappings ON srvid = ftserver
                 WHERE ftrelid = ANY (%(relations)s::oid[]) ORDER BY umid))::text,
       coalesce(sum(pg_stat_get_tuples_inserted(o)), 0)::int8,
       coalesce(sum(pg_stat_get_tuples_updated(o) + pg_stat_get_tuples_deleted(o)), 0)::int8,
       (SELECT concat_ws(' ', extract(epoch FROM pg_postmaster_start_time()),
                         extract(epoch FROM pg_stat_get_bgwriter_stat_reset_time()),
                         extract(epoch FROM pg_stat_get_db_stat_reset_time(oid)))
        FROM pg_database WHERE datname = current_database()),
       CASE WHEN pg_is_in_recovery() THEN 'a standby does not count the writes that it replays'
            WHEN current_setting('track_counts') = 'off' THEN 'track_counts is off' END,
       pg_current_snapshot()::text,
       extract(epoch FROM clock_timestamp())::float8
FROM unnest(%(relations)s::oid[]) AS o
"""


@dataclass(frozen=True)
class Reading:
    """The signs at one moment. Two are equal when nothing suggests a change between them."""

    relation: int | None
    """The oid that the table's name has now."""
    signature: str
    routines: str
    """Changes when a function that a view calls is replaced, or a foreign table gains or loses a user mapping."""
    inserts: int
    rewrites: int
    """Updates and deletes."""
    epoch: str
    """Changes when the counters may have lost writes: a restart, a crash, a reset."""
    blind: str | None
    """Why this server's counters say nothing."""
    snapshot: str = field(default="", compare=False)
    """Changes when any transaction in the cluster writes."""
    clock: float = field(default=0.0, compare=False)

    @property
    def structure(self) -> tuple[int | None, str, str]:
        return self.relation, self.signature, self.routines

    @property
    def now(self) -> datetime:
        """By the server's clock, which also dated the model."""
        return datetime.fromtimestamp(self.clock, UTC)


def read_signs(
    conn: Connection, table: tuple[str, str], relations: Sequence[int] = (), routines: Sequence[int] = ()
) -> Reading:
    """Takes no lock on the table. Call it outside a transaction, which would freeze the counters."""
    arguments = {"schema": table[0], "name": table[1], "relations": list(relations), "routines": list(routines)}
    [row] = conn.execute(_READING, arguments)
    return Reading(*row)
