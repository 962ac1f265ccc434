"""From a statement's shape to a syntax tree, and back to SQL.

sqlglot is a transpiler: it would turn `date_part` into `extract` and respell formats and intervals. So it is shown
neither. Function names are hidden from it, and each literal is a numbered slot that is filled in afterwards.
"""

import re
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

from sqlglot import exp
from sqlglot.dialects.postgres import Postgres
from sqlglot.errors import ErrorLevel, SqlglotError
from sqlglot.tokens import Token, TokenType

from nc_accel.planner import allowed, misreadings
from nc_accel.planner.lexer import Statement, mask
from nc_accel.planner.refusal import Refusal, Why

MAX_NESTING = 40
"""Levels of parentheses. A statement with more is forwarded unparsed."""

_DIALECT = Postgres()
_HIDDEN = "nc$"
_SLOT = re.compile("\0([0-9]+)\0")
_STRING_PREFIX = re.compile(r"(?i)(?<![\w$])(e|b|x|n|u&)\Z")
_CURSOR = re.compile(r'(?is)\s*declare\s+(?:"(?:[^"]|"")*"|[\w$]+)[a-z\s]+?\bfor\b')
_SPECIAL_SYNTAX = {"substring", "trim", "position", "extract", "cast"}
_GROUP_SETS = {f"{_HIDDEN}cube": exp.Cube, f"{_HIDDEN}rollup": exp.Rollup}
_SESSION_WORDS = {"user", "current_role", "system_user", "current_catalog"}
_LOWER = str.maketrans("ABCDEFGHIJKLMNOPQRSTUVWXYZ", "abcdefghijklmnopqrstuvwxyz")


@dataclass
class Parsed:
    prefix: str
    """`DECLARE name CURSOR FOR`, or nothing."""
    tree: exp.Expr
    names: frozenset[str]
    """The functions, operators and types that a schema on the search path could shadow."""


class _Writer(threading.local):
    """One generator for each thread, since the compiled sqlglot leaks a little memory with each that is made."""

    def __init__(self) -> None:
        self.generator = _DIALECT.generator(normalize_functions=False, unsupported_level=ErrorLevel.RAISE)


_WRITER = _Writer()


class Sql:
    """Text with slots for a statement's literals."""

    __slots__ = ("_text", "slots")

    def __init__(self, text: str) -> None:
        self.slots = tuple(map(int, _SLOT.findall(text)))
        self._text = _SLOT.sub(r"{\1}", text.replace("{", "{{").replace("}", "}}")) if self.slots else text

    def fill(self, literals: tuple[str, ...]) -> str:
        return self._text.format(*literals) if self.slots else self._text


def parse(statement: Statement, parameters: int) -> Parsed:
    text, escapes = _numbered(statement)
    cursor = _CURSOR.match(text)
    prefix = cursor[0] + " " if cursor else ""
    text = text[cursor.end() :] if cursor else text
    try:
        tokens = _hide(_DIALECT.tokenize(text))
        misreadings.check_types(tokens)
        (tree,) = _DIALECT.parser().parse(tokens, text)
    except (SqlglotError, ValueError, RecursionError):
        tree = None
    if not isinstance(tree, exp.Query):
        raise Refusal(Why.SYNTAX, "the statement is not a SELECT that nc_accel can read")
    # sqlglot drops it, which would make an ordinal of ORDER BY +1.
    if sum(token.token_type == TokenType.PLUS for token in tokens) != len(list(tree.find_all(exp.Add))):
        raise Refusal(Why.SYNTAX, "a unary + is not supported; leave it out")
    _restore(tree, len(statement.literals), parameters, escapes)
    for select in tree.find_all(exp.Select):
        _unnest_joins(select)
    names = frozenset(_check(tree))
    misreadings.check_operators(text)
    return Parsed(prefix, tree, _with_common_names(names))


def without_cursor(sql: str) -> str:
    """The query of a DECLARE CURSOR."""
    cursor = _CURSOR.match(mask(sql))
    return sql[cursor.end() :] if cursor else sql


def render(node: exp.Expr, replace: Callable[[exp.Expr], str | None] | None = None) -> str:
    """The node as SQL with open slots. `replace` may give other text for any node in it."""
    if replace:
        node = node.transform(lambda part: part if (text := replace(part)) is None else verbatim(text))
    return _WRITER.generator.generate(node, copy=not replace)


def verbatim(text: str) -> exp.Expr:
    return exp.Var(this=text)


def slot_of(node: exp.Expr | None) -> int | None:
    """The slot of a literal or a parameter."""
    return node.meta.get("slot") if isinstance(node, exp.Var) else None


def function_of(node: exp.Expr | None) -> str | None:
    return node.name if isinstance(node, exp.Anonymous) else None


def bare(node: exp.Expr) -> exp.Expr:
    """The node without the parentheses around it."""
    while isinstance(node, exp.Paren):
        node = node.this
    return node


