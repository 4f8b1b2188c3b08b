"""How far the data contradict normal theory.

See "The default interval" in docs/methods/fitting.md.
"""

from typing import Any

import numpy as np

from varce._base.numerics import quotient
from varce._oneway.tallies.moments import Moments

# Normal theory is trusted in full above the first p-value, and not at all below the second.
_UNREMARKABLE, _CONTRADICTED = 1e-2, 1e-3
KURTOSIS_GROUPS = 3  # The groups that give a sample's kurtosis one degree of freedom.


def normal_weight(m: Moments) -> Any:
    """Returns the weight of normal theory: 1 where the data look normal, down to 0."""
    return normal_weight_at(
        np.minimum(np.minimum(effects_pvalue(m), noise_pvalue(m)), _skew_pvalue(m))
    )


def normal_weight_at(pvalue: Any) -> Any:
    pvalue = np.clip(pvalue, _CONTRADICTED, _UNREMARKABLE)
    return np.log(pvalue / _CONTRADICTED) / np.log(_UNREMARKABLE / _CONTRADICTED)


def effects_pvalue(m: Moments) -> Any:
    """Returns the p-value of influences on `between` that spread more than normal ones."""
    return chi_square_tail(quotient(m.free_between, m.normal_between), m.support / KURTOSIS_GROUPS)


def noise_pvalue(m: Moments) -> Any:
    """Returns the same for `within`."""
    return chi_square_tail(quotient(m.free_within, m.normal_within), noise_test_df(m))


def noise_test_df(m: Moments) -> Any:
    """Returns that test's df. A group's chi-square has excess kurtosis 12 / (n - 1)."""
    return (m.support - 1) * quotient(1 - m.noise_share, 1 + 5 * m.noise_share)


def _skew_pvalue(m: Moments) -> Any:
    """Returns the p-value of the means' skewness, whose variance is about 6 / K if normal."""
    from scipy.special import ndtr

    skewness = quotient(quotient(m.skew_mean, m.var_mean), np.sqrt(m.var_mean))  # Over root K.
    return 2 * ndtr(-abs(skewness) * m.support / np.sqrt(6))


def least_remarkable(df: Any) -> Any:
    """Returns the ratio up to which `chi_square_tail` leaves normal theory its full weight."""
    from scipy.special import chdtri

    df = np.maximum(df, 0.5)
    return chdtri(df, _UNREMARKABLE) / df


def chi_square_tail(ratio: Any, df: Any) -> Any:
    from scipy.special import chdtrc

    df = np.maximum(df, 0.5)
    return chdtrc(df, df * ratio)
