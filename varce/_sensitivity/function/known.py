"""The analysis of runs whose design is known, so that nothing has to be guessed or tested."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from varce._base.parallel import Pool
from varce._base.types import Floats
from varce._sensitivity import cautions
from varce._sensitivity.index import Index, index_of
from varce._sensitivity.points import Points
from varce._sensitivity.sorted_runs import Found, standardised
from varce._sensitivity.strata import strata_of
from varce._sensitivity.surrogate.analysis import Request, tail_cautions
from varce._sensitivity.surrogate.basis import Factors
from varce._sensitivity.surrogate.crossfit import CrossFit
from varce._sensitivity.surrogate.pairs import Pairs
from varce._sensitivity.table import Input


class KnownRuns:
    def __init__(
        self,
        inputs: Sequence[Input],
        request: Request,
        points: Points,
        cells: Points,
        pairs: Pairs,
        pool: Pool,
    ) -> None:
        self._inputs, self._request, self._points, self._pairs = inputs, request, points, pairs
        marginals = [request.distributions[i].marginal(x.data) for i, x in enumerate(inputs)]
        self._factors = list(map(Factors, marginals))
        self._firsts = np.delete(np.arange(points.of_run.size), pairs.seconds)
        self._strata = [strata_of(each.data[self._firsts], True) for each in inputs]
        may_alias = any(each.is_discrete for each in self._strata)
        self._fit = CrossFit(self._factors, points, cells, pool, may_alias, pairs)
        unvaried = [
            each.title
            for each, marginal in zip(inputs, marginals, strict=True)
            if marginal.weights.size > 1 and not np.ptp(each.data)
        ]
        self._cautions = list(cautions.if_any(cautions.UNVARIED, unvaried))

    def indices(self, output: Floats, title: str) -> Found:
        (values, spread), n_points = standardised(output, title), self._points.sizes.size
        if not spread:
            found, own, noise = self._request.undefined(0.0), [cautions.CONSTANT], math.nan
        else:
            values -= self._points.weights @ values
            groups = list(self._request.groups.values())
            found = self._fit.indices(values, groups, [], self._stratified)
            thin = [*cautions.if_few(values.size, "runs"), *cautions.if_heavy_tailed(values**2)]
            own = tail_cautions(found, self._inputs, self._factors, False, thin)
            firsts, seconds, changed = self._pairs
            gaps = (values[firsts] - values[seconds])[~changed.any(axis=1)]
            noise = min(float(np.mean(gaps**2)) / 2 / found.total, 1)
        total, own = found.total * spread**2, self._cautions + own
        return Found(found.first_order, total, values.size, n_points, [], own, found, noise)

    def _stratified(self, place: int, values: Floats, totals: Floats) -> Index:
        """The first runs of the points are independent of each other."""
        own = values[self._firsts]
        return index_of(own - own.mean(), totals, self._strata[place], False)
