import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sensitivity import EVERY_FUNCTION, FUNCTIONS
from support import assert_mean, assert_rate_at_least, cautioned, seeds

import varce
from varce import _core, reference
from varce._sensitivity.index import fitted_effects, means_of_others, noise_in_strata, power_sums
from varce._sensitivity.strata import strata_of

both_modes = pytest.mark.parametrize("independent", [False, True])


def runs(name="noisy", n=2000, seed=0):
    rng, function = np.random.default_rng(seed), EVERY_FUNCTION[name]
    u = rng.random((n, len(function.betweens)))
    return function.model(u, rng.standard_normal(n)), u


def figures(result):
    return np.array([result.first_order, result.standard_error, *result.confidence_interval()])


def assert_alike(result, expected):
    np.testing.assert_allclose(figures(result), figures(expected), 1e-7, 1e-11)


def assert_near(result, truths):
    assert (abs(result.first_order - truths) <= 4 * result.standard_error + 1e-3).all()


@given(
    seeds,
    st.lists(st.sampled_from([1, 2, 3, 5, 600]), min_size=1, max_size=5).filter(
        lambda s: max(s) > 1
    ),
)
def test_the_core_agrees_with_the_reference(seed, sizes):
    values, totals = np.random.default_rng(seed).exponential(size=(2, sum(sizes)))
    edges = np.cumsum([0, *sizes])
    found = dict(
        zip(("within", "error", "mean_square"), _core.sum_strata(values, edges), strict=True)
    )
    noise, found["noise_squares"] = noise_in_strata(values, edges, found["within"])
    powers = power_sums(values**2 - noise - 0.3 * totals)
    found |= dict(zip(("squares", "cubes", "fourth_powers"), powers, strict=True))
    expected = reference.strata_sums(values, totals, sizes, 0.3)
    np.testing.assert_allclose(means_of_others(values, edges), expected.pop("others"), atol=1e-12)
    assert found == pytest.approx(expected, rel=1e-9)


@given(st.lists(st.integers(-1, 4), max_size=4), st.integers(0, 4))
def test_the_core_takes_only_edges_that_fit(edges, n):
    edges = np.array(edges, int)
    if edges.size > 1 and (edges[0], edges[-1]) == (0, n) and (np.diff(edges) > 0).all():
        assert _core.sum_strata(np.ones(n), edges)[2] == 0
    else:
        with pytest.raises(_core.Rejected):
            _core.sum_strata(np.ones(n), edges)


@given(seeds, st.integers(20, 90))
def test_the_additive_fit_agrees_with_the_reference(seed, n):
    rng = np.random.default_rng(seed)
    columns = [rng.random(n), rng.permutation(n) % 3, rng.random(n).round(2)]
    values = 4 * columns[0] + columns[1] + rng.normal(0, 0.3, n)
    inputs = [strata_of(column, ordered=True) for column in columns]
    cuts = [[np.searchsorted(e, s.order.argsort(), "right") for e in s.cuts] for s in inputs]
    errors = [
        reference.strata_sums(values[s.order], values, np.diff(s.cuts[s.usual]), 0)["error"]
        for s in inputs
    ]
    found = fitted_effects(values, inputs)
    for place, effect in enumerate(reference.additive_effects(values, cuts, np.argsort(errors))):
        np.testing.assert_allclose(found.get(place, 0), effect, atol=1e-10)


def test_the_additive_fit_finds_each_effect():
    u = np.random.default_rng(0).random((3, 5000))
    truths = [np.sin(2 * np.pi * u[0]), u[1] - 0.5, 0 * u[2]]
    found = fitted_effects(sum(truths), [strata_of(column, ordered=True) for column in u])
    for place, truth in enumerate(truths):
        assert np.std(found.get(place, 0) - truth) < 0.01


@both_modes
@pytest.mark.parametrize("name", EVERY_FUNCTION)
def test_known_indices(name, independent):
    result = varce.sensitivity(*runs(name, 20_000), independent=independent)
    assert_near(result, EVERY_FUNCTION[name].indices)
    assert result.total == pytest.approx(EVERY_FUNCTION[name].total, rel=0.1)
    np.testing.assert_allclose(result.between, result.first_order * result.total)
    assert not result.cautions


