"""The history of a simulation: what is kept of each round, and what the user sees of it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Annotated, Any, Literal, NamedTuple, NoReturn, Self

from varce._base.fields import NonNegative, Stored
from varce._oneway.tallies.moments import Moments

# Of the features: "none" if the scenarios offer none, and "off" with guide=False.
FeatureSource = Literal["scenarios", "proxy", "none", "off"]


class _StageFields(NamedTuple):
    inner_size: float
    n_groups: int
    between: float


class Stage(_StageFields):
    """One stage of a simulation, and the estimate once it had ended.

    It is a named tuple of its first three attributes.

    Attributes
    ----------
    inner_size : int or float
        The draws for each scenario: their mean for `Growing`, whose one stage has many sizes.
    n_groups : int
        The scenarios that were simulated.
    between : float
        From this stage and those before it.
    coupled, guided : bool
        Whether `Frugal` used each of its techniques.

    Examples
    --------
    >>> problem = varce.problems.beta_normal()
    >>> (stage,) = varce.simulate(problem.outer, problem.inner, 500, design=varce.Fixed(5)).stages
    >>> stage.inner_size, stage.n_groups, stage.coupled
    (5, 100, False)
    """

    coupled = guided = False

    def __new__(
        cls,
        inner_size: float,
        n_groups: int,
        between: Any,
        coupled: bool = False,
        guided: bool = False,
    ) -> Self:
        stage = super().__new__(cls, inner_size, n_groups, between)
        if coupled or guided:
            vars(stage).update(coupled=coupled, guided=guided)
        return stage

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | vars(self) | changes)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("a Stage cannot be changed")

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in (self._asdict() | vars(self)).items())
        return f"Stage({', '.join(shown)})"


class Technique(NamedTuple):
    """How a stage of `Frugal` was run."""

    coupled: bool
    guided: bool
    source: FeatureSource
    saving: NonNegative  # The forecast variance of the best plain stage, over this one's.
    # Whether earlier pairs drew arrays of differing lengths.
    ragged: Annotated[bool, Stored(absent=False)] = False

    @property
    def is_plain(self) -> bool:
        return not (self.coupled or self.guided)


class Milestone(NamedTuple):
    """A simulation's totals and running estimate at the end of a round."""

    stage: int  # The number of the stage that the round belongs to.
    n_groups: int
    n_obs: int
    moments: Moments
    technique: Technique | None = None

    @property
    def is_plain(self) -> bool:
        return self.technique is None or self.technique.is_plain


def stages_of(milestones: Iterable[Milestone]) -> Iterator[Stage]:
    groups_before = draws_before = 0
    for _, (*_, end) in groupby(milestones, lambda milestone: milestone.stage):
        groups, draws = end.n_groups - groups_before, end.n_obs - draws_before
        size = draws / groups if draws % groups else draws // groups
        used = (end.technique.coupled, end.technique.guided) if end.technique else ()
        yield Stage(size, groups, end.moments.between, *used)
        groups_before, draws_before = end.n_groups, end.n_obs
