"""What the results for one output and for many have in common."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, Generic, TypeVar

import numpy as np

from varce._base.numerics import plain_number
from varce._base.types import IntervalMethod, Parameter, Scale
from varce._oneway.intervals.choice import PARAMETERS, Basis, confidence_interval, f_test_of
from varce._report.intervals import ConfidenceInterval, warn_of_cv
from varce._report.result import Figure, Result, limits_of
from varce._report.tables import FTest

Number = TypeVar("Number", bound=Any)  # A float, or an array with one for each output.
NUMBERS = ("between", "within", "mean", "standard_error")
COUNTS = ("n_groups", "n_obs", "n_omitted")
_REPORTED = (*NUMBERS, "total", "icc", "between_clipped", "total_clipped", "log_likelihood")


class Split(Result, Generic[Number]):
    between: Number
    within: Number

    @property
    def total(self) -> Number:
        """Var(X), as ``between + within``."""
        return self.between + self.within

    @property
    def icc(self) -> Number:
        """``between / total``: the intraclass correlation.

        It is a first-order Sobol' index only where the groups are a random sample. For an input
        with a few fixed levels it is too large, and `sensitivity` gives the index.
        """
        return _share(self.between, self.total)

    @property
    def between_clipped(self) -> Number:
        """``max(between, 0)``, which is biased upward."""
        return plain_number(np.maximum(self.between, 0))

    @property
    def total_clipped(self) -> Number:
        """``between_clipped + within``, which is the total that a laboratory reports."""
        return self.between_clipped + self.within

    def confidence_interval(
        self,
        confidence_level: float = 0.95,
        *,
        parameter: Parameter = "between",
        method: IntervalMethod = "auto",
        scale: Scale = "variance",
    ) -> ConfidenceInterval[Number]:
        """Returns a confidence interval, by default for `between`. It uses no random numbers.

        Parameters
        ----------
        confidence_level : float
        parameter : {"between", "within", "total", "icc", "mean"}
        method : {"auto", "robust", "normal", "profile"}
            "robust" assumes no distribution; "normal" and "profile" need normality. "auto"
            assumes normality if groups are few or the fit is by REML or ML, unless the data are
            clearly not normal. Its interval always contains the clipped estimate.
        scale : {"variance", "sd", "cv"}
            For the three variances. "cv" is 100 SD / abs(mean), with the mean taken as known.

        Returns
        -------
        ConfidenceInterval
            For many outputs its limits are arrays, and its `method` is "blended" if theirs differ.

        Examples
        --------
        >>> result = varce.fit([[1, 2, 3], [5, 6, 8], [9, 11, 12], [2, 4, 4]])
        >>> low, high = result.confidence_interval(parameter="icc")
        >>> round(low, 2), round(high, 2)
        (0.55, 0.99)
        """
        interval = self._interval(confidence_level, parameter, method, scale)
        if scale == "cv":
            warn_of_cv(self.confidence_interval(confidence_level, parameter="mean"))
        return interval

    def f_test(self) -> FTest:
        """Returns the one-way ANOVA test of ``between == 0``, which is exact for normal errors.

        It raises an error if `Frugal` used common random numbers or importance sampling.

        Returns
        -------
        FTest
        """
        return f_test_of(self._basis)

    @property
    @abstractmethod
    def _basis(self) -> Basis: ...

    def _interval(self, *arguments: Any) -> ConfidenceInterval[Number]:
        return confidence_interval(self._basis, *arguments)

    def _clipped(self, parameter: str) -> Number:
        """Returns a parameter as a report shows it, with a negative `between` as 0."""
        if parameter == "icc":
            return _share(self.between_clipped, self.total_clipped)
        return getattr(self, f"{parameter}_clipped", getattr(self, parameter))

    def _figures(self, level: float) -> list[Figure]:
        return [
            Figure(name, getattr(self, name), self.confidence_interval(level, parameter=name))
            for name in PARAMETERS
        ]

    def _public_values(self) -> dict[str, Any]:
        numbers = {name: getattr(self, name) for name in _REPORTED} | limits_of(self._figures(0.95))
        return numbers | {name: getattr(self, name) for name in (*COUNTS, "method")}


def _share(part: Any, whole: Any) -> Any:
    return plain_number(part / np.where(whole == 0, np.nan, whole))
