"""For space-filling runs: keeps the inputs' effects apart, by a surrogate in their ranks.

In a Sobol' net, the later digits of one input can follow from the first digits of others. Its
strata then catch those inputs' effects, as in a fractional factorial design. Polynomials hardly
see such digits, so they can tell whose effect it is.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from varce._base.types import Floats
from varce._sensitivity.points import Points
from varce._sensitivity.strata import Strata
from varce._sensitivity.surrogate.basis import Factors
from varce._sensitivity.surrogate.marginals import own_marginal
from varce._sensitivity.surrogate.solver import Solver, most_rows

_SHARED_DEGREE = 2  # What other inputs explain of this degree may be true dependence.
_SMOOTH_DEGREE = 8
_ROUNDS = 3  # Of the search. Only the larger terms can mislead.


class Effects(NamedTuple):
    fitted: Floats  # Centred.
    own: dict[int, Floats]  # The main effects, by place.
    singles: Floats  # Their sum.
    excess: float  # Of the values' mean square: the products of parts that are truly uncorrelated.


class RankSurrogate:
    """Polynomials in ranks, so that no monotone change of scale can move an index."""

    def __init__(
        self, inputs: Sequence[Strata], ordered: Sequence[bool], independent: bool
    ) -> None:
        n, self._independent = inputs[0].order.size, independent
        self._inputs = []
        for strata, has_order in zip(inputs, ordered, strict=True):
            codes = strata.level_codes()
            ranks = (strata.levels[:-1] + strata.levels[1:] - n)[codes]
            self._inputs.append(Factors(own_marginal(ranks, strata, np.ones(n), has_order)))
        cells = Points.of(strata.level_codes() for strata in inputs[:2]).of_run.argsort()
        self._rows = cells[np.random.default_rng(0).permutation(n)[: most_rows(self._inputs) // 2]]
        self._solver = Solver(self._inputs, self._rows)

    def fit(self, values: Floats) -> Effects:
        count, dictionary = (
            self._rows.size,
            self._solver.dictionary("value")._replace(rounds=_ROUNDS),
        )
        expansion = self._solver.fit(dictionary, values[self._rows], np.arange(count), count)
        parts, variances = expansion.parts(slice(None)), expansion.variances()
        is_main = np.array([len(each) == 1 for each in expansion.supports], bool)
        own = {s[0]: part for s, part in zip(expansion.supports, parts, strict=True) if len(s) == 1}
        fitted, singles = parts.sum(axis=0), parts[is_main].sum(axis=0)
        of_singles = variances[is_main].sum() if self._independent else singles.var()
        excess = float(fitted.var() - of_singles - variances[~is_main].sum())
        return Effects(fitted - fitted.mean(), own, singles, excess)

    def of_others(self, effects: Effects, place: int) -> Floats:
        """Returns the part of the fit that this input cannot explain by itself."""
        own = effects.own.get(place, 0.0)
        if not self._independent:
            smooth = self._polynomials(place, _SHARED_DEGREE)
            own = own + smooth @ (effects.singles - own) / effects.singles.size @ smooth
        return effects.fitted - own

    def smooth_variance(self, values: Floats, place: int) -> float:
        """Returns the variance that polynomials of one input explain."""
        return float(((self._polynomials(place, _SMOOTH_DEGREE) @ values / values.size) ** 2).sum())

    def _polynomials(self, place: int, degree: int) -> Floats:
        each = self._inputs[place]
        return each.at(range(min(degree, max(each.degrees, default=0))), each.runs)
