"""The result for many outputs."""

from __future__ import annotations

import operator
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from varce._base.types import Array, Axes, Floats
from varce._oneway.intervals.choice import PARAMETERS, Basis, confidence_interval, f_test_of
from varce._oneway.results.building import estimate_from
from varce._oneway.results.estimate import REPORTED, Estimate
from varce._oneway.results.output_report import outputs_report
from varce._oneway.results.pickling import COUNTS, dump_outputs, load_outputs
from varce._oneway.results.plots import draw_series
from varce._oneway.results.stages import Stage
from varce._oneway.tallies.estimators import ESTIMATORS
from varce._oneway.tallies.moments import Moments
from varce._oneway.tallies.sheets import SheetTallies
from varce._report.cautions import gathered
from varce._report.intervals import ConfidenceInterval, stacked_intervals
from varce._report.plots import draw_bars
from varce._report.tables import FTest, output_bars, reported_numbers
from varce._report.text import IN_BRIEF, IN_FULL, as_html, as_text, json_number

_MOST_BARS = 12


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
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

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def total(self) -> Floats:
        """``between + within``."""
        return self.between + self.within

    @property
    def icc(self) -> Floats:
        """``between / total``."""
        return self.between / np.where(self.total == 0, np.nan, self.total)

    @property
    def between_clipped(self) -> Floats:
        """``max(between, 0)``."""
        return np.maximum(self.between, 0)

    @property
    def total_clipped(self) -> Floats:
        """``between_clipped + within``."""
        return self.between_clipped + self.within

    @cached_property
    def cautions(self) -> tuple[str, ...]:
        """Those of the outputs, with one sentence for all that share a caution."""
        return tuple(gathered(self.names, [each.cautions for each in self]))

    @property
    def stages(self) -> tuple[Stage, ...]:
        """The stages of a simulation. In each, `between` is an array."""
        by_stage = (
            zip(*(each.stages for each in self), strict=True) if self._output(0).stages else ()
        )
        running: Any = [(each[0], np.array([s.between for s in each])) for each in by_stage]
        return tuple(stage._replace(between=between) for stage, between in running)

    def confidence_interval(
        self,
        confidence_level: float = 0.95,
        *,
        parameter: str = "between",
        method: str = "auto",
        scale: str = "variance",
    ) -> ConfidenceInterval:
        """Each output's own interval.

        Parameters
        ----------
        confidence_level, parameter, method, scale
            As in `Estimate.confidence_interval`.

        Returns
        -------
        ConfidenceInterval
            Its `low` and `high` are arrays. Its `method` is "blended" where the outputs' differ.
        """
        arguments = confidence_level, parameter, method, scale
        if ESTIMATORS[self.method].likelihood:
            return stacked_intervals([confidence_interval(e._basis, *arguments) for e in self])
        return confidence_interval(self._basis(), *arguments)

    def f_test(self) -> FTest:
        """Each output's test of ``between == 0``, as arrays.

        Returns
        -------
        FTest
        """
        return f_test_of(self._basis())

    def summary(self) -> str:
        """A line for each output. Beyond 60, a few of them, and the spread over all.

        Returns
        -------
        str
        """
        return as_text(outputs_report(self, IN_FULL))

    def to_dict(self) -> dict[str, Any]:
        """A list for each column, ready for a dataframe with a row for each output.

        The columns are those of `Estimate.to_dict`, with "output" for "stages".

        Returns
        -------
        dict
        """
        numbers = reported_numbers(self, REPORTED, PARAMETERS)
        if self.log_likelihood is None:
            numbers["log_likelihood"] = np.full(len(self), np.nan)
        return (
            {"output": list(self.names)}
            | {name: list(map(json_number, column.tolist())) for name, column in numbers.items()}
            | {name: getattr(self, name).tolist() for name in COUNTS}
            | {"method": [self.method] * len(self), "cautions": [[*e.cautions] for e in self]}
        )

    def plot(self, ax: Axes | None = None, *, parameter: str | None = None) -> Axes:
        """Draws one parameter of every output, with 95% intervals.

        Outputs with no names are taken as a series, and get a line with its band for `between`.
        Named ones can be in different units, so they get their ICC, in rank order if they are many.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default those of a new figure.
        parameter : {"between", "within", "total", "icc", "mean"}, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        is_series = self.names == tuple(range(len(self)))
        parameter = parameter or ("between" if is_series else "icc")
        low, high = self.confidence_interval(parameter=parameter)
        values = self._clipped(parameter)
        if not is_series and len(self) <= _MOST_BARS:
            return draw_bars(ax, output_bars(self.names, values, low, high), parameter)
        return draw_series(ax, values, (low, high), parameter, None if is_series else self.names)

    def _clipped(self, parameter: str) -> Floats:
        """As a report shows it."""
        if parameter == "icc":
            return self.between_clipped / np.where(
                self.total_clipped > 0, self.total_clipped, np.nan
            )
        return getattr(self, f"{parameter}_clipped", getattr(self, parameter))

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

    @cached_property
    def _places(self) -> dict[Hashable, int]:
        as_text = {str(name): place for place, name in enumerate(self.names)}
        return {**as_text, **{name: place for place, name in enumerate(self.names)}}  # type: ignore[dict-item]

    def __getitem__(self, key: Any) -> Estimate:
        """By position or by name. A name that is not text can also be given as text."""
        if hasattr(key, "__index__") and -len(self) <= operator.index(key) < len(self):
            place = operator.index(key) % len(self)
            if self.names[place] != key and self._places.get(key, place) != place:
                raise KeyError(
                    f"{key} is both a position and the name of another output. Use "
                    f'result["{key}"] for the name, or list(result)[{key}] for the position.'
                )
            return self._output(place)
        if isinstance(key, Hashable) and key in self._places:
            return self._output(self._places[key])
        kind = IndexError if hasattr(key, "__index__") else KeyError
        raise kind(f"{key!r} is neither the name nor the position of one of {len(self)} outputs")

    def __contains__(self, item: object) -> bool:
        """Of a name, or of an output's `Estimate`."""
        if isinstance(item, Estimate):
            return any(item == output for output in self)
        return isinstance(item, Hashable) and item in self._places

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[Estimate]:
        return map(self._output, range(len(self)))

    def __repr__(self) -> str:
        return as_text(outputs_report(self, IN_BRIEF), "\n")

    def _repr_html_(self) -> str:
        return as_html(outputs_report(self, IN_BRIEF))

    def __eq__(self, other: object) -> bool:
        same_names = isinstance(other, Estimates) and self.names == other.names
        return same_names and list(self) == list(other)  # type: ignore[call-overload]

    def __hash__(self) -> int:
        return hash(self.names)

    def __getstate__(self) -> dict[str, Any]:
        return dump_outputs(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(load_outputs(state, Estimate))
        self.__post_init__()
