"""Numbers the groups of a nested design. A group is its whole path of labels."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from varce import _core
from varce._base.types import Array
from varce._input.codes import Labels, encode

_FEW = 2**11  # A table of this many keys costs little, however few the rows.


class Paths(NamedTuple):
    """Each row's path as a key below `span`. Some keys may be unused."""

    keys: Array
    span: int
    steps: Callable[[Array], list[Array]]  # From keys to each level's label numbers.

    def labels(self, missing: Array | None = None) -> Labels:
        """Returns a label for each row's whole path."""
        return Labels(self.keys, self.span, np.asarray, missing)


class Level(NamedTuple):
    """An entry for each group of one level."""

    parents: Array  # Its group in the level above. 0 for the outermost.
    labels: Array  # The number of its own label.


def paths_of(columns: Sequence[Labels]) -> Paths:
    """Returns each row's path. Its labels are the digits of its key, unless that needs a hash."""
    n_rows, first = columns[0].codes.size, len(columns) - 1
    while first and math.prod(c.span for c in columns[first - 1 :]) <= max(n_rows, _FEW):
        first -= 1
    spans = [max(each.span, 1) for each in columns[first:]]
    keys = columns[first].numbers(slice(None))
    for column in columns[first + 1 :]:  # In place, to save copies.
        keys *= column.span
        np.add(keys, column.codes, out=keys, dtype=np.int64, casting="unsafe")
        if column.low:
            keys -= column.low
    inner = Paths(keys, math.prod(spans), lambda used: _digits(used, spans))
    if not first:
        return inner

    outer, owners = paths_of(columns[:first]), np.full(inner.span, -1, np.int64)
    if _core.find_owners(keys, outer.keys, owners):  # As when every label is used only once.
        return inner._replace(steps=lambda used: outer.steps(owners[used]) + inner.steps(used))
    codes, rows = encode(outer.keys * inner.span + keys)
    outer_keys, inner_keys = outer.keys[rows], keys[rows]
    return Paths(
        codes, rows.size, lambda used: outer.steps(outer_keys[used]) + inner.steps(inner_keys[used])
    )


def levels_of(paths: Paths, used: Array, spans: Sequence[int]) -> list[Level]:
    """Returns the levels, outermost first. `used` has the innermost groups' keys, in order."""
    steps, levels = paths.steps(used), []
    while len(steps) > 1:
        labels = steps.pop()
        above = paths_of(
            [Labels(s, span, np.asarray) for s, span in zip(steps, spans, strict=False)]
        )
        present = np.zeros(above.span, bool)
        present[above.keys] = True
        parents = above.keys if present.all() else (present.cumsum() - 1)[above.keys]
        levels.append(Level(parents, labels))
        steps = above.steps(np.flatnonzero(present))
    return [Level(np.zeros(steps[0].size, np.int64), steps[0]), *reversed(levels)]


def _digits(keys: Array, spans: Sequence[int]) -> list[Array]:
    digits: list[Array] = []
    for span in spans[:0:-1]:
        rest = keys // span  # Far quicker than divmod.
        keys, digits = rest, [keys - rest * span, *digits]
    return [keys, *digits]