def conjuncts(node: exp.Expr | None) -> list[exp.Expr]:
    found, pending = [], [node] if node else []
    while pending:
        part = bare(pending.pop())
        if isinstance(part, exp.And):
            pending += [part.expression, part.this]
        else:
            found.append(part)
    return found


def output_name(node: exp.Expr) -> str | None:
    """The name that Postgres gives a column of the select list, where the expression itself supplies one."""
    if isinstance(node, exp.Alias):
        return node.alias
    if isinstance(node, exp.Column | exp.Anonymous):
        return node.name.removeprefix("nc_accel.") if function_of(node) else node.name
    if isinstance(node, exp.Paren | exp.Cast | exp.Filter | exp.Window):
        return output_name(node.this)
    if isinstance(node, exp.Case) and node.args.get("default"):
        return output_name(node.args["default"])
    return "extract" if isinstance(node, exp.Extract) else None


@lru_cache
def _with_common_names(names: frozenset[str]) -> frozenset[str]:
    return names | allowed.COMMON_OPERATORS | allowed.TYPES


def _numbered(statement: Statement) -> tuple[str, set[int]]:
    """The statement with each literal's slot in its place, and the slots that are E'...' strings."""
    text, escapes = [], set()
    for slot, (before, literal) in enumerate(zip(statement.shape, statement.literals, strict=False)):
        if literal[0] == "'" and (prefix := _STRING_PREFIX.search(before)):
            if prefix[1].lower() != "e":
                raise Refusal(Why.SYNTAX, f"{prefix[1].upper()}'...' strings are not supported")
            before = before[:-1]
            escapes.add(slot)
        text += [before, f" '{slot}' " if literal[0] in "'$" else f" {slot} "]
    return "".join([*text, statement.shape[-1]]), escapes


def _hide(tokens: list[Token]) -> list[Token]:
    """Hides function names, and turns INTERVAL '...' into a cast."""
    shown: list[Token] = []
    depth = 0
    for token in tokens:
        depth += (token.token_type == TokenType.L_PAREN) - (token.token_type == TokenType.R_PAREN)
        if depth > MAX_NESTING:
            raise Refusal(Why.LIMIT, f"the statement nests parentheses more than {MAX_NESTING} deep")
        if token.token_type == TokenType.L_PAREN and shown:
            _hide_call(shown)
        if token.token_type == TokenType.STRING and shown and shown[-1].token_type == TokenType.INTERVAL:
            shown[-1:] = [token, Token(TokenType.DCOLON, "::"), shown[-1]]
        else:
            shown.append(token)
    for first, second in pairwise(shown):
        if first.token_type == second.token_type == TokenType.STRING:
            raise Refusal(Why.SYNTAX, "a string continues on another line; write it as one literal")
    return shown


def _hide_call(tokens: list[Token]) -> None:
    """Looks at the tokens before an opening parenthesis, and renames them if they name a function."""
    call = tokens[-1]
    name = _folded(call)
    if call.token_type in (TokenType.CUBE, TokenType.ROLLUP):  # sqlglot takes only columns and calls in these.
        call.token_type, call.text = TokenType.VAR, _HIDDEN + name
        return
    if len(tokens) > 2 and tokens[-2].token_type == TokenType.DOT:
        name = f"{_folded(tokens[-3])}.{name}".removeprefix("pg_catalog.")
        if name in allowed.FUNCTIONS or name == allowed.MARGIN:
            del tokens[-3:-1]
        elif name not in _SPECIAL_SYNTAX:
            raise Refusal(Why.FUNCTION, f"{name}() is not a built-in function that nc_accel knows")
    elif call.token_type == TokenType.IDENTIFIER and name not in allowed.FUNCTIONS:
        return
    if name in allowed.FUNCTIONS or name == allowed.MARGIN:
        call.token_type, call.text = TokenType.VAR, _HIDDEN + name
    elif call.token_type == TokenType.VAR and name not in _SPECIAL_SYNTAX:
        parser = _DIALECT.parser_class
        if name.upper() in parser.FUNCTIONS or name.upper() in parser.FUNCTION_PARSERS:
            raise Refusal(Why.FUNCTION, f"{name}() is not a built-in function that nc_accel knows")


def _folded(token: Token) -> str:
    return token.text if token.token_type == TokenType.IDENTIFIER else token.text.translate(_LOWER)


