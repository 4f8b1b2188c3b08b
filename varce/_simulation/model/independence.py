"""Looks in a few of the draws for the habits that make them depend on each other.

Each test adds terms that lie within about 1 of their mean, and that are independent whenever a
scenario's draws are, whatever their distribution. Bernstein's inequality then bounds the
probability of a false alarm. See "Checks on the draws" in docs/methods/simulating.md.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Annotated, NamedTuple, TypeAlias

import numpy as np

from varce._base.fields import Finite, NonNegative, Stored
from varce._base.types import Array, Floats
from varce._report.cautions import Caution

MOST_DRAWS = 2048  # Inspected in one call of the model.
# Seven tails can raise an alarm, so sound draws do in at most 7 runs of 3,500.
_ALARM = math.log(3500)
_MOST_COMPARISONS = 200  # Between calls, in a run with the most rounds.
_WINDOW = 8  # Neighbouring draws that give one term.
_PATTERN = 128  # The signs by which a call's noise is recognised.

_SHARED = Caution(
    "shared noise",
    "The scenarios in one call of inner share their noise, which biases between. Draw fresh "
    "noise for every scenario, in shape (len(scenarios), n) and not (n,).",
)
_ANTITHETIC = Caution(
    "antithetic",
    "The draws for a scenario look antithetic, or otherwise negatively correlated, which makes "
    "between too small. Average each antithetic pair, and return that average as one draw.",
)
_CHAIN = Caution(
    "chain",
    "The draws for a scenario are positively correlated, as the successive values of one chain "
    "are, which makes between too large. Start an independent chain for each draw.",
)
_SAME_NOISE = Caution(
    "same noise",
    "Different calls of inner give the same noise, as a fixed seed of its own would, so neither "
    "the estimate nor its error holds. Take every random number, or the model's seed, from rng.",
)
_SAME_SCENARIOS = Caution(
    "same scenarios",
    "Different calls of outer give the same scenarios, as a fixed seed of its own would, so there "
    "are far fewer of them than the error assumes. Take every random number from rng.",
)
_ORDERED = Caution(
    "ordered",
    "outer gives its scenarios in some order, in a container that Frugal cannot shuffle, so those "
    "of a pair are alike and between is too small. Shuffle them, or pass Frugal(couple=False).",
)
_REPEATED = Caution(
    "repeated draw",
    "One call of inner gives the same draw n times for a scenario, though separate calls differ, "
    "which makes between too large. Make every draw afresh from rng.",
)
_UNSEEDED = Caution(
    "unseeded",
    "The model ran in other processes and did not use rng. Copies of the global np.random, or of "
    "a generator of its own, give duplicate draws there. Take every random number, or the "
    "model's seed, from rng.",
)


class Score(NamedTuple):
    """A sum of terms of mean 0, and its variance."""

    total: Finite = 0.0
    variance: NonNegative = 0.0

    def plus(self, other: Score) -> Score:
        return Score(self.total + other.total, self.variance + other.variance)

    @property
    def surprise(self) -> float:
        """Minus the logarithm of Bernstein's bound."""
        return self.total**2 / (2 * (self.variance + abs(self.total) / 3)) if self.total else 0.0

    @property
    def agreement(self) -> float:
        """The same for the upper tail alone."""
        return self.surprise if self.total > 0 else 0.0


class Variation(NamedTuple):
    """Pairs of draws for one scenario, and how many of them differed."""

    pairs: int = 0
    differing: int = 0

    def plus(self, other: Variation) -> Variation:
        return Variation(self.pairs + other.pairs, self.differing + other.differing)


def _dump_signs(signs: tuple[int, ...]) -> str:
    return "".join("-0+"[sign + 1] for sign in signs)


def _load_signs(text: str) -> tuple[int, ...]:
    if len(text) != _PATTERN:
        raise ValueError("a pattern of signs has the wrong length")
    return tuple("-0+".index(sign) - 1 for sign in text)


_Signs: TypeAlias = Annotated[tuple[int, ...], Stored(dump=_dump_signs, load=_load_signs)]
_ADDED = ("shared", "mirrored", "ordered", "neighbours", "halves", "in_call", "across_calls")


