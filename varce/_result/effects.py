"""The result of `group_effects`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from varce import _plots
from varce._result.estimate import Estimate
from varce._result.layout import (
    IN_BRIEF,
    IN_FULL,
    Lines,
    Section,
    Table,
    as_html,
    as_text,
    caution_lines,
    rounded,
    shortened,
)
from varce._types import Array, Axes, Floats


@dataclass(frozen=True, eq=False, repr=False)
class GroupEffects:
    """Arrays with an entry for each group, sorted by label where labels can be compared.

    Attributes
    ----------
    labels : ndarray
        Row numbers, if the data had no labels.
    sizes, means : ndarray
    shrunken_means : ndarray
        The best linear unbiased predictions, which are lme4's ``coef``.
    estimate : Estimate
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
    estimate: Estimate

    @property
    def standard_errors(self) -> Floats:
        """Of the shrunken means: lme4's conditional standard deviations.

        They take the overall mean and both variances as known, so they are too small for few
        groups, and are 0 when `between` is estimated as 0.
        """
        between, noise = self.estimate.between_clipped, self.estimate.within / self.sizes
        return np.sqrt(between * (noise / (between + noise)) if between else 0 * noise)

    @property
    def cautions(self) -> tuple[str, ...]:
        """Those of `estimate`."""
        return self.estimate.cautions

    def to_dict(self) -> dict[str, Any]:
        """A list for each column, ready for a dataframe.

        Returns
        -------
        dict
        """
        columns = {
            "label": self.labels,
            "size": self.sizes,
            "mean": self.means,
            "shrunken_mean": self.shrunken_means,
            "standard_error": self.standard_errors,
        }
        # As plain values, NumPy's finest times would become bare integers.
        return {
            name: list(x) if x.dtype.kind in "mM" else x.tolist() for name, x in columns.items()
        }

    def summary(self) -> str:
        """A table of the groups. Beyond 60, those in the middle are left out.

        Returns
        -------
        str
        """
        return as_text(self._report(IN_FULL))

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
        return _plots.group_means(
            ax, self.labels, self.means, self.shrunken_means, self.standard_errors, overall
        )

    def _report(self, most: int) -> list[Section]:
        errors = self.standard_errors

        def row(i: int) -> list[str]:
            noise = (self.estimate.within / self.sizes[i]) ** 0.5
            means = (rounded(x[i], errors[i] or noise) for x in (self.means, self.shrunken_means))
            return [str(self.labels[i]), f"{self.sizes[i]:,}", *means, rounded(*[errors[i]] * 2)]

        header = ["label", "size", "mean", "shrunken_mean", "standard_error"]
        return [
            Lines([f"GroupEffects of {self.labels.size:,} groups"]),
            Table(header, shortened(row, self.labels.size, most)),
            caution_lines(self.cautions),
        ]

    def __repr__(self) -> str:
        return as_text(self._report(IN_BRIEF), "\n")

    def _repr_html_(self) -> str:
        return as_html(self._report(IN_BRIEF))
