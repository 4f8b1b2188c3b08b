"""What `Components` says of itself, and the reasons to distrust it."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from varce._base.numerics import lower_f
from varce._base.types import Floats
from varce._components.nested.squares import MeanSquares
from varce._oneway.results.cautions import (
    DATA,
    FEW_FOR_ML,
    IMPOSSIBLE,
    no_event,
    no_noise,
    too_alike,
    too_few_for_ml,
)
from varce._oneway.results.report import ASSUMPTIONS, counts_text
from varce._oneway.tallies.estimators import ESTIMATORS
from varce._report.tables import (
    AnovaTable,
    Shown,
    Source,
    likelihood_lines,
    sources_table,
    variances_table,
)
from varce._report.text import Lines, Section, Table, caution_lines, rounded_interval

if TYPE_CHECKING:
    from varce._components.components import Components

_CROSSED_PVALUE, _CROSSED_SHARE = 1e-3, 0.05
_FEW_DF = 30  # Heavy tails that leave fewer degrees of freedom cannot be judged well.


def shown_variances(result: Components) -> list[Shown]:
    """The components, and then the total."""
    rows = [
        Shown(str(name), float(value), result.confidence_interval(parameter=[name]))
        for name, value in zip(result.names, result.variances_clipped, strict=True)
    ]
    return [*rows, Shown("total", result.total_clipped, result.confidence_interval())]


def brief_report(result: Components) -> list[Section]:
    shown = [
        *shown_variances(result),
        Shown("mean", result.mean, result.confidence_interval(parameter="mean")),
    ]
    rows = [[name, *rounded_interval(value, *interval)] for name, value, interval in shown]
    return [
        Lines([f"Components by {ESTIMATORS[result.method].title}, from {_counts(result)}"]),
        Table(["", "value", "95% interval"], rows),
        Lines(list(_negatives(result)), wrap=True),
        caution_lines(result.cautions),
    ]


def full_report(result: Components) -> list[Section]:
    shown, squares = shown_variances(result), result._squares
    mean, limits = rounded_interval(result.mean, *result.confidence_interval(parameter="mean"))
    kind = shown[0].interval.method
    remarks = [f"The intervals ({kind}) {ASSUMPTIONS[kind]}.", *_negatives(result)]
    sources = list(_sources(result.names, squares.anova)) if squares else []
    if any(source.test is None for source in sources[:-1]):
        remarks.append("The groups are unequal, so the outer levels have no exact F test.")
    return [
        Lines([f"Variance components by {ESTIMATORS[result.method].title}", _counts(result)]),
        *([sources_table(sources, "total")] if sources else []),
        variances_table(shown, result.mean),
        Lines([f"Mean: {mean}, 95% interval {limits}", *likelihood_lines(result.log_likelihood)]),
        Lines(remarks, wrap=True),
        caution_lines(result.cautions),
    ]


def zero_cautions(result: Components) -> Iterator[str]:
    """For all levels together. That one of them may be 0 is routine, and its interval says so."""
    levels = list(result.names[:-1])
    low, high = result.confidence_interval(parameter=levels)
    if low == 0 < high and not any(result.confidence_interval(parameter=[n]).low for n in levels):
        yield (
            f"No level's variance can be told from zero: any sum of them up to {high:.3g} agrees "
            "with the values. Gather more groups to narrow that."
        )


def design_cautions(
    names: Sequence[Hashable], anova: MeanSquares, method: str, normal_df: Floats, df: Floats
) -> Iterator[str]:
    """`df` allows for the tails that the data show."""
    if not anova.values.any():
        yield no_event(DATA, int(anova.df.sum()) + 1)
    elif anova.values[-1] == 0:
        yield no_noise(DATA)
    clipped = np.maximum(anova.variances(), 0)
    for level, name in enumerate(names[:-1]):
        inner = anova.expected[level, level + 1 :] @ clipped[level + 1 :]
        if anova.values[level] < inner * lower_f(df[level], df[level + 1 :].min(), IMPOSSIBLE):
            yield too_alike(DATA, f"The means of {name!r}")
    for name, before, after in zip(names, normal_df, df, strict=True):
        if after < min(_FEW_DF, before / 2):
            yield (
                f"A few unusual {'values' if name == 'within' else 'groups'} carry the variance of "
                f"{name!r}, so its intervals are rough, and Satterthwaite's are too short. Look "
                "for outliers with variability_chart, or fit the logarithms."
            )
    if method == "ml" and (count := int(anova.df[0]) + 1) < FEW_FOR_ML:
        yield too_few_for_ml(count, f"the variance of {names[0]!r}")


def crossed_caution(name: Hashable, parent: Hashable, share: float, pvalue: float) -> Iterator[str]:
    if pvalue < _CROSSED_PVALUE and share > _CROSSED_SHARE:
        yield (
            f"The design looks crossed: a label of {name!r} has a like effect in every {parent!r} "
            f"(p = {pvalue:.1g}). A nested fit takes those as unrelated groups, and so misplaces "
            "the variance. Check that the columns run from the outermost in. If they do, and a "
            "label means the same thing throughout, use a crossed model, as in lme4."
        )


def _counts(result: Components) -> str:
    groups = " / ".join(f"{count:,}" for count in result.n_groups)
    return counts_text(DATA, result.n_obs, groups, result.n_omitted)


def _negatives(result: Components) -> Iterator[str]:
    for name, value in zip(result.names, result.variances, strict=True):
        if value < 0:
            yield f"The raw estimate for {name!r} is {value:.4g}, and counts as 0 here."


def _sources(names: Sequence[Hashable], anova: MeanSquares) -> Iterator[Source]:
    """A level has an F test if the next has the same expectation but for that level's own part."""
    df, sums = anova.df.astype(int).tolist(), anova.values * anova.df
    exact: list[bool] = []
    for level in reversed(range(len(names) - 1)):
        own, below = anova.expected[level : level + 2, level + 1 :]
        exact.append(np.allclose(own, below, rtol=1e-12, atol=0) and all(exact))
    for level, name in enumerate(names):
        pair = slice(level, level + 2)
        tested = level < len(exact) and exact[-1 - level]
        yield Source(
            str(name),
            df[level],
            sums[level],
            AnovaTable(*df[pair], *sums[pair]) if tested else None,
        )
