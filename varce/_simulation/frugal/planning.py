"""Plans each stage of `Frugal` from the earlier ones. See docs/methods/frugal.md."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from varce._base import checks
from varce._base.fields import load_record
from varce._base.storage import reading
from varce._oneway.results.stages import FeatureSource, Technique
from varce._simulation.designs.ladder import StageBudget, least_stage
from varce._simulation.designs.tuned import Staged
from varce._simulation.designs.tuning import output_weights, plain_stage
from varce._simulation.engine.budget import DEFAULT_BATCH, Budget, Cohort
from varce._simulation.engine.progress import Progress, Round
from varce._simulation.frugal.choice import Choice, choose
from varce._simulation.frugal.forecast import FEW_EVENTS, Forecast
from varce._simulation.frugal.guide import Frame, Guide, Target
from varce._simulation.frugal.recipe import FrugalRecipe
from varce._simulation.guiding.candidates import check_proxy
from varce._simulation.guiding.surrogate import Surrogate, fit_surrogate
from varce._simulation.guiding.table import SampleTable

# The first stage knows nothing, and later ones are as a rule about this much more precise.
_FIRST_REGRET = 10.0
_LARGEST_SIZE = DEFAULT_BATCH // 2  # A unit's draws are all held at once.
_STALE = 3.5  # A choice is made anew once the spending has grown so many times.
_LEAST_BETWEEN = 1e-30  # Of the total, for the weights of a regression.


@dataclass(frozen=True, repr=False)
class Frugal(Staged):
    """Gets the precision of `Adaptive` from far fewer runs, where the model allows it.

    Parameters
    ----------
    proxy : callable, optional
        ``proxy(scenarios)`` returns a cheap prediction of E[X|Y] in shape (k,), or f features in
        shape (k, f). With ``vectorized=False`` it gets one scenario. A regression is fitted to its
        values, so their scale and offset do not matter, and a poor proxy adds no bias. By default
        the regression is fitted to the numbers in the scenarios themselves.
    couple : bool
        Whether pairs of scenarios may share their random numbers (common random numbers).
    guide : bool
        Whether predictions may pick the scenarios to simulate, from up to 20 candidates each
        (importance sampling).
    stages : int, optional
        The largest number of stages, as in `Adaptive`.

    Notes
    -----
    Each stage uses a technique only if the earlier stages show that it helps. The estimate is
    unbiased for any model and any proxy. The gain is in `between`: `within` and `mean` can be less
    precise than with `Adaptive`, which limits the gain in `icc`. Every candidate scenario costs
    `outer_cost`, whether or not it is simulated.

    References
    ----------
    The manual: docs/methods/frugal.md.

    Examples
    --------
    >>> problem = varce.problems.beta_exponential()
    >>> result = varce.simulate(problem.outer, problem.inner, 1e5, design=varce.Frugal(), rng=0)
    >>> result.stages[-1].coupled, result.stages[-1].guided
    (True, True)
    >>> round(result.between, 3), round(problem.truth, 3)
    (0.028, 0.028)
    """

    proxy: Callable[[Any], Any] | None = None
    couple: bool = True
    guide: bool = True
    stages: int | None = None

    def __post_init__(self) -> None:
        check_proxy(self.proxy)
        for name in ("couple", "guide"):
            object.__setattr__(self, name, checks.flag(name, getattr(self, name)))
        if self.proxy is not None and not self.guide:
            raise ValueError("a proxy serves only to guide, so it cannot go with guide=False")
        super().__post_init__()

    def _plan_stage(self, budget: Budget, progress: Progress, stage: StageBudget) -> Round:
        stage = stage._replace(largest=min(stage.largest, _LARGEST_SIZE))
        if isinstance(progress.recipe, FrugalRecipe) and _still_holds(budget, progress, stage):
            choice, learned = _last_choice(progress), None
            frame, guide = progress.recipe.frame, progress.recipe.guide
        else:
            frame = _frame_of(progress) if progress.weights else None
            choice, guide = self._choose(budget, progress, stage, frame)
            learned = {
                "choice": choice._asdict(),
                "spent": float(progress.spent(budget)),
                "scouting": stage.scouting,
            }
        if choice.coupled or guide:
            halves = 1 + choice.coupled
            amount = Fraction(stage.amount) / halves
            size, count = budget.filled(amount, choice.size, choice.candidates)
            cohort, regret = Cohort(size, halves * count), choice.regret
        else:
            cohort, regret = plain_stage(budget, [h.unguided() for h in progress.histories], stage)
            regret *= max(choice.plain_regret, 1)
        used = choice.coupled, bool(guide), self._source(progress)
        technique = Technique(*used, choice.saving, _was_ragged(progress))
        recipe = FrugalRecipe(technique, progress.n_obs, frame, guide)
        return Round([cohort], stage.weight(regret), learned, recipe)

    def _choose(
        self, budget: Budget, progress: Progress, stage: StageBudget, frame: Frame | None
    ) -> tuple[Choice, Guide | None]:
        may_couple = self.couple and stage.amount >= 2 * least_stage(budget) and stage.later > 0
        if frame is None:
            regret = _FIRST_REGRET if self.couple or self.guide else 1
            return Choice(may_couple, 1, stage.first_size // 2, regret, regret), None
        weights = output_weights(progress.histories, stage.exploring)
        moments = [progress.histories[output].milestones[-1].moments for output in weights]
        if not any(m.ss_between + m.ss_within for m in moments):
            # Nothing has varied. Pairs go on for a while, to be there when the first event comes.
            cohort, regret = plain_stage(budget, progress.histories, stage)
            return Choice(may_couple and stage.exploring, 1, cohort.size, regret), None

        surrogate, forecast = self._forecast(progress, frame, weights)
        # Coupling that is dropped stays so, and it takes some noise to judge it. With none at all,
        # the model may have a fixed seed, which only pairs then show.
        untested = forecast.events < FEW_EVENTS and (
            stage.exploring or not any(m.within for m in moments)
        )
        must_couple, outer_cost = forecast.can_couple and untested, float(budget.outer_cost)
        choice = choose(forecast, stage, outer_cost, surrogate is not None, must_couple)
        if surrogate is None or choice.candidates == 1:
            return choice, None
        emphases = forecast.emphases(choice.coupled, np.array([float(choice.size)]))[:, 0].tolist()
        risks = [forecast.risk(place, choice.coupled) for place in range(len(weights))]
        targets = tuple(map(Target, weights, emphases, risks))
        return choice, Guide(surrogate, targets, choice.candidates)

    def _forecast(
        self, progress: Progress, frame: Frame, weights: dict[int, float]
    ) -> tuple[Surrogate | None, Forecast]:
        table = SampleTable(progress.samples, frame.centres, frame.scales)
        moments = [history.milestones[-1].moments for history in progress.histories]
        between = np.array([max(m.between, m.var_between**0.5) for m in moments]) / frame.scales**2
        fitted = fit_surrogate(table, between + _LEAST_BETWEEN) if self.guide else None
        surrogate, predictions = fitted or (None, np.zeros_like(table.means))
        return surrogate, Forecast(table, predictions, weights)

    def _source(self, progress: Progress) -> FeatureSource:
        if not self.guide:
            return "off"
        if self.proxy is not None:
            return "proxy"
        return "scenarios" if all(s.features.shape[-1] for s in progress.samples) else "none"


def _still_holds(budget: Budget, progress: Progress, stage: StageBudget) -> bool:
    """Whether the last choice may serve again, which saves time in the many stages of `rtol`."""
    learned = progress.learned
    if budget.rtol is None or learned["scouting"] != stage.scouting:
        return False
    unit = 2 * (learned["choice"]["size"] + learned["choice"]["candidates"] * budget.outer_cost)
    fresh = progress.spent(budget) < _STALE * learned["spent"] and stage.amount >= 2 * unit
    return bool(fresh) and not progress.samples[-1].has_extremes


def _last_choice(progress: Progress) -> Choice:
    with reading("the checkpoint"):
        return load_record(Choice, progress.learned["choice"])


def _was_ragged(progress: Progress) -> bool:
    last = progress.recipe.technique
    return bool(last and last.ragged) or any(sample.ragged for sample in progress.samples)


def _frame_of(progress: Progress) -> Frame:
    moments = [history.milestones[-1].moments for history in progress.histories]
    scales = np.sqrt([abs(m.between) + m.within for m in moments])
    return Frame(progress.names, np.array([m.mean for m in moments]), scales + (scales == 0))
