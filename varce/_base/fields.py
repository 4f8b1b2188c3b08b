"""Stores a record field by field, and reads it back with the checks that its annotations state.

A record is a named tuple or a result, and its method `_check_stored`, if any, checks the rest. The
names of its fields are thus part of the format: to rename one, give it its old `key`.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Hashable
from functools import cache
from types import NoneType, UnionType
from typing import (
    Annotated,
    Any,
    Literal,
    NamedTuple,
    TypeAlias,
    Union,
    get_args,
    get_origin,
    get_type_hints,
)

import numpy as np

from varce._base import checks, storage

_REQUIRED = object()


class Stored(NamedTuple):
    """How a field is stored, as in ``Annotated[int, Stored(least=1)]``."""

    key: str = ""  # By default its name, without a leading underscore.
    least: float | None = None  # Numbers that have one must also be finite.
    # Of an array or a tuple. Axes with one name have one length, in a record and those inside it.
    shape: tuple[str | int, ...] = ()
    absent: Any = _REQUIRED  # Its value in forms that were stored before it existed.
    dump: Callable[[Any], Any] | None = None  # With `load`, for a form of its own.
    load: Callable[[Any], Any] | None = None


Finite: TypeAlias = Annotated[float, Stored(least=-math.inf)]
NonNegative: TypeAlias = Annotated[float, Stored(least=0)]
AtLeastOne: TypeAlias = Annotated[int, Stored(least=1)]


class _Form(NamedTuple):
    """What an annotation says."""

    kind: Any  # Its class, without any arguments.
    arguments: tuple[Any, ...]  # A tuple has the form of its items here.
    how: Stored = Stored()
    is_optional: bool = False

    @staticmethod
    def of(hint: Any) -> _Form:
        kind, arguments = get_origin(hint) or hint, get_args(hint)
        if kind is Annotated:
            form = _Form.of(arguments[0])
            for how in arguments[1:]:
                given = {k: v for k, v in how._asdict().items() if v != Stored._field_defaults[k]}
                form = form._replace(how=form.how._replace(**given))
            return form
        if kind in (Union, UnionType) and NoneType in arguments:
            return _Form.of(arguments[0])._replace(is_optional=True)
        return _Form(kind, (_Form.of(arguments[0]),) if kind is tuple else arguments)


def dump_record(record: Any, array: Callable[[Any], Any] = storage.dump_array) -> dict[str, Any]:
    """Returns its stored form. The default form of an `array` suits JSON."""
    fields = _fields(record.__class__)
    return {key: _dump(getattr(record, name), form, array) for name, key, form in fields}


def load_record(cls: Any, stored: Any, lengths: dict[str, int] | None = None) -> Any:
    """Returns a record from a dict, or from a list of its fields. Call this inside `reading`."""
    lengths, fields, values = dict(lengths or {}), _fields(cls), {}
    if isinstance(stored, list | tuple):
        stored = dict(zip((key for _, key, _ in fields), stored, strict=True))
    for name, key, form in fields:
        is_absent = form.how.absent is not _REQUIRED and key not in stored
        values[name] = form.how.absent if is_absent else _load(stored[key], form, lengths)
    record = cls(**values)
    if hasattr(record, "_check_stored"):
        record._check_stored()
    return record


@cache
def _fields(cls: Any) -> list[tuple[str, str, _Form]]:
    """Returns the name, the key and the form of each."""
    hints = get_type_hints(cls, include_extras=True)
    names = getattr(cls, "_fields", None) or [field.name for field in dataclasses.fields(cls)]
    forms = {name: _Form.of(hints[name]) for name in names}
    return [(name, form.how.key or name.lstrip("_"), form) for name, form in forms.items()]


def _dump(value: Any, form: _Form, array: Callable[[Any], Any]) -> Any:
    if value is None:
        return None
    if form.how.dump:
        return form.how.dump(value)
    if form.kind is np.ndarray:
        return array(value)
    if form.kind is tuple:
        return [_dump(each, form.arguments[0], array) for each in value]
    return dump_record(value, array) if hasattr(form.kind, "_fields") else value


def _load(stored: Any, form: _Form, lengths: dict[str, int]) -> Any:
    kind, arguments, how, is_optional = form
    if stored is None and is_optional:
        return None
    if how.load:
        return how.load(stored)
    if kind is np.ndarray:
        array = storage.load_array(stored, how.least)
        _check_shape(array.shape, how.shape, lengths)
        return array
    if kind is tuple:
        _check_shape((len(stored),) * len(how.shape), how.shape, lengths)
        return tuple(_load(each, arguments[0], lengths) for each in stored)
    if hasattr(kind, "_fields"):
        return load_record(kind, stored, lengths)
    return _load_plain(stored, form)


def _load_plain(stored: Any, form: _Form) -> Any:
    kind, least = form.kind, form.how.least
    if kind is int:
        return storage.stored_count(stored, int(least or 0))
    if kind is float:
        return float(stored) if least is None else storage.stored_number(stored, least)
    if kind is bool:
        return checks.flag("a flag", stored)
    if kind is Literal:
        checks.one_of("a choice", stored, form.arguments)
    elif kind not in (Any, Hashable) and not isinstance(stored, kind):
        raise ValueError(f"it has a {type(stored).__name__} in place of a {kind.__name__}")
    return stored


def _check_shape(
    shape: tuple[int, ...], axes: tuple[str | int, ...], lengths: dict[str, int]
) -> None:
    pairs = zip(axes, shape, strict=False)
    wanted = tuple(
        lengths.setdefault(axis, n) if isinstance(axis, str) else axis for axis, n in pairs
    )
    if len(shape) != len(axes) or shape != wanted:
        raise ValueError(f"its arrays do not fit together: one has the shape {shape}")
