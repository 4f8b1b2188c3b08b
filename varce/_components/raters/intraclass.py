"""Reads ratings in any of their forms, and fits each output in the quickest way that suits it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from varce._base import checks
from varce._base.types import Array, NanPolicy
from varce._components.crossed.cells import SPREADS
from varce._components.crossed.fit import complete_rows
from varce._components.factors import Factors, read_factors
from varce._components.raters.complete import CompleteTables
from varce._components.raters.fitted import fit_ratings
from varce._components.raters.result import Block, Intraclass, assembled
from varce._input.alignment import refuse_misaligned
from varce._input.codes import Labels
from varce._input.columns import Column
from varce._input.containers import computed
from varce._input.forms import Contiguous
from varce._input.missing import check_policy, incomplete_rows
from varce._input.native import as_native, origin_of
from varce._input.outputs import Names, Outputs, indexed_part, named_outputs, read_outputs
from varce._input.tables import read_table
from varce._report.cautions import Caution

_NAMES = ("subject", "rater")
_FEWEST_TO_COUNT = 7  # Subjects. Fewer could have ratings that rise by 1 through chance.


def intraclass(
    values: Any, subjects: Any = None, raters: Any = None, *, nan_policy: NanPolicy = "raise"
) -> Intraclass:
    """Returns the six intraclass correlations, which say how well raters agree.

    Parameters
    ----------
    values : array_like
        A column of ratings, with `subjects`. Otherwise a table or a wide dataframe, with a row for
        each subject and a column for each rater. Many outputs lie along one more axis at the end,
        or are the columns of a dataframe or the entries of a dict.
    subjects, raters : array_like, shape (n,), optional
        The labels of each rating. A rater can skip a subject, or rate it several times. Without
        `raters`, there is only ICC(1).
    nan_policy : {"raise", "omit", "propagate"}
        For missing ratings or labels. "omit" keeps the subject's other ratings.

    Returns
    -------
    Intraclass

    See Also
    --------
    fit_crossed : The variances, and the reliability of any number of raters.

    Notes
    -----
    A complete table is fitted by ANOVA, as in psych and pingouin. Any other is fitted by REML.

    References
    ----------
    Shrout, P. E. and Fleiss, J. L. (1979). Intraclass correlations: uses in assessing rater
    reliability. Psychological Bulletin 86(2), 420-428.

    McGraw, K. O. and Wong, S. P. (1996). Forming inferences about some intraclass correlation
    coefficients. Psychological Methods 1(1), 30-46.

    Examples
    --------
    >>> result = varce.intraclass([[1, 3], [4, 5], [6, 9], [9, 10]])
    >>> round(result["ICC(A,1)"], 3), round(result["ICC(C,1)"], 3)
    (0.85, 0.959)
    """
    check_policy(nan_policy)
    values = computed(values)
    if subjects is not None:
        labels = {"subject": subjects} | ({} if raters is None else {"rater": raters})
        return _from_columns(values, labels, nan_policy)
    if raters is not None:
        raise TypeError("raters needs subjects too, with a label for each rating")
    named = named_outputs("values", values)
    table = read_table("values", values) if named is None else _joined(named)
    shape = table.data.shape
    if len(shape) not in (2, 3) or min(shape[:2]) < 2 or not table.data.size:
        raise ValueError(
            f"values has the shape {shape}. A table needs a row for each of at least two subjects, "
            "and a column for each of at least two raters. A column of ratings needs subjects."
        )
    if len(shape) == 3:
        names = named.names if named else range(shape[2])
        return assembled(names, list(_table_blocks(table, names, nan_policy)))
    cautions = tuple(_counting_columns(table.data, named.names if named else range(shape[1])))
    lone = Column(*(None if x is None else x[..., None] for x in table))  # type: ignore[arg-type]
    return assembled(None, list(_table_blocks(lone, None, nan_policy)), cautions)


def _from_columns(values: Any, labels: dict[Any, Any], nan_policy: str) -> Intraclass:
    outputs = read_outputs("values", values, 1)
    if not isinstance(outputs, Outputs):
        factors = read_factors(values, labels, "intraclass", "the column of each")
        return assembled(None, [_output_block(factors, 0, None, nan_policy)])
    first = outputs.column(0).data
    factors = read_factors(np.zeros(first.shape), labels, "intraclass", "the column of each")
    refuse_misaligned(values=indexed_part(values), **labels)
    if (rows := _rows_of_table(factors)) is not None:
        factors.check_labels()
        data, missing = _joined(outputs)
        table = Column(data[rows], None if missing is None else missing[rows])
        if nan_policy != "raise" or (missing is None and np.isfinite(data).all()):
            return assembled(outputs.names, list(_table_blocks(table, outputs.names, nan_policy)))
    blocks = [
        _output_block(factors._replace(values=outputs.column(i)), i, outputs.names, nan_policy)
        for i in range(len(outputs.names))
    ]
    return assembled(outputs.names, blocks)


def _rows_of_table(factors: Factors) -> Array | None:
    """Returns the row of each subject and rater, if each pair has just one."""
    if len(factors.columns) < 2 or factors.has_marked_gaps:
        return None
    subjects, raters = (column.in_order_of_appearance() for column in factors.columns)
    if subjects.span * raters.span != subjects.codes.size or min(subjects.span, raters.span) < 2:
        return None
    rows = np.full((subjects.span, raters.span), -1)
    rows[subjects.codes, raters.codes] = np.arange(rows.size)
    return rows if rows.min() >= 0 else None


def _joined(outputs: Outputs) -> Column:
    if outputs.joined is not None:
        return outputs.joined
    data = np.stack([column.data for column in outputs.columns], axis=-1)
    if all(column.missing is None for column in outputs.columns):
        return Column(data)
    masks = [np.zeros(x.shape, bool) if gaps is None else gaps for x, gaps in outputs.columns]
    return Column(data, np.stack(masks, axis=-1))


def _table_blocks(table: Column, names: Names | None, nan_policy: str) -> Iterator[Block]:
    """Yields one block for all the sound outputs, and one for each that needs more care."""
    n, k, count = table.data.shape
    data = np.asarray(as_native(table.data, 0), np.float64)
    data = data if table.missing is None else np.where(table.missing, np.nan, data)
    together = CompleteTables.of(data)
    spreads = np.sqrt(together.sums[:3].sum(axis=0) / (n * k))
    is_sound = (spreads > SPREADS[0]) & (spreads < SPREADS[1])
    odd = data[..., ~is_sound]
    is_fine = (odd == odd[0, 0]).all(axis=(0, 1))
    if nan_policy == "propagate":
        is_fine |= np.isnan(odd).any(axis=(0, 1))
    is_sound[~is_sound] = is_fine & ~np.isinf(odd).any(axis=(0, 1))
    is_sound &= origin_of(table.data) == 0  # Otherwise each output needs an origin of its own.
    if is_sound.any():
        yield Block(
            np.flatnonzero(is_sound), together if is_sound.all() else together.only(is_sound)
        )
    codes = np.indices((n, k)).reshape(2, -1)
    labels = [Labels(codes[0], n, np.asarray), Labels(codes[1], k, np.asarray)]
    for output in np.flatnonzero(~is_sound).tolist():
        values, gaps = Outputs(range(count), table).column(output)
        column = Column(values.ravel(), None if gaps is None else gaps.ravel())
        with checks.about(_title(names, output)):  # So that an error gives the row and the column.
            incomplete_rows(Contiguous(values, k, column.missing), nan_policy)
        yield _output_block(Factors(_NAMES, labels, column, "column"), output, names, nan_policy)


def _output_block(factors: Factors, output: int, names: Names | None, nan_policy: str) -> Block:
    with checks.about(_title(names, output)):
        return Block(np.array([output]), fit_ratings(complete_rows(factors, nan_policy)))


def _title(names: Names | None, output: int) -> str:
    return "the ratings" if names is None else f"output {names[output]!r}"


def _counting_columns(table: Array, names: Sequence[Any]) -> Iterator[Caution]:
    """A wide table often comes with the subjects' numbers."""
    if len(table) >= _FEWEST_TO_COUNT:
        for place in np.flatnonzero((np.diff(table * 1.0, axis=0) == 1).all(axis=0)).tolist():
            text = (
                f"Column {names[place]!r} rises by 1 in every row, and was taken as a rater. If it "
                "numbers the subjects, leave it out."
            )
            yield Caution("counting column", text, str(names[place]))
