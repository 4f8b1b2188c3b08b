"""Variance components from a simulator."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from varce import _checks, _core
from varce._extras import import_extra
from varce._parallel import Pool, check_executor, count_workers
from varce._result.estimate import Estimate
from varce._simulation.budget import Budget
from varce._simulation.designs import Design, design_for
from varce._simulation.model import Model, check_callbacks
from varce._simulation.run import Run, relative_half_width
from varce._simulation.state import State
from varce._simulation.supervision import supervise
from varce._streams import draw_entropy

if TYPE_CHECKING:
    import os
    from concurrent.futures import Executor


def simulate(
    outer: Callable[..., Any],
    inner: Callable[..., Any],
    budget: float,
    *,
    design: Design | None = None,
    method: str = "anova",
    outer_cost: float = 0.0,
    rtol: float | None = None,
    vectorized: bool = True,
    batch: int | None = None,
    rng: Any = None,
    workers: int = 1,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimates Var(E[X|Y]) by nested simulation, in memory that does not grow with the budget.

    Parameters
    ----------
    outer : callable
        ``outer(rng, k)`` gives k scenarios, as anything whose ``len`` is k.
    inner : callable
        ``inner(rng, scenarios, n)`` gives n independent draws for each, in shape (k, n).
    budget : float
        The most to spend, up to 1e15. An inner draw costs 1, and a scenario `outer_cost`.
    design : Fixed, Growing, SquareRoot, Pilot or Adaptive, optional
        By default ``Adaptive()`` for "anova", ``Growing()`` for "2ts" and ``Fixed(2)`` for "pairs".
    method : {"anova", "2ts", "pairs"}
    rtol : float, optional
        Stop once the 95% interval's half-width is within `rtol` of the estimate, which adds a
        slight bias. Warns if the budget ends first.
    vectorized : bool
        False for ``outer(rng) -> scenario`` and ``inner(rng, scenario) -> float``.
    batch : int, optional
        The most inner draws to ask for in one call. It is also the size of a worker's task.
    rng : optional
        Anything that `numpy.random.default_rng` accepts.
    workers : int
        Threads, or -1 for all usable CPUs. With `executor`, the number of workers that it has.
    executor : concurrent.futures.Executor, optional
        Runs the blocks. Neither this nor `workers` changes a bit of the result.
    checkpoint : path, optional
        A file that is written about every 10 seconds. The same call resumes from it.
    progress : bool
        Show a tqdm bar.

    Examples
    --------
    >>> def outer(rng, k):
    ...     return rng.normal(0, 2, k)
    >>> def inner(rng, scenarios, n):
    ...     return rng.normal(scenarios[:, None], 3, (len(scenarios), n))
    >>> result = varce.simulate(outer, inner, 1e6, rng=0)
    >>> round(result.between, 1), round(result.within, 1)
    (4.0, 9.0)
    """
    check_executor(executor)
    _checks.one_of("method", method, _core.METHODS)
    design = design_for(design, method)
    rtol = None if rtol is None else _checks.positive("rtol", rtol)
    batch = None if batch is None else _checks.whole("batch", batch, 1)
    allowed = Budget(budget, outer_cost, stops_early=rtol is not None)
    design._check(allowed)
    workers = count_workers(workers)
    tqdm = import_extra("tqdm.auto", "progress", "progress=True").tqdm if progress else None

    entropy, state, store = draw_entropy(rng), State(), None
    if checkpoint is not None:
        from varce._simulation.checkpoint import Checkpoint

        arguments = {
            "budget": float(allowed.total),
            "design": repr(design),
            "method": method,
            "outer_cost": float(allowed.outer_cost),
            "rtol": rtol,
            "vectorized": bool(vectorized),
            "batch": batch,
            "rng": None if rng is None else f"{entropy:x}",
        }
        store = Checkpoint(checkpoint, arguments, [_name_of(outer), _name_of(inner)])
        entropy, state = store.load() or (entropy, state)

    run = Run(design, allowed, batch, rtol, state)
    if not state.finished:
        check_callbacks(outer, inner, vectorized)
        with Pool(workers, executor) as pool:
            model = Model(outer, inner, vectorized, method, batch, entropy, pool.stopping)
            supervise(run, model, pool, store, tqdm)
    estimate = run.state.estimate()
    if rtol is not None:
        _warn_if_imprecise(estimate, rtol)
    return estimate


def _name_of(function: Any) -> str:
    return getattr(function, "__qualname__", type(function).__qualname__)


def _warn_if_imprecise(estimate: Estimate, rtol: float) -> None:
    reached = relative_half_width(estimate)
    if reached <= rtol:
        return
    if estimate.confidence_interval().low > 0 and math.isfinite(reached):
        advice = f"About {(reached / rtol) ** 2:.3g} times the budget would reach it."
    else:
        advice = "The interval reaches zero, and no budget is enough if between is truly zero."
    warnings.warn(
        f"the budget ended before rtol={rtol:g} was reached: between is {estimate.between:.3g}, "
        f"with a standard error of {estimate.standard_error:.3g}. {advice}",
        RuntimeWarning,
        stacklevel=3,
    )
