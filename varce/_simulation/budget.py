"""What a simulation may spend, in exact arithmetic so that it is never exceeded."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any, TypeAlias

from varce import _checks

Cost: TypeAlias = int | Fraction
Run: TypeAlias = tuple[int, int]  # An inner size, and a number of scenarios that have it.

_FIRST_GROUPS, _FIRST_SIZE = 16, 6  # The least that a first round should be able to afford.
_MOST_HALVINGS = 7


def _exact(number: float) -> Cost:
    return int(number) if number.is_integer() else Fraction(number)


class Budget:
    def __init__(self, budget: Any, outer_cost: Any, stops_early: bool = False) -> None:
        self.total = _exact(_checks.cost("budget", budget))
        self.outer_cost = _exact(_checks.cost("outer_cost", outer_cost))
        #: The spending at which each round ends. A run that may stop early has more of them.
        self.marks = [self.total]
        least = _FIRST_GROUPS * (_FIRST_SIZE + self.outer_cost)
        growth = math.sqrt(2) if stops_early else 2
        while (mark := int(self.marks[0] / growth)) >= least:
            if len(self.marks) > _MOST_HALVINGS and not stops_early:
                break
            self.marks.insert(0, mark)

    def cost(self, n_obs: int, n_groups: int) -> Cost:
        return n_obs + self.outer_cost * n_groups

    def affords(self, amount: Cost, size: int) -> int:
        """The number of scenarios of one size that an amount pays for."""
        return int(amount // (size + self.outer_cost))

    def until_next_mark(self, spent: Cost, needed: Cost) -> Cost:
        """What is left up to the first mark that leaves at least `needed`, or else 0."""
        return next((mark - spent for mark in self.marks if mark - spent >= needed), 0)
