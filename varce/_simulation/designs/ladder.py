"""The stages of a tuned design, and the limits that keep it from hiding rare scenarios.

Until a rare scenario is drawn, `between` looks small and the best inner size looks large; and a
large size leaves too few scenarios to draw one. So a run first scouts, with many scenarios of
two draws, and its size may then rise only by steps. Each step reveals fainter scenarios.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

from varce._simulation.engine.budget import Budget, Cost
from varce._simulation.engine.progress import Progress

_SCOUTING_SHARE = 1 / 32  # Of the budget. Wasted altogether, it adds 1.6% to the error.
_FEW_SCOUTS = 500  # A share that pays for fewer is doubled.
_EXPLORING_SHARE = 1 / 8
_SCOUT_SIZE = 2
_FIRST_SIZE = 8  # Enough draws in a row to see whether they depend on each other.
_FOOT = 6  # The size from which the steps rise.
# The last stage's size is at most this times the root of the spending.
_CEILING = 3.2
# With `rtol`, the run is planned as if it would spend this over rtol squared. It then scouts
# about half as many scenarios as normal effects would need in any case.
_PLANNED_FOR_RTOL = 250
# A run of s stages spends 1 / (this times s squared) of its budget on the first.
_FIRST_STAGE_DIVISOR = 3
# A stage that would add less than this share of the spending is joined to the next.
_LEAST_GROWTH = Fraction(1, 5)
_NO_WEIGHT = 1e-12  # What rounding leaves over, once the last stage has taken its weight.
# While a run may still stop, later stages are taken to be at most this many times as large.
_HORIZON = 64


class StageBudget(NamedTuple):
    """The part of the budget that the next stage is to spend, and its place on the ladder."""

    amount: Cost
    later: float  # What is then left.
    unassigned: float  # The weight that no stage has yet.
    first_size: int
    largest: float  # Inner size.
    scouting: bool
    exploring: bool

    @property
    def horizon(self) -> float:
        """The amount that the largest stage is taken to spend."""
        return max(float(self.amount), min(self.later, _HORIZON * float(self.amount)))

    def weight(self, regret: float) -> float:
        """Returns the stage's weight, as if it had spent amount / regret in the best way."""
        amount = float(self.amount)
        return self.unassigned * amount / (amount + regret * self.later)


def next_stage_budget(budget: Budget, progress: Progress, stages: int | None) -> StageBudget | None:
    """Returns the next stage's part of the budget, or None once it is all spent."""
    spent, unassigned = progress.spent(budget), 1 - math.fsum(progress.weights)
    if unassigned < _NO_WEIGHT or budget.total - spent < least_stage(budget):
        return None
    ladder = Ladder(budget)
    marks = ladder.marks(stages)
    end = next((mark for mark in marks if mark - spent >= _LEAST_GROWTH * mark), budget.total)
    largest = ladder.largest_size(end)
    if stages is None and (scouting := ladder.scouting_due(progress.n_groups, spent, end)):
        end, largest = spent + scouting, ladder.scout_size
    return StageBudget(
        amount=end - spent,
        later=float(budget.total - end),
        unassigned=unassigned,
        first_size=ladder.first_size,
        largest=largest,
        scouting=largest == ladder.scout_size,
        exploring=ladder.is_exploring(end),
    )


def least_stage(budget: Budget) -> Cost:
    """Returns the cost of two scenarios of two draws."""
    return budget.cost(4, 2)


def planned_spending(budget: Budget) -> float:
    """Returns what a run is taken to spend, before it knows whether it can stop early."""
    if budget.rtol is None:
        return float(budget.total)
    wanted = _PLANNED_FOR_RTOL / budget.rtol / budget.rtol
    return min(float(budget.total), max(wanted, float(budget.least_mark)))


class Ladder:
    def __init__(self, budget: Budget) -> None:
        self._budget, self._planned = budget, planned_spending(budget)
        # The best size grows as the root of a scenario's cost, and so does every limit here.
        self._scale = math.sqrt(1 + budget.outer_cost)
        self.scout_size = int(_SCOUT_SIZE * self._scale)
        self.first_size = int(_FIRST_SIZE * self._scale)
        scouts = budget.affords(Fraction(_SCOUTING_SHARE * self._planned), self.scout_size)
        self._share = _SCOUTING_SHARE * (2 if scouts < _FEW_SCOUTS else 1)

    def marks(self, most: int | None) -> list[Cost]:
        """Returns the spending at which each of at most so many stages ends."""
        budget = self._budget
        if most is None or most >= len(budget.marks):
            return budget.marks
        first = max(self._planned / (_FIRST_STAGE_DIVISOR * most**2), float(budget.marks[0]))
        growth = (float(budget.total) / first) ** (1 / max(most - 1, 1))
        return [*(int(first * growth**stage) for stage in range(most - 1)), budget.total]

    def largest_size(self, end: Cost) -> float:
        """Returns the limit for a stage that ends at this spending, as a power of it."""
        planned = max(self._planned, float(end))
        if end <= self._share * planned:
            return self.scout_size
        climbed = 1 - math.log(end / planned, self._share)
        return self._scale * _FOOT * (_CEILING * math.sqrt(planned) / _FOOT) ** climbed

    def is_exploring(self, end: Cost) -> bool:
        """Whether it is too early to give up on an output that has shown no `between` yet."""
        return end <= _EXPLORING_SHARE * self._planned

    def scouting_due(self, n_groups: int, spent: Cost, end: Cost) -> Cost:
        """Returns what a run that has outgrown its plan spends on scouting anew. Often 0."""
        budget = self._budget
        share = Fraction(self._share * max(self._planned, float(end)))
        wanted = budget.affords(share, self.scout_size)
        missing = wanted - n_groups
        amount = budget.cost(missing * self.scout_size, missing)
        overdue = spent >= share and missing > max(n_groups, 1)
        return amount if overdue and 4 * amount <= budget.total - spent else 0
