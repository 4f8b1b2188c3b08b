"""Looks into Python objects, for their copies and their fingerprints alike. A look never raises."""

from __future__ import annotations

import array
import datetime
import enum
import gc
import logging
import numbers
import pathlib
import random
import types
import uuid
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Container, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any, TypeVar

import numpy as np

from varce._input.containers import is_dataframe, library_of

IMMUTABLE = (
    *(type(None), numbers.Number, np.bool_, str, bytes, range, slice, enum.Enum, np.dtype),
    *(datetime.date, datetime.time, datetime.timedelta, np.datetime64, pathlib.PurePath, uuid.UUID),
)
_CODE = (type, types.ModuleType, types.CodeType, types.FrameType, logging.Logger)
_GENERATORS = (
    *(np.random.Generator, np.random.RandomState, np.random.BitGenerator, np.random.SeedSequence),
    random.Random,
)
_FUNCTIONS = {types.FunctionType, types.BuiltinFunctionType, types.MethodWrapperType}
_CONTAINERS = (OrderedDict, defaultdict, dict, list, deque, set, types.SimpleNamespace)
_BARE = {dict, list, tuple, set, np.ndarray}  # The commonest that have no attributes.
SCALARS = {float, int, str, bool, type(None), np.float64}
_DATA_LIBRARIES = ("pandas", "polars", "pyarrow", "xarray", "torch")
_OBJECT_COST, _ENTRY_COST = 256, 8  # Of a copy, in numbers of an array.


Answer = TypeVar("Answer")


def per_class(question: Callable[[Any], Answer]) -> Callable[[Any], Answer]:
    """Remembers the answers for the classes that were met last."""
    return lru_cache(maxsize=1024)(question)


class Kind(enum.Enum):
    CONSTANT = enum.auto()  # It cannot change, or it is code or a random generator.
    DATA = enum.auto()  # An array, a column or a dataframe.
    FROZEN = enum.auto()  # Is made whole from its parts, as a tuple is.
    MUTABLE = enum.auto()  # Has entries and attributes that can be set one by one.
    OPAQUE = enum.auto()  # Has state that Python cannot see, or a resource to release.


def kind_of(item: Any) -> Kind:
    cls: type = type(item)
    if cls in _FUNCTIONS:
        return Kind.OPAQUE if _bound_by(item) else Kind.CONSTANT
    return kind_of_class(cls)


@per_class
def kind_of_class(cls: type) -> Kind:
    modules = (str(base.__module__).partition(".")[0] for base in cls.__mro__)
    in_library = any(module in _DATA_LIBRARIES for module in modules)
    is_family = str(cls.__module__).startswith("scipy.stats.") and cls.__name__.endswith("_gen")
    if issubclass(cls, (*IMMUTABLE, *_CODE, *_GENERATORS)) or is_family:  # Such as stats.norm.
        return Kind.CONSTANT
    if issubclass(cls, np.ndarray | np.void | array.array | bytearray):
        return Kind.DATA
    if in_library and hasattr(cls, "__len__") and not cls.__name__.endswith("GroupBy"):
        return Kind.DATA
    if issubclass(cls, tuple | frozenset | partial | types.MethodType | types.MappingProxyType):
        return Kind.FROZEN
    if hasattr(cls, "__del__"):
        return Kind.OPAQUE
    try:
        base_of(cls).__new__(cls)
    except TypeError:  # It has a compiled base.
        if in_library:  # A type or a scalar says what it is, and a handle on data does not.
            return Kind.OPAQUE if cls.__repr__ is object.__repr__ else Kind.CONSTANT
        return Kind.CONSTANT if "__call__" in dir(cls) else Kind.OPAQUE
    return Kind.MUTABLE


@per_class
def base_of(cls: type) -> Any:
    """Returns the standard container that it derives from, or else `object`."""
    return next((base for base in _CONTAINERS if issubclass(cls, base)), object)


def is_plain_data(item: Any) -> bool:
    """Whether it is a container or an array. A model may know any other object by its identity."""
    is_data = kind_of(item) is Kind.DATA and not is_own_table(item)
    return is_data or issubclass(type(item), (*_CONTAINERS, tuple))


def is_own_table(item: Any) -> bool:
    """Whether it is of the user's own subclass of a dataframe or a column."""
    return kind_of(item) is Kind.DATA and library_of(item) not in type(item).__module__


def is_pandas_data(item: Any) -> bool:
    return library_of(item) == "pandas" and hasattr(type(item), "iloc")


