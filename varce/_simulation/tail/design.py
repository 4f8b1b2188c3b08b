"""Plans each stage of `simulate_tail` from the earlier ones. See docs/methods/tail.md."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from varce._simulation.designs.ladder import planned_spending
from varce._simulation.engine.budget import DEFAULT_BATCH, MOST_ROUNDS, Budget, Cohort, Cost
from varce._simulation.engine.progress import Progress, Round
from varce._simulation.engine.settings import Design
from varce._simulation.guiding.candidates import MOST_IN_POOL
from varce._simulation.tail.forecast import Forecast
from varce._simulation.tail.law import SimulatedLaw
from varce._simulation.tail.recipe import Aim, TailRecipe
from varce._simulation.tail.sums import N_BINS, Grid
from varce._tail.solution import Question, threshold_of

_LEAST_SCENARIOS, _LEAST_SIZE = 24, 3  # Of a stage. A third cumulant needs three draws.
_LARGEST_SIZE = DEFAULT_BATCH // 2  # A scenario's draws are all held at once.
_PILOT_SHARE, _PILOT_SIZE, _MOST_IN_PILOT = 1 / 14, 2, 8192
_GROWTH, _GROWTH_WITH_RTOL = 1.7, math.sqrt(2)  # Of the spending, from one stage to the next.
_CANDIDATES_PER_DRAW = 20
_LEAST_IN_BLOCK = 4  # Scenarios, whose candidates must fit in a block's pool.
_FOCUS_REACH = 2.0  # Standard deviations of E[X|Y], beyond the furthest mean so far.
# The constants of the bandwidth's formula, in its order.
_OF_DISTANCE, _LEAST_SCALE = 1 / 3, 0.3
_BANDWIDTH, _MOST_BANDWIDTH = 36.0, 0.6
_LEAST_WITHIN, _LEAST_RESIDUAL = 1 / 4, 1 / 16
# The share of the bandwidth that is a mean's own noise, with a perfect and a useless surrogate.
_NOISE_SHARES = 0.35, 0.75
_RESIDUAL_FLOOR = 1 / 20  # Of the bandwidth.


@dataclass(frozen=True, repr=False)
class TailDesign(Design):
    question: Question
    proxy: Callable[[Any], Any] | None
    _extends = True

    def __repr__(self) -> str:
        """Leaves out which function the proxy is, since checkpoints hold this text."""
        given, target, side = self.question
        proxy = ", proxy=..." if self.proxy else ""
        return f"simulate_tail({given}={target!r}, side={side!r}{proxy})"

    def _least_budget(self, budget: Budget) -> Cost:
        return 2 * _least_stage(budget)

    def _next_round(self, budget: Budget, progress: Progress) -> Round | None:
        spent, is_done = progress.spent(budget), progress.learned.get("end") == float(budget.total)
        if is_done or budget.total - spent < _least_stage(budget):
            return None
        planned = min(max(planned_spending(budget), _GROWTH**2 * spent), float(budget.total))
        end = _end_of_stage(budget, spent, planned)
        amount, learned = end - spent, {"end": float(end)}
        share = float(amount / budget.total)
        if not _has_varied(progress):
            pilot = Cohort(_PILOT_SIZE, budget.affords(amount, _PILOT_SIZE))
            return Round([pilot], share, learned, TailRecipe(progress.n_obs))
        forecast, outer_cost = Forecast(progress, self.question.sign), float(budget.outer_cost)
        focus = self._focus(forecast, progress)
        bandwidth, each = _bandwidth(forecast, focus, planned), float(amount) / _LEAST_SCENARIOS
        aim, size = _aim(forecast, focus, bandwidth, outer_cost, each - outer_cost)
        candidates = _candidates(forecast, aim, size, outer_cost, each - size)
        # A stage that is too small to afford the bandwidth has more bias, and so less weight.
        weight = share * min(bandwidth / aim.grid.width**2, 1) ** 2
        recipe = TailRecipe(progress.n_obs, aim, candidates)
        return Round([budget.filled(amount, size, candidates)], weight, learned, recipe)

    def _focus(self, forecast: Forecast, progress: Progress) -> float:
        """Returns the threshold, or the best guess at it, in the forecast's units."""
        given, target, _ = self.question
        if given == "threshold":
            focus = (target - forecast.centre) / forecast.scale
        elif law := SimulatedLaw.of(progress):
            offset = law.origin - forecast.centre
            focus = (offset + law.unit * threshold_of(law, self.question)) / forecast.scale
        else:
            focus = forecast.threshold(target)
        lowest, highest = forecast.means.min(), forecast.means.max()
        return float(np.clip(focus, lowest - _FOCUS_REACH, highest + _FOCUS_REACH))


