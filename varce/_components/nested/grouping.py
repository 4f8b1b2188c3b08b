"""Lays the groups of every level out in the order of their parents."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from varce import _core
from varce._base.types import Array, Floats
from varce._components.factors import FactorData
from varce._components.paths import Level
from varce._core import Tally
from varce._input.forms import Contiguous
from varce._input.native import as_native, origin_of
from varce._oneway.tallies.tallying import tally_contiguous

_PREFIX = 2**10  # Rows that show whether the rest may be sorted.


class Branches(NamedTuple):
    """The groups of one level, in the order of their parents."""

    starts: Array  # Where each parent's groups begin, and then their count.
    labels: Array  # The number of each group's own label.


class Grouped(NamedTuple):
    levels: Sequence[Branches]
    leaves: Floats  # The size of each innermost group, and its mean less the pivot.
    pivot: float
    tally: Tally  # Of the innermost groups.
    n_omitted: int = 0


def grouped_if_sorted(factors: FactorData, workers: int) -> Grouped | None:
    """Returns None unless the rows are complete, and in rising order of their labels' numbers."""
    if factors.has_marked_gaps or not _sorted_levels(factors, _PREFIX):
        return None
    if not (found := _sorted_levels(factors, factors.values.data.size)):
        return None
    starts, labels = found
    origin = origin_of(factors.values.data)
    values = np.asarray(as_native(factors.values.data, origin), np.float64)
    tally = tally_contiguous(Contiguous(factors.values.data, np.diff(starts[-1])), "anova", workers)
    if tally is None:
        return None
    leaves = np.empty((labels[-1].size, 2))
    _core.summarise_runs(values, starts[-1], leaves)
    levels = map(Branches, [np.array([0, labels[0].size]), *starts], labels)
    return Grouped(list(levels), leaves, origin + float(values[0]), tally)


def _sorted_levels(factors: FactorData, n_rows: int) -> tuple[list[Array], list[Array]] | None:
    """Returns where the children of each group begin, and its label, level by level."""
    columns = [np.require(each.codes[:n_rows], np.int64, ("C", "A")) for each in factors.columns]
    out = np.empty((len(columns), 2, columns[0].size), np.int64)  # Only a part is ever touched.
    counts = _core.find_sorted_levels(columns, out)
    if counts is None:
        return None
    ends = [*counts[1:], columns[0].size]
    starts = [np.append(out[level, 0, :count], ends[level]) for level, count in enumerate(counts)]
    labels = [out[level, 1, :count] for level, count in enumerate(counts)]
    for numbers, column in zip(labels, factors.columns, strict=True):
        if column.low:
            numbers -= column.low
    return starts, labels


def in_order_of_parents(levels: Sequence[Level]) -> tuple[list[Branches], Array | slice]:
    """Returns the levels sorted from the outermost in, and the new order of the last one."""
    branches, places = [], None
    order: Array | slice = slice(None)
    for parents, labels in levels:
        parents = parents if places is None else places[parents]
        order, places = slice(None), None
        if (parents[1:] < parents[:-1]).any():
            order, places = np.argsort(parents, kind="stable"), np.empty_like(parents)
            places[order] = np.arange(parents.size)
        branches.append(Branches(np.append(0, np.bincount(parents).cumsum()), labels[order]))
    return branches, order
