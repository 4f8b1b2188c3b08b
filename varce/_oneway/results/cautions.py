"""The reasons to distrust an estimate that its tally shows.

docs/methods/fitting.md gives the limits.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from varce._base.numerics import lower_f
from varce._core import Tally
from varce._oneway.intervals.choice import Basis, confidence_interval
from varce._oneway.intervals.likelihood import Likelihood, RowArrays
from varce._oneway.intervals.normality import effects_pvalue, noise_pvalue
from varce._oneway.tallies.moments import Moments
from varce._report.cautions import Caution
from varce._report.text import significant

RULE_OF_THREE = 3  # K groups rule out, at 95%, only what is commoner than 3 / K.
FEW_CARRIERS, _FEW_EVENTS = 100, 30
_RARE_SHARE = 0.1  # Carriers are few only if they are also under this share of all.
_SURE = 1e-3  # The p-value at which tails count as heavy.
IMPOSSIBLE = 1e-4  # The same, for means that agree too well.
_WASTEFUL = 1.5  # The variance of a moment estimate over REML's.
FEW_FOR_ML = 10  # Groups.

SHARED_COLUMNS = Caution(
    "shared columns",
    "The table's columns differ by more than chance allows. Unless each row was merely sorted, the "
    "groups share their noise, as when all were run with the same seeds or raters. That makes "
    "between too small and the intervals wrong, however many groups there are. Give every value a "
    "seed of its own, or use fit_crossed.",
)


class Wording(NamedTuple):
    group: str
    value: str
    more: str  # How to get more evidence.
    no_noise: str  # What can leave every group constant.
    negative_link: str  # What can keep the groups' means closer than their noise allows.
    can_refit: bool
    about_mean: tuple[str, ...] = ()  # What a report says of its interval.


DATA = Wording(
    group="group",
    value="value",
    more="Gather more groups",
    no_noise="Check for rounding or repeated rows.",
    negative_link="Check whether the groups share their seeds or raters, or whether each was "
    "centred, or balanced on something that matters.",
    can_refit=True,
)
SIMULATION = Wording(
    group="scenario",
    value="draw",
    more="Raise the budget",
    no_noise="Unless the model is deterministic, inner repeats one draw or has a fixed seed, and "
    "between is too large. Make every draw afresh from rng.",
    negative_link="If they are antithetic, return each pair's average as one draw.",
    can_refit=False,
    about_mean=(
        "The interval of the mean is the simulation's error alone, in the average over all "
        "scenarios. The mean of any one scenario, such as the real system, also varies by between.",
    ),
)


def cautions_of(basis: Basis, words: Wording, given: Sequence[Caution]) -> Iterator[Caution]:
    """Yields the cautions `given`, and then the tally's, for an estimate that is not NaN."""
    yield from given
    tally, m = basis.tally(0), basis.moments
    if m.ss_within == m.ss_between == 0:
        yield no_event(words, tally.n_obs)
        return
    if m.ss_within == 0:
        yield no_noise(words)
    if SHARED_COLUMNS in given:
        return  # The rest would blame other causes, or ask for more groups.
    if basis.plain and _agree_too_well(m, tally):
        yield too_alike(words, f"The {words.group}s' means")
    else:  # More groups would not mend values that are not independent.
        yield from _thin_evidence(basis, tally, words)
    if words.can_refit:
        yield from _better_method(basis, tally)


def no_event(words: Wording, n_obs: int) -> Caution:
    return Caution(
        "no event",
        f"All {words.value}s are equal, so no event was seen, and the intervals have no width. "
        f"That rules out only events commoner than 1 in {_one_in(n_obs)} {words.value}s. "
        f"{words.more} if a rarer one matters.",
    )


def no_noise(words: Wording) -> Caution:
    return Caution("no noise", f"No {words.group} varies within itself. {words.no_noise}")


def too_alike(words: Wording, means: str) -> Caution:
    return Caution(
        "too alike",
        f"{means} agree more closely than their noise allows, so the {words.value}s may not be "
        f"independent. {words.negative_link}",
        means,
    )


def too_few_for_ml(n_groups: int, what: str) -> Caution:
    return Caution(
        "too few for ML",
        f'With {n_groups} groups, maximum likelihood makes {what} too small. Use method="reml".',
    )


def _thin_evidence(basis: Basis, tally: Tally, words: Wording) -> Iterator[Caution]:
    m, (low, high) = basis.moments, confidence_interval(basis, 0.95, "between", "auto", "variance")
    if low == 0:
        missed = (
            f", and {tally.n_groups:,} {words.group}s can miss an unusual kind that is rarer than "
            f"1 in {_one_in(tally.n_groups)}"
        )
        seen = f"any value up to {significant(high, 3)} is consistent with the data"
        if high == 0:  # Coupled draws can cancel exactly.
            seen = f"no two {words.group}s were seen to differ"
        yield Caution(
            "near zero",
            "between cannot be told from zero: "
            f"{seen}{missed if tally.n_groups > 2 * RULE_OF_THREE else ''}. {words.more} to "
            "narrow that.",
        )
    events = _events(m)
    if events < min(_FEW_EVENTS, _RARE_SHARE * tally.n_obs):
        count, noun, component = events, f"unusual {words.value}", "within"
    elif low > 0 and (count := carriers(m)) < min(FEW_CARRIERS, _RARE_SHARE * tally.n_groups):
        noun, component = f"unusual {words.group}", "between"
    else:
        return
    few = f"one {noun} carries" if count < 1.5 else f"{count:.0f} {noun}s carry"
    yield Caution(
        "few carriers",
        f"About {few} the result, so its interval is rough, and rarer ones that were missed "
        f"could make the truth much larger. {words.more}.",
        component,
    )


def carriers(m: Moments) -> float:
    """Returns how many groups with one rare effect would give `between` the error that it has."""
    if effects_pvalue(m) > _SURE:
        return math.inf
    return m.between**2 / (m.free_between - m.normal_between)


def _events(m: Moments) -> float:
    """Returns how many values with one rare deviation would give `within` its error."""
    return math.inf if noise_pvalue(m) > _SURE else m.within**2 / (m.free_within - m.normal_within)


def _agree_too_well(m: Moments, tally: Tally) -> bool:
    """Whether F is too low, with fewer degrees of freedom where the noise is uneven."""
    if not m.ss_within:
        return False
    df_between, df_within = tally.n_groups - 1, tally.n_obs - tally.n_groups
    uneven = max(m.free_within / m.normal_within, 1) if m.normal_within else 1
    least = lower_f(max(df_between / uneven, 1), max(df_within / uneven, 1), IMPOSSIBLE)
    return bool(m.ss_between / df_between < least * m.ss_within / df_within)


def _better_method(basis: Basis, tally: Tally) -> Iterator[Caution]:
    m, estimator = basis.moments, basis.estimator
    if estimator.likelihood:
        if not estimator.restricted and tally.n_groups < FEW_FOR_ML:
            yield too_few_for_ml(tally.n_groups, "between and its interval")
        return
    if m.between <= 0 or not m.within:
        return
    relative_error = Likelihood(RowArrays(tally), "reml").relative_error(m.between / m.within)
    if m.normal_between > _WASTEFUL * (relative_error * (m.between + m.within)) ** 2:
        yield Caution(
            "wasteful method",
            "The groups are so unequal in size that this method wastes much of what they show. "
            'Use method="reml".',
        )


def _one_in(count: int) -> str:
    return f"{max(float(f'{count / RULE_OF_THREE:.2g}'), 1):,.0f}"
