"""Looks for antithetic scenarios: see "Checks on the scenarios" in docs/methods/simulating.md."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from varce._base.types import Floats
from varce._report.cautions import Caution
from varce._simulation.model.calls import Scenarios
from varce._simulation.model.fingerprint import quantities_of

MOST_PAIRS = 32
PAIR_SHAPE = (
    3,
    8,
    2,
)  # The ways to pair scenarios, the quantities that are read, and the partners.
NO_PAIRS: Floats = np.empty((0, *PAIR_SHAPE))
_FALSE_ALARM = 1e-6  # For one quantity, and one way to pair.
_LEAST_VARIETY = 20  # Pairs plus distinct values. With less, chance can reverse an order exactly.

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
    n = len(pairs)
    columns = pairs.reshape(n, math.prod(PAIR_SHAPE[:2]), 2).transpose(1, 2, 0)
    columns = columns[(columns != columns[..., :1]).any(axis=-1).all(axis=-1)]
    ranks = np.sign(columns[..., None] / 2 - columns[..., None, :] / 2).sum(axis=-1)  # Centred.
    for first, second in ranks:
        correlation = first @ second / math.sqrt((first @ first) * (second @ second))
        chance = max(1 - correlation**2, 0) ** (n / 2 - 1)
        if correlation < 0 and chance < _FALSE_ALARM and n + len(set(first)) >= _LEAST_VARIETY:
            yield _ANTITHETIC
            return
