"""Drives the core over many outputs at once. They share their groups, which are read once.

A sheet is a matrix with a row for each value and a column for each output.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from varce import _core
from varce._base.parallel import Pool
from varce._base.records import Row, Scan
from varce._base.types import Array, Floats
from varce._input.forms import Contiguous, Labelled, ManyOutputs
from varce._input.outputs import SHORT

BLOCK = 2**20  # Values in one task.
_LEAST_OUTPUTS = 4  # The core's lanes. Fewer are as quick one at a time.
_WIDEST = 2**13  # Outputs in one task.
_EXACT_INTEGERS = 2**53


class SheetTallies(NamedTuple):
    """An ANOVA tally for each output, as arrays."""

    pivots: Floats
    rows: Floats  # In shape (outputs, distinct sizes, the fields of Row).

    def tally(self, output: int) -> _core.Tally:
        rows = [(int(size), *rest) for size, *rest in self.rows[output].tolist()]
        return _core.restore("anova", self.pivots[output], 0.0, Scan(), rows)


class _Task(NamedTuple):
    row: int  # Which of the distinct sizes.
    size: int
    values: range  # Places in the order of the groups.
    outputs: slice


def sheet_of(data: ManyOutputs) -> Array | None:
    """Returns the values as the core reads them, or None if outputs are better read alone."""
    joined, width = data.outputs.joined, len(data.outputs.names)
    if joined is None or width < _LEAST_OUTPUTS or not joined.data.size:
        return None
    values = joined.data
    side_by_side = values.strides[-1] == values.itemsize
    if not side_by_side and values.size >= SHORT * width:
        return None
    if values.dtype.itemsize > 8 or _has_more_digits_than_doubles(values):
        return None
    kind = np.float32 if values.dtype == np.float32 else np.float64
    return np.require(values.reshape(-1, width), kind, ["A"] if side_by_side else ["A", "C"])


def _has_more_digits_than_doubles(values: Array) -> bool:
    is_wide = values.dtype.kind in "iu" and values.itemsize == 8
    return is_wide and max(int(values.max()), -int(values.min())) > _EXACT_INTEGERS


def tally_sheet(sheet: Array, form: Contiguous | Labelled, workers: int) -> SheetTallies | None:
    """Returns the tallies of the rows that have a label, or None if there are none."""
    order, cohorts = _in_order_of_size(form)
    if not cohorts:
        return None
    pivots = sheet[0 if order is None else order[0]].astype(np.float64)
    rows = np.zeros((sheet.shape[1], len(cohorts), len(Row._fields)))

    def work(task: _Task) -> Floats:
        start, stop = task.values.start, task.values.stop
        index = np.arange(start, stop) if order is None else order[start:stop]
        part = np.zeros(rows[task.outputs, task.row].shape)
        _core.sum_outputs(sheet[:, task.outputs], index, task.size, pivots[task.outputs], part)
        return part

    def take(task: _Task, part: Floats) -> None:
        _core.join_rows(rows[task.outputs, task.row], part)

    with Pool(workers if sheet.size > BLOCK else 1) as pool:
        pool.each_with_item(work, _tasks(cohorts, sheet.shape[1]), take)
    return SheetTallies(pivots, rows)


def _in_order_of_size(form: Contiguous | Labelled) -> tuple[Array | None, list[tuple[int, int]]]:
    """Returns the order of the rows by group, or None if they lie so, and each size's count."""
    if isinstance(form, Labelled):
        form = form.end_to_end() or form
    if isinstance(form, Contiguous) and isinstance(form.sizes, int):
        return None, [(form.sizes, form.values.size // form.sizes)]
    unlabelled = form.unlabelled
    kept = np.arange(form.values.size) if unlabelled is None else np.flatnonzero(~unlabelled)
    groups = form.labelled().labels.numbers(kept)
    sizes = np.bincount(groups)
    ranks = np.argsort(np.argsort(sizes, kind="stable")).astype(np.min_scalar_type(sizes.size))
    distinct, counts = np.unique(sizes[sizes > 0], return_counts=True)
    cohorts = list(zip(distinct.tolist(), counts.tolist(), strict=True))
    return kept[np.argsort(ranks[groups], kind="stable")].astype(np.int64), cohorts


def _tasks(cohorts: list[tuple[int, int]], width: int) -> Iterator[_Task]:
    pieces = -(-width // _WIDEST)
    spans = [slice(width * i // pieces, width * (i + 1) // pieces) for i in range(pieces)]
    start = 0
    for row, (size, count) in enumerate(cohorts):
        stop, step = start + size * count, max(BLOCK * pieces // width // size, 1) * size
        for first in range(start, stop, step):
            for outputs in spans:
                yield _Task(row, size, range(first, min(first + step, stop)), outputs)
        start = stop


def are_constant(sheet: Array, outputs: Array) -> Array:
    """Whether each of these outputs has one value throughout."""
    constant, step = np.ones(outputs.size, bool), max(BLOCK // max(outputs.size, 1), 1)
    for start in range(0, len(sheet) if outputs.size else 0, step):
        constant &= (sheet[start : start + step, outputs] == sheet[0, outputs]).all(axis=0)
    return constant
