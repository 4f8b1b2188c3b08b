"""What an `Estimate` says of itself: in brief for its repr, and in full for `summary()`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from varce._estimators import Estimator
from varce._inference.intervals import VARIANCES, ConfidenceInterval
from varce._plots import Bar
from varce._result.anova import AnovaTable
from varce._result.cautions import Wording
from varce._result.layout import Lines, Section, Table, caution_lines, rounded, rounded_interval
from varce._result.stages import Milestone

_NORMALITY = "assume normal group effects, and normal errors of equal variance"
_ASSUMPTIONS = {
    "robust": "assume independent groups, and no particular distribution",
    "normal": _NORMALITY,
    "blended": "lie between those of normal theory and those that assume no distribution",
    "profile": f"{_NORMALITY}, and are approximate when groups are few",
}
_ROWS = {"between": "Between groups", "within": "Within groups", "total": "Total"}
_SMALLEST_PVALUE = 1e-300
_SOURCES = {
    "scenarios": " by a guess that it learned from the scenarios' numbers.",
    "proxy": " by the proxy.",
    "none": ": the scenarios offer no numbers to learn from, or too many. A proxy can give some.",
}
_NOTABLE_SAVING, _GREATEST_SAVING = 1.15, 10_000


class Facts(NamedTuple):
    estimator: Estimator
    words: Wording
    n_groups: int
    n_obs: int
    n_omitted: int
    n_stages: int
    raw_between: float
    standard_error: float
    log_likelihood: float | None
    values: Mapping[str, float]  # By parameter, from the clipped components.
    intervals: Mapping[str, ConfidenceInterval]
    cautions: tuple[str, ...]
    techniques: list[str]  # What Frugal did.

    def shown(self, parameter: str) -> tuple[str, str]:
        return rounded_interval(self.values[parameter], *self.intervals[parameter])

    @property
    def counts(self) -> str:
        omitted = f" ({self.n_omitted:,} incomplete rows omitted)" if self.n_omitted else ""
        return (
            f"{self.n_obs:,} {self.words.value}s in {self.n_groups:,} {self.words.group}s{omitted}"
        )


def brief_report(facts: Facts) -> list[Section]:
    rows = [[name, *facts.shown(name)] for name in facts.values]
    notes = []
    if facts.raw_between < 0:
        raw = rounded(facts.raw_between, facts.standard_error)
        notes.append(f"The raw estimate of between is {raw}, and counts as 0 here.")
    return [
        Lines([f"Estimate by {facts.estimator.title}, from {facts.counts}"]),
        Table(["", "value", "95% interval"], rows),
        Lines(notes),
        caution_lines(facts.cautions),
    ]


def full_report(facts: Facts, table: AnovaTable | None) -> list[Section]:
    mean, limits = facts.shown("mean")
    figures = [
        f"Standard error of the between-group variance: {facts.standard_error:.3g}",
        f"Intraclass correlation (ICC): {facts.values['icc']:.4g}, "
        f"95% interval {_range(facts.intervals['icc'])}",
        f"Mean: {mean}, 95% interval {limits}",
    ]
    if facts.log_likelihood is not None:
        figures.append(f"Log-likelihood: {facts.log_likelihood:.4f}")
    return [
        Lines([f"Variance components by {facts.estimator.title}", facts.counts]),
        *([_anova_table(table)] if table else []),
        _components_table(facts),
        Lines(figures),
        Lines(_remarks(facts, table is not None), wrap=True),
        caution_lines(facts.cautions),
    ]


def component_bars(facts: Facts) -> list[Bar]:
    bars, total = [], facts.values["total"]
    for name in VARIANCES:
        value, interval = facts.values[name], facts.intervals[name]
        share = f", {value / total:.0%} of the total" if total > 0 and name != "total" else ""
        caption = "{} ({}){}".format(*facts.shown(name), share)
        bars.append(Bar(name, value, interval.low, interval.high, caption))
    return bars


def _anova_table(table: AnovaTable) -> Table:
    def row(source: str, df: int, squares: float, *rest: str) -> list[str]:
        return [source, f"{df:,}", f"{squares:.6g}", *rest, *[""] * (3 - len(rest))]

    statistic, pvalue, (df_between, df_within) = table.f_test()
    tiny = pvalue < _SMALLEST_PVALUE and table.ss_within
    test = f"{statistic:.4g}", f"<{_SMALLEST_PVALUE:g}" if tiny else f"{pvalue:.3g}"
    return Table(
        ["Source", "df", "Sum of squares", "Mean square", "F", "p"],
        [
            row(_ROWS["between"], df_between, table.ss_between, f"{table.ms_between:.6g}", *test),
            row(_ROWS["within"], df_within, table.ss_within, f"{table.ms_within:.6g}"),
            row(_ROWS["total"], df_between + df_within, table.ss_between + table.ss_within),
        ],
    )


def _components_table(facts: Facts) -> Table:
    total, mean = facts.values["total"], abs(facts.values["mean"])
    has_cv = math.sqrt(total) < mean  # It says nothing of values that straddle 0.
    rows = []
    for name in VARIANCES:
        variance = facts.values[name]
        cv = [f"{100 * math.sqrt(variance) / mean:.3g}"] if has_cv else []
        share, limits = f"{variance / total:.1%}" if total else "-", _range(facts.intervals[name])
        rows.append([_ROWS[name], f"{variance:.6g}", f"{variance**0.5:.5g}", *cv, share, limits])
    header = ["Component", "Variance", "Std. dev.", *["%CV"] * has_cv, "Share"]
    return Table([*header, "95% interval (variance)"], rows)


def _remarks(facts: Facts, has_table: bool) -> list[str]:
    kind, of_total = (facts.intervals[name].method for name in ("between", "total"))
    remarks = [f"The intervals ({kind}) {_ASSUMPTIONS[kind]}."]
    if of_total != kind:
        remarks[0] += f" Those of the total and the mean are {of_total} ones."
    alike = "the scatter within groups alone would make them."
    if facts.raw_between < 0:
        remarks.append(
            f"The between-group estimate, {facts.raw_between:.6g}, is negative. A true variance "
            "cannot be, so it counts as zero in the total, the shares and the ICC: the group means "
            f"happen to differ less than {alike}"
        )
    elif facts.raw_between == 0 < facts.values["within"]:
        remarks.append(
            f"The between-group estimate is zero: the group means differ no more than {alike}"
        )
    if facts.n_stages > 1 and has_table:
        remarks.append(
            f"The simulation ran in {facts.n_stages} stages. The ANOVA table pools them and the "
            "components weight them; a pilot is left out of both."
        )
    return remarks + facts.techniques


def technique_remarks(milestones: Sequence[Milestone], resolved: bool) -> list[str]:
    """What Frugal used. A saving means something only where `between` is told from zero."""
    used = [milestone.technique for milestone in milestones if milestone.technique]
    if not used:
        return []
    coupled, guided = sum(t.coupled for t in used), sum(t.guided for t in used)
    text = f"Frugal coupled {coupled} of its {len(used)} stages, and guided {guided}"
    text += _SOURCES[used[-1].source] if guided or used[-1].source == "none" else "."
    draws = np.diff([0, *(milestone.n_obs for milestone in milestones)])
    # An early stage may have promised more, before it had met a rare scenario.
    saving = float(np.average([min(t.saving, used[-1].saving) for t in used], weights=draws))
    if saving < _NOTABLE_SAVING:
        return [f"{text} That saved little or nothing."]
    if not resolved:
        return [text]
    times = (
        f"over {_GREATEST_SAVING:,}"
        if saving > _GREATEST_SAVING
        else f"about {float(f'{saving:.2g}'):,g}"
    )
    return [f"{text} Adaptive would need {times} times the budget for the same precision."]


def _range(interval: ConfidenceInterval) -> str:
    return f"{interval.low:.4g} to {interval.high:.4g}"
