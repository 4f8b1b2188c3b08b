"""First-order sensitivity indices from a table of runs."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from varce import _checks
from varce._inference.sensitivity.additive import fitted_effects
from varce._inference.sensitivity.design import is_space_filling, most_dependent
from varce._inference.sensitivity.index import Index, Noise, index_of, indices_of
from varce._inference.sensitivity.strata import Strata, strata_of
from varce._input.codes import either
from varce._input.columns import Column
from varce._input.missing import check_policy
from varce._input.native import as_native, origin_of
from varce._input.runs import Input, RunTable, read_runs
from varce._parallel import Pool, count_workers
from varce._result.cautions import PROPAGATED, gathered
from varce._result.sensitivity import Sensitivity
from varce._types import Array, Floats

_LEAST_RUNS = 4
_FEW_RUNS = 300
_FEW_CARRIERS = 30  # Runs of equal deviation that would give the output its kurtosis.
_DEPENDENT = 1e-3  # A p-value.
_SPREADS = 1e-150, 1e150  # Whose squares doubles can hold.
_UNDEFINED = Index(*[math.nan] * len(Index._fields))


class _Found(NamedTuple):
    """For one output."""

    indices: Sequence[Index]
    total: float
    n_obs: int
    cautions: Sequence[str]


def sensitivity(
    values: Any,
    inputs: Any,
    *,
    independent: bool = False,
    nan_policy: str = "raise",
    workers: int = 1,
) -> Sensitivity:
    """Estimates every input's first-order index, Var(E[X|Y]) / Var(X), from one set of runs.

    Parameters
    ----------
    values : array_like
        The output of each run. Many outputs lie along a last axis, or are the columns of a
        dataframe or the entries of a dict.
    inputs : array_like of shape (runs, inputs), dataframe or dict of columns
        Up to 1,000. They can be continuous, discrete or categorical, and can depend on each other.
    independent : bool
        Whether the inputs were drawn independently. Their effects are then taken out of each
        other's noise, which can halve the error.
    nan_policy : {"raise", "omit", "propagate"}
        "omit" drops a run that lacks any input, and each output keeps its own complete runs.
    workers : int
        Threads, or -1 for all usable CPUs. It does not change the result.

    Returns
    -------
    Sensitivity

    Notes
    -----
    The model can be random or deterministic, and the runs random, Latin hypercube or Sobol'. They
    are sorted by each input, and neighbours are taken as a group, in finer groups where the effect
    is stronger or faster. A discrete input's levels count as its whole population. Total and
    higher-order indices need runs of their own design; see `scipy.stats.sobol_indices`.

    References
    ----------
    The manual's Methods page, under "Sensitivity".

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(20_000, 3))
    >>> values = 2 * x[:, 0] + x[:, 1] ** 2 + rng.normal(0, 2, 20_000)
    >>> abs(varce.sensitivity(values, x).first_order).round(1).tolist()
    [0.4, 0.2, 0.0]
    """
    independent = _checks.flag("independent", independent)
    check_policy(nan_policy)
    workers = count_workers(workers)
    table = read_runs(values, inputs, nan_policy)
    gaps = reduce(either, [each.missing for each in table.inputs])
    places, found = range(len(table.outputs.names)), []
    with Pool(workers) as pool:
        shared: _Sorted | None = None
        for place in places:
            output = table.output(place, nan_policy)
            n_runs = output.data.size
            if nan_policy == "propagate" and (
                output.missing is not None or (independent and gaps is not None)
            ):
                found.append(
                    _Found([_UNDEFINED] * len(table.inputs), math.nan, n_runs, [PROPAGATED])
                )
                continue
            omitted = either(gaps, output.missing) if nan_policy == "omit" else None
            if output.missing is not None:
                runs = _Sorted(table.inputs, omitted, independent, pool, table.title(place))
            else:
                runs = shared = shared or _Sorted(
                    table.inputs, omitted, independent, pool, "the table"
                )
            found.append(runs.indices(output, table.title(place)))
    return _result(table, found, n_runs, independent)


class _Sorted:
    """The complete runs in the order of each input. Outputs that have them all share it."""

    def __init__(
        self,
        inputs: Sequence[Input],
        omitted: Array | None,
        independent: bool,
        pool: Pool,
        title: str,
    ) -> None:
        self._independent, self._pool = independent, pool
        self._kept = slice(None) if omitted is None else ~omitted
        if (count := inputs[0].data[self._kept].size) < _LEAST_RUNS:
            raise ValueError(
                f"{title} has {count} complete runs, and an index needs at least {_LEAST_RUNS}"
            )
        # A gap that is propagated leaves an input with no index.
        self._used = {
            i: each for i, each in enumerate(inputs) if each.missing is None or omitted is not None
        }
        self._count, self._strata = len(inputs), pool.map(self._sorted, self._used.values())
        self._cautions = list(self._design_cautions(count))
        self._space_filling = is_space_filling(self._strata)
        if self._space_filling:
            self._strata = [strata.coarse() for strata in self._strata]

    def indices(self, output: Column, title: str) -> _Found:
        values, spread = _standardised(output.data[self._kept], title)
        n, indices = values.size, [_UNDEFINED] * self._count
        if not spread:
            return _Found(
                indices,
                0.0,
                n,
                [
                    *self._cautions,
                    "All the values are equal, so there is no variance to share out.",
                ],
            )
        effects = fitted_effects(values, self._strata) if self._independent else {}
        residuals, totals = values, values**2
        if effects:  # Independent effects are uncorrelated, so their products are only noise.
            residuals = values - sum(effects.values())
            totals += sum(effect**2 for effect in effects.values()) - (values - residuals) ** 2
        totals *= n / (n - 1)

        def index(place: int) -> tuple[Index, Noise]:
            own = residuals + effects[place] if place in effects else residuals
            return index_of(own, totals, self._strata[place])

        found = self._pool.map(index, range(len(self._used)))
        for place, each in zip(
            self._used, indices_of(found, self._space_filling, self._independent), strict=True
        ):
            indices[place] = each
        return _Found(
            indices,
            float(totals.mean()) * spread**2,
            n,
            [*self._cautions, *_output_cautions(values)],
        )

    def _sorted(self, column: Input) -> Strata:
        strata = strata_of(column.data[self._kept], column.ordered)
        if strata.cuts[-1].size > strata.order.size:
            raise ValueError(
                f"{column.title} is categorical and every value of it is distinct, as a run's name "
                "would be, so it has no index. Leave it out, or convert it to numbers."
            )
        return strata

    def _design_cautions(self, n_runs: int) -> Iterator[str]:
        inputs = list(self._used.values())
        if len(inputs) < self._count:
            yield PROPAGATED
        if n_runs < _FEW_RUNS:
            yield (
                f"{n_runs} runs are too few to follow a fast or a rare effect, so an index can be "
                f"too low and its interval too short. Use at least {_FEW_RUNS}."
            )
        for column, strata in zip(inputs, self._strata, strict=True):
            if not column.ordered and 2 * np.count_nonzero(np.diff(strata.cuts[-1]) == 1) > n_runs:
                yield (
                    f"Most runs have a level of {column.title} to themselves, so its index rests "
                    "on the few that share one. If it holds numbers as text, convert it."
                )
        if self._independent and len(inputs) > 1:
            first, second, pvalue = most_dependent(self._strata)
            if pvalue < _DEPENDENT:
                yield (
                    f"Inputs {inputs[first].name!r} and {inputs[second].name!r} are plainly "
                    "dependent, and independent=True then gives wrong indices. Leave it out."
                )


def _standardised(data: Array, title: str) -> tuple[Floats, float]:
    """With a mean of 0 and a greatest size of 1, and the spread that they were divided by."""
    values = as_native(data, origin_of(data)).astype(float)
    with np.errstate(over="ignore", invalid="ignore"):
        values -= values[0]  # So that constant values become exact zeros.
        values -= values.mean()
    spread = float(abs(values).max())
    if spread and not _SPREADS[0] < spread < _SPREADS[1]:
        raise ValueError(
            f"the spread of {title} must lie between {_SPREADS[0]:g} and {_SPREADS[1]:g}. "
            "Rescale to another unit."
        )
    return values / (spread or 1), spread


def _output_cautions(values: Floats) -> Iterator[str]:
    squares = values**2
    count = squares.sum() ** 2 / (squares**2).sum()
    if count < min(_FEW_CARRIERS, values.size / 10):
        yield (
            f"About {max(round(count), 1)} of the runs carry the variance, so the indices and "
            "their intervals are rough. Make more runs, or study the logarithm."
        )


def _result(
    table: RunTable, found: Sequence[_Found], n_runs: int, independent: bool
) -> Sensitivity:
    names, outputs = tuple(each.name for each in table.inputs), tuple(table.outputs.names)
    indices = np.moveaxis(np.array([each.indices for each in found]), -1, 0).copy()
    if not table.several:
        ((_, total, n_obs, cautions),) = found
        return Sensitivity(
            names,
            None,
            total,
            n_obs,
            n_runs - n_obs,
            independent,
            tuple(cautions),
            Index(*indices[:, 0]),
        )
    totals, counts = (
        np.array([each.total for each in found]),
        np.array([each.n_obs for each in found]),
    )
    cautions = tuple(gathered(outputs, [each.cautions for each in found]))
    return Sensitivity(
        names, outputs, totals, counts, n_runs - counts, independent, cautions, Index(*indices)
    )
