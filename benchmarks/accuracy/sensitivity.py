"""The study of `sensitivity`, beside SALib's `rbd_fast` on the same runs."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from runner import Runner, print_table
from scipy import special, stats

import varce

Rng = np.random.Generator
PI4 = np.pi**4


class Function(NamedTuple):
    """Of inputs that are uniform on (0, 1), and of one standard normal draw."""

    model: Callable[[np.ndarray, np.ndarray], np.ndarray]
    betweens: np.ndarray | list[float]
    total: float

    @property
    def indices(self) -> np.ndarray:
        return np.divide(self.betweens, self.total)


def ishigami(u: np.ndarray, z: np.ndarray) -> np.ndarray:
    x = np.pi * (2 * u.T - 1)
    return np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2


def product(
    factors: Callable[[np.ndarray], np.ndarray], variances: np.ndarray, noise: float = 0
) -> Function:
    """Of factors with a mean of 1 and these variances, and lognormal noise of this variance."""

    def model(u: np.ndarray, z: np.ndarray) -> np.ndarray:
        return factors(u).prod(axis=1) * lognormal(z, np.log1p(noise) ** 0.5)

    return Function(model, variances, np.prod(1 + variances) * (1 + noise) - 1)


def lognormal(z: np.ndarray, spread: np.ndarray | float) -> np.ndarray:
    return np.exp(spread * z - np.square(spread) / 2)


G, SPREADS = np.array([0, 1, 4.5, 9, 99, 99, 99, 99]), np.array([0.6, 0.3, 0])
FUNCTIONS = {
    "ishigami": Function(
        ishigami, [(1 + PI4 / 50) ** 2 / 2, 49 / 8, 0], 49 / 8 + PI4 / 50 + PI4**2 / 1800 + 0.5
    ),
    "g": product(lambda u: (abs(4 * u - 2) + G) / (1 + G), 1 / (3 * (1 + G) ** 2)),
    "noisy": Function(
        lambda u, z: special.ndtri(u) @ [2, 1, 0.5, 0] + 1.5 * z, [4, 1, 0.25, 0], 7.5
    ),
    "step": Function(
        lambda u, z: 4 * (u[:, 0] > 0.9) + 2 * u[:, 1] + z, [1.44, 1 / 3, 0, 0], 2.44 + 1 / 3
    ),
    "skewed": product(
        lambda u: lognormal(special.ndtri(u), SPREADS), np.expm1(SPREADS**2), np.expm1(0.09)
    ),
}
# The strata and the upper limit were mended after the first three and `heavy`, and not the rest.
OTHERS = {
    "fast": Function(
        lambda u, z: np.sin(2 * np.pi * u * [25, 6, 1]) @ [1, 0.4, 0.5] + z / 2,
        [0.5, 0.08, 0.125],
        0.955,
    ),
    "sawtooth": Function(
        lambda u, z: (u * [7, 40, 0] % 1) @ [3, 2, 0] + z, [0.75, 1 / 3, 0], 1.75 + 1 / 3
    ),
    "faint": Function(
        lambda u, z: np.cos(2 * np.pi * u * [12, 3]) @ [0.25, 0.15] + z, [0.03125, 0.01125], 1.0425
    ),
    "rare": Function(
        lambda u, z: 6 * (u[:, 0] < 0.02) + (u[:, 1] > 0.5) + z, [0.7056, 0.25, 0], 1.9556
    ),
    "binary": Function(
        lambda u, z: special.ndtr(z) < 0.4 * u[:, 0] * u[:, 1], [1 / 300, 1 / 300, 0], 0.09
    ),
    "uneven": Function(lambda u, z: u[:, 0] + 2 * u[:, 1] ** 4 * z, [1 / 12, 0, 0], 1 / 12 + 4 / 9),
    "spike": Function(
        lambda u, z: 8 * (abs(u[:, 0] - 0.37) < 0.005) + 2 * u[:, 1],
        [0.6336, 1 / 3],
        0.6336 + 1 / 3,
    ),
    "heavy": Function(
        lambda u, z: np.exp(special.ndtri(u[:, 0])) + 2 * special.ndtri(u[:, 1]),
        [np.e * np.expm1(1), 4],
        np.e * np.expm1(1) + 4,
    ),
    "three_way": Function(lambda u, z: (u[:, -3:] - 0.5).prod(axis=1), [0] * 12, 12.0**-3),
    "many": Function(
        lambda u, z: u @ (0.85 ** np.arange(30)),
        0.7225 ** np.arange(30) / 12,
        sum(0.7225 ** np.arange(30)) / 12,
    ),
}
EVERY_FUNCTION = FUNCTIONS | OTHERS
LIMITS = {False: (0.85, 1.05), True: (0.62, 0.8)}  # Of the geometric mean and of the worst.


def rbd_fast(values: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """SALib's estimates, without the bootstrap that its `analyze` adds to them."""
    from SALib.analyze.rbd_fast import compute_first_order, permute_outputs, unskew_S1

    firsts = (compute_first_order(permute_outputs(column, values), 10) for column in inputs.T)
    return np.array([unskew_S1(first, 10, values.size) for first in firsts])


