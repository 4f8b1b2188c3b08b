"""Plans each stage of `Frugal` from the earlier ones. See "Frugal" in docs/methods.md."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from varce._base import checks
from varce._oneway.results.stages import Technique
from varce._simulation.designs.ladder import StageBudget, least_stage, next_stage_budget
from varce._simulation.designs.tuning import hearing, plain_stage
from varce._simulation.engine.budget import DEFAULT_BATCH, Budget, Cohort, Cost
from varce._simulation.engine.progress import Progress, Round
from varce._simulation.engine.settings import Design
from varce._simulation.frugal.choice import Choice, choose
from varce._simulation.frugal.forecast import FEW_EVENTS, Forecast
from varce._simulation.frugal.guide import Frame, Guide, Voice
from varce._simulation.frugal.recipe import FrugalRecipe
from varce._simulation.frugal.surrogate import Guess, fit_guess

# The first stage knows nothing, and later ones are as a rule about this much more precise.
_FIRST_REGRET = 10.0
_LARGEST_SIZE = DEFAULT_BATCH // 2  # A unit's draws are all held at once.
_STALE = 3.5  # A choice is made anew once the spending has grown so many times.
_LEAST_BETWEEN = 1e-30  # Of the total, for the weights of a regression.


@dataclass(frozen=True, repr=False)
class Frugal(Design):
    """Gets the precision of `Adaptive` from far fewer runs, where the model allows it.

    Parameters
    ----------
    proxy : callable, optional
        ``proxy(scenarios)`` gives a cheap guess at E[X|Y], or a few features, in shape (k,) or
        (k, f). It may be wrong in scale, offset or altogether. With ``vectorized=False`` it gets
        one scenario. By default a guess is learned from the scenarios' own numbers.
    couple : bool
        Whether pairs of scenarios may share their random numbers.
    guide : bool
        Whether a guess may pick, from up to 20 candidates each, the scenarios to simulate.
    stages : int, optional
        The most stages to run, as in `Adaptive`.

    Notes
    -----
    Each stage keeps a technique only if the earlier ones show that it pays, so the estimate is
    unbiased for any model and any proxy. The gain is in `between` and `icc`: `within` and `mean`
    can be less precise than with `Adaptive`. Candidates cost `outer_cost` each.

    References
    ----------
    The manual's Methods page, under "Frugal".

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
    _extends = True

    def __post_init__(self) -> None:
        if self.proxy is not None and not callable(self.proxy):
            raise TypeError(f"proxy must be a function; got {self.proxy!r}")
        for name in ("couple", "guide"):
            object.__setattr__(self, name, checks.flag(name, getattr(self, name)))
        if self.proxy is not None and not self.guide:
            raise ValueError("a proxy serves only to guide, so it cannot go with guide=False")
        if self.stages is not None:
            object.__setattr__(self, "stages", checks.whole("stages", self.stages, 1))

    def __repr__(self) -> str:
        """Checkpoints hold this text, so it leaves out defaults, and which function a proxy is."""
        given = ["proxy=..."] * (self.proxy is not None)
        given += [f"{name}=False" for name in ("couple", "guide") if not getattr(self, name)]
        given += [f"stages={self.stages}"] * (self.stages is not None)
        return f"Frugal({', '.join(given)})"

    def _least_budget(self, budget: Budget) -> Cost:
        return least_stage(budget)

    def _next_round(self, budget: Budget, progress: Progress) -> Round | None:
        stretch = next_stage_budget(budget, progress, self.stages)
        if stretch is None:
            return None
        stretch = stretch._replace(largest=min(stretch.largest, _LARGEST_SIZE))
        if isinstance(progress.recipe, FrugalRecipe) and _still_holds(budget, progress, stretch):
            choice, learned = Choice.load(progress.learned["choice"]), None
            frame, guide = progress.recipe.frame, progress.recipe.guide
        else:
            frame = _frame_of(progress) if progress.weights else None
            choice, guide = self._choose(budget, progress, stretch, frame)
            learned = {
                "choice": choice._asdict(),
                "spent": float(progress.spent(budget)),
                "scouting": stretch.scouting,
            }
        if choice.coupled or guide:
            halves = 1 + choice.coupled
            size, count = budget.filled(
                Fraction(stretch.amount) / halves, choice.size, choice.candidates
            )
            cohort, regret = Cohort(size, halves * count), choice.regret
        else:
            cohort, regret = plain_stage(
                budget, [h.unguided() for h in progress.histories], stretch
            )
            regret *= max(choice.plain_regret, 1)
        technique = Technique(
            choice.coupled, guide is not None, self._source(progress), choice.saving
        )
        recipe = FrugalRecipe(technique, progress.n_obs, frame, guide)
        return Round([cohort], stretch.weight(regret), learned, recipe)

    def _choose(
        self, budget: Budget, progress: Progress, stretch: StageBudget, frame: Frame | None
    ) -> tuple[Choice, Guide | None]:
        may_couple = self.couple and stretch.amount >= 2 * least_stage(budget) and stretch.later > 0
        if frame is None:
            regret = _FIRST_REGRET if self.couple or self.guide else 1
            return Choice(may_couple, 1, stretch.first_size // 2, regret, regret), None
        heard = hearing(progress.histories, stretch.exploring)
        moments = [progress.histories[output].milestones[-1].moments for output in heard]
        if not any(m.ss_between + m.ss_within for m in moments):
            # Nothing has varied. Pairs go on for a while, to be there when the first event comes.
            cohort, regret = plain_stage(budget, progress.histories, stretch)
            return Choice(may_couple and stretch.exploring, 1, cohort.size, regret), None

        guess, forecast = self._forecast(progress, frame, heard)
        # Coupling that is dropped stays so, and it takes some noise to judge it. With none at all,
        # the model may have a fixed seed, which only pairs then show.
        untested = forecast.events < FEW_EVENTS and (
            stretch.exploring or not any(m.within for m in moments)
        )
        choice = choose(
            forecast,
            stretch,
            float(budget.outer_cost),
            guess is not None,
            forecast.can_couple and untested,
        )
        if guess is None or choice.candidates == 1:
            return choice, None
        emphases = forecast.emphases(choice.coupled, np.array([float(choice.size)]))[:, 0].tolist()
        risks = [forecast.risk(place, choice.coupled) for place in range(len(heard))]
        return choice, Guide(guess, tuple(map(Voice, heard, emphases, risks)), choice.candidates)

    def _forecast(
        self, progress: Progress, frame: Frame, heard: dict[int, float]
    ) -> tuple[Guess | None, Forecast]:
        samples = [sample.scaled(frame.centres, frame.scales) for sample in progress.samples]
        moments = [history.milestones[-1].moments for history in progress.histories]
        between = np.array([max(m.between, m.var_between**0.5) for m in moments]) / frame.scales**2
        fitted = fit_guess(samples, between + _LEAST_BETWEEN) if self.guide else None
        guesses = fitted.held_out if fitted else [np.zeros_like(s.means) for s in samples]
        forecast = Forecast(
            [sample.with_outputs([*heard]) for sample in samples],
            [each[..., [*heard]] for each in guesses],
            np.array([*heard.values()]),
        )
        return fitted and fitted.guess, forecast

    def _source(self, progress: Progress) -> str:
        if not self.guide:
            return "off"
        if self.proxy is not None:
            return "proxy"
        return "scenarios" if all(s.features.shape[-1] for s in progress.samples) else "none"


def _still_holds(budget: Budget, progress: Progress, stretch: StageBudget) -> bool:
    """With `rtol` the stages grow slowly, and a new choice for each would take much of the time."""
    learned = progress.learned
    if budget.rtol is None or learned["scouting"] != stretch.scouting:
        return False
    unit = 2 * (learned["choice"]["size"] + learned["choice"]["candidates"] * budget.outer_cost)
    fresh = progress.spent(budget) < _STALE * learned["spent"] and stretch.amount >= 2 * unit
    return bool(fresh) and not progress.samples[-1].has_extremes


def _frame_of(progress: Progress) -> Frame:
    moments = [history.milestones[-1].moments for history in progress.histories]
    scales = np.sqrt([abs(m.between) + m.within for m in moments])
    return Frame(progress.names, np.array([m.mean for m in moments]), scales + (scales == 0))
