"""What a view reads and calls, from its stored query tree.

pg_depend leaves out everything built in, and `now()` and `current_setting` are exactly what matters here.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

_TOKEN = re.compile(r"(?:\\.|[^\s{}()\\])+|[{}]", re.DOTALL)
_FUNCTION_FIELDS = (":funcid", ":opfuncid", ":aggfnoid", ":winfnoid")
_TYPE_FIELDS = (
    *(":vartype", ":consttype", ":funcresulttype", ":opresulttype", ":resulttype", ":casetype", ":coalescetype"),
    *(":aggtype", ":wintype", ":minmaxtype", ":paramtype", ":refrestype", ":typeId"),
)
_SESSION_NODES = {
    "SQLVALUEFUNCTION": "a value such as current_user or current_date",
    "TABLESAMPLECLAUSE": "TABLESAMPLE",
    "XMLEXPR": "an XML expression",
    "JSONCONSTRUCTOREXPR": "a JSON constructor",
    "JSONEXPR": "a JSON query",
}


@dataclass
class Uses:
    relations: set[int] = field(default_factory=set)
    functions: set[int] = field(default_factory=set)
    printed: set[int] = field(default_factory=set)
    """Types cast by way of their text form."""
    parsed: set[int] = field(default_factory=set)
    """The types that those casts produce."""
    unstable: str | None = None
    """A construct whose value depends on the session or the moment."""


@dataclass
class _Node:
    kind: str
    numbers: dict[str, int] = field(default_factory=dict)
    first_child: "_Node | None" = None


def uses(tree: str) -> Uses:
    """Reads the text of a `pg_rewrite.ev_action`."""
    found = Uses()
    for node in _nodes(tree):
        found.functions.update(node.numbers[name] for name in _FUNCTION_FIELDS if node.numbers.get(name))
        if node.kind in ("RANGETBLENTRY", "RTE"):  # Its name depends on the version of Postgres.
            found.relations.update(filter(None, [node.numbers.get(":relid")]))
        elif node.kind in _SESSION_NODES:
            found.unstable = _SESSION_NODES[node.kind]
        elif node.kind == "COERCEVIAIO":
            found.parsed.add(node.numbers[":resulttype"])
            numbers = node.first_child.numbers if node.first_child else {}
            if argument := next((numbers[name] for name in _TYPE_FIELDS if name in numbers), None):
                found.printed.add(argument)
            else:
                found.unstable = "a cast by way of text"
    return found


def _nodes(tree: str) -> Iterator[_Node]:
    stack = [_Node("")]
    previous = ""
    for token in _TOKEN.findall(tree):
        if previous == "{":
            node = _Node(token)
            stack[-1].first_child = stack[-1].first_child or node
            stack.append(node)
        elif token == "}":
            yield stack.pop()
        elif previous.startswith(":") and token.isascii() and token.isdigit():
            stack[-1].numbers[previous] = int(token)
        previous = token
