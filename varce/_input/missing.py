"""Finds and explains missing or unusable values, once the fast path has met one."""

from __future__ import annotations

import numpy as np

from varce._input.forms import Contiguous, Labelled
from varce._types import Array

POLICY_HINT = 'Remove them, or pass nan_policy="omit".'


def range_error(name: str) -> ValueError:
    return ValueError(
        f"the spread of {name} is out of the range that doubles can hold here: standard errors "
        "need fourth powers, so standard deviations must lie between about 1e-72 and 1e72. "
        "Rescale to another unit."
    )


def missing_labels(data: Contiguous | Labelled) -> Array | None:
    return data.labels.missing if isinstance(data, Labelled) else None


def missing_values(data: Contiguous | Labelled, name: str = "values") -> Array:
    """A mask of the missing values. Infinity is not missing, and is always an error."""
    values = data.flat()
    marked = np.zeros(values.size, bool) if data.missing is None else data.missing
    infinite = np.isinf(values) & ~marked
    if (unlabelled := missing_labels(data)) is not None:
        infinite &= ~unlabelled
    refuse(data, infinite, f"{name} has", "infinite", "Remove them, or mend what made them.")
    return marked | np.isnan(values)


def refuse(data: Contiguous | Labelled, bad: Array, subject: str, what: str, mend: str) -> None:
    if count := np.count_nonzero(bad):
        raise ValueError(
            f"{subject} {count} {what} {'entry' if count == 1 else 'entries'}, "
            f"the first at {data.locate(int(bad.argmax()))}. {mend}"
        )


def rows_to_drop(data: Contiguous | Labelled, nan_policy: str, mend: str = POLICY_HINT) -> Array:
    """A mask of the incomplete rows, or an error if the policy allows none."""
    missing, unlabelled = missing_values(data), missing_labels(data)
    if nan_policy == "raise":
        refuse(data, missing, "values has", "NaN or missing", mend)
        if unlabelled is not None:
            refuse(data, unlabelled, "groups has", "missing", mend)
    return missing if unlabelled is None else missing | unlabelled
