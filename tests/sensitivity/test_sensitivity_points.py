"""`sensitivity` on runs that share their points, and on tables with failed runs."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from layouts import LAYOUTS, by_hand
from support import assert_mean, assert_rate_at_least, cautioned, seeds
from test_sensitivity import assert_alike, assert_near, both_modes, figures, runs

import varce
from varce._sensitivity.clustered import ClusteredInput
from varce._sensitivity.index import index_of
from varce._sensitivity.points import Points
from varce._sensitivity.strata import strata_of

every_layout = pytest.mark.parametrize("name", LAYOUTS)


def table_of(name, seed=0):
    return LAYOUTS[name](np.random.default_rng(seed))


def text_of(result):
    return " ".join(result.summary().split())


@both_modes
@every_layout
def test_known_indices_in_any_order(name, independent):
    table, rng = table_of(name), np.random.default_rng(1)
    result = varce.sensitivity(table.values, table.inputs, independent=independent)
    assert_near(result, table.indices)
    # Points that were drawn alike are one.
    assert 0.99 * len(set(table.points)) <= result.n_points <= len(set(table.points))
    assert all("too few" in caution for caution in result.cautions)

    values, inputs = table.rows(rng.permutation(table.values.size))[:2]
    assert_alike(varce.sensitivity(values, inputs, independent=independent, workers=2), result)
    reverse = varce.sensitivity(values, inputs[:, ::-1], independent=independent)
    np.testing.assert_allclose(figures(reverse)[:, ::-1], figures(result), 1e-6, 1e-9)


@pytest.mark.slow
@every_layout
def test_coverage_and_error(name):
    covered, ours, theirs = [], [], []
    for seed in range(100):
        table = table_of(name, seed)
        result = varce.sensitivity(table.values, table.inputs)
        low, high = result.confidence_interval()
        covered.append((low <= table.indices) & (table.indices <= high))
        ours.append(((result.first_order - table.indices) ** 2).sum())
        theirs.append(((by_hand(table, False) - table.indices) ** 2).sum())
    for each in np.transpose(covered):
        assert_rate_at_least(each, 0.94)
    excess = np.subtract(ours, theirs)
    assert excess.mean() < 3 * excess.std() / 10


@pytest.mark.slow
def test_the_error_of_an_input_that_varies_within_points():
    results = [varce.sensitivity(*table_of("3 inputs of 100 levels", i)[:2]) for i in range(100)]
    values, errors = np.transpose([figures(result)[:2, -1] for result in results])
    assert_mean(values, 0)
    assert 0.5 < (errors**2).mean() / (values**2).mean() < 2


@pytest.mark.parametrize("levels", [2, 7, 2000])
def test_points_of_one_run_are_independent_runs(levels):
    values, u = runs()
    values, strata = values - values.mean(), strata_of(np.floor(levels * u[:, 0]), True)
    strata, totals = strata.with_cuts(4), values**2 * 2000 / 1999
    clustered = ClusteredInput(strata, Points.of([np.arange(2000)])).index(values, totals)
    plain = index_of(values, totals, strata, False)
    assert clustered.value == pytest.approx(plain.value, rel=1e-12)
    np.testing.assert_allclose(clustered, plain, rtol=0.02, atol=1e-4)


def test_what_a_point_adds_to_all_its_runs_is_no_noise_to_a_policy():
    values, inputs = table_of("10 policies")[:2]
    assert varce.sensitivity(values, inputs).between[3] == pytest.approx(0.05**2 * 99 / 12)
    low, high = varce.sensitivity(inputs[:, 0], inputs).confidence_interval()
    assert low[3] == 0 < high[3] < 1e-9


def test_a_point_counts_once_however_often_it_was_run():
    values, u = runs()
    rows = np.arange(2000).repeat(1 + (u[:, 0] > 0.5))
    assert_alike(varce.sensitivity(values[rows], u[rows]), varce.sensitivity(values, u))


@pytest.mark.parametrize("second", ["nothing", "a seed", "a switch"])
def test_replicates_of_one_continuous_input(second):
    rng = np.random.default_rng(0)
    point = np.arange(400).repeat(rng.integers(1, 9, 400) if second == "a switch" else 4)
    inputs = {"x": rng.random(400)[point]}
    if second != "nothing":
        inputs[second] = rng.random(point.size) if second == "a seed" else point % 2
    assert varce.sensitivity(rng.normal(size=point.size), inputs).n_points == 400


def test_a_seed_with_few_values_is_not_taken_for_a_discrete_input():
    values, inputs = table_of("3 seeds of 10 steps, 100 points")[:2]
    result = varce.sensitivity(values[:900].repeat(5), inputs[:900].repeat(5, axis=0))
    assert (result.n_points, result.varying) == (30, (3, 4, 5))
    assert (abs(result.first_order[3:5]) < 4 * result.standard_error[3:5]).all()


def test_copies_on_a_grid_are_its_distinct_rows():
    values, inputs = table_of("A grid of copies")[:2]
    expected, kept = varce.sensitivity(values[::10], inputs[::10]), np.arange(600) % 13 > 0
    assert_alike(varce.sensitivity(values[kept], inputs[kept]), expected)
    seeded = varce.sensitivity(values, np.c_[inputs, np.arange(600) % 10])
    np.testing.assert_allclose(figures(seeded)[:, :3], figures(expected), atol=1e-12)
    counts = np.random.default_rng(0).poisson(0.1 * inputs[:, 0])  # Many cells are all 0.
    assert varce.sensitivity(np.c_[values, counts], inputs).n_points.tolist() == [60, 600]


def correlated(rng, width, correlation):
    shared, own = rng.normal(size=(3000, 1)), rng.normal(size=(3000, width))
    return correlation**0.5 * shared + (1 - correlation) ** 0.5 * own


INDEPENDENT_RUNS = {
    "rounded": lambda rng: correlated(rng, 2, 0.5).round(2),
    "nearly equal": lambda rng: correlated(rng, 2, 0.9999).round(1),
    "many, dependent": lambda rng: correlated(rng, 10, 0.95).round(),
    "discrete": lambda rng: rng.poisson(1, (3000, 3)),
    "derived": lambda rng: (rng.integers(100, size=(3000, 1)) / 7 - [0, 0, 7]) ** [1, 2, 2],
    "switched off": lambda rng: rng.random((3000, 3)) * (rng.random((3000, 1)) < [0.6, 0.6, 1]),
    "resampled": lambda rng: rng.choice(rng.random(200), (3000, 3)),
    "steps": lambda rng: 2.0 ** (np.indices((50, 60)).reshape(2, -1).T / 10),
}


@pytest.mark.parametrize("kind", INDEPENDENT_RUNS)
def test_ties_by_chance_make_no_points(kind):
    for seed in range(3):
        inputs = INDEPENDENT_RUNS[kind](np.random.default_rng(seed))
        result = varce.sensitivity(inputs.sum(axis=1), inputs)
        assert (result.n_points, result.varying) == (3000, ())
        assert "each of which" not in text_of(result)


def test_the_summary_gives_the_layout():
    values, inputs = table_of("10 policies")[:2]
    columns = dict(zip("abc", inputs.T, strict=False)) | {"policy": inputs[:, 3].astype(str)}
    result = varce.sensitivity(values, columns)
    assert "512 points, each of which counts once. Varied within points: policy." in text_of(result)
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()
    assert "replicates of 512 points" in text_of(varce.sensitivity(values, inputs[:, :3]))


@both_modes
def test_each_output_keeps_its_own_points(independent):
    table = table_of("Solvers, discrete inputs")
    kept = (table.points % 10 > 0) & (np.arange(2400) % 7 > 0)
    outputs = np.c_[table.values, np.where(kept, table.values, np.nan)]
    result = varce.sensitivity(outputs, table.inputs, independent=independent, nan_policy="omit")
    assert (result.n_points.tolist(), result.varying, result.cautions) == ([400, 360], (4,), ())
    single = varce.sensitivity(*table.rows(kept)[:2], independent=independent)
    np.testing.assert_allclose(figures(result)[:, 1], figures(single))
    passed = varce.sensitivity(outputs, table.inputs, nan_policy="propagate")
    assert np.isnan(passed.first_order).all(axis=1).tolist() == [False, True]


def test_a_label_for_each_point_has_no_index():
    table = table_of("1 to 8 replicates")
    columns = dict(enumerate(table.inputs.T)) | {"name": table.points.astype(str)}
    result = varce.sensitivity(table.values, columns)
    np.testing.assert_equal(
        result.first_order, [*varce.sensitivity(*table[:2]).first_order, np.nan]
    )
    assert cautioned(result, "No two points share a level of input 'name'")


def test_other_repeats_get_a_caution():
    rng = np.random.default_rng(0)
    a, b = rng.random((2, 500, 3))
    saltelli = np.vstack([a, b, *(np.where(np.arange(3) == i, b, a) for i in range(3))])
    for phrase, inputs in [
        ("repeat a value of input 0 tend to repeat that of 1", saltelli),
        ("repeat a value of input 0 tend to repeat that of 1", a[:8].repeat(50, axis=0)),
        ("as in a Markov chain", a.repeat(rng.geometric(0.3, 500), axis=0)),
        ("input 0 agree in every input", np.c_[range(500), a[:, 0] > 0.5].repeat(4, axis=0)),
        ("50 distinct points are too few", a[:50].repeat(100, axis=0)),
    ]:
        assert cautioned(varce.sensitivity(inputs[:, 0] + inputs[:, 1], inputs), phrase)


@given(seeds, st.integers(2, 40), st.integers(1, 6), st.integers(1, 50), st.booleans())
def test_any_small_layout_gives_ordered_limits(seed, count, most, levels, independent):
    rng = np.random.default_rng(seed)
    point = np.arange(count).repeat(rng.integers(1, most + 1, count) + (count < 4))
    n = point.size
    within = rng.integers(levels, size=n), np.arange(n), np.arange(n) // 2
    inputs = np.column_stack([rng.random((count, 2))[point], *within])
    values = np.append(-1, inputs[1:, rng.integers(5)].round())
    result = varce.sensitivity(values, inputs, independent=independent)
    low, high = result.confidence_interval()
    index = result.first_order.clip(0, 1)
    assert ((low >= 0) & (low <= index) & (index <= high) & (high <= 1)).all()


def with_failures(fails, replicates=1, seed=0):
    rng = np.random.default_rng(seed)
    a, b = rng.random((2, 2000 // replicates)).repeat(replicates, axis=1)
    values = np.where(fails(rng, a), np.nan, a + b + rng.normal(0, 0.1, 2000))
    return varce.sensitivity(values, {"b": b, "a": a}, nan_policy="omit")


@pytest.mark.parametrize("replicates", [1, 4])
@pytest.mark.parametrize(
    "fails",
    [
        lambda rng, a: a >= 0.6,
        lambda rng, a: a < 0.02,
        lambda rng, a: abs(a - 0.5) > 0.45,
        lambda rng, a: abs(a - 0.3) < 0.03,
        lambda rng, a: rng.random(2000) < 0.3 * a,
    ],
)
def test_failures_that_depend_on_an_input_name_it(fails, replicates):
    assert cautioned(with_failures(fails, replicates), "omitted depends on input 'a'. ")


@pytest.mark.parametrize(
    ("fails", "replicates"),
    [
        (lambda rng, a: rng.random(2000) < 0.002, 1),
        (lambda rng, a: rng.random(2000) < 0.4, 1),
        (lambda rng, a: rng.random(2000) < 0.1, 4),
        (lambda rng, a: (rng.random(500) < 0.1).repeat(4), 4),
    ],
)
@pytest.mark.slow
def test_random_failures_get_no_caution(fails, replicates):
    quiet = [not with_failures(fails, replicates, seed).cautions for seed in range(50)]
    assert_rate_at_least(quiet, 0.99)


def test_a_solver_that_fails_and_an_input_that_is_lost_are_named():
    values, inputs = table_of("Solvers, discrete inputs")[:2]
    failed = (inputs[:, 4] == 2) & (np.random.default_rng(1).random(2400) < 0.1)
    result = varce.sensitivity(np.where(failed, np.nan, values), inputs, nan_policy="omit")
    assert cautioned(result, "depends on input 4. ")
    inputs[inputs[:, 0] > 0.9, 1] = np.nan
    assert cautioned(varce.sensitivity(values, inputs, nan_policy="omit"), "depends on input 0. ")


def test_errors_about_failed_runs_give_the_cause():
    values, u = runs()
    with pytest.raises(ValueError, match="biases the indices unless they failed at random"):
        varce.sensitivity(np.where(u[:, 0] > 0.6, np.nan, values), u)
    with pytest.raises(ValueError, match="input 'empty' is NaN or missing in all 2000 runs"):
        varce.sensitivity(values, {"a": u[:, 0], "empty": [None] * 2000}, nan_policy="omit")
    with pytest.raises(ValueError, match="output 'lost' is NaN or missing in all 2000 runs"):
        varce.sensitivity({"x": values, "lost": values * np.nan}, u, nan_policy="omit")


def test_one_input_whose_points_each_get_some_of_the_policies():
    rng = np.random.default_rng(0)
    counts = rng.integers(1, 11, 300)
    policy = np.concatenate([rng.permutation(10)[:count] for count in counts])
    u = rng.random(300).repeat(counts)
    assert varce.sensitivity(u + 0.1 * policy, np.c_[u, policy]).n_points == 300


def test_a_few_rows_that_are_each_copied_many_times():
    inputs = np.random.default_rng(0).integers(10**6, size=(300, 3))
    inputs = inputs[np.r_[:300, np.arange(5).repeat(10)]]
    assert varce.sensitivity(inputs.sum(axis=1), inputs).n_points == 300


def test_saltellis_design_for_groups_is_not_taken_for_points():
    a, b = np.random.default_rng(0).random((2, 256, 3))
    is_first = np.array([True, True, False])
    inputs = np.vstack([a, b, *[np.where(is_first, a, b), np.where(is_first, b, a)] * 2])
    assert cautioned(varce.sensitivity(inputs.sum(axis=1), inputs), "Saltelli")
