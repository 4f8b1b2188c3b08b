"""Which components are true score, and which are error, as in generalizability theory."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np

from varce._base import checks
from varce._base.types import Floats
from varce._components.squares import Terms


def reliability_weights(
    names: Sequence[Hashable], terms: Terms, subject: Any, sizes: Any, agreement: bool, fixed: Any
) -> tuple[Floats, Floats]:
    """Returns each component's weight in the variance of true scores, and in that of errors."""
    if subject not in names[:-1]:
        raise ValueError(f"subject must be one of {list(names[:-1])}; got {subject!r}")
    own = set(terms.factors[names.index(subject)])
    facets = [f for f in dict.fromkeys(chain(*terms.factors)) if f not in own]
    sizes, fixed = _read_sizes(sizes, [*facets, "within"]), _read_fixed(fixed, facets)
    true, error = np.zeros((2, len(names)))
    for place, factors in enumerate([*map(set, terms.factors), {*own, *facets, "within"}]):
        others = factors - own
        weight = 1 / math.prod(sizes.get(facet, 1) for facet in others)
        if others <= fixed:
            true[place] = weight * bool(factors & own)
        else:
            error[place] = weight * (agreement or bool(factors & own))
    return true, error


def _read_sizes(sizes: Any, facets: list[Hashable]) -> dict[Hashable, float]:
    if not isinstance(sizes, Mapping | None):
        raise TypeError(f"sizes must be a dict, such as {{{facets[0]!r}: 3}}; got {sizes!r}")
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
