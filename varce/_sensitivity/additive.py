"""For independent inputs: fits each one's effect, to take it out of the others' noise."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from varce import _core
from varce._base.types import Floats
from varce._sensitivity.index import StrataSums, sums_by_cut
from varce._sensitivity.strata import Strata

_SWEEPS = 3
_WORTHWHILE = 4.0  # Runs' worth of squared error that an effect has to save.


def fitted_effects(values: Floats, inputs: Sequence[Strata]) -> dict[int, Floats]:
    """By input, for those that show one. No run's own value is in its stratum's mean."""
    effects: dict[int, Floats] = {}
    residuals, means = values.copy(), np.empty(values.size)
    # An idle input that came before a strong one would take a part of its effect by chance.
    strongest_first = sorted(range(len(inputs)), key=lambda i: _usual_error(values, inputs[i]))
    for _ in range(_SWEEPS):
        for place in strongest_first:
            strata = inputs[place]
            if place in effects:
                residuals += effects.pop(place)
            ranked = residuals.take(strata.order)
            errors = [each.error for each in sums_by_cut(ranked, strata)]
            best = int(np.argmin(errors))
            if errors[best] < errors[0] * (1 - _WORTHWHILE / values.size):
                _core.leave_out_means(ranked, strata.cuts[best], means)
                effects[place] = np.empty(values.size)
                effects[place][strata.order] = means - means.mean()
                residuals -= effects[place]
    return effects


def _usual_error(values: Floats, strata: Strata) -> float:
    return StrataSums(*_core.sum_strata(values.take(strata.order), strata.cuts[strata.usual])).error
