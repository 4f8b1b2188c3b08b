"""Calls the user's model, and checks what it returns."""

from __future__ import annotations

import inspect
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from varce._input.columns import is_dataframe, rows_of, unwrapped
from varce._input.numbers import read_numbers
from varce._parallel import check_running
from varce._simulation.scenarios import describe, draw_scenarios
from varce._types import Array

_OUTPUT = "the output of inner"
# The arguments of each callback, but for the count that a vectorized one also gets.
_ARGUMENTS = {"outer": 1, "inner": 2}


def check_callback(name: str, function: Any, vectorized: bool) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function; got a {type(function).__name__}")
    if not _takes(function, _ARGUMENTS[name] + vectorized):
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


@dataclass(frozen=True)
class Model:
    outer: Callable[..., Any]
    inner: Callable[..., Any]
    vectorized: bool
    stopping: threading.Event | None = None

    def check(self) -> None:
        check_callback("outer", self.outer, self.vectorized)
        check_callback("inner", self.inner, self.vectorized)

    def scenarios(self, rng: np.random.Generator, k: int) -> Any:
        return draw_scenarios(partial(self._call, self.outer), rng, k, self.vectorized)

    def draws(self, rng: np.random.Generator, scenarios: Any, k: int, n: int) -> Array:
        """A table of shape (k, n). It is not yet searched for NaN, which would take a pass."""
        if self.vectorized:
            output = self._call(self.inner, rng, scenarios, n)
        else:
            output = [[self._call(self.inner, rng, y) for _ in range(n)] for y in scenarios]
        if is_dataframe(output):  # Here it can only mean a wide table.
            output = np.asarray(output)
        output = unwrapped(_OUTPUT, output)
        draws, missing = read_numbers(_OUTPUT, rows_of(output) or output)
        if draws.shape != (k, n):
            raise ValueError(self._shape_message(draws.shape, k, n))
        if missing is not None:
            refuse_failed_draws(np.where(missing, np.nan, draws), scenarios)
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


def refuse_failed_draws(draws: Array, scenarios: Any) -> None:
    for what, failed in (("infinite", np.isinf(draws)), ("NaN or missing", np.isnan(draws))):
        if count := np.count_nonzero(failed):
            row, column = divmod(int(failed.argmax()), draws.shape[1])
            raise ValueError(
                f"a batch of shape {draws.shape} from inner has {count} {what} "
                f"{'entry' if count == 1 else 'entries'}, the first at row {row}, column {column}, "
                f"whose scenario is {describe(scenarios, len(draws), row)}. Dropping failed runs "
                "would bias the answer, so the model has to give a number."
            ) from None
