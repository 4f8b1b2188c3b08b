"""One stage of Frugal under a recipe that the test fixes, so that no planning can hide a fault."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_mean, seeds

from varce import _core, reference
from varce._oneway.results.stages import Technique
from varce._oneway.tallies.moments import UNDEFINED
from varce._simulation.engine.budget import Cohort
from varce._simulation.engine.recipe import Block
from varce._simulation.frugal.guide import Frame, Guide, Risk, Target
from varce._simulation.frugal.recipe import FrugalRecipe
from varce._simulation.frugal.selection import select_units
from varce._simulation.frugal.sums import Units, UnitSums, reduce_units
from varce._simulation.guiding.surrogate import Surrogate
from varce._simulation.model.draws import Draws


def unit_sums(draws, centre, predictions, weights):
    units = Units.of(draws.swapaxes(0, 1), centre, predictions.T, weights)
    return UnitSums.of(units, weights, centre)


@given(seeds, st.integers(1, 9), st.integers(1, 2), st.sampled_from([2, 3, 5, 513]))
def test_the_sums_agree_with_the_reference(seed, k, halves, n):
    rng = np.random.default_rng(seed)
    draws, predictions = 7 + rng.exponential(size=(k, halves, n)), rng.normal(size=(k, halves))
    weights = rng.uniform(0.05, 5, k)
    found = unit_sums(draws, 7.5, predictions, weights)
    expected = reference.unit_sums(draws, 7.5, predictions, weights)
    assert found == pytest.approx(UnitSums(**expected, units=k, centre=7.5), 1e-9, 1e-10)


@given(seeds, st.integers(0, 1100))
def test_the_shuffle_is_numpys(seed, count):
    ours, theirs = np.random.default_rng(seed), np.random.default_rng(seed)
    rows = np.empty(count, np.int64)
    _core.shuffled_rows(ours.bit_generator, rows)
    assert rows.tolist() == theirs.permutation(count).tolist()
    assert ours.bit_generator.state == theirs.bit_generator.state


@given(seeds, st.integers(1, 30), st.integers(1, 200), st.sampled_from([0, 1, 4]))
def test_the_systematic_sample_is_the_references(seed, k, more, spread):
    rng = np.random.default_rng(seed)
    odds, u = rng.lognormal(0, spread, k + more), rng.random()
    found, expected = (
        _core.sample_systematically(odds, k, u),
        reference.systematic_sample(odds, k, u),
    )
    np.testing.assert_allclose(found, expected, 1e-12)
    for extreme in 0, 1 - 2**-53:  # Rounding must neither repeat a place nor leave one out.
        places, _ = _core.sample_systematically(odds, k, extreme)
        assert np.diff([-1, *places, odds.size]).min() > 0


@given(seeds, st.integers(1, 2), st.integers(2, 40), st.integers(2, 9))
def test_the_moments_of_a_pool_and_its_mean_squares(seed, halves, count, n):
    rng = np.random.default_rng(seed)
    predictions, risk = rng.normal(1, 2, (halves, count)), Risk(*rng.random(7))
    expected = reference.pool_moments(predictions)
    np.testing.assert_allclose(_core.pool_moments(predictions), expected, 1e-9, 1e-12)
    effects = predictions[0] if halves == 1 else (predictions[0] - predictions[1]) / 2**0.5
    sums = np.ones(count)
    _core.add_mean_squares(risk, 3, n, predictions, sums)
    np.testing.assert_allclose(sums, 1 + 3 * risk.mean_square(effects, n), 1e-12)


def recipe_for(coupled, slope, candidates, centre=3.0):
    surrogate = Surrogate(np.ones(1), np.ones(1), 1, np.array([[0.2], [slope]]), np.array([50.0]))
    guide = Guide(surrogate, (Target(0, 1.0, Risk(0.01, 0, 1, 0.1, 0, 0, 0.3)),), candidates)
    frame = Frame(None, np.array([centre]), np.ones(1))
    return FrugalRecipe(Technique(coupled, True, "scenarios", 1), 0, frame, guide)


def stage(rng, recipe, units, n=3):
    """Y is exponential and sorted, and X is Y times an exponential: 1, 2 and 1 are the truths."""
    total = None
    for k in units:
        pool = np.sort(rng.exponential(size=(recipe.halves, k * recipe.candidates, 1)), axis=1)
        selection = select_units(rng, pool, recipe.guide, recipe.frame, n)
        table = (selection.features * rng.exponential(size=(k, 1, n))).reshape(-1, n)
        block = Block(0, 0, [Cohort(n, len(table))], 0, recipe)
        (sums,) = reduce_units(Draws(None, [table]), selection, block, recipe.frame, 0).sums
        total = total.plus(sums) if total else sums
    return total.moments(UNDEFINED, n, recipe.technique.coupled)


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.slow
def test_a_tiny_stage_is_unbiased_with_a_wrong_surrogate_and_centre(coupled):
    rng, recipe = np.random.default_rng(0), recipe_for(coupled, -0.7, 3)
    found = [stage(rng, recipe, (1, 3)) for _ in range(1200)]
    assert_mean([m.between for m in found], 1)
    assert_mean([m.mean for m in found], 1)


@pytest.mark.parametrize(("coupled", "candidates"), [(False, 2), (True, 2), (True, 20)])
@pytest.mark.slow
def test_the_variances_are_those_of_the_estimates(coupled, candidates):
    rng, recipe = np.random.default_rng(1), recipe_for(coupled, 0.8, candidates, centre=1.05)
    found = [stage(rng, recipe, (200, 200), n=30) for _ in range(300)]
    for name, truth in {"between": 1, "within": 2, "mean": 1}.items():
        errors = np.array([getattr(m, name) - truth for m in found])
        assert_mean(errors, 0)
        assert_mean(errors**2 - [getattr(m, f"var_{name}") for m in found], 0)


def test_each_candidate_is_taken_once_at_most_and_as_often_as_its_weight_says():
    rng, recipe = np.random.default_rng(2), recipe_for(False, 1, 3)
    pool, taken, weights = np.array([1, 1, 1.2, 0.5, 2, 3, 0, 9, 40]), np.zeros((2000, 9)), {}
    for row in taken:
        selection = select_units(rng, pool[None, :, None], recipe.guide, recipe.frame, 2)
        row[selection.rows[:, 0]] = selection.weights
        weights |= dict(zip(selection.rows[:, 0].tolist(), selection.weights, strict=True))
        assert np.count_nonzero(row) == 3
    assert weights[8] == pytest.approx(1 / 3)
    assert max(weights.values()) < 5
    for column in taken.T[:-1]:
        assert_mean(column + 1e-9 * rng.normal(size=2000), 1 / 3)


def test_blocks_with_their_own_centres_add_up():
    draws = 1e9 + np.random.default_rng(3).exponential(size=(10, 2, 4))

    def sums(part):
        return unit_sums(part, part[0, 0, 0], np.zeros((len(part), 2)), np.ones(len(part)))

    assert sums(draws[:3]).plus(sums(draws[3:])) == pytest.approx(sums(draws), rel=1e-12)
