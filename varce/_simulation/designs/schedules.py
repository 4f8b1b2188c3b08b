"""The schedules: designs whose sizes need no data."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from varce._base import checks
from varce._base.checks import MAX_BUDGET
from varce._base.types import Array
from varce._simulation.engine.budget import Budget, Cohort, Cost
from varce._simulation.engine.progress import Progress, Round
from varce._simulation.engine.settings import Design

MAX_LISTED_SIZES = 10**9
_ENDLESS = int(MAX_BUDGET)  # More scenarios than any budget pays for.
_LEAST_ALPHA, _MOST_ALPHA = 1e-6, 10


class Schedule(Design):
    """A design whose sizes need no data."""

    def sizes(self, budget: float, *, outer_cost: float = 0.0) -> Array:
        """Returns the inner size of each scenario that `simulate` would run.

        Parameters
        ----------
        budget, outer_cost : float
            As in `simulate`.

        Returns
        -------
        ndarray of int
        """
        allowed = Budget(budget, outer_cost)
        self._check(allowed)
        cohorts, count = [], 0
        for cohort in self._cohorts(allowed, 0, allowed.total):
            cohorts.append(cohort)
            count += cohort.n_groups
            checks.at_most("the number of sizes to list", count, MAX_LISTED_SIZES)
        sizes, counts = np.array(cohorts, np.int64).T
        return np.repeat(sizes, counts)

    @abstractmethod
    def _cohort_after(self, budget: Budget, done: int) -> Cohort:
        """Returns the size of the scenario after `done` of them, and how many in a row have it."""

    def _cohorts(self, budget: Budget, done: int, amount: Cost) -> Iterator[Cohort]:
        while True:
            size, count = self._cohort_after(budget, done)
            count = min(count, budget.affords(amount, size))
            if count == 0:
                return
            yield Cohort(size, count)
            done += count
            amount -= budget.cost(size * count, count)

    def _least_budget(self, budget: Budget) -> Cost:
        return budget.cost(sum(self._cohort_after(budget, done).size for done in (0, 1)), 2)

    def _next_round(self, budget: Budget, progress: Progress) -> Round | None:
        return self._continuation(budget, progress, progress.n_groups)

    def _continuation(self, budget: Budget, progress: Progress, done: int) -> Round | None:
        """Returns the next round of a stage that has `done` scenarios so far."""
        next_one = budget.cost(self._cohort_after(budget, done).size, 1)
        needed = next_one if done else self._least_budget(budget)
        amount = budget.until_next_pause(progress.spent(budget), needed)
        cohorts = list(self._cohorts(budget, done, amount))
        return Round(cohorts, weight=None if done else 1.0) if cohorts else None


@dataclass(frozen=True)
class Fixed(Schedule):
    """Every scenario gets `n` inner draws.

    Parameters
    ----------
    n : int
        The inner size, which must be at least 2.

    Notes
    -----
    For normal effects and no `outer_cost`, the best size is about 1 + within / between.

    References
    ----------
    The manual: "Designs" in docs/methods/simulating.md.

    Examples
    --------
    >>> varce.Fixed(3).sizes(10).tolist()
    [3, 3, 3]
    """

    n: int
    _extends = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", checks.whole("n", self.n, 2))

    def _cohort_after(self, budget: Budget, done: int) -> Cohort:
        return Cohort(self.n, _ENDLESS)


@dataclass(frozen=True)
class Growing(Schedule):
    """Scenario k gets ceil(k ** alpha) draws: the schedule of two-timescale ANOVA.

    Parameters
    ----------
    alpha : float
        The exponent, from 1e-6 to 10.

    Notes
    -----
    The sizes grow past the best one, so the error falls more slowly than 1 / sqrt(budget).

    References
    ----------
    Abdulla, M. S. and Ramprasath, L. (2019). ANOVA with two timescale stochastic approximation for
    estimating variance of conditional expectation. Working paper IIMK/WPS/357/ITS/2019/01, IIM
    Kozhikode.

    Examples
    --------
    >>> varce.Growing().sizes(12).tolist()
    [1, 2, 2, 3, 3]
    """

    alpha: float = 0.51

    def __post_init__(self) -> None:
        alpha = checks.positive("alpha", self.alpha)
        if not _LEAST_ALPHA <= alpha <= _MOST_ALPHA:
            raise ValueError(f"alpha must lie between 1e-6 and 10; got {alpha!r}")
        object.__setattr__(self, "alpha", alpha)

    def _cohort_after(self, budget: Budget, done: int) -> Cohort:
        size = math.ceil((done + 1) ** self.alpha)
        if MAX_BUDGET**self.alpha <= size:
            return Cohort(size, _ENDLESS)
        last = int(size ** (1 / self.alpha))
        # The root is rounded, so it can miss the last k of this size.
        while (last + 1) ** self.alpha <= size:
            last += 1
        while last**self.alpha > size:
            last -= 1
        return Cohort(size, last - done)


@dataclass(frozen=True)
class SquareRoot(Schedule):
    """As many inner draws as scenarios, or as nearly as the budget allows.

    Notes
    -----
    It is a rule to compare with. Its error falls only as the fourth root of the budget.

    References
    ----------
    The manual: "Designs" in docs/methods/simulating.md.

    Examples
    --------
    >>> varce.SquareRoot().sizes(17).tolist()
    [4, 4, 4, 4]
    """

    def _cohort_after(self, budget: Budget, done: int) -> Cohort:
        total, cost = float(budget.total), float(budget.outer_cost)
        # Just above the root of n (n + outer_cost) = budget, in a form that cannot cancel.
        size = 1 + int(2 * total / (cost + math.sqrt(cost * cost + 4 * total))) if total else 2
        while size > 2 and budget.affords(budget.total, size) < size:
            size -= 1
        return Cohort(max(size, 2), _ENDLESS)
