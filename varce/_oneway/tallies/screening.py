"""From grouped data to a tally, under a policy for what is missing.

Clean data are read once. They are searched for NaN only if the core has met one.
"""

from typing import NamedTuple

import numpy as np

from varce._base.checks import TooFewValues, range_error
from varce._base.types import Array
from varce._core import Tally
from varce._input.forms import Contiguous, Labelled
from varce._input.missing import incomplete_rows, without
from varce._input.suspicions import check_labels
from varce._oneway.tallies.estimators import Estimator
from varce._oneway.tallies.tallying import GroupTable, tally_contiguous, tally_labelled


class Screened(NamedTuple):
    data: Contiguous | Labelled  # What was tallied.
    tally: Tally | None  # None if a NaN is propagated.
    groups: GroupTable | None = None  # For labelled data.
    n_omitted: int = 0


def screen(
    data: Contiguous | Labelled,
    estimator: Estimator,
    nan_policy: str,
    workers: int = 1,
    name: str = "values",
    keep_groups: bool = False,
) -> Screened:
    """Returns the tally of the usable data. `keep_groups` asks for the table of groups too."""
    quickest = data if keep_groups or isinstance(data, Contiguous) else data.end_to_end() or data
    has_gaps = data.missing is not None or data.unlabelled is not None
    screened = Screened(data, None) if has_gaps else _tallied(quickest, estimator, workers)
    if screened.tally is None:
        incomplete = incomplete_rows(data, nan_policy, name=name)
        if not incomplete.any():
            raise range_error(name)
        if nan_policy == "propagate":
            return Screened(data, None)
        screened = _tallied(without(data, incomplete), estimator, workers)
        if screened.tally is None:
            raise range_error(name)
        screened = screened._replace(n_omitted=int(np.count_nonzero(incomplete)))
    _check_groups(screened, estimator)
    return screened


def _tallied(data: Contiguous | Labelled, estimator: Estimator, workers: int) -> Screened:
    if isinstance(data, Contiguous):
        return Screened(data, tally_contiguous(data, estimator.tally, workers))
    if estimator.needs_order and data.values.size:
        data = data._replace(labels=data.labels.in_order_of_appearance())
    groups = tally_labelled(data, estimator.tally, workers)
    return Screened(data, groups and groups.tally, groups)


def _check_groups(screened: Screened, estimator: Estimator) -> None:
    data, groups = screened.data, screened.groups
    if isinstance(data, Contiguous):
        _require_size(data.sizes, estimator)
    elif groups is not None:
        check_labels(data, groups.sizes, stacklevel=4)
        _require_size(groups.sizes, estimator)


def _require_size(sizes: Array | int, estimator: Estimator) -> None:
    if estimator.group_size is None:
        return
    sizes = np.atleast_1d(sizes)
    if (wrong := (sizes != estimator.group_size) & (sizes > 0)).any():
        raise TooFewValues(
            f'method="{estimator.name}" needs exactly {estimator.group_size} values in every '
            f"group, but group {wrong.argmax()} has {sizes[wrong.argmax()]:.0f}. "
            'Use method="anova" for other sizes.'
        )
