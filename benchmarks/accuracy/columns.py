"""The study of tables whose columns share their noise: false alarms, and trust under sharing."""

from pathlib import Path

import numpy as np
from runner import Runner, print_table

import varce
from varce._input.forms import Contiguous
from varce._oneway.tallies.column_effect import has_column_effect

Rng = np.random.Generator
Shape = tuple[int, int]


def _padded(rng: Rng, shape: Shape) -> np.ndarray:
    """Ragged rows, filled up with NaN."""
    lengths = 1 + rng.geometric(min(3 / shape[1], 1), (shape[0], 1))
    return np.where(np.arange(shape[1]) < lengths, rng.exponential(size=shape), np.nan)


NOISES = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "lognormal": lambda rng, shape: rng.lognormal(0, 2, shape),
    "Cauchy": lambda rng, shape: rng.standard_cauchy(shape),
    "uneven": lambda rng, shape: rng.normal(0, rng.lognormal(0, 2, (shape[0], 1)), shape),
    "0 or 1": lambda rng, shape: rng.random(shape) < 0.5,
    "rare events": lambda rng, shape: rng.random(shape) < 0.02,
    "a fifth missing": lambda rng, shape: np.where(
        rng.random(shape) < 0.2, np.nan, rng.normal(size=shape)
    ),
    "padded": _padded,
}
NULL_SHAPES = (10, 3), (100, 2), (100, 5), (3, 100), (30, 30), (2000, 5)
SHAPES = (10, 5), (100, 2), (100, 5), (30, 100), (10_000, 5)
SHARES = 0.01, 0.03, 0.1, 0.3, 0.9  # Of the noise's variance, which is 1.
BETWEEN = 0.1
TABLES = 100  # In one trial of false alarms, since a table takes less time than a task.


def is_flagged(result: varce.Estimate) -> bool:
    return any("columns differ" in caution for caution in result.cautions)


def false_alarms(rng: Rng, noise: str, shape: Shape) -> list[float]:
    """Calls the test itself, since the other cautions would take most of the time."""
    tables = (Contiguous(NOISES[noise](rng, shape), shape[1]) for _ in range(TABLES))
    return [np.mean([has_column_effect(table) for table in tables])]


def trust(rng: Rng, shape: Shape, share: float) -> list[float]:
    """Whether the interval covers, whether the columns are flagged, and whether either holds."""
    table = rng.normal(0, BETWEEN**0.5, (shape[0], 1)) + rng.normal(0, share**0.5, shape[1])
    result = varce.fit(table + rng.normal(0, (1 - share) ** 0.5, shape))
    low, high = result.confidence_interval()
    covers, flagged = low <= BETWEEN <= high, is_flagged(result)
    return [covers, flagged, covers or flagged]


def study(run: Runner, figures: Path) -> None:
    rows = [
        [noise, *(f"{100 * run(100, false_alarms, noise, s).mean():.2f}" for s in NULL_SHAPES)]
        for noise in NOISES
    ]
    print_table("False alarms, %", ["Noise", *map(_title, NULL_SHAPES)], rows)
    rows = []
    for shape in SHAPES:
        rates = [100 * run(1000, trust, shape, share).mean(axis=1) for share in SHARES]
        rows.append([_title(shape), *("{:.0f}, {:.0f}, {:.0f}".format(*each) for each in rates)])
    print_table("Covered, flagged, either, %", ["Table", *(f"{s:.0%}" for s in SHARES)], rows)


def _title(shape: Shape) -> str:
    return "{:,} x {:,}".format(*shape)
