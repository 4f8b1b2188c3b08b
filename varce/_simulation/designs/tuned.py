"""The designs that choose their inner size from the draws.

See "Designs" in docs/methods/simulating.md.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, fields
from fractions import Fraction

from varce._base import checks
from varce._simulation.designs.ladder import StageBudget, least_stage, next_stage_budget
from varce._simulation.designs.schedules import Fixed
from varce._simulation.designs.tuning import best_size, plain_stage, posteriors_of
from varce._simulation.engine.budget import Budget, Cohort, Cost
from varce._simulation.engine.progress import Progress, Round
from varce._simulation.engine.settings import Design


@dataclass(frozen=True)
class Pilot(Design):
    """Spends part of the budget to choose an inner size, and estimates from the rest alone.

    Parameters
    ----------
    fraction : float
        The pilot's share of the budget.

    Notes
    -----
    It follows the idea of Sun, Apley and Staum, whose paper was not available to compare with.
    `Adaptive` wastes less, and looks harder for rare scenarios.

    References
    ----------
    Sun, Y., Apley, D. W. and Staum, J. (2011). Efficient nested simulation for estimating the
    variance of a conditional expectation. Operations Research 59(4), 998-1007.

    The manual: "Designs" in docs/methods/simulating.md.

    Examples
    --------
    >>> problem = varce.problems.beta_normal()
    >>> result = varce.simulate(problem.outer, problem.inner, 1e5, design=varce.Pilot(), rng=0)
    >>> len(result.stages)
    2
    """

    fraction: float = 0.2

    def __post_init__(self) -> None:
        object.__setattr__(self, "fraction", checks.proportion("fraction", self.fraction))

    def _share(self) -> Fraction:
        return Fraction(repr(self.fraction))  # So that 0.3 of 1000 is 300, not just under it.

    def _least_budget(self, budget: Budget) -> Cost:
        return least_stage(budget) / min(self._share(), 1 - self._share())

    def _next_round(self, budget: Budget, progress: Progress) -> Round | None:
        if not progress.weights:
            return self._pilot(budget)
        if len(progress.weights) > 1:
            main = Fixed(progress.learned["inner_size"])
            return main._continuation(budget, progress, progress.histories[0].tallies[-1].n_groups)
        rest = budget.total - progress.spent(budget)
        best = best_size(posteriors_of(progress.histories), float(rest), float(budget.outer_cost))
        size = budget.filled(rest, best).size
        work = Fixed(size)._continuation(budget, progress, 0)
        return work and work._replace(learned={"inner_size": size})

    def _pilot(self, budget: Budget) -> Round:
        amount = self._share() * budget.total
        # The cube root lets both the size and the number of scenarios grow with the budget.
        size = max(min(round(float(amount) ** (1 / 3)), int(amount / 2 - budget.outer_cost)), 2)
        return Round([Cohort(size, budget.affords(amount, size))], weight=0.0)


class Staged(Design):
    """A design that spends its budget in growing stages, and plans each from the earlier ones."""

    stages: int | None
    _extends = True

    def __post_init__(self) -> None:
        if self.stages is not None:
            object.__setattr__(self, "stages", checks.whole("stages", self.stages, 1))

    def __repr__(self) -> str:
        """Leaves out defaults, and which function was given, since checkpoints hold this text."""
        given = [
            f"{field.name}={'...' if callable(value) else value}"
            for field in fields(self)  # type: ignore[arg-type]
            if (value := getattr(self, field.name)) is not field.default
        ]
        return f"{type(self).__name__}({', '.join(given)})"

    def _least_budget(self, budget: Budget) -> Cost:
        return least_stage(budget)

    def _next_round(self, budget: Budget, progress: Progress) -> Round | None:
        stage = next_stage_budget(budget, progress, self.stages)
        return None if stage is None else self._plan_stage(budget, progress, stage)

    @abstractmethod
    def _plan_stage(self, budget: Budget, progress: Progress, stage: StageBudget) -> Round:
        """Returns the round that spends this stage's part of the budget."""


@dataclass(frozen=True, repr=False)
class Adaptive(Staged):
    """Learns the best inner size in stages of growing budget, and discards nothing.

    Parameters
    ----------
    stages : int, optional
        The largest number of stages. Set it if each stage is slow to start, as a batch of a `Study`
        can be. By default there are up to eight, and more with `rtol`.

    Notes
    -----
    The inner size is the number of draws for each scenario. A stage's inner size, and its weight in
    the estimate, depend only on earlier stages, so the estimate is unbiased.
    Early stages look for rare scenarios with few draws each, and the size then rises by steps.

    References
    ----------
    The manual: "Designs" in docs/methods/simulating.md.

    Examples
    --------
    >>> problem, design = varce.problems.beta_normal(), varce.Adaptive(stages=3)
    >>> result = varce.simulate(problem.outer, problem.inner, 1e5, design=design, rng=0)
    >>> len(result.stages)
    3
    """

    stages: int | None = None

    def _plan_stage(self, budget: Budget, progress: Progress, stage: StageBudget) -> Round:
        cohort, regret = plain_stage(budget, progress.histories, stage)
        return Round([cohort], stage.weight(regret))
