"""Runs one block of the user's model. This is what a worker does, here or on another machine."""

from __future__ import annotations

import inspect
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from varce._core import Rejected, Tally
from varce._input.forms import Contiguous
from varce._input.missing import missing_values, refuse
from varce._input.numbers import read_numbers
from varce._parallel import check_running
from varce._simulation.blocks import DEFAULT_BATCH, Block
from varce._simulation.state import DRAWS
from varce._streams import stream
from varce._tallying import OpenGroup, explain, tally_block
from varce._types import Array


def check_callbacks(outer: Any, inner: Any, vectorized: bool) -> None:
    for name, function, count in (("outer", outer, 1), ("inner", inner, 2)):
        if not callable(function):
            raise TypeError(f"{name} must be a function; got a {type(function).__name__}")
        if not _takes(function, count + bool(vectorized)):
            raise TypeError(
                f"{name} does not take the arguments that it would get. "
                "The forms are outer(rng, k) and inner(rng, scenarios, n) or, with "
                "vectorized=False, outer(rng) and inner(rng, scenario)."
            )


def _takes(function: Callable[..., Any], count: int) -> bool:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return True  # Some compiled functions do not say.
    try:
        signature.bind(*[None] * count)
    except TypeError:
        return False
    return True


class Model:
    def __init__(
        self,
        outer: Callable[..., Any],
        inner: Callable[..., Any],
        vectorized: bool,
        method: str,
        batch: int | None,
        entropy: int,
        stopping: threading.Event | None,
    ) -> None:
        self.outer, self.inner, self.vectorized = outer, inner, vectorized
        self.method, self.batch = method, batch or DEFAULT_BATCH
        self.entropy, self.stopping = entropy, stopping

    def __call__(self, block: Block) -> list[Tally]:
        """A tally for each of the block's runs."""
        rng = stream(self.entropy, block.key)
        tallies, start = [], block.start
        for size, count in block.runs:
            scenarios = self._scenarios(rng, count)
            if size <= self.batch:
                tallies.append(self._tally(self._draws(rng, scenarios, count, size), start))
            else:
                tallies.append(self._tally_in_pieces(rng, scenarios, size, start))
            start += size * count
        return tallies

    def _tally(self, draws: Array, start: int) -> Tally:
        try:
            return tally_block(draws, draws.shape[1], self.method, start)
        except Rejected as rejection:
            _refuse_failed_runs(draws, None)
            raise explain(rejection, DRAWS) from None

    def _tally_in_pieces(
        self, rng: np.random.Generator, scenario: Any, size: int, start: int
    ) -> Tally:
        group = OpenGroup()
        for done in range(0, size, self.batch):
            draws = self._draws(rng, scenario, 1, min(self.batch, size - done))
            if not np.isfinite(draws).all():
                _refuse_failed_runs(draws, None)
            group.extend(draws)
        try:
            return group.tally(self.method, start)
        except Rejected as rejection:
            raise explain(rejection, DRAWS) from None

    def _scenarios(self, rng: np.random.Generator, k: int) -> Any:
        if not self.vectorized:
            return [self._call(self.outer, rng) for _ in range(k)]
        scenarios = self._call(self.outer, rng, k)
        try:
            length = len(scenarios)
        except TypeError:
            length = None
        if length != k:
            got = f"length {length}" if length is not None else f"a {type(scenarios).__name__}"
            raise ValueError(
                f"outer(rng, {k}) must return {k} scenarios, as anything whose len() is {k}; got "
                f"{got}. Put scenarios along the first axis, or pass vectorized=False."
            )
        return scenarios

    def _draws(self, rng: np.random.Generator, scenarios: Any, k: int, n: int) -> Array:
        if self.vectorized:
            output = self._call(self.inner, rng, scenarios, n)
        else:
            output = [[self._call(self.inner, rng, y) for _ in range(n)] for y in scenarios]
        if hasattr(type(output), "columns"):  # Here a dataframe can only mean a wide table.
            output = np.asarray(output)
        draws, missing = read_numbers("the output of inner", output)
        if draws.shape != (k, n):
            raise ValueError(self._shape_message(draws.shape, k, n))
        if missing is not None:
            _refuse_failed_runs(draws, missing.ravel())
        return draws

    def _shape_message(self, shape: tuple[int, ...], k: int, n: int) -> str:
        if self.vectorized:
            return (
                f"inner(rng, scenarios, {n}) must return shape {(k, n)}, a row of {n} draws for "
                f"each of {k} scenarios; got shape {shape}. For a model that gives one draw at a "
                "time, pass vectorized=False."
            )
        return (
            "with vectorized=False, inner(rng, scenario) must return one number, of shape (); "
            f"got shape {shape[2:]}"
        )

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        check_running(self.stopping)
        return function(*arguments)


def _refuse_failed_runs(draws: Array, missing: Array | None) -> None:
    data = Contiguous(draws, draws.shape[1], missing)
    subject = f"a batch of shape {draws.shape} from inner"
    mend = "Dropping failed runs would bias the answer, so the model has to give a number."
    refuse(data, missing_values(data, subject), f"{subject} has", "NaN or missing", mend)