class Evidence(NamedTuple):
    """From one call of the model, or from all the inspected calls so far."""

    shared: Score = Score()  # Between scenarios, in one call.
    mirrored: Score = Score()  # The same, for noise that some scenarios take with the other sign.
    ordered: Score = Score()  # Between the orders of two pools that could not be shuffled.
    neighbours: Score = Score()  # Between a scenario's successive draws.
    halves: Score = Score()  # Between the two halves of its draws.
    repeated: Score = Score()  # Between the two calls that agree best.
    patterns: tuple[_Signs, ...] = ()  # Of the last two calls: shapes often alternate.
    own_scenarios: Finite | None = None  # The checksum of the last that did not come from rng.
    same_scenarios: bool = False
    unseeded: bool = False  # Whether a worker process drew without rng.
    in_call: Variation = Variation()
    across_calls: Variation = Variation()

    def followed_by(self, later: Evidence) -> Evidence:
        """Returns this evidence combined with that of one later call."""
        agreements = [_symmetric(np.multiply(each, later.patterns[0])) for each in self.patterns]
        same = later.own_scenarios is not None and self.own_scenarios == later.own_scenarios
        return Evidence(
            **{name: getattr(self, name).plus(getattr(later, name)) for name in _ADDED},
            repeated=max([self.repeated, *agreements], key=lambda score: score.agreement),
            patterns=(*self.patterns, *later.patterns)[-2:],
            own_scenarios=later.own_scenarios,
            same_scenarios=self.same_scenarios or same,
            unseeded=self.unseeded or later.unseeded,
        )

    def cautions(self, n_inspected: int = 1) -> Iterator[Caution]:
        """Yields a caution for each habit found. `n_inspected` outputs share the false alarms."""
        alarm = _ALARM + math.log(n_inspected)
        if self.ordered.agreement > alarm:
            yield _ORDERED
        # How many would differ within calls, and the same across them, if both were alike.
        inside, across = self.in_call, self.across_calls
        expected = inside.pairs * across.differing / max(across.pairs, 1)
        if not inside.differing and min(expected, across.differing) > 2 * alarm:
            yield _REPEATED
        # Each habit leaves a fainter trace in the others' tests.
        serial = max(self.neighbours, self.halves, key=lambda score: score.surprise)
        if self.shared.agreement > alarm or self.mirrored.agreement > max(alarm, serial.surprise):
            yield _SHARED
            return  # The other tests take scenarios to be independent.
        if serial.surprise > alarm:
            yield _CHAIN if serial.total > 0 else _ANTITHETIC
        if self.unseeded:
            yield _UNSEEDED
            return
        if self.repeated.agreement > alarm + math.log(_MOST_COMPARISONS):
            yield _SAME_NOISE
        if self.same_scenarios:
            yield _SAME_SCENARIOS


def inspect_draws(draws: Array, by_column: bool = False) -> Evidence:
    """Returns the evidence in a finite table of draws. `by_column` if each column was a call."""
    size = draws.shape[1]
    half = (size + 1) // 2
    rows = draws[: max(MOST_DRAWS // size, 2)]
    table = np.asarray(rows[:, : MOST_DRAWS // 2], np.float64)
    steps = _steps(table)
    later = _steps(np.asarray(rows[:, half : half + MOST_DRAWS // 2], np.float64))
    twice = steps[:, 1::2] * steps[:, :-1:2]  # A scenario's own sign cancels in it.
    variation = Variation(steps.size, int(np.count_nonzero(steps)))
    return Evidence(
        shared=_symmetric(steps[:-1] * steps[1:]),
        mirrored=_symmetric(twice[:-1] * twice[1:]),
        in_call=Variation() if by_column else variation,
        across_calls=variation if by_column else Variation(),
        neighbours=_serial_correlation(table),
        halves=_symmetric(steps[:, : later.shape[1]] * later),
        patterns=(_pattern(np.asarray(draws[:, :1].T, np.float64) if by_column else table),),
    )


def order_score(first: Floats, second: Floats) -> Score:
    """Whether two pools rise and fall together. Each has a row for each quantity."""
    if first.shape != second.shape or not len(first):
        return Score()
    half = first.shape[1] // 2
    signs = [np.nan_to_num(np.sign(x[:, :half] - x[:, half : 2 * half])) for x in (first, second)]
    return _symmetric((signs[0] * signs[1]).mean(axis=0))


def _steps(table: Floats) -> Floats:
    """Returns the sign of the step within each pair of a row. Either sign is as likely."""
    return np.sign(table[:, 1::2] - table[:, :-1:2])


def _symmetric(terms: Floats) -> Score:
    return Score(float(terms.sum()), float((terms * terms).sum()))


def _pattern(table: Floats) -> tuple[int, ...]:
    """Returns the first steps in the order of memory, which a fixed seed repeats in any shape."""
    steps = _steps(table.reshape(1, -1)[:, : 2 * _PATTERN])[0]
    steps[np.arange(1, 2 * steps.size, 2) % table.shape[1] == 0] = 0  # These span two scenarios.
    return (*steps.astype(int).tolist(), *[0] * (_PATTERN - steps.size))


def _serial_correlation(table: Floats) -> Score:
    """Returns each window's lag-1 correlation, less its mean over all orders of that window."""
    m = min(table.shape[1], _WINDOW)
    if m < 3:
        return Score()
    windows = table[:, : table.shape[1] // m * m].reshape(-1, m)
    windows = windows - windows[:, :1]  # So that a large offset leaves no rounding behind.
    z = windows - windows.mean(axis=1, keepdims=True)
    z = z[z.any(axis=1)]
    z /= abs(z).max(axis=1, keepdims=True)
    z /= np.sqrt((z * z).sum(axis=1, keepdims=True))
    fourth = ((z * z) ** 2).sum(axis=1)
    # The mean square has a term for pairs of links that coincide, that touch, and that do not.
    square = (1 - fourth) / m + (2 * (2 * fourth - 1) + (m > 3) * (3 - 6 * fourth)) / (m * (m - 1))
    total = float((z[:, 1:] * z[:, :-1]).sum()) + len(z) / m
    return Score(total, max(float(square.sum()) - len(z) / m**2, 0.0))
