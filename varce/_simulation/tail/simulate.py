"""The tail of E[X|Y] from a simulator."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from typing import Any

from varce._base.types import Executor, Side
from varce._report.cautions import Caution, warn_of
from varce._simulation.arguments import read_settings
from varce._simulation.engine.planner import Planner
from varce._simulation.guiding.candidates import check_proxy
from varce._simulation.simulate import Running
from varce._simulation.tail.cautions import NOTHING_VARIED, rtol_cautions, simulation_cautions
from varce._simulation.tail.design import TailDesign
from varce._simulation.tail.forecast import Forecast
from varce._simulation.tail.law import SimulatedLaw
from varce._tail.limits import Z95
from varce._tail.result import Source, Tail, tail_from
from varce._tail.solution import Question, Solution, curve_of, read_given, solve, without_spread

_ASSUMPTIONS = (
    "They assume independent draws, and that E[X|Y] has no atom at the threshold. A kind of "
    "scenario that was never simulated cannot show."
)


def simulate_tail(
    outer: Callable[..., Any],
    inner: Callable[..., Any],
    budget: float,
    *,
    threshold: float | None = None,
    probability: float | None = None,
    side: Side = "upper",
    proxy: Callable[[Any], Any] | None = None,
    outer_cost: float = 0.0,
    rtol: float | None = None,
    vectorized: bool = True,
    batch: int | None = None,
    rng: Any = None,
    workers: int = 1,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Tail:
    """Estimates a tail of E[X|Y] by nested simulation: a value at risk, or the chance of a loss.

    Parameters
    ----------
    outer, inner, budget
        As in `simulate`. `inner` gives one output.
    threshold, probability : float
        Give one, and the other is estimated. `probability` is that of the tail: 0.005 for a 99.5%
        value at risk.
    side : {"upper", "lower"}
        Whether the tail lies above the threshold or below it.
    proxy : callable, optional
        A cheap prediction of E[X|Y], or features to predict it from, as in `Frugal`. By default the
        numbers in the scenarios serve.
    outer_cost : float
        The cost of a scenario, in inner draws. If it is 0, `outer` is asked for up to 20 candidate
        scenarios for each draw of the budget, so set it unless they cost next to nothing.
    rtol : float, optional
        Stop once the half-width of the 95% interval of the threshold or probability that is
        estimated is at most this fraction of it. There is a caution if the budget ends first.
    vectorized, batch, rng, workers, executor, checkpoint, progress
        As in `simulate`. A larger `budget` extends the run in a checkpoint.

    Returns
    -------
    Tail

    Warns
    -----
    ReliabilityWarning
        One for each of the result's `cautions`.

    See Also
    --------
    fit_tail : For draws that you already have.

    Notes
    -----
    A regression on the scenarios picks those near and beyond the threshold, and is a control
    variate for them. No estimate of a tail is unbiased, so the intervals allow for the bias. Memory
    does not grow with the budget.

    References
    ----------
    The manual: docs/tail.md.

    Examples
    --------
    >>> book = varce.problems.barrier_options()
    >>> tail = varce.simulate_tail(book.outer, book.inner, 1e5, probability=0.1, rng=0)
    >>> round(tail.threshold), round(tail.shortfall)
    (5, 6)
    """
    running = Running.of(workers, executor, checkpoint, progress)
    question = Question.of(*read_given(threshold, probability), side)
    design = TailDesign(question, check_proxy(proxy))
    settings = read_settings(budget, design, outer_cost, rtol, vectorized, rng, batch=batch)
    tail = running.to_end(_TailPlanner, settings, outer, inner)
    warn_of(tail.cautions)
    return tail


class _TailPlanner(Planner):
    def estimate(self, *cautions: Caution) -> Tail:
        progress, question, rtol = self.progress, self._question, self.settings.budget.rtol
        law, found = SimulatedLaw.of(progress), self.given_cautions(*cautions)[0]
        if law is None:
            mean = progress.histories[0].milestones[-1].moments.mean
            figures, own = without_spread(question, mean), [NOTHING_VARIED]
        else:
            solution = solve(law, question)
            figures, own = solution.figures, self._doubts(law, solution)
            own += rtol_cautions(_relative_half_width(solution, question), rtol)
        source, curve = Source(progress.n_groups, progress.n_obs, 0, _ASSUMPTIONS), curve_of(law)
        return tail_from(figures, question.side, question.given, source, curve, [*found, *own])

    @property
    def _question(self) -> Question:
        assert isinstance(self.settings.design, TailDesign)
        return self.settings.design.question

    def _is_precise(self, rtol: float) -> bool:
        """A narrow interval that has a caution is no reason to stop."""
        law = SimulatedLaw.of(self.progress)
        if law is None:
            return False
        solution = solve(law, self._question)
        is_narrow = _relative_half_width(solution, self._question) <= rtol
        return is_narrow and not self._doubts(law, solution)

    def _doubts(self, law: SimulatedLaw, solution: Solution) -> list[Caution]:
        return list(
            simulation_cautions(law, solution, Forecast(self.progress, self._question.sign))
        )


def _relative_half_width(solution: Solution, question: Question) -> float:
    name = "probability" if question.given == "threshold" else "threshold"
    reading = solution.figures[name]
    low, high = reading.limits(name, Z95)
    return (high - low) / 2 / abs(reading.value) if reading.value else math.inf
