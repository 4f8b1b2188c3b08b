"""The reasons to distrust a tail that comes from a table."""

from __future__ import annotations

import math
from collections.abc import Iterator

from varce._base.names import counted
from varce._base.numerics import quotient
from varce._report.cautions import Caution
from varce._tail.extrapolation import Extrapolation
from varce._tail.limits import PROBABILITY
from varce._tail.solution import Solution

FEW_BEYOND = 20  # Groups on either side of the threshold.
_MOST_NOISE = 0.4  # Of a mean near or beyond the threshold, over `between`.
MOST_BIAS = 2.0  # Standard errors.

NO_SPREAD = Caution(
    "no spread",
    "The groups' means spread no more than their noise, so each is taken to be the overall mean, "
    "and the figures have no limits. Gather more values in each group.",
)


def table_cautions(law: Extrapolation, solution: Solution) -> Iterator[Caution]:
    groups, (_, threshold, readings) = law.groups, solution
    count, probability = groups.means.size, readings.values[0, PROBABILITY]
    rescaled = groups.means / (1 + groups.usual_noises) ** 0.5  # Or small groups would stand out.
    is_beyond = rescaled > threshold if probability < 0.5 else rescaled <= threshold
    beyond = min(count * max(min(probability, 1 - probability), 0), is_beyond.sum())
    if beyond < FEW_BEYOND:
        yield Caution(
            "few beyond",
            f"The far side of the threshold has only about {counted(int(beyond), 'group')} of the "
            f"{count:,}, and the intervals need {FEW_BEYOND}. Gather more groups, or ask about a "
            "tail that is less far out.",
        )
    noise = max(groups.usual_noises.mean(), quotient(groups.noises @ is_beyond, is_beyond.sum()))
    steps = abs(readings.values[1] - readings.values[0])
    bias = quotient(steps, readings.errors[1]).max()
    # The bias falls as the square of the noise. The advice aims at half of each limit.
    growth = max(noise / _MOST_NOISE, math.sqrt(bias / MOST_BIAS))
    if growth > 1:
        yield Caution(
            "too noisy",
            "The groups' means are too noisy for their tail to be recovered, so the figures may be "
            f"biased beyond their intervals. About {math.ceil(2 * growth * groups.size):,} values "
            f"in each group would do, where the harmonic mean of their sizes is {groups.size:.3g}.",
        )
