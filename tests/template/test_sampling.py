from nc_accel.template.describe import describe
from nc_accel.template.infer import sample_columns


def test_numbers_are_sampled_as_the_doubles_that_binning_sees(db):
    db.execute("""
        CREATE TABLE t (r real, n numeric, at timestamp);
        INSERT INTO t VALUES (0.7, 1.5, '1970-01-02'), ('NaN', 1e400, 'infinity'), (NULL, NULL, NULL)
    """)
    source = describe(db, "t")
    [(widened,)] = db.execute("SELECT 0.7::real::float8")
    samples = sample_columns(db, source, source.columns)
    assert {name: sample.values for name, sample in samples.items()} == {"r": [widened], "n": [1.5], "at": [86400]}
