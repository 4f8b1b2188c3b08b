import warnings
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_mean, assert_rate

import varce
from varce import _core
from varce._simulation.designs.posterior import posterior_from

DESIGNS = [varce.Fixed(3), varce.Growing(), varce.SquareRoot(), varce.Pilot(), varce.Adaptive()]
BATCH = 2**20  # Fewer blocks, and so quicker tests.


def model(between, within, effects="normal"):
    def outer(rng, k):
        return between**0.5 * getattr(rng, effects)(size=k)

    def inner(rng, y, n):
        return y[:, None] + within**0.5 * rng.normal(size=(len(y), n))

    return outer, inner


@given(st.sampled_from([0.01, 0.2, 1 / 3, 0.5, 0.51, 1, 2.5]), st.integers(20, 30_000))
def test_growing_follows_the_paper(alpha, budget):
    every = np.ceil([k**alpha for k in range(1, budget + 1)])
    np.testing.assert_array_equal(
        varce.Growing(alpha).sizes(budget), every[every.cumsum() <= budget]
    )


def test_sizes():
    assert varce.Fixed(7.0).sizes(1e2).tolist() == [7] * 14
    assert varce.Fixed(7).sizes(100, outer_cost=3).tolist() == [7] * 10
    assert varce.SquareRoot().sizes(10_000).tolist() == [100] * 100
    assert varce.SquareRoot().sizes(9999).tolist() == [99] * 101
    assert varce.SquareRoot().sizes(200, outer_cost=10).tolist() == [10] * 10
    with pytest.raises(ValueError, match="number of sizes to list is too large"):
        varce.Fixed(2).sizes(1e14)


@given(
    st.sampled_from(DESIGNS),
    st.floats(4, 4000),
    st.sampled_from([0, 0.1, 1, 7.5, 150]),
    st.sampled_from([None, 1e-9]),
    st.sampled_from([(1, 1), (0, 1), (1, 0), (0, 0), (1e-12, 1), (1e100, 1e100)]),
)
def test_budget_is_used_and_never_exceeded(design, budget, cost, rtol, variances):
    outer, inner = model(*variances)
    made = []

    def counting(rng, y, n):
        made.extend([n] * len(y))
        return inner(rng, y, n)

    budget += 20 + 10 * cost
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the budget ended")
        result = varce.simulate(
            outer, counting, budget, design=design, outer_cost=cost, rtol=rtol, batch=BATCH, rng=0
        )
    spent = sum(made) + Fraction(cost) * len(made)
    assert budget - (made[-1] + 1 + cost) < spent <= budget
    assert (result.n_obs, result.n_groups) == (sum(made), len(made))
    assert sum(s.inner_size * s.n_groups for s in result.stages) == pytest.approx(sum(made))
    assert result.stages[-1].between == result.between
    assert np.isfinite([result.standard_error, *result.confidence_interval()]).all()
    if hasattr(design, "sizes"):
        assert made == design.sizes(budget, outer_cost=cost).tolist()


@pytest.mark.parametrize(("design", "least"), [*zip(DESIGNS, [8, 5, 6, 30, 6], strict=True)])
def test_the_least_budget_is_named_and_works(beta, design, least):
    with pytest.raises(ValueError, match=f"too small .* at least {least}$"):
        varce.simulate(*beta, least - 1, design=design, outer_cost=1)
    assert varce.simulate(*beta, least, design=design, outer_cost=1).n_groups >= 2


@pytest.mark.parametrize("design", [varce.Pilot(), varce.Adaptive()])
@pytest.mark.parametrize(
    ("within", "effects", "cost", "best"),
    [
        (1e-9, "normal", 0, 2),
        (50, "normal", 0, 51),
        (50, "exponential", 0, 26),
        (4, "normal", 99, 29),
    ],
)
def test_tuned_designs_find_the_best_size(design, within, effects, cost, best):
    result = varce.simulate(*model(1, within, effects), 3e6, design=design, outer_cost=cost, rng=0)
    assert result.stages[-1].inner_size == pytest.approx(best, rel=0.25)


