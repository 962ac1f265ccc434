"""`nc_accel.margin()` in a statement that Postgres answers, where it is 0.

The source database need not have the function, since the catalog may live elsewhere.
"""

import re

from nc_accel.planner.lexer import mask

_CALL = re.compile(r'(?i)(?<![\w$."])(?:nc_accel|"nc_accel")\s*\.\s*(?:margin|"margin")\s*\(')
_MARKS = re.compile(r"(?i)[()\[\]]|\b(?:select|from|where|by|having)\b")
_ITEM_START = re.compile(r"(?i)(?:\bselect|\bdistinct|,)\s*\Z")
_ITEM_END = re.compile(r"(?i)\s*(?:,|from\b|\)|;|\Z)")


def without_margins(sql: str) -> str:
    """
    >>> without_margins("SELECT nc_accel.margin(count(*)) FROM t")
    'SELECT (0::float8 * pg_catalog.num_nulls(count(*))) AS margin FROM t'
    """
    if "margin" not in sql.lower():
        return sql
    masked = mask(sql)
    for call in reversed(list(_CALL.finditer(masked))):
        depth = 0
        for end in range(call.end() - 1, len(masked)):
            depth += (masked[end] == "(") - (masked[end] == ")")
            if depth == 0:
                break
        else:
            continue
        before, after = masked[: call.start()], masked[end + 1 :]
        is_column = _ITEM_START.search(before) and _ITEM_END.match(after) and _in_select_list(before)
        head, foot = "(0::float8 * pg_catalog.num_nulls(", ")) AS margin" if is_column else "))"
        sql, masked = (
            f"{text[: call.start()]}{head}{text[call.end() : end]}{foot}{text[end + 1 :]}" for text in (sql, masked)
        )
    return sql


def _in_select_list(before: str) -> bool:
    depth = 0
    for mark in reversed(_MARKS.findall(before)):
        depth += (mark in ")]") - (mark in "([")
        if depth < 0 or (depth == 0 and len(mark) > 1):
            return mark.lower() == "select"
    return False
