"""Deep copies, in which an object that has its own way to copy itself does so.

`copy.deepcopy` alone would not do. It copies random generators, so that every draw would get the
same noise, separates an array from its views, and runs out of stack on a network of objects.
"""

from __future__ import annotations

import copy
import copyreg
import pickle
import types
from collections import defaultdict, deque
from collections.abc import Callable, Container, Mapping
from typing import Any

import numpy as np

from varce._input.containers import is_dataframe, library_of
from varce._simulation.model import objects
from varce._simulation.model.memory import copied_together, is_bare_array, overlapping
from varce._simulation.model.objects import Kind, attributes_of, base_of, entries_of, kind_of
from varce._simulation.model.scenarios import is_plain_container, map_columns, take_rows

_PROTOCOL = {"__deepcopy__", "__reduce_ex__", "__reduce__", "__getstate__", "__setstate__"}
_COMPILED_METHODS = (types.BuiltinMethodType, types.MethodWrapperType)
_NONE: Mapping[int, Any] = types.MappingProxyType({})


class CannotCopy(Exception):
    """Its argument is the object whose own method failed."""


@objects.per_class
def is_ordinary(cls: type) -> bool:
    """Whether it leaves copying to Python, so that a copy is just its entries and attributes."""
    standard = (*base_of(cls).__mro__, tuple, frozenset)
    own = any(_PROTOCOL & vars(base).keys() for base in cls.__mro__ if base not in standard)
    return not own and cls not in copyreg.dispatch_table


@objects.per_class
def is_simple(cls: Any) -> bool:
    """Whether the core can copy its instances: namedtuples, or those with only a `__dict__`."""
    if issubclass(cls, tuple):
        return is_ordinary(cls) and hasattr(cls, "_make") and not objects.has_dict(cls)
    is_object = objects.kind_of_class(cls) is Kind.MUTABLE and base_of(cls) is object
    return is_object and is_ordinary(cls) and objects.has_dict(cls) and not objects.slots_of(cls)


def is_copied(item: Any) -> bool:
    """One with a hidden state may be a stream of random numbers, so it has to ask for a copy."""
    if (kind := kind_of(item)) is Kind.OPAQUE:
        return type(item) in _COMPILED_METHODS or hasattr(type(item), "__deepcopy__")
    return kind is not Kind.CONSTANT


def deep_copy(item: Any, shared: Container[int] = (), copies: Mapping[int, Any] = _NONE) -> Any:
    """Returns a copy of it and its parts, but for those whose IDs are in `shared` or `copies`."""
    if id(item) in shared or id(item) in copies or not is_copied(item):
        return copies.get(id(item), item)
    if is_bare_array(item):
        return copy_data(item, deep_copy)
    parts = [part for part in objects.reached_from(item, shared) if id(part) not in copies]
    return copies_of(parts, copies)[id(item)]


def copies_of(parts: list[Any], copies: Mapping[int, Any] = _NONE) -> dict[int, Any]:
    """Returns by ID a copy of each of these, and of nothing else. Each must follow its parts."""
    copier = _Copier(parts, dict(copies))
    for part in parts:
        try:
            copier.complete(part)
        except Exception as error:
            raise CannotCopy(part) from error
    return copier.memo


