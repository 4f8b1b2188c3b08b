"""The result for a design with several variance components."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress
from typing import Annotated, Any, Literal

import numpy as np

from varce._base import checks
from varce._base.fields import Stored
from varce._base.names import quoted
from varce._base.types import Axes, Floats, Scale
from varce._components import stacks
from varce._components.cautions import OUTLIERS
from varce._components.coefficient import Coefficient, Details, with_details
from varce._components.covariates import INTERCEPT
from varce._components.factors import MEASUREMENTS
from varce._components.fixed import FixedEffects, fixed_effects_table
from varce._components.limits import (
    limits_of_mean,
    limits_of_sum,
    one_level_limits,
    ratio_limits,
    satterthwaite,
    satterthwaite_df,
)
from varce._components.reliability import decision_study
from varce._components.squares import ByComponent, Squares, Terms, anova_sources
from varce._oneway.results.estimate import Estimate
from varce._oneway.results.report import ASSUMPTIONS
from varce._oneway.tallies.estimators import ESTIMATORS, MethodName
from varce._report.cautions import PROPAGATED, Caution, Cautions
from varce._report.intervals import ConfidenceInterval, check_scale, on_scale, tail_of, warn_of_cv
from varce._report.plots import draw_bars
from varce._report.result import Figure, Places, Result, limits_of
from varce._report.tables import (
    brief_table,
    likelihood_lines,
    mean_line,
    omitted_text,
    sources_table,
    variance_bars,
    variances_table,
)
from varce._report.text import (
    IN_BRIEF,
    IN_FULL,
    Lines,
    Section,
    Table,
    as_text,
    caution_lines,
    shortened,
    significant,
)

_REPORTED = ("total", "total_clipped", "mean", "log_likelihood", "n_obs", "n_omitted", "method")
_METHODS = ("auto", "satterthwaite")
IntervalMethod = Literal["auto", "mls", "satterthwaite"]
_IN_ONE_LEVEL: dict[tuple[float, ...], str] = {
    (1, 0): "between",
    (0, 1): "within",
    (1, 1): "total",
}  # As `fit` names the sums.


@dataclass(frozen=True, eq=False, repr=False)
class Components(Result):
    """A variance split into several parts. Immutable, picklable, and small whatever the data.

    ``result["day"]`` or ``result[0]`` is that component's variance.

    Attributes
    ----------
    names : tuple
        The names of the levels or terms, and then "within".
    variances : ndarray
        In the order of `names`. ANOVA estimates are unbiased, and so can be negative.
    mean : float
        With covariates, the mean where each has its average.
    log_likelihood : float or None
        For "reml" and "ml", with the constants that lme4 uses.
    n_groups : tuple of int
        The number of groups in each level or term.
    n_obs, n_omitted : int
        The numbers of values used and of rows omitted.
    method : str

    Examples
    --------
    >>> groups = {"day": list("aaaabbbb"), "run": [1, 1, 2, 2] * 2}
    >>> result = varce.fit_nested([1, 3, 4, 6, 11, 13, 14, 16], groups)
    >>> result.names, result.n_groups, result.total
    (('day', 'run', 'within'), (2, 4), 53.25)
    """

    names: Annotated[tuple[Hashable, ...], Stored(shape=("components",))]
    variances: ByComponent
    mean: float
    log_likelihood: float | None
    n_groups: tuple[int, ...]
    n_obs: int
    n_omitted: int
    method: MethodName
    _terms: Terms
    _squares: Squares | None  # None if the result is NaN.
    _fixed: FixedEffects
    _single: Estimate | None = None  # For one level, which has the intervals of `fit`.
    _given_cautions: Cautions = ()
    _HEADLINE_ADDS_UP = True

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

    @property
    def explained(self) -> float:
        """The sample variance of the fitted fixed effects over the rows. It is not in `total`."""
        return self._fixed.explained

    def fixed_effects(self, confidence_level: float = 0.95) -> dict[str, Any]:
        """Returns the intercept, and the slope or the contrasts of each covariate.

        Parameters
        ----------
        confidence_level : float

        Returns
        -------
        dict
            Equal columns: "name", "estimate", "standard_error", "df", "low" and "high". The limits
            are Student's, on Satterthwaite's degrees of freedom. A contrast such as "sex[M]" is
            the difference from the factor's first level.

        Examples
        --------
        >>> herds, ages = {"herd": list("aaabbbccc")}, {"age": [1, 2, 4, 1, 3, 4, 2, 3, 5]}
        >>> result = varce.fit_crossed([3, 6, 9, 7, 10, 13, 4, 7, 10], herds, covariates=ages)
        >>> table = result.fixed_effects()
        >>> table["name"], table["estimate"].round(1).tolist()
        (['intercept', 'age'], [2.3, 1.9])
        """
        return self._fixed.table(self._squares, self.variances_clipped, tail_of(confidence_level))

    def confidence_interval(
        self,
        confidence_level: float = 0.95,
        *,
        parameter: Any = "total",
        method: IntervalMethod = "auto",
        scale: Scale = "variance",
    ) -> ConfidenceInterval[float]:
        """Returns a confidence interval, by default for the total. It uses no random numbers.

        Parameters
        ----------
        confidence_level : float
        parameter : "total", "mean", one of `names`, a list of them, or a dict of weights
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
        is_mean = isinstance(parameter, str) and parameter == "mean"
        chosen = None if is_mean else self._weights(parameter, "parameter")
        check_scale(scale, "mean" if chosen is None else "total", self.mean)
        own: Any = "mean" if chosen is None else _IN_ONE_LEVEL.get(tuple(chosen))
        if self._single and method == "auto" and own:
            return self._single.confidence_interval(confidence_level, parameter=own, scale=scale)
        if scale == "cv":
            warn_of_cv(self.confidence_interval(confidence_level, parameter="mean"))
        with np.errstate(divide="ignore", over="ignore", under="ignore"):
            limits = self._limits(chosen, method, tail)
            low, high = (float(on_scale(limit, "total", scale, self.mean)) for limit in limits)
        name = "normal" if chosen is None else "mls" if method == "auto" else method
        return ConfidenceInterval(low, high, name)

    def ratio(
        self, numerator: Any, denominator: Any = "total", *, confidence_level: float = 0.95
    ) -> Coefficient:
        """Returns a ratio of two sums of components, such as an ICC, with its interval.

        Parameters
        ----------
        numerator, denominator : "total", one of `names`, a list of them, or a dict of weights
            A list stands for the sum of those components. No weight can be negative.
        confidence_level : float

        Returns
        -------
        Coefficient
            Its value is from `variances_clipped`.

        Examples
        --------
        >>> groups = {"part": [1, 1, 2, 2, 3, 3], "operator": list("ababab")}
        >>> result = varce.fit_crossed([1, 4, 6, 7, 9, 11], groups)
        >>> round(result.ratio("part", {"part": 1, "within": 0.5}).value, 3)
        0.982
        """
        top = self._weights(numerator, "numerator")
        bottom = self._weights(denominator, "denominator")
        return self._ratio(top, bottom, tail_of(confidence_level))

    def reliability(
        self,
        subject: Hashable,
        sizes: Mapping[Any, float] | Literal["data"] | None = None,
        *,
        agreement: bool = True,
        fixed: Any = (),
        confidence_level: float = 0.95,
    ) -> Coefficient:
        """Returns the reliability of a subject's mean over some raters, items or replicates.

        Parameters
        ----------
        subject : one of `names`
            What is measured: the person, the part or the line.
        sizes : dict or "data", optional
            For each other factor, the number of its levels that are averaged, as in
            ``{"rater": 3}``. The key "within" gives the number of replicates. Each defaults to 1.
            The size of a nested factor is for each of its parents. "data" takes the sizes that a
            subject has in the data, as harmonic means where they vary.
        agreement : bool
            True counts every other term as error, which gives ICC(A) and the dependability Phi.
            False counts only those that involve the subject, which gives ICC(C), the
            generalizability coefficient, and the heritability of line means.
        fixed : a factor's name, or a list of them
            Factors whose levels in the data are the only ones of interest, and not a random sample.
        confidence_level : float

        Returns
        -------
        Coefficient

        Examples
        --------
        >>> groups = {"part": [1, 1, 2, 2, 3, 3], "operator": list("ababab")}
        >>> result = varce.fit_crossed([1, 4, 6, 7, 9, 11], groups)
        >>> round(result.reliability("part", {"operator": 4}).value, 3)
        0.96
        """
        checks.flag("agreement", agreement)
        study = decision_study(self.names, self._terms, subject, sizes, agreement, fixed)
        found = self._ratio(study.true, study.true + study.error, tail_of(confidence_level))
        divisors = dict(zip(self.names, study.divisors.tolist(), strict=True))
        error = math.sqrt(study.error @ self.variances_clipped)
        return with_details(found, Details(divisors, error, study.design, study.cautions))

    def summary(self, *, method: IntervalMethod = "auto") -> str:
        """Returns a report for people. A negative estimate of a variance counts as 0 there.

        Parameters
        ----------
        method : {"auto", "satterthwaite"}
            As in `confidence_interval`. "satterthwaite" adds the table of CLSI EP05: each standard
            deviation and %CV with its limits and degrees of freedom.

        Returns
        -------
        str
        """
        return as_text(self._report(True, method))

    def to_table(
        self,
        confidence_level: float = 0.95,
        *,
        method: IntervalMethod = "auto",
        scale: Scale = "variance",
    ) -> dict[str, Any]:
        """Returns equal columns for any dataframe library: each component, the total and the mean.

        Parameters
        ----------
        confidence_level, method, scale
            As in `confidence_interval`. The mean stays on its own scale.

        Returns
        -------
        dict
            "quantity", "estimate", "low" and "high". Satterthwaite's method adds "df", and a row
            for each term with those inside it. An unbiased variance can be negative. On the other
            scales it counts as 0.
        """
        figures = self._figures(confidence_level, method, scale)
        if method != "satterthwaite":
            return self._table_of(figures)
        sums, count = self._precisions(), len(self.names)
        for name, chosen in reversed([*sums.items()][count:-1]):
            value = float(on_scale(chosen @ self.variances_clipped, "total", scale, self.mean))
            limits = self.confidence_interval(
                confidence_level,
                parameter=[*compress(self.names, chosen)],
                method=method,
                scale=scale,
            )
            figures.insert(count, Figure(name, value, limits))
        df = np.array([*map(self._satterthwaite_df, sums.values()), math.nan])
        return self._table_of(figures) | {"df": df}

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
        return draw_bars(ax, variance_bars(self._shown()[:-1]))

    def _sum(self, parameter: Any, argument: str) -> Floats:
        """Returns 1 for each component in the sum that an argument stands for, and 0 for others."""
        if isinstance(parameter, str) and parameter == "total":
            return np.ones(len(self.names))
        several = isinstance(parameter, list | tuple | set | np.ndarray)
        is_a_name = isinstance(parameter, tuple) and parameter in self.names
        wanted = list(parameter) if several and not is_a_name else [parameter]
        mean = '"mean", ' if argument == "parameter" else ""
        if not wanted or any(name not in self.names for name in wanted):
            raise ValueError(
                f'{argument} must be "total", {mean}one of {list(self.names)}, or a list of those '
                f"names; got {parameter!r}"
            )
        chosen = np.array([wanted.count(name) for name in self.names], float)
        if chosen.max() > 1:
            raise ValueError(f"{argument} names {self.names[chosen.argmax()]!r} twice")
        return chosen

    def _weights(self, given: Any, name: str) -> Floats:
        """Returns the weight of each component in one side of a ratio."""
        if isinstance(given, Mapping):
            weights = np.zeros(len(self.names))
            for key, weight in given.items():
                chosen = self._sum(key, name)
                weights += checks.non_negative(f"the weight of {key!r}", weight) * chosen
        else:
            weights = self._sum(given, name)
        if not weights.any():
            raise ValueError(f"{name} has no component with a weight above 0")
        return weights

    def _ratio(self, top: Floats, bottom: Floats, tail: float) -> Coefficient:
        if self._squares is None:
            return Coefficient(math.nan, math.nan, math.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            value = float(top @ self.variances_clipped / (bottom @ self.variances_clipped))
        if self._single:
            low, high = one_level_limits(self._single._basis, top, bottom, tail)
        else:
            low, high = ratio_limits(self._squares, self._terms, top, bottom, tail)
        return Coefficient(value, float(np.fmin(low, value)), float(np.fmax(high, value)))

    def _limits(self, chosen: Floats | None, method: str, tail: float) -> tuple[float, float]:
        squares = self._squares
        if squares is None:
            return np.nan, np.nan
        if chosen is None:
            return limits_of_mean(squares, self._terms, self.mean, tail)
        if method == "satterthwaite":
            return satterthwaite(
                squares.anova or squares.strata, self.variances_clipped, chosen, tail
            )
        return limits_of_sum(squares, self._terms, self.variances, chosen, tail)

    def _satterthwaite_df(self, chosen: Floats) -> float:
        if (squares := self._squares) is None:
            return math.nan
        return satterthwaite_df(squares.anova or squares.strata, self.variances_clipped, chosen)

    def _precisions(self) -> dict[Hashable, Floats]:
        """Returns the sums of CLSI EP05: each component, each sum from `within` out, the total."""
        units = np.eye(len(self.names))
        sums = dict(zip(self.names, units, strict=True))
        for term in reversed(self._terms.order[1:-1]):
            inside = units[[term, *self._terms.inside(term)]].sum(axis=0)
            sums[f"{self.names[term]} and inside"] = inside
        return sums | {"total": units.sum(axis=0)}

    def _precision_table(self) -> Table:
        has_cv, rows = math.sqrt(self.total_clipped) < abs(self.mean), []
        for name, chosen in self._precisions().items():
            limits = self._limits(chosen, "satterthwaite", tail_of(0.95))
            deviations = np.sqrt([float(chosen @ self.variances_clipped), *limits])
            rows.append([str(name), f"{self._satterthwaite_df(chosen):.1f}"])
            for factor in [1, 100 / abs(self.mean)] if has_cv else [1]:
                value, low, high = (significant(x, 4) for x in factor * deviations)
                rows[-1] += [value, f"{low} to {high}"]
        return Table(
            ["Precision", "df", "SD", "95% interval", *(["%CV", "95% interval"] if has_cv else [])],
            rows,
        )

    def __getitem__(self, key: Any) -> float:
        return float(self.variances[Places(self.names, "components")[key]])

    def __contains__(self, name: object) -> bool:
        return name in Places(self.names)

    @cached_property
    def _cautions(self) -> tuple[Caution, ...]:
        if self._squares is None:
            return self._given_cautions or (PROPAGATED,)
        if self._single:
            own = (each for each in self._given_cautions if each.kind in (MEASUREMENTS, OUTLIERS))
            return (*self._single._cautions, *own)
        return (*self._given_cautions, *stacks.interval_cautions([self])[0])

    @classmethod
    def _cautions_of(cls, results: Sequence[Components]) -> list[tuple[Caution, ...]]:
        return stacks.cautions_of(results)

    @classmethod
    def _tables_of(cls, results: Sequence[Components], level: float) -> list[dict[str, Any]]:
        return stacks.tables_of(results, level)

    def _headline(self) -> dict[Hashable, float]:
        explained: dict[Hashable, float] = (
            {"explained": self.explained} if self._fixed.has_covariates else {}
        )
        return {**dict(zip(self.names, self.variances_clipped.tolist(), strict=True)), **explained}

    def _figures(
        self, level: float, method: IntervalMethod = "auto", scale: Scale = "variance"
    ) -> list[Figure]:
        """Returns each component, the total and the mean."""
        interval = partial(self.confidence_interval, level, method=method, scale=scale)
        intervals = [*(interval(parameter=[name]) for name in self.names), interval()]
        values = [*self.variances.tolist(), self.total]
        if scale != "variance":
            clipped = np.append(self.variances_clipped, self.total_clipped)
            values = on_scale(clipped, "total", scale, self.mean).tolist()
        return [
            *map(Figure, (*self.names, "total"), values, intervals),
            Figure("mean", self.mean, self.confidence_interval(level, parameter="mean")),
        ]

    def _shown(self, method: IntervalMethod = "auto") -> list[Figure]:
        """Returns the same as a report shows them."""
        values = [*self.variances_clipped.tolist(), self.total_clipped, self.mean]
        pairs = zip(self._figures(0.95, method), values, strict=True)
        return [Figure(str(figure.quantity), value, figure.interval) for figure, value in pairs]

    def _report(self, full: bool, method: IntervalMethod = "auto") -> list[Section]:
        (*shown, mean), title = self._shown(method), ESTIMATORS[self.method].title
        source = f"by {title}, from {self.n_obs:,} values{omitted_text(self.n_omitted)}"
        counts = zip(self.names[:-1], self.n_groups, strict=True)
        groups = "Groups: " + ", ".join(f"{name} ({count:,})" for name, count in counts)
        remarks = [
            f"The raw estimate for {quoted(name)} is {significant(value, 4)}, and counts as 0 here."
            for name, value in zip(self.names, self.variances, strict=True)
            if value < 0
        ]
        if not full:
            return [
                Lines([f"Components {source}", groups], wrap=True),
                brief_table([*shown, mean]),
                *self._fixed_sections(IN_BRIEF),
                Lines(remarks, wrap=True),
                caution_lines(self.cautions),
            ]
        for why in dict.fromkeys(why for _, why in self._terms.left_out):
            names = [name for name, own in self._terms.left_out if own == why]
            remarks.append(f"Left out: {', '.join(names)}, since {why}.")
        kind = shown[0].interval.method
        anova = self._squares and self._squares.anova
        sources = list(anova_sources(self.names, anova, self._terms)) if anova else []
        if self._squares and not anova:
            cause = "has covariates" if self._fixed.has_covariates else "is unbalanced"
            remarks.append(f"The design {cause}, so it has no ANOVA table or exact F tests.")
        elif untested := [source.name for source in sources[:-1] if source.test is None]:
            remarks.append(
                f"There is no exact F test of {', '.join(untested)}: no single mean square can "
                "serve as its denominator."
                if self._terms.is_balanced
                else "The groups are unequal, so the outer levels have no exact F test."
            )
        return [
            Lines([f"Variance components {source}", groups], wrap=True),
            *([sources_table(sources, "total")] if sources else []),
            variances_table(shown, self.mean),
            *([self._precision_table()] if method == "satterthwaite" else []),
            *self._fixed_sections(IN_FULL),
            Lines([mean_line(mean), *likelihood_lines(self.log_likelihood)]),
            Lines([f"The intervals ({kind}) {ASSUMPTIONS[kind]}.", *remarks], wrap=True),
            caution_lines(self.cautions),
        ]

    def _fixed_sections(self, most: int) -> list[Section]:
        if not self._fixed.has_covariates:
            return []
        header, rows = fixed_effects_table(self.fixed_effects())
        explained = (
            f"The covariates explain a further variance of {significant(self.explained, 3)}."
        )
        return [
            Table(header, shortened(lambda i: list(rows[i]), len(rows), most)),
            Lines([explained]),
        ]

    def _public_values(self) -> dict[str, Any]:
        figures = self._figures(0.95)
        low, high = np.transpose([figure.interval for figure in figures[:-2]])
        return (
            {"names": list(self.names), "n_groups": list(self.n_groups)}
            | {"variances": self.variances, "variances_clipped": self.variances_clipped}
            | {"variances_low": low, "variances_high": high}
            | {name: getattr(self, name) for name in _REPORTED}
            | limits_of(figures[-2:])
            | {"explained": self.explained, "fixed_effects": self.fixed_effects()}
            | {"cautions": list(self.cautions)}
        )

    def _check_stored(self) -> None:
        if len(self.n_groups) != len(self.names) - 1:
            raise ValueError("its levels do not agree with each other")


def undefined_components(
    names: tuple[Hashable, ...],
    n_groups: tuple[int, ...],
    n_obs: int,
    method: str,
    terms: Terms,
    fixed: tuple[str, ...] = (INTERCEPT,),
) -> Components:
    """Returns a result that is NaN, as when a NaN is propagated."""
    blank = np.full(len(fixed), np.nan)
    return Components(
        names=names,
        variances=np.full(len(names), np.nan),
        mean=math.nan,
        log_likelihood=math.nan if ESTIMATORS[method].likelihood else None,
        n_groups=n_groups,
        n_obs=n_obs,
        n_omitted=0,
        method=method,
        _terms=terms,
        _squares=None,
        _fixed=FixedEffects(
            fixed,
            blank,
            np.zeros((len(fixed), len(names))),
            blank,
            math.nan if len(fixed) > 1 else 0.0,
        ),
    )
