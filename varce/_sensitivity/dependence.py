"""What the inputs show of how the runs were drawn, from the tables of their quantiles in pairs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from varce._base.numerics import quotient
from varce._base.types import Array, Floats
from varce._sensitivity.strata import Strata

_PARTS = 5  # Of each input's order.
_LEAST_EXPECTED = 5  # A cell with fewer runs is no evidence of dependence.
_SLIGHT = 0.05  # A p-value. A false alarm there costs only some precision.
_NUMBERS_AT_ONCE = 2**21
_SAMPLED = 8  # Inputs, whose pairs show whether the runs fill the space.
_TOO_EVEN, _SHARE_OF_PAIRS = 1e-3, 1 / 3  # A p-value, and how many pairs must be below it.
# Such runs count as dependent only beyond this correlation, or this value of Cramér's V.
_LEAST_CORRELATION, _LEAST_ASSOCIATION = 0.2, 0.5


class _Tables(NamedTuple):
    counts: Floats  # (inputs, parts)
    expected: Floats  # (inputs, parts, inputs, parts)
    excess: Floats  # The same.

    @staticmethod
    def of(inputs: Sequence[Strata]) -> _Tables:
        width, n = len(inputs) * _PARTS, inputs[0].order.size
        codes = np.transpose([strata.coarse_codes(_PARTS) for strata in inputs])
        tables, step = np.zeros((width, width)), max(_NUMBERS_AT_ONCE // width, 1)
        one_hot = np.eye(_PARTS, dtype=np.float32)
        for start in range(0, n, step):
            marks = one_hot.take(codes[start : start + step], axis=0).reshape(-1, width)
            tables += marks.T @ marks
        counts = tables.diagonal().reshape(-1, _PARTS)
        expected = counts[:, :, None, None] * counts / n
        return _Tables(counts, expected, tables.reshape(expected.shape) - expected)

    @property
    def df(self) -> Floats:
        own = np.count_nonzero(self.counts, axis=1) - 1.0
        return np.outer(own, own)

    def pearson(self, least_expected: float = 0) -> Floats:
        cells = quotient(self.excess**2, self.expected) * (self.expected >= least_expected)
        return cells.sum(axis=(1, 3))


def is_space_filling(inputs: Sequence[Strata]) -> bool:
    """Whether pairs of inputs are spread too evenly to be random, as on a grid or a Sobol' net."""
    pvalues = _evenness(inputs)
    return bool(pvalues.size and np.mean(pvalues < _TOO_EVEN) >= _SHARE_OF_PAIRS)


def is_somewhat_even(inputs: Sequence[Strata]) -> bool:
    """Whether the pairs together show it, by Fisher's method. So does part of a net."""
    from scipy.special import chdtrc

    pvalues = _evenness(inputs).clip(_TOO_EVEN**2)
    return bool(pvalues.size and chdtrc(2 * pvalues.size, -2 * np.log(pvalues).sum()) < _TOO_EVEN)


def _evenness(inputs: Sequence[Strata]) -> Floats:
    """Returns, for some pairs of inputs, the chance that random runs would be spread so evenly."""
    from scipy.special import chdtr

    varied = [strata for strata in inputs if len(strata.cuts) > 1][:_SAMPLED]
    if len(varied) < 2:
        return np.empty(0)
    tables, pairs = _Tables.of(varied), np.triu_indices(len(varied), 1)
    df, pearson = tables.df[pairs], tables.pearson()[pairs]
    return np.where(df > 0, chdtr(np.maximum(df, 1), pearson), 1)


def most_dependent(inputs: Sequence[Strata], group_of: Sequence[int]) -> tuple[int, int, float]:
    """Returns the two inputs that look least independent, and a p-value over all the pairs.

    Only inputs of different groups are compared.
    """
    from scipy.special import chdtrc

    d, n, tables = len(inputs), inputs[0].order.size, _Tables.of(inputs)
    # A plain correlation shows sooner in one degree of freedom than in the whole table.
    scores = np.arange(_PARTS) - (tables.counts @ np.arange(_PARTS) / n)[:, None]
    scores *= tables.counts >= math.sqrt(_LEAST_EXPECTED * n)
    scores /= np.sqrt(np.maximum((tables.counts * scores**2).sum(axis=1, keepdims=True), 1))
    trend = n * np.einsum("ia,iajb,jb->ij", scores, tables.excess, scores) ** 2
    pearson = tables.pearson(_LEAST_EXPECTED)
    if is_somewhat_even(inputs):  # Some pairs of a net lie in a chequered pattern, by design.
        trend *= trend > _LEAST_CORRELATION**2 * n
        pearson *= pearson > _LEAST_ASSOCIATION**2 * n * np.sqrt(tables.df)
    pvalues = np.minimum(chdtrc(np.maximum(tables.df, 1), pearson), chdtrc(1, trend))
    pvalues[np.tri(d, dtype=bool) | np.equal.outer(group_of, group_of)] = 1
    first, second = divmod(int(pvalues.argmin()), d)
    return first, second, min(float(pvalues[first, second]) * max(d * (d - 1), 1), 1)


def may_be_dependent(inputs: Sequence[Strata], columns: Sequence[Array]) -> bool:
    """Whether there is even a slight sign of it, in a pair or in all of them together.

    Fractions of a whole are hardly correlated in pairs. Bartlett's test of sphericity finds them.
    """
    from scipy.special import chdtrc

    varied = [each for each, strata in zip(columns, inputs, strict=True) if strata.n_levels > 1]
    (d, n) = len(varied), inputs[0].order.size
    if d < 2:
        return False
    scaled = [each / abs(each).max() for each in np.array(varied, float)]
    _, logarithm = np.linalg.slogdet(np.corrcoef(scaled))
    pvalue = chdtrc(d * (d - 1) / 2, -max(n - 1 - (2 * d + 5) / 6, 1) * logarithm)
    return not min(pvalue, most_dependent(inputs, range(len(inputs)))[2]) > _SLIGHT
