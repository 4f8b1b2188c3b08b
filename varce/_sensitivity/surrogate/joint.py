"""Makes one input of each group whose members depend on each other.

A term's factors in such a group become one factor, centred on the group's own runs. The groups are
then independent inputs, for which an expansion's formulas hold.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from math import prod

import numpy as np

from varce._base.types import Floats
from varce._sensitivity.surrogate.basis import STRIDE, Factors, Term
from varce._sensitivity.surrogate.expansion import Expansion


class JointFactors(Factors):
    """Centred functions of a group, which are known only at its runs."""

    def __init__(self, columns: Floats, weights: Floats) -> None:
        self.nodes = self.runs = columns
        self.weights = self.weights_in_range = weights
        self.is_sampled, self.probabilities, self.grid_levels = True, None, 0

    def at(self, numbers: Sequence[int], where: Floats) -> Floats:
        return where[list(numbers)]


def joined(expansion: Expansion, groups: Sequence[Sequence[int]], weights: Floats) -> Expansion:
    """Returns the same function, with each group in the place of its first member."""
    if not groups:
        return expansion
    inputs, leader = (
        list(expansion.inputs),
        {place: group[0] for group in groups for place in group},
    )
    split = [_by_group(term, leader) for term in expansion.terms]
    # Each product of a group's factors is a new factor, plus its mean.
    pieces: dict[Term, list[tuple[Term, float]]] = {}
    for first, *_ in groups:
        own = sorted({each[first] for each in split if first in each})
        columns = np.ones((len(own) + 1, weights.size))  # A spare row keeps the runs' number.
        for row, term in enumerate(own):
            for place, number in (divmod(each, STRIDE) for each in term):
                columns[row] *= expansion.inputs[place].at([number], expansion.inputs[place].runs)[
                    0
                ]
            mean = float(columns[row] @ weights)
            columns[row] -= mean
            pieces[term] = [((first * STRIDE + row,), 1.0), ((), mean)]
        inputs[first] = JointFactors(columns, weights)
    sums: dict[Term, float] = defaultdict(float)
    for each, coefficient in zip(split, expansion.coefficients, strict=True):
        for chosen in product(*(pieces.get(term, [(term, 1.0)]) for term in each.values())):
            term = tuple(sorted(number for numbers, _ in chosen for number in numbers))
            sums[term] += coefficient * prod(size for _, size in chosen)
    mean = expansion.mean + sums.pop((), 0.0)
    return Expansion(inputs, list(sums), np.array(list(sums.values())), mean)


def _by_group(term: Term, leader: dict[int, int]) -> dict[int, Term]:
    found: dict[int, Term] = defaultdict(tuple)
    for number in term:
        found[leader.get(number // STRIDE, number // STRIDE)] += (number,)
    return dict(found)
