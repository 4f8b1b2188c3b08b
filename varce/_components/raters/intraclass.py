"""Reads ratings in any of their forms, and fits each output in the quickest way that suits it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import numpy as np

from varce._base import checks
from varce._base.names import quoted
from varce._base.types import Array, NanPolicy
from varce._components.crossed.cells import SPREADS
from varce._components.crossed.fit import complete_rows
from varce._components.factors import FactorData, read_outputs_by_factors
from varce._components.raters.complete import CompleteTables
from varce._components.raters.fitted import fit_ratings, too_few_ratings
from varce._components.raters.result import Intraclass, OutputBlock, assembled
from varce._components.raters.suspicions import (
    LONG_CALL,
    label_column_cautions,
    refuse_labels_as_ratings,
    refuse_long_table,
)
from varce._input.codes import Labels
from varce._input.columns import Column, joined_mask
from varce._input.containers import computed
from varce._input.forms import Contiguous
from varce._input.missing import check_policy, incomplete_rows
from varce._input.native import as_native, origin_of
from varce._input.numbers import with_nan
from varce._input.outputs import Names, Outputs, named_outputs
from varce._input.tables import read_table

_NAMES = ("subject", "rater")
_READ_AS_WIDE = (
    f"a long table needs {LONG_CALL}. Without subjects, values is read as a table with a column "
    "for each rater"
)


def intraclass(
    values: Any, subjects: Any = None, raters: Any = None, *, nan_policy: NanPolicy = "raise"
) -> Intraclass:
    """Returns the six intraclass correlations, which say how well raters agree.

    Parameters
    ----------
    values : array_like
        For long data, the column of ratings, with `subjects`. Otherwise a wide table or dataframe,
        with a row for each subject, a column for each rater, and no column of labels. For many
        outputs, add a last axis, or pass `subjects` and a dataframe or dict with a column for each.
    subjects, raters : array_like, shape (n,), optional
        The labels of each rating. A rater can skip a subject, or rate it several times. Without
        `raters`, there is only ICC(1).
    nan_policy : {"raise", "omit", "propagate"}
        For missing ratings or labels. "omit" keeps the subject's other ratings. Among many
        outputs, one that is left with too few ratings gets NaN and a caution.

    Returns
    -------
    Intraclass

    See Also
    --------
    fit_crossed : The variance components, and the reliability of any number of raters' mean.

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
    if subjects is None:
        if raters is not None:
            raise TypeError("raters needs subjects too, with a label for each rating")
        return _from_table(computed(values), nan_policy)
    labels: dict[Any, Any] = {"subject": subjects} | ({} if raters is None else {"rater": raters})
    outputs, factors = read_outputs_by_factors(values, labels)
    if outputs:
        factors.check_labels()
        return assembled(outputs.names, list(_column_blocks(outputs, factors, nan_policy)))
    rows = complete_rows(factors, nan_policy)
    rows.factors.check_labels()
    refuse_labels_as_ratings(rows.factors)
    return assembled(None, [OutputBlock(np.array([0]), fit_ratings(rows))])


def _from_table(values: Any, nan_policy: str) -> Intraclass:
    with checks.about(_READ_AS_WIDE):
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
    raters = named.names if named else range(shape[1])
    refuse_long_table(table.data, raters)
    cautions = tuple(label_column_cautions(table.data, raters))
    lone = table.rearranged(lambda x: x[..., None])
    return assembled(None, list(_table_blocks(lone, None, nan_policy)), cautions)


def _column_blocks(outputs: Outputs, factors: FactorData, nan_policy: str) -> Iterator[OutputBlock]:
    """Yields the fits of outputs that share their labels: as a table, if those fill one."""
    if (rows := _rows_of_table(factors)) is not None:
        data, missing = joined = _joined(outputs)
        if nan_policy == "raise":
            is_refused = missing is not None or not np.isfinite(data).all()
        else:
            is_refused = bool(np.isinf(data).any())
        if not is_refused:  # An error must name the user's row, and not a place in this table.
            table = joined.rearranged(lambda x: x[rows])
            yield from _table_blocks(table, outputs.names, nan_policy)
            return
    for i in range(len(outputs.names)):
        own = factors._replace(values=outputs.column(i))
        yield _output_block(own, i, outputs.names, nan_policy)


def _rows_of_table(factors: FactorData) -> Array | None:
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
    stack = partial(np.stack, axis=-1)
    data = stack([column.data for column in outputs.columns])
    return Column(data, joined_mask(outputs.columns, stack))


def _table_blocks(table: Column, names: Names | None, nan_policy: str) -> Iterator[OutputBlock]:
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
        sound = together if is_sound.all() else together.only(is_sound)
        yield OutputBlock(np.flatnonzero(is_sound), sound)
    codes = np.indices((n, k)).reshape(2, -1)
    labels = [Labels(codes[0], n, np.asarray), Labels(codes[1], k, np.asarray)]
    for output in np.flatnonzero(~is_sound).tolist():
        own = Outputs(range(count), table).column(output)
        column = own.rearranged(np.ravel)
        with _about(names, output):  # So that an error gives the row and the column.
            incomplete_rows(Contiguous(own.data, k, column.missing), nan_policy)
        yield _output_block(FactorData(_NAMES, labels, column, _NAMES), output, names, nan_policy)


def _output_block(
    factors: FactorData, output: int, names: Names | None, nan_policy: str
) -> OutputBlock:
    with _about(names, output):
        try:
            fit = fit_ratings(complete_rows(factors, nan_policy))
        except checks.TooFewValues:
            if names is None or not np.isnan(with_nan(factors.values)).any():
                raise  # There are no other outputs to save, or the labels are at fault.
            incomplete = factors.incomplete_rows("omit")
            fit = too_few_ratings(factors.columns[0].codes[~incomplete], int(incomplete.sum()))
    return OutputBlock(np.array([output]), fit)


def _about(names: Names | None, output: int) -> AbstractContextManager[None]:
    """Returns a context in which errors name the output, if there are many."""
    return nullcontext() if names is None else checks.about(f"output {quoted(names[output])}")
