"""Checks the arguments that fix a simulation's work, for both drivers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from varce import _checks
from varce._estimators import MOMENT_METHODS, Estimator, estimator_named
from varce._simulation.designs.schedules import Design, Fixed, Growing, Schedule
from varce._simulation.designs.tuned import Adaptive
from varce._simulation.engine.budget import Budget
from varce._simulation.engine.progress import Progress
from varce._simulation.frugal.design import Frugal
from varce._simulation.frugal.features import Proxy
from varce._streams import draw_entropy


class Settings(NamedTuple):
    budget: Budget
    design: Design
    method: str
    vectorized: bool
    batch: int | None
    entropy: int
    seed_given: bool

    @property
    def proxy(self) -> Proxy | None:
        return self.design.proxy if isinstance(self.design, Frugal) else None

    def arguments(self) -> dict[str, Any]:
        """What a checkpoint stores, and has to find again."""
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
        """Stored progress under these settings, or an error that names what differs."""
        now = self.arguments()
        changed = [name for name, value in now.items() if stored.get(name) != value]
        if not changed:
            return progress
        if changed == ["budget"] and self.design._extends and now["budget"] > stored["budget"]:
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


def read_settings(
    *,
    budget: Any,
    design: Any,
    outer_cost: Any,
    rtol: Any,
    vectorized: Any,
    rng: Any,
    method: Any = "anova",
    batch: Any = None,
    few_rounds: bool = False,
) -> Settings:
    design = _design_for(design, estimator_named(method, MOMENT_METHODS))
    rtol = None if rtol is None else _checks.positive("rtol", rtol)
    batch = None if batch is None else _checks.whole("batch", batch, 1)
    allowed = Budget(budget, outer_cost, rtol, few_rounds)
    design._check(allowed)
    return Settings(
        budget=allowed,
        design=design,
        method=method,
        vectorized=bool(vectorized),
        batch=batch,
        entropy=draw_entropy(rng),
        seed_given=rng is not None,
    )


def _design_for(design: Any, estimator: Estimator) -> Design:
    """The default design for an estimator, or the given one if it suits."""
    size = estimator.group_size
    if design is None:
        return Fixed(size) if size else Growing() if estimator.sequential else Adaptive()
    if not isinstance(design, Design):
        raise TypeError(
            "design must be Fixed(n), Growing(), SquareRoot(), Pilot(), Adaptive() or Frugal(); "
            f"got {design!r}"
        )
    unsuited = f'design={design!r} does not suit method="{estimator.name}"'
    if size and design != Fixed(size):
        raise ValueError(
            f"{unsuited}, which takes {size} draws for each scenario. "
            f'Use Fixed({size}), or method="anova".'
        )
    if estimator.sequential and not isinstance(design, Schedule):
        raise ValueError(
            f"{unsuited}, whose sizes must be set in advance. "
            'Use Growing(), Fixed(n) or SquareRoot(), or method="anova".'
        )
    return design
