"""One input's index for one output, with strata as fine as its effect calls for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from varce import _core
from varce._inference.moments import quotient
from varce._inference.quantiles import upper_t
from varce._inference.sensitivity.strata import Strata
from varce._types import Floats

# So many strata for each run's worth of effect add 3% to the standard error.
_AFFORDABLE = 0.12
# Finer strata are needed if the squared score of their gain is over this, plus a multiple of the
# logarithm of their number. A false alarm costs in proportion to that number, so with a multiple
# over 2 the finest cuts, whose false alarms are the largest, add the least error.
_SIGNIFICANT, _PER_LOG_COUNT = 2.5, 3.0
_LOOK_AHEAD = 2  # Finer cuts whose gain the upper limit allows for.
_LOWEST = 0.75  # Standard errors. An estimate further below 0 counts as that for its upper limit.


class StrataSums(NamedTuple):
    within: float  # The mean over the runs of their strata's variances.
    error: float  # The mean squared error of leaving each run out of its stratum's mean.
    mean_square: float  # Over the strata, of the variance squared. Heavy tails make it too large.


def sums_by_cut(ranked: Floats, strata: Strata) -> list[StrataSums]:
    return [StrataSums(*_core.sum_strata(ranked, edges)) for edges in strata.cuts]


class InfluenceSums(NamedTuple):
    squares: float
    fourth_powers: float
    noise_squares: float  # Over the strata, of the noise variance squared times n / (n - 1).


class Index(NamedTuple):
    """Numbers for one input and output, and arrays for many."""

    value: Any
    variance: Any
    offset: Any  # The variance is about in proportion to the index plus this, times (1 - it)^2.
    df: Any  # Of that variance.
    unresolved: Any  # What finer strata might add.


class Noise(NamedTuple):
    """An index is the share that its strata's means explain, less the product of these."""

    share: float  # Of the total, within the strata.
    weight: float


NO_EFFECT = Index(0.0, 0.0, 1.0, 1.0, 0.0)


def rebalanced(found: Sequence[tuple[Index, Noise]], removed: Sequence[bool]) -> list[Index]:
    """Strata of space-filling runs balance the other inputs, so too much noise was taken out.

    What their effects make of it is put back, unless they were `removed` from the values
    beforehand. The rest may or may not be noise.
    """
    left = [
        0 if gone else max(index.value, 0) for (index, _), gone in zip(found, removed, strict=True)
    ]
    explained, indices = sum(left), []
    for (index, noise), own in zip(found, left, strict=True):
        balanced = min(explained - own, noise.share)
        unresolved = index.unresolved + noise.weight * (noise.share - balanced)
        indices.append(
            index._replace(value=index.value + noise.weight * balanced, unresolved=unresolved)
        )
    return indices


def index_of(
    values: Floats, totals: Floats, strata: Strata, space_filling: bool
) -> tuple[Index, Noise]:
    """`values` are centred. `totals` average to the total variance, of which it is a share."""
    if len(strata.cuts) == 1:
        return NO_EFFECT, Noise(0.0, 0.0)
    n, total, ranked = values.size, float(totals.mean()), values.take(strata.order)
    by_cut, counts = sums_by_cut(ranked, strata), [edges.size - 1 for edges in strata.cuts]
    withins = [each.within for each in by_cut]
    chosen = _chosen(by_cut, counts, strata.usual, n)
    within, count = withins[chosen], counts[chosen]
    share = (withins[0] - within) / total
    sums = InfluenceSums(
        **_core.sum_influences(
            ranked, totals.take(strata.order), strata.cuts[chosen], share, within
        )
    )

    scale = (n * total) ** 2
    second = 2 * (count - 1) * max(sums.noise_squares / count, within**2) / scale
    # The influences hold the second-order variance too, nearly twice over.
    first = max(sums.squares / scale - 2 * second * (1 - count / n), 0)
    if space_filling:  # What was taken out of such runs can leave traces, so it counts as noise.
        second = max(second, 2 * (count - 1) * (total * (1 - share)) ** 2 / scale)
    # Near 0 the slope of the variance is that of even noise, and further out it can be seen.
    near, even = math.sqrt(second), 4 * within / (n * total)
    slope = quotient(first / max(1 - share, 1 / n) ** 2 + even * near, max(share, 0) + near)
    kurtosis = n * quotient(sums.fourth_powers, sums.squares**2)
    finer = withins[chosen + 1 : chosen + 1 + _LOOK_AHEAD]
    # Where an effect jumps, all finer cuts together gain about as much as the last one did.
    gains = [withins[chosen - 1] - within, *(within - each for each in finer), 0.0]
    is_exact = strata.by_level and not finer
    index = Index(
        value=share,
        variance=first + second,
        offset=float(quotient(second, slope)),
        df=2 * n / max(kurtosis - 1, 2),
        unresolved=0.0 if is_exact else max(gains) / total,
    )
    return index, Noise(within / total, (count - 1) / n)


def _chosen(by_cut: Sequence[StrataSums], counts: Sequence[int], usual: int, n: int) -> int:
    """A finer cut is taken if the effect can afford it, or if it explains plainly more.

    So is the next after one that explains plainly more than the last, since it would gain a
    quarter to a half as much again.
    """

    def is_plain_gain(coarse: int, fine: int) -> bool:
        within, count = by_cut[coarse].within, counts[fine]
        added, noise = max(count - counts[coarse], 1), max(by_cut[fine].mean_square, within**2)
        squared_score = _SIGNIFICANT + _PER_LOG_COUNT * math.log(count)
        gain_variance = 2 * added * noise / (n * (n - count))
        return within - by_cut[fine].within > math.sqrt(squared_score * gain_variance)

    chosen, total = min(usual, len(counts) - 1), by_cut[0].within
    for cut in range(chosen + 1, len(counts)):
        affordable = counts[cut] * total <= _AFFORDABLE * n * (total - by_cut[chosen].within)
        rising = chosen == cut - 1 > 1 and is_plain_gain(cut - 2, cut - 1)
        if affordable or rising or is_plain_gain(chosen, cut):
            chosen = cut
    return chosen


def index_limits(index: Index, tail: float) -> tuple[Floats, Floats]:
    """On Fisher's scale for the root of the index plus its offset, where its error is even."""
    value, variance, offset, df, unresolved = index
    tiny, clipped, error = np.finfo(float).eps, np.clip(value, 0, 1), np.sqrt(variance)

    def fisher(share: Floats) -> Floats:
        return np.arctanh(np.sqrt(np.clip((share + offset) / (1 + offset), 0, 1 - tiny)))

    slope = 2 * np.sqrt((clipped + offset) / (1 + offset)) * (1 - clipped)
    reach = upper_t(df.ravel(), tail) * quotient(error, slope).ravel()
    reach = reach.reshape(np.shape(value))
    ends = np.maximum(fisher(value) - reach, 0), fisher(np.maximum(value, -_LOWEST * error)) + reach
    low, high = (np.tanh(end) ** 2 * (1 + offset) - offset for end in ends)
    low, high = (np.where(error > 0, limit, clipped) for limit in (low, high))
    return np.clip(low, 0, clipped), np.clip(high + unresolved, clipped, 1)
