"""Reads values with several columns of labels, outermost first."""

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
from varce._input.containers import computed
from varce._input.forms import Labelled
from varce._input.grouped import read_one_output
from varce._input.labels import read_labels
from varce._input.missing import incomplete_rows
from varce._input.outputs import by_own_names, named_columns

MAX_LEVELS = 16


class Nested(NamedTuple):
    names: tuple[Hashable, ...]
    columns: Sequence[Labels]
    paths: Paths
    data: Labelled  # By the innermost groups.

    def levels(self, used: Array) -> list[Level]:
        return levels_of(self.paths, used, [column.span for column in self.columns])

    def title(self, level: int) -> str:
        return f"level {self.names[level]!r}"

    def refuse_gaps(self, nan_policy: str) -> None:
        """Names the level that lacks a label, which the joined labels could not."""
        for level, labels in enumerate(self.columns):
            if labels.missing is not None:
                data = self.data._replace(labels=labels)
                incomplete_rows(data, nan_policy, labels_name=self.title(level))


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


def read_nested(values: Any, columns: dict[Hashable, Any], call: str) -> Nested:
    if not columns:
        raise ValueError("groups has no columns")
    checks.at_most("the number of columns in groups", len(columns), MAX_LEVELS)
    values = computed(values)
    numbers, levels = read_one_output(values, call), []
    if not numbers.data.size:
        raise ValueError("values is empty")
    for name, column in columns.items():
        with checks.about(f"level {name!r}"):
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
    paths, gaps = paths_of(levels), reduce(either, [labels.missing for labels in levels])
    data = Labelled(numbers.data, Labels(paths.keys, paths.span, np.asarray, gaps), numbers.missing)
    return Nested(tuple(columns), levels, paths, data)


def _is_column(item: Any) -> bool:
    """A tuple or a text is a label."""
    return (
        hasattr(item, "__len__")
        and not isinstance(item, str | bytes | tuple | frozenset)
        and getattr(item, "ndim", 1) > 0
    )
