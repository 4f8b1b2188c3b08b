"""Reduces the draws of a block to what the planner takes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

from varce._core import Tally
from varce._simulation.frugal.sample import Sample
from varce._simulation.frugal.sums import UnitSums
from varce._simulation.model.draws import Draws, Names, title
from varce._simulation.model.fingerprint import Fingerprint
from varce._simulation.model.habits import Habit
from varce._simulation.model.independence import Evidence
from varce._tallying import OpenGroup, explained, tally_block

DRAWS = "the draws from inner"


class Reduction(NamedTuple):
    names: Names
    tallies: Sequence[Sequence[Tally]]  # For each cohort of the block, one for each output.
    evidence: Sequence[Evidence] = ()  # For each inspected output, if the block was inspected.
    seeded: bool = True  # Whether both callbacks used their generator.
    # From Frugal: each output's sums if the block was coupled or guided, and some of its units.
    sums: Sequence[UnitSums] = ()
    sample: Sample | None = None
    habits: Sequence[Habit] = ()
    fingerprint: Fingerprint | None = None  # Of the draws, if the block was to be a witness.


def tally_draws(draws: Draws, method: str, start: int) -> list[Tally]:
    """Each table has a row for each scenario, and follows `start` earlier draws."""
    tallies = []
    for output, table in enumerate(draws.tables):
        with explained(title(draws.names, output, DRAWS)):
            tallies.append(tally_block(table, table.shape[1], method, start))
    return tallies


def tally_pieces(first: Draws, rest: Iterable[Draws], method: str, start: int) -> list[Tally]:
    """For one scenario, with too many draws to hold at once."""
    groups, tallies = [OpenGroup() for _ in first.tables], []
    for piece in chain([first], rest):
        for group, table in zip(groups, piece.in_order(first.names).tables, strict=True):
            group.extend(table)
    for output, group in enumerate(groups):
        with explained(title(first.names, output, DRAWS)):
            tallies.append(group.tally(method, start))
    return tallies
