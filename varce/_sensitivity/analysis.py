"""Sensitivity indices from a table of runs."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np

from varce._base import checks
from varce._base.parallel import Pool, count_workers
from varce._base.progress import bar_class
from varce._base.types import NanPolicy
from varce._input.codes import either
from varce._input.missing import check_policy
from varce._report.cautions import PROPAGATED
from varce._sensitivity.cautions import REPLICATE_COLUMNS
from varce._sensitivity.columns import look_like_replicates
from varce._sensitivity.index import UNDEFINED, Index
from varce._sensitivity.result import Sensitivity
from varce._sensitivity.sorted_runs import Found, SortedRuns
from varce._sensitivity.surrogate.analysis import Request
from varce._sensitivity.table import Input, RunTable, read_runs

MOST_PAIRS = 4 * 10**6  # Of inputs, over all the outputs.


def sensitivity(
    values: Any,
    inputs: Any,
    *,
    independent: bool = False,
    interactions: bool = False,
    distributions: Sequence[Any] | Mapping[Any, Any] | None = None,
    groups: Mapping[Any, Collection[Any]] | None = None,
    nan_policy: NanPolicy = "raise",
    workers: int = 1,
    progress: bool = False,
) -> Sensitivity:
    """Estimates each input's Sobol' indices from a table of a model's runs.

    The first-order index of an input Y is Var(E[X|Y]) / Var(X), where X is the output. With
    `interactions`, `distributions` or `groups`, there are total and second-order indices too.

    Parameters
    ----------
    values : array_like, dataframe or dict of columns
        The output of each run. For many outputs, give a row for each run and a column for each
        output.
    inputs : array_like of shape (runs, inputs), dataframe or dict of columns
        Up to 1,000 inputs, which can be continuous, discrete or categorical. By default they may
        depend on each other.
    independent : bool
        Whether the inputs were drawn independently. If so, the other inputs' fitted effects are
        subtracted before each index is estimated, which can halve its error.
    interactions : bool
        Whether to estimate total and second-order indices, from a polynomial chaos surrogate that
        is corrected by cross-validation. The inputs must be independent. Passing `distributions`
        or `groups` implies this.
    distributions : list, or dict by name, optional
        The inputs' SciPy distributions, such as ``stats.norm(0, 1)`` or ``stats.Normal()``. An
        input that is left out of the dict, or is given None, gets the empirical distribution of
        its column, which widens the intervals. A column of labels cannot be given one.
    groups : dict, optional
        Maps the name of each group to a list of its inputs. The result then has indices for each
        whole group, followed by each input that is in no group. The inputs of one group may depend
        on each other.
    nan_policy : {"raise", "omit", "propagate"}
        "omit" drops a run that lacks any input. A run that lacks an output is dropped for that
        output only. There is a caution if some values of an input lose more runs than others.
    workers : int
        The number of threads, or -1 for all usable CPUs. It does not change the result.
    progress : bool
        Whether to show a tqdm progress bar over the outputs.

    Returns
    -------
    Sensitivity

    See Also
    --------
    sobol_indices : For a function that varce can call.

    Notes
    -----
    The model can be stochastic or deterministic, and the runs can be random, a Latin hypercube or
    Sobol' points. Without a surrogate, the runs are sorted by each input and divided into bins,
    which are narrower if its effect is strong or changes quickly. The levels of a discrete input
    are taken to be all that there are. Runs that share one draw of the inputs, as replicates or
    under several policies, are detected and count as one point.

    References
    ----------
    The manual: docs/methods/sensitivity.md and docs/methods/total-indices.md.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(20_000, 3))
    >>> values = 2 * x[:, 0] + x[:, 1] ** 2 + rng.normal(0, 2, 20_000)
    >>> abs(varce.sensitivity(values, x).first_order).round(1).tolist()
    [0.4, 0.2, 0.0]
    >>> result = varce.sensitivity(x[:, 0] + x[:, 0] * x[:, 1], x, interactions=True)
    >>> abs(result.total_order).round(1).tolist()
    [1.0, 0.5, 0.0]
    """
    independent = checks.flag("independent", independent)
    check_policy(nan_policy)
    workers = count_workers(workers)
    has_surrogate = checks.flag("interactions", interactions)
    has_surrogate |= distributions is not None or groups is not None
    tqdm = bar_class(progress)
    table = read_runs(values, inputs, nan_policy)
    request = Request.read(table.inputs, distributions, groups) if has_surrogate else None
    if request:
        pairs = len(table.outputs.names) * len(request.groups) ** 2
        checks.at_most("outputs times the square of the number of inputs", pairs, MOST_PAIRS)
    with Pool(workers) as pool:
        # A surrogate takes the place of the additive fit that `independent` asks for.
        each = _each_output(table, independent and not request, request, nan_policy, pool)
        found = list(tqdm(each, total=len(table.outputs.names), unit=" outputs") if tqdm else each)
    if look_like_replicates(table, found):
        found = [own._replace(cautions=[*own.cautions, REPLICATE_COLUMNS]) for own in found]
    outputs = table.outputs.names if table.several else None
    return result_of(table.inputs, outputs, found, independent or has_surrogate, request)


def _each_output(
    table: RunTable, independent: bool, request: Request | None, nan_policy: str, pool: Pool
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
        is_spoiled = output.missing is not None or (gaps is not None and (independent or request))
        if nan_policy == "propagate" and is_spoiled:
            n_runs = output.data.size
            corrected = request.undefined(math.nan) if request else None
            indices = [UNDEFINED] * len(request.groups if request else table.inputs)
            yield Found(indices, math.nan, n_runs, n_runs, [], [PROPAGATED], corrected)
            continue
        if output.missing is None:
            found, of_output = shared().indices(output, title, request), []
        else:
            runs = SortedRuns(table.inputs, either(gaps, output.missing), independent, pool, title)
            found = runs.indices(output, title, request)
            of_output = list(shared().failure_cautions(output.missing))
        yield found._replace(cautions=[*dict.fromkeys(of_gaps + of_output), *found.cautions])


def result_of(
    inputs: Sequence[Input],
    outputs: Sequence[Hashable] | None,
    found: Sequence[Found],
    independent: bool,
    request: Request | None,
) -> Sensitivity:
    """`outputs` has their names, if they came as many."""
    indices = np.moveaxis(np.array([each.indices for each in found]), -1, 0).copy()
    n_obs, noise = np.array([each.n_obs for each in found]), np.array([x.noise for x in found])
    varying = sorted({place for each in found for place in each.varying})
    fits = [each.corrected for each in found if each.corrected]
    result = Sensitivity(
        names=tuple(request.groups if request else (each.name for each in inputs)),
        outputs=(0,) if outputs is None else tuple(outputs),
        total=np.array([each.total for each in found]),
        n_obs=n_obs,
        n_omitted=inputs[0].data.size - n_obs,
        n_points=np.array([each.n_points for each in found]),
        varying=tuple(inputs[place].name for place in varying),
        independent=independent,
        unexplained=np.array([each.unexplained for each in fits]) if fits else None,
        noise=None if np.isnan(noise).all() else noise,
        _joint=Index(*np.stack([np.array(each.joint) for each in fits], 1)) if fits else None,
        _own_cautions=tuple(tuple(each.cautions) for each in found),
        _index=Index(*indices),
        _unvaried=tuple(_unvaried(inputs, request)) if request else (),
    )
    return result[0] if outputs is None else result


def _unvaried(inputs: Sequence[Input], request: Request) -> Iterator[int]:
    """Yields the number of each group that is the same in every run."""
    columns = [i.data if i.missing is None else i.data[~i.missing] for i in inputs]
    for number, group in enumerate(request.groups.values()):
        if all((columns[place] == columns[place][:1]).all() for place in group):
            yield number
