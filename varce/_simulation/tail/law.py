"""The distribution of E[X|Y] that the stages' sums estimate."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from varce._base.types import Floats
from varce._simulation.engine.progress import Progress
from varce._simulation.tail.sums import (
    CORRECTIONS,
    N_NODES,
    ONE,
    PREDICTED,
    RAW,
    TailSums,
    normal_tails,
)
from varce._tail.limits import PROBABILITY, Readings

_PLACES = np.linspace(-1, 1, N_NODES)
# A plot starts at this share of the raw means, and ends so many times below their share beyond.
_MOST_PLOTTED, _PLOTTED_FALL = 0.9, 30


class _Stage:
    """One stage's estimates at any threshold, in the units of its grid."""

    def __init__(self, sums: TailSums) -> None:
        from scipy.interpolate import CubicSpline

        self.grid, self.n_candidates = sums.grid, sums.counts.sum()
        self._k = sums.products[0, ONE, ONE]
        used, self._moments = sums.counts > 0, sums.products / self._k
        self._shares = sums.counts[used] / self.n_candidates
        self._bins = [each[used] for each in sums.grid.bins()]
        self._corrections = CubicSpline(_PLACES, self._moments[:, ONE, CORRECTIONS])

    def values(self, threshold: float) -> Floats:
        """Returns them by order and figure."""
        place = self.grid.place(threshold)
        corrections = self._corrections(min(max(place, -1), 1)).reshape(2, 2)
        corrections[:, PROBABILITY] *= abs(place) <= 1  # Every scenario is far to one side.
        return self._predicted(threshold) @ self._shares + corrections

    def covariances(self, threshold: float) -> Floats:
        """Returns them by order."""
        return self._between_nodes(self._covariances, threshold)

    def raw_probability(self, threshold: float) -> float:
        return self._between_nodes(self._moments[:, ONE, RAW], threshold)

    @cached_property
    def _covariances(self) -> Floats:
        """By threshold and order. Both the candidates and the simulated scenarios add some."""
        found = np.empty((N_NODES, 2, 2, 2))
        for node, moments in enumerate(self._moments):
            predicted, means = (
                self._predicted(self.grid.thresholds[node]),
                moments[ONE, CORRECTIONS],
            )
            mean = predicted @ self._shares
            of_pool = (predicted * self._shares) @ predicted.T - np.outer(mean, mean)
            own = moments[CORRECTIONS, CORRECTIONS] - np.outer(means, means)
            cross = moments[CORRECTIONS, PREDICTED] - np.outer(means, mean)
            for order, at in enumerate([slice(0, 2), slice(2, 4)]):
                shared = (of_pool + cross[at] + cross[at].T) / self.n_candidates
                found[node, order] = own[at, at] / max(self._k - 1, 1) + shared
        # The parts come from two samples, so a sum could be negative and cancel another stage's.
        values, vectors = np.linalg.eigh(found)
        return vectors * abs(values)[..., None, :] @ vectors.swapaxes(-1, -2)

    def _predicted(self, threshold: float) -> Floats:
        return normal_tails(self._bins[0], self._bins[1], threshold)

    def _between_nodes(self, table: Floats, threshold: float) -> Any:
        position = np.interp(self.grid.place(threshold), _PLACES, np.arange(N_NODES))
        node = min(int(position), N_NODES - 2)
        return table[node] + (position - node) * (table[node + 1] - table[node])


class SimulatedLaw:
    """The `Law` of a simulation: a weighted mean of its stages', in the units of the last."""

    leeway = 1.75  # The surrogate follows a tail that falls faster than a normal one.

    def __init__(self, sums: list[TailSums], weights: Floats) -> None:
        self._stages, self._weights = list(map(_Stage, sums)), weights / weights.sum()
        self.origin, self.unit = sums[-1].grid.centre, sums[-1].grid.scale
        self.resolution = sums[-1].grid.width

    @staticmethod
    def of(progress: Progress) -> SimulatedLaw | None:
        """Returns None while there have been only pilots."""
        sums = dict(sorted(progress.histories[0].sums.items()))
        weights = np.array([progress.weights[stage] for stage in sums])
        return SimulatedLaw(list(sums.values()), weights) if sums else None

    def probability(self, threshold: float) -> float:
        return sum(
            scales[PROBABILITY] * stage.values(own)[0, PROBABILITY]
            for stage, own, scales in self._parts(threshold)
        )

    def readings(self, threshold: float) -> Readings:
        values, covariances = np.zeros((2, 2)), np.zeros((2, 2, 2))
        for stage, own, scales in self._parts(threshold):
            values += scales * stage.values(own)
            covariances += np.outer(scales, scales) * stage.covariances(own)
        n_candidates = sum(stage.n_candidates for stage in self._stages)
        covariances[:, PROBABILITY, PROBABILITY] += n_candidates**-2.0  # Even if none is beyond.
        return Readings(values, covariances)

    def raw_probability(self, threshold: float) -> float:
        parts = self._parts(threshold)
        return sum(scales[PROBABILITY] * stage.raw_probability(own) for stage, own, scales in parts)

    def raw_range(self) -> tuple[float, float]:
        grid = self._stages[-1].grid
        thresholds = grid.point(np.linspace(-1, 1, 2 * N_NODES))
        shares = np.array(list(map(self.raw_probability, thresholds)))
        least = min(self.raw_probability(grid.focus), _MOST_PLOTTED) / _PLOTTED_FALL
        low = min(thresholds[(shares <= _MOST_PLOTTED).argmax()], grid.focus - grid.width)
        return low, max(thresholds[(shares <= least).argmax()], low + grid.width)

    def _parts(self, threshold: float) -> Iterator[tuple[_Stage, float, Floats]]:
        """Yields each stage, the threshold in its units, and the weights of its two figures."""
        for stage, weight in zip(self._stages, self._weights, strict=True):
            ratio = stage.grid.scale / self.unit
            own = (self.origin - stage.grid.centre) / stage.grid.scale + threshold / ratio
            yield stage, own, np.array([weight, weight * ratio])
