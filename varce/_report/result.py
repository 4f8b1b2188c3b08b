"""The contract that every result keeps."""

from __future__ import annotations

import datetime
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from varce._base import storage
from varce._base.fields import dump_record, load_record
from varce._base.names import as_python, listed, quoted
from varce._base.types import Array
from varce._report.cautions import Caution
from varce._report.intervals import ConfidenceInterval
from varce._report.text import IN_BRIEF, Section, as_html, as_text

_PLAIN_LABELS = (str, bool, datetime.date, datetime.time, datetime.timedelta)


class Figure(NamedTuple):
    """One quantity of a result's table. Its numbers have an axis for each column of labels."""

    quantity: Hashable
    estimate: Any
    interval: ConfidenceInterval


def limits_of(figures: Sequence[Figure]) -> dict[str, Any]:
    """Returns their limits under the keys that `to_dict` gives them."""
    return {
        f"{quantity}_{side}": limit
        for quantity, _, interval in figures
        for side, limit in zip(("low", "high"), interval, strict=True)
    }


class Result(ABC):
    """Each subclass is a frozen dataclass. It says what to report, and its fields are stored."""

    _HEADLINE_ADDS_UP: ClassVar[bool] = False  # Whether `_headline` gives the parts of a variance.

    def __post_init__(self) -> None:
        for value in vars(self).values():
            for array in value if isinstance(value, tuple) and hasattr(value, "_make") else [value]:
                if isinstance(array, np.ndarray):
                    array.flags.writeable = False

    @cached_property
    def cautions(self) -> tuple[str, ...]:
        """Each reason found to distrust this result, with what to do about it."""
        return tuple(caution.text for caution in self._cautions)

    def summary(self) -> str:
        """Returns a report for people. A negative estimate of a variance counts as 0 there.

        Returns
        -------
        str
        """
        return as_text(self._report(full=True))

    def to_table(self, confidence_level: float = 0.95) -> dict[str, Any]:
        """Returns equal columns for any dataframe library, with a row for each figure.

        Parameters
        ----------
        confidence_level : float

        Returns
        -------
        dict
            "quantity"; "output", "input" or "group" where they apply; "estimate", "low" and "high".
            An unbiased estimate can be negative, and so lie below its interval.
        """
        return self._table_of(self._figures(confidence_level))

    def _table_of(self, figures: Sequence[Figure]) -> dict[str, Any]:
        labels = {**self._labels(), "quantity": [figure.quantity for figure in figures]}
        rows = list(product(*map(as_column, labels.values())))
        columns = dict(zip(labels, map(list, zip(*rows, strict=True)), strict=True))
        numbers = np.stack([[each.estimate, *each.interval] for each in figures], -1).reshape(3, -1)
        named = zip(("estimate", "low", "high"), numbers, strict=True)
        return {"quantity": columns.pop("quantity"), **columns, **dict(named)}

    def to_dict(self) -> dict[str, Any]:
        """Returns the public values for strict JSON. NaN and infinity are None, and times are text.

        The default 95% intervals are under keys that end in "_low" and "_high".

        Returns
        -------
        dict
        """
        return _as_json(self._public_values())

    @property
    @abstractmethod
    def _cautions(self) -> tuple[Caution, ...]: ...

    @abstractmethod
    def _report(self, full: bool) -> list[Section]:
        """Returns the sections of the summary, or of the brief repr."""

    @abstractmethod
    def _figures(self, level: float) -> Sequence[Figure]: ...

    def _labels(self) -> Mapping[str, Sequence[Any] | Array]:
        """Returns the labels along each axis of the figures, by the name of their column."""
        return {}

    def _headline(self) -> dict[Hashable, float]:
        """Returns the few numbers that stand for it in a list of many results."""
        figures = self._figures(0.95)
        return {each.quantity: each.estimate for each in figures if np.ndim(each.estimate) == 0}

    @classmethod
    def _cautions_of(cls, results: Sequence[Self]) -> list[tuple[Caution, ...]]:
        """Returns those of each. A class that can work on many at once overrides this."""
        return [result._cautions for result in results]

    @classmethod
    def _tables_of(cls, results: Sequence[Self], level: float) -> list[dict[str, Any]]:
        """Returns the same for `to_table`."""
        return [result.to_table(level) for result in results]

    @abstractmethod
    def _public_values(self) -> dict[str, Any]: ...

    def _dump(self) -> dict[str, Any]:
        """Returns its stored form, which docs/formats.md describes."""
        return dump_record(self, np.ndarray.tolist)

    @classmethod
    def _load(cls, stored: dict[str, Any]) -> dict[str, Any]:
        """Returns its fields from its stored form."""
        return vars(load_record(cls, stored))

    def __repr__(self) -> str:
        return as_text(self._report(full=False), "\n")

    def _repr_html_(self) -> str:
        return as_html(self._report(full=False))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and _is_same(self._dump(), other._dump())

    def __hash__(self) -> int:
        plain = (value for value in vars(self).values() if isinstance(value, int | float | str))
        return hash(frozenset(map(str, plain)))

    def __getstate__(self) -> dict[str, Any]:
        return self._dump() | {"format": storage.FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        kind = type(self).__name__
        storage.check_format(state, f"the pickled {kind}")
        with storage.reading(f"the pickled {kind}"):
            if state["format"] < storage.FORMAT:
                from varce._legacy.results import upgraded

                state = upgraded(kind, state)
            vars(self).update(self._load(state))
        self.__post_init__()


class Places:
    """Finds one of several names by its position, by itself, or by its text."""

    def __init__(self, names: Sequence[Hashable], what: str = "outputs") -> None:
        self._names, self._what = names, what
        self._places: dict[Hashable, int] = {str(name): i for i, name in enumerate(names)}
        self._places |= {name: i for i, name in enumerate(names)}

    def __contains__(self, key: object) -> bool:
        return isinstance(key, Hashable) and key in self._places

    def __getitem__(self, key: Any) -> int:
        count, is_whole = len(self._names), hasattr(key, "__index__")
        if is_whole and -count <= operator.index(key) < count:
            place = operator.index(key) % count
            if self._places.get(key, place) != place:
                raise KeyError(
                    f"{key} is both a position and the name of another of the {self._what}. Use "
                    f'result["{key}"] for the name, or list(result)[{key}] for the position.'
                )
            return place
        if key in self:
            return self._places[key]
        message = (
            f"{quoted(key)} is neither the name nor the position of one of {count} {self._what}: "
            + listed(self._names, IN_BRIEF)
        )
        raise IndexError(message) if is_whole else KeyError(message)


def as_column(labels: Sequence[Any] | Array) -> list[Any]:
    """Returns plain values of one type, or else their texts, since polars and Arrow need that."""
    items = list(map(as_python, labels))
    kinds = set(map(type, items))
    is_plain = kinds <= {int, float} or (len(kinds) == 1 and isinstance(items[0], _PLAIN_LABELS))
    return items if is_plain else list(map(str, items))


def _as_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_json(each) for key, each in value.items()}
    if isinstance(value, np.ndarray):
        value = list(value) if value.dtype.kind in "mM" else value.tolist()
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_as_json, value))
    value = as_python(value)
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else str(value)


def _is_same(one: Any, other: Any) -> bool:
    """Whether two stored forms are equal, with NaN equal to itself."""
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return np.array_equal(one, other, equal_nan=one.dtype.kind == other.dtype.kind == "f")
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_is_same(one[key], other[key]) for key in one)
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(_is_same, one, other))
    if isinstance(one, np.ndarray) or isinstance(other, np.ndarray):
        return False
    return bool(one == other or (one != one and other != other))
