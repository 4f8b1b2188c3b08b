"""The result for one output, and the ways to make it from a tally."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

from varce._base.fields import Stored, dump_record, load_record
from varce._base.types import Axes
from varce._core import Tally
from varce._input.forms import Contiguous, Labelled
from varce._oneway.intervals.choice import Basis, anova_table
from varce._oneway.intervals.likelihood import (
    Likelihood,
    Optimum,
    RowArrays,
    about_likelihood_estimate,
)
from varce._oneway.intervals.robust import robust_limits
from varce._oneway.results.cautions import DATA, SHARED_COLUMNS, SIMULATION, Wording, cautions_of
from varce._oneway.results.plots import draw_convergence
from varce._oneway.results.report import Facts, brief_report, full_report, technique_remarks
from varce._oneway.results.split import COUNTS, Split
from varce._oneway.results.stages import Milestone, Stage, stages_of
from varce._oneway.tallies.column_effect import has_column_effect
from varce._oneway.tallies.estimators import ESTIMATORS, MethodName
from varce._oneway.tallies.moments import UNDEFINED, Moments, moments_of
from varce._oneway.tallies.screening import Screened
from varce._oneway.tallies.stored import StoredTally
from varce._report.cautions import PROPAGATED, Caution, Cautions
from varce._report.intervals import VARIANCES
from varce._report.plots import draw_bars
from varce._report.tables import variance_bars
from varce._report.text import Section


def _dump_moments(moments: Moments) -> Any:
    return None if moments is UNDEFINED else dump_record(moments)


def _load_moments(stored: Any) -> Moments:
    return UNDEFINED if stored is None else load_record(Moments, stored)


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Split[float]):
    """A variance split in two. Immutable, picklable, and small whatever the size of the data.

    Attributes
    ----------
    between : float
        Var(E[X|Y]). "anova", "2ts" and "pairs" are unbiased, so their estimate can be negative.
    within : float
        E[Var(X|Y)].
    mean : float
        E[X].
    standard_error : float
        The standard error of `between`. For "reml" and "ml" it assumes normality. For the other
        methods it is distribution-free, but is blended with normal theory if groups are few.
    n_groups, n_obs, n_omitted : int
        The numbers of groups, of values used and of rows omitted. They include a pilot stage.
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
    method: MethodName
    log_likelihood: float | None
    _tally: StoredTally | None  # None when a NaN was propagated.
    _moments: Annotated[Moments, Stored(dump=_dump_moments, load=_load_moments)]
    _milestones: tuple[Milestone, ...] = ()
    _given_cautions: Cautions = ()  # Those a tally cannot show.

    @property
    def stages(self) -> tuple[Stage, ...]:
        """The stages of a simulation, in order. Empty for an estimate from data."""
        return tuple(stages_of(self._milestones))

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
            return draw_bars(ax, variance_bars(list(map(facts.figure, VARIANCES))))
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
        intervals = {each.quantity: each.interval for each in self._figures(0.95)}
        techniques = technique_remarks(self._milestones, bool(intervals["between"].low))
        return Facts(self, self._wording, intervals, techniques)

    @cached_property
    def _cautions(self) -> tuple[Caution, ...]:
        if self._tally is None:
            return self._given_cautions or (PROPAGATED,)
        return tuple(cautions_of(self._basis, self._wording, self._given_cautions))

    def _report(self, full: bool) -> list[Section]:
        facts = self._facts()
        return full_report(facts, anova_table(self._basis)) if full else brief_report(facts)

    def _public_values(self) -> dict[str, Any]:
        stages = [s._asdict() | {"coupled": s.coupled, "guided": s.guided} for s in self.stages]
        return super()._public_values() | {"stages": stages, "cautions": list(self.cautions)}

    def _check_stored(self) -> None:
        if (self._tally is None) != (self._moments is UNDEFINED):
            raise ValueError("it has only one of its tally and its moments")


def estimate_from(
    tally: Tally,
    method: str,
    n_omitted: int = 0,
    name: str = "values",
    cautions: tuple[Caution, ...] = (),
) -> Estimate:
    """Returns the estimate of a tally, which must not change afterwards, with more cautions."""
    moments = moments_of(tally, name)
    best = Likelihood(RowArrays(tally), method).optimum() if ESTIMATORS[method].likelihood else None
    counts = tally.n_groups, tally.n_obs, n_omitted
    return _estimate(method, counts, moments, best, _tally=tally, _given_cautions=cautions)


def estimate_of(
    given: Contiguous | Labelled, screened: Screened, method: str, name: str = "values"
) -> Estimate:
    """Returns the estimate of screened data. `given` is the data before any was omitted."""
    if screened.tally is not None:
        cautions = (SHARED_COLUMNS,) if has_column_effect(given) else ()
        return estimate_from(screened.tally, method, screened.n_omitted, name, cautions)
    data = screened.data.labelled()
    return undefined_estimate(method, data.used_groups().size, data.values.size)


def simulated_estimate(pooled: Tally, milestones: tuple[Milestone, ...]) -> Estimate:
    last = milestones[-1]
    counts = last.n_groups, last.n_obs, 0
    return _estimate(pooled.method, counts, last.moments, _tally=pooled, _milestones=milestones)


def undefined_estimate(
    method: str, n_groups: int, n_obs: int, n_omitted: int = 0, cautions: tuple[Caution, ...] = ()
) -> Estimate:
    """Returns an estimate that is NaN: a propagated one, unless a caution says otherwise."""
    best = Optimum(*[math.nan] * len(Optimum._fields)) if ESTIMATORS[method].likelihood else None
    counts = n_groups, n_obs, n_omitted
    return _estimate(method, counts, UNDEFINED, best, _tally=None, _given_cautions=cautions)


def _estimate(
    method: str, counts: tuple[int, int, int], m: Moments, best: Optimum | None = None, **rest: Any
) -> Estimate:
    """Returns an estimate with the likelihood's figures if it has any, or else the moments'."""
    point = best or Optimum(m.between, m.within, m.mean, math.sqrt(m.var_between), None)
    fields: dict[str, Any] = point._asdict() | dict(zip(COUNTS, counts, strict=True))
    return Estimate(**fields, method=method, _moments=m, **rest)
