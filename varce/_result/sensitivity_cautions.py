"""The reasons to distrust the indices from a table of runs."""

from __future__ import annotations

from collections.abc import Hashable, Iterator

import numpy as np

from varce._inference.sensitivity.strata import Strata
from varce._inference.sensitivity.surrogate import MOST_INPUTS
from varce._types import Floats

_FEW_RUNS = 300
_FEW_CARRIERS = 30  # Runs of equal deviation that would give the output its kurtosis.

CONSTANT = "All the values are equal, so there is no variance to share out."
NOT_KEPT_APART = (
    "The runs are spread evenly, as Sobol' points are, and so can pass one input's effect off as "
    f"another's. That cannot be undone for over {MOST_INPUTS} inputs, or if some look dependent. "
    "Use random or Latin hypercube runs."
)


def fine_detail(title: str) -> str:
    return (
        f"The effect of {title} is mostly fine detail, which evenly spread runs, such as Sobol' "
        "points, can blur or borrow from other inputs. Check the indices with random or Latin "
        "hypercube runs."
    )


def recurring(first: Hashable, second: Hashable) -> str:
    return (
        f"Runs that repeat a value of input {first!r} tend to repeat that of {second!r} too, as in "
        "Saltelli's design or a Markov chain. Each index then holds some of the others' effects, "
        "and its interval is too short. Use only independent runs."
    )


def fixes_the_rest(title: str) -> str:
    return (
        f"Runs with the same value of {title} agree in every input, so its index holds all their "
        "effects. If those runs are replicates, keep one of each."
    )


def dependent(first: Hashable, second: Hashable) -> str:
    return (
        f"Inputs {first!r} and {second!r} are plainly dependent, and independent=True then gives "
        "wrong indices. Leave it out."
    )


def if_few(count: int, what: str) -> Iterator[str]:
    if count < _FEW_RUNS:
        yield (
            f"{count} {what} are too few to follow a fast or a rare effect, so an index can be "
            f"too low and its interval too short. Use at least {_FEW_RUNS}."
        )


def if_mostly_lone(title: str, strata: Strata) -> Iterator[str]:
    if 2 * np.count_nonzero(np.diff(strata.levels) == 1) > strata.order.size:
        yield (
            f"Most runs have a level of {title} to themselves, so its index rests on the few that "
            "share one. If it holds numbers as text, convert it."
        )


def if_heavy_tailed(centred: Floats) -> Iterator[str]:
    squares = centred**2
    count = squares.sum() ** 2 / (squares**2).sum()
    if count < min(_FEW_CARRIERS, centred.size / 10):
        yield (
            f"About {max(round(count), 1)} of the runs carry the variance, so the indices and "
            "their intervals are rough. Make more runs, or study the logarithm."
        )
