"""Each group's mean, shrunk toward the overall mean."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from varce._base.names import label_text
from varce._base.types import Array, Axes, Floats, Method, NanPolicy
from varce._input.columns import Column
from varce._input.forms import Contiguous, Labelled
from varce._input.grouped import read_grouped
from varce._input.missing import check_policy, incomplete_rows
from varce._input.numbers import as_doubles
from varce._oneway.results.estimate import Estimate, estimate_of
from varce._oneway.results.plots import draw_group_means
from varce._oneway.tallies.estimators import estimator_named
from varce._oneway.tallies.screening import screen
from varce._report.cautions import Caution
from varce._report.intervals import ConfidenceInterval, tail_of
from varce._report.result import Figure, Result
from varce._report.text import (
    IN_BRIEF,
    IN_FULL,
    Lines,
    Section,
    Table,
    caution_lines,
    rounded,
    shortened,
)

_STORED = ("labels", "sizes", "means", "shrunken_means", "estimate")


class Errors(NamedTuple):
    """What the variances of the predictions come to."""

    conditional: Floats
    of_prediction: Floats
    heritability: float

    @staticmethod
    def of(variance: float, conditional: Floats, of_prediction: Floats, of_sum: float) -> Errors:
        """`of_sum` is the variance of the sum of all the errors of prediction."""
        count = conditional.size
        half_difference = (of_prediction.sum() - of_sum / count) / (count - 1)
        heritability = 1 - half_difference / variance if variance else 0.0
        return Errors(conditional, of_prediction, float(heritability))


@dataclass(frozen=True, eq=False, repr=False)
class GroupEffects(Result):
    """The observed and predicted mean of each group, sorted by label if the labels can be sorted.

    Attributes
    ----------
    labels : ndarray
        Row numbers, if the data had no labels.
    sizes, means : ndarray
    shrunken_means : ndarray
        The overall mean plus each group's best linear unbiased prediction (BLUP).
    estimate : Estimate, or Components for a `term`
        The variance components that set the shrinkage.

    Examples
    --------
    >>> effects = varce.group_effects([9.0, 11, 14, 16, 21, 19], list("ccaabb"))
    >>> effects.labels.tolist(), effects.means.tolist()
    (['a', 'b', 'c'], [15.0, 20.0, 10.0])
    """

    labels: Array
    sizes: Array
    means: Floats
    shrunken_means: Floats
    estimate: Any

    @property
    def standard_errors(self) -> Floats:
        """The standard errors of the shrunken means: lme4's conditional standard deviations.

        They treat the overall mean and both variances as known, so they are too small for few
        groups, and are 0 when `between` is estimated as 0.
        """
        return np.sqrt(self._errors.conditional)

    @property
    def prediction_errors(self) -> Floats:
        """The BLUPs' root mean squared errors, which allow for the estimated fixed effects."""
        return np.sqrt(self._errors.of_prediction)

    @property
    def heritability(self) -> float:
        """Cullis's: the share of the variance of two groups' difference that is predicted."""
        return self._errors.heritability

    @property
    def _is_of_term(self) -> bool:
        return not isinstance(self.estimate, Estimate)

    @cached_property
    def _errors(self) -> Errors:
        """Those of one factor follow from its estimate. Those of a term are set with the rest."""
        between, noise = self.estimate.between_clipped, self.estimate.within / self.sizes
        if not between:
            return Errors.of(0, 0 * noise, 0 * noise, 0)
        kept = between / (between + noise)  # Each BLUP also has this share of the mean's error.
        conditional, of_mean = kept * noise, between / kept.sum()
        of_sum = conditional.sum() + kept.sum() ** 2 * of_mean
        return Errors.of(between, conditional, conditional + kept**2 * of_mean, of_sum)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draws the raw and shrunken means in order. Beyond 40 groups, labels are left off.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        # The shrunken means average to the mean that they were shrunk toward.
        overall = float(self.shrunken_means.mean())
        return draw_group_means(
            ax, self.labels, self.means, self.shrunken_means, self.standard_errors, overall
        )

    def _report(self, full: bool) -> list[Section]:
        errors, most = self.standard_errors, IN_FULL if full else IN_BRIEF
        within = self.estimate["within"] if self._is_of_term else self.estimate.within

        def row(i: int) -> list[str]:
            noise = (within / self.sizes[i]) ** 0.5
            means = (rounded(x[i], errors[i] or noise) for x in (self.means, self.shrunken_means))
            error = rounded(errors[i], errors[i])
            return [label_text(self.labels[i]), f"{self.sizes[i]:,}", *means, error]

        header = ["label", "size", "mean", "shrunken_mean", "standard_error"]
        return [
            Lines([f"GroupEffects of {self.labels.size:,} groups"]),
            Table(header, shortened(row, self.labels.size, most)),
            Lines(
                [f"Heritability (Cullis's): {self.heritability:.3f}"] if self._is_of_term else []
            ),
            caution_lines(self.cautions),
        ]

    @property
    def _cautions(self) -> tuple[Caution, ...]:
        return self.estimate._cautions

    def _figures(self, level: float) -> list[Figure]:
        from scipy.special import ndtri

        means, reach = self.shrunken_means, -ndtri(tail_of(level)) * self.standard_errors
        interval = ConfidenceInterval(means - reach, means + reach, "normal")
        return [Figure("shrunken_mean", means, interval)]

    def _labels(self) -> dict[str, Any]:
        return {"group": self.labels}

    def _public_values(self) -> dict[str, Any]:
        """Returns columns, with a row for each group."""
        return {
            "label": self.labels,
            "size": self.sizes,
            "mean": self.means,
            "shrunken_mean": self.shrunken_means,
            "standard_error": self.standard_errors,
            "prediction_error": self.prediction_errors,
            "heritability": [self.heritability] * self.labels.size,
            "cautions": [list(self.cautions)] * self.labels.size,
        }

    def _dump(self) -> dict[str, Any]:
        errors = self._errors._asdict() if self._is_of_term else None
        return {name: getattr(self, name) for name in _STORED} | {"errors": errors}

    @classmethod
    def _load(cls, stored: dict[str, Any]) -> dict[str, Any]:
        errors = {"_errors": Errors(**stored["errors"])} if stored.get("errors") else {}
        return {name: stored[name] for name in _STORED} | errors

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"format": 2} | state)  # It had no number before format 3.


