"""The result for a design with several variance components."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from varce._base import checks
from varce._base.types import Axes, Floats
from varce._components.limits import default_limits, mean_reach, satterthwaite
from varce._components.nested.squares import Squares
from varce._components.pickling import dump_components, load_components
from varce._components.report import brief_report, full_report, shown_variances, zero_cautions
from varce._oneway.results.estimate import Estimate
from varce._report.cautions import PROPAGATED
from varce._report.intervals import ConfidenceInterval, check_scale, on_scale, tail_of
from varce._report.plots import draw_bars
from varce._report.tables import reported_numbers, variance_bars
from varce._report.text import as_html, as_text, json_number

RESERVED = ("within", "total", "mean")
_REPORTED = ("total", "total_clipped", "mean", "log_likelihood")
_METHODS = ("auto", "satterthwaite")
_IN_ONE_LEVEL = {(1, 0): "between", (0, 1): "within", (1, 1): "total"}  # As `fit` names the sums.


@dataclass(frozen=True, eq=False, repr=False)
class Components:
    """A variance split into several parts. Immutable, picklable, and small whatever the data.

    Attributes
    ----------
    names : tuple
        Those of the columns, and then "within".
    variances : ndarray
        In that order. ANOVA's are unbiased, and so can be negative.
    mean : float
    log_likelihood : float or None
        For "reml" and "ml", with the constants that lme4 uses.
    n_groups : tuple of int
        For each level.
    n_obs, n_omitted : int
        Values used, and rows omitted.
    method : str

    Examples
    --------
    >>> groups = {"day": list("aaaabbbb"), "run": [1, 1, 2, 2] * 2}
    >>> result = varce.fit_nested([1, 3, 4, 6, 11, 13, 14, 16], groups)
    >>> result.names, result.n_groups, result.total
    (('day', 'run', 'within'), (2, 4), 53.25)
    """

    names: tuple[Hashable, ...]
    variances: Floats
    mean: float
    log_likelihood: float | None
    n_groups: tuple[int, ...]
    n_obs: int
    n_omitted: int
    method: str
    _squares: Squares | None  # None when a NaN was propagated.
    _single: Estimate | None = None  # For one level, which has the intervals of `fit`.
    _given_cautions: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self.variances.flags.writeable = False

    @property
    def variances_clipped(self) -> Floats:
        """``max(variances, 0)``, which is biased upward."""
        return np.maximum(self.variances, 0)

    @property
    def total(self) -> float:
        """Var(X), as the sum of `variances`."""
        return float(self.variances.sum())

    @property
    def total_clipped(self) -> float:
        """The sum of `variances_clipped`, which is the total that a laboratory reports."""
        return float(self.variances_clipped.sum())

    @cached_property
    def cautions(self) -> tuple[str, ...]:
        """Each reason to distrust this result, and what to do about it. Empty for a sound one."""
        if self._squares is None:
            return (PROPAGATED,)
        if self._single:
            return self._single.cautions
        return (*self._given_cautions, *zero_cautions(self))

    def confidence_interval(
        self,
        confidence_level: float = 0.95,
        *,
        parameter: Any = "total",
        method: str = "auto",
        scale: str = "variance",
    ) -> ConfidenceInterval:
        """An interval within the parameter's range. It uses no random numbers.

        Parameters
        ----------
        confidence_level : float
        parameter : "total", "mean", one of `names`, or a list of them
            A list stands for the sum of those components.
        method : {"auto", "satterthwaite"}
            "auto" gives modified large-sample limits, which hold with few groups, and always
            contain the clipped estimate. "satterthwaite" is the interval of CLSI EP05, which is
            too short where a large component has few groups.
        scale : {"variance", "sd", "cv"}
            For variances. "cv" is 100 SD / abs(mean), with the mean taken as known.

        Returns
        -------
        ConfidenceInterval

        Examples
        --------
        >>> groups = {"day": list("aaaabbbbcccc"), "run": [1, 1, 2, 2] * 3}
        >>> result = varce.fit_nested([1, 3, 4, 6, 11, 13, 14, 16, 7, 8, 5, 7], groups)
        >>> low, high = result.confidence_interval(parameter=["run", "within"], scale="sd")
        >>> round(low, 1), round(high, 1)
        (1.4, 6.9)
        """
        tail = tail_of(confidence_level)
        checks.one_of("method", "auto" if method == "mls" else method, _METHODS)
        chosen = self._chosen(parameter)
        check_scale(scale, "mean" if chosen is None else "total", self.mean)
        if self._single and method == "auto":
            name = "mean" if chosen is None else _IN_ONE_LEVEL[tuple(chosen)]
            return self._single.confidence_interval(confidence_level, parameter=name, scale=scale)
        with np.errstate(divide="ignore", over="ignore", under="ignore"):
            limits = self._limits(chosen, method, tail)
            low, high = (float(on_scale(limit, "total", scale, self.mean)) for limit in limits)
        name = "normal" if chosen is None else "mls" if method == "auto" else method
        return ConfidenceInterval(low, high, name)

    def summary(self) -> str:
        """A report for people: the ANOVA table, the components, and what they assume.

        A negative variance counts as 0 there, as it does in a laboratory's report.

        Returns
        -------
        str
        """
        return as_text(full_report(self))

    def to_dict(self) -> dict[str, Any]:
        """The public values, ready for strict JSON: NaN and infinity become None.

        The default 95% intervals are under "variances_low", "total_high" and so on.

        Returns
        -------
        dict
        """
        low, high = np.transpose(
            [self.confidence_interval(parameter=[name]) for name in self.names]
        )
        arrays = {"variances": self.variances, "variances_clipped": self.variances_clipped}
        arrays |= {"variances_low": low, "variances_high": high}
        numbers = reported_numbers(self, _REPORTED, ("total", "mean"))
        return (
            {"names": list(self.names), "n_groups": list(self.n_groups)}
            | {name: list(map(json_number, array.tolist())) for name, array in arrays.items()}
            | {name: json_number(number) for name, number in numbers.items()}
            | {name: getattr(self, name) for name in ("n_obs", "n_omitted", "method")}
            | {"cautions": list(self.cautions)}
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draws each component and the total, with 95% intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return draw_bars(ax, variance_bars(shown_variances(self)))

    def _chosen(self, parameter: Any) -> Floats | None:
        """1 for each component in the sum. None for the mean."""
        if isinstance(parameter, str) and parameter in ("total", "mean"):
            return np.ones(len(self.names)) if parameter == "total" else None
        several = isinstance(parameter, list | tuple | set | np.ndarray)
        is_a_name = isinstance(parameter, tuple) and parameter in self.names
        wanted = list(parameter) if several and not is_a_name else [parameter]
        if not wanted or any(name not in self.names for name in wanted):
            raise ValueError(
                f'parameter must be "total", "mean", one of {list(self.names)}, or a list of those '
                f"names; got {parameter!r}"
            )
        chosen = np.array([wanted.count(name) for name in self.names], float)
        if chosen.max() > 1:
            raise ValueError(f"parameter names {self.names[chosen.argmax()]!r} twice")
        return chosen

    def _limits(self, chosen: Floats | None, method: str, tail: float) -> tuple[float, float]:
        squares = self._squares
        if squares is None:
            return np.nan, np.nan
        if chosen is None:
            reach = mean_reach(squares.unweighted, self.n_groups[0], tail)
            estimate, limits = self.mean, (squares.centre - reach, squares.centre + reach)
        elif method == "satterthwaite":
            return satterthwaite(squares.anova, self.variances_clipped, chosen, tail)
        else:
            estimate = float(chosen @ self.variances_clipped)
            limits = default_limits(squares, chosen, tail)
        return min(limits[0], estimate), max(limits[1], estimate)

    def __repr__(self) -> str:
        return as_text(brief_report(self), "\n")

    def _repr_html_(self) -> str:
        return as_html(brief_report(self))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Components) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.names, self.n_obs))

    def __getstate__(self) -> dict[str, Any]:
        return dump_components(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(load_components(state))
        self.__post_init__()
