"""Pairs the candidate scenarios of a block, and picks some to simulate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from varce import _core
from varce._base.types import Array, Floats
from varce._simulation.frugal.guide import Frame, Guide
from varce._simulation.guiding.candidates import predicted, shuffled_rows


class PoolMoments(NamedTuple):
    """The moments of the predictions for all the candidates."""

    candidates: int
    means: Floats  # (2, outputs): of each candidate's term and of its level.
    variances: Floats  # The same.
    deviations: Floats  # (2, outputs, units): those of the simulated ones from the means.


class Selection(NamedTuple):
    rows: Array  # (units, halves): the candidates, in each half of the pool.
    weights: Floats
    features: Floats  # (units, halves, features)
    predictions: Floats | None = None  # (outputs, units, halves), less the centres.
    pool: PoolMoments | None = None


def select_units(
    rng: np.random.Generator,
    features: Sequence[Floats],
    guide: Guide | None,
    frame: Frame | None,
    size: int,
) -> Selection:
    """Returns the units to simulate. `features` has a row for each candidate of each half."""
    count = len(features[0])
    rows = shuffled_rows(rng, len(features), count)
    if guide is None or frame is None:
        return Selection(rows.T, np.ones(count), _by_unit(features, rows))
    predictions, k = predicted(guide.surrogate, features, rows), count // guide.candidates
    chosen, inclusion = _core.sample_systematically(guide.odds(predictions, size), k, rng.random())
    rows = rows.take(chosen, -1)
    taken = np.moveaxis(predictions.take(chosen, -1) * frame.scales[:, None], 0, -1)
    return Selection(
        rows=rows.T,
        weights=k / (count * inclusion),
        features=_by_unit(features, rows),
        predictions=taken,
        pool=_pool(predictions, frame.scales, taken),
    )


def _by_unit(features: Sequence[Floats], rows: Array) -> Floats:
    return np.stack([half.take(own, 0) for half, own in zip(features, rows, strict=True)], axis=1)


def _pool(predictions: Floats, scales: Floats, taken: Floats) -> PoolMoments:
    """`predictions` are in units of the scales. Those that were `taken` are not."""
    halves, _, count = predictions.shape
    moments = np.array(list(map(_core.pool_moments, predictions.swapaxes(0, 1))))
    units = np.array([scales**2, scales])
    means, variances = moments[:, 0].T * units, moments[:, 1].T * units * units
    terms, levels = taken[..., 0] ** 2, taken[..., 0]
    if halves == 2:
        squares, levels = (taken - means[1, :, None, None]) ** 2, (levels + taken[..., 1]) / 2
        terms = (squares[..., 0] + squares[..., 1]) * (count / (2 * count - 1))
    return PoolMoments(count, means, variances, np.array([terms, levels]) - means[..., None])
