"""The study of `sensitivity` on runs that share their points, beside averaging them by hand."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from runner import Runner, print_table
from scipy import stats

import varce

Rng = np.random.Generator


class Table(NamedTuple):
    values: np.ndarray
    inputs: np.ndarray
    points: np.ndarray  # The number of each run's point.
    betweens: list[float]
    total: float

    @property
    def indices(self) -> np.ndarray:
        return np.divide(self.betweens, self.total)

    def rows(self, kept: np.ndarray) -> "Table":
        return self._replace(
            values=self.values[kept], inputs=self.inputs[kept], points=self.points[kept]
        )


def crossed(count: int, levels: int) -> np.ndarray:
    """Each run's point and level, with every level at every point."""
    return np.indices((count, levels)).reshape(2, -1)


def policies(rng: Rng, sampler: str | None = None) -> Table:
    point, policy = crossed(512, 10)
    u = getattr(stats.qmc, sampler)(3, seed=rng).random(512) if sampler else rng.random((512, 3))
    u, betweens = u[point], [1 / 12, 1 / 12, 0, 0.05**2 * 99 / 12]
    return Table(
        u[:, 0] + u[:, 1] + 0.05 * policy, np.c_[u, policy], point, betweens, sum(betweens)
    )


def wide(rng: Rng) -> Table:
    point, policy = crossed(100, 6)
    u, betweens = rng.random((100, 30))[point], [0] * 29 + [1 / 12, 0.05**2 * 35 / 12]
    return Table(u[:, -1] + 0.05 * policy, np.c_[u, policy], point, betweens, sum(betweens))


def replicates(rng: Rng, least: int = 5, most: int = 5) -> Table:
    point = np.arange(300).repeat(rng.integers(least, most + 1, 300))
    u = rng.random((300, 3))[point]
    values = u[:, 0] + u[:, 1] + rng.normal(0, 0.3, point.size)
    return Table(values, u, point, [1 / 12, 1 / 12, 0], 1 / 6 + 0.09)


def copies(rng: Rng) -> Table:
    a, b, c, _ = np.indices((5, 4, 3, 10)).reshape(4, -1)
    values = a + b + rng.normal(0, 2, (5, 4, 3))[a, b, c]
    return Table(values, np.c_[a, b, c], 12 * a + 3 * b + c, [2, 1.25, 0], 7.25)


def seeds(rng: Rng) -> Table:
    """A random seed, the run's number and the replicate's number, with 1 to 8 replicates."""
    table = replicates(rng, 1, 8)
    runs = np.arange(table.points.size)
    idle = rng.integers(2**31, size=runs.size), runs, runs - table.points.searchsorted(table.points)
    inputs = np.column_stack([table.inputs, *idle])
    return table._replace(inputs=inputs, betweens=[*table.betweens, 0, 0, 0])


def solvers(rng: Rng) -> Table:
    """Three solvers that interact with an input, two replicates, and discrete inputs."""
    point, run = crossed(400, 6)
    u, solver = rng.random((400, 2))[point], run % 3
    switch, count = rng.integers([2, 5], size=(400, 2))[point].T
    values = 2 * u[:, 0] * solver + switch + 0.2 * count + rng.normal(0, 0.5, point.size)
    betweens = [1 / 3, 0, 1 / 4, 0.08, 2 / 3]
    inputs = np.c_[u, switch, count, solver]
    return Table(values, inputs, point, betweens, sum(betweens) + 2 / 9 + 1 / 4)


def time_steps(rng: Rng, count: int = 300, steps: int = 20) -> Table:
    """A trend that depends on an input, plus a random walk."""
    point, step = crossed(count, steps)
    u, t = rng.random((count, 3))[point], (step + 1) / steps
    walk = rng.normal(0, 0.5 / steps**0.5, (count, steps)).cumsum(axis=1).ravel()
    betweens = [t.mean() ** 2 / 3, 1 / 12, 0, t.var()]
    total = sum(betweens) + t.var() / 3 + t.mean() / 4
    return Table(2 * u[:, 0] * t + u[:, 1] + walk, np.c_[u, t], point, betweens, total)


def trajectories(rng: Rng) -> Table:
    """Three seeds at each point, each with a level of its own, and a run for each time step."""
    point, repeat, step = np.indices((100, 3, 10)).reshape(3, -1)
    u, seed = rng.random((100, 3))[point], rng.integers(2**31, size=(100, 3))[point, repeat]
    values = u[:, 0] + 0.1 * step + rng.normal(0, 0.3, (100, 3))[point, repeat]
    inputs, betweens = np.c_[u, seed, 3 * point + repeat, step], [1 / 12, 0, 0, 0, 0, 0.0825]
    return Table(values, inputs, point, betweens, sum(betweens) + 0.09)


