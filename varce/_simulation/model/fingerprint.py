"""A few numbers by which a checkpoint knows a model's scenarios or draws again.

Quantities are compared by name, within what another machine's rounding may change.
"""

from __future__ import annotations

import json
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from varce._base.fields import Finite, NonNegative, load_record
from varce._base.types import Array, Floats
from varce._input.containers import is_dataframe
from varce._simulation.model.objects import (
    Kind,
    attributes_of,
    entries_of,
    is_own_table,
    kind_of,
    size_of,
)
from varce._simulation.model.scenarios import fields_of, is_columns, named_parts

_CHUNK = 2**16  # Values that are summed at a time.
_DEEPEST = 8  # Levels of nesting that are looked into.
_MOST_PLACES = 64  # In a longer row, the entries count as one quantity.
_LARGE = 2**10  # An object of this size counts once, however many scenarios refer to it.
_LARGEST = 1e300  # A sum of larger numbers could overflow, so they count as infinite.


class Tolerance(NamedTuple):
    of_spread: float
    of_magnitude: float


_EXACT = Tolerance(0, 1e-14)  # But for the rounding of the sums.
# By the bytes of a float. That of doubles allows for some steps in single precision.
_TOLERANCES = {2: Tolerance(1e-2, 1e-2), 4: Tolerance(1e-4, 4e-6), 8: Tolerance(1e-6, 1e-12)}


class Quantity(NamedTuple):
    """One named quantity, over all scenarios."""

    size: int
    mean: Finite
    wave: Finite  # A sum with another weight for each place, which a change of order moves.
    slack: NonNegative  # How far rounding could move either.
    varies: bool

    @staticmethod
    def of(values: Floats, tolerance: Tolerance) -> Quantity:
        if not values.any():
            return Quantity(values.size, 0.0, 0.0, 0.0, False)
        low, high = float(values.min()), float(values.max())
        magnitude, origin = max(-low, high), float(values[0])
        sums = np.zeros(4)
        for start in range(0, values.size, _CHUNK):
            gaps = (values[start : start + _CHUNK] - origin) / magnitude
            weights = np.cos(np.arange(start, start + gaps.size))
            weights += np.sign(weights)  # So that none is near 0.
            sums += [each.sum() for each in (gaps, gaps * gaps, gaps * weights, weights)]
        mean, square, product, weight = (sums / values.size).tolist()
        wave = (product - mean * weight) * values.size**0.5 / 2
        slack = tolerance.of_spread * max(square - mean**2, 0) ** 0.5 + tolerance.of_magnitude
        return Quantity(
            values.size, origin + mean * magnitude, wave * magnitude, slack * magnitude, low < high
        )

    def matches(self, other: Quantity) -> bool:
        gap = max(abs(self.mean - other.mean), abs(self.wave - other.wave))
        return self.size == other.size and gap <= max(self.slack, other.slack)


class Fingerprint(dict[str, Quantity]):
    @staticmethod
    def of(scenarios: Any, k: int) -> Fingerprint:
        """Returns the fingerprint of k scenarios, or of a dict of tables with k rows."""
        found = Fingerprint()
        for name, array in quantities_of(scenarios, k):
            values, tolerance = _as_numbers(array)
            finite = (values <= _LARGEST) & (values >= -_LARGEST)
            if not finite.all():
                kinds = np.where(finite, 0, np.nan_to_num(np.sign(values), nan=2))
                found[f"{name} (not finite)"] = Quantity.of(kinds, _EXACT)
                values = np.where(finite, values, 0)
            found[name] = Quantity.of(values, tolerance)
        return found

    def difference(self, other: Fingerprint) -> str | None:
        """Returns the name of a quantity in which they differ, or None if there is none."""
        for name in sorted(self.keys() | other.keys()):
            if name not in self or name not in other or not self[name].matches(other[name]):
                return name
        return None

    @property
    def varies(self) -> bool:
        return any(quantity.varies for quantity in self.values())

    @property
    def checksum(self) -> int:
        """Equal for equal bits."""
        return zlib.crc32(json.dumps(self, sort_keys=True).encode())

    @staticmethod
    def load(stored: Any) -> Fingerprint:
        """Returns a fingerprint from its JSON. Call this inside `reading`."""
        return Fingerprint({name: load_record(Quantity, each) for name, each in stored.items()})


def quantities_of(scenarios: Any, k: int) -> Iterator[tuple[str, Array]]:
    """Yields the name and the values of each quantity in k scenarios."""
    return _Reader().batch("", scenarios, k)


def _as_numbers(array: Array) -> tuple[Floats, Tolerance]:
    if array.dtype.kind in "mM":
        microseconds = array.astype(f"{array.dtype.kind}8[us]").view(np.int64)
        return np.where(np.isnat(array), np.nan, microseconds), _EXACT
    with np.errstate(over="ignore"):
        values = np.asarray(array, np.float64)
        if array.dtype.kind != "f":
            return values, _EXACT
        # A double can have been worked out in single precision, unless it is a mere count.
        some = values[:_CHUNK]
        is_count = np.array_equal(some, some.clip(-(2**24), 2**24).round(), equal_nan=True)
        was_single = np.array_equal(some, some.astype(np.float32), equal_nan=True) and not is_count
    return values, _TOLERANCES[min(array.itemsize, 4 if was_single else 8)]


