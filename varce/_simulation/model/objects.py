"""Looks into Python objects and copies them, without calling any of their own methods.

`copy.deepcopy` would not do. It copies random generators, so that every draw would get the same
noise, and it leaves shared the cells of a dataframe and the memory behind polars and Arrow.
"""

from __future__ import annotations

import array
import copy
import datetime
import enum
import gc
import logging
import numbers
import operator
import pathlib
import pickle
import random
import types
import uuid
import zlib
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Container, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

import numpy as np

from varce._input.containers import is_data_array, is_dataframe, library_of

_IMMUTABLE = (
    *(type(None), numbers.Number, np.bool_, str, bytes, range, slice, enum.Enum, np.dtype),
    *(datetime.date, datetime.time, datetime.timedelta, np.datetime64, pathlib.PurePath, uuid.UUID),
)
_CODE = (type, types.FunctionType, types.BuiltinFunctionType, types.ModuleType, logging.Logger)
_GENERATORS = (
    *(np.random.Generator, np.random.RandomState, np.random.BitGenerator, np.random.SeedSequence),
    random.Random,
)
_MUTABLE_BASES = (OrderedDict, defaultdict, dict, list, deque, set, types.SimpleNamespace)
_OBJECT_COST, _ENTRY_COST = 256, 8  # Of a copy, in numbers of an array.
SCALARS = {float, int, str, bool, type(None), np.float64}
_DATA_LIBRARIES = ("pandas", "polars", "pyarrow", "xarray", "torch")


class Kind(enum.Enum):
    CONSTANT = enum.auto()  # Is never copied: it cannot change, or it is code or a generator.
    DATA = enum.auto()  # An array, a column or a dataframe.
    FROZEN = enum.auto()  # Is made whole from its parts, as a tuple is.
    MUTABLE = enum.auto()  # Has entries and attributes that can be set one by one.
    OPAQUE = enum.auto()  # Has state that Python cannot see, or a resource to release.


def kind_of(item: Any) -> Kind:
    cls: type = type(item)
    return Kind.OPAQUE if cls is types.FunctionType and item.__closure__ else _kind_of_class(cls)


@lru_cache(maxsize=1024)
def _kind_of_class(cls: type) -> Kind:
    library = cls.__module__.partition(".")[0]
    if issubclass(cls, (*_IMMUTABLE, *_CODE, *_GENERATORS)) or is_distribution(cls):
        return Kind.CONSTANT
    if issubclass(cls, np.ndarray | np.void | array.array | bytearray):
        return Kind.DATA
    if library in _DATA_LIBRARIES and hasattr(cls, "__len__"):
        return Kind.DATA
    if issubclass(cls, tuple | frozenset | partial | types.MethodType | types.MappingProxyType):
        return Kind.FROZEN
    if hasattr(cls, "__del__"):
        return Kind.OPAQUE
    try:
        _blank(cls)
    except TypeError:  # It has a compiled base.
        is_constant = library in _DATA_LIBRARIES or "__call__" in dir(cls)
        return Kind.CONSTANT if is_constant else Kind.OPAQUE
    return Kind.MUTABLE


def is_distribution(cls: type) -> bool:
    """Whether it is one of SciPy's, which are slow to copy and are not changed in use."""
    return cls.__module__.startswith("scipy.stats.") and (
        hasattr(cls, "rvs") or hasattr(cls, "sample")
    )


@lru_cache(maxsize=1024)
def is_simple(cls: Any) -> bool:
    """Whether its instances are namedtuples, or have nothing but a `__dict__`."""
    if issubclass(cls, tuple):
        return hasattr(cls, "_make") and not cls.__dictoffset__
    mutable = _kind_of_class(cls) is Kind.MUTABLE and not issubclass(cls, _MUTABLE_BASES)
    return mutable and bool(cls.__dictoffset__) and not _slots_of(cls)


def is_plain_data(item: Any) -> bool:
    """Whether it is a container or an array. A model may know any other object by its identity."""
    return kind_of(item) is Kind.DATA or isinstance(item, (*_MUTABLE_BASES, tuple))


def is_pandas_data(item: Any) -> bool:
    return library_of(item) == "pandas" and hasattr(item, "iloc")


def attributes_of(item: Any) -> dict[str, Any]:
    """Returns those in its `__dict__` and its slots."""
    cls: type = type(item)
    own = vars(item) if cls.__dictoffset__ else {}
    found = {} if own is item else dict(own)
    for name, slot in _slots_of(cls):
        with suppress(AttributeError):  # It was never set.
            found[name] = slot.__get__(item)
    return found


@lru_cache(maxsize=1024)
def _slots_of(cls: type) -> list[tuple[str, Any]]:
    return [
        (name, member)
        for base in cls.__mro__
        if "__slots__" in vars(base)
        for name, member in vars(base).items()
        if isinstance(member, types.MemberDescriptorType)
    ]


