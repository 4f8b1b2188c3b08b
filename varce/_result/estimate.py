"""The result of every estimator."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from varce import _plots, _storage
from varce._core import Tally
from varce._estimators import ESTIMATORS, estimator_named
from varce._inference.intervals import ConfidenceInterval, confidence_interval
from varce._inference.likelihood import Likelihood
from varce._inference.moments import UNDEFINED, Moments, moments_of
from varce._inference.robust import robust_limits
from varce._inference.rows import Rows
from varce._result.report import AnovaTable, Component, write_report
from varce._result.stages import Milestone, Stage, load_moments, stages_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FTest(NamedTuple):
    """The F test of ``between == 0``. `df` is (between groups, within groups)."""

    statistic: float
    pvalue: float
    df: tuple[int, int]


_NUMBERS = ("between", "within", "mean", "standard_error")
_COUNTS = ("n_groups", "n_obs", "n_omitted")


@dataclass(frozen=True, eq=False)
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
        Of `between`: distribution-free for the moment methods, normal-theory for the others.
    n_groups, n_obs, n_omitted : int
        Groups, values used and rows omitted. A pilot's scenarios and draws are counted.
    method : str
    log_likelihood : float or None
        For "reml" and "ml", with the constants that lme4 uses.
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
    _tally: Tally | None = field(repr=False)  # None when a NaN was propagated.
    _moments: Moments = field(repr=False)
    _milestones: tuple[Milestone, ...] = field(default=(), repr=False)

    @property
    def total(self) -> float:
        """Var(X), as ``between + within``."""
        return self.between + self.within

    @property
    def icc(self) -> float:
        """``between / total``: the intraclass correlation, or first-order Sobol' index."""
        return self.between / self.total if self.total else math.nan

    @property
    def between_clipped(self) -> float:
        """``max(between, 0)``, which is biased upward."""
        return max(self.between, 0.0)

    @property
    def stages(self) -> tuple[Stage, ...]:
        """The stages of a simulation, in order. Empty for an estimate from data."""
        return tuple(stages_of(self._milestones))

    def confidence_interval(
        self, confidence_level: float = 0.95, *, parameter: str = "between", method: str = "auto"
    ) -> ConfidenceInterval:
        """An equal-tailed interval, within the parameter's range. It uses no random numbers.

        Parameters
        ----------
        parameter : {"between", "within", "icc"}
        method : {"auto", "robust", "normal", "profile"}
            "robust" needs many groups; "normal" and "profile" need normality. "auto" is "profile"
            for "reml" and "ml", and otherwise "robust" from 50 effective groups, if 25 groups have
            two values or more, and "normal" below.

        Examples
        --------
        >>> result = varce.fit([[1, 2, 3], [5, 6, 8], [9, 11, 12], [2, 4, 4]])
        >>> low, high = result.confidence_interval(parameter="icc")
        >>> round(low, 2), round(high, 2)
        (0.55, 0.99)
        """
        staged = len(self.stages) > 1
        return confidence_interval(
            self._tally, self._moments, self.method, staged, confidence_level, parameter, method
        )

    def f_test(self) -> FTest:
        """The one-way ANOVA test of ``between == 0``, which is exact for normal errors."""
        from scipy.special import fdtrc

        table = self._anova_table()
        df = (table.df_between, table.df_within)
        return FTest(table.f, float(fdtrc(*df, table.f)), df)

    def summary(self) -> str:
        """A report for people: the ANOVA table, the components, and what they assume."""
        return write_report(
            method=self.method,
            counts=(self.n_groups, self.n_obs, self.n_omitted),
            mean=self.mean,
            standard_error=self.standard_error,
            log_likelihood=self.log_likelihood,
            table=self._anova_table(),
            pvalue=self.f_test().pvalue,
            components=self._components(),
            n_stages=len(self.stages),
        )

    def to_dict(self) -> dict[str, Any]:
        """The public values, ready for strict JSON: NaN and infinity become None."""
        names = (*_NUMBERS, "total", "icc", "between_clipped", "log_likelihood")
        numbers = {name: getattr(self, name) for name in names}
        return (
            {name: x if x is None or math.isfinite(x) else None for name, x in numbers.items()}
            | {name: getattr(self, name) for name in (*_COUNTS, "method")}
            | {"stages": [stage._asdict() for stage in self.stages]}
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draws a simulation's convergence, or a fit's components, with 95% intervals."""
        if not self._milestones:
            return _plots.components(ax, self._components()[:2])
        bands = [robust_limits(point.moments, "between", 0.025) for point in self._milestones[:-1]]
        return _plots.convergence(
            ax,
            draws=[point.n_obs for point in self._milestones],
            estimates=[point.moments.between for point in self._milestones],
            bands=[*bands, tuple(self.confidence_interval())],
        )

    def _components(self) -> list[Component]:
        return [
            Component(name, getattr(self, name), self.confidence_interval(parameter=name))
            for name in ("between", "within", "icc")
        ]

    def _anova_table(self) -> AnovaTable:
        counts = self._tally or self  # A pilot is in the totals, but not in the tally.
        return AnovaTable(
            counts.n_groups - 1,
            counts.n_obs - counts.n_groups,
            self._moments.ss_between,
            self._moments.ss_within,
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Estimate) and repr(self.__getstate__()) == repr(
            other.__getstate__()
        )

    def __hash__(self) -> int:
        return hash((repr(self.between), self.n_obs))

    def __getstate__(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in (*_NUMBERS, *_COUNTS)}
        return state | {
            "format": _storage.FORMAT,
            "method": self.method,
            "log_likelihood": self.log_likelihood,
            "tally": self._tally and _storage.dump_tally(self._tally),
            "moments": self._tally and self._moments._asdict(),
            "milestones": [milestone.dump() for milestone in self._milestones],
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        _storage.check_format(state, "the pickled Estimate")
        with _storage.reading("the pickled Estimate"):
            defined, likelihood = state["tally"] is not None, state["log_likelihood"]
            estimator_named(state["method"])
            self.__dict__.update(
                {name: float(state[name]) for name in _NUMBERS},
                **{name: _storage.stored_count(state[name]) for name in _COUNTS},
                method=state["method"],
                log_likelihood=None if likelihood is None else float(likelihood),
                _tally=_storage.load_tally(state["tally"]) if defined else None,
                _moments=load_moments(state["moments"]) if defined else UNDEFINED,
                _milestones=tuple(map(Milestone.load, state["milestones"])),
            )


def estimate_from(tally: Tally, method: str, n_omitted: int = 0, name: str = "values") -> Estimate:
    """The tally must not change afterwards."""
    m = moments_of(tally, name)
    if ESTIMATORS[method].likelihood:
        between, within, mean, error, log_likelihood = Likelihood(Rows(tally), method).optimum()
    else:
        between, within, mean, error = m.between, m.within, m.mean, math.sqrt(m.var_between)
        log_likelihood = None
    counts = (tally.n_groups, tally.n_obs, n_omitted)
    return Estimate(between, within, mean, error, *counts, method, log_likelihood, tally, m)


def simulated_estimate(tally: Tally, milestones: tuple[Milestone, ...]) -> Estimate:
    _, n_groups, n_obs, m = milestones[-1]
    numbers = (m.between, m.within, m.mean, math.sqrt(m.var_between))
    return Estimate(*numbers, n_groups, n_obs, 0, tally.method, None, tally, m, milestones)


def undefined_estimate(method: str, n_groups: int, n_obs: int) -> Estimate:
    nan = math.nan
    log_likelihood = nan if ESTIMATORS[method].likelihood else None
    return Estimate(nan, nan, nan, nan, n_groups, n_obs, 0, method, log_likelihood, None, UNDEFINED)
