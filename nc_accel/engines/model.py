"""Everything that one training produced."""

from dataclasses import dataclass
from datetime import datetime

from nc_accel.engines.estimator import Estimator
from nc_accel.engines.rollup import Rollups
from nc_accel.template.bins import Dimension, Measure
from nc_accel.template.source import Source
from nc_accel.template.spec import Template


@dataclass(frozen=True, eq=False)
class Model:
    template: Template
    source: Source
    dimensions: tuple[Dimension, ...]
    """In the template's order. Requests name a dimension by its position here."""
    measures: tuple[Measure, ...]
    rows: int
    trained_at: datetime
    """When the labels' snapshot was taken."""
    rollups: Rollups
    estimator: Estimator
    """The network with its calibration."""
    watermark: str | None = None
    """With `append_only`, that column's greatest value. The model holds the rows up to it, and those with NULL."""
