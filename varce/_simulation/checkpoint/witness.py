"""Tells one model from another by running a stored block again."""

from __future__ import annotations

from typing import Any, NamedTuple

from varce._simulation.engine.blocks import Block
from varce._simulation.engine.progress import load_cohorts
from varce._simulation.engine.reduction import Reduction
from varce._simulation.frugal.recipe import Recipe
from varce._simulation.model.fingerprint import Fingerprint
from varce._simulation.old_formats import TallyOutcomes
from varce._storage import stored_count


class Witness(NamedTuple):
    block: Block
    draws: Fingerprint | TallyOutcomes
    seeded: bool  # If not, even the same model need not give the same draws.

    def matches(self, reduction: Reduction) -> bool:
        if isinstance(self.draws, TallyOutcomes):
            return self.draws.matches(reduction)
        return self.draws.difference(reduction.fingerprint or Fingerprint()) is None

    def dump(self) -> dict[str, Any]:
        block = {
            name: getattr(self.block, name) for name in ("round", "number", "cohorts", "start")
        }
        key = "outcomes" if isinstance(self.draws, TallyOutcomes) else "fingerprint"
        recipe = self.block.recipe and self.block.recipe.dump()
        return block | {"recipe": recipe, key: self.draws, "seeded": self.seeded}

    @staticmethod
    def load(stored: Any) -> Witness:
        """Call this inside `reading`."""
        block = Block(
            round=stored_count(stored["round"]),
            number=stored_count(stored["number"]),
            cohorts=load_cohorts(stored["cohorts"]),
            start=stored_count(stored["start"]),
            recipe=None if stored["recipe"] is None else Recipe.load(stored["recipe"]),
            witnessed=True,
        )
        if not block.cohorts:
            raise ValueError("its witness has no draws")
        if "outcomes" in stored:
            return Witness(block, TallyOutcomes.load(stored["outcomes"]), bool(stored["seeded"]))
        return Witness(block, Fingerprint.load(stored["fingerprint"]), bool(stored["seeded"]))


def is_settled(witness: Witness | None) -> bool:
    """All models of a rare event give zeros alike, so the witness is the first block to vary."""
    return witness is not None and witness.draws.varies


def better_witness(witness: Witness | None, block: Block, reduction: Reduction) -> Witness | None:
    draws = reduction.fingerprint
    if draws is None or is_settled(witness) or (witness and not draws.varies):
        return witness
    return Witness(block, draws, reduction.seeded)
