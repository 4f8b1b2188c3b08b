"""Tells one model from another by running a stored block again."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from varce._core import Tally
from varce._simulation.blocks import Block
from varce._simulation.frugal.recipe import Recipe
from varce._simulation.progress import load_cohorts
from varce._simulation.reduction import Reduction
from varce._storage import stored_count, stored_number

_ROUNDING = 1e-6  # Of the draws' spread: what another machine's arithmetic may change.
_LAST_DIGITS = 1e-14  # The same, of their mean.


class Outcome(NamedTuple):
    """What a block's draws of one output came to. Each figure is in their own unit."""

    mean: float
    spread_between: float
    spread_within: float

    @staticmethod
    def of(tallies: Iterable[Tally]) -> Outcome:
        contents = [tally.export() for tally in tallies]
        rows = [(each.pivot, row) for each in contents for row in each.rows]
        means = [pivot + row.mean for pivot, row in rows]
        between = sum(row.dd / row.count for _, row in rows)
        within = sum(row.squares / row.size for _, row in rows)
        return Outcome(
            mean=sum(mean / len(means) for mean in means),
            spread_between=math.sqrt(between) + (max(means) - min(means)),
            spread_within=math.sqrt(max(within, 0)),
        )

    @property
    def spread(self) -> float:
        return self.spread_between + self.spread_within

    def matches(self, other: Outcome) -> bool:
        slack = _ROUNDING * self.spread + _LAST_DIGITS * abs(self.mean)
        return all(abs(mine - theirs) <= slack for mine, theirs in zip(self, other, strict=True))


class Witness(NamedTuple):
    block: Block
    outcomes: dict[str, Outcome]  # By the repr of the output's name.
    seeded: bool  # If not, even the same model need not give the same outcomes.

    @staticmethod
    def of(block: Block, reduction: Reduction) -> Witness:
        outcomes = map(Outcome.of, zip(*reduction.tallies, strict=True))
        names = map(repr, reduction.names or [None])
        return Witness(block, dict(zip(names, outcomes, strict=True)), reduction.seeded)

    @property
    def varies(self) -> bool:
        return any(outcome.spread for outcome in self.outcomes.values())

    def matches(self, reduction: Reduction) -> bool:
        now = Witness.of(self.block, reduction).outcomes
        same_outputs = now.keys() == self.outcomes.keys()
        return same_outputs and all(self.outcomes[name].matches(now[name]) for name in now)

    def dump(self) -> dict[str, Any]:
        outcomes = {name: outcome._asdict() for name, outcome in self.outcomes.items()}
        recipe = self.block.recipe and self.block.recipe.dump()
        return self.block._asdict() | {
            "recipe": recipe,
            "outcomes": outcomes,
            "seeded": self.seeded,
        }

    @staticmethod
    def load(stored: Any) -> Witness:
        """Call this inside `reading`."""
        block = Block(
            round=stored_count(stored["round"]),
            number=stored_count(stored["number"]),
            cohorts=load_cohorts(stored["cohorts"]),
            start=stored_count(stored["start"]),
            recipe=None if stored["recipe"] is None else Recipe.load(stored["recipe"]),
        )
        if not block.cohorts:
            raise ValueError("its witness has no draws")
        outcomes = {
            name: Outcome._make(stored_number(outcome[field]) for field in Outcome._fields)
            for name, outcome in stored["outcomes"].items()
        }
        return Witness(block, outcomes, bool(stored["seeded"]))


def better_witness(witness: Witness | None, block: Block, reduction: Reduction) -> Witness:
    """The first block whose draws vary, since all models of a rare event give zeros alike."""
    if witness is not None and witness.varies:
        return witness
    candidate = Witness.of(block, reduction)
    return candidate if witness is None or candidate.varies else witness
