"""The studies of `fit_nested`: the coverage of its intervals, and the search for its optimum."""

from pathlib import Path

import numpy as np
from runner import Runner, print_table
from scipy import ndimage, optimize

import varce

Rng = np.random.Generator
# The shape, the variances from the outermost in, the share of rows missing, and the effects' law.
DESIGNS = {
    "20 x 2 x 2": ((20, 2, 2), (1, 1, 1), 0, "normal"),
    "20 x 2 x 2, small effects": ((20, 2, 2), (0.1, 0.05, 1), 0, "normal"),
    "3 x 5 x 5, a dominant site": ((3, 5, 5), (10, 1, 1), 0, "normal"),
    "20 x 2 x 2, a fifth missing": ((20, 2, 2), (1, 1, 1), 0.2, "normal"),
    "20 x 2 x 2, small effects, a fifth missing": ((20, 2, 2), (0.1, 0.05, 1), 0.2, "normal"),
    "3 x 5 x 5, a dominant site, a fifth missing": ((3, 5, 5), (10, 1, 1), 0.2, "normal"),
    "2 x 3 x 3 x 3, half missing": ((2, 3, 3, 3), (0.5, 2, 0.2, 1), 0.5, "normal"),
    "8 x 6 x 20, nine tenths missing": ((8, 6, 20), (0.2, 0.2, 1), 0.9, "normal"),
    "20 x 2 x 2, exponential": ((20, 2, 2), (1, 1, 1), 0, "exponential"),
    "200 x 3 x 3, exponential": ((200, 3, 3), (1, 1, 1), 0, "exponential"),
}


def layout(
    rng: Rng, shape: tuple[int, ...], variances: tuple[float, ...], law: str = "normal"
) -> tuple[np.ndarray, np.ndarray]:
    """The values of a balanced design with a mean of 0, and a row of labels for each level."""
    values = np.zeros(shape)
    for depth, variance in enumerate(variances, 1):
        effects = getattr(rng, law)(size=shape[:depth]) - (law == "exponential")
        values += variance**0.5 * effects.reshape(shape[:depth] + (1,) * (len(shape) - depth))
    return values.ravel(), np.indices(shape)[:-1].reshape(len(shape) - 1, -1)


def covers(rng: Rng, design: str) -> list[float]:
    """The default interval of each component, of the total and of the mean; then Satterthwaite's
    of the total; and whether the design was taken for a crossed one.
    """
    shape, variances, missing, law = DESIGNS[design]
    values, labels = layout(rng, shape, variances, law)
    kept = rng.permutation(values.size)[: round((1 - missing) * values.size)]
    result = varce.fit_nested(values[kept], list(labels[:, kept]))
    truths = {**dict(zip(result.names, variances, strict=True)), "total": sum(variances), "mean": 0}
    intervals = [result.confidence_interval(parameter=name) for name in truths]
    intervals.append(result.confidence_interval(method="satterthwaite"))
    each = zip(intervals, [*truths.values(), truths["total"]], strict=True)
    crossed = any("crossed" in caution for caution in result.cautions)
    return [*(low <= truth <= high for (low, high), truth in each), crossed]


def unequal(rng: Rng, depth: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """A small design with lone values beside large groups, the lone ones often far out."""
    while True:
        paths = np.arange(rng.integers(2, 6))[:, None]
        for _ in range(depth - 1):
            paths = paths.repeat(rng.choice([1, 1, 1, 2, 4], len(paths)), axis=0)
            paths = np.column_stack([paths, np.arange(len(paths))])
        sizes = rng.choice([1, 1, 1, 2, 9], len(paths))
        counts = [*(len(set(column)) for column in paths.T), sizes.sum()]
        if min(np.diff(counts)) > 0 and sizes.sum() <= 45:
            break
    columns = list(paths.repeat(sizes, axis=0).T)
    values = rng.normal(size=sizes.sum())
    for column in columns:
        lone = np.bincount(column) <= 2
        values += (rng.normal(size=lone.size) * np.where(lone, *rng.choice([0, 1, 4], 2)))[column]
    return values, columns


def brute_force(values: np.ndarray, columns: list[np.ndarray], method: str) -> tuple[float, int]:
    """The greatest log-likelihood, from dense matrices on a grid; and how many maxima it found.

    Each column labels the levels of one term.
    """
    same = np.array([column[:, None] == column for column in columns], float)
    df, sides = values.size - (method == "reml"), np.column_stack([values, np.ones(values.size)])

    def deviance(positions: np.ndarray) -> np.ndarray:
        covariance = np.eye(values.size) + np.tensordot(np.expm1(positions) / 30, same, 1)
        forms = sides.T @ np.linalg.solve(
            covariance, np.broadcast_to(sides, (*positions.shape[:-1], *sides.shape))
        )
        squares = forms[..., 0, 0] - forms[..., 0, 1] ** 2 / forms[..., 1, 1]
        logs = np.linalg.slogdet(covariance)[1] + (method == "reml") * np.log(forms[..., 1, 1])
        return df * (1 + np.log(2 * np.pi * squares / df)) + logs

    axis = np.linspace(0, 11, {2: 23, 3: 10, 4: 6}[len(columns)])
    grid = np.stack(np.meshgrid(*[axis] * len(columns)), axis=-1)
    heights, bounds = deviance(grid), [(0, 20)] * len(columns)
    starts = grid[heights == ndimage.minimum_filter(heights, 3, mode="nearest")]
    minima = [optimize.minimize(deviance, start, bounds=bounds).fun for start in starts]
    return -min(minima) / 2, len(set(np.round(minima, 2)))


def shortfall(rng: Rng, depth: int, method: str) -> list[float]:
    values, columns = unequal(rng, depth)
    best, maxima = brute_force(values, columns, method)
    return [best - varce.fit_nested(values, columns, method=method).log_likelihood, maxima]


def study(run: Runner, figures: Path) -> None:
    rows, alarms = [], []
    for design in DESIGNS:
        *components, total, mean, satterthwaite, crossed = 100 * run(3000, covers, design).mean(
            axis=1
        )
        listed = " ".join(f"{each:.1f}" for each in components)
        rows.append([design, listed, *(f"{each:.1f}" for each in (total, mean, satterthwaite))])
        alarms.append(crossed)
    header = ["Design", "Components", "Total", "Mean", "Total, Satterthwaite's"]
    print_table("Coverage of nested designs, %", header, rows)
    print(f"\nAt most {max(alarms):.2f}% of a design's runs were taken for crossed.")
    rows = []
    for depth in (2, 3, 4):
        gaps, maxima = np.hstack([run(500, shortfall, depth, method) for method in ("reml", "ml")])
        counts = gaps.size, (maxima > 1).sum(), (gaps > 1e-7).sum()
        rows.append([str(depth), *(f"{count:,}" for count in counts)])
    header = ["Levels", "Fits", "With several maxima", "Below brute force"]
    print_table("REML and ML on small, very unequal designs", header, rows)
