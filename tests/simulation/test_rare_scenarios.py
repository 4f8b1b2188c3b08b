"""Adaptive must not hide a model's rare scenarios from itself."""

import numpy as np
import pytest
from models import CASES, NULL
from support import assert_rate_at_least

import varce
from varce import _core
from varce._simulation.designs.posterior import posterior_from
from varce._simulation.designs.tuning import best_size

BATCH = 2**20  # Fewer blocks, and so quicker tests.


def simulate(problem, budget, rng=0, **options):
    return varce.simulate(problem.outer, problem.inner, budget, batch=BATCH, rng=rng, **options)


@pytest.mark.parametrize(
    ("name", "coverage"),
    [("jump", 0.95), ("faint_jump", 0.94), ("rarer_jump", 0.92), ("lognormal", 0.94)],
)
@pytest.mark.slow
def test_rare_scenarios_are_found(name, coverage):
    case = CASES[name]
    results = [simulate(case.problem, 1e5, seed) for seed in range(50)]
    intervals = [result.confidence_interval() for result in results]
    assert_rate_at_least([low <= case.problem.truth <= high for low, high in intervals], coverage)
    last_sizes = [result.stages[-1].inner_size for result in results]
    assert np.median(last_sizes) == pytest.approx(case.best_size, rel=0.3)


@pytest.mark.parametrize("name", ["far_call", "claims", "rare_failure"])
@pytest.mark.slow
def test_heavy_noise_is_not_taken_for_rare_scenarios(name):
    case = CASES[name]
    last_sizes = [simulate(case.problem, 1e5, seed).stages[-1].inner_size for seed in range(30)]
    assert min(last_sizes) > case.best_size / 8


@pytest.mark.parametrize("options", [{}, {"rtol": 0.5}, {"outer_cost": 8}], ids=str)
@pytest.mark.parametrize("budget", [1e4, 1e6])
def test_scenarios_keep_growing_while_nothing_is_found(budget, options):
    result, cost = simulate(NULL, budget, **options), options.get("outer_cost", 0)
    assert result.n_groups > budget / 130 / (1 + cost)
    assert max(stage.inner_size for stage in result.stages) < 3.5 * (budget * (1 + cost)) ** 0.5


def test_the_size_rises_by_steps():
    sizes = [stage.inner_size for stage in simulate(NULL, 1e5).stages]
    assert sizes[:3] == [8, 2, 2]
    assert (
        2.5 < min(np.divide(sizes[4:], sizes[3:-1])) <= max(np.divide(sizes[4:], sizes[3:-1])) < 3.2
    )


def test_an_extended_run_scouts_again(tmp_path):
    simulate(NULL, 2e4, checkpoint=tmp_path / "run")
    assert simulate(NULL, 1e5, checkpoint=tmp_path / "run").n_groups > 1e5 / 64


def size_after(tables):
    tallies = [_core.Tally.of_values(table, table.shape[1], "anova") for table in tables]
    return best_size([(posterior_from(tallies), 1)], 1e4, 0)


def test_a_stage_that_drew_no_rare_scenario_does_not_overrule_one_that_did():
    rng = np.random.default_rng(0)
    shapes = (1200, 2), (200, 15), (130, 46)
    tables = [rng.normal(0, 3, shape) for shape in shapes]
    assert size_after(tables) > 100
    tables[0][:12] += 12
    assert size_after(tables) < 6


def test_two_large_draws_among_many_are_not_a_rare_scenario():
    rng = np.random.default_rng(0)
    tables = [1.0 * (rng.random(shape) < 0.002) for shape in [(1200, 2), (200, 15), (130, 46)]]
    tables += [1.0 * (rng.random((100, 127)) < 0.002)]
    tables[0][0] = 1
    assert size_after(tables) > 50


@pytest.mark.parametrize("stages", [1, 2, 3, 5, 50])
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-3}, {"budget": 300}], ids=str)
def test_the_number_of_stages_is_bounded(stages, options):
    options = {"budget": 1e5, "design": varce.Adaptive(stages)} | options
    result = simulate(CASES["beta_normal"].problem, **options)
    assert len(result.stages) <= stages
    assert result.n_obs > 0.97 * options["budget"]
    if options["budget"] > 300 and stages < 8:
        assert len(result.stages) == stages


def test_three_stages_find_the_best_size():
    case = CASES["beta_normal"]
    stages = simulate(case.problem, 1e5, design=varce.Adaptive(stages=3)).stages
    assert stages[-1].inner_size == pytest.approx(case.best_size, rel=0.35)
    assert stages[-1].inner_size * stages[-1].n_groups > 75_000
