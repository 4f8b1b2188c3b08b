"""What every design does, and the arguments that fix a simulation's work."""

from __future__ import annotations

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

from varce._simulation.engine.budget import DEFAULT_BATCH, Budget, Cost
from varce._simulation.engine.progress import Progress, Round
from varce._simulation.engine.recipe import Worker
from varce._simulation.model.calls import Model


class Design(ABC):
    """The base of every design, for annotations. It is not for subclassing.

    Examples
    --------
    >>> isinstance(varce.Adaptive(), varce.Design)
    True
    """

    #: Whether a larger budget can carry on from a checkpoint.
    _extends: ClassVar[bool] = False

    @abstractmethod
    def _least_budget(self, budget: Budget) -> Cost:
        """Returns the cost of two scenarios, one of them with two draws, in every stage."""

    @abstractmethod
    def _next_round(self, budget: Budget, progress: Progress) -> Round | None:
        """Returns the work of the next round, or None once the budget is spent."""

    def _check(self, budget: Budget) -> None:
        least = self._least_budget(budget)
        if budget.total < least:
            raise ValueError(
                f"budget={float(budget.total):g} is too small for {self!r} with outer_cost="
                f"{float(budget.outer_cost):g}: it needs at least {math.ceil(least)}"
            )


class Settings(NamedTuple):
    budget: Budget
    design: Design
    method: str
    vectorized: bool
    batch: int | None
    entropy: int
    seed_given: bool

    def worker(
        self, outer: Any, inner: Any, entropy: int, stopping: threading.Event | None = None
    ) -> Worker:
        model = Model(outer, inner, self.vectorized, getattr(self.design, "proxy", None), stopping)
        return Worker(model, self.method, self.batch or DEFAULT_BATCH, entropy)

    def arguments(self) -> dict[str, Any]:
        """Returns what a checkpoint stores, and has to find again."""
        return {
            "budget": float(self.budget.total),
            "design": repr(self.design),
            "method": self.method,
            "outer_cost": float(self.budget.outer_cost),
            "rtol": self.budget.rtol,
            "vectorized": self.vectorized,
            "batch": self.batch,
            "rng": f"{self.entropy:x}" if self.seed_given else None,
        }

    def resumed(self, progress: Progress, stored: Mapping[str, Any], source: str) -> Progress:
        """Returns stored progress under these settings, or raises an error that names a change."""
        now = self.arguments()
        changed = [name for name, value in now.items() if stored.get(name) != value]
        if not changed:
            return progress
        if "budget" in changed and self.design._extends and now["budget"] > stored["budget"]:
            changed.remove("budget")
            if not changed:
                return progress.extended(stored["budget"] / now["budget"])
        differences = [
            "rng was another seed or state"
            if name == "rng"
            else f"{name} was {stored.get(name)} and is now {now[name]}"
            for name in changed
        ]
        hint = ""
        if changed == ["budget"]:
            larger = now["budget"] > stored["budget"]
            hint = " Only Adaptive, Frugal and Fixed take a larger budget."
            hint = hint if larger else " A budget can grow, but not shrink."
        raise ValueError(
            f"{source} is from a run with other arguments: {'; '.join(differences)}. "
            f"Pass the same arguments to resume it, or another path to start afresh.{hint}"
        )
