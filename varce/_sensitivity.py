"""First-order sensitivity indices from a table of runs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from varce import _checks
from varce._inference.sensitivity.index import Index
from varce._input.codes import either
from varce._input.missing import check_policy
from varce._input.runs import RunTable, read_runs
from varce._parallel import Pool, count_workers
from varce._result.cautions import PROPAGATED, gathered
from varce._result.sensitivity import Sensitivity
from varce._sorted_runs import UNDEFINED, Found, SortedRuns


def sensitivity(
    values: Any,
    inputs: Any,
    *,
    independent: bool = False,
    nan_policy: str = "raise",
    workers: int = 1,
) -> Sensitivity:
    """Estimates every input's first-order index, Var(E[X|Y]) / Var(X), from one set of runs.

    Parameters
    ----------
    values : array_like
        The output of each run. Many outputs lie along a last axis, or are the columns of a
        dataframe or the entries of a dict.
    inputs : array_like of shape (runs, inputs), dataframe or dict of columns
        Up to 1,000. They can be continuous, discrete or categorical, and can depend on each other.
    independent : bool
        Whether the inputs were drawn independently. Their effects are then taken out of each
        other's noise, which can halve the error.
    nan_policy : {"raise", "omit", "propagate"}
        "omit" drops a run that lacks any input, and each output keeps its own complete runs.
    workers : int
        Threads, or -1 for all usable CPUs. It does not change the result.

    Returns
    -------
    Sensitivity

    Notes
    -----
    The model can be random or deterministic, and the runs random, Latin hypercube or Sobol'. They
    are sorted by each input, and neighbours are taken as a group, in finer groups where the effect
    is stronger or faster. A discrete input's levels count as its whole population. Replicates of
    the points of a continuous design are averaged. Total and higher-order indices need runs of
    their own design; see `scipy.stats.sobol_indices`.

    References
    ----------
    The manual's Methods page, under "Sensitivity".

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(20_000, 3))
    >>> values = 2 * x[:, 0] + x[:, 1] ** 2 + rng.normal(0, 2, 20_000)
    >>> abs(varce.sensitivity(values, x).first_order).round(1).tolist()
    [0.4, 0.2, 0.0]
    """
    independent = _checks.flag("independent", independent)
    check_policy(nan_policy)
    workers = count_workers(workers)
    table = read_runs(values, inputs, nan_policy)
    gaps = reduce(either, [each.missing for each in table.inputs])
    found, shared = [], None
    with Pool(workers) as pool:
        for place in range(len(table.outputs.names)):
            output, title = table.output(place, nan_policy), table.title(place)
            is_spoiled = output.missing is not None or (independent and gaps is not None)
            if nan_policy == "propagate" and is_spoiled:
                indices = [UNDEFINED] * len(table.inputs)
                found.append(Found(indices, math.nan, output.data.size, [PROPAGATED]))
                continue
            omitted = either(gaps, output.missing) if nan_policy == "omit" else None
            if output.missing is not None:
                runs = SortedRuns(table.inputs, omitted, independent, pool, title)
            else:
                shared = shared or SortedRuns(table.inputs, omitted, independent, pool, "the table")
                runs = shared
            found.append(runs.indices(output, title))
    return _result(table, found, independent)


def _result(table: RunTable, found: Sequence[Found], independent: bool) -> Sensitivity:
    outputs, n_runs = tuple(table.outputs.names), table.inputs[0].data.size
    indices = np.moveaxis(np.array([each.indices for each in found]), -1, 0).copy()
    total: Any = np.array([each.total for each in found])
    n_obs: Any = np.array([each.n_obs for each in found])
    if table.several:
        cautions = tuple(gathered(outputs, [each.cautions for each in found]))
    else:
        indices, total, n_obs = indices[:, 0], total.item(), n_obs.item()
        cautions = tuple(found[0].cautions)
    return Sensitivity(
        names=tuple(each.name for each in table.inputs),
        outputs=outputs if table.several else None,
        total=total,
        n_obs=n_obs,
        n_omitted=n_runs - n_obs,
        independent=independent,
        cautions=cautions,
        _index=Index(*indices),
    )
