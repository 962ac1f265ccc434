"""The allow-lists. A statement with anything else in it is forwarded."""

from sqlglot import exp


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


SCALARS = _names(
    """
    abs acos asin atan atan2 cbrt ceil ceiling cos degrees div exp floor ln log log10 mod pi pow power radians round
    sign sin sqrt tan trunc width_bucket coalesce greatest least nullif
    ascii btrim char_length character_length chr concat concat_ws format initcap left length lower lpad ltrim md5
    regexp_like regexp_replace replace reverse right rpad rtrim split_part starts_with strpos substr to_number
    translate upper array_length array_position array_to_string cardinality string_to_array
    age date date_bin date_part date_trunc isfinite make_date make_interval make_time make_timestamp make_timestamptz
    now timezone to_char to_date to_timestamp transaction_timestamp
    factorial gcd lcm scale min_scale trim_scale num_nonnulls num_nulls sind cosd tand sinh cosh tanh justify_days
    justify_hours justify_interval bit_length octet_length repeat quote_ident quote_literal to_hex regexp_count
    regexp_instr regexp_match regexp_substr regexp_split_to_array array_append array_cat array_remove
    json_build_array json_build_object jsonb_build_array jsonb_build_object to_json to_jsonb
    """
)
"""Built-in functions of one row that return one row and change nothing."""

AGGREGATES = _names(
    """
    avg count max min sum stddev stddev_pop stddev_samp var_pop var_samp variance array_agg bool_and bool_or every
    string_agg json_agg json_object_agg jsonb_agg jsonb_object_agg regr_intercept regr_r2 regr_slope
    corr covar_pop covar_samp mode percentile_cont percentile_disc
    """
)

GROUPED = _names(
    """
    cume_dist dense_rank first_value grouping lag last_value lead nth_value ntile percent_rank rank row_number
    generate_series unnest
    """
)
"""Functions that Postgres may apply to the groups, but that mean something else on cells than on rows."""

MARGIN = "nc_accel.margin"

FUNCTIONS = SCALARS | AGGREGATES | GROUPED

OPERATORS: dict[type[exp.Expr], tuple[str, ...]] = {
    exp.Mod: ("%",),
    exp.Pow: ("^", "power"),
    exp.DPipe: ("||",),
    exp.Like: ("~~", "!~~"),
    exp.ILike: ("~~*", "!~~*"),
    exp.RegexpLike: ("~", "!~"),
    exp.RegexpILike: ("~*", "!~*"),
    exp.SimilarTo: ("~", "!~"),
    exp.Substring: ("substring",),
}
"""The names that Postgres looks up on the search path for each kind of node, beside COMMON_OPERATORS."""

COMMON_OPERATORS = _names("= <> < <= > >= + - * /")

TYPES = _names("bool bpchar date float4 float8 int2 int4 int8 text timestamptz")
"""Type names that are not keywords, so that another schema can shadow them."""

SYMBOLS = COMMON_OPERATORS.union(_names("!= => % ^ || ~ !~ ~* !~* ~~ !~~ ~~* !~~*"))
"""The operators as a statement may spell them, and the arrow of a named argument."""

TYPE_WORDS = _names(
    """
    bigint bit bool boolean bpchar bytea char character date dec decimal float float4 float8 inet int int2 int4 int8
    integer interval json jsonb money name nchar numeric oid point real smallint text time timestamp timestamptz timetz
    uuid varchar xml daterange int4range int8range numrange tsrange tstzrange datemultirange int4multirange
    int8multirange nummultirange tsmultirange tstzmultirange regclass regcollation regconfig regdictionary regnamespace
    regoper regoperator regproc regprocedure regrole regtype geography geometry hstore vector
    """
) | {"char varying", "character varying", "double precision"}
"""Of the names that sqlglot has for types, those that it writes back as the same type."""

COMPARISONS = (exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE)
PREDICATES = (
    *COMPARISONS,
    *(exp.Between, exp.In, exp.Is, exp.NullSafeEQ, exp.NullSafeNEQ),
    *(exp.Like, exp.ILike, exp.SimilarTo, exp.RegexpLike, exp.RegexpILike),
)
CLOCKS = (exp.CurrentDate, exp.CurrentTimestamp, exp.Localtimestamp)

VALUES = frozenset(
    {
        *PREDICATES,
        *CLOCKS,
        *OPERATORS,
        *(exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Neg, exp.And, exp.Or, exp.Not, exp.Paren, exp.Escape),
        *(exp.Anonymous, exp.Case, exp.Cast, exp.Extract, exp.AtTimeZone, exp.Trim, exp.StrPosition),
        *(exp.Column, exp.Var, exp.Null, exp.Boolean, exp.Array),
    }
)
"""Nodes that have a value of their own in each row."""

PARTS = frozenset(
    {
        exp.If,
        exp.Any,
        exp.All,
        exp.Tuple,
        exp.Identifier,
        exp.DataType,
        exp.DataTypeParam,
        exp.Dot,
        exp.Interval,
        exp.Kwarg,
    }
)
"""Nodes that are part of such a value."""

CLAUSES = frozenset(
    {
        *(exp.Select, exp.Union, exp.Intersect, exp.Except, exp.Subquery, exp.Exists, exp.With, exp.CTE, exp.Values),
        *(exp.From, exp.Join, exp.Table, exp.TableAlias, exp.Alias, exp.Star, exp.Where, exp.Having, exp.Distinct),
        *(exp.Group, exp.Rollup, exp.Cube, exp.GroupingSets, exp.Order, exp.Ordered, exp.Limit, exp.Offset, exp.Fetch),
        *(exp.LimitOptions, exp.Filter, exp.Window, exp.WindowSpec, exp.WithinGroup, exp.ExplodingGenerateSeries),
    }
)
