"""The moment estimates of a tally, and weighted sums of them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from varce._base.checks import TooFewValues, range_error
from varce._base.fields import Finite
from varce._base.names import counted
from varce._core import Rejected, Tally


class Moments(NamedTuple):
    between: Finite
    within: Finite
    mean: Finite
    # The covariance of (between, within): distribution-free, and normal-theory for few groups.
    var_between: Finite
    covariance: Finite
    var_within: Finite
    noise_share: Finite  # How much of `within` is in the variance of the means: 1 / n if balanced.
    effective_groups: Finite  # C^2 / sum(n^2)
    ss_between: Finite
    ss_within: Finite
    # The two variances from the groups' influences alone, and from normal theory alone.
    free_between: Finite
    free_within: Finite
    normal_between: Finite
    normal_within: Finite
    # The second and third cumulants of `mean`, from the influences.
    var_mean: Finite
    skew_mean: Finite
    support: Finite  # How many groups of equal weight the influences are worth.

    @property
    def var_of_means(self) -> float:
        """The variance of a typical group's mean, of which `between` is a part."""
        return self.between + self.noise_share * self.within


# In a weighted sum of uncorrelated estimates, each of these takes this power of the weight.
_POWERS = {
    1: ("between", "within", "noise_share"),
    2: (
        *("var_between", "covariance", "var_within", "var_mean"),
        *("free_between", "free_within", "normal_between", "normal_within"),
    ),
    3: ("skew_mean",),
}
UNDEFINED = Moments(*[math.nan] * len(Moments._fields))


def moments_of(tally: Tally, name: str = "values") -> Moments:
    try:
        return Moments._make(tally.moments())
    except Rejected:
        if tally.n_groups < 2:
            raise TooFewValues(
                f"{name} has {counted(tally.n_groups, 'group')}, and a variance between groups "
                "needs at least two groups"
            ) from None
        if tally.n_obs == tally.n_groups:
            raise TooFewValues(
                f"{name} has no group with two values, so the variance within groups cannot be "
                "told from that between them. Repeat a measurement in at least one group, and "
                "check that values and groups are not swapped."
            ) from None
        raise range_error(name) from None


def weighted_sum(parts: Sequence[Moments], weights: Sequence[float], pooled: Moments) -> Moments:
    """Combines uncorrelated estimates. The sums of squares are those of the pooled groups."""
    total = math.fsum(weights)
    pairs = [(part, weight / total) for part, weight in zip(parts, weights, strict=True)]

    combined = {
        field: math.fsum(share**power * getattr(part, field) for part, share in pairs)
        for power, fields in _POWERS.items()
        for field in fields
    }
    # Pooled, a few long early scenarios would count for far more than their weight.
    for field in ("effective_groups", "support"):
        combined[field] = 1 / math.fsum(share**2 / getattr(part, field) for part, share in pairs)
    shift = math.fsum(share * (part.mean - pooled.mean) for part, share in pairs)
    return pooled._replace(mean=pooled.mean + shift, **combined)
