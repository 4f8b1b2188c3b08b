"""Variance components from a simulator."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from varce._base.parallel import Pool, check_executor, count_workers
from varce._base.progress import bar_class
from varce._base.types import Executor, MomentMethod
from varce._oneway.results.stacking import EstimateOrEstimates
from varce._report.cautions import warn_of
from varce._simulation.arguments import read_settings
from varce._simulation.engine.planner import Planner
from varce._simulation.engine.progress import Progress
from varce._simulation.engine.recipe import Block, Worker
from varce._simulation.engine.reduction import Reduction
from varce._simulation.engine.settings import Design, Settings
from varce._simulation.model.habits import LatestResults

if TYPE_CHECKING:
    from varce._simulation.checkpoint.file import Checkpoint


def simulate(
    outer: Callable[..., Any],
    inner: Callable[..., Any],
    budget: float,
    *,
    design: Design | None = None,
    method: MomentMethod = "anova",
    outer_cost: float = 0.0,
    rtol: float | None = None,
    vectorized: bool = True,
    batch: int | None = None,
    rng: Any = None,
    workers: int = 1,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> EstimateOrEstimates:
    """Estimates Var(E[X|Y]) by nested simulation, in memory that does not grow with the budget.

    Parameters
    ----------
    outer : callable
        ``outer(rng, k)`` gives k scenarios: anything whose ``len`` is k, or a dict or tuple of
        such arrays.
    inner : callable
        ``inner(rng, scenarios, n)`` gives n independent draws for each, in shape (k, n). Many
        outputs go in shape (k, n, m), or in a dict of (k, n) arrays. One draw of all the outputs
        together costs 1.
    budget : float
        The limit on the total cost, up to 1e15. An inner draw costs 1, so by default this is the
        number of inner draws.
    design : Design, optional
        By default ``Adaptive()`` for "anova", ``Growing()`` for "2ts" and ``Fixed(2)`` for "pairs".
        ``Frugal()`` often needs far fewer draws.
    method : {"anova", "2ts", "pairs"}
        The estimator: ANOVA, two-timescale ANOVA, or the covariance of two draws per scenario.
    outer_cost : float
        The cost of a scenario, in inner draws.
    rtol : float, optional
        Stop once the half-width of the 95% interval of `between` is at most this fraction of the
        estimate. Stopping early adds a slight bias. There is a caution if the budget ends first.
    vectorized : bool
        Pass False if the model makes one draw at a time. ``outer(rng)`` then returns one scenario,
        and ``inner(rng, scenario)`` returns one number, or a dict of numbers for many outputs.
    batch : int, optional
        The most inner draws to ask for in one call. It is also the size of a worker's task.
    rng : optional
        A seed, or anything else that `numpy.random.default_rng` accepts.
    workers : int
        The number of threads, or -1 for one per usable CPU. With `executor`, give the number of
        workers that it has.
    executor : concurrent.futures.Executor, optional
        A pool of processes or a cluster on which to run the model. The result is exactly the same
        with any `executor` or `workers`.
    checkpoint : path, optional
        A file in which progress is saved, about every 10 seconds. The same call resumes from it,
        and a larger `budget` extends a run of `Adaptive`, `Frugal` or `Fixed`.
    progress : bool
        Show a tqdm bar.

    Returns
    -------
    Estimate, or Estimates for many outputs
        `between` is the variance that is due to the scenario, and `icc` is its share of the total.

    Warns
    -----
    ReliabilityWarning
        One for each of the result's `cautions`.

    See Also
    --------
    Study : For a model that Python cannot call.

    Notes
    -----
    The estimate is unbiased if a scenario's draws are independent, and the run spends its whole
    budget. A few thousand draws are checked for dependence. Take every random number from `rng`.

    References
    ----------
    Abdulla, M. S. and Ramprasath, L. (2019). ANOVA with two timescale stochastic approximation for
    estimating variance of conditional expectation. Working paper IIMK/WPS/357/ITS/2019/01, IIM
    Kozhikode.

    The manual: "Designs" in docs/methods/simulating.md.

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
    running = Running.of(workers, executor, checkpoint, progress)
    settings = read_settings(budget, design, outer_cost, rtol, vectorized, rng, method, batch)
    estimate = running.to_end(Planner, settings, outer, inner)
    warn_of(estimate.cautions)
    return estimate


class Running(NamedTuple):
    """The arguments that say how a simulation runs. None of them changes its result."""

    workers: int
    executor: Executor | None
    checkpoint: Any
    tqdm: Any  # That library's class, or None for no bar.

    @staticmethod
    def of(workers: Any, executor: Any, checkpoint: Any, progress: Any) -> Running:
        check_executor(executor)
        return Running(count_workers(workers), executor, checkpoint, bar_class(progress))

    def to_end(self, kind: type[Planner], settings: Settings, outer: Any, inner: Any) -> Any:
        """Returns the result of such a planner."""
        store = None
        if self.checkpoint is not None:
            from varce._simulation.checkpoint.file import Checkpoint

            store = Checkpoint(self.checkpoint, settings, (outer, inner))
        planner = kind(settings, store.progress if store else Progress())
        entropy = store.entropy if store else settings.entropy

        with Pool(self.workers, self.executor) as pool:
            worker = settings.worker(outer, inner, entropy, pool.stopping)
            if self.workers > 1 or self.executor:
                worker = replace(worker, latest=LatestResults())
            if not planner.progress.finished:
                worker.model.check()
            if store:
                store.confirm_model(lambda block: pool.map(worker, [block])[0])
            if not planner.progress.finished:
                _drive(planner, worker, pool, store, self.tqdm)
        return planner.estimate(*(store.cautions if store else ()))


def _drive(
    planner: Planner, worker: Worker, pool: Pool, store: Checkpoint | None, tqdm: Any
) -> None:
    """Does the planner's work to the end."""

    def take(block: Block, reduction: Reduction) -> None:
        planner.take(reduction)
        if store:
            store.observe(block, reduction, planner.progress)
        if bar is not None:
            bar.update(planner.spent - bar.n)

    with ExitStack() as stack:
        if store:
            store.save(planner.progress)  # Finds a bad path before any work is done.
            stack.push(partial(_save_at_end, store, planner))
        total = int(planner.settings.budget.total)
        bar = tqdm and stack.enter_context(
            tqdm(total=total, initial=planner.spent, unit=" draws", unit_scale=True)
        )
        while planner.advance():
            blocks = planner.open_blocks()
            pool.each_with_item(worker, map(store.marked, blocks) if store else blocks, take)
        if bar is not None:
            bar.total = bar.n  # What is left was not needed, or buys no scenario.


def _save_at_end(
    store: Checkpoint, planner: Planner, kind: type[BaseException] | None, *_: object
) -> None:
    try:
        store.save(planner.progress)
    except OSError as error:
        if kind is None:
            raise
        # The exception that ended the run matters more, and must reach the caller.
        warnings.warn(str(error), stacklevel=6)
