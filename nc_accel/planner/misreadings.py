"""Refuses what sqlglot would read otherwise than Postgres, and so write back with another meaning.

sqlglot knows the words of many dialects. To Postgres they are a user's own operators, types and aliases.
"""

import re

from sqlglot import exp
from sqlglot.dialects.postgres import Postgres
from sqlglot.tokens import Token, TokenType

from nc_accel.planner import allowed
from nc_accel.planner.lexer import mask
from nc_accel.planner.refusal import Refusal, Why

_OPERATOR = re.compile(r"[-+*/<>=~!@#%^&|`?]+")
_KEEPS_ITS_SIGN = re.compile(r"[~!@#%^&|`?]")
_TYPE_WORDS = frozenset(
    word.lower()
    for word, kind in Postgres.tokenizer_class.KEYWORDS.items()
    if kind in Postgres.parser_class.TYPE_TOKENS
)
_OF_LENGTH_ONE = (TokenType.CHAR, TokenType.NCHAR, TokenType.BIT)
"""In a cast. Before a literal, they leave its length alone."""


def check_operators(text: str) -> None:
    """Cuts operators as Postgres does. pgvector's distance, `<=>`, would become IS NOT DISTINCT FROM."""
    for run in _OPERATOR.findall(mask(text)):
        operator = run if _KEEPS_ITS_SIGN.search(run) else run[0] + run[1:].rstrip("+-")
        if operator not in allowed.SYMBOLS:
            raise Refusal(Why.SYNTAX, f"the operator {operator[:20]} is not supported")


def check_types(tokens: list[Token]) -> None:
    """A domain called `string` would become text, and one called "Date" would become date."""
    in_cast = [False]
    for before, token, after in zip(tokens, tokens[1:], [*tokens[2:], None], strict=False):
        if token.token_type == TokenType.L_PAREN:
            in_cast.append(before.text.lower() == "cast")
        elif token.token_type == TokenType.R_PAREN and len(in_cast) > 1:
            in_cast.pop()
        leads_literal = after is not None and after.token_type == TokenType.STRING
        leads_literal &= token.token_type != TokenType.RANGE  # A window's frame.
        if leads_literal and token.token_type in _OF_LENGTH_ONE:
            raise Refusal(Why.SYNTAX, f"{token.text} '...' is not supported; write a cast with a length")
        is_target = before.token_type == TokenType.DCOLON or (before.token_type == TokenType.ALIAS and in_cast[-1])
        if (is_target or leads_literal) and _is_a_users_type(token):
            raise Refusal(Why.SYNTAX, f"the type {token.text} needs its schema before it")


def _is_a_users_type(token: Token) -> bool:
    """One that sqlglot takes for a built-in type."""
    word = token.text.lower()
    if token.token_type == TokenType.IDENTIFIER:
        return word in _TYPE_WORDS and (token.text not in allowed.TYPE_WORDS or word == "bit")
    return word in _TYPE_WORDS and word not in allowed.TYPE_WORDS


def check_join(join: exp.Join) -> None:
    if join.kind not in ("", "INNER", "OUTER", "CROSS") or join.method not in ("", "NATURAL"):
        raise Refusal(Why.SYNTAX, f"the alias {(join.method or join.kind).lower()} needs AS before it")
    # In `a LEFT JOIN b CROSS JOIN c ON x`, the condition is the LEFT JOIN's.
    if (join.kind == "CROSS" or join.method) and (join.args.get("on") or join.args.get("using")):
        raise Refusal(Why.SYNTAX, "a join inside another join needs parentheses")
