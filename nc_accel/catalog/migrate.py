"""Creates and upgrades the catalog from the numbered files in sql/, directly or as an extension."""

from pathlib import Path

import psycopg

from nc_accel.catalog.connect import Connection, explain
from nc_accel.errors import NcAccelError

LOCK_CLASS = 0x6E636163
"""The first key of every advisory lock that the product takes: "ncac"."""

_TABLES = "FROM pg_class WHERE relnamespace = 'nc_accel'::regnamespace AND relkind IN ('r', 'p', 'v', 'm', 'S')"
_NEW_TABLES = f"{_TABLES} AND oid <> ALL (current_setting('nc_accel.old_tables')::oid[])"
_NOTE_OLD_TABLES = f"SELECT set_config('nc_accel.old_tables', ARRAY(SELECT oid {_TABLES})::text, true);"

# Models reveal data, and ALTER DEFAULT PRIVILEGES may have granted the new tables to anyone.
_SEAL = f"""
DO $$ DECLARE command text; BEGIN
    FOR command IN
        SELECT DISTINCT format('REVOKE ALL ON %s FROM %s', oid::regclass,
                               CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
        FROM (SELECT oid, relowner, relacl {_NEW_TABLES}) AS created, aclexplode(relacl) WHERE grantee <> relowner
    LOOP EXECUTE command; END LOOP;
END $$;"""

# pg_dump skips an extension's rows unless told. CREATE EXTENSION fills the list of migrations itself.
_MARK_FOR_DUMP = f"""
DO $$ DECLARE created oid; BEGIN
    FOR created IN SELECT oid {_NEW_TABLES} AND relkind IN ('r', 'S') AND relname <> 'migrations'
    LOOP PERFORM pg_extension_config_dump(created, ''); END LOOP;
END $$;"""


def migrations() -> dict[int, Path]:
    """By number, ascending. A wheel has the folder inside the package; a checkout, beside it."""
    package = Path(__file__).parents[1]
    folder = package / "sql" if (package / "sql").is_dir() else package.parent / "sql"
    return {int(path.name[:4]): path for path in sorted(folder.glob("[0-9][0-9][0-9][0-9]_*.sql"))}


def applied(conn: Connection) -> set[int]:
    """The migrations that this database has had: none when it has no catalog. Refuses a newer catalog."""
    [(exists,)] = conn.execute(
        "SELECT EXISTS (SELECT FROM pg_catalog.pg_tables WHERE schemaname = 'nc_accel' AND tablename = 'migrations')"
    )
    if not exists:
        return set()
    try:
        numbers = {number for (number,) in conn.execute("SELECT number FROM nc_accel.migrations")}
    except psycopg.errors.InsufficientPrivilege:
        raise NcAccelError(
            f"role {conn.info.user} may not read the catalog; connect as its owner, "
            "or GRANT SELECT ON ALL TABLES IN SCHEMA nc_accel to the role"
        ) from None
    if (newest := max(numbers, default=0)) > (known := max(migrations())):
        raise NcAccelError(
            f"the catalog is at migration {newest}, newer than the {known} that this nc-accel knows; upgrade nc-accel"
        )
    return numbers


def migrate(conn: Connection) -> None:
    """Applies the missing migrations, all or none."""
    if applied(conn) >= migrations().keys():
        return
    try:
        with conn.transaction():
            conn.execute("SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SET LOCAL search_path = pg_catalog")
            conn.execute("SELECT pg_advisory_xact_lock(%s, 0)", [LOCK_CLASS])
            missing = sorted(migrations().keys() - applied(conn))
            if missing and conn.execute("SELECT FROM pg_extension WHERE extname = 'nc_accel'").rowcount:
                raise NcAccelError(
                    "the nc_accel extension is older than this nc-accel; "
                    "install the files of `nc-accel extension`, then run ALTER EXTENSION nc_accel UPDATE"
                )
            # IF NOT EXISTS would ask for the right to create schemas even when a DBA has made this one.
            if not conn.execute("SELECT FROM pg_namespace WHERE nspname = 'nc_accel'").rowcount:
                conn.execute("CREATE SCHEMA nc_accel")
            for number in missing:
                conn.execute(_script(number).encode())
    except (psycopg.errors.InsufficientPrivilege, psycopg.errors.ReadOnlySqlTransaction) as error:
        raise NcAccelError(
            f"cannot create or upgrade the catalog in database {conn.info.dbname}: {explain(error)}; "
            "use a role that may, or keep the catalog in another database with --catalog"
        ) from None


def extension_files() -> dict[str, str]:
    """The control file and scripts, by name. The extension's version is the number of its last migration."""
    files = {
        "nc_accel.control": "comment = 'Templates and models of the nc_accel proxy'\n"
        f"default_version = '{max(migrations())}'\nschema = nc_accel\nrelocatable = false\nencoding = UTF8\n"
    }
    previous = ""
    for number in migrations():
        guard = '\\echo Use "CREATE EXTENSION nc_accel" to load this file. \\quit\n'
        files[f"nc_accel{previous}--{number}.sql"] = guard + _script(number) + _MARK_FOR_DUMP + "\n"
        previous = f"--{number}"
    return files


def _script(number: int) -> str:
    record = f"INSERT INTO nc_accel.migrations (number) VALUES ({number});"
    return "\n".join((_NOTE_OLD_TABLES, migrations()[number].read_text("utf-8"), record, _SEAL))
