"""Long runs that find `between` for the problems that have no closed form."""

from pathlib import Path

import numpy as np
from models import CASES
from runner import Runner, mean_and_error, print_table

PAIRS = 10_000
RUNS = {"basket": 2000, "queue": 2000, "epidemic": 400}


def half_squared_gap(rng: np.random.Generator, name: str) -> list[float]:
    """E[(E[X|Y] - E[X|Y'])^2] / 2, from two independent gaps for each pair of scenarios."""
    problem = CASES[name].problem
    pair = problem.outer(rng, PAIRS), problem.outer(rng, PAIRS)
    product = 0.5
    for seed in rng.integers(2**63, size=2):
        # The same random numbers for both scenarios take most of the noise out of the gap.
        first, second = (problem.inner(np.random.default_rng(seed), y, 1) for y in pair)
        product = product * (first - second)
    return [np.mean(product)]


def study(run: Runner, figures: Path) -> None:
    rows = []
    for name, count in RUNS.items():
        (found,) = run(count, half_squared_gap, name)
        rows.append([f"`{name}`", "{:.6g} ± {:.2g}".format(*mean_and_error(found))])
    print_table("True values", ["Problem", "`between`"], rows)
