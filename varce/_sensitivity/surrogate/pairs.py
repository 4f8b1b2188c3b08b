"""What pairs of runs show of the variance that a surrogate missed.

See "From a function" in docs/methods/total-indices.md.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from varce._base.numerics import quotient
from varce._base.types import Array, Floats

_LEAST_PAIRS = 4  # That give an estimate.
SURE = 2.0  # Standard errors, by which a misfit must exceed the noise.
_UNSEEN = 3.0  # The upper limit of a count of 0.


class Pairs(NamedTuple):
    """Each second run is its first with some groups of inputs drawn anew, or none."""

    firsts: Array
    seconds: Array
    changed: Array  # Booleans, by pair and group.


class Share(NamedTuple):
    """Some of the missed variance."""

    terms: Floats  # By run. Their weighted mean is the estimate.
    unseen: float  # What rare residuals could add, that no pair happened to meet.


class PairedResiduals:
    def __init__(self, pairs: Pairs, residuals: Floats, weights: Floats) -> None:
        self._pairs, self._squares, self._weights = pairs, residuals**2, weights
        self._error, self._counts = float(weights @ self._squares), pairs.changed.sum(axis=1)
        self._halved = (residuals[pairs.firsts] - residuals[pairs.seconds]) ** 2 / 2
        self._kurtosis = float(quotient(weights @ self._squares**2, self._error**2))
        self.noise = self._share(self._counts == 0) or Share(0 * residuals, self._error)

    def of(self, group: int) -> Share | None:
        """Returns that which involves a group, from the pairs that changed it alone.

        It returns None if noise would make that less precise than to leave it out.
        """
        share = self._less_noise(self._pairs.changed[:, group] & (self._counts == 1))
        misfit = self._squares - self.noise.terms
        surely = self._weights @ misfit - SURE * self._error_of(misfit) * self.noise.terms.any()
        return share if share and self._error_of(share.terms) < surely else None

    def at_most(self, group: int) -> Share | None:
        """Returns a bound on the same, from all the pairs that changed it."""
        return self._less_noise(self._pairs.changed[:, group])

    def _error_of(self, terms: Floats) -> float:
        return float(np.linalg.norm(self._weights * (terms - self._weights @ terms)))

    def _less_noise(self, is_used: Array) -> Share | None:
        share = self._share(is_used)
        return share and share._replace(terms=share.terms - self.noise.terms)

    def _share(self, is_used: Array) -> Share | None:
        """Returns Jansen's estimate, as a ratio to the same runs' squares, times that of all."""
        if (count := np.count_nonzero(is_used)) < _LEAST_PAIRS:
            return None
        firsts, seconds = self._pairs.firsts[is_used], self._pairs.seconds[is_used]
        halved, squares = (
            self._halved[is_used],
            (self._squares[firsts] + self._squares[seconds]) / 2,
        )
        ratio = quotient(halved.sum(), squares.sum())
        terms = ratio * self._squares
        errors = (halved - ratio * squares) * quotient(self._error, squares.sum())
        terms[seconds] += errors / self._weights[seconds] * np.sqrt(count / (count - 1))
        effective = min(
            quotient(2 * count, self._kurtosis), quotient(squares.sum() ** 2, squares @ squares)
        )
        return Share(terms, self._error * _UNSEEN / max(float(effective), _UNSEEN))
