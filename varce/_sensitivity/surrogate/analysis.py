"""Gives one table its marginals and its folds, and each of its outputs all its indices."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from varce._base.parallel import Pool
from varce._base.types import Floats
from varce._report.cautions import Caution
from varce._sensitivity import cautions
from varce._sensitivity.dependence import is_somewhat_even, may_be_dependent
from varce._sensitivity.design import RunDesign, dependent_pair
from varce._sensitivity.index import UNDEFINED, Index
from varce._sensitivity.points import Points
from varce._sensitivity.surrogate.basis import MOST_FACTORS, Factors
from varce._sensitivity.surrogate.crossfit import EXACT, Corrected, CrossFit, group_numbers
from varce._sensitivity.surrogate.distributions import Distribution
from varce._sensitivity.surrogate.marginals import Marginal, own_marginal
from varce._sensitivity.table import Input

_MISFIT = 1e-3  # A bound on a p-value, over all the inputs.
_NEARLY_EXACT = 1e-3  # An unexplained share.


class Request(NamedTuple):
    """What the user said of the inputs, by their places."""

    distributions: dict[int, Distribution]
    groups: dict[Hashable, list[int]]  # An input that is in none is a group by itself.

    @staticmethod
    def read(inputs: Sequence[Input], distributions: Any, groups: Any) -> Request:
        return Request(_read_distributions(inputs, distributions), _read_groups(inputs, groups))

    def undefined(self, total: float) -> Corrected:
        """Returns the result of an output that has no indices."""
        d = len(self.groups)
        joint = Index(*np.full((len(Index._fields), 2, d, d), math.nan))
        return Corrected([UNDEFINED] * d, joint, total, math.nan)


class SurrogateAnalysis:
    """What all the outputs of one table share."""

    def __init__(self, design: RunDesign, request: Request, pool: Pool) -> None:
        self.design, self._request, self._inputs = design, request, design.inputs
        self.cautions = list(design.cautions)
        if not self._inputs:
            return
        cells, n = design.cells, self._inputs[0].column.size
        order = np.argsort(cells.of_run, kind="stable")
        ranks = np.empty(n, np.int64)
        ranks[order] = np.arange(n)
        self._points = design.points or Points.of([ranks])
        # One run of each point, taken at random, makes a table of independent runs.
        shuffled = order[np.random.default_rng(0).permutation(n)]
        self._sample = np.empty(self._points.sizes.size, np.int64)
        self._sample[self._points.of_run[shuffled]] = shuffled
        sampled = (
            [each.at(self._sample) for each in self._inputs] if design.points else self._inputs
        )
        number = {each.place: i for i, each in enumerate(self._inputs)}
        self._groups = [
            [number[i] for i in each if i in number] for each in request.groups.values()
        ]
        if pair := dependent_pair(sampled, group_numbers(self._groups).tolist()):
            self.cautions.append(cautions.about(cautions.DEPENDENT_FOR_SURROGATE, *pair))
        self._dependent = [
            group
            for group in self._groups
            if len(group) > 1
            and may_be_dependent(
                [sampled[i].strata for i in group], [sampled[i].column for i in group]
            )
        ]
        self._factors = [Factors(each) for each in self._marginals()]
        # Random runs of continuous inputs confuse no two terms.
        is_even = is_somewhat_even([each.strata for each in sampled])
        may_alias = is_even or any(i.strata.is_discrete for i in self._inputs)
        self._fit = CrossFit(self._factors, self._points, cells, pool, may_alias)
        search = self._fit.alias_search
        if is_even and search and search.order < MOST_FACTORS:
            self.cautions.append(cautions.TOO_MANY_ALIASES)

    def indices(self, values: Floats) -> Corrected:
        """Returns the indices of each group. One with an input that has no index has none."""
        if not self._inputs:
            return self._request.undefined(float(values.var(ddof=1)))
        found = self._fit.indices(
            values - self._points.means(values).mean(),
            self._groups,
            self._dependent,
            lambda i, left, totals: self.design.index(self._inputs[i].place, left, totals),
        )
        asked = self._request.groups.values()
        for i in (i for i, group in enumerate(asked) if len(self._groups[i]) < len(group)):
            found.first_order[i] = UNDEFINED
            for field in found.joint:
                field[:, i] = field[:, :, i] = math.nan
        return found

    def output_cautions(self, found: Corrected, of_runs: list[Caution]) -> list[Caution]:
        """Returns one output's cautions, given those that its runs would get with no surrogate."""
        inputs = [each.source for each in self._inputs]
        return tail_cautions(found, inputs, self._factors, bool(self._dependent), of_runs)

    def _marginals(self) -> list[Marginal]:
        """Returns each input's distribution, and adds cautions on those that the runs belie."""
        given, weights = self._request.distributions, self._points.weights
        marginals, misfits, unvaried = [], [], []
        for place, source, column, strata in self._inputs:
            if place in given:
                marginal = given[place].marginal(column)
                fits = given[place].pvalue(marginal, column, self._sample) * len(given) >= _MISFIT
                if strata.n_levels == 1 < marginal.weights.size:
                    unvaried.append(source.title)
                elif not fits:
                    misfits.append(source.title)
                if fits:
                    marginals.append(marginal)
                    continue
            marginals.append(own_marginal(column, strata, weights, source.ordered))
        self.cautions += cautions.if_any(cautions.MISFIT, misfits)
        self.cautions += cautions.if_any(cautions.UNVARIED, unvaried)
        return marginals


