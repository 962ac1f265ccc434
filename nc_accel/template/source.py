"""A template's table, as Postgres describes it."""

import re
from dataclasses import dataclass
from enum import StrEnum


class Kind(StrEnum):
    """The families of column types. A domain has the kind of its base type."""

    TEXT = "text"
    ENUM = "enum"
    BOOLEAN = "boolean"
    INTEGER = "integer"
    NUMERIC = "numeric"
    FLOAT = "float"
    DATE = "date"
    TIMESTAMP = "timestamp"
    TIMESTAMPTZ = "timestamptz"
    OTHER = "other"

    @property
    def is_number(self) -> bool:
        return self in (Kind.INTEGER, Kind.NUMERIC, Kind.FLOAT)

    @property
    def is_time(self) -> bool:
        return self in (Kind.DATE, Kind.TIMESTAMP, Kind.TIMESTAMPTZ)


def quote_name(name: str) -> str:
    """An identifier as SQL."""
    return '"' + name.replace('"', '""') + '"'


def words(name: str) -> list[str]:
    """The words of a name in snake case, camel case or prose."""
    return [word.lower() for word in re.findall("[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]


@dataclass(frozen=True)
class Column:
    name: str
    kind: Kind
    type: str
    """The declared type as SQL, valid under any search_path: `numeric(8,2)`, `public.mood`."""
    base: str
    """`pg_type.typname` beneath any domain: `int4`, `varchar`, `bpchar`, `citext`."""
    collation: str | None = None
    """As SQL, schema-qualified, when it is not the type's default."""
    bytewise: bool = True
    """False where unequal text can compare equal: `char(n)`, citext, a nondeterministic collation."""


@dataclass(frozen=True)
class Source:
    database: str
    schema: str
    name: str
    columns: tuple[Column, ...]
    """Every column, in table order, whether or not the template uses it."""
    definition: str | None = None
    """A plain view's query, with every table schema-qualified."""

    @property
    def sql(self) -> str:
        return f"{quote_name(self.schema)}.{quote_name(self.name)}"

    def column(self, name: str) -> Column | None:
        return next((column for column in self.columns if column.name == name), None)
