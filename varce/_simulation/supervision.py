"""Finishes a run while keeping its checkpoint and its progress bar up to date."""

from __future__ import annotations

import warnings
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from varce._parallel import Pool
from varce._simulation.model import Model
from varce._simulation.run import Run
from varce._simulation.state import State

if TYPE_CHECKING:
    from varce._simulation.checkpoint import Checkpoint


def supervise(run: Run, model: Model, pool: Pool, store: Checkpoint | None, tqdm: Any) -> None:
    """`tqdm` is that library's class, or None for no bar."""

    def after_block(state: State) -> None:
        if store:
            store.save_if_due(model.entropy, state)
        if bar is not None:
            bar.update(run.spent - bar.n)

    def save_at_end(kind: type[BaseException] | None, *_: object) -> None:
        try:
            if store:
                store.save(model.entropy, run.state)
        except OSError as error:
            if kind is None:
                raise
            # The exception that ended the run matters more, and must reach the caller.
            warnings.warn(str(error), stacklevel=5)

    if store:
        store.save(model.entropy, run.state)  # Finds a bad path before any work is done.
    with ExitStack() as stack:
        stack.push(save_at_end)
        bar = tqdm and stack.enter_context(
            tqdm(total=int(run.budget.total), initial=run.spent, unit=" draws", unit_scale=True)
        )
        run.finish(model, pool, after_block)
        if bar is not None:
            bar.total = bar.n  # What is left was not needed, or buys no scenario.