def entries_of(item: Any) -> list[Any]:
    """Returns what it holds apart from attributes: keys and values, items, or cells."""
    if isinstance(item, dict):
        return [*dict.keys(item), *dict.values(item)]
    for base in (list, tuple, deque, set, frozenset):
        if isinstance(item, base):
            return list(base.__iter__(item))  # type: ignore[arg-type]
    if isinstance(item, types.MappingProxyType):
        return list(item.values())
    if isinstance(item, types.MethodType):
        return [item.__self__]
    if isinstance(item, types.FunctionType):
        return [each for cell in item.__closure__ or () for each in gc.get_referents(cell)]
    if isinstance(item, partial):
        return [item.func, item.args, item.keywords]
    return [cell for column in _object_columns(item) for cell in column.flat]


def parts_of(item: Any) -> list[Any]:
    """Returns all that a copy of it would have to copy in turn."""
    kind = kind_of(item)
    if kind is Kind.MUTABLE:
        return [*entries_of(item), *attributes_of(item).values()]
    return entries_of(item) if kind is not Kind.CONSTANT else []


def reached_from(start: Any, ends: Container[int] = ()) -> Iterator[Any]:
    """Yields it, and each object within it that could change, short of the IDs in `ends`."""
    waiting, seen = [start], {id(start)}
    while waiting:
        yield (item := waiting.pop())
        for part in parts_of(item):
            if id(part) not in seen and kind_of(part) is not Kind.CONSTANT and id(part) not in ends:
                seen.add(id(part))
                waiting.append(part)


def _object_columns(item: Any) -> Iterator[np.ndarray[Any, Any]]:
    if isinstance(item, np.ndarray) and item.dtype.hasobject:
        fields = [item[name] for name in item.dtype.names] if item.dtype.names else [item]
        yield from (np.asarray(field) for field in fields if field.dtype == object)
    elif is_pandas_data(item):
        columns = (column for _, column in item.items()) if is_dataframe(item) else [item]
        yield from (np.asarray(column) for column in columns if column.dtype == object)


class DeepCopy:
    """Copies objects, and all that they hold but for those whose IDs are in `shared`.

    What was one object stays one: `copies` has each copy, by the ID of its original.
    """

    def __init__(self, shared: Container[int] = (), copies: dict[int, Any] | None = None) -> None:
        self._shared, self.copies = shared, copies or {}
        self._unfilled: list[tuple[Any, Any]] = []

    def __call__(self, item: Any) -> Any:
        result = self._start(item)
        while self._unfilled:  # A long chain of objects would be too deep for recursion.
            self._fill(*self._unfilled.pop())
        return result

    def _start(self, item: Any) -> Any:
        """Returns its copy, which may be blank as yet."""
        kind = kind_of(item)
        if kind is Kind.CONSTANT or kind is Kind.OPAQUE or id(item) in self._shared:
            return item
        if id(item) not in self.copies:
            if kind is Kind.MUTABLE:
                self.copies[id(item)] = _blank(type(item))
                self._unfilled.append((item, self.copies[id(item)]))
            elif kind is Kind.DATA:
                self.copies[id(item)] = copy_data(item, self._start)
            else:
                self.copies[id(item)] = self._rebuilt(item)
        return self.copies[id(item)]

    def _key(self, key: Any) -> Any:
        """Returns a key's copy. One hashed by value is shared, since a blank copy has no hash."""
        if kind_of(key) is Kind.MUTABLE and type(key).__hash__ is not vars(object)["__hash__"]:
            return key
        return tuple(map(self._key, key)) if type(key) is tuple else self._start(key)

    def _rebuilt(self, item: Any) -> Any:
        before = entries_of(item)
        parts = list(map(self._key if isinstance(item, frozenset) else self._start, before))
        if isinstance(item, types.MappingProxyType):
            return types.MappingProxyType(dict(zip(item, parts, strict=True)))
        if all(map(operator.is_, parts, before)):
            return item
        if isinstance(item, types.MethodType):
            return types.MethodType(item.__func__, *parts)
        if isinstance(item, partial):
            return partial(parts[0], *parts[1], **{k: self._start(v) for k, v in before[2].items()})
        base: Any = tuple if isinstance(item, tuple) else frozenset
        return base.__new__(type(item), parts)

    def _fill(self, item: Any, blank: Any) -> None:
        if isinstance(item, dict):
            base: Any = OrderedDict if isinstance(item, OrderedDict) else dict
            for key, value in base.items(item):
                base.__setitem__(blank, self._key(key), self._start(value))
            if isinstance(item, defaultdict):
                object.__setattr__(blank, "default_factory", item.default_factory)
            if type(item).__dictoffset__ and vars(item) is item:  # Its keys are its attributes.
                object.__setattr__(blank, "__dict__", blank)
        elif isinstance(item, list):
            entries = entries_of(item)
            plain = set(map(type, entries)) <= SCALARS
            list.extend(blank, entries if plain else map(self._start, entries))
        elif isinstance(item, deque):
            deque.__init__(blank, map(self._start, entries_of(item)), item.maxlen)
        elif isinstance(item, set):
            set.update(blank, map(self._key, entries_of(item)))
        cls: type = type(item)
        slots = dict(_slots_of(cls))
        for name, value in attributes_of(item).items():
            if name in slots:
                slots[name].__set__(blank, self._start(value))
            else:
                vars(blank)[name] = self._start(value)


