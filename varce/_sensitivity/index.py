"""First-order indices from strata as fine as each effect calls for, and their limits."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from varce import _core
from varce._base.numerics import quotient, upper_t
from varce._base.types import Array, Floats
from varce._sensitivity.strata import Strata

# So many strata for each run's worth of effect add 3% to the standard error.
_AFFORDABLE = 0.12
# Finer strata are needed if the squared score of their gain is over this, plus a multiple of the
# logarithm of their number. A false alarm costs in proportion to that number, so with a multiple
# over 2 the finest cuts, whose false alarms are the largest, add the least error.
_SIGNIFICANT, _PER_LOG_COUNT = 2.5, 3.0
# The upper limit allows for the gain of so many finer cuts, and of one more if its strata have so
# many runs. With fewer, that gain is mostly noise.
_LOOK_AHEAD, _RUNS_TO_LOOK_FURTHER = 2, 10
_LOWEST = 0.75  # Standard errors. An estimate further below 0 counts as that for its upper limit.
_SWEEPS = 3  # Of the additive fit.
_WORTHWHILE = 4.0  # Runs' worth of squared error that an effect has to save.


class StrataSums(NamedTuple):
    within: float  # The mean over the runs of their strata's variances.
    error: float  # The mean squared error of leaving each run out of its stratum's mean.
    mean_square: float  # Over the strata, of the variance squared. Heavy tails make it too large.


def sums_by_cut(ranked: Floats, strata: Strata) -> list[StrataSums]:
    return [StrataSums(*_core.sum_strata(ranked, edges)) for edges in strata.cuts]


def noise_in_strata(ranked: Floats, edges: Array, within: float) -> tuple[Floats, float]:
    """Returns each run's term of `within`, and the strata's sum of V^2 n / (n - 1)."""
    sizes, starts = np.diff(edges), edges[:-1]
    squares = (ranked - (np.add.reduceat(ranked, starts) / sizes).repeat(sizes)) ** 2
    squares *= quotient(sizes, sizes - 1).repeat(sizes)
    # From products of two different runs, which one outlier cannot inflate.
    products = np.add.reduceat(squares, starts) ** 2 - np.add.reduceat(squares**2, starts)
    squares[starts[sizes == 1]] = within
    return squares, np.where(sizes > 1, products / ((sizes - 1.0) ** 2 + 2), within**2).sum()


def means_of_others(ranked: Floats, edges: Array) -> Floats:
    """Returns, for each run, the mean of the others in its stratum, or 0 if there are none."""
    sizes = np.diff(edges)
    others = np.add.reduceat(ranked, edges[:-1]).repeat(sizes) - ranked
    return others / np.maximum(sizes - 1, 1).repeat(sizes)


def power_sums(influences: Floats) -> list[float]:
    """Returns the sums of their squares, cubes and fourth powers."""
    squares = influences**2
    return [float(each.sum()) for each in (squares, squares * influences, squares**2)]


class Index(NamedTuple):
    """An estimate with what its limits need: numbers for one index, and arrays for many."""

    value: Any
    variance: Any
    offset: Any  # The variance is about in proportion to the index plus this, times (1 - it)^2.
    df: Any  # Of that variance.
    unresolved: Any  # What finer strata might add.
    skewness: Any  # Of the estimate.
    overstated: Any = 0.0  # What may belong elsewhere, in a model that matches the same runs.


class Variance(NamedTuple):
    """An index's variance: the part that grows with the effect, and what an idle input has."""

    first: float
    second: float
    even_slope: float  # Of `first` in the index, if the noise is even.
    powers: Sequence[float]  # The `power_sums` of the influences.

    def of(self, share: float, n: int, unresolved: float) -> Index:
        """Returns the index of this value, from `n` independent points."""
        # The manual's slope b: near 0 it is that of even noise, and further out it can be seen.
        near, seen = math.sqrt(self.second), self.first / max(1 - share, 1 / n) ** 2
        slope = quotient(seen + self.even_slope * near, max(share, 0) + near)
        squares, cubes, fourth_powers = self.powers
        kurtosis = n * quotient(fourth_powers, squares**2)
        return Index(
            value=share,
            variance=self.first + self.second,
            offset=float(quotient(self.second, slope)),
            df=2 * n / max(kurtosis - 1, 2),
            unresolved=unresolved,
            skewness=float(quotient(cubes, squares**1.5)),
        )


NO_EFFECT = Index(0.0, 0.0, 1.0, 1.0, 0.0, 0.0)
UNDEFINED = Index(*[math.nan] * len(Index._fields))


