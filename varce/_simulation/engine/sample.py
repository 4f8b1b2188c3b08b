"""A bounded sample of the units that were simulated, from which later stages are planned."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np

from varce._base.fields import AtLeastOne, Stored
from varce._base.types import Array, Floats

_MOST_UNITS = 2048  # Of a stage. Older stages go once the later ones have twice as many.
_LEAST_UNITS, _MOST_NUMBERS = 128, 2**17  # Wide units are fewer, for the checkpoint's sake.
_MOST_EXTREMES = 4  # Kept beyond those, so that no rare scenario is forgotten.
_RARE = 3.0  # Times the oddest ordinary unit.
_BY_OUTPUT = ("means", "variances", "gap_variances")
_ARRAYS = ("weights", "features", *_BY_OUTPUT, "oddness")


class Sample(NamedTuple):
    """Units of one stage."""

    size: Annotated[int, Stored(least=2)]
    # The first units, which were kept whatever their draws. Extremes follow.
    n_ordinary: AtLeastOne
    weights: Annotated[Floats, Stored(shape=("units",))]  # That undo the guiding.
    features: Annotated[Floats, Stored(shape=("units", "halves", "features"))]
    means: Annotated[Floats, Stored(shape=("units", "halves", "outputs"))]
    variances: Annotated[Floats, Stored(shape=("units", "halves", "outputs"))]
    # For a pair, of (first - second) / sqrt(2).
    gap_variances: Annotated[Floats, Stored(shape=("units", "outputs"))]
    oddness: Annotated[Floats, Stored(shape=("units",))]  # The size of its term in `between`.
    # Whether the calls of a pair drew arrays of differing lengths.
    ragged: Annotated[bool, Stored(absent=False)] = False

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
        arrays: dict[str, Any] = {name: getattr(self, name).take(rows, 0) for name in _ARRAYS}
        return self._replace(n_ordinary=n_ordinary, **arrays)

    def followed_by(self, later: Sample) -> Sample:
        """Returns both as one, with no features if the scenarios' number of them has changed."""
        both = [self, later]
        if later.features.shape[-1] != self.features.shape[-1]:
            both = [sample._replace(features=sample.features[..., :0]) for sample in both]
        pairs = zip(*(sample._arrays() for sample in both), strict=True)
        arrays: dict[str, Any] = dict(zip(_ARRAYS, map(np.concatenate, pairs), strict=True))
        n_ordinary, ragged = self.n_ordinary + later.n_ordinary, self.ragged or later.ragged
        joined = Sample(self.size, n_ordinary, ragged=ragged, **arrays)
        # Where this one has extremes it is full, and the later one's units are of no more use.
        return joined.trimmed(self.n_ordinary if self.has_extremes else joined.room)

    def added_to(self, samples: tuple[Sample, ...], opens_round: bool) -> tuple[Sample, ...]:
        return (*samples, self) if opens_round else (*samples[:-1], samples[-1].followed_by(self))

    def with_outputs(self, places: Sequence[int] | Array) -> Sample:
        return self._replace(**{name: getattr(self, name)[..., places] for name in _BY_OUTPUT})

    def _arrays(self) -> list[Floats]:
        return [getattr(self, name) for name in _ARRAYS]

    def _check_stored(self) -> None:
        if self.means.shape[1] not in (1, 2) or self.n_ordinary > len(self.weights):
            raise ValueError("the arrays of a sample do not fit together")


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
