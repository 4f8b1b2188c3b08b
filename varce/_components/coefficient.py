"""A ratio of variance components."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

from varce._base.names import label_text
from varce._report.text import (
    Lines,
    Section,
    Table,
    as_text,
    caution_lines,
    rounded_interval,
    significant,
)


class Details(NamedTuple):
    """What a decision study assumed, and found beside its coefficient."""

    divisors: dict[Hashable, float]
    measurement_error: float
    design: str
    cautions: tuple[str, ...]


@dataclass(frozen=True)
class Coefficient:
    """A ratio of variances, with the limits of its confidence interval.

    Printing one from `reliability` shows the design that it assumes.

    Attributes
    ----------
    value, low, high : float

    Examples
    --------
    >>> groups = {"part": [1, 1, 2, 2, 3, 3], "operator": list("ababab")}
    >>> share = varce.fit_crossed([1, 4, 6, 7, 9, 11], groups).ratio("part")
    >>> round(share.value, 2), share.low < share.value < share.high
    (0.86, True)
    """

    # The details are in a slot, so that `vars` and `astuple` give just the three numbers.
    __slots__ = ("__dict__", "__weakref__", "_details")

    value: float
    low: float
    high: float

    @property
    def cautions(self) -> tuple[str, ...]:
        """Each reason to distrust it, beyond those of its fit."""
        return self._known.cautions if self._known else ()

    @property
    def divisors(self) -> dict[Hashable, float] | None:
        """From `reliability`: what each component's variance was divided by. Otherwise None."""
        return self._known and dict(self._known.divisors)

    @property
    def measurement_error(self) -> float | None:
        """From `reliability`: the standard error of measurement. Otherwise None."""
        return self._known and self._known.measurement_error

    @property
    def _known(self) -> Details | None:
        return getattr(self, "_details", None)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({"details": tuple(self._known)} if self._known else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in ("value", "low", "high")})
        if "details" in state:
            with_details(self, Details._make(state["details"]))

    def __repr__(self) -> str:
        if self._known is None:
            return f"Coefficient(value={self.value!r}, low={self.low!r}, high={self.high!r})"
        divisors, measurement_error, design, cautions = self._known
        value, limits = rounded_interval(self.value, self.low, self.high)
        error = f"standard error of measurement {significant(measurement_error, 3)}"
        rows = [[label_text(name), f"{size:.3g}"] for name, size in divisors.items()]
        sections: list[Section] = [
            Lines([f"Reliability {value} ({limits}); {error}", design], wrap=True),
            Table(["Variance of", "Divided by"], rows),
            caution_lines(cautions),
        ]
        return as_text(sections, "\n")


def with_details(coefficient: Coefficient, details: Details) -> Coefficient:
    object.__setattr__(coefficient, "_details", details)
    return coefficient
