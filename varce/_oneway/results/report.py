"""What an `Estimate` says of itself: in brief for its repr, and in full for `summary()`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from varce._base.names import counted
from varce._oneway.results.cautions import Wording
from varce._oneway.results.stages import Milestone
from varce._oneway.tallies.estimators import Estimator
from varce._report.intervals import VARIANCES, ConfidenceInterval
from varce._report.result import Figure
from varce._report.tables import (
    AnovaTable,
    Source,
    brief_table,
    likelihood_lines,
    mean_line,
    omitted_text,
    range_text,
    sources_table,
    variances_table,
)
from varce._report.text import (
    Lines,
    Section,
    Table,
    caution_lines,
    rounded,
    rounded_interval,
    significant,
)

_NORMALITY = "assume normal group effects, and normal errors of equal variance"
ASSUMPTIONS = {
    "robust": "assume independent groups, and no particular distribution",
    "normal": _NORMALITY,
    "mls": "are modified large-sample ones. They assume normal effects and errors, and are "
    "widened where the data show heavier tails",
    "satterthwaite": "are those of CLSI EP05. They assume normal effects and errors, and are too "
    "short where a large component has few groups",
    "blended": "lie between those of normal theory and those that assume no distribution",
    "profile": f"{_NORMALITY}, and are approximate when groups are few",
}
_ROWS = {"between": "Between groups", "within": "Within groups", "total": "Total"}
_SOURCES = {
    "scenarios": " by a surrogate learned from the scenarios' numbers.",
    "proxy": " by the proxy.",
    "none": ": the scenarios offer no numbers to learn from, or too many. A proxy can give some.",
}
_RAGGED = (
    " The arrays that inner draws differ in length between the scenarios of a pair, which puts"
    " their random numbers out of step: vectorized=False would keep them in step."
)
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

    def figure(self, parameter: str) -> Figure:
        return Figure(parameter, self.values[parameter], self.intervals[parameter])

    def shown(self, parameter: str) -> tuple[str, str]:
        return rounded_interval(self.values[parameter], *self.intervals[parameter])

    @property
    def counts(self) -> str:
        values = counted(self.n_obs, self.words.value)
        groups = counted(self.n_groups, self.words.group)
        return f"{values} in {groups}{omitted_text(self.n_omitted)}"


def brief_report(facts: Facts) -> list[Section]:
    notes = []
    if facts.raw_between < 0:
        raw = rounded(facts.raw_between, facts.standard_error)
        notes.append(f"The raw estimate of between is {raw}, and counts as 0 here.")
    return [
        Lines([f"Estimate by {facts.estimator.title}, from {facts.counts}"]),
        brief_table(list(map(facts.figure, facts.values))),
        Lines(notes),
        Lines(list(facts.words.about_mean), wrap=True),
        caution_lines(facts.cautions),
    ]


def full_report(facts: Facts, table: AnovaTable | None) -> list[Section]:
    figures = [
        f"Standard error of the between-group variance: {significant(facts.standard_error, 3)}",
        f"Intraclass correlation (ICC): {facts.values['icc']:.4g}, "
        f"95% interval {range_text(facts.intervals['icc'])}",
        mean_line(facts.figure("mean")),
        *likelihood_lines(facts.log_likelihood),
    ]
    shown = [Figure(_ROWS[name], facts.values[name], facts.intervals[name]) for name in VARIANCES]
    return [
        Lines([f"Variance components by {facts.estimator.title}", facts.counts]),
        *([_anova_table(table)] if table else []),
        variances_table(shown, facts.values["mean"]),
        Lines(figures),
        Lines(_remarks(facts, table is not None), wrap=True),
        caution_lines(facts.cautions),
    ]


def _anova_table(table: AnovaTable) -> Table:
    between = Source(_ROWS["between"], table.df_between, table.ss_between, table)
    within = Source(_ROWS["within"], table.df_within, table.ss_within, None)
    return sources_table([between, within], _ROWS["total"])


def _remarks(facts: Facts, has_table: bool) -> list[str]:
    kind, of_total = (facts.intervals[name].method for name in ("between", "total"))
    remarks = [f"The intervals ({kind}) {ASSUMPTIONS[kind]}."]
    if of_total != kind:
        remarks[0] += f" Those of the total and the mean are {of_total} ones."
    alike = "the scatter within groups alone would make them."
    if facts.raw_between < 0:
        remarks.append(
            f"The between-group estimate, {significant(facts.raw_between, 6)}, is negative. A true "
            "variance cannot be, so it counts as zero in the total, the shares and the ICC: the "
            f"group means happen to differ less than {alike}"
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
    return [*facts.words.about_mean, *remarks, *facts.techniques]


def technique_remarks(milestones: Sequence[Milestone], resolved: bool) -> list[str]:
    """Returns what Frugal used. A saving means something only where `between` is told from zero."""
    used = [milestone.technique for milestone in milestones if milestone.technique]
    if not used:
        return []
    coupled, guided = sum(t.coupled for t in used), sum(t.guided for t in used)
    text = f"Frugal coupled {coupled} of its {len(used)} stages, and guided {guided}"
    text += _SOURCES[used[-1].source] if guided or used[-1].source == "none" else "."
    draws = np.diff([0, *(milestone.n_obs for milestone in milestones)])
    # An early stage may have promised more, before it had met a rare scenario.
    saving = float(np.average([min(t.saving, used[-1].saving) for t in used], weights=draws))
    advice = _RAGGED * used[-1].ragged
    if saving < _NOTABLE_SAVING:
        return [f"{text} That saved little or nothing.{advice}"]
    if not resolved:
        return [text + advice]
    about = f"about {float(f'{saving:.2g}'):,g}"
    times = f"over {_GREATEST_SAVING:,}" if saving > _GREATEST_SAVING else about
    return [f"{text} Adaptive would need {times} times the budget for the same precision.{advice}"]
