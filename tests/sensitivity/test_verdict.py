"""Which inputs are safe to fix, with noise, constant outputs and dependent groups."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from functions import N, U
from scipy import stats
from support import assert_rate_at_least, cautioned

import varce


def words(result):
    return " ".join(result.summary().split())


def patients(noise, points=1000, each=100):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(
        rng.normal(size=(points, 3)).repeat(each, 0), columns=["risk", "idle", "spare"]
    )
    return rng.normal(x["risk"], noise), x


def test_noise_makes_no_input_safe():
    result = varce.sensitivity(*patients(13), interactions=True)
    assert result.noise == pytest.approx(169 / 170, abs=0.002)
    assert result.confidence_interval(parameter="total_order").high.max() < 0.01
    assert result.safe_to_fix == ()
    assert "0.99 of noise" in words(result)
    assert "of the mean" in str(result)


def test_an_idle_input_is_safe_once_the_mean_is_well_known():
    result = varce.sensitivity(*patients(1, each=50), interactions=True)
    assert result.safe_to_fix == ("idle", "spare") == pickle.loads(pickle.dumps(result)).safe_to_fix
    assert result.to_dict()["safe_to_fix"] == [False, True, True]
    assert "That assumes" in words(result)


def test_the_noise_is_not_called_a_part_of_less_than_itself():
    result = varce.sensitivity(*patients(1, each=2), interactions=True)
    assert "0.4 of noise, and 0.1 of misfit" in words(replace(result, noise=0.4, unexplained=0.5))
    more = words(replace(result, noise=0.52, unexplained=0.5))
    assert "is 0.5, which the noise, at about 0.52, accounts for." in more


def test_noise_is_known_only_from_replicates():
    values, x = patients(2, each=2)
    assert varce.sensitivity(values[::2], x[::2]).noise is None
    both = varce.sensitivity(np.c_[values, x["risk"]], x)
    assert both.noise == pytest.approx([0.8, 0], abs=0.05)
    assert (both[1].noise, both.safe_to_fix) == (0, ())


def test_a_constant_output_does_not_block_the_verdict():
    x = np.random.default_rng(0).random((400, 3))
    series = np.transpose([t * x[:, 0] + t**2 * x[:, 1] for t in range(3)])
    result = varce.sensitivity(series, x, interactions=True)
    assert (result.safe_to_fix, result[0].safe_to_fix) == ((2,), ())
    assert "under 0.01: input 2." in words(result)


@pytest.mark.parametrize("count", [2, 5, 30])
def test_replicates_side_by_side_are_told_how_to_stack(count):
    values, x = patients(1, 400, count)
    values, inputs = values.reshape(-1, count), x.to_numpy()[::count]
    assert cautioned(varce.sensitivity(values, inputs), "look like replicates")
    stacked = varce.sensitivity(np.ravel(values), np.repeat(inputs, values.shape[1], axis=0))
    assert (stacked.n_points, stacked.cautions) == (400, ())


def test_other_outputs_are_not_taken_for_replicates():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(1000, 3)), rng.normal(size=(1000, 6))
    drifting = x[:, :1] + np.transpose([noise[:, i : i + 3].sum(axis=1) for i in range(4)])
    for values in (
        x,
        x[:, :1] + noise + np.arange(6) / 5,
        x[:, :1] + noise * [1, 1, 2, 2, 3, 3],
        drifting,
    ):
        assert not cautioned(varce.sensitivity(values, x), "look like replicates")


@pytest.mark.parametrize(("inputs", "runs"), [(20, 512), (20, 1024), (40, 512)])
def test_sobol_points_are_not_called_dependent(inputs, runs):
    x = stats.qmc.Sobol(inputs, seed=0).random(runs)
    values = x[:, 0] + 2 * x[:, 1] * x[:, 2]
    assert not varce.sensitivity(values, x, distributions=[U] * inputs).cautions
    x[:, -1] = (x[:, -1] + x[:, 3] / 2) / 1.5
    assert cautioned(varce.sensitivity(values, x, interactions=True), "plainly dependent")


def correlated(rng, n):
    """The group's sum has the variance 15, and it multiplies b."""
    members = (rng.normal(size=(n, 5)) + rng.normal(size=(n, 1))) / 2**0.5
    a, b = rng.normal(size=(2, n))
    values = 3 * a + members.sum(axis=1) + 2 * b * members[:, 0] * members[:, 1]
    # The product has the mean 1/2 and the variance 5/4.
    return values, np.c_[members, a, b], np.array([[15, 9, 1], [20, 9, 6]]) / 30


def fractions(rng, n):
    """Twelve parts of a whole are hardly correlated in pairs. The sum of nine is a beta."""
    members, (a, b) = rng.dirichlet(np.ones(12), n), rng.normal(size=(2, n))
    variances = np.array([100 * stats.beta(9, 3).var(), 1, 0])
    values = 10 * members[:, :9].sum(axis=1) + a
    return values, np.c_[members, a, b], np.array([variances] * 2) / variances.sum()


def grouped(model, seed, n=1000):
    values, x, truth = model(np.random.default_rng(seed), n)
    members = x.shape[1] - 2
    laws = [N if model is correlated else stats.beta(1, 11)] * members + [N, N]
    return varce.sensitivity(values, x, groups={"G": range(members)}, distributions=laws), truth


def covered(result, truth, level):
    limits = [
        result.confidence_interval(level, parameter=x) for x in ("first_order", "total_order")
    ]
    lows, highs = np.moveaxis(limits, 1, 0)
    return (lows <= truth) & (truth <= highs)


@pytest.mark.parametrize("model", [correlated, fractions])
def test_inputs_may_depend_on_each_other_within_a_group(model):
    result, truth = grouped(model, 0, 3000)
    assert covered(result, truth, 0.9999).all()
    assert np.ptp(result.confidence_interval(), axis=0).max() < 0.1
    assert not result.cautions


@pytest.mark.slow
@pytest.mark.parametrize("model", [correlated, fractions])
def test_the_intervals_of_a_dependent_group_cover(model):
    found = np.array([covered(*grouped(model, seed), 0.95).ravel() for seed in range(60)])
    for each in found.T:
        assert_rate_at_least(each, 0.95)


def test_dependence_between_groups_keeps_its_caution():
    values, x, _ = correlated(np.random.default_rng(0), 500)
    assert cautioned(varce.sensitivity(values, x, groups={"G": range(4)}), "Put them in one group")


def test_an_input_that_never_varied_is_not_safe():
    a, b = np.random.default_rng(0).normal(size=(2, 500))
    result = varce.sensitivity(a, {"a": a, "b": b, "fixed": 0 * a}, interactions=True)
    assert result.safe_to_fix == ("b",) == pickle.loads(pickle.dumps(result)).safe_to_fix


def test_an_idle_input_of_a_grid_is_not_taken_for_a_seed():
    x = np.indices((10, 10, 10)).reshape(3, -1).T / 9
    assert varce.sensitivity(x[:, 0] + x[:, 1] ** 2, x, distributions=[U] * 3).safe_to_fix == (2,)