@both_modes
@pytest.mark.slow
def test_errors_and_intervals_are_honest(independent):
    truth = FUNCTIONS["noisy"].indices
    results = [
        varce.sensitivity(*runs(n=1000, seed=seed), independent=independent) for seed in range(200)
    ]
    values, errors, lows, highs = np.transpose([figures(result) for result in results], (1, 2, 0))
    for i, index in enumerate(truth):
        assert_rate_at_least((lows[i] <= index) & (index <= highs[i]), 0.95)
        assert (highs[i] > lows[i]).all()
    for i in (0, 1, 2):
        assert_mean((values[i] - truth[i]) ** 2 - errors[i] ** 2, 0)
    assert_mean(values[3], 0)


@pytest.mark.slow
@both_modes
@pytest.mark.parametrize("name", ["heavy", "sawtooth", "faint"])
def test_hard_effects_seldom_miss_in_silence(name, independent):
    truth, sound = EVERY_FUNCTION[name].indices, []
    for seed in range(400):
        result = varce.sensitivity(*runs(name, seed=seed), independent=independent)
        low, high = result.confidence_interval()
        sound.append((low <= truth) & (truth <= high) | bool(result.cautions))
    for each in np.transpose(sound):
        assert_rate_at_least(each, 0.94)


def test_a_lucky_pairing_does_not_make_an_input_matter():
    # By chance, neighbours in input 4 agree here by 4.5 standard errors, as if it explained 14%.
    rng = np.random.default_rng([9051503200737303750, 210])
    inputs = rng.random((2000, 8))
    result = varce.sensitivity(FUNCTIONS["g"].model(inputs, np.zeros(2000)), inputs)
    assert_near(result, FUNCTIONS["g"].indices)


def test_independence_removes_noise():
    plain, sharp = (varce.sensitivity(*runs("g"), independent=flag) for flag in (False, True))
    assert (sharp.standard_error[1:] < 0.6 * plain.standard_error[1:]).all()


@pytest.mark.parametrize("sampler", [stats.qmc.LatinHypercube, stats.qmc.Sobol])
@both_modes
def test_space_filling_runs(sampler, independent):
    for seed, n in enumerate([2**9, 2**11, 2**11, 2**11, 2**15]):
        u = sampler(3, seed=seed).random(n)
        result = varce.sensitivity(FUNCTIONS["ishigami"].model(u, None), u, independent=independent)
        assert_near(result, FUNCTIONS["ishigami"].indices)
        assert not result.cautions


def ishigami(u):
    return FUNCTIONS["ishigami"].model(u[:, :3], None)


@both_modes
@pytest.mark.parametrize(
    ("model", "indices"),
    [
        (ishigami, FUNCTIONS["ishigami"].indices),
        (lambda u: u[:, 0] + 4 * (u[:, 1] - 0.5) * (u[:, 2] - 0.5), [3 / 7]),
        (lambda u: u @ np.arange(12), np.arange(12) ** 2 / 506),
    ],
)
def test_sobol_runs_credit_no_input_with_the_effect_of_others(model, indices, independent):
    truths, rng = np.pad(indices, (0, 12 - len(indices))), np.random.default_rng(0)
    for seed in range(3):
        u = stats.qmc.Sobol(12, seed=seed).random(1024)[:, rng.permutation(12)]
        result = varce.sensitivity(model(u), u, independent=independent)
        low, high = result.confidence_interval()
        assert ((low <= truths) & (truths <= high)).all()
        assert_near(result, truths)
        assert not result.cautions
    rows = rng.permutation(1024)
    assert_alike(
        varce.sensitivity(model(u)[rows], -np.exp(u[rows]), independent=independent), result
    )


def test_sobol_runs_keep_a_faint_dependence():
    z = stats.norm.ppf(stats.qmc.Sobol(6, seed=0).random(1024))
    z[:, 1] = 0.06 * z[:, 0] + (1 - 0.06**2) ** 0.5 * z[:, 1]
    result = varce.sensitivity(z[:, 0] + z[:, 1], z)
    np.testing.assert_allclose(result.first_order[:2], 0.53, atol=0.01)
    assert not result.cautions


