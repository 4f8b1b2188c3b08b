"""The result of `intraclass`."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from varce._base import checks
from varce._base.fields import dump_record, load_record
from varce._base.types import Array, Axes, Floats
from varce._components.raters.complete import CompleteTables, RatingSums
from varce._components.raters.fitted import FittedRatings
from varce._components.raters.report import NAMES, SHROUT_FLEISS, draw, report
from varce._report.cautions import Caution, dump_cautions, gathered, load_cautions
from varce._report.intervals import ConfidenceInterval, tail_of
from varce._report.result import Figure, Places, Result
from varce._report.text import Section, caution_lines

_FIRST_SUMS = 7  # Those of a complete table that format 3 stored.


class OutputBlock(NamedTuple):
    """Outputs that were fitted together."""

    places: Array
    fit: CompleteTables | FittedRatings


@dataclass(frozen=True, eq=False, repr=False)
class Intraclass(Result):
    """The six intraclass correlations. Immutable and picklable.

    ``result["ICC(A,1)"]`` is the value of that ICC, and so is ``result["ICC(2,1)"]``. For many
    outputs, ``result[name]`` or ``result[0]`` is the result for one output.

    Attributes
    ----------
    names : tuple of str
        ICC(1,1), ICC(A,1), ICC(C,1), ICC(1,k), ICC(A,k) and ICC(C,k). Shrout and Fleiss number
        the kinds 1, 2 and 3. The last three are for the mean of the k raters that a subject has.
    values : ndarray, shape (6,) or (m, 6)
        The estimates, which can be negative. An ICC that the design cannot estimate is NaN.
    measurement_error : float or ndarray
        The standard error of measurement: the SD of one subject's ratings by different raters.
    outputs : sequence or None
        The names of the outputs, if there are many.

    Examples
    --------
    >>> result = varce.intraclass([[1, 3], [4, 5], [6, 9], [9, 10]])
    >>> result.values.shape, round(result.measurement_error, 2)
    ((6,), 1.37)
    """

    names: ClassVar[tuple[str, ...]] = NAMES
    values: Floats
    measurement_error: Any
    outputs: Sequence[Hashable] | None
    _blocks: Sequence[OutputBlock]
    _given_cautions: tuple[Caution, ...] = ()

    def confidence_interval(
        self, confidence_level: float = 0.95, *, method: Literal["auto", "classic"] = "auto"
    ) -> ConfidenceInterval[Floats]:
        """Returns the confidence intervals of all the ICCs, as arrays in the shape of `values`.

        Parameters
        ----------
        confidence_level : float
        method : {"auto", "classic"}
            "auto" gives modified large-sample limits from 0 to 1, which hold with few raters and
            with gaps. "classic" gives those of psych and pingouin, for complete tables.

        Returns
        -------
        ConfidenceInterval

        Examples
        --------
        >>> low, high = varce.intraclass([[1, 3], [4, 5], [6, 9], [9, 10]]).confidence_interval()
        >>> low[2].round(2).item(), high[2].round(3).item()
        (0.51, 0.997)
        """
        tail = tail_of(confidence_level)
        checks.one_of("method", method, ("auto", "classic"))
        if method == "classic":
            low, high = self._shaped(lambda fit: fit.classic_limits(tail))
            return ConfidenceInterval(low, high, "classic")
        (low, high), shown = self._shaped(lambda fit: fit.limits(tail)), self.values.clip(0)
        return ConfidenceInterval(np.minimum(low, shown), np.maximum(high, shown), "mls")

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draws the ICCs with 95% intervals. For many outputs, it draws ICC(A,1) for each.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return draw(ax, self._shown(), self.outputs)

    def __getitem__(self, key: Any) -> Any:
        if self.outputs is None:
            if isinstance(key, str) and key in SHROUT_FLEISS:
                key = SHROUT_FLEISS.index(key)
            return float(self.values[self._places[key]])
        place = self._places[key]
        places, fit = next(block for block in self._blocks if place in block.places)
        return assembled(None, [OutputBlock(np.zeros(1, int), fit.only(places == place))])

    def __contains__(self, name: object) -> bool:
        return name in self._places or (self.outputs is None and name in SHROUT_FLEISS)

    @cached_property
    def _places(self) -> Places:
        return Places(NAMES, "ICCs") if self.outputs is None else Places(self.outputs)

    def _shaped(self, singles: Callable[[Any], Floats]) -> Floats:
        """Returns the low and the high limits of all six, given those of the first three."""
        limits = np.empty((2, *self.values.reshape(-1, 6).shape))
        for places, fit in self._blocks:
            limits[:, places] = _with_means(singles(fit), fit.layout.k)
        return limits.reshape(2, *self.values.shape)

    def _shown(self) -> Floats:
        """Returns the values as a report shows them, and their limits."""
        return np.array([self.values.clip(0), *self.confidence_interval()])

    @cached_property
    def _cautions(self) -> tuple[Caution, ...]:
        own: list[list[Caution]] = [[] for _ in self.outputs or [None]]
        for places, fit in self._blocks:
            for caution, mask in fit.cautions():
                for place in places[mask].tolist():
                    own[place].append(caution)
        found = own[0] if self.outputs is None else gathered(self.outputs, own)
        return (*self._given_cautions, *found)

    def _report(self, full: bool) -> list[Section]:
        layouts = [block.fit.layout for block in self._blocks]
        sections = report(
            self._shown(), self.values, self.measurement_error, self.outputs, layouts, full
        )
        return [*sections, caution_lines(self.cautions)]

    def _figures(self, level: float) -> list[Figure]:
        low, high = interval = self.confidence_interval(level)
        return [
            Figure(name, value, ConfidenceInterval(start, end, interval.method))
            for name, value, start, end in zip(NAMES, self.values.T, low.T, high.T, strict=True)
        ]

    def _labels(self) -> dict[str, Any]:
        return {} if self.outputs is None else {"output": self.outputs}

    def _public_values(self) -> dict[str, Any]:
        low, high = self.confidence_interval()
        return (
            {"names": list(NAMES), "outputs": self.outputs and list(self.outputs)}
            | {"values": self.values, "values_low": low, "values_high": high}
            | {"measurement_error": self.measurement_error, "cautions": list(self.cautions)}
        )

    def _dump(self) -> dict[str, Any]:
        blocks = [dump_record(fit, np.asarray) | {"places": places} for places, fit in self._blocks]
        public = {name: getattr(self, name) for name in ("values", "measurement_error", "outputs")}
        return public | {"blocks": blocks, "cautions": dump_cautions(self._given_cautions)}

    @classmethod
    def _load(cls, stored: dict[str, Any]) -> dict[str, Any]:
        outputs, blocks = stored["outputs"], list(map(_load_block, stored["blocks"]))
        shape = () if outputs is None else (len(outputs),)
        places = np.concatenate([block.places for block in blocks])
        if sorted(places) != list(range(np.prod(shape, dtype=int))):
            raise ValueError("its fits do not agree with its outputs")
        errors = np.array(stored["measurement_error"], float).reshape(shape)
        return {
            "values": np.array(stored["values"], float).reshape(*shape, len(NAMES)),
            "measurement_error": errors if shape else float(errors),
            "outputs": outputs,
            "_blocks": blocks,
            "_given_cautions": load_cautions(stored["cautions"]),
        }


def assembled(
    outputs: Sequence[Hashable] | None,
    blocks: Sequence[OutputBlock],
    cautions: tuple[Caution, ...] = (),
) -> Intraclass:
    """Returns the result of these blocks, which hold each output once."""
    count = sum(block.places.size for block in blocks)
    values, errors = np.empty((count, len(NAMES))), np.empty(count)
    for places, fit in blocks:
        (singles, variances), own = fit.estimates(), places if len(blocks) > 1 else slice(None)
        values[own], errors[own] = _with_means(singles, fit.layout.k), np.sqrt(variances)
    if outputs is None:
        return Intraclass(values[0], float(errors[0]), None, blocks, cautions)
    return Intraclass(values, errors, outputs, blocks, cautions)


def _with_means(singles: Floats, k: float) -> Floats:
    """Returns a row of six for each output. Spearman and Brown's formula gives the last three."""
    with np.errstate(divide="ignore", invalid="ignore"):
        # Past its pole, the formula would turn a very negative ICC into one above 1.
        means = k * singles / np.maximum(1 + (k - 1) * singles, 0)
    return np.concatenate([singles, means], axis=-2).swapaxes(-1, -2)


def _load_block(stored: Any) -> OutputBlock:
    places = np.array(stored["places"], np.int64)
    if "sums" not in stored:
        return OutputBlock(places, load_record(FittedRatings, stored))
    sums = np.array(stored["sums"], float)
    if len(sums) == _FIRST_SUMS:
        sums = np.pad(sums, [(0, len(RatingSums._fields) - _FIRST_SUMS), (0, 0)])
    lengths = {"outputs": places.size}
    return OutputBlock(places, load_record(CompleteTables, stored | {"sums": sums}, lengths))
