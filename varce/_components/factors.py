"""Reads values with several columns of labels."""

from __future__ import annotations

import operator
from collections.abc import Hashable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from varce._base import checks
from varce._base.names import quoted
from varce._base.types import Array
from varce._components.covariates import Covariate, covariate_columns, read_covariate
from varce._components.paths import Level, Paths, levels_of, paths_of
from varce._input.alignment import refuse_misaligned
from varce._input.codes import Labels, either
from varce._input.columns import Column
from varce._input.containers import computed
from varce._input.forms import Labelled
from varce._input.grouped import many_outputs_error, read_values
from varce._input.labels import read_labels
from varce._input.missing import incomplete_rows, without
from varce._input.outputs import Outputs, by_own_names, indexed_part, name_of, named_columns
from varce._input.suspicions import check_labels
from varce._report.cautions import Caution

MAX_LEVELS = 16
MAX_ROWS = 2**31 - 1  # The core numbers the cells of a crossed design with 32 bits.
MEASUREMENTS = "measurements as labels"  # The kind of a caution.
_MANY_FRACTIONS = 20  # Doses and numbered sections have fewer.
RESERVED = ("within", "total", "mean")


class FactorData(NamedTuple):
    """Values, with a column of labels for each factor."""

    names: tuple[Hashable, ...]
    columns: Sequence[Labels]
    values: Column
    titles: Sequence[str]  # What messages call the columns.
    covariates: Sequence[Covariate] = ()
    is_nested: bool = False  # Whether each factor is a level, whose groups lie in those before it.

    @property
    def has_marked_gaps(self) -> bool:
        masks = self.values.missing, *(column.missing for column in self.columns)
        is_whole = all(np.isfinite(covariate.data).all() for covariate in self.covariates)
        return any(mask is not None for mask in masks) or not is_whole

    def by_column(self, place: int) -> Labelled:
        return Labelled(self.values.data, self.columns[place], self.values.missing)

    def by_path(self) -> tuple[Paths, Labelled]:
        """Returns the paths of the labels, and the values grouped by those."""
        paths, gaps = paths_of(self.columns), reduce(either, [c.missing for c in self.columns])
        return paths, Labelled(self.values.data, paths.labels(gaps), self.values.missing)

    def levels(self, paths: Paths, used: Array) -> list[Level]:
        return levels_of(paths, used, [column.span for column in self.columns])

    def incomplete_rows(self, nan_policy: str) -> Array:
        """Returns a mask, or raises an error that names the column with a gap."""
        places = [i for i, column in enumerate(self.columns) if column.missing is not None] or [0]
        masks = [
            incomplete_rows(self.by_column(i), nan_policy, labels_name=self.titles[i])
            for i in places
        ]
        for covariate in self.covariates:
            data = Labelled(covariate.data, self.columns[0]._replace(missing=None), None)
            masks.append(incomplete_rows(data, nan_policy, name=covariate.title))
        return np.logical_or.reduce(masks)

    def without(self, rows: Array) -> FactorData:
        kept = [without(self.by_column(place), rows) for place in range(len(self.columns))]
        return self._replace(
            columns=[each.labels for each in kept],
            values=Column(kept[0].values),
            covariates=[each._replace(data=each.data[~rows]) for each in self.covariates],
        )

    def measurement_cautions(self) -> Iterator[Caution]:
        """Yields one for each factor whose labels look like measurements."""
        for place, (name, labels) in enumerate(zip(self.names, self.columns, strict=True)):
            if not labels.text_or_floats or labels.span < _MANY_FRACTIONS:
                continue
            found = labels.name(np.flatnonzero(self._label_sizes(place))).tolist()
            if sum(isinstance(x, float) and not x.is_integer() for x in found) >= _MANY_FRACTIONS:
                text = (
                    f"{quoted(name)} has {len(found):,} different numbers, many with fractions, "
                    "and each was taken for a group. If it is a measurement, pass it in "
                    "covariates. If these are labels, pass them as text."
                )
                yield Caution(MEASUREMENTS, text, str(name))

    def check_labels(self, stacklevel: int = 2) -> None:
        """Warns of likely slips in labels. `stacklevel` is the caller's own."""
        for place, labels in enumerate(self.columns):
            if labels.text_or_floats:
                data, sizes = self.by_column(place), self._label_sizes(place)
                check_labels(data, sizes, stacklevel + 1, self.titles[place])

    def _label_sizes(self, place: int) -> Array:
        return np.bincount(self.columns[place].numbers(self.by_column(place).rows_with_labels()))


