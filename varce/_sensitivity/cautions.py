"""The reasons to distrust the indices from a table of runs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from varce._base.types import Array, Floats
from varce._report.cautions import Caution

MOST_KEPT_APART = 100  # With more inputs, some pairs of a Sobol' net are as good as dependent.
_NAMED = 3  # Inputs, in one caution.
FEW_RUNS = 300
_FEW_CARRIERS = 30  # Runs of equal deviation that would give the output its kurtosis.
# Coefficients of variation of the points' numbers of runs, over which those may be weights.
_UNEVEN_COPIES, _UNEVEN_REPLICATES = 0.6, 2.0

FEW_CARRIERS = "few carriers"
CONSTANT = Caution("no event", "All the values are equal, so there is no variance to share out.")
NOT_KEPT_APART = Caution(
    "not kept apart",
    "The runs are spread evenly, as Sobol' points are, and so can pass one input's effect off as "
    f"another's. That cannot be undone for over {MOST_KEPT_APART} inputs, or if some look "
    "dependent. Use random or Latin hypercube runs.",
)
TOO_MANY_ALIASES = Caution(
    "not kept apart",
    "The runs are spread evenly, as Sobol' points are, and so can pass an interaction off as "
    "another term. With so many inputs, the limits cannot allow for that. Use random or Latin "
    "hypercube runs.",
)
REPLICATE_COLUMNS = Caution(
    "replicate columns",
    "The outputs look like replicates of one output, and each was analysed by itself. If so, stack "
    "them and repeat each row of the inputs: sensitivity(np.ravel(values), np.repeat(inputs, "
    "values.shape[1], axis=0)).",
)
# The rest have gaps, which `about` fills.
FINE_DETAIL = Caution(
    "fine detail",
    "The effect of {} is mostly fine detail, which evenly spread runs, such as Sobol' points, can "
    "blur or borrow from other inputs. Check the indices with random or Latin hypercube runs.",
)
RECURRING = Caution(
    "recurring",
    "Runs that repeat a value of input {!r} tend to repeat that of {!r} too, as in Saltelli's "
    "design or a Markov chain. Each index then holds some of the others' effects, and its interval "
    "is too short. Use only independent runs. Of Saltelli's design, keep the matrices A and B: "
    "SALib puts them first and last in each block of d + 2 rows, or of 2 d + 2 with second orders.",
)
FIXES_THE_REST = Caution(
    "fixes the rest",
    "Runs with the same value of {} agree in every input, so its index holds all their effects. If "
    "those runs are replicates, average them.",
)
NAMES_POINTS = Caution(
    "names points", "No two points share a level of {}, so it has no index. Leave it out."
)
SELECTIVE_FAILURES = Caution(
    "selective failures",
    "Whether a run was omitted depends on {}. The indices describe only the runs that are left, "
    "and can be far from those of the whole range. Mend the failed runs, or narrow the range.",
)
DEPENDENT = Caution(
    "dependent",
    "Inputs {!r} and {!r} are plainly dependent, and independent=True then gives wrong indices. "
    "Leave it out.",
)
DEPENDENT_FOR_SURROGATE = Caution(
    "dependent",
    "Inputs {!r} and {!r} are plainly dependent, and a surrogate then gives wrong indices. Put "
    "them in one group, or leave out interactions, distributions and groups.",
)
MISFIT = Caution(
    "misfit",
    "The runs plainly do not follow the distribution that was given for {}, so the empirical "
    "distribution was used instead. Check the units, the order of a list of distributions, and "
    "the parameters: SciPy's uniform, for one, takes a start and a width.",
)
UNVARIED = Caution(
    "unvaried",
    "Every run has the same value of {}, though the distribution that was given has others. Their "
    "effect is missing from all the indices. Add runs in which they occur.",
)
EXTRAPOLATED = Caution(
    "extrapolated",
    "Most of the effect of {} comes from the tails of its distribution, beyond the range of the "
    "runs. The surrogate is extrapolated there, so any index can be far outside its interval, and "
    "the variance may even be infinite. Truncate the distribution to the values that can occur, "
    "or analyse the logarithm of the output.",
)
UNBOUNDED = Caution(
    "unbounded",
    "The distribution given for {} has so heavy a tail that its variance is infinite, or nearly "
    "so. The intervals hold only if the output levels off beyond the range of the runs, which the "
    "runs cannot show. Truncate the distribution to the values that can occur.",
)
MOSTLY_LONE = Caution(
    "mostly lone",
    "Most runs have a level of {} to themselves, so its index rests on the few that share one. If "
    "it holds numbers as text, convert it.",
)


def about(template: Caution, *subjects: object) -> Caution:
    """Returns the caution with these subjects in its gaps."""
    return Caution(template.kind, template.text.format(*subjects), ", ".join(map(str, subjects)))


def if_any(template: Caution, titles: Sequence[str]) -> Iterator[Caution]:
    """Yields one caution that names the first few of these inputs, unless there are none."""
    if titles:
        yield about(
            template, ", ".join(titles[:_NAMED]) + (" and others" if len(titles) > _NAMED else "")
        )


def if_few(count: int, what: str) -> Iterator[Caution]:
    if count < FEW_RUNS:
        yield Caution(
            "few runs",
            f"{count} {what} are too few to follow a fast or a rare effect, so an index can be "
            f"too low and its interval too short. Use at least {FEW_RUNS}.",
            what,
        )


def if_heavy_tailed(squares: Floats, what: str = "runs") -> Iterator[Caution]:
    count = squares.sum() ** 2 / (squares**2).sum()
    if count < min(_FEW_CARRIERS, squares.size / 10):
        yield Caution(
            FEW_CARRIERS,
            f"Most of the variance comes from about {max(round(count), 1)} of the {what}, so the "
            f"indices and their intervals are unreliable. Add more {what} or, if the output is "
            "positive and skewed, analyse its logarithm.",
            what,
        )


def if_weighted(sizes: Array, are_copies: bool) -> Iterator[Caution]:
    if sizes.std() / sizes.mean() > (_UNEVEN_COPIES if are_copies else _UNEVEN_REPLICATES):
        yield Caution(
            "weighted",
            f"Points have from {sizes.min():,} to {sizes.max():,} runs, and each counts once. "
            "That is wrong if the repeats are weights, as in a Markov chain. Then use only "
            "independent runs.",
        )
