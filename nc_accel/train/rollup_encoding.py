"""Packs a table of cells into a cuboid of few bytes."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from nc_accel.engines.exact import Array, integer_type, magnitude, narrow, to_limbs
from nc_accel.engines.request import ROWS, Op, Stat
from nc_accel.engines.rollup_cuboid import Cuboid, Key, Values, guess
from nc_accel.engines.rollup_levels import Level
from nc_accel.engines.rollup_merge import Table, number_keys

SMALL = 2048
"""Up to this many cells, a cuboid is left plain: decoding would take longer than the rest of its scan."""

# A scan looks at every code of a key, so a key of several levels must have few codes, and many cells to a code.
_MOST_CODES, _CELLS_TO_A_CODE = 8192, 16
_SAMPLE = 2**16
# Below this, neither a guess nor its difference from the truth can overflow.
_SAFE = 2**61


def encode(levels: Sequence[Level], table: Table, lead: int) -> Cuboid:
    """The cuboid of a table keyed by those levels, sorted by the key that holds dimension `lead`."""
    keys = [Key((level,), (), narrow(codes)) for level, codes in zip(levels, table.keys, strict=True)]
    values = dict(table.values)
    offsets = None
    if table.cells > SMALL:
        keys = _join_keys(keys, table.cells, lead)
        if keys[0].size * 4 <= table.cells:
            order = np.argsort(_codes(keys[0]), kind="stable")
            offsets = narrow(np.append(0, np.bincount(_codes(keys[0]), minlength=keys[0].size).cumsum()))
            keys = [replace(key, codes=_codes(key)[order]) for key in keys]
            values = {stat: column[order] for stat, column in values.items()}
    values = {stat: narrow(column) for stat, column in values.items()}
    packed = {stat: _pack(stat, values, keys) for stat in values}
    if offsets is not None:
        keys[0] = replace(keys[0], codes=None)
    return Cuboid(table.cells, tuple(keys), offsets, packed)


def _codes(key: Key) -> Array:
    assert key.codes is not None
    return key.codes


def _join_keys(keys: list[Key], cells: int, lead: int) -> list[Key]:
    """Joins the keys that have few combinations, the most closely tied first. The lead comes first."""
    limit = min(_MOST_CODES, cells // _CELLS_TO_A_CODE)
    sample = np.random.default_rng(0).integers(cells, size=_SAMPLE) if cells > _SAMPLE else slice(None)

    def rank(key: Key) -> bool:
        return all(level.dimension != lead for level in key.levels)

    keys = sorted(keys, key=rank)
    while True:
        pairs = []
        for pair in itertools.combinations(keys, 2):
            if (largest := max(key.size for key in pair)) <= limit:
                count = len(number_keys([_codes(key)[sample] for key in pair], [key.size for key in pair])[1][0])
                pairs += [(count / largest, pair)] if count <= limit else []
        joins = ((pair, _join(*pair)) for _, pair in sorted(pairs, key=lambda each: each[0]))
        found = next(((pair, joined) for pair, joined in joins if joined.size <= limit), None)
        if found is None:
            return keys
        keys = sorted([found[1], *(key for key in keys if key not in found[0])], key=rank)


def _join(first: Key, second: Key) -> Key:
    codes, picks = number_keys([_codes(first), _codes(second)], [first.size, second.size])
    members = [
        narrow(key.spread(position, np.arange(level.size))[pick])
        for key, pick in zip((first, second), picks, strict=True)
        for position, level in enumerate(key.levels)
    ]
    return Key(first.levels + second.levels, tuple(members), narrow(codes))


def _stored(values: Array) -> Array:
    values = narrow(values)
    return to_limbs(values) if values.dtype.hasobject else np.ascontiguousarray(values)


def _pack(stat: Stat, values: Mapping[Stat, Array], keys: Sequence[Key]) -> Values:
    column = values[stat]
    if stat.op is Op.COUNT and np.array_equal(column, values[ROWS]):
        return Values(guessed=True)
    best = Values(guessed=False, dense=_stored(column))
    if len(column) <= SMALL:
        return best
    # A guess costs time in every scan, so it must save a good part of the bytes.
    least = 0.7 * best.nbytes
    for per_row, base in _bases(stat, values, keys):
        for option in _corrections(column, guess(stat, values.__getitem__, len(column), per_row)):
            option = replace(option, base=base.base, base_key=base.base_key)
            if option.nbytes < least:
                best, least = option, option.nbytes
    return best


def _bases(stat: Stat, values: Mapping[Stat, Array], keys: Sequence[Key]) -> Iterator[tuple[Array | None, Values]]:
    """For a SUM, the least mean found with each code of each key: [cells], and as it would be stored."""
    if stat.op is not Op.SUM:
        yield None, Values(guessed=True)
        return
    total, count = values[stat], values[Stat(Op.COUNT, stat.measure)].astype(np.int64)
    is_float = total.dtype.kind == "f"
    if not is_float and (total.dtype.hasobject or (magnitude(total) + 1) * magnitude(count) > _SAFE):
        return
    known = count.nonzero()[0]
    means = total[known] / count[known] if is_float else total[known] // count[known]
    for number, key in enumerate(keys):
        base = np.full(key.size, means.max(initial=0), dtype=means.dtype)
        np.minimum.at(base, _codes(key)[known], means)
        base = narrow(base)
        yield base.take(_codes(key)), Values(guessed=True, base=base, base_key=number)


def _corrections(column: Array, guessed: Array) -> Iterator[Values]:
    """Ways to store how a column differs from its guess."""
    cells = len(column)
    choices: list[tuple[Array | None, Array]] = [(None, column != guessed)]
    is_integer = column.dtype.kind in "iu" and guessed.dtype.kind in "iu"
    if is_integer and choices[0][1].any() and max(magnitude(column), magnitude(guessed)) < _SAFE:
        gaps = column - guessed
        sign = "i" if gaps.min() < 0 else "u"
        for size in (1, 2, 4):
            if size < column.itemsize:
                dense = gaps.astype(f"{sign}{size}")
                choices.append((dense, dense != gaps))
    for correction, wrong in choices:
        count = np.count_nonzero(wrong)
        if count == 0:
            yield Values(True, correction)
        elif count < cells / 2:
            patched = wrong.nonzero()[0]
            yield Values(True, correction, patched.astype(integer_type(0, cells)), _stored(column[patched]))
