"""The outputs of a simulation. Every call has to give the same ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from varce._base import checks
from varce._base.fields import Stored
from varce._base.names import quoted
from varce._base.types import Array
from varce._input.columns import Column
from varce._input.numbers import with_nan
from varce._input.outputs import Outputs

MAX_OUTPUTS = 10**5  # Each has its own tallies, in memory and in a checkpoint.
_MOST_INSPECTED, _MOST_LISTED = 8, 9

Names: TypeAlias = tuple[str | int, ...] | None  # None for a model with one output.
Item = TypeVar("Item")


class Fields(tuple[str | int, ...]):
    """Names that come in a fixed order, as a namedtuple's do. They also pair with positions."""

    __slots__ = ()


class Draws(NamedTuple):
    names: Names
    tables: Sequence[Any]  # One for each output, with NaN for whatever was missing.

    def in_order(self, names: Names) -> Draws:
        return Draws(names, reordered(self.tables, self.names, names))

    def copy(self) -> Draws:
        return Draws(self.names, [table.copy() for table in self.tables])

    def rows(self, part: slice) -> Draws:
        return Draws(self.names, [table[part] for table in self.tables])

    def inspected(self) -> list[Any]:
        return [self.tables[output] for output in inspected_outputs(self.names)]


def side_by_side(pieces: Sequence[Draws]) -> Draws:
    """Returns the draws of several calls for the same scenarios, joined by column."""
    names = pieces[0].names
    by_output = zip(*(piece.in_order(names).tables for piece in pieces), strict=True)
    return Draws(names, [np.concatenate(tables, axis=1) for tables in by_output])


def interleaved(first: Sequence[Draws], second: Sequence[Draws]) -> Draws:
    """Returns the same for two sets of scenarios, with their rows in turn."""
    names, tables = side_by_side([*first, *second])
    return Draws(names, [table.reshape(2 * len(table), -1) for table in tables])


def inspected_outputs(names: Names) -> list[int]:
    """Returns the outputs that are checked for independence, whatever the order of the names."""
    keys = [(isinstance(name, str), name) for name in names or (0,)]
    order = sorted(range(len(keys)), key=keys.__getitem__)
    return [order[place] for place in spread_places(len(order), _MOST_INSPECTED)]


def spread_places(count: int, most: int) -> Array:
    """Returns at most so many of `count` places, evenly spread from the first to the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def draws_of(found: Outputs | Column) -> Draws:
    if isinstance(found, Column):
        return Draws(None, [with_nan(found)])
    checks.at_most("the number of outputs", len(found.names), MAX_OUTPUTS)
    names = read_names(found.names)
    if found.joined is None:
        return Draws(names, [with_nan(column) for column in found.columns])
    return Draws(names, list(np.ascontiguousarray(np.moveaxis(with_nan(found.joined), -1, 0))))


def read_names(names: Any) -> Names:
    """Returns the names as text or integers, which a checkpoint can hold."""
    if names is None or isinstance(names, Fields):
        return names
    plain = tuple(name.item() if isinstance(name, np.generic) else name for name in names)
    if odd := [name for name in plain if not isinstance(name, str | int)]:
        raise TypeError(f"a simulation's outputs must be named by text or integers; got {odd[0]!r}")
    return plain


def dump_names(names: Names) -> Any:
    return {"fields": list(names)} if isinstance(names, Fields) else names and list(names)


def load_names(stored: Any) -> Names:
    if isinstance(stored, dict):
        return Fields(read_names(stored["fields"]) or ())
    return read_names(stored)


def is_numbered(names: Names) -> bool:
    """Whether the outputs came along an axis, with no names."""
    return type(names) is tuple and names == tuple(range(len(names)))


def reordered(items: Sequence[Item], names: Names, wanted: Names) -> Sequence[Item]:
    """Returns an item for each output, from the order of `names` to that of `wanted`."""
    if names == wanted:
        return items
    if names and wanted and len(names) == len(wanted):
        by_name = dict(zip(names, items, strict=True))
        if by_name.keys() == set(wanted):
            return [by_name[name] for name in wanted]
        for named, other in (names, wanted), (wanted, names):
            if isinstance(named, Fields) and is_numbered(other):
                return items
    raise changed_outputs(wanted, names)


def changed_outputs(before: Names, now: Names) -> ValueError:
    return ValueError(
        f"the model gave {_described(before)} before, and now gives {_described(now)}. It must "
        "give the same outputs every time, with a 0 for a count that is zero. If the labels of a "
        "Series are not names, return its .to_numpy()."
    )


def title(names: Names, output: int, subject: str) -> str:
    return subject if names is None else f"output {quoted(names[output])} of {subject}"


def _described(names: Names) -> str:
    if names is None:
        return "one output"
    if is_numbered(names):
        return f"an array of {len(names)} outputs"
    return f"the outputs {list(names[:_MOST_LISTED])}" + (
        " and more" if len(names) > _MOST_LISTED else ""
    )


StoredNames: TypeAlias = Annotated[Names, Stored(dump=dump_names, load=load_names)]
