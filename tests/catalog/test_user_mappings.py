from tests.catalog.support import COLUMNS, create_sales, publish, serves, verdict, watching
from tests.support import eventually


def test_a_foreign_table_whose_rows_may_depend_on_the_role_is_barred(db, dsn):
    create_sales(db)
    db.execute(f"""CREATE FOREIGN DATA WRAPPER nowhere; CREATE SERVER far FOREIGN DATA WRAPPER nowhere;
                   CREATE FOREIGN TABLE remote ({COLUMNS}) SERVER far;
                   CREATE USER MAPPING FOR CURRENT_USER SERVER far""")
    publish(dsn, max_staleness="1h")
    with watching(dsn) as watcher:
        db.execute("ALTER TABLE remote INHERIT sales")
        eventually(lambda: verdict(watcher).stale and serves(watcher))
        db.execute("CREATE USER MAPPING FOR PUBLIC SERVER far")
        assert "several user mappings" in eventually(lambda: verdict(watcher).refusal)
        db.execute("DROP USER MAPPING FOR PUBLIC SERVER far")
        eventually(lambda: serves(watcher))
