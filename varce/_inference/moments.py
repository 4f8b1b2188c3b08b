"""The moment estimates of a tally, and weighted sums of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from varce._core import Rejected, Tally
from varce._input.missing import range_error


class Moments(NamedTuple):
    between: float
    within: float
    mean: float
    # The distribution-free covariance of (between, within).
    var_between: float
    covariance: float
    var_within: float
    noise_share: float  # How much of `within` is in the variance of the means: 1 / n if balanced.
    effective_groups: float
    ss_between: float
    ss_within: float


UNDEFINED = Moments(*[math.nan] * len(Moments._fields))


def moments_of(tally: Tally, name: str = "values") -> Moments:
    try:
        return Moments._make(tally.moments())
    except Rejected:
        if tally.n_groups < 2:
            raise ValueError(
                f"{name} has {tally.n_groups} group{'' if tally.n_groups == 1 else 's'}, and a "
                "variance between groups needs at least two groups"
            ) from None
        if tally.n_obs == tally.n_groups:
            raise ValueError(
                f"{name} has no group with two values, so the variance within groups cannot be "
                "told from that between them. Repeat a measurement in at least one group, and "
                "check that values and groups are not swapped."
            ) from None
        raise range_error(name) from None


def weighted_sum(parts: Sequence[Moments], weights: Sequence[float], pooled: Moments) -> Moments:
    """Combines uncorrelated estimates. The sums of squares are those of the pooled groups."""
    total = math.fsum(weights)
    pairs = [(part, weight / total) for part, weight in zip(parts, weights, strict=True)]

    def combine(field: str, power: int = 1, about: float = 0.0) -> float:
        return about + math.fsum(share**power * (getattr(p, field) - about) for p, share in pairs)

    return pooled._replace(
        between=combine("between"),
        within=combine("within"),
        mean=combine("mean", about=pooled.mean),
        var_between=combine("var_between", 2),
        covariance=combine("covariance", 2),
        var_within=combine("var_within", 2),
        noise_share=combine("noise_share"),
        # Pooled, a few long early scenarios would count for far more than their weight.
        effective_groups=1 / math.fsum(s * s / p.effective_groups for p, s in pairs),
    )
