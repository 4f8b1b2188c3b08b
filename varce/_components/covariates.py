"""Reads covariates, and makes a well-conditioned basis of their fixed effects."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from varce._base import checks
from varce._base.checks import TooFewValues
from varce._base.memory import check_memory
from varce._base.names import label_text, listed, quoted
from varce._base.types import Floats
from varce._input.columns import read_column
from varce._input.containers import column_library, computed, open_container
from varce._input.labels import read_labels
from varce._input.numbers import as_doubles, read_numbers
from varce._input.outputs import name_of, named_columns

INTERCEPT = "intercept"
MAX_FIXED = 1000
_INTERCEPTS = (INTERCEPT, "(intercept)", "const", "1")  # As formula libraries name it.
_COLLINEAR = 1e-9  # The share of a centred column's length that the others must leave.
_COPIES = 6  # Of the basis, that a fit holds at one time.


class Covariate(NamedTuple):
    """A column of numbers, or else of the places of its rows' labels among `levels`."""

    name: Hashable
    data: Floats  # NaN is a gap.
    levels: Sequence[Any] | None = None

    @property
    def title(self) -> str:
        return f"covariate {quoted(self.name)}"


def covariate_columns(covariates: Any, n_rows: int) -> dict[Hashable, Any]:
    """Returns the columns by name, without the intercept of a design matrix."""
    if covariates is None:
        return {}
    if isinstance(covariates, str) or _are_names(covariates, n_rows):
        raise TypeError(
            f"covariates is {covariates!r}, which looks like names. Pass the columns themselves, "
            "as in df[['age', 'sex']]."
        )
    layout = getattr(covariates, "design_info", None) or getattr(covariates, "model_spec", None)
    table = computed(getattr(covariates, "__wrapped__", covariates))  # formulaic wraps its matrix.
    table = table.toarray() if hasattr(type(table), "toarray") else table
    if getattr(table, "shape", ())[1:] == (0,):
        return {}
    if (named := named_columns(table)) is not None:
        return {name: x for name, x in named.items() if not _is_intercept(name, x)}
    if getattr(table, "ndim", 1) == 2:
        table = np.asanyarray(table)
        table = list((table.A if isinstance(table, np.matrix) else table).T)
    elif not (isinstance(table, list | tuple) and table and np.ndim(table[0]) > 0):
        return {name_of(table) or "x": table}
    elif len(table) == n_rows != len(table[0]):  # A list of rows.
        table = list(map(list, zip(*table, strict=True)))
    names = getattr(layout, "column_names", None) or list(map(name_of, table))
    pairs = [(name, x) for name, x in zip(names, table, strict=True) if not _is_intercept(name, x)]
    columns = {name or f"x{place}": x for place, (name, x) in enumerate(pairs, 1)}
    if len(columns) < len(pairs):
        raise ValueError(f"covariates has two columns of one name, among {listed(names, 9)}")
    return columns


def _are_names(covariates: Any, n_rows: int) -> bool:
    is_short = isinstance(covariates, list | tuple) and 0 < len(covariates) != n_rows
    return is_short and all(isinstance(each, str) for each in covariates)


def _is_intercept(name: Any, column: Any) -> bool:
    return (name is None or str(name).lower() in _INTERCEPTS) and bool(
        np.all(np.asarray(column) == 1)
    )


def read_covariate(name: Hashable, column: Any) -> Covariate:
    title = f"covariate {quoted(name)}"
    column = open_container(title, column)
    kind = str(getattr(column, "dtype", None) or getattr(column, "type", "")).lower()
    if not kind.startswith(("categor", "enum", "dictionary")):
        data, missing = read_column(title, column)
        present = data if missing is None else data[~missing]
        items = (
            set(map(type, present.ravel().tolist())) if data.dtype == object else {data.dtype.type}
        )
        if not any(issubclass(item, str | bytes | bool | np.bool_) for item in items):
            return Covariate(name, as_doubles(read_numbers(title, column)))
    with checks.about(title):
        labels = read_labels(column)
    rows = np.ones(labels.codes.size, bool) if labels.missing is None else ~labels.missing
    used, codes = np.unique(labels.numbers(rows), return_inverse=True)
    levels = labels.name(used).tolist()
    order = sorted(range(len(levels)), key=lambda place: _rank(levels[place], column))
    places = np.full(rows.size, np.nan)
    places[rows] = np.argsort(order)[codes]
    return Covariate(name, places, [levels[place] for place in order])


