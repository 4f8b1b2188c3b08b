"""Calls the user's model, and checks what it returns."""

from __future__ import annotations

import inspect
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from varce._base.parallel import check_running
from varce._base.streams import Lockstep
from varce._base.types import Array
from varce._input.columns import Column
from varce._input.containers import is_dataframe, library_of
from varce._input.outputs import read_outputs
from varce._report.cautions import Caution
from varce._simulation.model.draws import Draws, draws_of, interleaved, side_by_side, title
from varce._simulation.model.habits import ThreadWatch, changed_in_place
from varce._simulation.model.keeper import Keeper
from varce._simulation.model.records import (
    SHUFFLED_NUMBERS,
    by_name,
    frame_cautions,
    has_shuffled_numbers,
    in_row_order,
    kept_output,
    read_frame,
)
from varce._simulation.model.scenarios import check_count, describe, select

_OUTPUT = "the output of inner"
# The arguments of each callback, but for the count that a vectorized one also gets.
_ARGUMENTS = {"outer": 1, "inner": 2}


def check_callback(name: str, function: Any, vectorized: bool) -> None:
    if not callable(function):
        is_table = (
            name == "outer" and hasattr(function, "__len__") and not isinstance(function, str)
        )
        advice = _advice_for_table(function, vectorized) if is_table else ""
        raise TypeError(f"{name} must be a function; got a {type(function).__name__}{advice}")
    if not takes(function, _ARGUMENTS[name] + vectorized):
        raise TypeError(
            f"{name} does not take the arguments that it would get. "
            "The forms are outer(rng, k) and inner(rng, scenarios, n) or, with "
            "vectorized=False, outer(rng) and inner(rng, scenario)."
        )


def _advice_for_table(table: Any, vectorized: bool) -> str:
    if not vectorized:
        return (
            ". To sample scenarios from a list of rows, pass outer=lambda rng: "
            "rows[rng.integers(len(rows))]. To run each row once, with n draws, call the model "
            "yourself: varce.fit([[inner(rng, row) for _ in range(n)] for row in rows])."
        )
    rows = "rng.integers(len(table), size=k)"
    if library_of(table) in ("pandas", "pyarrow"):
        sample = f"table.take({rows})"
    elif isinstance(table, Mapping):
        sample = f"table.take({rows}), with the columns in a pandas DataFrame"
    else:
        sample = f"table[{rows}]" if hasattr(table, "shape") else f"[table[i] for i in {rows}]"
    return (
        f". To sample scenarios from a table, pass outer=lambda rng, k: {sample}. To run each of "
        "its rows once, with n draws, call the model yourself: "
        "varce.fit(inner(np.random.default_rng(), table, n))."
    )


def takes(function: Callable[..., Any], count: int) -> bool:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return True  # Some compiled functions do not say.
    try:
        signature.bind(*[None] * count)
    except TypeError:
        return False
    return True


class Scenarios(NamedTuple):
    """Scenarios as outer made them. Only copies of `kept` go to the user."""

    kept: Any
    size: int
    keeper: Keeper

    def lent(self) -> Any:
        return self.keeper.lend_batch(self.kept, self.size)

    def picked(self, rows: Array) -> Scenarios:
        return Scenarios(select(self.kept, self.size, rows), len(rows), self.keeper)

    def habits(self) -> list[Caution]:
        return [*map(changed_in_place, self.keeper.changed_classes()), *self.keeper.cautions]


