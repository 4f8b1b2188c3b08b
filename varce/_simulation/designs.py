"""How a budget is divided between scenarios and inner draws."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from varce import _checks
from varce._checks import MAX_BUDGET
from varce._simulation.budget import Budget, Cost, Run
from varce._simulation.state import Round, State
from varce._simulation.tuning import IGNORANCE, belief_from, best_size
from varce._types import Array

MAX_LISTED_SIZES = 10**9


class Design(ABC):
    """The base of the five designs. Its methods are private, and it is not for subclassing."""

    @abstractmethod
    def _least_budget(self, budget: Budget) -> Cost:
        """What gives two scenarios, one of them with two draws, in every stage."""

    @abstractmethod
    def _next_round(self, budget: Budget, state: State) -> Round | None:
        """None once the budget is spent."""

    def _check(self, budget: Budget) -> None:
        least = self._least_budget(budget)
        if budget.total < least:
            raise ValueError(
                f"budget={float(budget.total):g} is too small for {self!r} with outer_cost="
                f"{float(budget.outer_cost):g}: it needs at least {math.ceil(least)}"
            )


class Schedule(Design):
    """A design whose sizes need no data."""

    def sizes(self, budget: float, *, outer_cost: float = 0.0) -> Array:
        """The inner size of each scenario that `simulate` would run."""
        allowed = Budget(budget, outer_cost)
        self._check(allowed)
        runs, count = [], 0
        for run in self._runs(allowed, 0, allowed.total):
            runs.append(run)
            count += run[1]
            _checks.at_most("the number of sizes to list", count, MAX_LISTED_SIZES)
        return np.repeat(*np.array(runs, np.int64).T)

    @abstractmethod
    def _run_after(self, budget: Budget, done: int) -> Run:
        """The size of the scenario after `done` of them, and how many in a row have it."""

    def _runs(self, budget: Budget, done: int, amount: Cost) -> Iterator[Run]:
        while True:
            size, count = self._run_after(budget, done)
            count = min(count, budget.affords(amount, size))
            if count == 0:
                return
            yield size, count
            done += count
            amount -= budget.cost(size * count, count)

    def _least_budget(self, budget: Budget) -> Cost:
        return budget.cost(self._run_after(budget, 0)[0] + self._run_after(budget, 1)[0], 2)

    def _next_round(self, budget: Budget, state: State) -> Round | None:
        return self._continuation(budget, state, state.n_groups)

    def _continuation(self, budget: Budget, state: State, done: int) -> Round | None:
        next_one = budget.cost(self._run_after(budget, done)[0], 1)
        needed = next_one if done else self._least_budget(budget)
        amount = budget.until_next_mark(budget.cost(state.n_obs, state.n_groups), needed)
        runs = list(self._runs(budget, done, amount))
        return Round(runs, None if done else 1.0) if runs else None


@dataclass(frozen=True)
class Fixed(Schedule):
    """Every scenario gets `n` inner draws.

    Examples
    --------
    >>> varce.Fixed(3).sizes(10).tolist()
    [3, 3, 3]
    """

    n: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", _checks.whole("n", self.n, 2))

    def _run_after(self, budget: Budget, done: int) -> Run:
        return self.n, int(MAX_BUDGET)


@dataclass(frozen=True)
class Growing(Schedule):
    """Scenario k gets ceil(k ** alpha) draws, as in Abdulla & Ramprasath (2019).

    Examples
    --------
    >>> varce.Growing().sizes(12).tolist()
    [1, 2, 2, 3, 3]
    """

    alpha: float = 0.51

    def __post_init__(self) -> None:
        alpha = _checks.positive("alpha", self.alpha)
        if not 1e-6 <= alpha <= 10:
            raise ValueError(f"alpha must lie between 1e-6 and 10; got {alpha!r}")
        object.__setattr__(self, "alpha", alpha)

    def _run_after(self, budget: Budget, done: int) -> Run:
        size = math.ceil((done + 1) ** self.alpha)
        if MAX_BUDGET**self.alpha <= size:
            return size, int(MAX_BUDGET)
        last = int(size ** (1 / self.alpha))
        # The root is rounded, so it can miss the last k of this size.
        while (last + 1) ** self.alpha <= size:
            last += 1
        while last**self.alpha > size:
            last -= 1
        return size, last - done


@dataclass(frozen=True)
class SquareRoot(Schedule):
    """As many inner draws as scenarios, or as nearly as the budget allows.

    Examples
    --------
    >>> varce.SquareRoot().sizes(17).tolist()
    [4, 4, 4, 4]
    """

    def _run_after(self, budget: Budget, done: int) -> Run:
        total, cost = float(budget.total), float(budget.outer_cost)
        size = 1 + int(2 * total / (cost + math.sqrt(cost * cost + 4 * total))) if total else 2
        while size > 2 and budget.affords(budget.total, size) < size:
            size -= 1
        return max(size, 2), int(MAX_BUDGET)


@dataclass(frozen=True)
class Pilot(Design):
    """Spends `fraction` of the budget to choose an inner size, and estimates from the rest alone.

    This is the method of Sun, Apley & Staum (2011). `Adaptive` wastes less.
    """

    fraction: float = 0.2

    def __post_init__(self) -> None:
        object.__setattr__(self, "fraction", _checks.proportion("fraction", self.fraction))

    def _share(self) -> Fraction:
        return Fraction(repr(self.fraction))  # So that 0.3 of 1000 is 300, not just under it.

    def _least_budget(self, budget: Budget) -> Cost:
        return budget.cost(4, 2) / min(self._share(), 1 - self._share())

    def _next_round(self, budget: Budget, state: State) -> Round | None:
        cost = float(budget.outer_cost)
        if not state.parts:
            amount = self._share() * budget.total
            # The cube root lets both the size and the number of scenarios grow with the budget.
            size = max(min(round(float(amount) ** (1 / 3)), int(amount / 2 - budget.outer_cost)), 2)
            return Round([(size, budget.affords(amount, size))], 0.0)
        if len(state.parts) == 1:
            rest = budget.total - budget.cost(state.n_obs, state.n_groups)
            belief = belief_from(state.milestones[-1].moments, [state.parts[0].tally])
            size, _ = _filling(budget, rest, best_size(belief, float(rest), 0, cost)[0])
            return Fixed(size)._continuation(budget, state, 0)
        main = state.parts[-1].tally
        return Fixed(main.n_obs // main.n_groups)._continuation(budget, state, main.n_groups)


@dataclass(frozen=True)
class Adaptive(Design):
    """Learns the best inner size in stages of growing budget, and discards nothing.

    Each stage's size and weight come from earlier stages only, so the estimate is unbiased.
    """

    def _least_budget(self, budget: Budget) -> Cost:
        return budget.cost(4, 2)

    def _next_round(self, budget: Budget, state: State) -> Round | None:
        if len(state.parts) >= len(budget.marks):
            return None
        mark = budget.marks[len(state.parts)]
        amount, later = mark - budget.cost(state.n_obs, state.n_groups), float(budget.total - mark)
        belief = IGNORANCE
        if state.parts:
            belief = belief_from(state.milestones[-1].moments, [p.tally for p in state.parts])
        # Later stages are at most about this large while a run may still stop early.
        horizon = min(later, 64 * float(amount))
        size, regret = best_size(belief, float(amount), horizon, float(budget.outer_cost))
        precision = float(amount) / regret
        unassigned = 1 - math.fsum(part.weight for part in state.parts)
        return Round([_filling(budget, amount, size)], unassigned * precision / (precision + later))


def _filling(budget: Budget, amount: Cost, size: int) -> Run:
    """Scenarios of about this size that leave little of the amount over."""
    count = max(budget.affords(amount, size), 2)
    size = int(Fraction(amount) / count - budget.outer_cost)
    return size, budget.affords(amount, size)


def design_for(design: Any, method: str) -> Design:
    """The default design for a method, or the given one if it suits."""
    if design is None:
        return {"anova": Adaptive(), "2ts": Growing(), "pairs": Fixed(2)}[method]
    if not isinstance(design, Design):
        raise TypeError(
            "design must be Fixed(n), Growing(), SquareRoot(), Pilot() or Adaptive(); "
            f"got {design!r}"
        )
    if method == "pairs" and design != Fixed(2):
        raise ValueError(
            f'design={design!r} does not suit method="pairs", which takes two draws for each '
            'scenario. Use Fixed(2), or method="anova".'
        )
    if method == "2ts" and not isinstance(design, Schedule):
        raise ValueError(
            f'design={design!r} does not suit method="2ts", whose sizes must be set in advance. '
            'Use Growing(), Fixed(n) or SquareRoot(), or method="anova".'
        )
    return design
