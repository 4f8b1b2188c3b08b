"""What `Estimates` says of itself."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from varce._oneway.results.report import technique_remarks
from varce._oneway.tallies.estimators import ESTIMATORS
from varce._report.tables import count_span
from varce._report.text import Lines, Section, Table, caution_lines, shortened

if TYPE_CHECKING:
    from varce._oneway.results.estimates import Estimates

_QUANTILES = {"least": 0, "5%": 0.05, "median": 0.5, "95%": 0.95, "greatest": 1}
_LISTED_OF_MANY = 10


def outputs_report(result: Estimates, most: int) -> list[Section]:
    """Lists the outputs, or only the first and last if there are more than `most`."""

    def row(output: int) -> list[str]:
        facts = result._output(output)._facts()
        between, within, icc = map(facts.shown, ("between", "within", "icc"))
        return [str(result.names[output]), *between, within[0], *icc]

    first, count = result._output(0), len(result)
    words = first._wording
    title = ESTIMATORS[result.method].title
    heading = [
        f"Estimates of {count:,} output{'s' * (count > 1)} by {title}, from "
        f"{count_span(result.n_obs)} {words.value}s in {count_span(result.n_groups)} {words.group}s"
    ]
    if result.n_omitted.any():
        heading.append(f"Incomplete rows omitted: {count_span(result.n_omitted)}")
    header = ["output", "between", "95% interval", "within", "icc", "95% interval"]
    listed = shortened(row, count, most if count <= most else _LISTED_OF_MANY)
    negative = np.count_nonzero(result.between < 0)
    notes = [f"Raw estimates of between that are negative count as 0 here: {negative:,} of them."]
    return [
        Lines(heading),
        Table(header, listed),
        *([_spread(result)] if count > most else []),
        Lines(notes if negative else []),
        Lines(technique_remarks(first._milestones, bool(result.between.max() > 0)), wrap=True),
        caution_lines(result.cautions),
    ]


def _spread(result: Estimates) -> Table:
    rows = []
    for name in ("between", "within", "icc"):
        values = result._clipped(name)
        if (values := values[~np.isnan(values)]).size:
            rows.append([name, *(f"{x:.3g}" for x in np.quantile(values, [*_QUANTILES.values()]))])
    return Table(["Over the outputs", *_QUANTILES], rows)
