"""Which components are true score, and which are error, as in generalizability theory."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from varce._base import checks
from varce._base.names import quoted
from varce._base.types import Floats
from varce._components.squares import Terms

_WITHIN_HOLDS_MORE = (
    "No term is the interaction of all the factors, so 'within' holds it too. Replicates do not "
    "average that part out, and the reliability is overstated unless it is 0. Add that term, which "
    "takes data with replicates."
)


class DecisionStudy(NamedTuple):
    """A subject's mean over some design. Arrays have a place for each component."""

    true: Floats  # The weights in the variance of true scores.
    error: Floats  # Those in the variance of errors.
    divisors: Floats
    design: str  # For the report.
    cautions: tuple[str, ...]


def decision_study(
    names: Sequence[Hashable], terms: Terms, subject: Any, sizes: Any, agreement: bool, fixed: Any
) -> DecisionStudy:
    if subject not in names[:-1]:
        raise ValueError(f"subject must be one of {list(names[:-1])}; got {subject!r}")
    own = set(terms.factors[names.index(subject)])
    in_data = np.array(terms.divisors[names.index(subject)]) if terms.divisors else None
    facets = [f for f in dict.fromkeys(chain(*terms.factors)) if f not in own]
    by_component = [*map(set, terms.factors), {*own, *facets, "within"}]
    fixed = _read_fixed(fixed, facets)
    cautions: tuple[str, ...] = ()
    if isinstance(sizes, str) and sizes == "data":
        if in_data is None:
            raise ValueError('this result does not hold the sizes that "data" needs. Fit it again.')
        divisors = in_data
    else:
        sizes = _read_sizes(sizes, [*facets, "within"])
        divisors = np.array(
            [math.prod(sizes.get(f, 1) for f in x - own) for x in by_component], float
        )
        if sizes.get("within", 1) > 1 and by_component[-1] - {"within"} not in by_component:
            cautions = (_WITHIN_HOLDS_MORE,)
    is_true = np.array([factors - own <= fixed for factors in by_component])
    has_subject = np.array([bool(factors & own) for factors in by_component])
    true, error = is_true * has_subject / divisors, ~is_true * (has_subject | agreement) / divisors
    noun = "value" if divisors[-1] == 1 else "values"
    design = f"The mean of each {quoted(subject)} is over {divisors[-1]:.3g} {noun}"
    design += "." if in_data is None else f", where the data have {in_data[-1]:.3g}."
    return DecisionStudy(true, error, divisors, design, cautions)


def _read_sizes(sizes: Any, facets: list[Hashable]) -> dict[Hashable, float]:
    if not isinstance(sizes, Mapping | None):
        raise TypeError(
            f'sizes must be "data" or a dict, such as {{{facets[0]!r}: 3}}; got {sizes!r}'
        )
    for name in sizes or ():
        if name not in facets:
            raise ValueError(f"sizes can name {facets}; got {name!r}")
    return {name: checks.positive(f"sizes[{name!r}]", n) for name, n in (sizes or {}).items()}


def _read_fixed(fixed: Any, facets: list[Hashable]) -> set[Hashable]:
    is_one = not isinstance(fixed, list | tuple | set | frozenset) or fixed in facets
    for name in [fixed] if is_one else fixed:
        if name not in facets:
            raise ValueError(f"fixed can name {facets}; got {name!r}")
    return {fixed} if is_one else set(fixed)
