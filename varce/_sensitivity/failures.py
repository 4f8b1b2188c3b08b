"""Tests whether the runs that failed are spread at random over an input."""

from __future__ import annotations

import math

import numpy as np

from varce._base.types import Array
from varce._sensitivity.points import Points
from varce._sensitivity.strata import Strata

_MOST_STRATA = 255  # Finer cuts than this are not searched, unless they are the only one.


def failure_pvalue(failed: Array, strata: Strata, points: Points | None) -> float:
    """Returns a bound on the chance that random failures would be as uneven in some stratum.

    A point's runs can fail together, so those that also agree in this input are one trial.
    """
    from scipy.special import rel_entr

    shares, cuts = failed[strata.order].astype(float), strata.cuts[1:]
    cuts = [edges for edges in cuts if edges.size - 1 <= _MOST_STRATA] or cuts
    if points:
        codes = strata.level_codes()
        trials = Points.of([codes, points.of_run])
        shares = trials.means(failed)
        starts = strata.levels[codes[trials.examples]]
        cuts = [np.searchsorted(starts, edges) for edges in cuts]
    if not cuts or shares.min() == shares.max():
        return 1.0
    n, rate, running = shares.size, shares.mean(), np.concatenate([[0], shares.cumsum()])
    dispersion = shares.var() / (rate * (1 - rate))

    def deviance(failures: Array, count: Array) -> Array:
        failures = failures.clip(0, count)
        return rel_entr(failures, count * rate) + rel_entr(count - failures, count * (1 - rate))

    def bound(edges: Array) -> float:
        failures, counts = np.diff(running[edges]), np.diff(edges)
        each = deviance(failures, counts) + deviance(running[-1] - failures, n - counts)
        return 2 * counts.size * math.exp(-each.max() / dispersion)

    return min(len(cuts) * min(map(bound, cuts)), 1.0)