def index_of(values: Floats, totals: Floats, strata: Strata, space_filling: bool) -> Index:
    """Returns one input's index from centred `values`, as a share of the mean of `totals`."""
    if len(strata.cuts) == 1:
        return NO_EFFECT
    n, total, ranked = values.size, float(totals.mean()), values.take(strata.order)
    withins, _, mean_squares = zip(*sums_by_cut(ranked, strata), strict=True)
    chosen = chosen_cut(withins, mean_squares, strata, n)
    within, count = withins[chosen], strata.cuts[chosen].size - 1
    share = (withins[0] - within) / total
    noise, noise_squares = noise_in_strata(ranked, strata.cuts[chosen], within)
    powers = power_sums(ranked**2 - noise - share * totals[strata.order])

    scale = (n * total) ** 2
    second = 2 * (count - 1) * max(noise_squares / count, within**2) / scale
    # The influences hold the second-order variance too, nearly twice over.
    first = max(powers[0] / scale - 2 * second * (1 - count / n), 0)
    unresolved = unresolved_gain(withins, chosen, strata, n) / total
    if space_filling:
        # What was taken out of such runs can leave traces, so it counts as noise. And what is left
        # may be no noise at all, but effects that the strata balance.
        second = max(second, 2 * (count - 1) * (total * (1 - share)) ** 2 / scale)
        unresolved += (count - 1) / n * within / total
    variance = Variance(first, second, even_slope=4 * within / (n * total), powers=powers)
    return variance.of(share, n, unresolved)


def chosen_cut(
    withins: Sequence[float], mean_squares: Sequence[float], strata: Strata, n_points: int
) -> int:
    """Returns the finest cut that the effect can afford, or that explains plainly more.

    The next after one that explains plainly more than the last is taken too, since it would gain a
    quarter to a half as much again.
    """
    n, counts = strata.order.size, [edges.size - 1 for edges in strata.cuts]

    def is_plain_gain(coarse: int, fine: int) -> bool:
        within, count = withins[coarse], counts[fine]
        added, noise = max(count - counts[coarse], 1), max(mean_squares[fine], within**2)
        squared_score = _SIGNIFICANT + _PER_LOG_COUNT * math.log(count)
        gain_variance = 2 * added * noise / (n * (n - count))
        return within - withins[fine] > math.sqrt(squared_score * gain_variance)

    chosen, total = min(strata.usual, len(counts) - 1), withins[0]
    for cut in range(chosen + 1, len(counts)):
        affordable = counts[cut] * total <= _AFFORDABLE * n_points * (total - withins[chosen])
        rising = chosen == cut - 1 > 1 and is_plain_gain(cut - 2, cut - 1)
        if affordable or rising or is_plain_gain(chosen, cut):
            chosen = cut
    return chosen


def unresolved_gain(withins: Sequence[float], chosen: int, strata: Strata, n_points: int) -> float:
    """Returns the variance that finer strata than the chosen ones might explain."""
    last = chosen + _LOOK_AHEAD
    if last + 1 < len(withins):
        last += strata.cuts[last + 1].size * _RUNS_TO_LOOK_FURTHER <= n_points
    within, finer = withins[chosen], withins[chosen + 1 : last + 1]
    if strata.by_level and not finer:
        return 0.0
    # Where an effect jumps, all finer cuts together gain about as much as the last one did. One
    # cut can be out of step with a regular effect, so the one before it counts too.
    steps = -np.diff(withins[max(chosen - 2, min(strata.usual, chosen - 1)) : chosen + 1])
    return float(max(*steps, *(within - each for each in finer), 0.0))


def index_limits(index: Index, tail: float, corrected: bool = False) -> tuple[Floats, Floats]:
    """Returns limits that are Student's on Fisher's scale for the root of index plus offset.

    The error of a surrogate's `corrected` index does not vanish at 1, so the root itself serves.
    """
    value, variance, offset, df, unresolved, skewness, overstated = index
    tiny, clipped, error = np.finfo(float).eps, np.clip(value, 0, 1), np.sqrt(variance)

    def fisher(share: Floats) -> Floats:
        root = np.sqrt(np.clip((share + offset) / (1 + offset), 0, 1 - tiny))
        return root if corrected else np.arctanh(root)

    room = 1 + offset if corrected else 1 - clipped
    step = quotient(error, 2 * np.sqrt((clipped + offset) / (1 + offset)) * room)
    quantile = np.broadcast_to(upper_t(df.ravel(), tail), df.size).reshape(df.shape)
    # Cornish and Fisher's term for a studentised mean. It is too rough to shorten the other side.
    shift = skewness * (2 * quantile**2 + 1) / 6
    highest = np.maximum(value, -_LOWEST * error) + unresolved
    ends = (
        np.maximum(fisher(value - overstated) - (quantile - np.minimum(shift, 0)) * step, 0),
        fisher(highest) + (quantile + np.maximum(shift, 0)) * step,
    )
    low, high = ((end if corrected else np.tanh(end)) ** 2 * (1 + offset) - offset for end in ends)
    low = np.where(error > 0, low, clipped - overstated)
    high = np.where(error > 0, high, clipped + unresolved)
    return np.clip(low, 0, clipped), np.clip(high, clipped, 1) + 0.0  # Never -0.


def fitted_effects(values: Floats, inputs: Sequence[Strata]) -> dict[int, Floats]:
    """Returns the effects of the independent inputs that show one, by place, from backfitting.

    A run's effect is the mean of the other runs in its stratum.
    """
    effects: dict[int, Floats] = {}
    residuals = values.copy()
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
                means = means_of_others(ranked, strata.cuts[best])
                effects[place] = np.empty(values.size)
                effects[place][strata.order] = means - means.mean()
                residuals -= effects[place]
    return effects


def _usual_error(values: Floats, strata: Strata) -> float:
    return StrataSums(*_core.sum_strata(values.take(strata.order), strata.cuts[strata.usual])).error
