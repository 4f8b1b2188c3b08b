"""Whether the outputs of a table are replicates of one output, laid side by side."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from varce._sensitivity.cautions import FEW_RUNS
from varce._sensitivity.index import Index
from varce._sensitivity.sorted_runs import Found
from varce._sensitivity.table import RunTable

_COMPARED = 8  # Outputs: the first few, and the last.
_DIFFERENT = 4.0  # Standard errors.


def look_like_replicates(table: RunTable, found: Sequence[Found]) -> bool:
    """Whether they differ, but in nothing that noise would not explain."""
    places = sorted({*range(min(len(found), _COMPARED - 1)), len(found) - 1})
    found = [found[place] for place in places]
    if len(found) < 2 or not all(each.total > 0 and each.n_points >= FEW_RUNS for each in found):
        return False
    indices = Index._make(np.moveaxis(np.array([each.indices for each in found]), -1, 0))
    if (np.ptp(indices.value, axis=0) > _DIFFERENT * np.sqrt(2 * indices.variance.max(0))).any():
        return False
    columns = [table.output(place, "omit") for place in places]
    values = np.array([each.data for each in columns], float)
    is_whole = ~np.any([each.missing for each in columns if each.missing is not None], axis=0)
    values = values[:, is_whole & np.isfinite(values).all(axis=0)]
    values = (values - values[:1, :1]) / found[0].total ** 0.5
    gaps = values[1:] - values[0]
    if values.shape[1] < 2 or not gaps.any(axis=1).all():
        return False
    # Replicates have one mean and one variance, and each is as far from the first as any other.
    contrasts = np.vstack(
        [gaps, gaps * (values[1:] + values[0] - 2 * values.mean()), gaps**2 - gaps[0] ** 2]
    )
    errors = contrasts.std(axis=1) / values.shape[1] ** 0.5
    if (abs(contrasts.mean(axis=1)) > _DIFFERENT * errors).any():
        return False
    # No surrogate can explain noise.
    noise = (gaps**2).mean() / 2
    return all(each.corrected.unexplained > noise / 2 for each in found if each.corrected)
