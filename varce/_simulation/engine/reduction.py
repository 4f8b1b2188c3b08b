"""Reduces the draws of a block to what the planner takes."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from varce._base.types import Floats
from varce._core import Tally
from varce._oneway.tallies.tallying import OpenGroup, explained, tally_block
from varce._report.cautions import Caution
from varce._simulation.engine.antithetic import NO_PAIRS
from varce._simulation.engine.sample import Sample
from varce._simulation.model.draws import Draws, Names, title
from varce._simulation.model.fingerprint import Fingerprint
from varce._simulation.model.independence import Evidence

DRAWS = "the draws from inner"


class StageSums(Protocol):
    """The sums of one output in a stage whose scenarios are not independent groups."""

    def plus(self, later: Any) -> Self: ...


class Reduction(NamedTuple):
    names: Names
    tallies: Sequence[Sequence[Tally]]  # For each cohort of the block, one for each output.
    evidence: Sequence[Evidence] = ()  # For each inspected output, if the block was inspected.
    seeded: bool = True  # Whether both callbacks used their generator.
    sums: Sequence[StageSums] = ()  # For each output, if the tallies are not the estimate.
    sample: Sample | None = None
    habits: Sequence[Caution] = ()
    fingerprint: Fingerprint | None = None  # Of the draws, if the block was to be a witness.
    pairs: Floats = NO_PAIRS  # Of scenarios that could be antithetic, if any were wanted.


def tally_draws(draws: Draws, method: str, start: int) -> list[Tally]:
    """Returns a tally for each output's table, which follows `start` earlier draws."""
    tallies = []
    for output, table in enumerate(draws.tables):
        with explained(title(draws.names, output, DRAWS)):
            tallies.append(tally_block(table, table.shape[1], method, start))
    return tallies


def tally_pieces(first: Draws, rest: Iterable[Draws], method: str, start: int) -> list[Tally]:
    """Returns each output's tally of one scenario, with too many draws to hold at once."""
    groups, tallies = [OpenGroup() for _ in first.tables], []
    for piece in chain([first], rest):
        for group, table in zip(groups, piece.in_order(first.names).tables, strict=True):
            group.extend(table)
    for output, group in enumerate(groups):
        with explained(title(first.names, output, DRAWS)):
            tallies.append(group.tally(method, start))
    return tallies


def fingerprint_of(calls: Sequence[Draws]) -> Fingerprint:
    """Returns the fingerprint of these draws, with each output under the repr of its name."""
    names = calls[0].names
    by_output = zip(*(draws.in_order(names).tables for draws in calls), strict=True)
    columns = [np.concatenate(tables, axis=None) for tables in by_output]
    return Fingerprint.of(
        dict(zip(map(repr, names or [None]), columns, strict=True)), len(columns[0])
    )


def tables_of(names: Names, draws: Floats, size: int) -> Draws:
    """Returns the values of some runs, which have a row for each output, as tables of draws."""
    return Draws(names, [row.reshape(-1, size) for row in draws])
