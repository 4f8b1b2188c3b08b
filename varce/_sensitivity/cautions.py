"""The reasons to distrust the indices from a table of runs."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence

from varce._base.types import Array, Floats
from varce._report.cautions import Caution
from varce._sensitivity.surrogate import MOST_INPUTS

_FEW_RUNS = 300
_FEW_CARRIERS = 30  # Runs of equal deviation that would give the output its kurtosis.
# Coefficients of variation of the points' numbers of runs, over which those may be weights.
_UNEVEN_COPIES, _UNEVEN_REPLICATES = 0.6, 2.0
_NAMED = 3  # Inputs, in one caution.

CONSTANT = Caution("no event", "All the values are equal, so there is no variance to share out.")
NOT_KEPT_APART = Caution(
    "not kept apart",
    "The runs are spread evenly, as Sobol' points are, and so can pass one input's effect off as "
    f"another's. That cannot be undone for over {MOST_INPUTS} inputs, or if some look dependent. "
    "Use random or Latin hypercube runs.",
)


def fine_detail(title: str) -> Caution:
    return Caution(
        "fine detail",
        f"The effect of {title} is mostly fine detail, which evenly spread runs, such as Sobol' "
        "points, can blur or borrow from other inputs. Check the indices with random or Latin "
        "hypercube runs.",
        title,
    )


def recurring(first: Hashable, second: Hashable) -> Caution:
    return Caution(
        "recurring",
        f"Runs that repeat a value of input {first!r} tend to repeat that of {second!r} too, as in "
        "Saltelli's design or a Markov chain. Each index then holds some of the others' effects, "
        "and its interval is too short. Use only independent runs.",
        repr((first, second)),
    )


def fixes_the_rest(title: str) -> Caution:
    return Caution(
        "fixes the rest",
        f"Runs with the same value of {title} agree in every input, so its index holds all their "
        "effects. If those runs are replicates, average them.",
        title,
    )


def names_points(title: str) -> Caution:
    return Caution(
        "names points",
        f"No two points share a level of {title}, so it has no index. Leave it out.",
        title,
    )


def selective_failures(titles: Sequence[str]) -> Caution:
    named = ", ".join(titles[:_NAMED]) + " and others" * (len(titles) > _NAMED)
    return Caution(
        "selective failures",
        f"Whether a run was omitted depends on {named}. The indices describe only the runs that "
        "are left, and can be far from those of the whole range. Mend the failed runs, or narrow "
        "the range.",
        named,
    )


def dependent(first: Hashable, second: Hashable) -> Caution:
    return Caution(
        "dependent",
        f"Inputs {first!r} and {second!r} are plainly dependent, and independent=True then gives "
        "wrong indices. Leave it out.",
        repr((first, second)),
    )


def if_few(count: int, what: str) -> Iterator[Caution]:
    if count < _FEW_RUNS:
        yield (
            Caution(
                "few runs",
                f"{count} {what} are too few to follow a fast or a rare effect, so an index can be "
                f"too low and its interval too short. Use at least {_FEW_RUNS}.",
                what,
            )
        )


def mostly_lone(title: str) -> Caution:
    return Caution(
        "mostly lone",
        f"Most runs have a level of {title} to themselves, so its index rests on the few that "
        "share one. If it holds numbers as text, convert it.",
        title,
    )


def if_heavy_tailed(squares: Floats, what: str = "runs") -> Iterator[Caution]:
    count = squares.sum() ** 2 / (squares**2).sum()
    if count < min(_FEW_CARRIERS, squares.size / 10):
        yield (
            Caution(
                "few carriers",
                f"About {max(round(count), 1)} of the {what} carry the variance, so the indices "
                f"and their intervals are rough. Make more {what}, or study the logarithm.",
                what,
            )
        )


def if_weighted(sizes: Array, are_copies: bool) -> Iterator[Caution]:
    if sizes.std() / sizes.mean() > (_UNEVEN_COPIES if are_copies else _UNEVEN_REPLICATES):
        yield (
            Caution(
                "weighted",
                f"Points have from {sizes.min():,} to {sizes.max():,} runs, and each counts once. "
                "That is wrong if the repeats are weights, as in a Markov chain. Then use only "
                "independent runs.",
            )
        )
