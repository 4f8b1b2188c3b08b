"""Makes an `Estimate` from a tally."""

from __future__ import annotations

import math

from varce._core import Tally
from varce._input.forms import Contiguous, Labelled
from varce._oneway.intervals.likelihood import Likelihood, RowArrays
from varce._oneway.results.cautions import SHARED_COLUMNS
from varce._oneway.results.estimate import Estimate
from varce._oneway.results.stages import Milestone
from varce._oneway.tallies.column_effect import has_column_effect
from varce._oneway.tallies.estimators import ESTIMATORS
from varce._oneway.tallies.moments import UNDEFINED, moments_of
from varce._oneway.tallies.screening import Screened


def estimate_from(
    tally: Tally,
    method: str,
    n_omitted: int = 0,
    name: str = "values",
    cautions: tuple[str, ...] = (),
) -> Estimate:
    """The tally must not change afterwards. `cautions` are those that it cannot show."""
    moments = moments_of(tally, name)
    best = Likelihood(RowArrays(tally), method).optimum() if ESTIMATORS[method].likelihood else None
    point = best or moments
    return Estimate(
        between=point.between,
        within=point.within,
        mean=point.mean,
        standard_error=best.standard_error if best else math.sqrt(moments.var_between),
        n_groups=tally.n_groups,
        n_obs=tally.n_obs,
        n_omitted=n_omitted,
        method=method,
        log_likelihood=best.log_likelihood if best else None,
        _tally=tally,
        _moments=moments,
        _given_cautions=cautions,
    )


def estimate_of(
    given: Contiguous | Labelled, screened: Screened, method: str, name: str = "values"
) -> Estimate:
    """`given` is the data before any was omitted, in which a table still has its columns."""
    if screened.tally is not None:
        cautions = (SHARED_COLUMNS,) if has_column_effect(given) else ()
        return estimate_from(screened.tally, method, screened.n_omitted, name, cautions)
    data = screened.data.labelled()
    return undefined_estimate(method, data.used_groups().size, data.values.size)


def simulated_estimate(pooled: Tally, milestones: tuple[Milestone, ...]) -> Estimate:
    last = milestones[-1]
    return Estimate(
        between=last.moments.between,
        within=last.moments.within,
        mean=last.moments.mean,
        standard_error=math.sqrt(last.moments.var_between),
        n_groups=last.n_groups,
        n_obs=last.n_obs,
        n_omitted=0,
        method=pooled.method,
        log_likelihood=None,
        _tally=pooled,
        _moments=last.moments,
        _milestones=milestones,
    )


def undefined_estimate(
    method: str, n_groups: int, n_obs: int, n_omitted: int = 0, cautions: tuple[str, ...] = ()
) -> Estimate:
    """For a NaN that is propagated, unless a caution gives another reason."""
    return Estimate(
        between=math.nan,
        within=math.nan,
        mean=math.nan,
        standard_error=math.nan,
        n_groups=n_groups,
        n_obs=n_obs,
        n_omitted=n_omitted,
        method=method,
        log_likelihood=math.nan if ESTIMATORS[method].likelihood else None,
        _tally=None,
        _moments=UNDEFINED,
        _given_cautions=cautions,
    )
