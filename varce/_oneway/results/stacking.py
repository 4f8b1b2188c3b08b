"""Makes `Estimates` from a sheet's tallies, and from the estimates of single outputs."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from varce import _core
from varce._base.types import Axes, Floats, IntervalMethod, Parameter, Scale
from varce._oneway.intervals.likelihood import optima
from varce._oneway.results.estimate import Estimate
from varce._oneway.results.estimates import Estimates
from varce._oneway.results.split import COUNTS, NUMBERS
from varce._oneway.tallies.estimators import ESTIMATORS
from varce._oneway.tallies.moments import Moments
from varce._oneway.tallies.sheets import SheetTallies
from varce._report.intervals import ConfidenceInterval


def sheet_moments(sheet: SheetTallies) -> Floats:
    """Returns a line for each output: NaN where a fit of it alone would be refused."""
    moments = np.empty((sheet.pivots.size, len(Moments._fields)))
    _core.moments_of_outputs(sheet.rows, sheet.pivots, moments)
    return moments


def stacked_estimates(
    names: Sequence[Hashable],
    method: str,
    singles: Mapping[int, Estimate],
    sheet: tuple[SheetTallies, Floats] | None = None,
    n_omitted: int = 0,
) -> Estimates:
    """Returns the outputs of a sheet and its moments, with `singles` in place of any of them."""
    count, likelihood = len(names), ESTIMATORS[method].likelihood
    tallies, moments = sheet or (None, np.empty((count, len(Moments._fields))))
    figures: dict[str, Any] = {name: np.zeros(count) for name in NUMBERS}
    figures |= {name: np.zeros(count, np.int64) for name in COUNTS}
    if likelihood:
        figures["log_likelihood"] = np.zeros(count)
    if tallies is not None:
        figures["n_omitted"][:] = n_omitted
        for name, value in _sheet_figures(tallies, moments, method).items():
            figures[name][:] = value
    for output, single in singles.items():
        moments[output] = single._moments
        for name, column in figures.items():
            column[output] = getattr(single, name)
    return Estimates(
        names=tuple(names),
        method=method,
        log_likelihood=figures.pop("log_likelihood", None),
        **figures,
        _moments=moments,
        _singles=singles,
        _sheet=tallies,
    )


def _sheet_figures(tallies: SheetTallies, moments: Floats, method: str) -> dict[str, Any]:
    sizes, counts = tallies.rows[0, :, 0], tallies.rows[0, :, 1]
    figures = {"n_groups": counts.sum(), "n_obs": sizes @ counts}
    if ESTIMATORS[method].likelihood:
        return figures | optima(tallies.rows, tallies.pivots, method)._asdict()
    m = Moments._make(moments.T)
    numbers = m.between, m.within, m.mean, np.sqrt(m.var_between)
    return figures | dict(zip(NUMBERS, numbers, strict=True))


if TYPE_CHECKING:

    class EstimateOrEstimates(Estimate, Estimates):  # type: ignore[misc]
        """What `fit` and `simulate` return, to a type checker.

        An array's type does not say how many outputs it has. A union would refuse correct uses of
        either class, so this has the members of both, and leaves open which are arrays.
        """

        between: Any
        within: Any
        mean: Any
        standard_error: Any
        n_groups: Any
        n_obs: Any
        n_omitted: Any
        log_likelihood: Any
        total: Any
        icc: Any
        between_clipped: Any
        total_clipped: Any

        def confidence_interval(
            self,
            confidence_level: float = 0.95,
            *,
            parameter: Parameter = "between",
            method: IntervalMethod = "auto",
            scale: Scale = "variance",
        ) -> ConfidenceInterval[Any]: ...

        def plot(self, ax: Axes | None = None, *, parameter: Parameter | None = None) -> Axes: ...

else:
    EstimateOrEstimates = Estimate | Estimates