def test_the_shape_of_a_model_is_recovered():
    rng = np.random.default_rng(0)
    y = rng.uniform(0, 1, (100_000, 1))
    posterior = posterior_from(
        [_core.Tally.of_values(rng.normal(y, y, (100_000, 10)), 10, "anova")]
    )
    # Uniform effects have kurtosis 9/5, and V = Y^2 gives E[V] = 1/3 and E[V^2] = 1/5.
    assert posterior.probabilities @ posterior.tails == pytest.approx(0.8, rel=0.25)
    assert posterior.probabilities @ posterior.betweens / posterior.within == pytest.approx(
        1 / 4, rel=0.03
    )
    assert posterior.unevenness == pytest.approx(9 / 5, rel=0.03)


@pytest.mark.slow
def test_adaptive_is_unbiased_with_honest_errors():
    """Skewed effects and a small budget, where weights from a stage's own data would show."""
    rng, skewed = np.random.default_rng(0), model(1, 2, "exponential")
    results = [varce.simulate(*skewed, 800, batch=BATCH, rng=rng) for _ in range(1000)]
    assert_mean([r.between for r in results], 1)
    assert_mean([r.within for r in results], 2)
    assert_mean([r.mean for r in results], 1)
    assert_mean([(r.between - 1) ** 2 - r.standard_error**2 for r in results], 0)


def test_adaptive_weights_are_set_before_their_stage(beta):
    """Changing only the last stage's draws moves the estimate by a weight that stays put."""
    outer, inner = beta

    def estimate(spread):
        made = 0

        def altered(rng, y, n):
            nonlocal made
            made += len(y) * n
            signs = (-1.0) ** np.arange(len(y))[:, None]
            return inner(rng, y, n) if made <= 5000 else spread * signs * np.ones(n)

        return varce.simulate(outer, altered, 10_000, batch=BATCH, rng=0).between

    none, one, two = map(estimate, (0, 1, 2))
    assert two - none == pytest.approx(4 * (one - none))
    assert 0.5 <= one - none < 0.6


def test_a_pilot_is_paid_for_and_left_out(beta):
    outer, inner = beta
    kept = []

    def recording(rng, y, n):
        kept.append(inner(rng, y, n))
        return kept[-1]

    result = varce.simulate(outer, recording, 10_000, design=varce.Pilot(0.3), batch=BATCH, rng=0)
    pilot, main = result.stages
    assert 2980 < pilot.inner_size * pilot.n_groups == kept[0].size <= 3000
    rest = varce.fit(np.concatenate(kept[1:]))
    assert result.between == pytest.approx(rest.between)
    assert result.f_test().df[0] == main.n_groups - 1


@pytest.mark.parametrize("design", DESIGNS)
def test_rtol_stops_early(design):
    result = varce.simulate(*model(1, 1), 1e7, design=design, rtol=0.2, rng=0)
    low, high = result.confidence_interval()
    assert (high - low) / 2 <= 0.2 * result.between
    assert result.n_obs < (3e6 if design == varce.Pilot() else 2e6)


@pytest.mark.slow
def test_no_effect_reaches_zero_and_rtol_warns():
    rng, null = np.random.default_rng(0), model(0, 1)
    results = [varce.simulate(*null, 1000, batch=BATCH, rng=rng) for _ in range(200)]
    assert_rate([r.confidence_interval().low == 0 for r in results], 0.975)
    with pytest.warns(RuntimeWarning, match="budget ended before rtol=0.05") as caught:
        assert varce.simulate(*null, 1e5, rtol=0.05, rng=0).n_obs > 99_000
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: varce.Fixed(1), "n must be at least 2"),
        (lambda: varce.Fixed(2.5), "n must be a whole number"),
        (lambda: varce.Growing(0), "alpha must be positive"),
        (lambda: varce.Growing(50), "alpha must lie between"),
        (lambda: varce.Adaptive(0), "stages must be at least 1"),
        (lambda: varce.Pilot(1), "fraction must lie strictly between"),
    ],
)
def test_bad_designs(make, message):
    with pytest.raises(ValueError, match=message):
        make()
