"""The design of a fit: its terms, cells and covariates, with no values."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from itertools import combinations, combinations_with_replacement
from typing import Any

import numpy as np

from varce._base import checks
from varce._base.checks import TooFewValues
from varce._base.names import counted, quoted
from varce._base.types import Array, Floats
from varce._components.covariates import FixedDesign
from varce._components.crossed.cells import Cells, Columns
from varce._components.squares import Terms, containment

MAX_TERMS = 63
_MOST_DEFAULT_FACTORS = 6  # Whose interactions are so many terms.
_MOST_RANKED = 600  # Rows. The rank of a larger design would cost more than its fit.
SINGULAR = 1e-10  # A relative singular value.


class CrossedModel:
    """Random terms over some cells. Its arrays have a place for each, and then for `within`."""

    def __init__(
        self,
        cells: Cells,
        factors: Sequence[Hashable],
        terms: Sequence[Columns],
        covariates: FixedDesign | None = None,
        names: Sequence[Hashable] | None = None,
    ) -> None:
        self.cells, self.factors, self.columns, self.covariates = cells, factors, terms, covariates
        self.left_out: tuple[tuple[str, str], ...] = ()
        self.parts = [cells.partition(columns) for columns in terms]
        self.implied = [cells.implied(columns) for columns in terms]
        self.counts = np.array([part.count for part in self.parts])
        self.names = tuple(names or (_term_name([factors[i] for i in each]) for each in terms))

    @cached_property
    def order(self) -> list[int]:
        """The terms, each before those that lie inside it."""
        return np.argsort(self.counts, kind="stable").tolist()

    @cached_property
    def contains(self) -> Array:
        return containment(self.implied)

    @cached_property
    def _shared(self) -> Floats:
        """For terms s and t, with n(i, j) values in level i of s and j of t: two sums over both."""
        places = range(len(self.parts))
        return np.array([[self._shared_by(s, t) for t in places] for s in places])

    def _shared_by(self, s: int, t: int) -> tuple[float, float]:
        """Returns the sums of n(i, j)^2 / n(i), and of (n(i, j) / n(i))^2."""
        cells, own = self.cells, self.parts[s]
        if self.implied[t] <= self.implied[s]:
            return cells.n_obs, own.count
        joint = cells.partition(self.columns[s] + self.columns[t])
        sizes = own.sizes if joint.codes is None else own.at(joint.examples, own.sizes)
        overlaps = (own.size_squares if joint.codes is None else joint.sizes**2) / sizes
        return float(overlaps.sum()), float((overlaps / sizes).sum())

    @property
    def overlaps(self) -> Floats:
        return self._shared[..., 0]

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
    def is_chain(self) -> bool:
        """Whether each term lies inside the last, with no covariates. A tree then holds it."""
        return not self.covariates and bool((self.contains | self.contains.T).all())

    def terms(self) -> Terms:
        factors = (tuple(self.factors[i] for i in sorted(each)) for each in self.implied)
        shares = np.c_[self._shared[..., 1], [(1 / part.sizes).sum() for part in self.parts]]
        return Terms(
            factors=tuple(factors),
            order=(*self.order, len(self.parts)),
            is_balanced=self.is_balanced and not self.covariates,
            divisors=tuple(map(tuple, (self.counts[:, None] / shares).tolist())),
            left_out=self.left_out,
        )

    def _is_saturated(self) -> bool:
        n, fixed = self.cells.n_obs, self.covariates.basis if self.covariates else np.empty((0, 0))
        if n >= self.counts.sum() + fixed.shape[1] or n > _MOST_RANKED:
            return False
        codes = np.array([part.levels.repeat(self.cells.sizes) for part in self.parts])
        shared = (codes[:, None] == codes[..., None]).sum(axis=0)
        if self.covariates:
            shared = shared + fixed[self.cells.rows] @ fixed[self.cells.rows].T / fixed.shape[1]
        return bool(np.linalg.matrix_rank(shared, hermitian=True) == n)

    def _products_beside_covariates(self) -> Floats:
        """Returns tr(R K R K') for each pair of components, where K = ZZ' and R leaves residuals.

        They can be told apart if and only if this matrix has full rank.
        """
        assert self.covariates is not None
        cells, n, count = self.cells, self.cells.n_obs, len(self.parts)
        starts = cells.sizes.cumsum() - cells.sizes
        means = np.add.reduceat(self.covariates.basis[cells.rows], starts).T / cells.sizes
        sums = [
            cells.sum_by_level(part, np.ascontiguousarray(means)) / n**0.5 for part in self.parts
        ]
        squares = [each @ each.T for each in sums]
        products = np.full((count + 1,) * 2, float(n - len(means)))
        for s, t in combinations_with_replacement(range(count), 2):
            joint = cells.partition(self.columns[s] + self.columns[t])
            first, second = (self.parts[u].at(joint.examples, sums[u]) for u in (s, t))
            shared = (first * second).sum(axis=0) @ joint.sizes
            products[s, t] = products[t, s] = (
                joint.pairs - 2 * shared + (squares[s] * squares[t]).sum()
            )
        products[-1, :-1] = products[:-1, -1] = [n - each.trace() for each in squares]
        return products

    def _fault_of_covariates(self, names: list[str]) -> str | None:
        products = self._products_beside_covariates()
        sizes = np.sqrt([*(part.pairs for part in self.parts), self.cells.n_obs])
        if (left := products[-1, :-1] / self.cells.n_obs).min() < SINGULAR:
            return (
                f"the covariates fit every level of {names[left.argmin()]} exactly, which leaves "
                "it no variance. Make that factor either fixed or random."
            )
        if mixed := _confounded(products / np.outer(sizes, sizes), names):
            return (
                f"beside the covariates, these rows cannot tell {mixed} apart. Leave a term or a "
                "covariate out."
            )
        return None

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
        if self.is_balanced and not self.covariates:  # Each term then has a stratum of its own.
            return None
        if self.covariates and (fault := self._fault_of_covariates(names)):
            return fault
        if self._is_saturated():
            fitted = [*names[:-1], "the covariates"] if self.covariates else names[:-1]
            return (
                f"{', '.join(fitted)} together fit every value exactly, which leaves no degrees "
                "of freedom for 'within'. Gather more, or leave a term out."
            )
        matrix = self.expectations / abs(self.expectations).max(axis=0)
        if mixed := _confounded(matrix / abs(matrix).max(axis=1, keepdims=True), names):
            return f"these rows cannot tell {mixed} apart. Leave one of those terms out."
        return None


def _confounded(matrix: Floats, names: list[str]) -> str:
    """Returns the names of the columns in which it is singular, if it is."""
    _, values, vectors = np.linalg.svd(matrix)
    is_mixed = (values[-1] <= SINGULAR * values[0]) & (abs(vectors[-1]) > SINGULAR**0.5)
    return ", ".join(names[i] for i in np.flatnonzero(is_mixed))


def model_of(
    cells: Cells,
    factors: Sequence[Hashable],
    terms: Sequence[Columns],
    covariates: FixedDesign | None = None,
    names: Sequence[Hashable] | None = None,
) -> CrossedModel:
    """Returns that of these terms. Given none, it has each interaction that the data can bear."""
    model = CrossedModel(
        cells, factors, terms or [(i,) for i in range(len(factors))], covariates, names
    )
    if fault := model.fault():
        raise TooFewValues(fault)
    if not terms:
        model = _with_interactions(model)
    if clashes := [name for name in model.names if model.names.count(name) > 1]:
        raise ValueError(f"the column {clashes[0]!r} has an interaction's name. Rename it.")
    return model


def _with_interactions(model: CrossedModel) -> CrossedModel:
    """Adds those that the data can bear. Where they compete, that with fewer levels comes first."""
    cells, factors, left_out = model.cells, model.factors, {}
    possible = list(_interactions(len(factors)))

    def priority(columns: Columns) -> tuple[int, int, list[str]]:
        names = sorted(str(factors[i]) for i in columns)
        return len(columns), cells.partition(columns).count, names

    for columns in sorted(possible, key=priority):
        if cells.partition(columns).count == cells.n_obs:
            left_out[columns] = "each level has one value, so it is part of 'within'"
        elif cells.implied(columns) in model.implied:
            left_out[columns] = "it groups the values as another term does"
        else:
            larger = CrossedModel(cells, factors, [*model.columns, columns], model.covariates)
            if larger.df[-2:].min() > 0 and not larger.fault():
                model = larger
            else:
                left_out[columns] = "these rows cannot tell it from the other terms"
    if (kept := sorted(model.columns, key=lambda each: (len(each), each))) != list(model.columns):
        model = CrossedModel(cells, factors, kept, model.covariates)
    model.left_out = tuple(
        (str(_term_name([factors[i] for i in each])), left_out[each])
        for each in possible
        if each in left_out
    )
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
