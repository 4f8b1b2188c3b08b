"""What one output of a simulation has shown, and the running estimate that follows from it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Annotated, Any, NamedTuple

from varce._base.fields import Stored, dump_record
from varce._core import Tally
from varce._oneway.results.stages import Milestone, Technique
from varce._oneway.tallies.moments import Moments, moments_of, weighted_sum
from varce._oneway.tallies.stored import StoredTally
from varce._simulation.engine.reduction import StageSums


def _dump_sums(by_stage: Mapping[int, Any]) -> dict[str, Any]:
    return {str(stage): dump_record(sums) for stage, sums in by_stage.items()}


class History(NamedTuple):
    tallies: tuple[StoredTally, ...] = ()  # For each stage that has draws.
    milestones: tuple[Milestone, ...] = ()  # For each finished round.
    # By stage, for those that were coupled or guided. Their tallies are then not an estimate.
    # They are `StageSums`, and those of a stage that has a technique give its `moments`.
    sums: Annotated[Mapping[int, Any], Stored(dump=_dump_sums)] = MappingProxyType({})

    @property
    def n_obs(self) -> int:
        return sum(tally.n_obs for tally in self.tallies)

    @property
    def n_groups(self) -> int:
        return sum(tally.n_groups for tally in self.tallies)

    def with_draws(self, stage: int, later: Iterable[Tally]) -> History:
        return self._replace(
            tallies=(*self.tallies[:stage], _pooled([*self.tallies[stage:], *later]))
        )

    def with_sums(self, stage: int, later: StageSums) -> History:
        added = self.sums[stage].plus(later) if stage in self.sums else later
        return self._replace(sums={**self.sums, stage: added})

    def ending_round(
        self, weights: Sequence[float], name: str, technique: Technique | None
    ) -> History:
        counted = _counted(weights)
        moments = moments_of(_pooled([self.tallies[i] for i in counted]), name)
        if len(counted) > 1 or self.sums:
            techniques = [*(milestone.technique for milestone in self.milestones), technique]
            parts = [self._moments(i, name, techniques[i] if self.sums else None) for i in counted]
            moments = weighted_sum(parts, [weights[i] for i in counted], moments)
        if self.sums and moments.within and not moments.var_between:
            moments = _with_one_difference(moments, self.n_groups // 2, self.n_obs // 2)
        milestone = Milestone(len(weights) - 1, self.n_groups, self.n_obs, moments, technique)
        return self._replace(milestones=(*self.milestones, milestone))

    def _moments(self, stage: int, name: str, technique: Technique | None) -> Moments:
        tally = self.tallies[stage]
        moments = moments_of(tally, name)
        if technique is None or technique.is_plain:
            return moments
        size = tally.n_obs // tally.n_groups
        return self.sums[stage].moments(moments, size, technique.coupled)

    def unguided(self) -> History:
        """Returns the history without the tallies of stages that used importance sampling."""
        guided = {m.stage for m in self.milestones if m.technique and m.technique.guided}
        return self._replace(
            tallies=tuple(t for i, t in enumerate(self.tallies) if i not in guided)
        )

    def pooled(self, weights: Sequence[float]) -> Tally:
        """Returns the groups of the counted stages, up to that of the last milestone."""
        return _pooled(
            [self.tallies[i] for i in _counted(weights[: self.milestones[-1].stage + 1])]
        )

    def _check_stored(self) -> None:
        if not all(each.is_plain or each.stage in self.sums for each in self.milestones):
            raise ValueError("the sums of a stage are missing")


def _with_one_difference(m: Moments, pairs: int, draws: int) -> Moments:
    """Returns the moments for the intervals of a run whose pairs were never seen to differ.

    Counts may differ too seldom to be seen, so these allow for one such event.
    """
    jump = m.within + draws * m.var_within / m.within  # Its square: the noise's E[e^4] / E[e^2].
    size = draws / pairs
    noise = jump / (2 * draws * size)
    variance = 2 * noise**2 * size / ((size - 1) * pairs)
    return m._replace(noise_share=noise / m.within, free_between=variance, normal_between=variance)


def _counted(weights: Sequence[float]) -> Sequence[int]:
    """Returns the stages of the estimate. A pilot has no weight, and counts only when alone."""
    return [stage for stage, weight in enumerate(weights) if weight] or range(len(weights))


def _pooled(tallies: Sequence[Tally]) -> Tally:
    pooled = tallies[0].copy()
    for tally in tallies[1:]:
        pooled.merge(tally)
    return pooled
