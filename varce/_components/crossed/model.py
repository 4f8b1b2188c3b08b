"""A list of terms over some cells, and Henderson's equations for it."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from varce._base import checks
from varce._base.checks import TooFewValues
from varce._base.names import counted, quoted
from varce._base.types import Array, Floats
from varce._components.crossed.cells import Cells, Columns
from varce._components.squares import Terms, containment

MAX_TERMS = 63
_MOST_DEFAULT_FACTORS = 6  # Whose interactions are so many terms.
_MOST_RANKED = 600  # Rows. The rank of a larger design would cost more than its fit.
SINGULAR = 1e-10  # A relative singular value.


class CrossedModel:
    """Random terms over some cells. Its arrays have a place for each, and then for `within`."""

    def __init__(self, cells: Cells, factors: Sequence[Hashable], terms: Sequence[Columns]) -> None:
        self.cells, self.factors, self.columns = cells, factors, terms
        self.parts = [cells.partition(columns) for columns in terms]
        self.implied = [cells.implied(columns) for columns in terms]
        self.counts = np.array([part.count for part in self.parts])
        self.names = tuple(_term_name([factors[i] for i in columns]) for columns in terms)

    @cached_property
    def order(self) -> list[int]:
        """The terms, each before those that lie inside it."""
        return np.argsort(self.counts, kind="stable").tolist()

    @cached_property
    def contains(self) -> Array:
        return containment(self.implied)

    @cached_property
    def overlaps(self) -> Floats:
        """For terms s and t, the sum over the levels i of s and j of t of n(i, j)^2 / n(i)."""
        places = range(len(self.parts))
        return np.array([[self._overlap(s, t) for t in places] for s in places])

    def _overlap(self, s: int, t: int) -> float:
        cells, own = self.cells, self.parts[s]
        if self.implied[t] <= self.implied[s]:
            return cells.n_obs
        joint = cells.partition(self.columns[s] + self.columns[t])
        if joint.codes is None:
            return float((own.size_squares / own.sizes).sum())
        return float((joint.sizes**2 / own.at(joint.examples, own.sizes)).sum())

    @cached_property
    def expectations(self) -> Floats:
        """E[sum of squares] between each term's levels, and then in all, per unit of a variance."""
        n = self.cells.n_obs
        matrix = np.full((len(self.parts) + 1,) * 2, float(n))
        matrix[:-1, :-1], matrix[:-1, -1] = self.overlaps, self.counts
        return matrix - [*(part.pairs / n for part in self.parts), 1]

    @cached_property
    def differences(self) -> Floats:
        """The matrix that takes from each such sum the squares of the terms that contain it."""
        return np.linalg.inv(self.contains).round()

    @cached_property
    def df(self) -> Floats:
        return self.differences @ self.expectations[:, -1]

    @cached_property
    def is_balanced(self) -> bool:
        """Whether each term's levels are of one size, and all are orthogonal."""
        n = self.cells.n_obs
        if any(part.sizes.min() < part.sizes.max() for part in self.parts):
            return False
        for s, t in combinations(range(len(self.parts)), 2):
            # The trace of the product of two projections is at least their common dimension.
            trace = self.overlaps[s, t] * self.counts[t] / n
            if trace > self.common_levels(s, t) * (1 + SINGULAR):
                return False
        return bool(self.df.min() > 0)

    def common_levels(self, s: int, t: int) -> int:
        """Returns the most levels of a term that contains both of these, or 1 for the mean."""
        return int(self.counts[self.contains[s, :-1] & self.contains[t, :-1]].max(initial=1))

    @property
    def is_nested(self) -> bool:
        return bool((self.contains | self.contains.T).all())

    def terms(self) -> Terms:
        factors = (tuple(self.factors[i] for i in sorted(each)) for each in self.implied)
        return Terms(tuple(factors), (*self.order, len(self.parts)), self.is_balanced)

    def uncorrelated(self, information: Array) -> tuple[Floats, Floats]:
        """Returns C and the diagonal of D in C'DC. In `order`, C is unit upper triangular."""
        order = np.array([*self.order, len(self.parts)])
        root, back = np.linalg.cholesky(information[order][:, order]), order.argsort()
        return (root / root.diagonal()).T[back][:, back], root.diagonal()[back] ** 2

    def _is_saturated(self) -> bool:
        n = self.cells.n_obs
        if self.cells.sizes.size < n or not n < self.counts.sum() or n > _MOST_RANKED:
            return False
        codes = np.array([part.codes for part in self.parts])
        shared = (codes[:, None] == codes[..., None]).sum(axis=0)
        return bool(np.linalg.matrix_rank(shared, hermitian=True) == n)

    def fault(self) -> str | None:
        """Returns why the data cannot tell the terms apart, or None if they can."""
        names = list(map(quoted, [*self.names, "within"]))
        for name, count in zip(names, self.counts, strict=False):
            if count < 2:
                return f"{name} has a single level, and a variance needs two. Leave it out."
            if count == self.cells.n_obs:
                return (
                    f"{name} has no level with two values, so it cannot be told from 'within'. "
                    "Leave it out: 'within' then holds both."
                )
        for s, t in combinations(range(len(self.parts)), 2):
            if self.implied[s] == self.implied[t]:
                return f"{names[s]} and {names[t]} group the values alike. Leave one out."
        if self.is_balanced:  # Each term then has a stratum of its own.
            return None
        if self._is_saturated():
            return (
                f"{', '.join(names[:-1])} together fit every value exactly, which "
                "leaves no degrees of freedom for 'within'. Gather more, or leave a term out."
            )
        matrix = self.expectations / abs(self.expectations).max(axis=0)
        _, values, vectors = np.linalg.svd(matrix / abs(matrix).max(axis=1, keepdims=True))
        if values[-1] > SINGULAR * values[0]:
            return None
        mixed = [names[i] for i in np.flatnonzero(abs(vectors[-1]) > SINGULAR**0.5)]
        return f"these rows cannot tell {', '.join(mixed)} apart. Leave one of those terms out."


