"""The intervals of many `Components` at once, for those that share their terms."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, TypeAlias

import numpy as np

from varce._base.types import Array, Floats
from varce._components.cautions import needs_reml
from varce._components.limits import default_limits, limits_of_mean, limits_of_sum
from varce._components.squares import Squares
from varce._report.cautions import Caution
from varce._report.intervals import tail_of
from varce._report.text import significant

Alike: TypeAlias = Sequence[Any]  # Components with the same terms, and intervals of their own.
_OUTSIDE = "the estimate lies outside the 95% limits, which were extended to reach it"


def tables_of(results: Sequence[Any], level: float) -> list[dict[str, Any]]:
    """Returns what `to_table` would for each."""

    def tables(alike: Alike) -> list[dict[str, Any]]:
        stack, count = _Stack(alike, tail_of(level)), len(alike[0].names)
        limits = [stack.limits(chosen) for chosen in (*np.eye(count), np.ones(count), None)]
        lows, highs = np.transpose(limits, (1, 2, 0))
        estimates = np.c_[stack.variances, stack.variances.sum(axis=1), stack.means]
        quantities = alike[0].to_table(level)["quantity"]
        columns = zip(estimates, lows, highs, strict=True)
        return [{"quantity": quantities, "estimate": x, "low": a, "high": b} for x, a, b in columns]

    return _in_stacks(results, tables, lambda result: result.to_table(level))


def cautions_of(results: Sequence[Any]) -> list[tuple[Caution, ...]]:
    def cautions(alike: Alike) -> list[tuple[Caution, ...]]:
        pairs = zip(alike, interval_cautions(alike), strict=True)
        return [(*result._given_cautions, *found) for result, found in pairs]

    return _in_stacks(results, cautions, lambda result: result._cautions)


def interval_cautions(alike: Alike) -> list[list[Caution]]:
    """Returns, for each, those that its 95% intervals call for."""
    stack = _Stack(alike, tail_of(0.95))
    found = _near_zero(stack)
    if alike[0].method == "anova" and not alike[0]._terms.is_balanced:
        for own, outside in zip(found, stack.are_outside(), strict=True):
            if outside.any():
                own.append(needs_reml(list(compress(alike[0].names, outside)), _OUTSIDE))
    return found


def _near_zero(stack: _Stack) -> list[list[Caution]]:
    """Returns a caution for each that shows no variance at all beyond `within`, as in `fit`.

    One level whose interval reaches 0 is routine.
    """
    units = np.eye(stack.variances.shape[1])[:-1]
    low, high = stack.limits(units.sum(axis=0))
    is_near = (low == 0) & (high > 0)
    for chosen in units if is_near.any() else ():
        is_near &= stack.limits(chosen)[0] == 0
    text = (
        "No level's variance can be told from zero: any sum of them up to {} is consistent with "
        "the data. Gather more groups to narrow that."
    )
    return [
        [Caution("near zero", text.format(significant(limit, 3)))] if near else []
        for near, limit in zip(is_near, high.tolist(), strict=True)
    ]


class _Stack:
    def __init__(self, alike: Alike, tail: float) -> None:
        self._squares = Squares.stacked([result._squares for result in alike])
        self._terms, self._tail = alike[0]._terms, tail
        self.variances = np.array([result.variances for result in alike])
        self.means = np.array([result.mean for result in alike])

    def limits(self, chosen: Floats | None) -> tuple[Floats, Floats]:
        with np.errstate(divide="ignore", over="ignore", under="ignore"):
            if chosen is None:
                return limits_of_mean(self._squares, self._terms, self.means, self._tail)
            return limits_of_sum(self._squares, self._terms, self.variances, chosen, self._tail)

    def are_outside(self) -> Array:
        """Whether each estimate lies beyond the limits that the mean squares give for it."""
        with np.errstate(divide="ignore", over="ignore", under="ignore"):
            limits = [
                default_limits(self._squares, self._terms, self.variances, chosen, self._tail)
                for chosen in np.eye(self.variances.shape[1])
            ]
        (low, high), shown = np.transpose(limits, (1, 2, 0)), np.maximum(self.variances, 0)
        return (shown < low) | (shown > high)


def _in_stacks(
    results: Sequence[Any], of_many: Callable[[Alike], list[Any]], of_one: Callable[[Any], Any]
) -> list[Any]:
    found, alike = {}, defaultdict(list)
    for place, result in enumerate(results):
        if result._squares is None or result._single:
            found[place] = of_one(result)
        else:
            terms = result._terms
            kind = result.names, result.method, terms.factors, terms.order, terms.is_balanced
            alike[kind].append(place)
    for places in alike.values():
        found.update(zip(places, of_many([results[place] for place in places]), strict=True))
    return [found[place] for place in range(len(results))]
