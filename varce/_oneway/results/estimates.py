"""The result for many outputs."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from varce._base.names import counted, label_text
from varce._base.records import Row
from varce._base.types import Array, Axes, Floats, Parameter
from varce._oneway.intervals.choice import Basis
from varce._oneway.results.estimate import Estimate, estimate_from
from varce._oneway.results.plots import draw_series
from varce._oneway.results.report import technique_remarks
from varce._oneway.results.split import COUNTS, NUMBERS, Split
from varce._oneway.results.stages import Stage
from varce._oneway.tallies.estimators import ESTIMATORS, estimator_named
from varce._oneway.tallies.moments import Moments
from varce._oneway.tallies.sheets import SheetTallies
from varce._report.cautions import Caution, gathered
from varce._report.intervals import ConfidenceInterval, stacked_intervals
from varce._report.plots import MOST_BARS, draw_bars, series_places
from varce._report.result import Places
from varce._report.tables import count_span, output_bars
from varce._report.text import (
    IN_BRIEF,
    IN_FULL,
    Lines,
    Section,
    Table,
    caution_lines,
    shortened,
    significant,
)

_QUANTILES = {"min": 0, "5%": 0.05, "median": 0.5, "95%": 0.95, "max": 1}
_LISTED_OF_MANY = 10


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Split[Floats]):
    """An `Estimate` for each of many outputs, with its figures as read-only arrays.

    ``result[2]`` or ``result["name"]`` is the `Estimate` of one output.

    Attributes
    ----------
    names : tuple
        The keys or columns that the outputs came under, or else their numbers.
    between, within, mean, standard_error : ndarray
    n_groups, n_obs, n_omitted : ndarray
        They differ between outputs where some values were omitted.
    method : str
    log_likelihood : ndarray or None

    Examples
    --------
    >>> values = {"mass": [9.0, 11, 14, 16, 21, 19], "length": [1, 2, 2, 3, 7, 8]}
    >>> result = varce.fit(values, list("aabbcc"))
    >>> result.within.tolist(), result["mass"].between
    ([2.0, 0.5], 24.0)
    """

    names: tuple[Hashable, ...]
    between: Floats
    within: Floats
    mean: Floats
    standard_error: Floats
    n_groups: Array
    n_obs: Array
    n_omitted: Array
    method: str
    log_likelihood: Floats | None
    _moments: Floats  # A line for each output.
    # Each output has an estimate of its own, or else its tally is in the sheet's.
    _singles: Mapping[int, Estimate]
    _sheet: SheetTallies | None

    @property
    def stages(self) -> tuple[Stage, ...]:
        """The stages of a simulation. In each, `between` is an array."""
        if not self._output(0).stages:
            return ()
        by_stage = zip(*(each.stages for each in self), strict=True)
        running: Any = [(each[0], np.array([s.between for s in each])) for each in by_stage]
        return tuple(stage._replace(between=between) for stage, between in running)

    def plot(self, ax: Axes | None = None, *, parameter: Parameter | None = None) -> Axes:
        """Draws one parameter of every output, with 95% intervals.

        Outputs with no names, or named by dates, years or sorted numbers, are taken as a series,
        and get a line with its band for `between`. Others can be in different units, so they get
        their ICC, in rank order if they are many.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default those of a new figure.
        parameter : {"between", "within", "total", "icc", "mean"}, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        places = series_places(self.names) if len(self) > 1 else None
        parameter = parameter or ("icc" if places is None and self.names != (0,) else "between")
        low, high = self.confidence_interval(parameter=parameter)
        table = np.array([self._clipped(parameter), low, high])
        if places is None and len(self) <= MOST_BARS:
            return draw_bars(ax, output_bars(self.names, *table), parameter, parameter == "icc")
        return draw_series(ax, table, parameter, self.names, places)

    def _interval(self, *arguments: Any) -> ConfidenceInterval[Floats]:
        if ESTIMATORS[self.method].likelihood:
            return stacked_intervals([each._interval(*arguments) for each in self])
        return super()._interval(*arguments)

    @property
    def _basis(self) -> Basis:
        first = self._output(0)._basis
        # A pilot is counted in the totals, and is in no tally.
        counts = first if self._output(0)._milestones else self
        return Basis(
            moments=Moments._make(np.ascontiguousarray(self._moments.T)),
            n_groups=np.broadcast_to(counts.n_groups, len(self)),
            n_obs=np.broadcast_to(counts.n_obs, len(self)),
            estimator=first.estimator,
            staged=first.staged,
            tally=lambda output: self._output(output)._basis.tally(0),
            plain=first.plain,
        )

    def _output(self, output: int) -> Estimate:
        if output in self._singles or self._sheet is None:
            return self._singles[output]
        return estimate_from(self._sheet.tally(output), self.method, int(self.n_omitted[output]))

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[Estimate]:
        return map(self._output, range(len(self)))

    def _report(self, full: bool) -> list[Section]:
        """Lists the outputs, or only the first and last few of many."""
        most = IN_FULL if full else IN_BRIEF

        def row(output: int) -> list[str]:
            facts = self._output(output)._facts()
            between, within, icc = map(facts.shown, ("between", "within", "icc"))
            return [label_text(self.names[output]), *between, within[0], *icc]

        first, count = self._output(0), len(self)
        words = first._wording
        title = ESTIMATORS[self.method].title
        heading = [
            f"Estimates of {counted(count, 'output')} by {title}, from "
            f"{count_span(self.n_obs)} {words.value}s in {count_span(self.n_groups)} {words.group}s"
        ]
        if self.n_omitted.any():
            heading.append(f"Incomplete rows omitted: {count_span(self.n_omitted)}")
        header = ["output", "between", "95% interval", "within", "icc", "95% interval"]
        listed = shortened(row, count, most if count <= most else _LISTED_OF_MANY)
        negative = int(np.count_nonzero(self.between < 0))
        note = f"A negative estimate of between is shown as 0, for {counted(negative, 'output')}."
        return [
            Lines(heading),
            Table(header, listed),
            *([self._spread()] if count > most else []),
            Lines([note] if negative else []),
            Lines(technique_remarks(first._milestones, bool(self.between.max() > 0)), wrap=True),
            caution_lines(self.cautions),
        ]

    def _spread(self) -> Table:
        rows = []
        for name in ("between", "within", "icc"):
            values = self._clipped(name)
            if (values := values[~np.isnan(values)]).size:
                quantiles = np.quantile(values, [*_QUANTILES.values()])
                rows.append([name, *(significant(x, 3) for x in quantiles)])
        return Table(["Over the outputs", *_QUANTILES], rows)

    @cached_property
    def _cautions(self) -> tuple[Caution, ...]:
        return tuple(gathered(self.names, [each._cautions for each in self]))

    def _labels(self) -> dict[str, Any]:
        return {"output": self.names}

    def _public_values(self) -> dict[str, Any]:
        """Returns columns, with a row for each output."""
        columns = {
            name: values if isinstance(values, np.ndarray) else [values] * len(self)
            for name, values in super()._public_values().items()
        }
        return {"output": list(self.names), **columns, "cautions": [[*e.cautions] for e in self]}

    def _dump(self) -> dict[str, Any]:
        public = ("names", *NUMBERS, *COUNTS, "method", "log_likelihood")
        return {name: getattr(self, name) for name in public} | {
            "moments": dict(zip(Moments._fields, self._moments.T, strict=True)),
            "singles": dict(self._singles),
            "sheet": self._sheet and self._sheet._asdict(),
        }

    @classmethod
    def _load(cls, stored: dict[str, Any]) -> dict[str, Any]:
        names, singles, sheet = tuple(stored["names"]), dict(stored["singles"]), stored["sheet"]

        def column(values: Any, kind: type = float) -> Any:
            return np.array(values, kind).reshape(len(names))

        if sheet is not None:
            rows = np.array(sheet["rows"], float).reshape(len(names), -1, len(Row._fields))
            sheet = SheetTallies(column(sheet["pivots"]), rows)
        needed = singles if sheet else range(len(names))
        if not all(isinstance(singles.get(output), Estimate) for output in needed):
            raise ValueError("the estimate of an output is missing")
        likelihood = stored["log_likelihood"]
        return {
            **{name: column(stored[name]) for name in NUMBERS},
            **{name: column(stored[name], np.int64) for name in COUNTS},
            "names": names,
            "method": estimator_named(stored["method"]).name,
            "log_likelihood": None if likelihood is None else column(likelihood),
            "_moments": np.column_stack([column(stored["moments"][n]) for n in Moments._fields]),
            "_singles": singles,
            "_sheet": sheet,
        }

    @cached_property
    def _places(self) -> Places:
        return Places(self.names)

    def __getitem__(self, key: Any) -> Estimate:
        return self._output(self._places[key])

    def __contains__(self, item: object) -> bool:
        """Whether it has this name, or an output with this `Estimate`."""
        return item in list(self) if isinstance(item, Estimate) else item in self._places

    def __eq__(self, other: object) -> bool:
        """Whether each output is equal, no matter which were summed together."""
        return isinstance(other, Estimates) and (self.names, *self) == (other.names, *other)

    def __hash__(self) -> int:
        return hash(self.names)