class _Reader:
    """Takes scenarios apart into named arrays of one dimension."""

    def __init__(self) -> None:
        self._seen: dict[int, tuple[int, Any]] = {}

    def batch(self, name: str, scenarios: Any, k: int) -> Iterator[tuple[str, Array]]:
        if named := _tried(_columns, scenarios, k):
            for key, part in named.items():
                yield from self.batch(_within(name, key), part, k)
        elif (array := _tried(_array_of, scenarios)) is not None:
            yield from self._array(name, array, _DEEPEST)
        else:
            listed = type(scenarios) in (list, tuple)
            yield from self._items(name, list(scenarios) if listed else [scenarios], _DEEPEST)

    def _array(self, name: str, array: Array, depth: int) -> Iterator[tuple[str, Array]]:
        width = int(np.prod(array.shape[1:]))
        if array.dtype.names or array.dtype.kind == "c":
            parts = {key: array[key] for key in array.dtype.names or ()}
            for key, part in (parts or {"real": array.real, "imag": array.imag}).items():
                yield from self._array(_within(name, key), part, depth)
        elif array.ndim > 1 and width <= _MOST_PLACES:
            for place, column in enumerate(array.reshape(len(array), width).T):
                yield from self._array(_within(name, place), column, depth)
        elif array.dtype.kind in "biufmM":
            yield name, array.ravel()
        else:
            yield from self._items(name, array.ravel().tolist(), depth)

    def _items(self, name: str, items: Sequence[Any], depth: int) -> Iterator[tuple[str, Array]]:
        kinds = set(map(type, items))
        if all(issubclass(kind, Real | np.bool_) for kind in kinds):
            array = np.array(items)
            yield name, array if array.dtype != object else _codes(map(str, items))
            return
        parts: defaultdict[Any, list[Any]] = defaultdict(list)
        labels, arrays = [], []
        for item in items:
            if isinstance(item, Real | np.bool_):
                parts["number"].append(item)
                labels.append("")
            elif (label := _tried(self._label, item, depth)) is not None:
                labels.append(label)
            elif (array := _tried(_array_of, item)) is not None:
                labels.append(str(array.shape))
                arrays.append(array)
            else:
                entries = _tried(_entries, item) or []
                labels.append(str(len(entries)))
                for key, value in entries:
                    parts[key].append(value)
        if len(set(labels)) > 1 or not (parts or arrays):
            yield f"{name} (label)" if parts or arrays else name, _codes(labels)
        if arrays:
            yield from self._array(_within(name, "array"), _stacked(arrays), depth - 1)
        for key, values in parts.items():
            yield from self._items(_within(name, key), values, depth - 1)

    def _label(self, item: Any, depth: int) -> str | None:
        """Returns a text that stands for it, or None if it is to be taken apart."""
        kind = kind_of(item)
        if isinstance(item, Set):
            return str(sorted(self._label(each, 0) or "" for each in item))
        if _is_distribution(item):
            return None if depth > 0 else type(item).__name__
        if kind is Kind.CONSTANT:
            text = str(item) if type(item).__module__ != "logging" else ""
            return type(item).__name__ if " at 0x" in text.lower() or callable(item) else text
        if kind is Kind.OPAQUE or depth <= 0:
            return type(item).__name__
        is_object = kind is Kind.MUTABLE and not isinstance(item, dict | list)
        if is_object or is_own_table(item) or size_of(item) > _LARGE:
            if id(item) in self._seen:
                return f"as number {self._seen[id(item)][0]}"
            self._seen[id(item)] = len(self._seen), item
        return None


def _tried(look: Callable[..., Any], *arguments: Any) -> Any:
    """Returns None if an object refuses the look, which it can do in any way."""
    with suppress(Exception):
        return look(*arguments)


def _columns(scenarios: Any, k: int) -> dict[str, Any] | None:
    return (
        named_parts(scenarios, k) if is_columns(scenarios, k) or is_dataframe(scenarios) else None
    )


def _array_of(item: Any) -> Array | None:
    return np.asarray(item) if hasattr(item, "__array__") and not is_dataframe(item) else None


def _is_distribution(item: Any) -> bool:
    cls = type(item)
    return cls.__module__.startswith("scipy.stats.") and (
        hasattr(cls, "rvs") or hasattr(cls, "sample")
    )


def _entries(item: Any) -> list[tuple[Any, Any]]:
    """Returns its parts by name. Those of a long or unnamed collection share one."""
    if _is_distribution(item):
        if not hasattr(item, "kwds"):
            return [("law", getattr(item, "name", None) or str(item))]
        return [("law", getattr(item.dist, "name", "")), *enumerate(item.args), *item.kwds.items()]
    if is_dataframe(item):
        return list((named_parts(item, len(item)) or {}).items())
    if isinstance(item, Mapping) and not all(isinstance(key, str | int) for key in item):
        return [("entry", pair) for pair in item.items()]
    named = fields_of(item) if isinstance(item, Mapping) or hasattr(item, "_fields") else {}
    listed = [] if named else entries_of(item)
    places = range(len(listed)) if len(listed) <= _MOST_PLACES else ["entry"] * len(listed)
    own = attributes_of(item) if kind_of(item) is Kind.MUTABLE and not named else {}
    return [*named.items(), *zip(places, listed, strict=True), *own.items()]


def _stacked(arrays: list[Array]) -> Array:
    if len({array.dtype for array in arrays}) > 1:
        arrays = [array.astype(object) for array in arrays]
    if len({array.shape for array in arrays}) == 1:
        return np.stack(arrays)
    return np.concatenate([array.ravel() for array in arrays])


def _codes(texts: Any) -> Array:
    return np.array([zlib.crc32(text.encode(errors="replace")) for text in texts], np.int64)


def _within(name: str, key: Any) -> str:
    return f"{name}.{key}" if name else str(key)
