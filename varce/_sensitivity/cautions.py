"""The reasons to distrust the indices from a table of runs."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence

from varce._base.types import Array, Floats
from varce._sensitivity.surrogate import MOST_INPUTS

_FEW_RUNS = 300
_FEW_CARRIERS = 30  # Runs of equal deviation that would give the output its kurtosis.
# Coefficients of variation of the points' numbers of runs, over which those may be weights.
_UNEVEN_COPIES, _UNEVEN_REPLICATES = 0.6, 2.0
_NAMED = 3  # Inputs, in one caution.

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
        "effects. If those runs are replicates, average them."
    )


def names_points(title: str) -> str:
    return f"No two points share a level of {title}, so it has no index. Leave it out."


def selective_failures(titles: Sequence[str]) -> str:
    named = ", ".join(titles[:_NAMED]) + " and others" * (len(titles) > _NAMED)
    return (
        f"Whether a run was omitted depends on {named}. The indices describe only the runs that "
        "are left, and can be far from those of the whole range. Mend the failed runs, or narrow "
        "the range."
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


def mostly_lone(title: str) -> str:
    return (
        f"Most runs have a level of {title} to themselves, so its index rests on the few that "
        "share one. If it holds numbers as text, convert it."
    )


def if_heavy_tailed(squares: Floats, what: str = "runs") -> Iterator[str]:
    count = squares.sum() ** 2 / (squares**2).sum()
    if count < min(_FEW_CARRIERS, squares.size / 10):
        yield (
            f"About {max(round(count), 1)} of the {what} carry the variance, so the indices and "
            f"their intervals are rough. Make more {what}, or study the logarithm."
        )


def if_weighted(sizes: Array, are_copies: bool) -> Iterator[str]:
    if sizes.std() / sizes.mean() > (_UNEVEN_COPIES if are_copies else _UNEVEN_REPLICATES):
        yield (
            f"Points have from {sizes.min():,} to {sizes.max():,} runs, and each counts once. That "
            "is wrong if the repeats are weights, as in a Markov chain. Then use only independent "
            "runs."
        )
