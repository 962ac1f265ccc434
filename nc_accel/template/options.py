"""The template's tables for the models from the papers: `[neuralcubes]`, and LVI's `[views.NAME]`."""

from collections.abc import Collection, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StrictBool, StrictInt, model_validator

Width = Annotated[StrictInt, Field(ge=1, le=4096)]
Weight = Annotated[float, Field(ge=0, strict=True)]
Share = Annotated[float, Field(ge=0, le=1, strict=True)]

HEIGHT = 1 / 200
"""One pixel of a chart that is 200 high."""
COLOUR = 1 / 5
SIZE = 1 / 50


class _Options(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: Any) -> Any:
        if not isinstance(data, Mapping | cls):
            raise ValueError(f"{data!r} is not a table")
        for key in data if isinstance(data, Mapping) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key}; the keys here are {', '.join(cls.model_fields)}")
        return data


class NeuralCubesSpec(_Options):
    """Layers are lists of widths."""

    pairs: tuple[tuple[str, str], ...] | None = None
    """Dimensions that share a branch, such as a map's. By default, neighbours named like longitude and latitude."""
    encoder: tuple[Width, ...] = Field(default=(64, 24), min_length=1, max_length=8)
    """From a selection to its embedding, which is the last."""
    pair_encoder: tuple[Width, ...] = Field(default=(192, 64), min_length=1, max_length=8)
    projector: tuple[Width, ...] = Field(default=(20,), max_length=8)
    """Between the embedding and the two latent coordinates. The decoder mirrors this and the encoder."""
    regressor: tuple[Width, ...] = Field(default=(128, 64), min_length=1, max_length=8)
    l1: Weight = 1.0
    l2: Weight = 0.001
    reconstruction: Weight = 0.05
    ranges: Literal["length-first", "start-first"] = "length-first"
    brushed: Share = 0.5
    """The share of states with a range on every axis, as in the paper. The others have a few filters of any kind."""
    states: Annotated[StrictInt, Field(ge=1)] = 100_000
    """The most states to train on."""
    batch: Width = 32
    """States in a mini-batch."""
    schedule: Literal["soap", "adam", "adam-sgd"] = "soap"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.l1 and not self.l2:
            raise ValueError("l1 and l2 are both 0, so nothing would be learned; raise one")
        paired = [name for pair in self.pairs or () for name in pair]
        if len(set(paired)) < len(paired):
            raise ValueError("pairs must name each dimension at most once")
        return self

    def check_names(self, dimensions: Mapping[str, Any]) -> None:
        for name in (name for pair in self.pairs or () for name in pair):
            if name not in dimensions:
                raise ValueError(f"neuralcubes.pairs names {name!r}, which is not a dimension")
            if dimensions[name].grain or dimensions[name].parts:
                raise ValueError(f"neuralcubes.pairs names {name!r}, but a time with a grain or parts cannot be paired")


class ViewSpec(_Options):
    """A chart with a feature (a bar, a point, a tile) for each combination of `by`, under selections on `select`."""

    mark: Literal["histogram", "line", "heatmap", "scatter"] = "histogram"
    select: tuple[str, ...] = Field(min_length=1, max_length=6)
    by: tuple[str, ...] = ()
    measures: tuple[str, ...] = ()
    """A scatter's are x, y and perhaps the size."""
    deviation: Share | None = None
    """As a share of the tallest value. By default, what the mark can show."""
    summed: StrictBool | None = None
    """Whether to learn the summed-area table, for ranges, or the plain table, for single bins, as a scatter does."""
    input: Literal["one-hot", "embedding"] | None = None
    embedding: Width | None = None
    hidden: tuple[Width, ...] | None = Field(default=None, max_length=3)
    head: Literal["regression", "classifier"] = "regression"
    l1: Weight = 0.0
    l2: Weight = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        named = (*self.select, *self.by)
        if len(set(named)) < len(named) or len(set(self.measures)) < len(self.measures):
            raise ValueError("select, by and measures must name each column once")
        if self.mark == "heatmap" and len(self.by) != 2:
            raise ValueError("a heatmap needs two dimensions in by")
        if self.mark == "scatter" and len(self.measures) not in (2, 3):
            raise ValueError("a scatter needs two or three measures: x, y and perhaps the size")
        if self.input == "one-hot" and self.embedding is not None:
            raise ValueError('embedding is the width of input = "embedding"; remove one of them')
        return self

    def check_names(self, view: str, dimensions: Collection[str], measures: Collection[str]) -> None:
        for name in (*self.select, *self.by):
            if name not in dimensions:
                raise ValueError(f"views.{view} names {name!r}, which is not a dimension")
        for name in self.measures:
            if name not in measures:
                raise ValueError(f"views.{view} names {name!r}, which is not among the template's measures")

    def deviation_of(self, measure: str | None) -> float:
        """What the feature set of a measure, or of the rows, may be off by."""
        if self.deviation is not None:
            return self.deviation
        if self.mark == "scatter" and self.measures[2:] == (measure,):
            return SIZE
        return COLOUR if self.mark == "heatmap" else HEIGHT
