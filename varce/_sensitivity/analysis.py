"""First-order sensitivity indices from a table of runs."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np

from varce._base import checks
from varce._base.parallel import Pool, count_workers
from varce._base.types import NanPolicy
from varce._input.codes import either
from varce._input.missing import check_policy
from varce._report.cautions import PROPAGATED
from varce._sensitivity.index import Index
from varce._sensitivity.result import Sensitivity
from varce._sensitivity.sorted_runs import UNDEFINED, Found, SortedRuns
from varce._sensitivity.table import RunTable, read_runs


def sensitivity(
    values: Any,
    inputs: Any,
    *,
    independent: bool = False,
    nan_policy: NanPolicy = "raise",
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
        There is a caution if the loss depends on an input.
    workers : int
        Threads, or -1 for all usable CPUs. It does not change the result.

    Returns
    -------
    Sensitivity

    Notes
    -----
    The model can be random or deterministic, and the runs random, Latin hypercube or Sobol'. They
    are sorted by each input, and neighbours are taken as a group, in finer groups where the effect
    is stronger or faster. A discrete input's levels count as its whole population. Runs that
    share a point of the design, as replicates or under several policies, are found and count as
    one draw. Total and higher-order indices need runs of their own design; see
    `scipy.stats.sobol_indices`.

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
    independent = checks.flag("independent", independent)
    check_policy(nan_policy)
    workers = count_workers(workers)
    table = read_runs(values, inputs, nan_policy)
    with Pool(workers) as pool:
        found = list(_each_output(table, independent, nan_policy, pool))
    return _result(table, found, independent)


def _each_output(
    table: RunTable, independent: bool, nan_policy: str, pool: Pool
) -> Iterator[Found]:
    gaps = reduce(either, [each.missing for each in table.inputs])
    omitted = gaps if nan_policy == "omit" else None
    shared = cache(lambda: SortedRuns(table.inputs, omitted, independent, pool, "the table"))
    of_gaps = []
    if omitted is not None and (whole := [i for i in table.inputs if i.missing is None]):
        every_run = SortedRuns(whole, None, independent, pool, "the table")
        of_gaps = list(every_run.failure_cautions(omitted))
    for place in range(len(table.outputs.names)):
        output, title = table.output(place, nan_policy), table.title(place)
        is_spoiled = output.missing is not None or (independent and gaps is not None)
        if nan_policy == "propagate" and is_spoiled:
            n_runs = output.data.size
            yield Found([UNDEFINED] * len(table.inputs), math.nan, n_runs, n_runs, [], [PROPAGATED])
            continue
        if output.missing is None:
            found, of_output = shared().indices(output, title), []
        else:
            runs = SortedRuns(table.inputs, either(gaps, output.missing), independent, pool, title)
            found = runs.indices(output, title)
            of_output = list(shared().failure_cautions(output.missing))
        yield found._replace(cautions=[*dict.fromkeys(of_gaps + of_output), *found.cautions])


def _result(table: RunTable, found: Sequence[Found], independent: bool) -> Sensitivity:
    outputs, n_runs = tuple(table.outputs.names), table.inputs[0].data.size
    indices = np.moveaxis(np.array([each.indices for each in found]), -1, 0).copy()
    total: Any = np.array([each.total for each in found])
    n_obs: Any = np.array([each.n_obs for each in found])
    n_points: Any = np.array([each.n_points for each in found])
    varying = sorted({place for each in found for place in each.varying})
    if not table.several:
        indices, total = indices[:, 0], total.item()
        n_obs, n_points = n_obs.item(), n_points.item()
    return Sensitivity(
        names=tuple(each.name for each in table.inputs),
        outputs=outputs if table.several else None,
        total=total,
        n_obs=n_obs,
        n_omitted=n_runs - n_obs,
        n_points=n_points,
        varying=tuple(table.inputs[place].name for place in varying),
        independent=independent,
        _own_cautions=tuple(tuple(each.cautions) for each in found),
        _index=Index(*indices),
    )
