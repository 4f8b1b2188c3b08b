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
    predictions: Floats | None = None  # (halves, outputs, units), less the centres.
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
    return Selection(
        rows=rows.T,
        weights=k / (count * inclusion),
        features=_by_unit(features, rows),
        predictions=predictions.take(chosen, -1) * frame.scales[:, None],
        pool=pool_moments(predictions, frame.scales, chosen),
    )


def _by_unit(features: Sequence[Floats], rows: Array) -> Floats:
    return np.stack([half.take(own, 0) for half, own in zip(features, rows, strict=True)], axis=1)


def pool_moments(predictions: Floats, scales: Floats, chosen: Array) -> PoolMoments:
    """`predictions` are in units of the scales, with axes of halves, outputs and candidates."""
    (halves, _, count), levels = predictions.shape, predictions.mean(axis=0)
    terms = levels**2
    if halves == 2:  # The variance of all predictions is more precise than that of the gaps.
        squares = (predictions - levels.mean(axis=1, keepdims=True)) ** 2
        terms = squares.sum(axis=0) * (count / (2 * count - 1))
    both, units = np.array([terms, levels]), np.array([scales**2, scales])
    means = both.mean(axis=-1)
    both -= means[..., None]
    variances = np.einsum("...k,...k->...", both, both) / (count - 1) * units * units
    return PoolMoments(count, means * units, variances, both.take(chosen, -1) * units[..., None])