def test_sobol_runs_that_cannot_be_kept_apart_get_a_caution():
    u = stats.qmc.Sobol(101, seed=0).random(1024)
    assert cautioned(varce.sensitivity(u[:, 0], u), "over 100 inputs")
    assert cautioned(varce.sensitivity(u[:, 0], u[:, [0, 1, 2, 3, 0]]), "look dependent")
    assert cautioned(varce.sensitivity(np.sin(80 * u[:, 0]), u[:, :6]), "input 0 is mostly fine")


def test_a_grid_gives_the_indices_of_its_own_points():
    grid = np.indices((5, 6, 4)).reshape(3, -1).T
    np.testing.assert_allclose(
        varce.sensitivity(grid @ [2, 1, 0], grid).first_order,
        np.array([96, 35, 0]) / 131,
        atol=2e-3,
    )


@both_modes
def test_a_discrete_inputs_levels_are_the_whole_population(independent):
    a, b = np.indices((2, 2, 200)).reshape(3, -1)[:2]
    result = varce.sensitivity(
        a + b, {"a": a, "b": np.array(["x", "y"])[b]}, independent=independent
    )
    np.testing.assert_allclose(result.first_order, 0.5, atol=1e-3 if independent else 1e-5)
    assert varce.fit(a + b, a).icc == pytest.approx(2 / 3, abs=1e-3)


def test_dependent_inputs():
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 5000)
    result = varce.sensitivity(y[:, 0], y)
    assert_near(result, [1, 0.64])
    assert result.confidence_interval().high[0] == 1
    assert not result.cautions


@pytest.mark.parametrize(
    "second",
    [
        lambda u, z: u + 2 * z,
        lambda u, z: abs(u - 0.5) + z / 4,
        lambda u, z: np.where(u + z > 1, "a", "b"),
    ],
)
def test_dependence_gets_a_caution(second):
    values, u = runs()
    inputs = {
        "a": u[:, 0],
        "b": u[:, 1],
        "c": second(u[:, 0], np.random.default_rng(1).normal(size=2000)),
    }
    assert cautioned(varce.sensitivity(values, inputs, independent=True), "'a' and 'c' are plainly")


@pytest.mark.parametrize("decimals", [0, 1, 2, 3])
def test_rounded_inputs_are_no_repeats(decimals):
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 5000)
    assert not varce.sensitivity(y[:, 0], y.round(decimals)).cautions


def awkward_inputs(u):
    """Continuous, tied, an atom with a tail, discrete and constant."""
    return np.column_stack(
        [u[:, 0], u[:, 1].round(3), np.maximum(u[:, 2], 0.7), u[:, 3] > 0.99, 0 * u[:, 0]]
    )


@both_modes
@pytest.mark.parametrize("n", [37, 2000, 2001])
def test_neither_order_nor_scale_matters(n, independent):
    values, u = runs(n=n)
    inputs, order = awkward_inputs(u), values.argsort()
    expected = varce.sensitivity(values, inputs, independent=independent)
    for changed in (
        (values[order], inputs[order]),
        (values, np.exp(9 * inputs)),
        (1e9 - 1e6 * values, -inputs),
    ):
        assert_alike(varce.sensitivity(*changed, independent=independent), expected)
    assert varce.sensitivity(values, inputs, independent=independent, workers=2) == expected
    assert not figures(expected)[:, -1].any()


FRAMES = {
    "dict": lambda d: d,
    "lists": lambda d: {name: column.tolist() for name, column in d.items()},
    "pandas": lambda d: pd.DataFrame(d).astype({"kind": "category", "count": "Int64"}),
    "zoned": lambda d: pd.DataFrame(d | {"time": pd.to_datetime(d["time"], utc=True)}),
    "polars": lambda d: pl.DataFrame(d).cast({"kind": pl.Categorical}),
    "arrow": pa.table,
    "records": lambda d: np.rec.fromarrays(list(d.values()), names=list(d)),
    "rows": lambda d: [
        [*row] for row in zip(*(column.tolist() for column in d.values()), strict=True)
    ],
}


