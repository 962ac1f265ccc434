"""From a cube to a model: rollups, a network, and its calibration, within one time budget."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime

import numpy as np
import torch
from numpy.typing import NDArray

from nc_accel.engines.difficulty import Profile
from nc_accel.engines.estimator import Estimator
from nc_accel.engines.model import Model
from nc_accel.engines.network import Json, Network
from nc_accel.engines.period import some_bins
from nc_accel.engines.request import Request
from nc_accel.engines.rollup import Rollups
from nc_accel.errors import NcAccelError
from nc_accel.template.align import align
from nc_accel.template.source import Source
from nc_accel.template.spec import Template
from nc_accel.train.assess import assess
from nc_accel.train.budget import Budget, Progress
from nc_accel.train.calibrate import calibrate
from nc_accel.train.cube import Cube
from nc_accel.train.examiner import Examiner
from nc_accel.train.fit_product import fit_product
from nc_accel.train.lvi.fit import fit_lvi
from nc_accel.train.neuralcubes.fit import fit_neuralcubes
from nc_accel.train.profile import profile_of
from nc_accel.train.rollups import build_rollups, extend_rollups
from nc_accel.train.spill import Spill

Fitter = Callable[[Template, Cube, Profile, Budget, int, str, Sequence[Request]], Network]
"""Takes a seed and a device after the budget, and then the workload."""

FITTERS: dict[str, Fitter] = {"product": fit_product, "neuralcubes": fit_neuralcubes, "lvi": fit_lvi}

MAX_PERIODS = 8
"""Each period adds to an answer's time and to its bound."""

_DEFAULT_TOTAL = 260.0
"""The seconds that a training aims at beyond Postgres's scan. Five minutes leaves room for a stage's overrun."""


def fit_model(
    template: Template,
    source: Source,
    cube: Cube,
    trained_at: datetime,
    *,
    seconds: float | None = None,
    device: str = "auto",
    seed: int = 0,
    progress: Progress | None = None,
    workload: Sequence[Request] = (),
    fitter: Fitter | None = None,
) -> tuple[Model, Json]:
    """The model and its closing report. `fitter` takes the place of the template's own."""
    if not len(cube):
        raise NcAccelError(f"table {template.table} is empty; load its rows before training")
    device, budget = choose_device(device), _budget(seconds, cube, progress)
    budget.report("building rollups")
    rollups = build_rollups(cube, template.max_bytes, workload)
    profile = profile_of(cube)
    estimator, held_out = _fit_estimator(template, cube, profile, rollups, budget, seed, device, workload, fitter)
    rows = round(profile.rows)
    model = Model(
        template, source, cube.dimensions, cube.measures, rows, trained_at, rollups, estimator, cube.watermark
    )
    return model, _report(model, cube, budget, device, progress) | held_out


def can_extend(model: Model) -> bool:
    """False when a full training is due."""
    return len(model.estimator.periods) < MAX_PERIODS


def extend_model(
    model: Model,
    cube: Cube,
    trained_at: datetime,
    *,
    seconds: float | None = None,
    device: str = "auto",
    seed: int = 0,
    progress: Progress | None = None,
    workload: Sequence[Request] = (),
) -> tuple[Model, Json]:
    """Fits a cube of appended rows alone, and adds it to the model. The report's errors are those of the new period.

    `workload` is over the bins of the model and the cube together, as `align` merges them.
    """
    if not can_extend(model):
        raise NcAccelError(f"{model.template.name} has been extended {MAX_PERIODS - 1} times; train it again in full")
    device, budget = choose_device(device), _budget(seconds, cube, progress)
    if not len(cube):
        model = replace(model, trained_at=trained_at)
        return model, _report(model, cube, budget, device, progress)
    budget.report("building rollups")
    rollups = extend_rollups(model.rollups, cube, model.template.max_bytes, workload)
    alignments = align(model.dimensions, cube.dimensions)
    periods = [
        replace(period, places=[each.old.bins[places] for each, places in zip(alignments, period.places, strict=True)])
        for period in model.estimator.periods
    ]

    own, kept = _without_empty_bins(cube)
    profile = profile_of(own)
    # The model's rollups will veto fewer groups than this period's own would, so calibration does without.
    no_rollups = Rollups(own.dimensions, own.measures, ())
    own_places = [each.new.bins[held] for each, held in zip(alignments, kept, strict=True)]
    own_workload = [_within(request, own_places) for request in workload]
    added, held_out = _fit_estimator(model.template, own, profile, no_rollups, budget, seed, device, own_workload)
    periods.append(replace(added.periods[0], places=own_places))
    model = replace(
        model,
        dimensions=rollups.dimensions,
        measures=rollups.measures,
        rows=model.rows + round(profile.rows),
        trained_at=trained_at,
        rollups=rollups,
        estimator=Estimator(periods, rollups.dimensions, rollups.measures),
        watermark=cube.watermark,
    )
    return model, _report(model, cube, budget, device, progress) | held_out


