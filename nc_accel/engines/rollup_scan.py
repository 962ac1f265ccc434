"""One pass over one cuboid: skip by the lead, filter by the other keys, then group and merge."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from nc_accel.engines.exact import Array
from nc_accel.engines.request import Cells, Grouping, Stat
from nc_accel.engines.rollup_cuboid import Cuboid, Reader, Selection
from nc_accel.engines.rollup_merge import Table, concatenate, merge_cells

# A long scan goes in pieces, which stay in the processor's cache and bound its memory.
_PIECE = 2**17
_LONG = 2**13


def scan_seconds(visited: float | Array, passing: float | Array, columns: int | Array) -> float | Array:
    """The time to filter `visited` cells, and to merge that many columns of those `passing`."""
    return 20e-6 + 3e-9 * visited + (6e-6 + 7e-9 * passing) * columns


class Scan:
    """A request and the cuboid that answers it."""

    __slots__ = ("_cuboid", "_filters", "_groupings", "_runs", "_stats", "cost", "visited")

    def __init__(
        self, cuboid: Cuboid, passes: Mapping[int, Array], groupings: Mapping[int, Grouping], stats: Sequence[Stat]
    ) -> None:
        """`passes` has, by dimension, whether each member of the cuboid's level passes."""
        self._cuboid, self._groupings, self._stats = cuboid, groupings, stats
        self._runs: Array | None = None
        self._filters: list[tuple[float, int, Array]] = []
        self.visited: int = cuboid.cells
        """The cells that the lead does not skip."""
        share = 1.0
        for number, key in enumerate(cuboid.keys):
            by_code = None
            for position, level in enumerate(key.levels):
                if (by_member := passes.get(level.dimension)) is not None:
                    spread = key.spread(position, by_member)
                    by_code = spread if by_code is None else by_code & spread
            if by_code is None:
                continue
            if key.codes is None:
                self._runs = by_code.nonzero()[0]
                self.visited = int(np.add.reduce(cuboid.lengths.take(self._runs)))
                continue
            # Codes are far from equally common, so a long scan is judged on a sample of its cells.
            sample = by_code.take(key.codes[:: cuboid.cells // 256 + 1]) if self.visited > _LONG else by_code
            self._filters.append((np.count_nonzero(sample) / len(sample), number, by_code))
            share *= self._filters[-1][0]
        self._filters.sort()
        columns = len(stats) + len(groupings)
        self.cost = float(scan_seconds(self.visited, self.visited * share, columns))
        """Estimated seconds."""

    def run(self) -> Cells:
        dimensions = sorted(self._groupings)
        sizes = [self._groupings[dimension].size for dimension in dimensions]
        groups = self._groups(dimensions)
        tables, held, limit = [], 0, 8 * _PIECE
        for reader in self._readers():
            keys = [reader.look_up(number, by_code) for number, by_code in groups]
            tables.append(merge_cells(Table(keys, reader.read(self._stats)), sizes))
            if (held := held + tables[-1].cells) > limit:
                tables = [merge_cells(concatenate(tables), sizes)]
                held, limit = tables[0].cells, max(limit, 2 * tables[0].cells)
        table = tables[0] if len(tables) == 1 else merge_cells(concatenate(tables), sizes)
        return Cells(dict(zip(dimensions, table.keys, strict=True)), table.values)

    def _groups(self, dimensions: Sequence[int]) -> list[tuple[int, Array]]:
        """For each dimension, its key and the group of each of that key's codes."""
        found = {
            level.dimension: (number, key.spread(position, level.pick(self._groupings[level.dimension].ids)))
            for number, key in enumerate(self._cuboid.keys)
            for position, level in enumerate(key.levels)
            if level.dimension in self._groupings
        }
        return [found[dimension] for dimension in dimensions]

    def _readers(self) -> Iterator[Reader]:
        """The passing cells, in at least one piece."""
        filters = [
            (number, by_code, _span(by_code) if self.visited > _LONG else None) for _, number, by_code in self._filters
        ]
        for selection, runs in self._pieces():
            reader = Reader(self._cuboid, selection, runs)
            for number, by_code, span in filters:
                if span is None:
                    reader.keep(reader.look_up(number, by_code))
                else:
                    # Comparing narrow codes is many times quicker than looking them up.
                    codes = reader.codes(number)
                    reader.keep((codes >= span[0]) & (codes <= span[1]))
            yield reader

    def _pieces(self) -> Iterator[tuple[Selection, Array | None]]:
        cuboid = self._cuboid
        if cuboid.offsets is None:
            yield slice(0, cuboid.cells), None
            return
        all_runs = np.arange(len(cuboid.lengths)) if self._runs is None else self._runs
        pieces = [all_runs]
        if self.visited > _PIECE:
            cuts = cuboid.lengths.take(all_runs).cumsum().searchsorted(np.arange(_PIECE, self.visited, _PIECE))
            pieces = np.split(all_runs, np.unique(cuts[cuts > 0]))
        for runs in pieces:
            if not len(runs):
                yield slice(0, 0), runs
            elif (last := int(runs[-1])) - (first := int(runs[0])) == len(runs) - 1:
                yield slice(int(cuboid.offsets[first]), int(cuboid.offsets[last + 1])), runs
            else:
                lengths = cuboid.lengths.take(runs)
                selection = (cuboid.offsets.take(runs) + lengths - lengths.cumsum()).repeat(lengths)
                selection += np.arange(len(selection))
                yield selection, runs


def _span(passes: Array) -> tuple[int, int] | None:
    """The first and last code that pass, if all between them pass too."""
    codes = passes.nonzero()[0]
    return (int(codes[0]), int(codes[-1])) if len(codes) and codes[-1] - codes[0] == len(codes) - 1 else None
