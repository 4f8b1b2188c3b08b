"""Calls the user's model, and checks what it returns."""

from __future__ import annotations

import inspect
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from varce._input.columns import Column
from varce._input.containers import is_dataframe
from varce._input.outputs import read_outputs
from varce._input.tables import read_table
from varce._parallel import check_running
from varce._simulation.copies import fresh_copy
from varce._simulation.outputs import (
    Draws,
    changed_outputs,
    draws_of,
    interleaved,
    read_names,
    side_by_side,
    title,
)
from varce._simulation.scenarios import describe, draw_scenarios
from varce._streams import Lockstep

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

    def draws(self, rng: np.random.Generator, scenarios: Any, k: int, n: int) -> Draws:
        """Tables of shape (k, n). They are not yet searched for NaN, which would take a pass."""
        if self.vectorized:
            return self._read(self._call(self.inner, rng, scenarios, n), k, n)
        return self._read(
            [[self._call(self.inner, rng, y) for _ in range(n)] for y in scenarios], k, n
        )

    def coupled_draws(self, lockstep: Lockstep, first: Any, second: Any, k: int, n: int) -> Draws:
        """Tables of shape (2k, n), in which rows 2i and 2i + 1 shared their random numbers.

        Each column has calls of its own. In one call, a model that takes a varying count of
        numbers would hand those of one column to another, and so bias the estimate.
        """
        if not self.vectorized:
            draw = partial(self._call, self.inner)
            rows: list[list[Any]] = []
            for pair in zip(first, second, strict=True):
                rows += map(list, zip(*(lockstep.both(draw, *pair) for _ in range(n)), strict=True))
            return self._read(rows, 2 * k, n)

        def column(rng: np.random.Generator, scenarios: Any) -> Draws:
            return self.draws(rng, scenarios, k, 1).copy()  # A model can reuse its output's memory.

        halves = zip(*(lockstep.both(column, first, second) for _ in range(n)), strict=True)
        return interleaved(*map(side_by_side, halves))

    def copying(self) -> Model:
        """The same model, but each call of inner gets its own copy of the scenarios."""
        return replace(self, inner=partial(_on_copies, self.inner))

    def _read(self, output: Any, k: int, n: int) -> Draws:
        if not self.vectorized and isinstance(output[0][0], Mapping):
            output = _by_name(output)
        # Here a dataframe can only mean one output, with a column for each draw.
        found = (
            read_table(_OUTPUT, output)
            if is_dataframe(output)
            else read_outputs(_OUTPUT, output, 2)
        )
        draws = draws_of(found)
        if draws.tables[0].shape != (k, n):
            joined = found if isinstance(found, Column) else found.joined
            shape = joined.data.shape if joined and not isinstance(output, Mapping) else None
            raise ValueError(self._shape_message(shape or draws.tables[0].shape, k, n))
        return draws

    def _shape_message(self, shape: tuple[int, ...], k: int, n: int) -> str:
        if self.vectorized:
            return (
                f"inner(rng, scenarios, {n}) must return shape {(k, n)}, a row of {n} draws for "
                f"each of {k} scenarios; got shape {shape}. Many outputs go along one more, last "
                "axis, or in a dict. For a model that gives one draw at a time, pass "
                "vectorized=False."
            )
        return (
            "with vectorized=False, inner(rng, scenario) must return one number, or for many "
            f"outputs a vector or a dict of numbers; got shape {shape[2:]}"
        )

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        check_running(self.stopping)
        return function(*arguments)


def _on_copies(inner: Callable[..., Any], rng: np.random.Generator, scenarios: Any, *n: int) -> Any:
    return inner(rng, fresh_copy(scenarios), *n)


def _by_name(rows: list[list[Any]]) -> dict[Any, Any]:
    """From a dict for each draw, to a table for each name."""
    names = rows[0][0].keys()
    for draw in (draw for row in rows for draw in row):
        if not isinstance(draw, Mapping) or draw.keys() != names:
            raise changed_outputs(
                read_names(names), read_names(draw) if isinstance(draw, Mapping) else None
            )
    return {name: [[draw[name] for draw in row] for row in rows] for name in names}


def refuse_failed_draws(draws: Draws, scenarios: Any) -> None:
    for output, table in enumerate(draws.tables):
        if np.isfinite(table).all():
            continue
        what, failed = "infinite", np.isinf(table)
        if not failed.any():
            what, failed = "NaN or missing", np.isnan(table)
        count, (row, column) = failed.sum(), divmod(int(failed.argmax()), table.shape[1])
        subject = title(draws.names, output, f"a batch of shape {table.shape} from inner")
        raise ValueError(
            f"{subject} has {count} {what} {'entry' if count == 1 else 'entries'}, the first at "
            f"row {row}, column {column}, whose scenario is {describe(scenarios, len(table), row)}."
            " Dropping failed runs would bias the answer, so the model has to give a number."
        ) from None
