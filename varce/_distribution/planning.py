"""Chooses a balanced design before an experiment."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from varce._base import checks
from varce._base.checks import MAX_BUDGET

_Z95 = 1.959963984540054
_NEARBY = np.arange(-2000.0, 2001.0)


@dataclass(frozen=True)
class Plan:
    """A design with groups of equal size.

    Attributes
    ----------
    n_groups, group_size : int
        The number of groups, such as batches, and the number of measurements in each.
    cost : float
        ``n_groups * (group_size + outer_cost)``.
    standard_error : float
        The standard error of the ANOVA estimate of `between`. It is exact for group effects of the
        given kurtosis, and for errors of any distribution with the same variance in every group.
    prob_negative : float
        The probability of a negative estimate. It assumes normality, whatever the kurtosis.

    Examples
    --------
    >>> varce.plan(between=1, within=4, budget=200, outer_cost=5).cost
    196.0
    """

    n_groups: int
    group_size: int
    cost: float
    standard_error: float
    prob_negative: float


@dataclass(frozen=True)
class _Setting:
    """The two variances are shares of their total."""

    between: float
    within: float
    kurtosis: float
    outer_cost: float

    def variance(self, k: Any, n: Any) -> Any:
        noise = self.within / n
        # Arranged so that no term is negative, even at the least kurtosis.
        per_group = (self.kurtosis - 1) * self.between**2 + 4 * self.between * noise
        per_group = per_group + 2 * noise**2 * n / (n - 1)
        return per_group / k + 2 * (self.between + noise) ** 2 / (k * (k - 1))

    def design(self, budget: float) -> tuple[int, int]:
        """Returns the best number of groups and size for a budget."""
        cost, low, high = self.outer_cost, 2.0, max(budget / 2 - self.outer_cost, 2.0)
        for _ in range(8):
            sizes = np.geomspace(low, high, 33)
            best = int(self.variance(budget / (sizes + cost), sizes).argmin())
            low, high = sizes[max(best - 1, 0)], sizes[min(best + 1, 32)]
        # Rounding matters most for whichever of the two is smaller, so search along both.
        counts = np.maximum(budget // (low + cost) + _NEARBY, 2)
        n = np.floor(np.concatenate([low + _NEARBY, budget / counts - cost]))
        n = n[(n >= 2) & (2 * (n + cost) <= budget)]
        k = budget // (n + cost)
        best = int(self.variance(k, n).argmin())
        return int(k[best]), int(n[best])

    def least_budget(self, variance: float) -> float:
        low = high = 2 * (2 + self.outer_cost)
        while self.variance(*self.design(high)) > variance:
            if high >= MAX_BUDGET:
                raise ValueError(f"rtol needs a budget above the limit of {MAX_BUDGET:g}; raise it")
            low, high = high, min(4 * high, MAX_BUDGET)
        while high - low > max(1e-3, 1e-14 * high):
            middle = (low + high) / 2
            enough = self.variance(*self.design(middle)) <= variance
            low, high = (low, middle) if enough else (middle, high)
        return high


def plan(
    between: float,
    within: float,
    *,
    budget: float | None = None,
    rtol: float | None = None,
    outer_cost: float = 0.0,
    kurtosis: float = 3.0,
) -> Plan:
    """Returns the most precise design for a budget, or the cheapest one for a precision.

    Parameters
    ----------
    between, within : float
        Your guesses at the variance between groups and the variance within them.
    budget : float, optional
        The limit on the total cost, where one measurement costs 1.
    rtol : float, optional
        The precision to reach: 1.96 standard errors, as a fraction of `between`. So 0.3 asks for
        about ±30%. Give either this or `budget`.
    outer_cost : float
        The cost of each group, apart from its measurements.
    kurtosis : float
        The kurtosis of the group effects. It is 3 if they are normal, and cannot be below 1.

    Returns
    -------
    Plan

    Notes
    -----
    Only designs with equal groups are considered. They are compared by the exact variance of the
    ANOVA estimate of `between`.

    References
    ----------
    The manual: "Planning" in docs/methods/distribution.md.

    Examples
    --------
    >>> design = varce.plan(between=1, within=4, budget=200, outer_cost=5)
    >>> design.n_groups, design.group_size
    (14, 9)
    """
    from scipy.special import fdtr

    between = checks.non_negative("the variance between", between)
    within = checks.non_negative("the variance within", within)
    total = checks.positive("between + within", between + within)
    if checks.finite("kurtosis", kurtosis) < 1:
        raise ValueError(f"kurtosis is at least 1, and 3 for normal effects; got {kurtosis!r}")
    cost = checks.cost("outer_cost", outer_cost)
    setting = _Setting(between / total, within / total, float(kurtosis), cost)
    k, n = setting.design(_budget_for(setting, budget, rtol))
    error = total * math.sqrt(setting.variance(k, n))
    threshold = setting.within / (setting.within + n * setting.between)
    return Plan(k, n, k * (n + cost), error, float(fdtr(k - 1, k * (n - 1), threshold)))


def _budget_for(setting: _Setting, budget: Any, rtol: Any) -> float:
    if (budget is None) == (rtol is None):
        raise ValueError("give exactly one of budget and rtol")
    if rtol is not None:
        rtol = checks.positive("rtol", rtol)
        if setting.between == 0:
            raise ValueError("rtol is relative to between, which is 0; give a budget instead")
        return setting.least_budget((min(rtol, 1e100) * setting.between / _Z95) ** 2)
    budget, least = checks.cost("budget", budget), 2 * (2 + setting.outer_cost)
    if budget < least:
        raise ValueError(
            f"budget={budget:g} is too small: two groups of two need at least {math.ceil(least)}"
        )
    return budget
