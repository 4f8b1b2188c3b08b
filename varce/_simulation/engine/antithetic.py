"""Looks for antithetic scenarios: see "Checks on the scenarios" in docs/methods/simulating.md."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from varce._base.numerics import quotient
from varce._base.types import Floats
from varce._report.cautions import Caution
from varce._simulation.model.calls import Scenarios
from varce._simulation.model.fingerprint import quantities_of

MOST_PAIRS = 32
# The ways to pair scenarios, the quantities that are read, and the partners.
PAIR_SHAPE = 3, 8, 2
NO_PAIRS: Floats = np.empty((0, *PAIR_SHAPE))
_FALSE_ALARM = 1e-6  # For one quantity, and one way to pair.
_LEAST_PAIRS = 10  # That differ. The order of fewer can be reversed exactly by chance.

_ANTITHETIC = Caution(
    "antithetic scenarios",
    "The scenarios from outer look antithetic: they come in mirrored pairs, as from z and -z. "
    "Such a pair tells no more about a variance than one scenario does, so the interval of "
    "between is too short. Have outer draw each scenario independently.",
)


def pairs_in(scenarios: Scenarios) -> Floats:
    """Returns the numbers of the first scenarios of one call, and of their likely partners."""
    k = scenarios.size
    places = np.arange(min(k // 2, MOST_PAIRS))[:, None]
    # Side by side; or in halves, where an odd scenario can come between them or after them.
    ways = [
        2 * places + [0, 1],
        places + np.array([0, (k + 1) // 2]),
        places + np.array([0, k // 2]),
    ]
    rows, positions = np.unique(np.stack(ways, axis=1), return_inverse=True)
    numbers = np.zeros((rows.size, PAIR_SHAPE[1]))
    try:
        found = quantities_of(scenarios.picked(rows).kept, rows.size) if rows.size else ()
    except TypeError:  # Scenarios that only the model can look into.
        return NO_PAIRS
    whole = (values for _, values in found if values.size and not values.size % rows.size)
    for column, values in zip(numbers.T, islice(whole, PAIR_SHAPE[1]), strict=False):
        column[:] = np.nan_to_num(values.reshape(rows.size, -1)[:, -1].astype(float))
    return numbers[positions.reshape(len(places), len(ways), 2)].swapaxes(2, 3)


def antithetic_cautions(pairs: Floats) -> Iterator[Caution]:
    """Yields one if partners have some quantity in nearly the reverse order."""
    for column in pairs.reshape(len(pairs), math.prod(PAIR_SHAPE[:2]), 2).swapaxes(0, 1):
        # A pair that comes again may be a label of its place in the call, and is no new evidence.
        distinct = np.array(list(set(map(tuple, column.tolist())))).T / 2
        if distinct.size < 2 * _LEAST_PAIRS:
            continue
        first, second = np.sign(distinct[..., None] - distinct[:, None]).sum(axis=-1)  # Ranks.
        correlation = quotient(first @ second, math.sqrt((first @ first) * (second @ second)))
        chance = max(1 - correlation**2, 0) ** (first.size / 2 - 1)
        if correlation < 0 and chance < _FALSE_ALARM:
            yield _ANTITHETIC
            return
