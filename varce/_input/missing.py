"""Applies `nan_policy`, once the fast path has met something that is not a finite number."""

from typing import Any, TypeVar

import numpy as np

from varce._base import checks
from varce._base.types import Array
from varce._input.codes import Labels
from varce._input.forms import Contiguous, Labelled

Data = TypeVar("Data", bound=Contiguous | Labelled)

_POLICY_HINT = 'Remove them, or pass nan_policy="omit".'
_RUNS_HINT = (
    'Mend those runs if you can. nan_policy="omit" drops them, which biases the indices unless '
    "they failed at random."
)
_EMPTY_HINT = "Mend that column, or leave it out."


def check_policy(nan_policy: Any) -> None:
    checks.one_of("nan_policy", nan_policy, ("raise", "omit", "propagate"))


def incomplete_rows(
    data: Contiguous | Labelled,
    nan_policy: str,
    mend: str = _POLICY_HINT,
    name: str = "values",
    labels_name: str = "groups",
) -> Array:
    """Returns their mask, or raises if the policy allows none. Infinity is always an error."""
    values, nothing = data.flat(), np.zeros(data.values.size, bool)
    marked = nothing if data.missing is None else data.missing
    unlabelled = nothing if data.unlabelled is None else data.unlabelled
    infinite = np.isinf(values) & ~(marked | unlabelled)
    _refuse(data, infinite, f"{name} has", "infinite", "Remove them, or mend what made them.")
    missing = marked | np.isnan(values)
    if nan_policy == "raise":
        _refuse(data, missing, f"{name} has", "NaN or missing", mend)
        _refuse(data, unlabelled, f"{labels_name} has", "missing", mend)
    return missing | unlabelled


def missing_entries(
    name: str, values: Array, marked: Array | None, nan_policy: str
) -> Array | None:
    """Returns the same for a column of a table of runs, or None if it is complete."""
    if (marked is None or not marked.any()) and np.isfinite(values).all():
        return None
    column = Labelled(values, Labels(values, 0, np.asarray), marked)
    missing = incomplete_rows(column, "omit", name=name)
    if missing.all() and nan_policy != "propagate":
        raise ValueError(f"{name} is NaN or missing in all {missing.size} runs. {_EMPTY_HINT}")
    if nan_policy == "raise":
        _refuse(column, missing, f"{name} has", "NaN or missing", _RUNS_HINT)
    return missing


def without(data: Data, incomplete: Array) -> Data:
    if incomplete.size and incomplete.all():
        raise checks.TooFewValues(
            f"all {incomplete.size} rows have a missing value or label: none is left"
        )
    complete: Any = data.keeping(~incomplete)
    return complete


def _refuse(data: Contiguous | Labelled, bad: Array, subject: str, what: str, mend: str) -> None:
    if count := np.count_nonzero(bad):
        raise ValueError(
            f"{subject} {count} {what} {'entry' if count == 1 else 'entries'}, "
            f"the first at {data.locate(int(bad.argmax()))}. {mend}"
        )
