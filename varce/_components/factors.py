"""Reads values with several columns of labels."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from varce._base import checks
from varce._base.types import Array
from varce._components.paths import Level, Paths, levels_of, paths_of
from varce._input.alignment import refuse_misaligned
from varce._input.codes import Labels, either
from varce._input.columns import Column
from varce._input.containers import computed
from varce._input.forms import Labelled
from varce._input.grouped import read_one_output
from varce._input.labels import read_labels
from varce._input.missing import incomplete_rows, without
from varce._input.outputs import by_own_names, name_of, named_columns
from varce._input.suspicions import check_labels

MAX_LEVELS = 16
RESERVED = ("within", "total", "mean")


class Factors(NamedTuple):
    """Values, with a column of labels for each factor."""

    names: tuple[Hashable, ...]
    columns: Sequence[Labels]
    values: Column
    noun: str  # What messages call a column.

    @property
    def has_marked_gaps(self) -> bool:
        return any(x is not None for x in (self.values.missing, *(c.missing for c in self.columns)))

    def title(self, place: int) -> str:
        return f"{self.noun} {self.names[place]!r}"

    def by_column(self, place: int) -> Labelled:
        return Labelled(self.values.data, self.columns[place], self.values.missing)

    def by_path(self) -> tuple[Paths, Labelled]:
        """Returns the paths of the labels, and the values grouped by those."""
        paths, gaps = paths_of(self.columns), reduce(either, [c.missing for c in self.columns])
        labels = Labels(paths.keys, paths.span, np.asarray, gaps)
        return paths, Labelled(self.values.data, labels, self.values.missing)

    def levels(self, paths: Paths, used: Array) -> list[Level]:
        return levels_of(paths, used, [column.span for column in self.columns])

    def incomplete_rows(self, nan_policy: str) -> Array:
        """Returns a mask, or raises an error that names the column with a gap."""
        places = [i for i, column in enumerate(self.columns) if column.missing is not None] or [0]
        masks = [
            incomplete_rows(self.by_column(i), nan_policy, labels_name=self.title(i))
            for i in places
        ]
        return np.logical_or.reduce(masks)

    def without(self, rows: Array) -> Factors:
        kept = [without(self.by_column(place), rows) for place in range(len(self.columns))]
        return self._replace(columns=[each.labels for each in kept], values=Column(kept[0].values))

    def check_labels(self) -> None:
        """Warns of labels that look like slips. Call this on complete rows."""
        for place, labels in enumerate(self.columns):
            if labels.text_or_floats:
                sizes = np.bincount(labels.numbers(slice(None)))
                check_labels(self.by_column(place), sizes, 5, self.title(place))


def columns_in(groups: Any) -> dict[Hashable, Any] | None:
    """By name. None if it is a single column of labels, which a list of tuples is."""
    if (named := named_columns(computed(groups))) is not None:
        return dict(named)
    if isinstance(groups, np.ndarray) and groups.ndim == 2:  # Rows outnumber levels.
        groups = list(groups.T if len(groups) >= groups.shape[1] else groups)
    if not isinstance(groups, list | tuple) or not len(groups) or not _is_column(groups[0]):
        return None
    checks.at_most("the number of columns in groups", len(groups), MAX_LEVELS)
    return by_own_names(groups)


def read_factors(values: Any, columns: dict[Hashable, Any], call: str, noun: str) -> Factors:
    if not columns:
        raise ValueError("groups has no columns")
    checks.at_most("the number of columns in groups", len(columns), MAX_LEVELS)
    values = computed(values)
    numbers, levels = read_one_output(values, call), []
    if not numbers.data.size:
        raise ValueError("values is empty")
    for name, column in columns.items():
        with checks.about(f"{noun} {name!r}"):
            column = computed(column)
            labels = read_labels(column)
            if labels.codes.size != numbers.data.size:
                raise ValueError(
                    f"it has {labels.codes.size} labels, and there are {numbers.data.size} values. "
                    "The columns must be of one length."
                )
        if labels.missing is not None:  # The code of a missing label can be anything.
            labels = labels._replace(
                codes=np.where(labels.missing, labels.codes.dtype.type(labels.low), labels.codes)
            )
        levels.append(labels)
    refuse_misaligned(values=values, **{f"groups[{n!r}]": column for n, column in columns.items()})
    return Factors(tuple(columns), levels, numbers, noun)


def _is_column(item: Any) -> bool:
    """A tuple or a text is a label."""
    return (
        hasattr(item, "__len__")
        and not isinstance(item, str | bytes | tuple | frozenset)
        and getattr(item, "ndim", 1) > 0
    )


def named_factors(groups: Any, noun: str) -> dict[Hashable, Any]:
    """Returns the columns by name. A lone column is one factor."""
    columns = columns_in(groups)
    if columns is None:
        if isinstance(groups, list | tuple) and groups and isinstance(groups[0], tuple):
            raise TypeError(
                "groups is a list of tuples, which could be rows or columns. Pass a dataframe, or "
                "a dict of columns."
            )
        if isinstance(groups, str) or _are_names(groups):
            raise TypeError(
                f"groups is {groups!r}, which looks like names. Pass the columns themselves, as in "
                "df[['site', 'day']]."
            )
        columns = {name_of(groups) or "level_1": groups}
    if taken := [name for name in columns if name in RESERVED]:
        raise ValueError(
            f"{noun} {taken[0]!r} has a name that the result needs. Rename that column."
        )
    return columns


def _are_names(groups: Any) -> bool:
    """Labels would repeat."""
    if not isinstance(groups, list | tuple) or not 0 < len(groups) <= MAX_LEVELS:
        return False
    return all(isinstance(each, str) for each in groups) and len(set(groups)) == len(groups)
