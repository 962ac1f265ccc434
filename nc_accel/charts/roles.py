"""A table's columns, sorted by the part that they can play in a chart, and weighted by what they offer."""

from functools import cached_property

import numpy as np

from nc_accel.charts.features import pearson
from nc_accel.charts.fields import Field, Role
from nc_accel.charts.grouping import Groups
from nc_accel.charts.table import Table
from nc_accel.template.source import words

MAX_COLUMNS = 16
"""For each part. Beyond these, a wide table's columns appear only in its most correlated pairs."""
MAX_TIMES = 4
_MAX_ALIAS_SEARCH = 50
"""The search compares every pair of columns."""

_AMOUNTS = {"amount", "count", "total", "sum", "quantity", "qty", "units", "sales", "revenue", "profit", "cost"}
_AMOUNTS |= {"spend", "volume", "population", "pop", "people", "votes", "visits", "views", "clicks", "cases"}
_RATIOS = {"per", "rate", "ratio", "avg", "average", "mean", "median", "percent", "pct", "share", "unit", "density"}


def is_additive(field: Field) -> bool:
    """Whether a total of the column means something. Only its name can tell; an average is the safe choice."""
    name = set(words(field.name))
    return bool(name & _AMOUNTS) and not name & _RATIOS


class Roles:
    def __init__(self, table: Table) -> None:
        self._fields = list(table.fields.values())
        self._explained: dict[tuple[Field, Field], float] = {}
        self._numbers = self._having(Role.MEASURE, Role.LEVEL)
        self.weight = {field.name: _filled(field) for field in self._fields}
        """From 0 to 1, by column."""
        self._weigh_numbers()
        self.measures = _best(self._numbers, [self.weight[field.name] for field in self._numbers])

        positions = self._having(Role.POSITION)
        self.times = (self._having(Role.TIME, Role.YEAR) + [f for f in positions if f.is_unique])[:MAX_TIMES]
        groups = self._having(Role.CATEGORY, Role.LABEL, Role.LEVEL) + [f for f in positions if not f.is_unique]
        self._aliases = _aliases(groups)
        groups = [field for field in groups if field.is_unique or field.name not in self._aliases]
        self.dimensions = _best(groups, [self.axis_weight(field) for field in groups])
        self.places = list(zip(self._having(Role.LONGITUDE), self._having(Role.LATITUDE), strict=False))
        self._discount_attributes()

    def _weigh_numbers(self) -> None:
        """Tables tend to lead with what they are about, and a near copy of an earlier column adds little."""
        for index, field in enumerate(self._numbers):
            self.weight[field.name] *= max(0.75, 1 - 0.015 * index) * (0.6 if field.role == Role.LEVEL else 1)
            if np.any(self._correlations[index, :index] > 0.97):
                self.weight[field.name] *= 0.6

    def _discount_attributes(self) -> None:
        """A number that a category fixes, as a product fixes its weight, describes the category and is no outcome."""
        repeated = [f for f in self.dimensions if f.role == Role.CATEGORY and len(f.present) >= 5 * f.distinct]
        for field in self.measures:
            if any(self.explained(category, field) > 0.95 for category in repeated):
                self.weight[field.name] *= 0.6

    def _having(self, *roles: Role) -> list[Field]:
        return [field for field in self._fields if field.role in roles]

    def axis_weight(self, field: Field) -> float:
        """A column's weight on the x axis."""
        if field in self.times:
            return _filled(field) * 0.8 ** self.times.index(field) * (0.7 if field.role == Role.POSITION else 1)
        if field.role not in (Role.CATEGORY, Role.LABEL, Role.LEVEL, Role.POSITION):
            return self.weight[field.name]
        weight = _filled(field) * (0.3 if field.name in self._aliases else 1)
        if field.role in (Role.LEVEL, Role.POSITION):
            return weight * (0.9 if field.distinct <= 31 else 0.6)
        if field.distinct > 30:
            return weight * (0.8 if field.distinct <= 1000 else 0.5)
        return weight * (0.85 if field.distinct == 2 else 1)

    @cached_property
    def _correlations(self) -> np.ndarray:
        """[numbers, numbers] The size of each linear correlation, with NULL taken as the mean."""
        if not self._numbers:
            return np.zeros((0, 0))
        centred = np.nan_to_num([(f.values - f.present.mean()) / np.ptp(f.present) for f in self._numbers])
        unit = centred / np.linalg.norm(centred, axis=1, keepdims=True)
        return np.abs(unit @ unit.T)

    @property
    def correlated(self) -> list[tuple[Field, Field]]:
        """The most correlated pairs among all the measures, however wide the table."""
        rows, columns = np.triu_indices(len(self._numbers), 1)
        best = np.argsort(-self._correlations[rows, columns], kind="stable")[:MAX_COLUMNS]
        return [(self._numbers[rows[pair]], self._numbers[columns[pair]]) for pair in best]

    @cached_property
    def comparable(self) -> list[list[str]]:
        """Sets of measures that can share an axis: their names share a word and their values a range."""
        by_word: dict[str, list[Field]] = {}
        for field in self.measures:
            for word in dict.fromkeys(words(field.name)):
                by_word.setdefault(word, []).append(field)
        sets = []
        for fields in by_word.values():
            sizes = [np.abs(field.present).mean() for field in fields]
            if 2 <= len(fields) <= 5 and max(sizes) <= 4 * min(sizes):
                sets.append([field.name for field in fields])
        return sets

    def entity(self, time: Field) -> Field | None:
        """The category, if any, whose every value has one row at each time."""
        if time.distinct > len(time.present) / 1.5:
            return None
        for field in self._having(Role.CATEGORY):
            groups = Groups([time.values, field.values])
            if groups.rows == len(groups.x) >= 0.5 * time.distinct * field.distinct:
                return field
        return None

    @cached_property
    def is_panel(self) -> bool:
        return any(self.entity(time) for time in self.times)

    def drifts(self, field: Field) -> bool:
        """Whether a series barely moves from one row to the next. Any two that drift are correlated."""
        if not self.times or not self.times[0].is_unique:
            return False
        values = field.values[self._chronology]
        values = values[~np.isnan(values)]
        return pearson(values[:-1], values[1:]) > 0.98

    @cached_property
    def _chronology(self) -> np.ndarray:
        return np.argsort(self.times[0].values)

    def explained(self, category: Field, measure: Field) -> float:
        """The share of the measure's variance that lies between the category's groups."""
        if (category, measure) not in self._explained:
            self._explained[category, measure] = (Groups([category.values]).effect(measure) or (0.0, 0.0))[0]
        return self._explained[category, measure]


def _filled(field: Field) -> float:
    """Falls as NULL, or any one value, takes over the column."""
    if not field.distinct:
        return 0.0
    commonest = field.counts.max() / len(field.present)
    return float((len(field.present) / len(field.values)) ** 0.5 * min(1.0, 0.3 + 3.5 * (1 - commonest)))


def _best(fields: list[Field], weights: list[float]) -> list[Field]:
    """The weightiest, in their own order."""
    return [fields[index] for index in sorted(np.argsort(-np.array(weights), kind="stable")[:MAX_COLUMNS])]


def _aliases(fields: list[Field]) -> set[str]:
    """The columns that group the rows just as an earlier one does, as with a name and its code."""
    return {
        field.name
        for index, field in enumerate(fields[:_MAX_ALIAS_SEARCH])
        if any(_same_groups(field, earlier) for earlier in fields[:index])
    }


def _same_groups(one: Field, other: Field) -> bool:
    return one.distinct == other.distinct and len(Groups([one.values, other.values]).x) == one.distinct
