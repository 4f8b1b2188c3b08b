"""A bounded sample of the units that were simulated, from which later stages are planned."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from varce._base.storage import dump_array, load_array, stored_count
from varce._base.types import Array, Floats

_MOST_UNITS = 2048  # Of a stage. Older stages go once the later ones have twice as many.
_LEAST_UNITS, _MOST_NUMBERS = 128, 2**17  # Wide units are fewer, for the checkpoint's sake.
_MOST_EXTREMES = 4  # Kept beyond those, so that no rare scenario is forgotten.
_RARE = 3.0  # Times the oddest ordinary unit.
_BY_OUTPUT = {"means": 3, "variances": 3, "gap_variances": 2}  # With each array's dimensions.
_DIMENSIONS = {"weights": 1, "features": 3, **_BY_OUTPUT, "oddness": 1}


class Sample(NamedTuple):
    """Units of one stage. Arrays have an entry for each, and then for each of its halves."""

    size: int
    n_ordinary: int  # The first units, which were kept whatever their draws. Extremes follow.
    weights: Floats  # That undo the guiding.
    features: Floats  # (units, halves, features)
    means: Floats  # (units, halves, outputs)
    variances: Floats  # The same.
    gap_variances: Floats  # (units, outputs). For a pair, of (first - second) / sqrt(2).
    oddness: Floats  # The size of its term in `between`.
    ragged: bool = False  # Whether the calls of a pair drew arrays of differing lengths.

    @property
    def coupled(self) -> bool:
        return self.means.shape[1] == 2

    @property
    def has_extremes(self) -> bool:
        return self.n_ordinary < len(self.weights)

    @property
    def room(self) -> int:
        numbers = sum(math.prod(array.shape[1:]) for array in self._arrays())
        return min(max(_MOST_NUMBERS // numbers, _LEAST_UNITS), _MOST_UNITS)

    def trimmed(self, fitting: int) -> Sample:
        """Returns at most so many ordinary units, and the oddest of the rest."""
        fitting = min(max(fitting, 0), self.n_ordinary)
        if fitting == len(self.weights):
            return self
        oddest = fitting + _largest(self.oddness[fitting:], _MOST_EXTREMES)
        return self._taking(fitting, oddest)

    def settled(self) -> Sample:
        """Returns it without the extremes that are only the tail of the ordinary units."""
        rare = self.oddness > _RARE * self.oddness[: self.n_ordinary].max()
        return self._taking(self.n_ordinary, np.flatnonzero(rare))

    def _taking(self, n_ordinary: int, extremes: Array) -> Sample:
        rows = np.concatenate([np.arange(n_ordinary), extremes])
        arrays: dict[str, Any] = {name: getattr(self, name).take(rows, 0) for name in _DIMENSIONS}
        return self._replace(n_ordinary=n_ordinary, **arrays)

    def followed_by(self, later: Sample) -> Sample:
        """Returns both as one, with no features if the scenarios' number of them has changed."""
        both = [self, later]
        if later.features.shape[-1] != self.features.shape[-1]:
            both = [sample._replace(features=sample.features[..., :0]) for sample in both]
        pairs = zip(*(sample._arrays() for sample in both), strict=True)
        arrays: dict[str, Any] = dict(zip(_DIMENSIONS, map(np.concatenate, pairs), strict=True))
        n_ordinary, ragged = self.n_ordinary + later.n_ordinary, self.ragged or later.ragged
        joined = Sample(self.size, n_ordinary, ragged=ragged, **arrays)
        # Where this one has extremes it is full, and the later one's units are of no more use.
        return joined.trimmed(self.n_ordinary if self.has_extremes else joined.room)

    def added_to(self, samples: tuple[Sample, ...], opens_round: bool) -> tuple[Sample, ...]:
        return (*samples, self) if opens_round else (*samples[:-1], samples[-1].followed_by(self))

    def with_outputs(self, places: Sequence[int] | Array) -> Sample:
        return self._replace(**{name: getattr(self, name)[..., places] for name in _BY_OUTPUT})

    def _arrays(self) -> list[Floats]:
        return [getattr(self, name) for name in _DIMENSIONS]

    def dump(self) -> dict[str, Any]:
        return self._asdict() | {name: dump_array(getattr(self, name)) for name in _DIMENSIONS}

    @staticmethod
    def load(stored: Any, n_outputs: int) -> Sample:
        """Returns a stored sample. Call this inside `reading`."""
        arrays = {name: load_array(stored[name], ndim) for name, ndim in _DIMENSIONS.items()}
        size, n_ordinary = stored_count(stored["size"], 2), stored_count(stored["n_ordinary"], 1)
        sample = Sample(size, n_ordinary, ragged=bool(stored.get("ragged")), **arrays)
        k, halves, _ = sample.features.shape
        shapes = [(k,), sample.features.shape, *[(k, halves, n_outputs)] * 2, (k, n_outputs), (k,)]
        found = [array.shape for array in sample._arrays()]
        if found != shapes or halves not in (1, 2) or sample.n_ordinary > k:
            raise ValueError("the arrays of a sample do not fit together")
        return sample


def newest(samples: Sequence[Sample]) -> tuple[Sample, ...]:
    """Returns the samples without the oldest, once the later ones have enough units."""
    counts = np.array([len(sample.weights) for sample in samples])
    later = counts.sum() - counts.cumsum()
    return tuple(s.settled() for s, count in zip(samples, later, strict=True) if count < 2 * s.room)


def _largest(values: Floats, count: int) -> Array:
    """Returns the places of so many of the largest values above 0, in order."""
    least = np.partition(values, -count)[-count] if values.size > count else 0
    places = np.flatnonzero((values >= least) & (values > 0))
    return np.sort(places[np.argsort(-values[places], kind="stable")[:count]])