@dataclass(frozen=True)
class Model:
    """The user's callbacks. Every call goes through here, so that none shares an object with us."""

    outer: Callable[..., Any]
    inner: Any  # None in a Study.
    vectorized: bool
    proxy: Callable[[Any], Any] | None = None  # That of a guided design.
    stopping: threading.Event | None = None
    watch: ThreadWatch | None = None

    def check(self) -> None:
        check_callback("outer", self.outer, self.vectorized)
        check_callback("inner", self.inner, self.vectorized)

    def scenarios(self, rng: np.random.Generator, k: int, pools: int = 1) -> list[Scenarios]:
        """Returns so many pools of k scenarios each."""
        keeper = Keeper()
        for call in range(pools if self.vectorized else pools * k):
            check_running(self.stopping)
            if self.vectorized:
                returned = keeper.keep(self.outer, rng, k)
                check_count(returned, k)
            else:
                returned = keeper.keep(self.outer, rng)
            if self.watch and not call:
                self.watch.note("outer", returned)
            del returned  # The keeper would take this reference for the model's.
        kept = keeper.handed_over()
        batches = kept if self.vectorized else [kept[i * k : i * k + k] for i in range(pools)]
        return [Scenarios(batch, k, keeper) for batch in batches]

    def draws(self, rng: np.random.Generator, scenarios: Scenarios, n: int) -> Draws:
        """Returns tables of shape (k, n), which hold only until inner is called again.

        They are neither copied nor searched for NaN, since each would take a pass.
        """
        if not self.vectorized:
            draw = self._one_draw(scenarios.keeper)
            rows = [[draw(rng, scenario) for _ in range(n)] for scenario in scenarios.kept]
            return self._read(rows, scenarios.size, n)
        check_running(self.stopping)
        output = self.inner(rng, scenarios.lent(), n)
        if self.watch:
            self.watch.note("inner", output)
        draws = self._read(in_row_order(output, scenarios.kept), scenarios.size, n)
        if draws.names is None and is_dataframe(output):
            scenarios.keeper.cautions.update(frame_cautions(output))
        return draws

    def pieces(
        self, rng: np.random.Generator, scenarios: Scenarios, n: int, most: int
    ) -> Iterator[Draws]:
        """Yields the draws from calls of at most `most` columns each."""
        for done in range(0, n, most):
            yield self.draws(rng, scenarios, min(most, n - done))

    def all_draws(self, rng: np.random.Generator, scenarios: Scenarios, n: int, most: int) -> Draws:
        """Returns the same pieces joined, in tables of our own."""
        return side_by_side([each.copy() for each in self.pieces(rng, scenarios, n, most)])

    def coupled_draws(
        self, lockstep: Lockstep, first: Scenarios, second: Scenarios, n: int
    ) -> Draws:
        """Returns tables of shape (2k, n), in which rows 2i and 2i + 1 shared their random numbers.

        Each column has calls of its own. In one call, a model that takes a varying count of
        numbers would hand those of one column to another, and so bias the estimate.
        """
        if not self.vectorized:
            draw = self._one_draw(first.keeper)
            rows: list[list[Any]] = []
            for pair in zip(first.kept, second.kept, strict=True):
                rows += map(list, zip(*(lockstep.both(draw, *pair) for _ in range(n)), strict=True))
            return self._read(rows, 2 * first.size, n)

        def column(rng: np.random.Generator, scenarios: Scenarios) -> Draws:
            return self.draws(rng, scenarios, 1).copy()

        halves = zip(*(lockstep.both(column, first, second) for _ in range(n)), strict=True)
        return interleaved(*halves)

    def proxy_of(self, scenarios: Scenarios) -> Any:
        """Returns what the proxy gives for each."""
        assert self.proxy is not None
        if self.vectorized:
            return self.proxy(scenarios.lent())
        return [kept_output(self.proxy(scenarios.keeper.lend(each))) for each in scenarios.kept]

    def _one_draw(self, keeper: Keeper) -> Callable[[np.random.Generator, Any], Any]:
        inner, lend, stopping, watch = self.inner, keeper.lend, self.stopping, self.watch

        def draw(rng: np.random.Generator, scenario: Any) -> Any:
            if stopping:
                check_running(stopping)
            value = inner(rng, lend(scenario))
            if type(value) is float:
                return value
            kept = kept_output(value)
            if type(kept) is not type(value) and has_shuffled_numbers(value):
                keeper.cautions.add(SHUFFLED_NUMBERS)
            if watch:
                watch.note("inner", value)
            return kept

        return draw

    def _read(self, output: Any, k: int, n: int) -> Draws:
        if type(output) is np.ndarray and output.dtype == np.float64 and output.shape == (k, n):
            return Draws(None, [output])  # Most models give this, and Frugal makes many calls.
        output, fields = by_name(output, 2)
        found = (
            read_frame(_OUTPUT, output, k, n)
            if is_dataframe(output)
            else read_outputs(_OUTPUT, output, 2)
        )
        draws = draws_of(found)
        if draws.tables[0].shape != (k, n):
            joined = found if isinstance(found, Column) else found.joined
            shape = joined.data.shape if joined and not isinstance(output, Mapping) else None
            raise ValueError(self._shape_message(shape or draws.tables[0].shape, k, n))
        return draws._replace(names=fields or draws.names)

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


def refuse_failed_draws(draws: Draws, scenarios: Scenarios) -> Draws:
    """Returns the draws, if all are finite."""
    for output, table in enumerate(draws.tables):
        if np.isfinite(table).all():
            continue
        what, failed = "infinite", np.isinf(table)
        if not failed.any():
            what, failed = "NaN or missing", np.isnan(table)
        count, (row, column) = failed.sum(), divmod(int(failed.argmax()), table.shape[1])
        subject = title(draws.names, output, f"a batch of shape {table.shape} from inner")
        scenario = describe(scenarios.kept, scenarios.size, row)
        raise ValueError(
            f"{subject} has {count} {what} {'entry' if count == 1 else 'entries'}, the first at "
            f"row {row}, column {column}, whose scenario is {scenario}. "
            "Dropping failed runs would bias the answer, so the model has to give a number."
        ) from None
    return draws