def _rank(level: Any, column: Any) -> Any:
    """Returns its key in the order of the column's own categories, or else in rising order."""
    if column_library(column) in ("pandas", "polars") and not str(column.dtype).startswith("Cat"):
        categories = list(getattr(column.dtype, "categories", ()))
        if level in categories:
            return categories.index(level)
    return (0, level) if isinstance(level, int | float) else (1, label_text(level))


class FixedDesign(NamedTuple):
    """X in a basis whose columns are orthogonal, with a mean square of 1. The first is all ones."""

    names: tuple[str, ...]  # Of X's own columns, from the intercept on.
    basis: Floats
    contrasts: Floats  # Their coefficients are this matrix times those of the basis.
    log_volume: float  # What log det X'X has more than that of the basis.

    def residuals(self, rows: Floats, effects: Floats | None = None) -> Floats:
        """Returns each line less these effects of the basis, or else those of least squares."""
        effects = rows @ self.basis / len(self.basis) if effects is None else effects
        return rows - effects @ self.basis.T


def fixed_design(covariates: Sequence[Covariate]) -> FixedDesign | None:
    """Returns None if there are none. Raises an error that names any which are collinear."""
    if not covariates:
        return None
    from scipy.linalg import qr, solve_triangular

    (intercept, *names), x = _expanded(covariates)
    n, p = x.shape
    # Each step keeps the next in range, whatever the columns' units and offsets.
    origins = x[0].copy()
    spans = abs(x := x / 2 - origins / 2).max(axis=0)
    if not spans.all():
        raise _collinear([names[spans.argmin()]], "is the same in every row, as the intercept is")
    means = (x := x / spans).mean(axis=0)
    spreads = (x := x - means).std(axis=0)
    q, r, order = qr(x / spreads, mode="economic", pivoting=True)
    r /= math.sqrt(n)
    if (rank := np.count_nonzero(abs(r.diagonal()) > _COLLINEAR)) < p:
        weights = abs(solve_triangular(r[:rank, :rank], r[:rank, rank]))
        involved = sorted([order[rank], *order[:rank][weights > _COLLINEAR**0.5]])
        raise _collinear([names[i] for i in involved], "are collinear, given the intercept")
    units = 2 * spans * spreads
    slopes = solve_triangular(r, np.eye(p))[order.argsort()] / units[:, None]
    contrasts = np.block([[1, -(origins + 2 * spans * means) @ slopes], [np.zeros((p, 1)), slopes]])
    log_volume = 2 * float(np.log(abs(r.diagonal())).sum() + np.log(units).sum())
    return FixedDesign(
        (intercept, *names), np.c_[np.ones(n), q * math.sqrt(n)], contrasts, log_volume
    )


def _expanded(covariates: Sequence[Covariate]) -> tuple[list[str], Floats]:
    """Returns the names of X's columns, and X without its intercept.

    A factor has a column for each level but its first. If gaps took that one, the names say so.
    """
    levels: list[Any] = [np.unique(each.data) if each.levels else [None] * 2 for each in covariates]
    counts, n = [len(each) - 1 for each in levels], covariates[0].data.size
    if sum(counts) >= min(MAX_FIXED, n - 1):
        largest = covariates[int(np.argmax(counts))]
        limit = f"the {n:,} usable rows allow" if n <= MAX_FIXED else f"the limit of {MAX_FIXED:,}"
        advice = " Text makes a factor: convert it if it holds numbers." if largest.levels else ""
        raise TooFewValues(
            f"the covariates make {sum(counts) + 1:,} fixed effects, {max(counts):,} of them for "
            f"{quoted(largest.name)}, which is more than {limit}.{advice}"
        )
    check_memory(8 * _COPIES * n * sum(counts), "the matrix of covariates", "Leave some out.")
    names, columns = [INTERCEPT], []
    for each, used in zip(covariates, levels, strict=True):
        if each.levels is None:
            names.append(str(each.name))
            columns.append(each.data)
        elif len(used) < 2:
            raise _collinear([str(each.name)], "is the same in every row, as the intercept is")
        else:
            first, *others = (label_text(each.levels[int(place)]) for place in used)
            names[0] += f" at {each.name}[{first}]" if used[0] else ""
            names += [f"{each.name}[{x}{f' - {first}' if used[0] else ''}]" for x in others]
            columns += [each.data == place for place in used[1:]]
    return names, np.array(columns, float).T


def _collinear(names: list[str], fault: str) -> TooFewValues:
    subject = f"the covariate{'s' if len(names) > 1 else ''} {listed(names, 9)}"
    return TooFewValues(f"{subject} {fault}, so the effects cannot be told apart. Leave one out.")
