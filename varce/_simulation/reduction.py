"""Reduces the draws of a block to what the planner takes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from varce._core import Rejected, Tally
from varce._simulation.independence import Evidence
from varce._tallying import OpenGroup, explain, tally_block
from varce._types import Array

DRAWS = "the draws from inner"


class Reduction(NamedTuple):
    tallies: list[Tally]  # One for each cohort of the block.
    evidence: Evidence | None  # None if the block was not inspected.
    seeded: bool = True  # Whether both callbacks used their generator.


def tally_table(draws: Array, method: str, start: int) -> Tally:
    """`draws` has a row for each scenario, and follows `start` earlier draws."""
    try:
        return tally_block(draws, draws.shape[1], method, start)
    except Rejected as rejection:
        raise explain(rejection, DRAWS) from None


def tally_pieces(pieces: Iterable[Array], method: str, start: int) -> Tally:
    """For one scenario, with too many draws to hold at once."""
    group = OpenGroup()
    for piece in pieces:
        group.extend(piece)
    try:
        return group.tally(method, start)
    except Rejected as rejection:
        raise explain(rejection, DRAWS) from None
