"""The two calls of a pair."""

import numpy as np
import pytest

from varce._base.streams import Lockstep, stream


@pytest.mark.parametrize("counts", [(2, 2), (1, 3), (3, 1), (0, 2), (2, 0)])
def test_spawned_streams_are_shared_within_a_pair_and_never_between_pairs(counts):
    def call(rng, count):
        children = [(child, *child.spawn(1)) for child in rng.spawn(count)]
        return [each.gamma(2) for family in children for each in family]

    block = stream(1, (0, 0))
    seen, lockstep = call(block, 3), Lockstep(block, keyed_arrays=False)
    for _ in range(4):
        shorter, longer = sorted(lockstep.both(call, *counts), key=len)
        assert shorter == longer[: len(shorter)]
        seen += longer
    assert len(set(seen)) == len(seen)
    assert lockstep.used == (counts[0] > 0)


@pytest.mark.parametrize(
    ("call", "ragged"),
    [
        (lambda rng, n: rng.normal(size=n), True),
        (lambda rng, n: rng.spawn(1)[0].gamma(np.ones(n)), True),
        (lambda rng, n: rng.poisson(n, 4), False),
        (lambda rng, n: [rng.random(4) for _ in range(n)], False),
    ],
)
def test_arrays_of_differing_lengths_are_noted(call, ragged):
    for keyed_arrays in False, True:
        lockstep = Lockstep(stream(1, (0, 0)), keyed_arrays)
        lockstep.both(call, 2, 30)
        assert lockstep.ragged == (ragged and not keyed_arrays)