def one_way_effects(
    values: Any, groups: Any, sizes: Any, method: Method, nan_policy: NanPolicy
) -> GroupEffects:
    estimator = estimator_named(method)
    check_policy(nan_policy)
    data = read_grouped(values, groups, sizes, "group_effects")
    if isinstance(data, Contiguous):
        incomplete_rows(data, nan_policy)  # While an error can still give a row and a column.
    screened = screen(data.labelled(), estimator, nan_policy, keep_groups=True)
    estimate, found = estimate_of(data, screened, method), screened.groups
    if found is None:
        return _undefined_effects(data.labelled(), estimate)
    used = np.flatnonzero(found.sizes)
    counts, first, offset, _ = found.table[used].T
    deviations = (first - first[0]) + offset
    means = found.origin + first + offset
    shrunken = found.origin + first[0] + _shrink(deviations, counts, estimate)
    labels = screened.data.labelled().labels.name(used)
    return sorted_effects(labels, counts, means, shrunken, estimate)


def _shrink(means: Floats, sizes: Floats, estimate: Estimate) -> Floats:
    if estimate.within == 0:
        return means
    variances = estimate.between_clipped + estimate.within / sizes
    centre = np.average(means, weights=variances.min() / variances)
    return centre + estimate.between_clipped / variances * (means - centre)


def _undefined_effects(data: Labelled, estimate: Estimate) -> GroupEffects:
    """Returns effects in which a NaN reaches its own group's mean, and every shrunken mean."""
    used, rows = data.used_groups(), data.rows_with_labels()
    values, numbers = as_doubles(Column(data.values, data.missing))[rows], data.labels.numbers(rows)
    counts = np.bincount(numbers)[used]
    means, shrunken = np.bincount(numbers, values)[used] / counts, np.full(used.size, np.nan)
    return sorted_effects(data.labels.name(used), counts, means, shrunken, estimate)


def sorted_effects(
    labels: Array,
    sizes: Array,
    means: Floats,
    shrunken: Floats,
    estimate: Any,
    errors: Errors | None = None,
) -> GroupEffects:
    try:
        order = np.argsort(labels, kind="stable")
    except TypeError:
        order = np.arange(labels.size)
    effects = GroupEffects(
        labels[order], sizes[order].astype(np.int64), means[order], shrunken[order], estimate
    )
    if errors:
        conditional, of_prediction, heritability = errors
        vars(effects)["_errors"] = Errors(conditional[order], of_prediction[order], heritability)
    return effects
