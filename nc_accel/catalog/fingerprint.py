"""What a table held when it was trained, and the scan that tells whether it still does."""

from dataclasses import asdict, dataclass, replace
from enum import StrEnum
from typing import Any, NamedTuple, Self

from psycopg import sql

from nc_accel.catalog.connect import Connection
from nc_accel.catalog.freshness import Reading
from nc_accel.catalog.survey import Survey, survey
from nc_accel.errors import NcAccelError
from nc_accel.template.describe import pin_formats
from nc_accel.template.source import Column, Kind, Source, quote_name
from nc_accel.template.spec import Template


class Change(StrEnum):
    """How a table differs from its fingerprint. Each value continues a sentence that starts with the table."""

    ROWS = "has changed"
    STORAGE = "was truncated, swapped or rewritten"
    SHAPE = "has had its columns or definition altered"


class Tally(NamedTuple):
    rows: int
    checksum: str | None
    tail: int
    """The rows past the watermark, which the other two leave out."""


@dataclass(frozen=True)
class Fingerprint:
    table: tuple[str, str]
    """Schema and name."""
    columns: tuple[str, ...]
    """Those that the checksum covers."""
    watermark: tuple[str, str] | None
    """The `append_only` column and its greatest trained value."""
    shape: str
    rows: int
    checksum: str | None
    storage: dict[str, int]
    reading: Reading
    """Taken before the last scan that found this content, so that any later write moves it."""
    tail: int = 0
    """As that scan found it."""

    def dump(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def load(cls, data: dict[str, Any]) -> Self:
        try:
            tuples: dict[str, Any] = {key: tuple(value) for key, value in data.items() if isinstance(value, list)}
            return cls(**{**data, **tuples, "reading": Reading(**data["reading"])})
        except (AttributeError, KeyError, TypeError):
            raise NcAccelError("the model's fingerprint is corrupt or of a newer format; train it again") from None

    def replaced_in(self, found: Survey) -> bool:
        """Whether any of the files that held the rows is gone. New partitions replace nothing."""
        return not self.storage.items() <= found.storage.items()

    def compare(self, conn: Connection, found: Survey, reading: Reading, *, hashed: bool = True) -> Change | Self:
        """Scans the table. If its content is the same, gives this fingerprint as of `reading`.

        Without `hashed` it only counts, which is proof when rows can only have been inserted.
        """
        if found.shape != self.shape:
            return Change.SHAPE
        tally = _tally(conn, found.source, self.columns if hashed else (), self.watermark)
        if tally.rows != self.rows or (hashed and tally.checksum != self.checksum):
            return Change.STORAGE if self.replaced_in(found) else Change.ROWS
        return replace(self, storage=found.storage, reading=reading, tail=tally.tail)

    def count_tail(self, conn: Connection) -> int:
        """Quick where the `append_only` column has an index, or partitions the table."""
        assert self.watermark is not None
        table = ".".join(map(quote_name, self.table))
        with conn.transaction():
            pin_formats(conn)
            [(count,)] = conn.execute(f"SELECT pg_catalog.count(*) FROM {table} WHERE {_past(self.watermark)}".encode())
        return count


def take_fingerprint(
    conn: Connection, template: Template, source: Source, watermark: str | None, reading: Reading
) -> Fingerprint:
    """Run it in the labels' snapshot, with a reading from before that snapshot."""
    table = (source.schema, source.name)
    columns = tuple(dict.fromkeys((*template.dimensions, *template.measures, *filter(None, [template.append_only]))))
    mark = (template.append_only, watermark) if template.append_only and watermark is not None else None
    found = survey(conn, table)
    tally = _tally(conn, source, columns, mark)
    return Fingerprint(
        table, columns, mark, found.shape, tally.rows, tally.checksum, found.storage, reading, tally.tail
    )


def _past(watermark: tuple[str, str]) -> str:
    return f"{quote_name(watermark[0])} > {sql.quote(watermark[1])}"


def _tally(conn: Connection, source: Source, columns: tuple[str, ...], watermark: tuple[str, str] | None) -> Tally:
    by_name = {column.name: column for column in source.columns}
    hashes = " # ".join(_hash(by_name[name], position) for position, name in enumerate(columns))
    # Hashing the row's hashes once more makes the sum notice values that trade places between rows.
    checksum = f"pg_catalog.sum(pg_catalog.hashint4extended(0, {hashes}))" if columns else "pg_catalog.min(NULL)"
    head, tail = "", "0"
    if watermark:
        head = f"FILTER (WHERE ({_past(watermark)}) IS NOT TRUE)"
        tail = f"pg_catalog.count(*) FILTER (WHERE {_past(watermark)})"
    with conn.transaction(force_rollback=True):
        pin_formats(conn)
        query = f"SELECT pg_catalog.count(*) {head}, ({checksum} {head})::text, {tail} FROM {source.sql}"
        [row] = conn.execute(query.encode())
    return Tally(*row)


def _hash(column: Column, position: int) -> str:
    """64 bits for one value. Hash partitioning keeps these functions the same from one Postgres to the next."""
    name = quote_name(column.name)
    # Each column hashes with a seed of its own, or equal values in two columns would cancel in the XOR.
    seed = (position + 1) * 0x9E3779B97F4A7C15 % 2**62
    if column.kind is Kind.INTEGER:
        # As the seed, since hashint8extended folds a value's two halves together first.
        hashed = f"hashint4extended({position + 1}, {name}::int8)"
    elif column.kind is Kind.FLOAT:
        hashed = f"hashfloat8extended({name}::float8, {seed})"
    elif column.kind.is_time:
        hashed = f"hash_array_extended(ARRAY[{name}::pg_catalog.{column.base}], {seed})"
    else:
        # The types' own hashes will not do: an enum's is of its oid, numeric's drops the sign, citext's the case.
        hashed = f'hashtextextended({name}::text COLLATE pg_catalog."C", {seed})'
    return f"COALESCE(pg_catalog.{hashed}, {seed // 3})"
