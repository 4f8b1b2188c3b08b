"""The history of a simulation: what is kept of each round, and what the user sees of it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any, NamedTuple

from varce import _storage
from varce._inference.moments import Moments


class Stage(NamedTuple):
    """One stage of a simulation, and the estimate once it had ended.

    `inner_size` is the mean size for `Growing`, whose sizes vary within its one stage.
    """

    inner_size: float
    n_groups: int
    between: float


class Milestone(NamedTuple):
    """A simulation's totals and running estimate after a round of work."""

    stage: int
    n_groups: int
    n_obs: int
    moments: Moments

    def dump(self) -> dict[str, Any]:
        return self._asdict() | {"moments": self.moments._asdict()}

    @staticmethod
    def load(stored: Any) -> Milestone:
        counts = (_storage.stored_count(stored[name]) for name in Milestone._fields[:3])
        return Milestone._make([*counts, load_moments(stored["moments"])])


def load_moments(stored: Any) -> Moments:
    return Moments._make(_storage.stored_number(stored[name]) for name in Moments._fields)


def stages_of(milestones: Iterable[Milestone]) -> Iterator[Stage]:
    groups_before = draws_before = 0
    for _, (*_, end) in groupby(milestones, lambda milestone: milestone.stage):
        groups, draws = end.n_groups - groups_before, end.n_obs - draws_before
        size = draws / groups if draws % groups else draws // groups
        yield Stage(size, groups, end.moments.between)
        groups_before, draws_before = end.n_groups, end.n_obs