def choose_device(device: str) -> str:
    if device not in ("auto", "cpu") and device.partition(":")[0] != "cuda":
        raise NcAccelError(f"unknown device {device!r}; choose auto, cpu or cuda")
    if device == "cpu" or (device == "auto" and not torch.cuda.is_available()):
        return "cpu"
    if not torch.cuda.is_available():
        raise NcAccelError(f"device {device} was asked for, but torch finds no CUDA GPU; use --device cpu")
    return "cuda" if device == "auto" else device


def default_seconds(cells: int, spent: float = 0.0) -> float:
    """2 s for a small table, 45 s for 300,000 cells, and at most 3 minutes.

    `spent` is what labelling took beyond Postgres's scan. Where that was long, up to half is given up to end in time.
    """
    wanted = min(max(45 * (cells / 300_000) ** 0.55, 2.0), 180.0)
    return min(wanted, max(_DEFAULT_TOTAL - spent, wanted / 2))


def _budget(seconds: float | None, cube: Cube, progress: Progress | None) -> Budget:
    if seconds is not None and not 0 < seconds < math.inf:
        raise NcAccelError(f"the training time must be above 0 seconds, not {seconds}")
    return Budget.of(default_seconds(len(cube)) if seconds is None else seconds, progress)


def _fit_estimator(
    template: Template,
    cube: Cube,
    profile: Profile,
    rollups: Rollups,
    budget: Budget,
    seed: int,
    device: str,
    workload: Sequence[Request],
    fitter: Fitter | None = None,
) -> tuple[Estimator, Json]:
    seed = seed % 2**48 * 8  # Leaves room for each stage to have its own.
    # A quarter of the workload is kept back for calibration.
    seen, unseen = [request for i, request in enumerate(workload) if i % 4 != 3], workload[3::4]
    # The larger the cube, the dearer the exact labels that calibration needs.
    fitting = budget.share(0.76 if len(cube) < 10**7 else 0.5)
    with _without_denormals():
        network = (fitter or FITTERS[template.model])(template, cube, profile, fitting, seed, device, seen)
    calibration = calibrate(network, cube, rollups, profile, budget.share(0.9), seed + 2, unseen)
    estimator = Estimator.of(network, calibration, cube.dimensions, cube.measures)
    return estimator, assess(estimator, rollups, Examiner(cube, rollups, profile, seed + 4), budget)


def _without_empty_bins(cube: Cube) -> tuple[Cube, list[NDArray[np.intp]]]:
    """A cube that was read `like` a model keeps that model's bins. Also gives the places of those that are left."""
    rows = profile_of(cube).tensors
    kept = [np.flatnonzero(rows[f"rows.{d}"]) for d in range(len(cube.dimensions))]
    dimensions, columns = [], [Spill() for _ in kept]
    for dimension, held in zip(cube.dimensions, kept, strict=True):
        codes = [np.unique(axis.codes[held], return_inverse=True)[1].astype(np.int32) for axis in dimension.axes]
        dimensions.append(some_bins(dimension, held, codes))
    for piece in cube.slices():
        for column, held, bins in zip(columns, kept, piece.bins, strict=True):
            column.append(np.searchsorted(held, bins))
    return replace(cube, dimensions=tuple(dimensions), bins=tuple(column.finish() for column in columns)), kept


def _within(request: Request, places: Sequence[NDArray[np.int32]]) -> Request:
    """The request over only some bins. A filter that passes none of them, as past dates do, passes all instead."""
    masks = {}
    for d, mask in request.masks.items():
        own = mask[places[d]]
        masks[d] = own if own.any() else np.ones_like(own)
    groupings = {d: grouping.within(places[d])[0] for d, grouping in request.groupings.items()}
    return replace(request, masks=masks, groupings=groupings)


@contextmanager
def _without_denormals() -> Iterator[None]:
    """Products of many small factors end as denormals, which are many times slower."""
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


def _report(model: Model, cube: Cube, budget: Budget, device: str, progress: Progress | None) -> Json:
    if progress is not None:
        progress("checking", 1.0)
    return {
        "model": model.template.model,
        "periods": len(model.estimator.periods),
        "can_extend": can_extend(model),
        "rank": getattr(model.estimator.network, "rank", None),
        "network_bytes": model.estimator.nbytes,
        "rollup_bytes": model.rollups.nbytes,
        "rows": model.rows,
        "cells": len(cube),
        "device": device,
        "seconds": round(budget.used, 2),
    }
