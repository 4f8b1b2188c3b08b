"""Sobol' indices from a function."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from varce._base import checks
from varce._base.names import quoted
from varce._base.parallel import Pool, check_executor, count_workers
from varce._base.progress import progress_bar
from varce._base.streams import draw_entropy
from varce._base.types import Array, Executor
from varce._report.cautions import Caution, warn_of
from varce._sensitivity import cautions
from varce._sensitivity.analysis import MOST_PAIRS, result_of
from varce._sensitivity.function.calls import Caller, Values
from varce._sensitivity.function.design import Design, first_plan, next_plan
from varce._sensitivity.function.known import KnownRuns
from varce._sensitivity.result import Sensitivity
from varce._sensitivity.surrogate.analysis import Request
from varce._sensitivity.surrogate.crossfit import group_numbers
from varce._sensitivity.table import MAX_INPUTS, Input

_LEAST_RUNS, _LEAST_PER_INPUT = 32, 4
_MOST_NUMBERS = 10**8  # Runs times inputs, or times outputs. All are kept.
_BLOCKS, _MOST_IN_BLOCK = 16, 2**14  # In which runs are handed to workers.
_PLANNING_OUTPUTS = 8
_STEPS = 1.25, 2.0  # The least and the most that the runs grow between two checks of `atol`.
_THIN_EVIDENCE = ("few runs", cautions.FEW_CARRIERS)


def sobol_indices(
    model: Callable[[Any], Any],
    distributions: Sequence[Any] | Mapping[Any, Any],
    budget: float,
    *,
    atol: float | None = None,
    groups: Mapping[Any, Collection[Any]] | None = None,
    vectorized: bool = True,
    rng: Any = None,
    workers: int = 1,
    executor: Executor | None = None,
    progress: bool = False,
) -> Sensitivity:
    """Estimates a function's first-order, total and second-order Sobol' indices.

    Parameters
    ----------
    model : callable
        For a list of `distributions`, it takes an array of shape (runs, inputs). For a dict, it
        takes a dict of columns. It returns shape (runs,), or many outputs in shape (runs, outputs)
        or in a dict. It can be noisy.
    distributions : list, or dict by name
        SciPy's distribution of each input, such as ``stats.norm(0, 1)``. They are independent.
    budget : int
        The most runs to make. It can be any number from 32, or from four for each input.
    atol : float, optional
        Stop once every first-order and total index has its 95% limits within this distance. There
        is a caution if the budget ends first.
    groups : dict, optional
        Maps the name of each group to a list of its inputs, as in `sensitivity`.
    vectorized : bool
        Pass False if `model` takes one run: a vector, or a dict of numbers.
    rng : optional
        A seed, or anything else that `numpy.random.default_rng` accepts. With one seed and a
        deterministic model, a larger `budget` or a smaller `atol` begins with the same runs.
    workers, executor, progress
        As in `simulate`. They do not change the result.

    Returns
    -------
    Sensitivity

    Warns
    -----
    ReliabilityWarning
        One for each of the result's `cautions`.

    See Also
    --------
    sensitivity : For runs that you already have.

    Notes
    -----
    It fits a surrogate to a Latin hypercube. Where that misses some of the variance, it runs points
    again with one input drawn anew, which shows whose variance that is. A few points are repeated
    as they are, to measure any noise.

    References
    ----------
    The manual: "From a function" in docs/methods/total-indices.md.

    Examples
    --------
    >>> from scipy import stats
    >>> laws = dict.fromkeys(["a", "b", "idle"], stats.norm())
    >>> result = varce.sobol_indices(lambda x: x["a"] + x["a"] * x["b"], laws, 500, rng=0)
    >>> abs(result.total_order).round(2).tolist(), result.safe_to_fix
    ([1.0, 0.5, 0.0], ('idle',))
    """
    if not callable(model):
        raise TypeError(f"model must be a function; got a {type(model).__name__}")
    inputs, request = _read_inputs(distributions, groups)
    budget = _read_budget(budget, len(inputs), atol)
    atol = None if atol is None else checks.proportion("atol", atol)
    names = [each.name for each in inputs] if hasattr(distributions, "keys") else None
    vectorized, workers = checks.switch("vectorized", vectorized), count_workers(workers)
    check_executor(executor)
    design = Design(group_numbers(request.groups.values()), draw_entropy(rng))
    with (
        Pool(workers, executor) as pool,
        Pool(workers) as threads,
        progress_bar(progress, budget, " runs") as advance,
    ):
        caller = Caller(model, names, vectorized, pool.stopping)
        runs = _Runs(
            design,
            inputs,
            request,
            lambda blocks, take: pool.each(caller.run, blocks, take),
            advance,
        )
        result = _to_end(runs, budget, atol, threads)
    warn_of(result.cautions)
    return result


def _read_inputs(distributions: Any, groups: Any) -> tuple[list[Input], Request]:
    is_listed = isinstance(distributions, list | tuple | np.ndarray)
    if not (is_listed or hasattr(distributions, "keys")) or not len(distributions):
        raise TypeError(
            "distributions must be a list with one for each input, or a dict by name; got "
            f"{distributions!r}"
        )
    checks.at_most("the number of inputs", len(distributions), MAX_INPUTS)
    names = range(len(distributions)) if is_listed else dict(distributions)
    inputs = [Input(name, np.empty(0), None, True) for name in names]
    request = Request.read(inputs, distributions, groups)
    for place, each in enumerate(inputs):
        if place not in request.distributions:
            raise TypeError(f"{each.title} needs a distribution, from which to draw it; got None")
    return inputs, request


def _read_budget(budget: Any, n_inputs: int, atol: Any) -> int:
    """With `atol` a budget can be huge, so it is cut to what can be kept."""
    least, most = max(_LEAST_RUNS, _LEAST_PER_INPUT * n_inputs), _MOST_NUMBERS // n_inputs
    budget = int(checks.cost("budget", budget))
    if budget < least:
        raise ValueError(
            f"budget={budget} is too small to tell anything of {n_inputs} inputs: it needs at "
            f"least {least}, and {cautions.FEW_RUNS} for limits that can be trusted"
        )
    if atol is None:
        checks.at_most("budget times inputs", budget * n_inputs, _MOST_NUMBERS)
    return min(budget, most)


class _Runs:
    """Those that have been made."""

    def __init__(
        self,
        design: Design,
        inputs: list[Input],
        request: Request,
        run: Callable[[Iterator[list[Array]], Callable[[Values], object]], None],
        advance: Callable[[int], object],
    ) -> None:
        self.design, self.request, self._run, self._advance = design, request, run, advance
        self._inputs, self._values = inputs, Values(None, np.empty((0, 1)))
        self.count = 0

    def extend(self, end: int) -> None:
        probabilities, found = self.design.probabilities[self.count : end].T, []
        columns = [
            self.request.distributions[i].drawn(each) for i, each in enumerate(probabilities)
        ]
        size = min(-(-(end - self.count) // _BLOCKS), _MOST_IN_BLOCK)
        size += size == len(columns)  # A square table would hide a model that reads it by rows.

        def take(values: Values) -> None:
            found.append(values)
            self._advance(len(values.table))
            outputs = values.table.shape[1]
            checks.at_most("runs times outputs", end * outputs, _MOST_NUMBERS)
            checks.at_most(
                "outputs times the square of the number of inputs",
                outputs * len(self.request.groups) ** 2,
                MOST_PAIRS,
            )

        starts = range(0, end - self.count, size)
        self._run(([each[start : start + size] for each in columns] for start in starts), take)
        first, *later = ([self._values] if self.count else []) + found
        self._values, self.count = first.followed_by(later), end
        self._inputs = [
            each._replace(data=np.append(each.data, column))
            for each, column in zip(self._inputs, columns, strict=True)
        ]

    def analysed(self, pool: Pool, most_outputs: int | None = None) -> Sensitivity:
        """Returns the result, for so many outputs from the first to the last, or for all."""
        names, table = self._values
        places = np.arange(table.shape[1])
        if most_outputs is not None and places.size > most_outputs:
            places = np.linspace(0, places.size - 1, most_outputs).astype(int)
        known = KnownRuns(self._inputs, self.request, *self.design.layout(self.count), pool)
        titles = [f"output {quoted(names[i])}" if names else "the output of model" for i in places]
        found = list(map(known.indices, table.T[places], titles))
        return result_of(
            self._inputs, names and [names[i] for i in places], found, True, self.request
        )


def _to_end(runs: _Runs, budget: int, atol: float | None, pool: Pool) -> Sensitivity:
    design, check = runs.design, budget if atol is None else cautions.FEW_RUNS
    design.plan(first_plan(len(runs.request.groups)), budget)
    while True:
        runs.extend(min(design.stage_end, check, budget))
        if runs.count in (check, budget):
            result = runs.analysed(pool)
            reach = _reach(result)
            is_thin = any(each.kind in _THIN_EVIDENCE for each in result._cautions)
            if atol is None or (reach <= atol and not is_thin):
                return result
            if runs.count == budget:
                return _short_of(result, reach, atol)
            check = int(runs.count * np.clip((reach / atol) ** 2, *_STEPS))
        if runs.count == design.stage_end:
            n_repeats = int(np.sum(~design.layout(runs.count)[2].changed.any(axis=1)))
            design.plan(next_plan(runs.analysed(pool, _PLANNING_OUTPUTS), n_repeats), budget)


def _reach(result: Sensitivity) -> float:
    """Returns the furthest that a limit lies from its index, or infinity if nothing has varied."""
    gaps = np.array(
        [
            abs(np.subtract(each.interval, each.estimate.clip(0, 1)))
            for each in result._figures(0.95)
        ]
    )
    return np.inf if np.isnan(gaps).all() else float(np.nanmax(gaps))


def _short_of(result: Sensitivity, reach: float, atol: float) -> Sensitivity:
    if not atol < reach < np.inf:
        return result
    caution = Caution(
        "atol not reached",
        f"The budget ended before atol={atol:g} was reached: a limit lies {reach:.2g} from its "
        f"index. At most about {(reach / atol) ** 2:.2g} times the runs would reach it.",
    )
    return replace(result, _own_cautions=tuple((*own, caution) for own in result._own_cautions))