def model_of(cells: Cells, factors: Sequence[Hashable], terms: Sequence[Columns]) -> CrossedModel:
    """Returns that of these terms. Given none, it has each interaction that the data can bear."""
    model = CrossedModel(cells, factors, terms or [(i,) for i in range(len(factors))])
    if fault := model.fault():
        raise TooFewValues(fault)
    for columns in () if terms else _interactions(len(factors)):
        count = cells.partition(columns).count
        if count < cells.n_obs and cells.implied(columns) not in model.implied:
            larger = CrossedModel(cells, factors, [*model.columns, columns])
            if larger.df[-2:].min() > 0 and not larger.fault():
                model = larger
    if clashes := [name for name in model.names if model.names.count(name) > 1]:
        raise ValueError(f"the column {clashes[0]!r} has an interaction's name. Rename it.")
    return model


def require_repeats(cells: Cells, noun: str, value: str) -> None:
    """Raises an error in a report's own words, unless the first factor has a variance to fit."""
    count = cells.partition((0,)).count
    if not 1 < count < cells.n_obs:
        raise TooFewValues(
            f"there must be two or more {noun}s, and some with two or more {value}s; got "
            f"{counted(cells.n_obs, value)} of {counted(count, noun)}"
        )


def _interactions(count: int) -> Iterator[Columns]:
    if count > _MOST_DEFAULT_FACTORS:
        raise ValueError(
            f"{count} factors have {2**count - 1} possible terms, and the limit is {MAX_TERMS}. "
            "List those that matter in terms."
        )
    for size in range(2, count + 1):
        yield from combinations(range(count), size)


def _term_name(factors: Sequence[Hashable]) -> Hashable:
    return factors[0] if len(factors) == 1 else ":".join(map(str, factors))


def read_terms(terms: Any, names: Sequence[Hashable]) -> list[tuple[Hashable, ...]]:
    """Returns the names of each term's factors."""
    if isinstance(terms, str) or not hasattr(terms, "__iter__") or not (terms := list(terms)):
        raise TypeError(f'terms must be a list, such as ["a", "b", "a:b"]; got {terms!r}')
    checks.at_most("the number of terms", len(terms), MAX_TERMS)
    known: dict[Hashable, Hashable] = {str(name): name for name in names}
    known |= {name: name for name in names}

    def is_known(name: Any) -> bool:
        return isinstance(name, Hashable) and name in known

    found = []
    for term in terms:
        parts = [term]
        if not is_known(term):
            parts = [part.strip() for part in term.split(":")] if isinstance(term, str) else term
        if not (isinstance(parts, list | tuple) and parts and all(map(is_known, parts))):
            raise ValueError(
                f"the term {term!r} is neither one of the columns {list(names)} nor an interaction "
                'of them, written as "a:b" or ("a", "b")'
            )
        found.append(tuple(dict.fromkeys(known[part] for part in parts)))
    return found