def columns_in(groups: Any) -> dict[Hashable, Any] | None:
    """Returns its columns by name, or None for a single column, such as a list of tuples."""
    if (named := named_columns(computed(groups))) is not None:
        return dict(named)
    if isinstance(groups, np.ndarray) and groups.ndim == 2:  # Rows outnumber levels.
        groups = list(groups.T if len(groups) >= groups.shape[1] else groups)
    if not isinstance(groups, list | tuple) or not len(groups) or not _is_column(groups[0]):
        return None
    checks.at_most("the number of columns in groups", len(groups), MAX_LEVELS)
    return by_own_names(groups)


def read_factors(
    values: Any,
    columns: dict[Hashable, Any],
    call: str,
    noun: str = "",
    most_rows: float = MAX_ROWS,
) -> FactorData:
    """Returns the factors of a call that takes one output."""
    outputs, factors = read_outputs_by_factors(values, columns, noun, most_rows=most_rows)
    if outputs and len(outputs.names) > 1:
        raise many_outputs_error(outputs, call)
    return factors


def read_outputs_by_factors(
    values: Any,
    columns: dict[Hashable, Any],
    noun: str = "",
    covariates: Any = None,
    most_rows: float = MAX_ROWS,
) -> tuple[Outputs | None, FactorData]:
    """Returns the outputs, or None for a lone column, and the factors with the first of them.

    `noun` is what messages call a column of `groups`. Without one, each column is an argument of
    its own, such as `parts` for "part".
    """
    if not columns:
        raise ValueError("groups has no columns")
    checks.at_most("the number of columns in groups", len(columns), MAX_LEVELS)
    titles = [f"{noun} {quoted(name)}" if noun else f"{name}s" for name in columns]
    values, given = computed(values), list(map(computed, columns.values()))
    for column in given:  # Before they are read, which could use up the memory.
        checks.at_most("the number of rows", operator.length_hint(column), most_rows)
    levels = list(map(_read_factor, titles, given))
    found, first = read_values(values)
    if not first.data.size:
        raise ValueError("values is empty")
    for title, labels in zip(titles, levels, strict=True):
        if labels.codes.size != first.data.size:
            raise ValueError(
                f"{title} has {labels.codes.size} labels, and there are {first.data.size} values. "
                "The columns must be of one length."
            )
    arguments = [f"groups[{quoted(name)}]" for name in columns] if noun else titles
    fixed = covariate_columns(covariates, first.data.size)
    others = {f"covariates[{quoted(name)}]": column for name, column in fixed.items()}
    refuse_misaligned(
        values=indexed_part(values), **dict(zip(arguments, given, strict=True)), **others
    )
    read = [read_covariate(name, column) for name, column in fixed.items()]
    for covariate in read:
        if covariate.data.shape != first.data.shape:
            raise ValueError(
                f"{covariate.title} has the shape {covariate.data.shape}, and there are "
                f"{first.data.size} values. Each covariate needs one entry for each value."
            )
    outputs = found if isinstance(found, Outputs) else None
    return outputs, FactorData(tuple(columns), levels, first, titles, read)


def _read_factor(title: str, column: Any) -> Labels:
    with checks.about(title):
        labels = read_labels(column)
    if labels.missing is None:
        return labels
    lowest = labels.codes.dtype.type(labels.low)  # The code of a missing label can be anything.
    return labels._replace(codes=np.where(labels.missing, lowest, labels.codes))


def _is_column(item: Any) -> bool:
    """Whether an item of `groups` is a column. A tuple or a text is one label."""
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
    """Whether `groups` lists the names of columns: a few texts, none of them repeated."""
    if not isinstance(groups, list | tuple) or not 0 < len(groups) <= MAX_LEVELS:
        return False
    return all(isinstance(each, str) for each in groups) and len(set(groups)) == len(groups)
