"""The samples of all stages in one table, from which the next stage is planned."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from varce._base.types import Array, Floats
from varce._simulation.engine.sample import Sample


class Columns(NamedTuple):
    """Scenarios, or the gaps of pairs, stage after stage along the last axis of each array."""

    stages: list[slice]
    sizes: Floats
    weights: Floats
    variances: Floats  # A row for each output.
    noise: Floats  # Each output's mean variance, by the weight and the draws of each unit.

    @staticmethod
    def of(samples: Sequence[Sample], variances: Sequence[Floats], scales: Floats) -> Columns:
        """`variances` has shape (units, halves, outputs) for each sample."""
        halves = np.array([each.shape[1] for each in variances])
        counts = halves * [len(each) for each in variances]
        stages = list(map(slice, counts.cumsum() - counts, counts.cumsum()))
        sizes = np.repeat([float(sample.size) for sample in samples], counts)
        weights = np.concatenate(
            [s.weights for s, h in zip(samples, halves, strict=True) for _ in range(h)]
        )
        scaled = _by_half(variances) / scales[:, None] ** 2
        shares = weights * (sizes - 1) / halves.repeat(counts)
        return Columns(stages, sizes, weights, scaled, scaled @ shares / shares.sum())


class SampleTable:
    """Each output is less its centre, and in units of its scale."""

    def __init__(self, samples: Sequence[Sample], centres: Floats, scales: Floats) -> None:
        self.scenarios = Columns.of(samples, [s.variances for s in samples], scales)
        self.means = (_by_half([s.means for s in samples]) - centres[:, None]) / scales[:, None]
        alike = len({s.features.shape[-1] for s in samples}) == 1
        self.features = _by_half([s.features if alike else s.features[..., :0] for s in samples])
        self.ends_coupled = samples[-1].coupled
        pairs = [s for s in samples if s.coupled]
        gaps = [s.gap_variances[:, None] for s in pairs]
        self.pairs = Columns.of(pairs, gaps, scales) if pairs else None
        # The places of each unit's first and last scenario. Those of pairs come first.
        stages = sorted(
            zip(samples, self.scenarios.stages, strict=True), key=lambda s: not s[0].coupled
        )
        self.firsts = np.concatenate([at.start + np.arange(s.weights.size) for s, at in stages])
        self.lasts = np.concatenate([at.stop + np.arange(-s.weights.size, 0) for s, at in stages])
        self.n_pairs = sum(s.weights.size for s in pairs)

    def halves_of(self, values: Floats) -> tuple[Floats, Floats]:
        """Returns the values of each pair's first scenario, and those of its second."""
        return values.take(self.firsts[: self.n_pairs], -1), values.take(
            self.lasts[: self.n_pairs], -1
        )

    def gaps_of(self, values: Floats) -> Floats:
        """Returns each pair's difference over root 2, which has the variance of one half."""
        return np.subtract(*self.halves_of(values)) / 2**0.5

    def rows_of(self, values: Floats) -> Floats:
        """Returns the mean of each unit, and then the gap of each pair."""
        first, last = values.take(self.firsts, -1), values.take(self.lasts, -1)
        gaps = (first - last)[..., : self.n_pairs] / 2**0.5
        return np.concatenate([(first + last) / 2, gaps], axis=-1)

    def from_rows(self, rows: Floats) -> Floats:
        """Undoes `rows_of`."""
        levels, values = rows[:, : self.firsts.size], np.empty((len(rows), self.means.shape[1]))
        gaps = np.zeros_like(levels)
        gaps[:, : self.n_pairs] = rows[:, self.firsts.size :] / 2**0.5
        values[:, self.firsts], values[:, self.lasts] = levels + gaps, levels - gaps
        return values


def _by_half(arrays: Sequence[Array]) -> Floats:
    """Returns a column for each scenario: a sample's first halves, and then its second ones."""
    halves = [each[:, half].T for each in arrays for half in range(each.shape[1])]
    return np.ascontiguousarray(np.concatenate(halves, axis=1))
