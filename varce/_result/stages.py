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
    """A simulation's totals and running estimate at the end of a round."""

    stage: int  # The number of the stage that the round belongs to.
    n_groups: int
    n_obs: int
    moments: Moments

    def dump(self) -> dict[str, Any]:
        return self._asdict() | {"moments": self.moments._asdict()}

    @staticmethod
    def load(stored: Any) -> Milestone:
        return Milestone(
            stage=_storage.stored_count(stored["stage"]),
            n_groups=_storage.stored_count(stored["n_groups"]),
            n_obs=_storage.stored_count(stored["n_obs"]),
            moments=load_moments(stored["moments"]),
        )


def load_moments(stored: Any) -> Moments:
    return Moments._make(_storage.stored_number(stored[name]) for name in Moments._fields)


def upgraded_milestone(stored: dict[str, Any]) -> dict[str, Any]:
    """From format 1. The moments that it lacks are taken as for that many equal groups."""
    old = stored["moments"]
    groups, within = old["effective_groups"], old["within"]
    share, df = old["noise_share"], stored["n_obs"] - stored["n_groups"]
    of_means = max(old["between"] + share * within, 0)
    normal_within = 2 * within**2 / max(df, 1)
    added = {
        "free_between": old["var_between"] + 6 * of_means**2 / (groups**2 + 1),  # Its shortfall.
        "free_within": old["var_within"],
        "normal_between": 2 * of_means**2 / max(groups - 1, 1) + share**2 * normal_within,
        "normal_within": normal_within,
        "var_mean": of_means / max(groups, 1),
        "skew_mean": 0.0,
        "support": groups,
    }
    return stored | {"moments": old | added}


def stages_of(milestones: Iterable[Milestone]) -> Iterator[Stage]:
    groups_before = draws_before = 0
    for _, (*_, end) in groupby(milestones, lambda milestone: milestone.stage):
        groups, draws = end.n_groups - groups_before, end.n_obs - draws_before
        size = draws / groups if draws % groups else draws // groups
        yield Stage(size, groups, end.moments.between)
        groups_before, draws_before = end.n_groups, end.n_obs
