import pickle
import warnings

import numpy as np
import pytest
from models import CASES, NULL
from support import assert_rate_at_least, cautioned

import varce

BATCH = 2**20  # Fewer blocks, and so quicker tests.


def simulate(problem, budget, rng=0, **options):
    return varce.simulate(problem.outer, problem.inner, budget, batch=BATCH, rng=rng, **options)


def test_simulate_warns_once_of_each_caution_and_keeps_them():
    with pytest.warns(varce.ReliabilityWarning) as caught:
        result = simulate(NULL, 3000, rtol=0.1)
    assert tuple(str(warning.message) for warning in caught) == result.cautions
    assert {warning.filename for warning in caught} == {__file__}
    assert len(result.cautions) == 2
    assert issubclass(varce.ReliabilityWarning, RuntimeWarning)
    assert pickle.loads(pickle.dumps(result)).cautions == result.cautions
    assert result.to_dict()["cautions"] == list(result.cautions)
    assert all(caution in " ".join(result.summary().split()) for caution in result.cautions)


def test_a_fit_does_not_warn():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert cautioned(varce.fit([[1, 5, 9], [3, 6, 9], [2, 4, 6]]), "cannot be told from zero")


def test_no_effect_says_what_could_have_been_missed():
    result = simulate(NULL, 6000, design=varce.Fixed(2))
    assert cautioned(
        result, "3,000 scenarios can miss an unusual kind that is rarer than 1 in 1,000"
    )
    assert cautioned(result, f"up to {result.confidence_interval().high:.3g} is consistent")


def test_no_event():
    result = varce.simulate(NULL.outer, lambda rng, y, n: np.zeros((len(y), n)), 3000)
    (caution,) = result.cautions
    assert "no event was seen" in caution
    assert "commoner than 1 in 1,000 draws" in caution


@pytest.mark.parametrize(("count", "phrase"), [(1, "one unusual group"), (7, "About 7 unusual gr")])
def test_a_few_groups_carry_the_result(count, phrase):
    table = np.random.default_rng(0).normal(size=(2000, 4))
    table[:count] += 1000
    assert cautioned(varce.fit(table), phrase)


@pytest.mark.parametrize(("count", "expected"), [(9, True), (90, False)])
def test_a_few_events_carry_the_result(count, expected):
    table = np.zeros((1000, 50))
    table[:count, 0] = 1
    assert cautioned(varce.fit(table), f"About {count} unusual values") == expected


def test_many_carriers_are_no_reason_for_a_caution():
    table = np.random.default_rng(0).normal(size=(20_000, 4))
    table[:200] += 1000
    assert varce.fit(table).cautions == ()


def test_centred_groups_agree_too_well():
    table = np.random.default_rng(0).normal(size=(30, 4))
    assert not cautioned(varce.fit(table), "may not be independent")
    assert cautioned(
        varce.fit(table - 0.9 * table.mean(1, keepdims=True)), "may not be independent"
    )


def test_very_unequal_sizes_point_to_reml():
    groups = [[0], [9, 10, 11] * 5, [9, 10, 11] * 5]
    assert cautioned(varce.fit(groups), 'Use method="reml"')
    assert varce.fit(groups, method="reml").cautions == ()
    assert cautioned(varce.fit(groups, method="ml"), "maximum likelihood makes between")
    assert varce.fit([[0, 1, 2] * 4, *groups[1:]]).cautions == ()


def test_rtol_needs_fifty_scenarios_and_calls_few_more_thin():
    """Effects of one size and no noise give a narrow interval from the first round on."""

    def outer(rng, k):
        return rng.choice([-1.0, 1.0], k)

    def inner(rng, y, n):
        return rng.normal(y[:, None], 0.01, (len(y), n))

    options = {"design": varce.Fixed(4), "rng": 0}
    result = varce.simulate(outer, inner, 1e6, rtol=0.9, **options)
    assert 50 <= result.n_groups < 50 * 1.42
    assert cautioned(result, "rtol=0.9 was reached on thin evidence")
    assert varce.simulate(outer, inner, 1e6, rtol=0.02, **options).cautions == ()


@pytest.mark.slow
def test_rtol_on_a_heavy_tail_covers_or_says_so():
    problem = CASES["lognormal"].problem
    results = [simulate(problem, 1e7, seed, rtol=0.3) for seed in range(30)]
    assert np.mean([cautioned(result, "thin evidence") for result in results]) > 0.8
    intervals = [result.confidence_interval() for result in results]
    assert_rate_at_least([low <= problem.truth <= high for low, high in intervals], 0.93)


@pytest.mark.parametrize("name", ["beta_normal", "beta_exponential", "poisson"])
@pytest.mark.slow
def test_sound_runs_seldom_have_a_caution(name):
    results = [simulate(CASES[name].problem, 1e4, seed) for seed in range(40)]
    assert_rate_at_least([not result.cautions for result in results], 0.97)


@pytest.mark.parametrize("name", ["jump", "rarer_jump", "faint_jump", "rare_failure", "far_call"])
@pytest.mark.slow
def test_a_small_budget_is_right_or_says_so(name):
    problem, safe = CASES[name].problem, []
    for seed in range(30):
        result = simulate(problem, 1e4, seed)
        low, high = result.confidence_interval()
        safe.append(low <= problem.truth <= high or bool(result.cautions))
    assert_rate_at_least(safe, 0.95)
