"""Runs replications on every CPU, and keeps them so that an interrupted study resumes."""

import hashlib
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

Trial = Callable[..., Sequence[float]]


def _one(trial: Trial, arguments: tuple[Any, ...], seed: int, number: int) -> Sequence[float]:
    return trial(np.random.default_rng([seed, number]), *arguments)


class Runner:
    def __init__(self, executor: Executor, cache: Path, scale: float) -> None:
        self._executor, self._cache, self._scale = executor, cache, scale
        cache.mkdir(parents=True, exist_ok=True)

    def __call__(self, count: int, trial: Trial, *arguments: Any) -> np.ndarray:
        """One row for each output of the trial. The seed follows from what is asked."""
        count = max(round(count * self._scale), 10)
        digest = hashlib.sha256(repr((trial.__name__, arguments)).encode()).hexdigest()[:16]
        path = self._cache / f"{digest}-{count}.npy"
        if not path.exists():
            work = partial(_one, trial, arguments, int(digest, 16))
            rows = self._executor.map(work, range(count), chunksize=max(count // 100, 1))
            np.save(path, np.array(list(rows), float).T)
        return np.load(path)


def mean_and_error(samples: np.ndarray) -> tuple[float, float]:
    return samples.mean(), samples.std(ddof=1) / samples.size**0.5


def rmse_and_error(errors: np.ndarray) -> tuple[float, float]:
    square, error = mean_and_error(errors**2)
    return square**0.5, error / (2 * square**0.5)


def percent(samples: np.ndarray) -> str:
    return "{:.1f} ± {:.1f}".format(*mean_and_error(100 * samples))


def power_of_ten(budget: float) -> str:
    return f"1e{np.log10(budget):.0f}"


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    print(f"\n## {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |", flush=True)