def _blank(cls: type) -> Any:
    base: Any = next((base for base in _MUTABLE_BASES if issubclass(cls, base)), object)
    return base.__new__(cls)


def copy_data(data: Any, copy_cell: Callable[[Any], Any]) -> Any:
    """Returns an array or a dataframe in memory of its own, with its objects copied too."""
    if isinstance(data, np.ndarray):
        return _copy_array(data, copy_cell)
    library = library_of(data)
    if is_pandas_data(data):
        return _copy_pandas(data, copy_cell)
    if library in ("polars", "pyarrow"):  # Their own copies can still lie in a NumPy buffer.
        rows = np.arange(len(data))
        if library == "polars":
            return data[rows] if hasattr(data, "shape") else data
        return data.take(rows) if hasattr(data, "take") else data
    if hasattr(data, "clone"):
        return data.clone()
    return data.copy() if isinstance(data, np.void) else copy.deepcopy(data)


def _copy_array(data: np.ndarray[Any, Any], copy_cell: Callable[[Any], Any]) -> Any:
    if _is_read_only(data) and not data.dtype.hasobject:
        return data
    if 0 in data.strides and data.size > 1 and not data.flags.writeable:  # Keep it broadcast.
        once = data[tuple(slice(None) if stride else slice(1) for stride in data.strides)]
        return np.broadcast_to(_copy_array(once.copy(), copy_cell), data.shape, subok=True)
    result = data.copy("K")
    for cells in _object_columns(result):
        for place, cell in np.ndenumerate(cells):
            cells[place] = copy_cell(cell)
    return result


def _is_read_only(data: Any) -> bool:
    """Whether neither it nor the memory that it views can be written to."""
    while isinstance(data, np.ndarray):
        if data.flags.writeable:
            return False
        data = data.base
    try:
        return data is None or memoryview(data).readonly
    except TypeError:
        return False


def _copy_pandas(data: Any, copy_cell: Callable[[Any], Any]) -> Any:
    result = data.copy()
    result.index = data.index.copy(deep=True)
    for place, dtype in enumerate(data.dtypes if is_dataframe(data) else [data.dtype]):
        if dtype != object:  # noqa: E721
            continue
        column = data.iloc[:, place] if is_dataframe(data) else data
        cells = np.fromiter(map(copy_cell, column), object, len(column))
        column = column._constructor(cells, result.index, object, column.name)
        if not is_dataframe(data):
            return column
        result.isetitem(place, column)
    return result


def size_of(item: Any) -> int:
    """Returns the cost of copying it alone, in numbers of an array."""
    if kind_of(item) is not Kind.DATA:
        return _OBJECT_COST + _ENTRY_COST * len(parts_of(item))
    if isinstance(item, np.ndarray) and _is_read_only(item):
        return 0
    return int(np.prod(getattr(item, "shape", None) or len(np.atleast_1d(item))))


class State:
    """What one object holds at a moment, not counting what its parts hold."""

    def __init__(self, item: Any) -> None:
        self.item = item
        self._entries, self._attributes, self._checksum = self._look()

    def _look(self) -> tuple[list[Any], dict[str, Any], int | None]:
        kind = kind_of(self.item)
        attributes = {} if kind is Kind.DATA else attributes_of(self.item)
        checksum = _checksum(self.item) if kind in (Kind.DATA, Kind.OPAQUE) else None
        return entries_of(self.item), attributes, checksum

    def has_changed(self) -> bool:
        """Whether it holds anything else now. An attribute added since is taken for a cache."""
        entries, attributes, checksum = self._look()
        if checksum != self._checksum or len(entries) != len(self._entries):
            return True
        now = [*entries, *(attributes.get(name, self) for name in self._attributes)]
        before = [*self._entries, *self._attributes.values()]
        return not (all(map(operator.is_, now, before)) or all(map(_is_same, now, before)))


def _is_same(one: Any, other: Any) -> bool:
    alike = type(one) is type(other) and isinstance(one, _IMMUTABLE)
    return one is other or (alike and bool(one == other))


def _checksum(item: Any) -> int | None:
    """Returns a checksum of the state that `parts_of` does not show, or None if it is hidden."""
    if isinstance(item, types.FunctionType):
        return None
    if isinstance(item, Iterator):
        return operator.length_hint(item)
    if isinstance(item, np.ndarray) or is_data_array(item):
        data = np.asarray(item)
        unwatched = data.dtype.hasobject or _is_read_only(data)
        return None if unwatched else zlib.crc32(data.ravel("K").view(np.uint8).data)
    if is_pandas_data(item):
        columns = (column for _, column in item.items()) if is_dataframe(item) else [item]
        return hash(tuple(_checksum(np.asarray(column)) for column in columns))
    try:
        return zlib.crc32(pickle.dumps(item))
    except Exception:  # A lock, a file or a handle can refuse in any way.
        return None
