"""The result of every estimator."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from varce._base.types import Axes
from varce._core import Tally
from varce._oneway.intervals.choice import (
    PARAMETERS,
    Basis,
    anova_table,
    confidence_interval,
    f_test_of,
)
from varce._oneway.intervals.likelihood import about_likelihood_estimate
from varce._oneway.intervals.robust import robust_limits
from varce._oneway.results.cautions import DATA, SIMULATION, Wording, cautions_of
from varce._oneway.results.pickling import COUNTS, NUMBERS, dump_fields, load_fields
from varce._oneway.results.plots import draw_convergence
from varce._oneway.results.report import (
    Facts,
    brief_report,
    component_bars,
    full_report,
    technique_remarks,
)
from varce._oneway.results.stages import Milestone, Stage, stages_of
from varce._oneway.tallies.estimators import ESTIMATORS
from varce._oneway.tallies.moments import Moments
from varce._report.cautions import PROPAGATED
from varce._report.intervals import ConfidenceInterval
from varce._report.plots import draw_bars
from varce._report.tables import FTest, reported_numbers
from varce._report.text import as_html, as_text, json_number

REPORTED = (*NUMBERS, "total", "icc", "between_clipped", "total_clipped", "log_likelihood")


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A variance split in two. Immutable, picklable, and small whatever the size of the data.

    Attributes
    ----------
    between : float
        Var(E[X|Y]). The moment methods are unbiased, so their estimate can be negative.
    within : float
        E[Var(X|Y)].
    mean : float
        E[X].
    standard_error : float
        Of `between`: distribution-free for the moment methods, which lean on normal theory
        where groups are few, and normal-theory for the others.
    n_groups, n_obs, n_omitted : int
        Groups, values used and rows omitted. A pilot's scenarios and draws are counted.
    method : str
    log_likelihood : float or None
        For "reml" and "ml", with the constants that lme4 uses.

    Examples
    --------
    >>> result = varce.fit([[9, 11], [14, 16], [21, 19]])
    >>> result.between, result.within, round(result.icc, 3)
    (24.0, 2.0, 0.923)
    """

    between: float
    within: float
    mean: float
    standard_error: float
    n_groups: int
    n_obs: int
    n_omitted: int
    method: str
    log_likelihood: float | None
    _tally: Tally | None  # None when a NaN was propagated.
    _moments: Moments
    _milestones: tuple[Milestone, ...] = ()
    _given_cautions: tuple[str, ...] = ()  # Those a tally cannot show.

    @property
    def total(self) -> float:
        """Var(X), as ``between + within``."""
        return self.between + self.within

    @property
    def icc(self) -> float:
        """``between / total``: the intraclass correlation.

        It is a first-order Sobol' index only where the groups are a sample of many. For an input
        with a few fixed levels it is too large, and `sensitivity` gives the index.
        """
        return self.between / self.total if self.total else math.nan

    @property
    def between_clipped(self) -> float:
        """``max(between, 0)``, which is biased upward."""
        return max(self.between, 0.0)

    @property
    def total_clipped(self) -> float:
        """``between_clipped + within``, which is the total that a laboratory reports."""
        return self.between_clipped + self.within

    @cached_property
    def cautions(self) -> tuple[str, ...]:
        """Each reason to distrust this result, and what to do about it. Empty for a sound one."""
        if self._tally is None:
            return self._given_cautions or (PROPAGATED,)
        return tuple(cautions_of(self._basis, self._wording, self._given_cautions))

    @property
    def stages(self) -> tuple[Stage, ...]:
        """The stages of a simulation, in order. Empty for an estimate from data."""
        return tuple(stages_of(self._milestones))

    def confidence_interval(
        self,
        confidence_level: float = 0.95,
        *,
        parameter: str = "between",
        method: str = "auto",
        scale: str = "variance",
    ) -> ConfidenceInterval:
        """An interval within the parameter's range. It uses no random numbers.

        Parameters
        ----------
        confidence_level : float
        parameter : {"between", "within", "total", "icc", "mean"}
        method : {"auto", "robust", "normal", "profile"}
            "robust" assumes no distribution; "normal" and "profile" need normality. "auto" takes
            normal theory where groups are few, or the fit is by likelihood, unless the data
            contradict it; and it always holds the clipped estimate.
        scale : {"variance", "sd", "cv"}
            For the three variances. "cv" is 100 SD / abs(mean), with the mean taken as known.

        Returns
        -------
        ConfidenceInterval

        Examples
        --------
        >>> result = varce.fit([[1, 2, 3], [5, 6, 8], [9, 11, 12], [2, 4, 4]])
        >>> low, high = result.confidence_interval(parameter="icc")
        >>> round(low, 2), round(high, 2)
        (0.55, 0.99)
        """
        return confidence_interval(self._basis, confidence_level, parameter, method, scale)

    def f_test(self) -> FTest:
        """The one-way ANOVA test of ``between == 0``, which is exact for normal errors.

        It is refused after a stage that `Frugal` coupled or guided.

        Returns
        -------
        FTest
        """
        return f_test_of(self._basis)

    def summary(self) -> str:
        """A report for people: the ANOVA table, the components, and what they assume.

        A negative `between` counts as 0 there, as it does in a laboratory's report.

        Returns
        -------
        str
        """
        return as_text(full_report(self._facts(), anova_table(self._basis)))

    def to_dict(self) -> dict[str, Any]:
        """The public values, ready for strict JSON: NaN and infinity become None.

        The default 95% intervals are under "between_low", "between_high" and so on.

        Returns
        -------
        dict
        """
        numbers = reported_numbers(self, REPORTED, PARAMETERS)
        stages = [s._asdict() | {"coupled": s.coupled, "guided": s.guided} for s in self.stages]
        return (
            {name: json_number(number) for name, number in numbers.items()}
            | {name: getattr(self, name) for name in (*COUNTS, "method")}
            | {"stages": stages, "cautions": [*self.cautions]}
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draws a simulation's convergence, or a fit's components, with 95% intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        facts = self._facts()
        if not self._milestones:
            return draw_bars(ax, component_bars(facts))
        bands = [robust_limits(point.moments, "between", 0.025) for point in self._milestones[:-1]]
        return draw_convergence(
            ax,
            draws=[point.n_obs for point in self._milestones],
            estimates=[point.moments.between for point in self._milestones],
            bands=[*bands, tuple(facts.intervals["between"])],
            caption="{} ({})".format(*facts.shown("between")),
        )

    @property
    def _wording(self) -> Wording:
        return SIMULATION if self._milestones else DATA

    @cached_property
    def _basis(self) -> Basis:
        estimator, moments = ESTIMATORS[self.method], self._moments
        if estimator.likelihood and self._tally is not None:
            moments = about_likelihood_estimate(
                self._tally, moments, self.between, self.within, self.mean, self.standard_error
            )
        tally: Any = self._tally
        counts = tally or self
        # A pilot is in the totals but not in the tally, and what follows it is one plain sample.
        staged = len(self.stages) > 1 and counts.n_obs == self.n_obs
        plain = all(milestone.is_plain for milestone in self._milestones)
        return Basis(
            moments, counts.n_groups, counts.n_obs, estimator, staged, lambda _: tally, plain
        )

    def _facts(self) -> Facts:
        total = self.total_clipped
        intervals = {name: self.confidence_interval(parameter=name) for name in PARAMETERS}
        return Facts(
            estimator=ESTIMATORS[self.method],
            words=self._wording,
            n_groups=self.n_groups,
            n_obs=self.n_obs,
            n_omitted=self.n_omitted,
            n_stages=len(self.stages),
            raw_between=self.between,
            standard_error=self.standard_error,
            log_likelihood=self.log_likelihood,
            values={
                "between": self.between_clipped,
                "within": self.within,
                "total": total,
                "icc": self.between_clipped / total if total else math.nan,
                "mean": self.mean,
            },
            intervals=intervals,
            cautions=self.cautions,
            techniques=technique_remarks(self._milestones, bool(intervals["between"].low)),
        )

    def __repr__(self) -> str:
        return as_text(brief_report(self._facts()), "\n")

    def _repr_html_(self) -> str:
        return as_html(brief_report(self._facts()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Estimate) and repr(self.__getstate__()) == repr(
            other.__getstate__()
        )

    def __hash__(self) -> int:
        return hash((repr(self.between), self.n_obs))

    def __getstate__(self) -> dict[str, Any]:
        return dump_fields(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(load_fields(state))
