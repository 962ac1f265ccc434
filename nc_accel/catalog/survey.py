"""A table's structure: all that it reads, and whether its rows are the same for every session."""

import hashlib
import json
from dataclasses import dataclass

from nc_accel.catalog.connect import Connection
from nc_accel.catalog.freshness import Reading, read_signs
from nc_accel.catalog.views import Uses, uses
from nc_accel.template.describe import describe, qualified_names
from nc_accel.template.source import Kind, Source, quote_name

_FIRST_USER_OID = 16384

_RELATIONS = """
SELECT c.oid, c.oid::regclass::text, relkind::text, relfilenode, relrowsecurity, relpersistence = 't',
       ARRAY(SELECT inhrelid FROM pg_inherits WHERE inhparent = c.oid),
       ev_action::text, CASE relkind WHEN 'v' THEN pg_get_viewdef(c.oid) END,
       (SELECT count(*) FROM pg_foreign_table JOIN pg_user_mappings ON srvid = ftserver WHERE ftrelid = c.oid)
FROM pg_class c LEFT JOIN pg_rewrite ON relkind = 'v' AND ev_class = c.oid AND rulename = '_RETURN'
WHERE c.oid = ANY (%s::oid[]) ORDER BY c.oid
"""

# An aggregate is always marked immutable, whatever it calls. An enum's text is only as changeable as its labels.
_MUTABLE = """
SELECT min(proname::text) FROM pg_proc WHERE provolatile <> 'i' AND oid IN (
    SELECT unnest(%(functions)s::oid[])
    UNION SELECT unnest(ARRAY[aggtransfn, aggfinalfn]::oid[]) FROM pg_aggregate
          WHERE aggfnoid::oid = ANY (%(functions)s::oid[])
    UNION SELECT typoutput::oid FROM pg_type WHERE oid = ANY (%(printed)s::oid[]) AND typcategory <> 'E'
    UNION SELECT typinput::oid FROM pg_type WHERE oid = ANY (%(parsed)s::oid[]) AND typcategory <> 'E')
"""


@dataclass(frozen=True)
class Survey:
    source: Source
    relations: tuple[int, ...]
    """The table first."""
    named: tuple[int, ...]
    """Those that its own definition names, if it is a view."""
    routines: tuple[int, ...]
    """The users' functions that its views call."""
    storage: dict[str, int]
    """The file of each relation that has one, by oid. TRUNCATE, a rewrite and a swap all change it."""
    shape: str
    """A digest of the columns, enum labels and view definitions. It has no oids, and so survives a restore."""
    barred: str | None
    """Why no model may answer for this table."""
    blind: str | None
    """Why the counters miss changes to it."""


def survey(conn: Connection, table: tuple[str, str]) -> Survey:
    """Waits for any exclusive lock on a view's tables."""
    source = describe(conn, ".".join(map(quote_name, table)))
    relations: list[int] = []
    named: set[int] = set()
    routines: set[int] = set()
    storage = {}
    definitions: list[str] = []
    barred = blind = None
    with qualified_names(conn):
        pending = {oid for (oid,) in conn.execute("SELECT %s::regclass::oid", [source.sql])}
        while pending:
            rows = conn.execute(_RELATIONS, [list(pending)]).fetchall()
            relations += sorted(pending)
            for oid, name, kind, file, secured, temporary, children, tree, definition, mappings in rows:
                pending.update(children)
                if file:
                    storage[str(oid)] = file
                if secured and definitions:  # On a table itself, the proxy asks each connection whether it applies.
                    barred = f"{name} has row security, so its rows depend on who asks; only Postgres can apply it"
                if temporary:
                    barred = f"{name} is temporary, so its rows depend on the session; drop it"
                if kind == "f":
                    blind = f"{name} is a foreign table"
                if mappings > 1:
                    barred = (
                        f"the server of {name} has several user mappings, so its rows can depend on who asks; "
                        "register a materialized view"
                    )
                if kind == "S" or oid < _FIRST_USER_OID:
                    barred = f"{name} is a sequence or a system catalog; use a table"
                if tree is not None:
                    used = uses(tree)
                    pending |= used.relations
                    if oid == relations[0]:
                        named = used.relations - {oid}  # Before Postgres 16, a view's tree names the view too.
                    routines.update(function for function in used.functions if function >= _FIRST_USER_OID)
                    definitions.append(definition)
                    if unstable := _unstable(conn, used):
                        barred = (
                            f"view {name} uses {unstable}, so its rows can depend on the session or the moment; "
                            "make it immutable, or register a materialized view"
                        )
            pending.difference_update(relations)
        shape = _shape(conn, source, definitions)
    return Survey(
        source, tuple(relations), tuple(sorted(named)), tuple(sorted(routines)), storage, shape, barred, blind
    )


def observe(conn: Connection, table: tuple[str, str]) -> tuple[Survey, Reading]:
    """A survey and a reading that agree, even if the table is being altered."""
    found = survey(conn, table)
    while True:
        reading = read_signs(conn, table, found.relations, found.routines)
        before, found = found, survey(conn, table)
        if found == before:
            return found, reading


def _unstable(conn: Connection, used: Uses) -> str | None:
    oids = {"functions": list(used.functions), "printed": list(used.printed), "parsed": list(used.parsed)}
    [(function,)] = conn.execute(_MUTABLE, oids)
    return used.unstable or (f"{function}(), which is not immutable" if function else None)


def _shape(conn: Connection, source: Source, definitions: list[str]) -> str:
    columns = [(column.name, column.type, column.collation) for column in source.columns]
    labels = conn.execute(
        """WITH RECURSIVE types(oid) AS (
               SELECT unnest(%s::text[])::regtype::oid
               UNION SELECT typbasetype FROM pg_type JOIN types USING (oid))
           SELECT enumlabel::text FROM pg_enum JOIN types ON enumtypid = types.oid
           ORDER BY enumtypid::regtype::text COLLATE "C", enumsortorder""",
        [[column.type for column in source.columns if column.kind is Kind.ENUM]],
    ).fetchall()
    return hashlib.sha256(json.dumps([columns, labels, sorted(definitions)]).encode()).hexdigest()