def _restore(tree: exp.Expr, literals: int, parameters: int, escapes: set[int]) -> None:
    """Folds names as Postgres does, uncovers the functions, and puts slots in place of literals and parameters."""
    seen = []
    for node in list(tree.walk(prune=lambda node: isinstance(node, exp.Parameter))):
        if isinstance(node, exp.Identifier):
            name = node.this.removeprefix(_HIDDEN) if not node.quoted else node.this
            if _HIDDEN in name.lower() or (len(name.encode()) > 63 and not isinstance(node.parent, exp.Alias)):
                raise Refusal(Why.SYNTAX, f"the name {name} is reserved or too long")
            node.set("this", name if node.quoted else name.translate(_LOWER))
        elif isinstance(node, exp.Anonymous) and (kind := _GROUP_SETS.get(node.name)):
            node.replace(kind(expressions=node.expressions))
        elif isinstance(node, exp.Anonymous) and node.name.lower() in ("all", "some") and len(node.expressions) == 1:
            quantifier = exp.All if node.name.lower() == "all" else exp.Any
            argument = node.expressions[0]
            node.replace(
                quantifier(
                    this=exp.Subquery(this=argument) if isinstance(argument, exp.Select) else exp.Paren(this=argument)
                )
            )
        elif isinstance(node, exp.Anonymous):
            node.set("this", node.name.removeprefix(_HIDDEN))
            _narrow_distinct(node)
        elif isinstance(node, exp.Parameter | exp.Literal):
            number = int(node.name) if node.name.isdigit() else -1
            if isinstance(node, exp.Literal):
                seen.append(number)
                slot = verbatim(f"{'E' if number in escapes else ''}\0{number}\0")
            elif 0 < number <= parameters:
                slot, number = verbatim(f"${number}"), -number
            else:
                raise Refusal(Why.SYNTAX, f"there is no parameter ${node.name}")
            slot.meta["slot"] = number
            node.replace(slot)
    if sorted(seen) != list(range(literals)):
        raise Refusal(Why.SYNTAX, "the statement uses a literal in a way that nc_accel cannot reproduce")


def _unnest_joins(select: exp.Select) -> None:
    """`(a JOIN b) JOIN c`, as Postgres prints a view, is `a JOIN b JOIN c`."""
    clause = select.args.get("from_")
    while clause and isinstance(item := clause.this, exp.Subquery) and not item.alias and item.this.args.get("joins"):
        if not isinstance(inner := item.this, exp.Table | exp.Subquery):
            return
        select.set("joins", [*inner.args.pop("joins"), *(select.args.get("joins") or ())])
        clause.set("this", inner)


def _narrow_distinct(call: exp.Expr) -> None:
    """sqlglot reads `string_agg(DISTINCT a, b ORDER BY a)` as one argument, and would write that as a row."""
    first = call.expressions[0] if call.expressions else None
    order = first if isinstance(first, exp.Order) else None
    distinct = order.this if order else first
    if isinstance(distinct, exp.Distinct) and len(distinct.expressions) > 1:
        head, *rest = distinct.expressions
        if order:
            rest[-1] = exp.Order(this=rest[-1], expressions=order.expressions)
        call.set("expressions", [exp.Distinct(expressions=[head]), *rest])


def _check(tree: exp.Expr) -> Iterator[str]:
    """Refuses what is not on the allow-lists. Yields the names that the statement looks up."""
    for node in tree.walk():
        kind = type(node)
        if isinstance(node, exp.Anonymous):
            if node.name not in allowed.FUNCTIONS and node.name != allowed.MARGIN:
                raise Refusal(Why.FUNCTION, f"{node.name}() is not a built-in function that nc_accel knows")
            yield node.name
        elif kind not in allowed.VALUES and kind not in allowed.PARTS and kind not in allowed.CLAUSES:
            raise Refusal(Why.SYNTAX, f"{render(node).strip()[:60]} is not supported")
        elif isinstance(node, exp.Column) and not node.table and node.name in _SESSION_WORDS and not node.this.quoted:
            raise Refusal(Why.SYNTAX, f"{node.name} is not supported")
        elif isinstance(node, exp.With) and node.args.get("recursive"):
            raise Refusal(Why.SYNTAX, "WITH RECURSIVE is not supported")
        elif isinstance(node, exp.Dot) and not isinstance(node.parent, exp.DataType):
            raise Refusal(Why.SYNTAX, f"{render(node)[:60]} is not supported")
        elif isinstance(node, exp.Join):
            misreadings.check_join(node)
        elif _binds_differently(node):
            raise Refusal(Why.SYNTAX, f"{render(node.parent or node)[:60]} needs parentheses")
        yield from allowed.OPERATORS.get(kind, ())


def _binds_differently(node: exp.Expr) -> bool:
    """Whether sqlglot might rank this operator and the one above it otherwise than Postgres does."""
    if isinstance(node, exp.Any | exp.All) and node.parent and type(node.parent) in allowed.OPERATORS:
        return isinstance(node.parent.parent, exp.Not)  # `a !~ ANY (b)` is read as `NOT a ~ ANY (b)`.
    if isinstance(node, (*allowed.PREDICATES, exp.Not, exp.Escape)):
        return isinstance(node.parent, allowed.PREDICATES) and node.arg_key != "expressions"
    return isinstance(node, exp.Neg | exp.Add | exp.Sub | exp.Mul | exp.Div) and isinstance(node.parent, exp.AtTimeZone)