def tail_cautions(
    found: Corrected,
    inputs: Sequence[Input],
    factors: Sequence[Factors],
    has_dependence: bool,
    of_runs: list[Caution],
) -> list[Caution]:
    """Returns the cautions on heavy tails, and those `of_runs` that still hold."""
    if found.extrapolated is not None:
        return [cautions.about(cautions.EXTRAPOLATED, inputs[found.extrapolated].title), *of_runs]
    heavy = [each.title for each, own in zip(inputs, factors, strict=True) if own.lacks_variance]
    if heavy and found.unexplained > EXACT:
        return [*cautions.if_any(cautions.UNBOUNDED, heavy), *of_runs]
    is_sampled = has_dependence or any(each.is_sampled for each in factors)
    if found.unexplained < _NEARLY_EXACT and not is_sampled:
        # The fit and the distributions give the variance, however few runs show it.
        return [each for each in of_runs if each.kind != cautions.FEW_CARRIERS]
    return of_runs


def _place_of(inputs: Sequence[Input], name: Any, argument: str) -> int:
    names = [each.name for each in inputs]
    if not isinstance(name, Hashable) or name not in names:
        raise ValueError(f"{argument} names {name!r}, which is not an input. They are {names}.")
    return names.index(name)


def _read_distributions(inputs: Sequence[Input], given: Any) -> dict[int, Distribution]:
    if hasattr(given, "keys"):
        by_place = {_place_of(inputs, name, "distributions"): given[name] for name in dict(given)}
    elif isinstance(given, list | tuple | np.ndarray):
        if len(given) != len(inputs):
            raise ValueError(
                f"distributions has {len(given)} entries, and there are {len(inputs)} inputs. Put "
                "None for an input that has none, or pass a dict by name."
            )
        by_place = dict(enumerate(given))
    elif given is None:
        by_place = {}
    else:
        raise TypeError(
            f"distributions must be a list with one for each input, or a dict; got {given!r}"
        )
    by_place = {place: each for place, each in by_place.items() if each is not None}
    for place in by_place:
        if not inputs[place].ordered:
            raise TypeError(
                f"{inputs[place].title} holds labels, which cannot be given a distribution. Give "
                "it None to use their frequencies in the table. To set their probabilities, code "
                "them as integers and pass scipy.stats.rv_discrete(values=(codes, probabilities))."
            )
    read: dict[int, Distribution] = {}  # One that serves many inputs is asked only once.
    for place, each in by_place.items():
        read[id(each)] = read.get(id(each)) or Distribution(each, inputs[place].title)
    return {place: read[id(each)] for place, each in by_place.items()}


def _read_groups(inputs: Sequence[Input], given: Any) -> dict[Hashable, list[int]]:
    """Returns the given groups, and then each input that is in none."""
    if not (given is None or isinstance(given, Mapping)):
        raise TypeError(f"groups must be a dict from a name to a list of inputs; got {given!r}")
    groups: dict[Hashable, list[int]] = {}
    left = dict(enumerate(inputs))
    for name, members in (given or {}).items():
        if isinstance(members, str | bytes) or not hasattr(members, "__len__") or not len(members):
            raise ValueError(f"group {name!r} must be a list of one input or more; got {members!r}")
        groups[name] = sorted(_place_of(inputs, each, f"group {name!r}") for each in members)
        for place in groups[name]:
            if left.pop(place, None) is None:
                raise ValueError(f"{inputs[place].title} is listed twice in groups")
    for place, each in left.items():
        if each.name in groups:
            raise ValueError(f"group {each.name!r} has the name of an input that is in no group")
        groups[each.name] = [place]
    return groups
