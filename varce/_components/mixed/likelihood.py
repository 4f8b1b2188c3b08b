"""From the least deviance to the variances, and to the mean squares that stand for their errors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from varce._base.types import Array, Floats
from varce._components.mixed.deviance import NOISE_FLOOR, Deviance, Points
from varce._components.squares import MeanSquares, uncorrelated

_MOST_FOR_EXACT = 2000  # Levels. The exact information takes one more evaluation for each term.
_RIDGE = 1e-9
_TRACE_OF_FLOOR = 1e6 * NOISE_FLOOR  # With no noise, a variance below this is the floor's own.


def variances_at(deviance: Deviance, points: Points) -> tuple[Floats, Floats]:
    """Returns the variances and the log-likelihoods, for values that have a variance of 1."""
    variances = _with_within(points.ratios) * points.squares[:, None] / deviance.df
    likelihoods = np.where(_has_no_noise(deviance, points), math.inf, -points.values / 2)
    return _without_floor(deviance, points, variances), likelihoods


def strata_at(deviance: Deviance, points: Points, order: Sequence[int]) -> MeanSquares:
    """Returns independent mean squares that carry REML's information at its optimum."""
    ratios, slopes = _with_within(points.ratios), deviance.slopes(points)
    traces = _bordered(points.traces, points.ratios, deviance.df)
    if deviance.counts.sum() <= _MOST_FOR_EXACT:
        information = _completed(deviance.derivatives(points)[0], traces, points.ratios)
        loadings, precisions = uncorrelated(information, order)
    else:
        loadings, precisions = _from_average_information(deviance, points, traces, order)
    values = (loadings * ratios[:, None]).sum(axis=-1)
    df, score = precisions * values**2, _bordered(-slopes, points.ratios, 0)
    # One step of Fisher's scoring, with no bound at 0, gives what ANOVA would if it could.
    step = np.linalg.solve(loadings.swapaxes(1, 2), score[..., None])[..., 0] / precisions
    values += step
    values = _without_floor(
        deviance, points, np.maximum(values, 0) * points.squares[:, None] / deviance.df
    )
    return MeanSquares(values, np.maximum(df, 1), loadings)


def _from_average_information(
    deviance: Deviance, points: Points, traces: Floats, order: Sequence[int]
) -> tuple[Floats, Floats]:
    """Returns C and D of the information C'DC, with an evaluation only for each ratio that is 0.

    The average information gives the other rows of C, and then the traces give D.
    """
    scores, ratios = np.c_[points.scores, points.residual_squares], _with_within(points.ratios)
    average = _completed(points.products, scores, points.ratios)
    least = (
        _RIDGE
        * traces**2
        / np.append(deviance.counts, deviance.df)
        * points.squares[:, None]
        / deviance.df
    )
    loadings, _ = uncorrelated(average + least[..., None] * np.eye(len(order)), order)
    precisions, left = np.zeros_like(traces), traces.copy()
    for place, term in enumerate(order):
        # The data can show far less of such a term than is expected, or nothing at all.
        if (at_zero := ratios[:, term] == 0).any():
            exact = deviance.derivatives(points, np.array([term]))[0][:, 0]
            row = _bordered(exact, points.ratios, traces[:, term])
            row -= ((precisions * loadings[..., term])[..., None] * loadings).sum(axis=1)
            row[:, order[:place]] = 0
            loadings[at_zero, term] = (row / row[:, term, None])[at_zero]
        precisions[:, term] = left[:, term] / (loadings[:, term] * ratios).sum(axis=1)
        left -= left[:, term, None] * loadings[:, term]
    if precisions.min() > 0:
        return loadings, precisions
    return uncorrelated(_completed(deviance.derivatives(points)[0], traces, points.ratios), order)


def _bordered(of_terms: Floats, ratios: Floats, total: Any) -> Floats:
    """Adds the entry for `within`, given the sum of all entries times their ratios."""
    entry = total - (of_terms * ratios).sum(axis=-1)
    return np.concatenate([of_terms, entry[..., None]], axis=-1)


def _completed(products: Floats, totals: Floats, ratios: Floats) -> Floats:
    """Adds the row and the column for `within`, which follow from the others since P H P is P."""
    rows = _bordered(products, ratios[:, None], totals[:, :-1])
    return np.concatenate([rows, _bordered(rows[..., -1], ratios, totals[:, -1])[:, None]], axis=1)


def _with_within(ratios: Floats) -> Floats:
    return np.c_[ratios, np.ones(len(ratios))]


def _has_no_noise(deviance: Deviance, points: Points) -> Array:
    return points.residual_squares < 2 * NOISE_FLOOR * deviance.n_obs


def _without_floor(deviance: Deviance, points: Points, variances: Floats) -> Floats:
    return np.where(
        _has_no_noise(deviance, points)[:, None] & (variances < _TRACE_OF_FLOOR), 0, variances
    )
