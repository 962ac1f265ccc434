"""From a scan and a statement's literals to a request: masks for its filters, and groups for its keys."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nc_accel.engines.request import Request
from nc_accel.planner.asks import Asking, Context
from nc_accel.planner.filters import Condition, Filter, Masker, Share, both
from nc_accel.planner.keys import Key, split_refusal
from nc_accel.planner.probes import Partition, Probes, Scale
from nc_accel.planner.refusal import Refusal, Why
from nc_accel.planner.rewrite import ScanPlan
from nc_accel.planner.values import Arguments, Oid

_REMEMBERED_BINS = 250_000
_BINS_OF_A_SLOT = 50
"""What a remembered share weighs beside its mask, for each literal."""


class Selection(NamedTuple):
    """One scan of one statement, as the engines see it."""

    request: Request
    partitions: dict[int, Partition]
    split: Refusal | None
    """Set when a filter splits a bin."""


@dataclass(slots=True)
class _Doubts:
    """What may split a bin. It matters only in the bins that pass all the conditions."""

    cuts: list[tuple[Key, Share]]
    probed: list[tuple[Key, Scale]]

    def __len__(self) -> int:
        return len(self.cuts) + len(self.probed)


class Selector:
    """Remembers its latest masks, since a dashboard sends each of its filters with every chart."""

    def __init__(self, probes: Probes) -> None:
        self._probes = probes
        self._shares: dict[Hashable, Share] = {}
        self._weight = 0

    def select(self, scan: ScanPlan, arguments: Arguments, context: Context) -> Asking[Selection]:
        masks, doubts = {}, _Doubts([], [])
        for each in scan.filters:
            identity = context.key, each.form, arguments.typed(each.slots)
            share = self._shares.get(identity)
            # A lone condition has its filter's identity, and may be remembered although it splits a bin.
            if share is None or share.split:
                before = len(doubts)
                share = yield from self._filter(each, arguments, context, doubts)
                if len(doubts) == before and len(each.conditions) > 1:
                    self._remember(each, identity, share)
            masks[each.dimension] = share.mask
        partitions = {}
        for at, keys in scan.keys.items():
            scales: dict[Scale, None] = {}
            for key in keys:
                scale = yield from self._probes.scale(key, arguments, context)
                doubts.probed.append((key, scale))
                scales[scale] = None
            partitions[at] = self._probes.partition(at, tuple(scales), arguments.encoding)
        for key, scale in doubts.probed:
            bins = scale.unsteady
            if len(bins) and len(bins := bins[masks[key.dimension][bins] > 0] if key.dimension in masks else bins):
                raise self._split(key, bins[0], arguments)
        request = Request(masks, {at: partition.grouping for at, partition in partitions.items()}, scan.stats)
        for key, share in doubts.cuts:
            if len(bins := np.flatnonzero((share.mask < 1) & (masks[key.dimension] > 0))):
                return Selection(request, partitions, self._split(key, bins[0], arguments))
        return Selection(request, partitions, None)

    def _filter(self, each: Filter, arguments: Arguments, context: Context, doubts: _Doubts) -> Asking[Share]:
        joint = None
        for condition in each.conditions:
            identity = context.key, condition.form, arguments.typed(condition.slots)
            share = self._shares.get(identity)
            if share is None and condition.term:
                share = yield from Masker(self._probes, arguments, context).share(condition.term)
                if share:
                    self._remember(condition, identity, share)
            if share is None:
                share = yield from self._probe(condition.whole, arguments, context, doubts)
            if share.split:
                doubts.cuts.append((condition.whole, share))
            joint = both(joint, share) if joint else share
        assert joint
        return joint

    def _probe(self, key: Key, arguments: Arguments, context: Context, doubts: _Doubts) -> Asking[Share]:
        """For a condition that only Postgres can evaluate."""
        scale = yield from self._probes.scale(key, arguments, context)
        if scale.type != Oid.bool:
            raise Refusal(Why.SYNTAX, f"{key.spell(arguments.literals)} is not a condition")
        mask = scale.true.copy()
        mask[scale.unsteady] = 1  # Refused later, unless another condition leaves these bins out.
        doubts.probed.append((key, scale))
        return Share(mask, False)

    def _remember(self, source: Condition | Filter, identity: Hashable, share: Share) -> None:
        self._weight += len(share.mask) + _BINS_OF_A_SLOT * (1 + len(source.slots))
        if self._weight > _REMEMBERED_BINS:
            self._shares, self._weight = {}, 0
        elif source.form:
            self._shares[identity] = share

    def _split(self, key: Key, at: int, arguments: Arguments) -> Refusal:
        return split_refusal(key.spell(arguments.literals), self._probes.dimensions[key.dimension], at)