def attributes_of(item: Any) -> dict[str, Any]:
    """Returns those in its `__dict__` and its slots, but for the private ones of a dataframe."""
    cls: type = type(item)
    if cls in _BARE:
        return {}
    own = object.__getattribute__(item, "__dict__") if has_dict(cls) else {}
    found = {} if own is item else dict(own)
    for name, slot in slots_of(cls).items():
        with suppress(AttributeError):  # It was never set.
            found[name] = slot.__get__(item)
    if kind_of_class(cls) is Kind.DATA and not issubclass(cls, np.ndarray):
        return {name: value for name, value in found.items() if not name.startswith("_")}
    return found


@per_class
def has_dict(cls: type) -> bool:
    return any("__dict__" in vars(base) for base in cls.__mro__)


@per_class
def slots_of(cls: type) -> dict[str, Any]:
    return {
        name: member
        for base in cls.__mro__
        if "__slots__" in vars(base)
        for name, member in vars(base).items()
        if isinstance(member, types.MemberDescriptorType)
    }


def entries_of(item: Any) -> list[Any]:
    """Returns what it holds apart from attributes: keys and values, items, or cells."""
    cls: type = type(item)
    if issubclass(cls, dict):
        return [*dict.keys(item), *dict.values(item)]
    if cls is np.ndarray and not item.dtype.hasobject:
        return []
    for base in (list, tuple, deque, set, frozenset):
        if issubclass(cls, base):
            return list(base.__iter__(item))
    if cls in _FUNCTIONS:
        return _bound_by(item)
    if cls is types.MethodType:
        return [item.__self__]
    if issubclass(cls, partial):
        return [item.func, item.args, item.keywords]
    kind = kind_of_class(cls)
    if kind is Kind.DATA:
        return [cell for column in arrays_of(item, "O") for cell in column.flat]
    if kind is Kind.MUTABLE:
        return []
    named = {id(vars(item)), *map(id, attributes_of(item).values())} if has_dict(cls) else set()
    return [part for part in gc.get_referents(item) if id(part) not in named]


def _bound_by(function: Any) -> list[Any]:
    """Returns the objects that a function carries with it."""
    if type(function) is types.FunctionType:
        defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        cells = gc.get_referents(*function.__closure__ or ())
        return cells + [each for each in defaults if kind_of(each) is not Kind.CONSTANT]
    return [] if kind_of(function.__self__) is Kind.CONSTANT else [function.__self__]


def parts_of(item: Any) -> list[Any]:
    """Returns the objects in it that could change."""
    parts = [*entries_of(item), *attributes_of(item).values()]
    return [p for p in parts if type(p) not in SCALARS and kind_of(p) is not Kind.CONSTANT]


def reached_from(start: Any, ends: Container[int] = ()) -> Iterator[Any]:
    """Yields its parts at any depth, each after its own, and then itself. It stops at `ends`."""
    path, seen = [(start, iter(parts_of(start)))], {id(start): start}
    while path:  # A long chain of objects would be too deep for recursion.
        for part in path[-1][1]:
            if id(part) not in seen and id(part) not in ends:
                seen[id(part)] = part
                path.append((part, iter(parts_of(part))))
                break
        else:
            yield path.pop()[0]


def arrays_of(data: Any, kinds: str = "biufcmMSUV") -> list[np.ndarray[Any, Any]]:
    """Returns NumPy's view of each of its columns or fields that has one of these kinds."""
    with suppress(Exception):  # A library can refuse in any way.
        if isinstance(data, np.ndarray) and data.dtype.names and data.dtype.hasobject:
            return [each for name in data.dtype.names for each in arrays_of(data[name], kinds)]
        if is_pandas_data(data) and is_dataframe(data):
            return [each for _, column in data.items() for each in arrays_of(column, kinds)]
        if isinstance(data, array.array | bytearray | np.void):
            data = np.frombuffer(data, np.uint8)
        if isinstance(data.dtype, np.dtype) and data.dtype.kind in kinds:
            return [np.asarray(data)]
    return []


def is_read_only(data: Any) -> bool:
    """Whether neither an array nor the memory that it views can be written to."""
    while isinstance(data, np.ndarray):
        if data.flags.writeable or data.dtype.hasobject:
            return False
        data = data.base
    try:
        return data is None or memoryview(data).readonly
    except TypeError:
        return False


def size_of(item: Any) -> int:
    """Returns the cost of copying it alone, in numbers of an array."""
    if kind_of(item) is not Kind.DATA:
        return _OBJECT_COST + _ENTRY_COST * (len(entries_of(item)) + len(attributes_of(item)))
    if isinstance(item, np.ndarray):
        return 0 if is_read_only(item) else item.size
    with suppress(Exception):
        return int(np.prod(item.shape))
    return item.nbytes // 8 if hasattr(type(item), "nbytes") else len(item)
