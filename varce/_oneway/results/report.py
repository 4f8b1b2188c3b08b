"""What an `Estimate` says of itself: in brief for its repr, and in full for `summary()`."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from varce._base.names import counted
from varce._oneway.intervals.choice import PARAMETERS
from varce._oneway.results.cautions import Wording
from varce._oneway.results.stages import Milestone
from varce._oneway.tallies.estimators import ESTIMATORS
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
    result: Any  # The `Estimate`.
    words: Wording
    intervals: Mapping[Hashable, ConfidenceInterval]
    techniques: list[str]  # What Frugal did.

    def figure(self, parameter: str) -> Figure:
        return Figure(parameter, self.result._clipped(parameter), self.intervals[parameter])

    def shown(self, parameter: str) -> tuple[str, str]:
        return rounded_interval(self.result._clipped(parameter), *self.intervals[parameter])

    @property
    def counts(self) -> str:
        values = counted(self.result.n_obs, self.words.value)
        groups = counted(self.result.n_groups, self.words.group)
        return f"{values} in {groups}{omitted_text(self.result.n_omitted)}"


def brief_report(facts: Facts) -> list[Section]:
    result, notes = facts.result, []
    if result.between < 0:
        raw = rounded(result.between, result.standard_error)
        notes.append(f"The raw estimate of between is {raw}, and counts as 0 here.")
    return [
        Lines([f"Estimate by {ESTIMATORS[result.method].title}, from {facts.counts}"]),
        brief_table(list(map(facts.figure, PARAMETERS))),
        Lines(notes),
        Lines(list(facts.words.about_mean), wrap=True),
        caution_lines(result.cautions),
    ]


def full_report(facts: Facts, table: AnovaTable | None) -> list[Section]:
    result = facts.result
    figures = [
        f"Standard error of the between-group variance: {significant(result.standard_error, 3)}",
        f"Intraclass correlation (ICC): {result._clipped('icc'):.4g}, "
        f"95% interval {range_text(facts.intervals['icc'])}",
        mean_line(facts.figure("mean")),
        *likelihood_lines(result.log_likelihood),
    ]
    shown = [facts.figure(name)._replace(quantity=_ROWS[name]) for name in VARIANCES]
    return [
        Lines([f"Variance components by {ESTIMATORS[result.method].title}", facts.counts]),
        *([_anova_table(table)] if table else []),
        variances_table(shown, result.mean),
        Lines(figures),
        Lines(_remarks(facts, table is not None), wrap=True),
        caution_lines(result.cautions),
    ]


def _anova_table(table: AnovaTable) -> Table:
    between = Source(_ROWS["between"], table.df_between, table.ss_between, table)
    within = Source(_ROWS["within"], table.df_within, table.ss_within, None)
    return sources_table([between, within], _ROWS["total"])


def _remarks(facts: Facts, has_table: bool) -> list[str]:
    result = facts.result
    kind, of_total = (facts.intervals[name].method for name in ("between", "total"))
    remarks = [f"The intervals ({kind}) {ASSUMPTIONS[kind]}."]
    if of_total != kind:
        remarks[0] += f" Those of the total and the mean are {of_total} ones."
    alike = "the scatter within groups alone would make them."
    if result.between < 0:
        remarks.append(
            f"The between-group estimate, {significant(result.between, 6)}, is negative. A true "
            "variance cannot be, so it counts as zero in the total, the shares and the ICC: the "
            f"group means happen to differ less than {alike}"
        )
    elif result.between == 0 < result.within:
        remarks.append(
            f"The between-group estimate is zero: the group means differ no more than {alike}"
        )
    if len(result.stages) > 1 and has_table:
        remarks.append(
            f"The simulation ran in {len(result.stages)} stages. The ANOVA table pools them and "
            "the components weight them; a pilot is left out of both."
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
