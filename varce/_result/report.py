"""The text of Estimate.summary()."""

from __future__ import annotations

import math
import textwrap
from typing import NamedTuple

from varce._estimators import ESTIMATORS
from varce._inference.intervals import ConfidenceInterval

_ASSUMPTIONS = {
    "robust": "assume independent groups, and no particular distribution.",
    "normal": "assume normal group effects, and normal errors of equal variance.",
    "blended": "lie between those of normal theory and the distribution-free ones.",
    "profile": "assume normal group effects, and normal errors of equal variance. They are "
    "approximate when groups are few.",
}


class Component(NamedTuple):
    name: str
    value: float
    interval: ConfidenceInterval


class AnovaTable(NamedTuple):
    df_between: int
    df_within: int
    ss_between: float
    ss_within: float

    @property
    def ms_between(self) -> float:
        return _quotient(self.ss_between, self.df_between)

    @property
    def ms_within(self) -> float:
        return _quotient(self.ss_within, self.df_within)

    @property
    def f(self) -> float:
        return _quotient(self.ms_between, self.ms_within)


def _quotient(top: float, bottom: float) -> float:
    return top / bottom if bottom else math.inf if top > 0 else math.nan


def write_report(
    *,
    method: str,
    counts: tuple[int, int, int],
    mean: float,
    standard_error: float,
    log_likelihood: float | None,
    table: AnovaTable,
    pvalue: float,
    components: list[Component],
    n_stages: int,
    cautions: tuple[str, ...],
) -> str:
    between, within, icc = components
    n_groups, n_obs, n_omitted = counts
    omitted = f" ({n_omitted:,} incomplete rows omitted)" if n_omitted else ""
    heading = [
        f"Variance components by {ESTIMATORS[method].title}",
        f"{n_obs:,} values in {n_groups:,} groups{omitted}; mean {_mean(mean, table)}",
    ]
    figures = [
        f"Standard error of the between-group variance: {standard_error:.3g}",
        f"Intraclass correlation (ICC): {icc.value:.4g}, 95% interval {_range(icc.interval)}",
    ]
    if log_likelihood is not None:
        figures.append(f"Log-likelihood: {log_likelihood:.4f}")
    notes = [f"The intervals ({icc.interval.method}) {_ASSUMPTIONS[icc.interval.method]}"]
    notes += _remarks(method, between, within.value, n_stages)
    notes += [f"Caution: {caution}" for caution in cautions]
    sections = [
        heading,
        _anova_lines(table, pvalue),
        _component_lines(between, within),
        figures,
        [textwrap.fill(note, 79) for note in notes],
    ]
    return "\n\n".join("\n".join(lines) for lines in sections)


def _mean(mean: float, table: AnovaTable) -> str:
    """To about a thousandth of the values' spread, however large their offset."""
    spread = math.sqrt(table.ms_within or table.ms_between)
    digits = 4 + math.log10(abs(mean) / spread + 1) if spread > 0 else 15
    return f"{mean:.{int(min(digits, 15))}g}"


def _anova_lines(t: AnovaTable, pvalue: float) -> list[str]:
    def line(source: str, df: int, squares: float, *rest: str) -> list[str]:
        return [source, f"{df:,}", f"{squares:.6g}", *rest]

    p = "<1e-300" if pvalue < 1e-300 and t.ss_within else f"{pvalue:.3g}"
    return _aligned(
        ["Source", "df", "Sum of squares", "Mean square", "F", "p"],
        line("Between groups", t.df_between, t.ss_between, f"{t.ms_between:.6g}", f"{t.f:.4g}", p),
        line("Within groups", t.df_within, t.ss_within, f"{t.ms_within:.6g}", "", ""),
        line("Total", t.df_between + t.df_within, t.ss_between + t.ss_within, "", "", ""),
    )


def _component_lines(between: Component, within: Component) -> list[str]:
    total = between.value + within.value

    def line(name: str, variance: float, interval: str) -> list[str]:
        deviation = "-" if variance < 0 else f"{math.sqrt(variance):.5g}"
        share = f"{variance / total:.1%}" if total else "-"
        return [name, f"{variance:.6g}", deviation, share, interval]

    return _aligned(
        ["Component", "Variance", "Std. dev.", "Share", "95% interval (variance)"],
        line("Between groups", between.value, _range(between.interval)),
        line("Within groups", within.value, _range(within.interval)),
        line("Total", total, ""),
    )


def _remarks(method: str, between: Component, within: float, n_stages: int) -> list[str]:
    remarks = [_not_positive(method, between)] if between.value <= 0 < within else []
    if n_stages > 1:
        remarks.append(
            f"The simulation ran in {n_stages} stages. The ANOVA table pools them and the "
            "components weight them; a pilot is left out of both."
        )
    return remarks


def _not_positive(method: str, between: Component) -> str:
    if ESTIMATORS[method].likelihood or between.value == 0:
        opening = "is zero: the group means differ no more than"
    else:
        opening = (
            "is negative. A true variance cannot be, so report it as zero (between_clipped): the "
            "group means happen to differ less than"
        )
    return f"The between-group estimate {opening} the scatter within groups alone would make them."


def _range(interval: ConfidenceInterval) -> str:
    return f"{interval.low:.4g} to {interval.high:.4g}"


def _aligned(*rows: list[str]) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in rows
    ]