def drawn_within(rng: Rng) -> Table:
    """A continuous input that is drawn anew for each run, and depends on its point."""
    point = np.arange(400).repeat(rng.integers(1, 7, 400))
    z = rng.normal(size=(400, 3))[point]
    inner = 0.6 * z[:, 0] + 0.8 * rng.normal(size=point.size)
    return Table(inner + z[:, 1], np.c_[z, inner], point, [0.36, 1, 0, 1], 2)


def coarse(rng: Rng, levels: int, width: int) -> Table:
    """No one input tells the points apart. There is a column of replicates' numbers."""
    point, replicate = crossed(400, 4)
    u = rng.integers(levels, size=(400, width))[point] / (levels**2 - 1) ** 0.5
    values = u[:, 0] + u[:, 1] + rng.normal(0, 0.3, point.size)
    betweens = [1 / 12, 1 / 12] + [0] * (width - 1)
    return Table(values, np.c_[u, replicate], point, betweens, 1 / 6 + 0.09)


def one_continuous(rng: Rng) -> Table:
    point, policy = crossed(400, 4)
    u, switch = rng.random(400)[point], rng.integers(2, size=400)[point]
    values = 2 * u + switch + 0.2 * policy + rng.normal(0, 0.3, point.size)
    betweens = [1 / 3, 1 / 4, 0.05]
    return Table(values, np.c_[u, switch, policy], point, betweens, sum(betweens) + 0.09)


def losing(share: float, layout: Callable[[Rng], Table], rng: Rng) -> Table:
    table = layout(rng)
    return table.rows(rng.random(table.values.size) > share)


LAYOUTS: dict[str, Callable[[Rng], Table]] = {
    "10 policies": policies,
    "10 policies, 30% lost": partial(losing, 0.3, policies),
    "10 policies, Sobol' points": partial(policies, sampler="Sobol"),
    "6 policies, 100 points, 30 inputs": wide,
    "5 replicates, 5% lost": partial(losing, 0.05, replicates),
    "1 to 8 replicates": partial(replicates, least=1, most=8),
    "The same, with seeds": seeds,
    "A grid of copies": copies,
    "Solvers, discrete inputs": solvers,
    "20 time steps": time_steps,
    "300 time steps, 60 points": partial(time_steps, count=60, steps=300),
    "3 seeds of 10 steps, 100 points": trajectories,
    "An input drawn within points": drawn_within,
    "3 inputs of 100 levels": partial(coarse, levels=100, width=3),
    "10 inputs of 5 levels": partial(coarse, levels=5, width=10),
    "One continuous input": one_continuous,
}


def by_hand(table: Table, independent: bool) -> np.ndarray:
    """The indices of the points' means, rescaled to the total of all runs.

    An input that varies within points gets its index from the runs, with no other input.
    """
    _, first, point, sizes = np.unique(
        table.points, return_index=True, return_inverse=True, return_counts=True
    )
    is_constant = (table.inputs[first][point] == table.inputs).all(axis=0)
    means, indices = np.bincount(point, table.values) / sizes, np.empty(is_constant.size)
    averaged = varce.sensitivity(
        means, table.inputs[first][:, is_constant], independent=independent
    )
    indices[is_constant] = averaged.between / table.values.var(ddof=1)
    for place in np.flatnonzero(~is_constant):
        indices[place] = varce.sensitivity(table.values, table.inputs[:, place]).first_order[0]
    return indices


def trial(rng: Rng, name: str, independent: bool) -> np.ndarray:
    """By input: the error by hand; then varce's, its coverage, and whether it saw the points."""
    table = LAYOUTS[name](rng)
    table = table.rows(rng.permutation(table.values.size))
    truth, result = table.indices, varce.sensitivity(*table[:2], independent=independent)
    low, high = result.confidence_interval()
    errors = by_hand(table, independent) - truth, result.first_order - truth
    found = [result.n_points <= np.unique(table.points).size] * truth.size
    return np.concatenate([*errors, (low <= truth) & (truth <= high), found])


def _row(run: Runner, name: str) -> list[str]:
    cells = [name]
    for independent in (False, True):
        rows = run(500, trial, name, independent)
        theirs, ours, covered, found = rows.reshape(4, -1, rows.shape[1])
        ratio = np.sqrt((ours**2).mean() / (theirs**2).mean())
        cells += [f"{ratio:.2f}", f"{100 * covered.mean(axis=1).min():.1f}"]
    return [*cells, f"{100 * found.mean():.1f}"]


def study(run: Runner, figures: Path) -> None:
    header = ["Layout", "RMSE over that by hand", "Least coverage, %"]
    header += ["Independent: RMSE", "Coverage", "Points found, %"]
    print_table("Runs that share points", header, [_row(run, name) for name in LAYOUTS])
