"""What Postgres says about a table, in the SQL that a user would write."""

import numpy as np

from nc_accel.engines.request import ROWS, Grouping, Op, Request, Stat
from nc_accel.template.describe import describe
from nc_accel.template.source import quote_name
from nc_accel.template.spec import Template
from nc_accel.train.labels import read_cube


def cube_of(db, dimensions, measures=(), table="t", keys=None, within=None, **options):
    """`within` is an SQL condition that the rows must meet."""
    template = Template(name="t", table=table, dimensions=dimensions, measures=measures, **keys or {})
    with db.transaction(force_rollback=True):
        db.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        if within:
            db.execute(f"CREATE VIEW some_rows AS SELECT * FROM {table} WHERE {within}")
            table = "some_rows"
        db.execute("SET TRANSACTION READ ONLY")
        return read_cube(db, template, describe(db, table), **options)


def number_rows(db, dimensions, bin_sql):
    """Makes `numbered`: t with each row's bins b0, b1, ..., found by the least value of the rows in the same bin."""
    db.execute("DROP TABLE IF EXISTS numbered")
    firsts, numbers = [], []
    for d, dimension in enumerate(dimensions):
        name = quote_name(dimension.name)
        first = name if dimension.spec.by_value else f"min({name}) OVER (PARTITION BY {bin_sql[dimension.name]})"
        firsts.append(f"{first} AS first{d}")
        numbers.append(f"array_position((SELECT %s::text[]::{dimension.column.type}[]), first{d}) - 1 AS b{d}")
    db.execute(
        f"CREATE TABLE numbered AS SELECT *, {', '.join(numbers)} FROM (SELECT *, {', '.join(firsts)} FROM t) firsts",
        [list(dimension.low) for dimension in dimensions],
    )


def true_cells(db, measures, request):
    """{groups: {stat: value}} from `numbered`, in the units of exact cells."""
    fields = {ROWS: "count(*)"}
    for measure in measures:
        name = measure.column.name
        fields[Stat(Op.COUNT, name)] = f"count({name})"
        if measure.finite:
            value = f"{name}::float8" if measure.scale is None else f"({name}::numeric * {10**measure.scale})"
            squares = f"var_pop({value}) * count({name})" if measure.scale is None else f"sum({value} * {value})"
            fields |= {Stat(op, name): f"{op}({value})" for op in (Op.SUM, Op.MIN, Op.MAX)}
            fields[Stat(Op.SQUARES, name)] = squares
    groups = [f"('{_array(each.ids)}'::int[])[b{d} + 1]" for d, each in sorted(request.groupings.items())]
    filters = [f"b{d} = ANY('{_array(np.flatnonzero(mask))}')" for d, mask in request.masks.items()]
    rows = db.execute(
        f"SELECT {', '.join([*groups, *fields.values()])} FROM numbered WHERE {' AND '.join(['true', *filters])}"
        f" GROUP BY {', '.join(groups) or '()'} HAVING count(*) > 0"
    )
    return {row[: len(groups)]: dict(zip(fields, row[len(groups) :], strict=True)) for row in rows}


def _array(numbers):
    return "{" + ",".join(map(str, numbers.tolist())) + "}"


def assert_cells(groups, values, truth):
    keys = list(zip(*(each.tolist() for each in groups), strict=True)) if groups else [()] * len(values[ROWS])
    assert sorted(keys) == sorted(truth)
    for stat, column in values.items():
        expected = [truth[key][stat] or 0 for key in keys]
        if column.dtype.kind != "f":
            assert column[:].tolist() == expected, stat
        elif stat.op in (Op.MIN, Op.MAX):
            assert column.tolist() == expected, stat
        else:
            np.testing.assert_allclose(column, expected, rtol=1e-6, atol=1e-6, err_msg=str(stat))


def assert_cube(db, cube):
    groupings = {d: Grouping(np.arange(each.size), each.size) for d, each in enumerate(cube.dimensions)}
    assert_cells(cube.bins, cube.values, true_cells(db, cube.measures, Request({}, groupings, ())))
