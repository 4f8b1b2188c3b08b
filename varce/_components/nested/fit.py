"""Variance components from data with several levels."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from varce._base.checks import TooFewValues, range_error
from varce._base.types import Array
from varce._components.cautions import crossed_caution, design_cautions
from varce._components.components import Components, undefined_components
from varce._components.factors import FactorData
from varce._components.fixed import FixedEffects
from varce._components.nested.deviance import LARGEST_RATIO, most_likely
from varce._components.nested.grouping import (
    Branches,
    Grouped,
    grouped_if_sorted,
    in_order_of_parents,
)
from varce._components.nested.squares import effective_df, label_effect, mean_squares
from varce._components.nested.tree import Tree
from varce._components.squares import Squares, Terms
from varce._input.suspicions import check_labels
from varce._oneway.results.estimate import estimate_from
from varce._oneway.tallies.estimators import ESTIMATORS
from varce._oneway.tallies.moments import moments_of
from varce._oneway.tallies.screening import screen


def fit_levels(
    factors: FactorData, method: str, nan_policy: str, workers: int, are_checked: bool = False
) -> Components:
    """Returns the fit of factors that run from the outermost in, whose labels it checks once."""
    names, grouped = (*factors.names, "within"), grouped_if_sorted(factors, workers)
    if grouped is None:
        if any(column.missing is not None for column in factors.columns):
            factors.incomplete_rows(nan_policy)  # It names the level, which the paths could not.
        paths, data = factors.by_path()
        screened = screen(data, ESTIMATORS["anova"], nan_policy, workers, keep_groups=True)
        if screened.groups is None:
            counts = tuple(len(each.labels) for each in factors.levels(paths, data.used_groups()))
            terms = Terms.nested(factors.names)
            return undefined_components(names, counts, data.values.size, method, terms)
        used = np.flatnonzero(screened.groups.sizes > 0)
        levels, order = in_order_of_parents(factors.levels(paths, used))
        leaves, pivot = screened.groups.sizes_and_means(used[order])
        grouped = Grouped(levels, leaves, pivot, screened.groups.tally, screened.n_omitted)
    if not are_checked:
        _check_levels(factors, grouped)
    result = _components(names, grouped, method)
    return replace(
        result, _given_cautions=(*factors.measurement_cautions(), *result._given_cautions)
    )


def _check_levels(factors: FactorData, grouped: Grouped) -> None:
    levels, sizes = grouped.levels, grouped.leaves[:, 0]
    counts = [1, *(len(level.labels) for level in levels)]
    for i, level in enumerate(levels):
        if counts[i + 1] > counts[i]:
            continue
        if i == 0 or np.ptp(level.labels) == 0:
            raise TooFewValues(
                f"{factors.titles[i]} has a single group, and a variance needs at least two. Leave "
                "that column out."
            )
        raise TooFewValues(
            f"{factors.titles[i]} splits no group of {factors.titles[i - 1]}, so their variances "
            "cannot be told apart. Leave one out, or check that the columns run from the "
            "outermost in."
        )
    if sizes.size == grouped.tally.n_obs:
        raise TooFewValues(
            f"{factors.titles[-1]} has no group with two values, so there are no replicates to "
            "give the variance within it. If that column numbers the replicates, leave it out."
        )
    for i in reversed(range(len(levels))):
        if factors.columns[i].text_or_floats:
            by_label = np.bincount(levels[i].labels, _sizes_at(levels[i + 1 :], sizes))
            check_labels(factors.by_column(i), by_label, 4, factors.titles[i])


def _sizes_at(inner: Sequence[Branches], sizes: Array) -> Array:
    for level in reversed(inner):
        sizes = np.add.reduceat(sizes, level.starts[:-1])
    return sizes


def _components(names: tuple[Hashable, ...], grouped: Grouped, method: str) -> Components:
    levels, leaves, pivot, tally, n_omitted = grouped
    noise, estimator = moments_of(tally), ESTIMATORS[method]
    tree = Tree([level.starts for level in levels], leaves, noise.ss_within, tally.n_obs)
    (anova, by_size), (unweighted, passes) = mean_squares(tree, True), mean_squares(tree, False)
    single = estimate_from(tally, method, n_omitted) if len(levels) == 1 else None
    if single:
        variances = np.array([single.between, single.within])
        mean, log_likelihood = single.mean, single.log_likelihood
    elif estimator.likelihood:
        if noise.ss_between > LARGEST_RATIO * noise.ss_within > 0:
            raise range_error("values")
        best = most_likely(tree, estimator.restricted, anova.variances())
        variances, mean, log_likelihood = best.variances, pivot + best.mean, best.log_likelihood
    else:
        variances, mean, log_likelihood = anova.variances(), noise.mean, None

    # ANOVA's mean is that of all the values, which is the best if only `within` is not 0.
    if estimator.likelihood and variances.any():
        weights = tree.mean_weights(np.maximum(variances / variances.max(), 1 / LARGEST_RATIO))
    else:
        weights = (
            np.array(
                [*(np.einsum("i,i", *[each.groups[:, 0]] * 2) for each in by_size), tally.n_obs]
            )
            / tally.n_obs**2
        )
    normal_df, df, upper_df = effective_df(tree, np.maximum(variances, 0), noise)
    terms, counts = Terms.nested(names[:-1]), tuple(tree.counts[1:])
    cautions = list(
        design_cautions(names, terms, counts, tally.n_obs, anova, method, normal_df, df)
    )
    for i, level in list(enumerate(levels))[1:]:
        cautions[:0] = crossed_caution(names[i], names[i - 1], *label_effect(passes[i], *level))
    return Components(
        names=names,
        variances=variances,
        mean=mean,
        log_likelihood=log_likelihood,
        n_groups=counts,
        n_obs=tally.n_obs,
        n_omitted=n_omitted,
        method=method,
        _terms=terms._replace(divisors=tree.divisors()),
        _squares=Squares(
            anova=anova,
            strata=unweighted._replace(df=df),
            upper_df=upper_df,
            centre=pivot + float(passes[0].above[0, 1]),  # The mean of means of means.
            mean_coefficients=np.eye(len(names))[0] / counts[0],
            mean_df=anova.df,
        ),
        _fixed=FixedEffects.of_mean(mean, weights),
        _single=single,
        _given_cautions=tuple(cautions),
    )
