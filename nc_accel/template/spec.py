"""The template as its author writes it."""

import math
import re
from datetime import timedelta
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StrictFloat, StrictInt, field_validator, model_validator

from nc_accel.template.options import NeuralCubesSpec, ViewSpec

Grain = Literal["minute", "hour", "day", "week", "month", "quarter", "year"]
Part = Literal["minute", "hour", "dow", "isodow", "day", "doy", "week", "month", "quarter", "year"]
Number = StrictInt | StrictFloat

_BYTES = {"b": 1, "kb": 2**10, "mb": 2**20, "gb": 2**30}
_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}


def _quantity(text: str, units: dict[str, int], example: str) -> float:
    match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*([a-z]*)\s*", text.lower())
    if match and (match[2] in units or (not match[2] and float(match[1]) == 0)):
        return float(match[1]) * units.get(match[2], 0)
    raise ValueError(f'{text!r} is not a number with a unit ({", ".join(units)}), such as "{example}"')


class DimensionSpec(BaseModel):
    """How one column is cut into bins. With no key set, each value is a bin."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    step: Number | None = None
    bins: StrictInt | None = None
    range: tuple[Number, Number] | None = None
    grain: Grain | None = None
    parts: tuple[Part, ...] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = [key for key in ("step", "bins", "grain", "parts") if getattr(self, key) is not None]
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} exclude each other; keep one")
        if self.step is not None and not 0 < self.step < math.inf:
            raise ValueError(f"step must be above 0, not {self.step}")
        if self.bins is not None and self.bins < 1:
            raise ValueError(f"bins must be at least 1, not {self.bins}")
        if self.range is not None and self.step is None and self.bins is None:
            raise ValueError("range needs step or bins")
        if self.range is not None and not self.range[0] < self.range[1]:
            raise ValueError(f"range must be [low, high] with low below high, not {list(self.range)}")
        if self.parts is not None and (not self.parts or len(set(self.parts)) < len(self.parts)):
            raise ValueError("parts must name at least one part, each once")
        return self

    @property
    def by_value(self) -> bool:
        """Whether each value is a bin of its own."""
        return self.step is None and self.bins is None and self.grain is None and self.parts is None


class Template(BaseModel):
    """A table, the columns to filter and group it by, and the columns to aggregate."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    name: str = Field(min_length=1, max_length=200)
    table: str = Field(min_length=1)
    """As written in SQL: `flights`, `public.flights`, `"Sales"."Order Lines"`."""
    measures: tuple[str, ...] = ()
    dimensions: dict[str, DimensionSpec] = Field(min_length=1)
    model: Literal["product", "neuralcubes", "lvi"] = "product"
    max_size: str = "32MB"
    time_zone: str | None = None
    max_staleness: str | None = None
    append_only: str | None = None
    neuralcubes: NeuralCubesSpec | None = None
    views: dict[str, ViewSpec] | None = None

    @model_validator(mode="after")
    def _check_model(self) -> Self:
        for key, model in (("neuralcubes", "neuralcubes"), ("views", "lvi")):
            if getattr(self, key) is not None and self.model != model:
                raise ValueError(f'[{key}] is only for model = "{model}"; set that, or remove it')
        if self.neuralcubes:
            self.neuralcubes.check_names(self.dimensions)
        for name, view in (self.views or {}).items():
            view.check_names(name, self.dimensions, self.measures)
        return self

    @field_validator("max_size")
    @classmethod
    def _check_size(cls, text: str) -> str:
        _quantity(text, _BYTES, "32MB")
        return text

    @field_validator("max_staleness")
    @classmethod
    def _check_staleness(cls, text: str | None) -> str | None:
        if text is not None:
            _quantity(text, _SECONDS, "1h")
        return text

    @property
    def max_bytes(self) -> int:
        """The room for rollups."""
        return int(_quantity(self.max_size, _BYTES, "32MB"))

    @property
    def max_age(self) -> timedelta | None:
        """How old a model of a changed table may be."""
        if self.max_staleness is None:
            return None
        return timedelta(seconds=_quantity(self.max_staleness, _SECONDS, "1h"))
