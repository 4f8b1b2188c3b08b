"""The two forms of grouped data, and many outputs that share one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from varce._base.types import Array
from varce._input.codes import Labels
from varce._input.outputs import Outputs
from varce._input.sizes import read_sizes


class Chain:
    """Arrays laid end to end without being copied."""

    def __init__(self, arrays: list[Array]) -> None:
        self.arrays = arrays
        self.starts = np.cumsum([0, *map(len, arrays)])
        self.size = int(self.starts[-1])


class Contiguous(NamedTuple):
    """Groups that follow one another, in a vector, a table or a chain."""

    values: Array | Chain
    sizes: Array | int  # One number if they are known to be equal, which has a faster loop.
    missing: Array | None = None

    def window(self, start: int, stop: int) -> Array:
        """Returns the values from start to stop, which span whole groups or lie within one."""
        if isinstance(self.values, Chain):
            first, last = np.searchsorted(self.values.starts, [start, stop - 1], "right") - 1
            if first < last:
                return np.concatenate(self.values.arrays[first : last + 1])
            offset = self.values.starts[first]
            return self.values.arrays[first][start - offset : stop - offset]
        if self.values.ndim == 1:
            return self.values[start:stop]
        width = self.values.shape[1]
        row, column = divmod(start, width)
        if stop - start < width:
            return self.values[row, column : column + stop - start]
        return self.values[row : stop // width]

    @property
    def unlabelled(self) -> None:
        return None

    def flat(self) -> Array:
        return self.window(0, self.values.size).ravel()

    def labelled(self) -> Labelled:
        """Returns the same data, with each group's position as its label."""
        count = self.values.size // self.sizes if isinstance(self.sizes, int) else len(self.sizes)
        codes = np.repeat(np.arange(count), self.sizes)
        return Labelled(self.flat(), Labels(codes, count, np.asarray), self.missing)

    def keeping(self, keep: Array) -> Contiguous:
        sizes = np.bincount(self.labelled().labels.codes[keep]).astype(np.int64)
        return Contiguous(self.flat()[keep], sizes[sizes > 0])

    def locate(self, index: int) -> str:
        if isinstance(self.sizes, int):
            group, position = divmod(index, self.sizes)
        else:
            starts = np.cumsum(self.sizes) - self.sizes
            group = int(np.searchsorted(starts, index, "right")) - 1
            position = index - starts[group]
        if getattr(self.values, "ndim", 1) == 2:
            return f"row {group}, column {position}"
        return f"index {index} (group {group}, position {position})"


class Labelled(NamedTuple):
    """Values in any order, each with the label of its group."""

    values: Array
    labels: Labels
    missing: Array | None = None  # Of the values; the labels have their own.

    @property
    def unlabelled(self) -> Array | None:
        return self.labels.missing

    def flat(self) -> Array:
        return self.values

    def labelled(self) -> Labelled:
        return self

    def end_to_end(self) -> Contiguous | None:
        """Returns the same groups with no labels, if each is known to lie in one piece."""
        if self.labels.runs is None:
            return None
        sizes, _, equal = read_sizes(self.labels.runs)
        return Contiguous(self.values, int(sizes[0]) if equal else sizes, self.missing)

    def rows_with_labels(self) -> Array | slice:
        return slice(None) if self.unlabelled is None else ~self.unlabelled

    def used_groups(self) -> Array:
        return np.unique(self.labels.numbers(self.rows_with_labels()))

    def keeping(self, keep: Array) -> Labelled:
        labels = self.labels._replace(codes=self.labels.codes[keep], missing=None, runs=None)
        return Labelled(self.values[keep], labels)

    def locate(self, index: int) -> str:
        return f"index {index}"


class ManyOutputs(NamedTuple):
    outputs: Outputs
    form: Contiguous | Labelled  # That of the first output.

    def output(self, index: int) -> Contiguous | Labelled:
        values, gaps = self.outputs.column(index)
        return self.form._replace(values=values, missing=None if gaps is None else gaps.ravel())