def trial(rng: Rng, name: str, runs: int, sampler: str = "random") -> np.ndarray:
    """By input: SALib's error; then varce's, its coverage and its cautions, in both modes."""
    function = EVERY_FUNCTION[name]
    truth, found = function.indices, []
    if sampler == "random":
        u = rng.random((runs, truth.size))
    else:
        u = getattr(stats.qmc, sampler)(truth.size, seed=rng).random(runs)
    values = function.model(u, rng.standard_normal(runs)).astype(float)
    for independent in (False, True):
        result = varce.sensitivity(values, u, independent=independent)
        low, high = result.confidence_interval()
        found += [
            result.first_order - truth,
            (low <= truth) & (truth <= high),
            [bool(result.cautions)] * truth.size,
        ]
    return np.concatenate([rbd_fast(values, u) - truth, *found])


def _row(
    run: Runner, name: str, runs: int, sampler: str = "random"
) -> tuple[list[str], list[float]]:
    theirs, *ours = run(500, trial, name, runs, sampler).reshape(
        7, len(EVERY_FUNCTION[name].indices), -1
    )
    cells, ratios = [f"`{name}`", f"{np.sqrt((ours[0] ** 2).mean()):.4f}"], []
    silent = 0
    for errors, covered, cautioned in (ours[:3], ours[3:]):
        silent = max(silent, ((1 - covered) * (1 - cautioned)).mean(axis=1).max())
        ratios.append(np.sqrt((errors**2).mean() / (theirs**2).mean()))
        cells += [f"{ratios[-1]:.2f}", f"{100 * covered.mean(axis=1).min():.1f}"]
    return [*cells, f"{100 * ours[2].mean():.0f}", f"{100 * silent:.1f}"], ratios


def study(run: Runner, figures: Path) -> None:
    header = [
        "Function",
        "RMSE",
        "Over SALib's",
        "Least coverage, %",
        "Independent: over SALib's",
        "Coverage",
        "Cautioned, %",
        "Most misses with no caution, %",
    ]
    for runs in (2000, 200, 20_000):
        rows, ratios = zip(*(_row(run, name, runs) for name in FUNCTIONS), strict=True)
        print_table(f"Sensitivity from {runs:,} random runs", header, rows)
        for (independent, limits), each in zip(LIMITS.items(), np.transpose(ratios), strict=True):
            found = stats.gmean(each), each.max()
            missed = ": MISSED" * bool(runs == 2000 and np.greater(found, limits).any())
            print(f"\n{independent=}: geometric mean {found[0]:.3f}, worst {found[1]:.3f}{missed}")
    print_table(
        "Other functions, 2,000 runs", header, [_row(run, name, 2000)[0] for name in OTHERS]
    )
    for sampler in ("LatinHypercube", "Sobol"):
        print_table(
            f"{sampler}, 2,048 runs",
            header,
            [_row(run, name, 2048, sampler)[0] for name in (*FUNCTIONS, "many", "three_way")],
        )
