"""Checks for columns of labels that were passed as ratings."""

import re
from collections.abc import Hashable, Iterator, Sequence
from itertools import combinations

import numpy as np

from varce._base.names import quoted
from varce._base.types import Array
from varce._components.factors import FactorData
from varce._report.cautions import Caution

LONG_CALL = 'intraclass(df["score"], df["subject"], df["rater"])'
_LABEL_NAME = re.compile(
    r"subject|rater|judge|participant|unnamed: \d+|(.*[\W_]|subject|rater|patient)?id",
    re.IGNORECASE,
)
_FEWEST_TO_COUNT = 7  # Subjects. Fewer could have ratings that rise by 1 through chance.
_COUNTING_SHARE = 0.75  # Of the steps between IDs, some of which may be missing.
_MOST_SUMMED, _ROUNDED = 64, 0.05  # Columns; and a share of the raters' spread.
_FEWEST_CELLS, _EVEN_SHARE = 24, 0.8  # Ratings hardly ever fill a grid this evenly by chance.
_MOST_ROWS, _MOST_COLUMNS = 4096, 8  # Of those that are searched for a grid, to keep it cheap.


def refuse_long_table(table: Array, names: Sequence[Hashable]) -> None:
    """Raises an error if two columns of a supposedly wide table hold subjects and raters."""
    if len(names) > _MOST_COLUMNS:
        return
    head = _quiet(table[:_MOST_ROWS])
    whole = np.flatnonzero((head == np.floor(head)).all(axis=0)).tolist()
    for first, second in combinations(whole, 2):
        if _fill_a_grid(head[:, first], head[:, second]):
            raise ValueError(
                f"values looks like a long table: columns {quoted(names[first])} and "
                f"{quoted(names[second])} run through their combinations, as labels do. Without "
                "subjects, every column would be taken as a rater. Pass the columns separately, "
                f"as in {LONG_CALL}."
            )


def refuse_labels_as_ratings(data: FactorData) -> None:
    """Raises an error if `values` holds labels, as it does in pingouin's order of arguments."""
    values, subjects = data.values.data[:_MOST_ROWS], data.columns[0].codes[:_MOST_ROWS]
    # On a scale of two or three points, raters who disagree can fill the grid by chance.
    if np.unique(values).size > np.unique(subjects).size and _fill_a_grid(values, subjects):
        raise ValueError(
            "values looks like a column of labels, since every subject has the same set of them. "
            f"The ratings come first, as in {LONG_CALL}."
        )


def label_column_cautions(table: Array, names: Sequence[Hashable]) -> Iterator[Caution]:
    """Yields a caution for each column of a wide table that may hold labels."""
    numbers = _quiet(table)
    steps, is_long = np.diff(numbers, axis=0), len(table) >= _FEWEST_TO_COUNT
    counts = is_long & (steps >= 1).all(axis=0) & ((steps == 1).mean(axis=0) >= _COUNTING_SHARE)
    for place, name in enumerate(names):
        advice = f"If it holds labels, leave it out, or for a long table call {LONG_CALL}."
        if counts[place]:
            sign = "rises by 1 in " + ("every row" if steps[:, place].max() == 1 else "most rows")
        elif isinstance(name, str) and _LABEL_NAME.fullmatch(name):
            sign = "is named like a column of labels"
        elif is_long and _sums_the_others(numbers[:_MOST_ROWS], place):
            sign, advice = "is the sum or the mean of the others", "Leave it out."
        else:
            continue
        text = f"Column {quoted(name)} {sign}, but was taken as a rater. {advice}"
        yield Caution("counting column", text, str(name))


def _sums_the_others(table: Array, place: int) -> bool:
    """Whether it does so to rounding, and far better than those agree with each other."""
    if not 2 < table.shape[1] <= _MOST_SUMMED:
        return False
    others = np.delete(table, place, axis=1)
    bound = _ROUNDED * others.std(axis=1).mean()
    gaps = (abs(table[:, place] - each) for each in (others.sum(axis=1), others.mean(axis=1)))
    return any(each.max() < bound for each in gaps)


def _quiet(table: Array) -> Array:
    """Returns it as floats. R's NA is a signalling NaN, which any arithmetic would warn of."""
    with np.errstate(invalid="ignore"):
        return table * 1.0


def _fill_a_grid(first: Array, second: Array) -> bool:
    """Whether most combinations of the two columns' values occur, and equally often."""
    rows, columns = (np.unique(each, return_inverse=True)[1] for each in (first, second))
    height, width = rows.max() + 1, columns.max() + 1
    _, cell_sizes = np.unique(rows * width + columns, return_counts=True)
    even = np.bincount(cell_sizes).max()
    return bool(min(height, width) > 1 and even >= max(_FEWEST_CELLS, _EVEN_SHARE * height * width))
