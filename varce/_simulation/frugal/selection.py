"""Pairs a block's candidate scenarios, and picks those that are to be simulated."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from varce._simulation.frugal.features import Proxy, features_of
from varce._simulation.frugal.recipe import Recipe
from varce._simulation.model.calls import Scenarios
from varce._types import Array, Floats


class Pool(NamedTuple):
    """What the guess says of all the candidates. Arrays have a row for each output."""

    candidates: int
    means: Floats  # (2, outputs): of each candidate's term and of its level.
    variances: Floats  # The same.
    deviations: Floats  # (2, outputs, units): those of the simulated ones from the means.


class Selection(NamedTuple):
    rows: Array  # (units, halves): the candidates, in each half of the pool.
    weights: Floats
    features: Floats  # (units, halves, features)
    guesses: Floats | None = None  # (outputs, units, halves), less the centres.
    pool: Pool | None = None


def pool_features(
    pools: Sequence[Scenarios], recipe: Recipe, proxy: Proxy | None, vectorized: bool
) -> Floats:
    """Of each half's candidates. There are none where no stage could use them."""
    if recipe.technique.source in ("proxy", "scenarios"):
        halves = [features_of(pool, proxy, vectorized) for pool in pools]
        if halves[0].shape == halves[-1].shape:
            return np.array(halves)
    return np.empty((len(pools), pools[0].size, 0))


def select_units(
    rng: np.random.Generator, features: Floats, recipe: Recipe, size: int
) -> Selection:
    """`features` has shape (halves, candidates, features)."""
    halves, count, width = features.shape
    # outer may give its scenarios in some order, which neither pairs nor picks must follow.
    rows = np.array([rng.permutation(count) for _ in range(halves)])
    if recipe.guide is None or recipe.frame is None:
        return Selection(rows.T, np.ones(count), features[np.arange(halves), rows.T])
    known = recipe.guide.guess.shifts.size
    # Scenarios of unequal lengths can stop offering numbers. They then all get the same guess.
    each = zip(
        features if width == known else np.full((halves, count, known), np.nan), rows, strict=True
    )
    guesses = [recipe.guide.guess(half).take(order, axis=1) for half, order in each]
    effects = (guesses[0] - guesses[1]) * 0.5**0.5 if halves == 2 else guesses[0]
    k = count // recipe.candidates
    inclusion = _inclusion(recipe.guide.chances(effects, size), k)
    # Systematic sampling: each candidate is taken at most once, and with just that probability.
    ends = inclusion.cumsum()
    chosen = np.searchsorted(ends, (rng.random() + np.arange(k)) * (ends[-1] / k))
    chosen = np.minimum(chosen, count - 1)

    for half in guesses:
        half *= recipe.frame.scales[:, None]
    rows = rows[:, chosen].T
    return Selection(
        rows=rows,
        weights=k / (count * inclusion[chosen]),
        features=features[np.arange(halves), rows],
        guesses=np.stack([half[:, chosen] for half in guesses], axis=-1),
        pool=_pool(guesses, chosen),
    )


def _inclusion(chances: Floats, k: int) -> Floats:
    """Probabilities that sum to k. They are in proportion to the chances, but at most 1."""
    probabilities = chances * (k / chances.sum())
    while probabilities.max() > 1:
        certain = probabilities >= 1
        rest = np.where(certain, 0, chances)
        probabilities = np.where(certain, 1, rest * ((k - np.count_nonzero(certain)) / rest.sum()))
    return probabilities


def _pool(guesses: list[Floats], chosen: Array) -> Pool:
    count = guesses[0].shape[1]
    if len(guesses) == 1:
        terms, levels = guesses[0] ** 2, guesses[0]
    else:  # The variance of all the guesses is more precise than the pairs' mean square.
        levels = (guesses[0] + guesses[1]) / 2
        mean = levels.mean(axis=1, keepdims=True)
        terms = ((guesses[0] - mean) ** 2 + (guesses[1] - mean) ** 2) * (count / (2 * count - 1))
    means = np.array([terms.mean(axis=1), levels.mean(axis=1)])
    deviations = [terms - means[0, :, None], levels - means[1, :, None]]
    variances = np.array([np.einsum("ij,ij->i", each, each) for each in deviations]) / (count - 1)
    return Pool(count, means, variances, np.array([each[:, chosen] for each in deviations]))
