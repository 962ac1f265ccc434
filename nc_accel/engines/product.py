"""The product network: count = sum over components r of weight[r] * product over axes a of mask[a] @ factor[a][:, r].

A measure's COUNT and SUM are sums of terms. A term is the same network with the factors of an axis or two scaled,
by the share of rows that have a value and by their mean.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import mul
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from nc_accel.engines.devices import Array, get, put
from nc_accel.engines.embedding import MAX_ELEMENTS, Embedding, Slices, add_up
from nc_accel.engines.network import Json, Tensors
from nc_accel.engines.request import ROWS, Op, Request, Stat, Unanswerable
from nc_accel.template.bins import Dimension, Measure

FACTOR_UNIT = 2.0**15
"""Factors, at most 1, are stored times this, to use the whole range of float16."""


def mean_unit(measure: Measure) -> float:
    """What a measure's stored means are multiples of, so that none is too large for float16."""
    return max(-measure.low, measure.high) or 1.0


@dataclass(frozen=True, eq=False)
class _Term:
    embeddings: tuple[Embedding, ...]
    """[dimensions]"""
    unit: float = 1.0


class ProductNetwork:
    """Axes are numbered through all dimensions, and `m` is a measure's position. The tensors are:

    - `weights` [rank], `factor.{axis}` [positions, rank] and `shares.{dimension}` [bins];
    - `filled.{m}.{axis}` [positions, rank], on one axis of a nullable measure: the share of rows with a value;
    - `mean.{m}.{axis}` [positions] and `offset.{m}.{axis}` [positions, rank], on a few axes: all of them add up to
      the measure's mean, in its `mean_unit`.
    """

    kind: ClassVar[str] = "product"

    def __init__(
        self,
        tensors: Tensors,
        dimensions: Sequence[Dimension],
        measures: Sequence[Measure],
        device: str | None = None,
    ) -> None:
        self._tensors, self._dimensions, self._measures = tensors, dimensions, measures
        self._device = device
        self._put = partial(put, device=device)
        self._owners = [d for d, dimension in enumerate(dimensions) for _ in dimension.axes]
        self._weights = self._put(tensors["weights"])
        self._plain = tuple(self._embed(d, {}) for d in range(len(dimensions)))
        self._terms: dict[Stat, list[_Term]] = {ROWS: [_Term(self._plain)]}
        for m, measure in enumerate(measures):
            filled = self._by_axis(f"filled.{m}")
            if filled:
                self._terms[Stat(Op.COUNT, measure.column.name)] = [self._term(filled, 1.0)]
            means, offsets = self._by_axis(f"mean.{m}"), self._by_axis(f"offset.{m}")
            if means:
                self._terms[Stat(Op.SUM, measure.column.name)] = [
                    self._term(filled | {a: filled.get(a, 1) * (means[a][:, None] + offsets[a])}, mean_unit(measure))
                    for a in means
                ]

    @property
    def rank(self) -> int:
        return len(self._weights)

    def predict(self, request: Request) -> Mapping[Stat, NDArray[np.floating[Any]]]:
        names = {stat.measure for stat in request.stats} - {None}
        stats = [ROWS, *[Stat(op, name) for name in names for op in (Op.COUNT, Op.SUM)]]
        terms = [term for stat in stats for term in self._terms.get(stat, ())]
        values = self._chart(terms, request) if len(request.groupings) == 1 else self._table(terms, request)
        prediction: dict[Stat, NDArray[np.float64]] = {}
        for stat in stats:
            if stat in self._terms:
                first, *others = [values[t] if t.unit == 1 else values[t] * t.unit for t in self._terms[stat]]
                prediction[stat] = sum(others, first)
            elif stat.op is Op.COUNT:
                prediction[stat] = prediction[ROWS]
        return prediction

    def to(self, device: str) -> Self:
        return type(self)(self._tensors, self._dimensions, self._measures, device)

    def dump(self) -> tuple[Json, Tensors]:
        return {}, self._tensors

    @classmethod
    def load(cls, meta: Json, tensors: Tensors, dimensions: Sequence[Dimension], measures: Sequence[Measure]) -> Self:
        return cls(tensors, dimensions, measures)

    def _pool(self, term: _Term, request: Request) -> tuple[Array, ...]:
        """The weights, and a factor for each dimension that is not grouped."""
        packed, factors = request.packed, [self._weights]
        for d, embedding in enumerate(term.embeddings):
            if d not in request.groupings:
                factors.append(embedding.filter(packed[d]) if d in packed else embedding.total)
        return tuple(factors)

    def _chart(self, terms: list[_Term], request: Request) -> dict[_Term, NDArray[np.float64]]:
        """With one grouped dimension. Most terms share its embedding, and so one pass over its factors."""
        [(d, grouping)] = request.groupings.items()
        values = {}
        for embedding in {term.embeddings[d] for term in terms}:
            sharing = [term for term in terms if term.embeddings[d] is embedding]
            pools = tuple([self._pool(term, request) for term in sharing])
            found = embedding.chart(request.masks.get(d), grouping, pools)
            for at, term in enumerate(sharing):
                values[term] = found[at]
        return values

    def _table(self, terms: list[_Term], request: Request) -> dict[_Term, NDArray[np.float64]]:
        """With no grouped dimension, or several."""
        groupings = sorted(request.groupings.items())
        used = {term.embeddings[d]: (request.masks.get(d), each) for term in terms for d, each in groupings}
        slices = {embedding: embedding.group(*how) for embedding, how in used.items()}
        shape, values = [each.size for _, each in groupings], {}
        for term in terms:
            pooled = reduce(mul, self._pool(term, request))
            grouped = [slices[term.embeddings[d]] for d, _ in groupings]
            values[term] = self._cross(pooled, grouped, shape) if grouped else np.array(float(pooled.sum()))
        return values

    def _cross(self, pooled: Array, grouped: list[Slices], shape: list[int]) -> NDArray[np.float64]:
        """Every combination of several dimensions' groups. The longest joins last, in a matrix product."""
        parts = []
        for i, (slices, size) in enumerate(zip(grouped, shape, strict=True)):
            vectors, groups = self._merge(slices, size)
            parts.append((vectors, groups.astype(np.intp) * math.prod(shape[i + 1 :])))
        *shorter, (longest, last_places) = sorted(parts, key=lambda part: len(part[1]))
        if math.prod(len(places) for _, places in shorter) * max(self.rank, len(longest)) > MAX_ELEMENTS:
            raise Unanswerable("it has too many groups for the network")
        product, places = pooled[None], np.zeros(1, np.intp)
        for vectors, offsets in shorter:
            product = (product[:, None] * vectors).reshape(-1, self.rank)
            places = (places[:, None] + offsets).ravel()
        values = get(product @ longest.T).ravel()
        return add_up((places[:, None] + last_places).ravel(), values, math.prod(shape)).reshape(shape)

    def _merge(self, slices: Slices, size: int) -> Slices:
        """One slice for each group, where that saves work."""
        if size > 64 or len(slices.groups) < 2 * size:
            return slices
        groups = np.arange(size)
        return Slices(self._put((groups[:, None] == slices.groups).astype(np.float32)) @ slices.vectors, groups)

    def _by_axis(self, prefix: str) -> dict[int, NDArray[np.float32]]:
        names = {a: f"{prefix}.{a}" for a in range(len(self._owners))}
        return {a: self._tensors[name].astype(np.float32) for a, name in names.items() if name in self._tensors}

    def _term(self, scales: Mapping[int, NDArray[np.float32]], unit: float) -> _Term:
        scaled = {self._owners[a] for a in scales}
        return _Term(tuple(self._embed(d, scales) if d in scaled else e for d, e in enumerate(self._plain)), unit)

    def _embed(self, d: int, scales: Mapping[int, NDArray[np.float32]]) -> Embedding:
        factors = [
            self._tensors[f"factor.{a}"].astype(np.float32) / FACTOR_UNIT * scales.get(a, 1)
            for a, owner in enumerate(self._owners)
            if owner == d
        ]
        return Embedding(self._dimensions[d], factors, self._tensors[f"shares.{d}"], self._device)
