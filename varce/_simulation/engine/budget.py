"""What a simulation may spend, in exact arithmetic, and how much of it goes into one block."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

from varce._base import checks
from varce._base.fields import AtLeastOne

Cost: TypeAlias = int | Fraction

# The least that a first round should be able to afford.
_FIRST_SCENARIOS, _FIRST_SIZE = 16, 6
MOST_ROUNDS = 8  # Of a simulation that cannot stop early.
DEFAULT_BATCH = 2**17
# By default, so that a slow model can be spread over workers.
_LEAST_BLOCKS, LEAST_BLOCKS_IN_ROUND = 32, 4
MOST_VALUES = 2**22  # Of all outputs in one block, once their number is known.


class Cohort(NamedTuple):
    """Scenarios that follow one another, and have one inner size."""

    size: AtLeastOne
    n_groups: AtLeastOne

    @property
    def n_obs(self) -> int:
        return self.size * self.n_groups


def _exact(number: float) -> Cost:
    return int(number) if number.is_integer() else Fraction(number)


class Budget:
    """What may be spent. `few_rounds` is for a driver whose rounds are expensive to start."""

    def __init__(
        self, budget: Any, outer_cost: Any, rtol: float | None = None, few_rounds: bool = False
    ) -> None:
        self.total = _exact(checks.cost("budget", budget))
        self.outer_cost = _exact(checks.cost("outer_cost", outer_cost))
        self.rtol = rtol
        self.least_mark = self.cost(_FIRST_SCENARIOS * _FIRST_SIZE, _FIRST_SCENARIOS)
        #: The spending at which each round ends. With `rtol` there are more, and closer together.
        self.marks = [self.total]
        growth = 2 if rtol is None else math.sqrt(2)
        while (mark := int(self.marks[0] / growth)) >= self.least_mark:
            if rtol is None and len(self.marks) == MOST_ROUNDS:
                break
            self.marks.insert(0, mark)
        self._pauses = [self.total] if few_rounds and rtol is None else self.marks

    def cost(self, n_obs: int, n_groups: int) -> Cost:
        return n_obs + self.outer_cost * n_groups

    def affords(self, amount: Cost, size: int, candidates: int = 1) -> int:
        """Returns how many scenarios of one size an amount pays for, with all their candidates."""
        return int(amount // (size + candidates * self.outer_cost))

    def filled(self, amount: Cost, size: int, candidates: int = 1) -> Cohort:
        """Returns two or more scenarios of about this size, which leave little of the amount."""
        count = max(self.affords(amount, size, candidates), 2)
        size = int(Fraction(amount) / count - candidates * self.outer_cost)
        return Cohort(size, self.affords(amount, size, candidates))

    def until_next_pause(self, spent: Cost, needed: Cost) -> Cost:
        """Returns the amount for a round that learns nothing: at least `needed`, or else 0."""
        return next((mark - spent for mark in self._pauses if mark - spent >= needed), 0)


def default_block_cost(cohorts: Sequence[Cohort], budget: Budget, n_outputs: int = 1) -> float:
    cost = sum(budget.cost(cohort.n_obs, cohort.n_groups) for cohort in cohorts)
    most = float(min(budget.total / _LEAST_BLOCKS, cost / LEAST_BLOCKS_IN_ROUND))
    if n_outputs * DEFAULT_BATCH <= MOST_VALUES:
        return most
    return min(most, MOST_VALUES / n_outputs * float(cost / sum(c.n_obs for c in cohorts)))


def even_shares(count: int, most: int) -> Iterator[int]:
    """Returns the sizes of nearly equal parts of `count`, each at most so large."""
    pieces = -(-count // most)
    if 1 < pieces < count:
        pieces += pieces % 2  # An odd block would leave a worker idle.
    return (count * (i + 1) // pieces - count * i // pieces for i in range(pieces))
