import numpy as np
import pytest
from models import MIRRORED, UNMIRRORED
from support import cautioned
from test_habits import Shop, by_simulate, every_design, every_driver, selling, tidy_inner
from test_objects import both_drivers

import varce
from varce._simulation.engine.antithetic import PAIR_SHAPE, antithetic_cautions

PHRASE = "scenarios from outer look antithetic"


def inner(rng, y, n):
    return rng.normal(y.reshape(len(y), -1)[:, :1], 0.5, (len(y), n))


@both_drivers
@every_design
@pytest.mark.parametrize("name", MIRRORED | UNMIRRORED)
def test_only_mirrored_scenarios_are_named(drive, design, name):
    result = drive((MIRRORED | UNMIRRORED)[name], inner, 10_000, design=design, rng=0)
    assert cautioned(result, PHRASE) == (name in MIRRORED)


@every_driver
def test_one_scenario_at_a_time(drive):
    waiting = []

    def outer(rng):
        waiting.extend(() if waiting else rng.normal() * np.array([1, -1]))
        return {"kind": "call", "price": np.exp(waiting.pop())}

    result = drive(outer, lambda rng, s: tidy_inner(rng, s["price"]), varce.Fixed(2), 1024)
    assert cautioned(result, PHRASE)


@pytest.mark.parametrize("budget", [2000, 5000, 10_000])
def test_what_depends_only_on_the_place_in_a_call_is_not_mirrored(budget):
    result = by_simulate(lambda rng: Shop(rng.normal()), selling(lambda s: s.shelf), None, budget)
    assert not cautioned(result, PHRASE)


def test_pairs_from_before_a_stop_still_count(tmp_path):
    calls = iter(range(5))

    def stopping(rng, y, n):
        next(calls)
        return inner(rng, y, n)

    options = {"design": varce.Fixed(50), "rng": 0, "checkpoint": tmp_path / "run"}
    with pytest.raises(StopIteration):
        varce.simulate(MIRRORED["in halves"], stopping, 3200, batch=200, **options)
    assert cautioned(
        varce.simulate(MIRRORED["in halves"], inner, 3200, batch=200, **options), PHRASE
    )


@pytest.mark.parametrize("values", [np.arange(9.0), np.arange(17.0) % 2])
def test_a_reversal_that_chance_could_give_is_not_named(values):
    pairs = np.broadcast_to(np.c_[values, -values][:, None, None], (values.size, *PAIR_SHAPE))
    assert not list(antithetic_cautions(pairs))