@pytest.mark.parametrize("kind", FRAMES)
def test_every_kind_of_table(kind):
    values, u = runs()
    numbers = {
        "x": u[:, 0],
        "kind": (4 * u[:, 1]).astype(int),
        "count": 2**60 + u[:, 2].argsort().argsort(),
        "time": (1e9 * u[:, 3]).astype(int),
    }
    columns = numbers | {
        "kind": np.array(list("dacb"))[numbers["kind"]],
        "time": numbers["time"].astype("M8[ms]"),
    }
    result = varce.sensitivity(values, FRAMES[kind](columns))
    assert_alike(result, varce.sensitivity(values, numbers))
    assert result.names == ((0, 1, 2, 3) if kind == "rows" else tuple(columns))


@both_modes
def test_many_outputs(independent):
    values, u = runs()
    outputs = {
        "x": values,
        "gapped": np.where(u[:, 3] < 0.1, np.nan, values**2),
        "flat": 0 * values,
    }
    result = varce.sensitivity(pd.DataFrame(outputs), u, independent=independent, nan_policy="omit")
    assert (result.first_order.shape, result.outputs) == ((3, 4), tuple(outputs))
    kept = u[:, 3] >= 0.1
    for row, table in enumerate([(values, u), (values[kept] ** 2, u[kept])]):
        single = varce.sensitivity(*table, independent=independent)
        np.testing.assert_allclose(figures(result)[:, row], figures(single))
        assert (result.total[row], result.n_obs[row]) == (single.total, single.n_obs)
    assert cautioned(result, "Output 'flat': All the values are equal")
    assert not result.between[2].any()
    frame = pd.DataFrame(result.to_dict())
    assert (
        frame.set_index(["output", "input"]).loc[("gapped", 1), "first_order"]
        == result.first_order[1, 1]
    )
    assert json.dumps(result.to_dict(), allow_nan=False)
    assert pickle.loads(pickle.dumps(result)) == result


def test_the_summary_reads_the_sum_of_the_indices():
    values, u = runs()
    tables = {
        "the rest is interaction or noise": (values, u),
        "A sum over 1 comes from dependent inputs": (u[:, 0], np.c_[u[:, 0], u[:, 0] + u[:, 1]]),
    }
    for meaning, table in tables.items():
        summary = " ".join(varce.sensitivity(*table).summary().split())
        assert [phrase for phrase in tables if phrase in summary] == [meaning]


def test_missing_inputs():
    values, u = runs()
    frame = pd.DataFrame({"a": u[:, 0], "b": np.where(u[:, 1] > 0.5, "x", "y"), "c": u[:, 2]})
    gapped = frame.copy()
    gapped.loc[0, "a"] = gapped.loc[1, "b"] = None
    result = varce.sensitivity(values, gapped, nan_policy="omit")
    assert_alike(result, varce.sensitivity(values[2:], frame[2:]))
    assert (result.n_obs, result.n_omitted) == (1998, 2)
    passed = varce.sensitivity(values, gapped, nan_policy="propagate")
    np.testing.assert_equal(
        passed.first_order, [np.nan, np.nan, varce.sensitivity(values, frame).first_order[2]]
    )
    assert "propagate" in passed.summary()
    assert np.isnan(
        varce.sensitivity(values, gapped, nan_policy="propagate", independent=True).first_order
    ).all()
    assert np.isnan(varce.sensitivity(values, gapped["a"], nan_policy="propagate").first_order[0])
    masked = np.ma.masked_greater(u, 0.999)
    assert (
        varce.sensitivity(values, masked, nan_policy="omit").n_omitted
        == masked.mask.any(axis=1).sum()
    )


X = np.arange(10.0)