class _Copier:
    def __init__(self, parts: list[Any], memo: dict[int, Any]) -> None:
        self.memo = memo  # That of copy.deepcopy: each copy, by the ID of its original.
        self._wanted = set(map(id, filter(is_copied, parts)))
        for group in overlapping(list(filter(is_bare_array, parts))):
            memo.update(zip(map(id, group), copied_together(group), strict=True))
        # These start empty, so that no chain or loop of them needs any recursion.
        self._empty: set[int] = set()
        for part in parts:
            if kind_of(part) is Kind.MUTABLE and is_ordinary(type(part)):
                self._start_empty(part)

    def __call__(self, item: Any) -> Any:
        if id(item) in self._wanted and id(item) not in self.memo:
            is_data = kind_of(item) is Kind.DATA
            self.memo[id(item)] = copy_data(item, self) if is_data else self._made(item)
        return self.memo.get(id(item), item)

    def complete(self, item: Any) -> None:
        made, base = self(item), base_of(type(item))
        if id(item) not in self._empty:
            return
        if issubclass(base, dict):
            for key, value in base.items(item):
                base.__setitem__(made, self(key), self(value))
            if base is defaultdict:
                base.__init__(made, item.default_factory)
            if objects.has_dict(type(item)) and vars(item) is item:  # Its keys are its attributes.
                object.__setattr__(made, "__dict__", made)
        elif base in (list, set, deque):
            limit = [item.maxlen] if base is deque else []
            base.__init__(made, map(self, entries_of(item)), *limit)
        _set_attributes(made, attributes_of(item), self)

    def _start_empty(self, item: Any) -> Any:
        self._empty.add(id(item))
        made = self.memo[id(item)] = base_of(type(item)).__new__(type(item))
        ready = {k: v for k, v in attributes_of(item).items() if id(v) not in self._wanted}
        return _set_attributes(made, ready, self)  # Its hash may need them.

    def _made(self, item: Any) -> Any:
        cls, entries, attributes = type(item), entries_of(item), attributes_of(item)
        if cls in _COMPILED_METHODS:
            return getattr(self(item.__self__), item.__name__)
        if cls is types.MappingProxyType:
            return cls(self(*entries))
        if issubclass(cls, tuple | frozenset):
            if not attributes and all(self(entry) is entry for entry in entries):
                return item
            base: Any = tuple if issubclass(cls, tuple) else frozenset
            return _set_attributes(base.__new__(cls, map(self, entries)), attributes, self)
        return self._made_by_itself(item, entries, attributes)

    def _made_by_itself(self, item: Any, entries: list[Any], attributes: dict[str, Any]) -> Any:
        cls = type(item)
        for part in [*entries, *attributes.values()]:
            if id(part) not in self._wanted:  # Its own method must leave these alone too.
                self.memo.setdefault(id(part), part)
        try:
            made = copy.deepcopy(item, self.memo)
        except Exception:  # A method that was written for pickles may refuse what a copy can hold.
            if kind_of(item) is not Kind.MUTABLE:
                raise
            return self._start_empty(item)
        if type(made) is not cls:
            return self._start_empty(item) if kind_of(item) is Kind.MUTABLE else made
        kept = attributes_of(made)  # It may also add attributes, or reset some.
        for name in kept.keys() - attributes.keys() - objects.slots_of(cls).keys():
            del vars(made)[name]
        lost = {name: x for name, x in attributes.items() if not _is_alike(kept.get(name, self), x)}
        return _set_attributes(made, lost, self)


def _is_alike(copied: Any, original: Any) -> bool:
    """Whether they have one class, and the same numbers and texts in them."""
    if copied is original or type(copied) is not type(original):
        return copied is original
    if kind_of(original) is Kind.CONSTANT:
        return False
    if is_bare_array(original):
        return copied.tobytes() == original.tobytes()

    def outline(item: Any) -> list[Any]:
        entries = dict.values(item) if issubclass(type(item), dict) else entries_of(item)
        parts = [*entries, *attributes_of(item).values()]
        return [objects.size_of(item), *(x if type(x) in objects.SCALARS else None for x in parts)]

    return outline(copied) == outline(original)


def copy_batch(batch: Any, k: int, copy_scenario: Callable[[Any], Any]) -> Any:
    """Returns k scenarios in the same kind of container, each copied by itself."""

    if is_bare_array(batch) and batch.flags.writeable:
        return batch.copy("K")

    def copy_column(column: Any) -> Any:
        if kind_of(column) is Kind.DATA:
            return copy_data(column, copy_scenario)
        if type(column) not in (list, tuple):
            return copy_scenario(column)
        are_scalars = set(map(type, column)) <= objects.SCALARS
        return type(column)(column if are_scalars else map(copy_scenario, column))

    return map_columns(batch, k, copy_column, copied_together, is_plain_container)


def copy_data(data: Any, copy_part: Callable[[Any], Any]) -> Any:
    """Returns an array or a table in memory of its own, with its cells and attributes copied."""
    library = library_of(data)
    made: Any
    if isinstance(data, np.ndarray):
        if objects.is_read_only(data):
            return data
        is_broadcast = 0 in data.strides and data.size > 1 and is_bare_array(data)
        made = copied_together([data])[0] if is_broadcast else data.copy("K")
        for cells in objects.arrays_of(made, "O"):
            for place, cell in np.ndenumerate(cells):
                cells[place] = copy_part(cell)
    elif objects.is_pandas_data(data):
        made = _copy_pandas(data, copy_part)
    elif library in ("polars", "pyarrow"):  # Their own copies can still lie in a NumPy buffer.
        try:
            made = take_rows(data, np.arange(len(data)))
        except Exception:  # It is no table or column.
            made = pickle.loads(pickle.dumps(data)) if library == "pyarrow" else data
    elif hasattr(type(data), "clone"):
        made = data.clone()
    else:
        made = data.copy() if isinstance(data, np.void) else copy.deepcopy(data)
    return (
        made if type(data) is np.ndarray else _set_attributes(made, attributes_of(data), copy_part)
    )


def _copy_pandas(data: Any, copy_cell: Callable[[Any], Any]) -> Any:
    """pandas' own copy shares the index, and any objects in the cells."""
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


def _set_attributes(item: Any, attributes: dict[str, Any], copy_part: Callable[[Any], Any]) -> Any:
    slots = objects.slots_of(type(item))
    for name, value in attributes.items():
        if name in slots:
            slots[name].__set__(item, copy_part(value))
        else:
            object.__getattribute__(item, "__dict__")[name] = copy_part(value)
    return item
