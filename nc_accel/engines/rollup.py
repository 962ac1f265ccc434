"""Exact sparse cuboids."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.exact import Array
from nc_accel.engines.request import ROWS, Cells, Op, Request, Stat


@dataclass(frozen=True, eq=False)
class Scan:
    bins: dict[int, Array]
    values: dict[Stat, Array]
    request: Request
    cost: float

    def run(self) -> Cells:
        request = self.request
        keep = np.ones(len(self.values[ROWS]), bool)
        for d, mask in request.masks.items():
            keep &= (mask > 0)[self.bins[d]]
        key = np.zeros(keep.sum(), np.int64)
        grouped = sorted(request.groupings)
        for d in grouped:
            key = key * request.groupings[d].size + request.groupings[d].ids[self.bins[d][keep]]
        order = np.argsort(key)
        found, starts = np.unique(key[order], return_index=True)
        index = np.flatnonzero(keep)[order]
        values = {}
        stats = {ROWS} | {Stat(op, s.measure) for s in request.stats if s.measure for op in (Op.COUNT, Op.SUM)}
        for stat in stats & self.values.keys():
            column = self.values[stat][index]
            values[stat] = np.add.reduceat(column.astype("f8" if column.dtype.kind == "f" else "i8"), starts)
        groups = np.unravel_index(found, [request.groupings[d].size for d in grouped]) if grouped else ()
        return Cells(dict(zip(grouped, groups, strict=True)), values)


class Rollups:
    def __init__(self, bins: dict[int, Array], values: dict[Stat, Array]) -> None:
        self.bins, self.values = bins, values
        self.nbytes = sum(a.nbytes for a in (*bins.values(), *values.values()))

    def find(self, request: Request) -> Scan | None:
        if not self.values or any(((m > 0) & (m < 1)).any() for m in request.masks.values()):
            return None
        if any(s.op in (Op.MIN, Op.MAX, Op.SQUARES) for s in request.stats):
            return None
        return Scan(self.bins, self.values, request, 2e-5 + 1e-8 * len(self.values[ROWS]))

    def possible(self, request: Request) -> NDArray[np.bool_] | None:
        if not self.values or len(self.values[ROWS]) > 10_000:
            return None
        shape = [request.groupings[d].size for d in sorted(request.groupings)]
        cells = Scan(self.bins, self.values, request, 0).run()
        dense = np.zeros(math.prod(shape), bool).reshape(shape)
        if len(cells):
            dense[tuple(cells.groups.values())] = True
        return dense

    def dump(self) -> tuple[dict, dict[str, Array]]:
        tensors = {f"b{d}": a for d, a in self.bins.items()} | {f"v{i}": a for i, a in enumerate(self.values.values())}
        return {"bins": list(self.bins), "stats": [list(s) for s in self.values]}, tensors

    @classmethod
    def load(cls, meta: dict, tensors: dict[str, Array], dimensions: object, measures: object) -> "Rollups":
        values = {Stat(Op(op), m): tensors[f"v{i}"] for i, (op, m) in enumerate(meta["stats"])}
        return cls({d: tensors[f"b{d}"] for d in meta["bins"]}, values)
