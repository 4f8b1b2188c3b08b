"""Checks the arguments that fix a simulation's work, for both drivers."""

from __future__ import annotations

from typing import Any

from varce._base import checks
from varce._base.streams import draw_entropy
from varce._oneway.tallies.estimators import MOMENT_METHODS, Estimator, estimator_named
from varce._simulation.designs.schedules import Fixed, Growing, Schedule
from varce._simulation.designs.tuned import Adaptive
from varce._simulation.engine.budget import Budget
from varce._simulation.engine.settings import Design, Settings


def read_settings(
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
    rtol = None if rtol is None else checks.positive("rtol", rtol)
    batch = None if batch is None else checks.whole("batch", batch, 1)
    allowed = Budget(budget, outer_cost, rtol, few_rounds)
    design._check(allowed)
    return Settings(
        budget=allowed,
        design=design,
        method=method,
        vectorized=checks.switch("vectorized", vectorized),
        batch=batch,
        entropy=draw_entropy(rng),
        seed_given=rng is not None,
    )


def _design_for(design: Any, estimator: Estimator) -> Design:
    """Returns the default design for an estimator, or the given one if it suits."""
    size = estimator.group_size
    if design is None:
        return Fixed(size) if size else Growing() if estimator.sequential else Adaptive()
    if not isinstance(design, Design):
        is_class = isinstance(design, type) and issubclass(design, Design)
        got = f"the class {design.__name__}, without its parentheses" if is_class else repr(design)
        raise TypeError(
            "design must be Fixed(n), Growing(), SquareRoot(), Pilot(), Adaptive() or Frugal(); "
            f"got {got}"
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
