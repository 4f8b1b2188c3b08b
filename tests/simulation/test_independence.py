from itertools import permutations

import numpy as np
import pytest
from models import HABITS, SOUND
from support import cautioned

import varce
from varce._simulation.model import independence

PHRASES = {
    "shared noise": "share their noise",
    "shared noise, of either sign": "share their noise",
    "antithetic, side by side": "look antithetic",
    "antithetic, in halves": "look antithetic",
    "one chain": "successive values of one chain",
    "one draw repeated": "repeats one draw",
    "a fixed seed": "give the same noise",
    "a fixed seed, by columns": "give the same noise",
}


def outer(rng, k):
    return rng.normal(size=k)


def alarms(result):
    return {phrase for phrase in PHRASES.values() if cautioned(result, phrase)}


@pytest.mark.parametrize("design", [varce.Adaptive(), varce.Fixed(21)], ids=str)
@pytest.mark.parametrize("habit", HABITS)
def test_each_habit_is_named(habit, design):
    for seed in range(2):
        result = varce.simulate(outer, HABITS[habit], 1e5, design=design, rng=seed)
        assert alarms(result) == {PHRASES[habit]}


def test_antithetic_pairs_show_even_with_two_draws():
    result = varce.simulate(outer, HABITS["antithetic, in halves"], 1e4, design=varce.Fixed(2))
    assert cautioned(result, "If they are antithetic")


def test_a_fixed_seed_one_draw_at_a_time():
    def inner(rng, y):
        return y + np.random.default_rng(int(1e6 * abs(y))).normal()

    result = varce.simulate(lambda rng: rng.normal(), inner, 500, vectorized=False, rng=0)
    assert cautioned(result, "has a fixed seed")


def test_a_fixed_seed_in_outer():
    def fixed(rng, k):
        return outer(np.random.default_rng(0), k)

    assert cautioned(varce.simulate(fixed, SOUND["skewed"], 1e4, rng=0), "the same scenarios")


def test_a_generator_of_its_own_is_sound_in_one_process():
    own = np.random.default_rng(1)
    callbacks = (lambda _, k: outer(own, k)), (lambda _, y, n: SOUND["skewed"](own, y, n))
    assert varce.simulate(*callbacks, 1e5, rng=0).cautions == ()


@pytest.mark.parametrize("name", SOUND)
@pytest.mark.parametrize("size", [3, 8, 50])
@pytest.mark.slow
def test_independent_draws_give_scores_of_mean_zero_and_the_stated_variance(name, size):
    rng = np.random.default_rng(0)
    calls = [independence.inspect_draws(SOUND[name](rng, outer(rng, 30), size)) for _ in range(300)]
    pairs = [
        first.followed_by(second) for first, second in zip(calls[::2], calls[1::2], strict=True)
    ]
    assert not any(True for pair in pairs for _ in pair.cautions())
    for test in ("shared", "neighbours", "halves"):
        totals, variances = np.transpose([getattr(call, test) for call in calls])
        assert abs(totals.sum()) <= 4 * variances.sum() ** 0.5
        gaps = totals**2 - variances
        assert abs(gaps.mean()) <= 4 * gaps.std() / len(gaps) ** 0.5


@pytest.mark.parametrize("window", [[0, 1, 5], [0, 0, 0, 1], [1, 2, 4, 8, 9, 30]], ids=str)
def test_the_serial_score_has_exact_moments_over_all_orders(window):
    orders = np.array(list(permutations(window)), float)
    totals, variances = np.transpose([independence._serial_correlation(x[None]) for x in orders])
    assert totals.mean() == pytest.approx(0, abs=1e-12)
    np.testing.assert_allclose(variances, totals.var())


def test_only_a_bounded_part_is_inspected():
    draws = np.random.default_rng(0).normal(size=(5000, 8))
    spoiled = draws.copy()
    spoiled[independence.MOST_DRAWS // 8 :] = np.nan
    assert independence.inspect_draws(spoiled) == independence.inspect_draws(draws)


def test_the_evidence_survives_a_checkpoint(tmp_path):
    arguments = outer, HABITS["one chain"], 1e5
    first, again = (varce.simulate(*arguments, rng=0, checkpoint=tmp_path / "run") for _ in "12")
    assert alarms(first) == alarms(again) == {PHRASES["one chain"]}