def _least_stage(budget: Budget) -> Cost:
    return budget.cost(_LEAST_SIZE * _LEAST_SCENARIOS, _LEAST_SCENARIOS)


def _end_of_stage(budget: Budget, spent: Cost, planned: float) -> Cost:
    """Returns the spending at which the next stage ends. It grows by a steady factor."""
    least, most = _least_stage(budget), budget.cost(_PILOT_SIZE * _MOST_IN_PILOT, _MOST_IN_PILOT)
    pilot = max(min(int(_PILOT_SHARE * planned), most), least)
    if not spent:
        return pilot
    needed = float(budget.total / pilot) ** (1 / (MOST_ROUNDS - 1))
    growth = _GROWTH_WITH_RTOL if budget.rtol else max(_GROWTH, needed)
    stages = max(round(math.log(budget.total / spent, growth)), 1)
    end = max(int(spent * float(budget.total / spent) ** (1 / stages)), spent + least)
    return end if stages > 1 and budget.total - end >= least else budget.total


def _has_varied(progress: Progress) -> bool:
    if progress.histories[0].sums:
        return True
    first = progress.samples and progress.samples[0].means.flat[0]
    return any(s.variances.any() or (s.means != first).any() for s in progress.samples)


def _bandwidth(forecast: Forecast, focus: float, planned: float) -> float:
    """Returns the variance of the noise that a scenario's smoothed mean should have."""
    (probability, excess), between = forecast.tail(focus), forecast.between
    if probability > 0.5:  # The near side is then the tail.
        probability, excess = 1 - probability, excess + focus
    mean_excess = excess / probability if probability > 0 else 0
    tail_scale = max(min(mean_excess, abs(focus) * _OF_DISTANCE) / math.sqrt(between), _LEAST_SCALE)
    signal = planned / max(float(forecast.noise(np.array(focus))) / between, _LEAST_WITHIN)
    unexplained = max(forecast.residual / between, _LEAST_RESIDUAL)
    share = min(_BANDWIDTH * signal**-0.4 * math.sqrt(unexplained), _MOST_BANDWIDTH)
    return float(between * tail_scale * share)


def _aim(
    forecast: Forecast, focus: float, bandwidth: float, outer_cost: float, largest: float
) -> tuple[Aim, int]:
    """Returns the aim of a stage, and its inner size."""
    residual = max(forecast.residual, _RESIDUAL_FLOOR * bandwidth)
    share = float(np.interp(residual / (residual + bandwidth), [0, 1], _NOISE_SHARES))
    within = float(forecast.noise(np.array(focus)))
    wanted = max(within / (share * bandwidth), _LEAST_SIZE)
    size = int(min(math.sqrt(wanted * (wanted + outer_cost)), largest, _LARGEST_SIZE))
    size = max(size, _LEAST_SIZE)
    smoothing = max(bandwidth, within / size / share) - within / size
    width = math.sqrt(smoothing + within / size)
    reach = 3 * float(abs(forecast.means - focus).max()) + 10 * width
    aim = Aim(
        grid=Grid(forecast.centre, forecast.scale, focus, width, reach, residual),
        smoothing=smoothing,
        # A good surrogate knows the smoothing's bias, and extrapolation would only add noise.
        extrapolation=1 - bandwidth / (2 * bandwidth + 8 * residual),
        surrogate=forecast.surrogate,
        mean_squares=np.zeros((2, N_BINS)),
    )
    return aim._replace(mean_squares=forecast.mean_squares(aim, size)), size


def _candidates(forecast: Forecast, aim: Aim, size: int, outer_cost: float, spare: float) -> int:
    """Returns how many to draw for each scenario, at a cost of at most `spare`."""
    if aim.surrogate is None:
        return 1
    fitting = MOST_IN_POOL // (_LEAST_IN_BLOCK * (aim.surrogate.shifts.size + 1))
    most = min(_CANDIDATES_PER_DRAW * size, fitting)
    if not outer_cost:
        return most
    return forecast.best_candidates(
        aim, size, outer_cost, int(max(min(most, spare / outer_cost), 1))
    )
