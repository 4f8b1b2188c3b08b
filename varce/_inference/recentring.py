"""Moves the moments to a likelihood's estimate, so that a robust interval lies about that."""

from __future__ import annotations

from varce._core import Tally
from varce._inference.moments import Moments, quotient
from varce._inference.rows import RowArrays


def about_likelihood_estimate(
    tally: Tally, m: Moments, between: float, within: float, mean: float, standard_error: float
) -> Moments:
    """Each variance is the likelihood's own, times what non-normality does to the moments'."""
    rows = RowArrays(tally)
    precisions = 1 / (between + within / rows.sizes) if between or within else 0 * rows.sizes
    var_mean = quotient(1, precisions @ rows.counts)
    of_between = quotient(standard_error**2, m.normal_between)
    of_within = quotient(within, m.within) ** 2
    return m._replace(
        between=between,
        within=within,
        mean=mean,
        var_between=of_between * m.var_between,
        free_between=of_between * m.free_between,
        normal_between=standard_error**2,
        covariance=(of_between * of_within) ** 0.5 * m.covariance,
        var_within=of_within * m.var_within,
        free_within=of_within * m.free_within,
        normal_within=of_within * m.normal_within,
        var_mean=var_mean,
        # The group means keep their skewness.
        skew_mean=quotient(m.skew_mean, m.var_mean**1.5) * var_mean**1.5,
    )