@pytest.mark.parametrize(
    ("values", "inputs", "message"),
    [
        (X, {"a": X, "b": X[1:]}, r"input 'b' has shape \(9,\), and there are 10 runs"),
        (X, [X, X], "inputs looks transposed"),
        ([X, X], np.ones((10, 3)), "values looks transposed"),
        (
            X,
            {"a": np.where(X == 3, np.nan, X)},
            "input 'a' has 1 NaN or missing entry, the first at index 3",
        ),
        (X, {"a": ["x", None] * 5}, "input 'a' has 5 NaN or missing"),
        (X, {"a": X, "b": X * np.nan}, "input 'b' is NaN or missing in all 10 runs"),
        (X, {"a": np.where(X == 3, np.inf, X)}, "input 'a' has 1 infinite"),
        ({"y": np.where(X == 3, np.nan, X)}, X, "output 'y' has 1 NaN"),
        (np.where(X == 3, -np.inf, X), X, "values has 1 infinite"),
        (X, {"a": X, "run": list("abcdefghij")}, "input 'run' is categorical and every value"),
        (X, {"a": X * 1j}, "input 'a' is complex"),
        (X[:3], X[:3], "3 complete runs, and an index needs at least 4"),
        (X * 1e200, X, "Rescale"),
        (X, {}, "no columns"),
        (X, np.ones((10, 1001)), "the limit is 1000"),
        (np.ones((10, 10_001)), np.ones((10, 1000)), "outputs times inputs is too large"),
        (X, np.ones((10, 2, 2)), "a column for each input"),
        (pd.Series(X), pd.DataFrame({"a": X})[::-1], "indexes disagree"),
    ],
)
def test_bad_input_is_named(values, inputs, message):
    with pytest.raises((ValueError, TypeError), match=message):
        varce.sensitivity(values, inputs)


def test_thin_evidence_gets_a_caution():
    values, u = runs()
    assert cautioned(varce.sensitivity(values[:200], u[:200]), "200 runs are too few")
    assert cautioned(varce.sensitivity(np.exp(2 * values), u), "Most of the variance comes from")
    names = {"a": (1e5 * u[:, 0]).astype(int).astype(str)}
    assert cautioned(varce.sensitivity(values, names), "Most runs have a level of input 'a'")


@given(seeds, st.integers(4, 30), st.integers(1, 30), st.booleans())
def test_any_small_table_gives_ordered_limits(seed, n, levels, independent):
    rng = np.random.default_rng(seed)
    inputs = rng.integers(levels, size=(n, 3))
    result = varce.sensitivity(
        np.append(1, inputs[1:, 0] % 2 * rng.integers(0, 3) - 1), inputs, independent=independent
    )
    low, high = result.confidence_interval()
    assert (
        (low >= 0)
        & (low <= result.first_order.clip(0, 1))
        & (result.first_order.clip(0, 1) <= high)
        & (high <= 1)
    ).all()
    assert result.summary()


def test_reports_and_pictures_are_ranked(ax):
    values, u = runs()
    inputs = dict(zip(["c", "<b>", "a", "idle"], u[:, [2, 1, 0, 3]].T, strict=True))
    result, ranked = varce.sensitivity(values, inputs), ["a", "<b>", "c", "idle"]
    assert [line.split()[0] for line in result.summary().splitlines()[3:7]] == ranked
    assert [label.get_text() for label in result.plot(ax).get_yticklabels()] == ranked
    assert "&lt;b&gt;" in result._repr_html_()
    assert b"varce._" not in pickle.dumps(result)
    with pytest.raises(ValueError, match="read-only"):
        result.first_order[0] = 1
    series = varce.sensitivity(np.column_stack([values, u[:, 0] + values / 9, u[:, 1]]), inputs)
    ax.clear()
    line = series.plot(ax).lines[0]
    assert line.get_label() == "<b>"
    np.testing.assert_allclose(line.get_ydata(), series.first_order[:, 1])
    ax.clear()
    assert series.plot(ax, output=2).get_yticklabels()[0].get_text() == "<b>"
    with pytest.raises(ValueError, match="output must be one of"):
        series.plot(ax, output=3)


@pytest.mark.parametrize(
    "outputs", [range(1990, 2050), np.arange("2026-03", "2026-05", dtype="M8[D]")]
)
def test_a_picture_names_its_outputs_and_inputs(ax, outputs):
    values, u = runs()
    result = varce.sensitivity(dict.fromkeys(outputs, values), {"_day": u[:, 0], "b": u[:, 1]})
    assert np.array_equal(result.plot(ax).lines[0].get_xdata(), outputs)
    shown = [text.get_text() for text in ax.get_legend().get_texts()]
    assert shown == ["\N{ZERO WIDTH SPACE}_day", "b"]
