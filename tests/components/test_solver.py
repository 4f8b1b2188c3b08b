"""The factorisation against dense matrices, and the search at its limits."""

import signal
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from crossed import THREE_WAY, TWO_WAY, WITH_CELLS, labels_of, values_of
from hypothesis import given
from hypothesis import strategies as st
from support import cautioned, peak_memory, run_python, seeds

import varce
from varce import _core, reference
from varce._base import memory
from varce._components.covariates import Covariate, fixed_design
from varce._components.crossed.cells import Cells, CellValues
from varce._components.crossed.fitter import deviance_of
from varce._components.crossed.model import CrossedModel
from varce._components.mixed import likelihood
from varce._components.mixed.blocks import Blocks
from varce._components.mixed.deviance import Detail
from varce._input.labels import read_labels

SOME_TERMS = [(0,), (1,), (2,), (0, 1), (0, 2), (1, 2), (0, 1, 2)]
both_methods = pytest.mark.parametrize("method", ["reml", "ml"])


def check_against_dense_matrices(rng, levels, n, terms, n_covariates, method, ratios=None):
    labels = [rng.integers(count, size=n) for count in levels]
    for column, count in zip(labels, levels, strict=True):
        column[:count] = rng.permutation(count)  # So that every level occurs.
    y = rng.normal(size=(1, n))
    x = np.c_[np.ones(n), rng.normal(size=(n, n_covariates))]
    fixed = fixed_design([Covariate(i, column) for i, column in enumerate(x.T[1:])])
    cells = Cells(list(map(read_labels, labels)))
    model, values = CrossedModel(cells, "abc", terms, fixed), CellValues(cells, y)
    ratios = np.array(ratios or rng.choice([0, 1e-7, 0.01, 1, 30], (1, len(terms))))
    deviance = deviance_of(model, Blocks(model), y, values, method == "reml")
    points = deviance(np.zeros(1, int), ratios, Detail.PRODUCTS)

    codes = [np.ravel_multi_index([labels[i] for i in t], [levels[i] for i in t]) for t in terms]
    standard, variances = (y[0] - values.mean) / values.scale, np.append(ratios, 1)
    dense = reference.mixed_model(standard, codes, variances, method, x)
    for name in "traces", "scores", "products":
        np.testing.assert_allclose(getattr(points, name)[0], dense[name], 1e-6, 1e-8)
    variances *= points.squares / deviance.df
    expected = reference.crossed_deviance(standard, codes, variances, method, x)
    assert points.values[0] == pytest.approx(expected, abs=1e-7)


@given(
    seeds,
    st.lists(st.integers(1, 6), min_size=3, max_size=3),
    st.lists(st.sampled_from(SOME_TERMS), min_size=1, unique=True),
    st.integers(0, 3),
    st.sampled_from(["reml", "ml"]),
)
def test_any_small_design_agrees_with_dense_matrices(seed, levels, terms, n_covariates, method):
    check_against_dense_matrices(
        np.random.default_rng(seed), levels, 30, terms, n_covariates, method
    )


@both_methods
@pytest.mark.parametrize("levels", [(150, 110, 2), (2, 60, 45)])
def test_fronts_of_several_panels_agree_too(levels, method):
    check_against_dense_matrices(np.random.default_rng(0), levels, 400, SOME_TERMS[:5], 40, method)


@pytest.mark.parametrize(
    "width", [*range(2, 70), *(pytest.param(x, marks=pytest.mark.slow) for x in range(70, 140))]
)
def test_a_front_of_any_width_agrees_too(width):
    """A sweep changes its method with the sizes of the front and of its last panel."""
    rng, levels, n = np.random.default_rng(width), (width + 9, width, 1), 4 * width + 20
    check_against_dense_matrices(rng, levels, n, SOME_TERMS[:2], width % 3, "reml", [[1.0, 2.0]])


@given(st.integers(0, 3), st.integers(0, 99), st.sampled_from([-1, 0, 1, 2, 3, 9, 2**31 - 1]))
def test_the_core_checks_every_index(array, place, value):
    fronts = np.array([[1, 1, 0, 0, 1, 2], [1, 2, 1, 1, 2, 3], [0, 2, 3, 3, 0, 2]])
    arrays = [fronts, *map(np.int32, ([1, 0, 1, 0, 1], [0, 0, 0, 0, 1], [[0], [0]]))]
    arrays[array].flat[place % arrays[array].size] = value
    try:
        system = _core.Fronts(arrays[0], 2, *arrays[1:], np.ones(2), np.ones((2, 1)), np.arange(2))
    except ValueError:
        return
    if system.n_doubles < 10**6:
        one, space = np.ones((1, 1)), np.zeros(system.n_doubles)
        found = system.fit(np.ones((1, 2)), np.zeros(1, np.int64), one, one, one, space, True, 2)
        assert found[1].shape == (1, 2)


def test_a_peak_that_only_four_lone_values_show():
    rng, m = np.random.default_rng(9), 2000
    a = np.r_[np.repeat([0, 1, 2], m), 3, 4, 5, 6]
    b = np.r_[np.tile(np.arange(m), 3), rng.integers(m, size=4)]
    y = np.r_[0, 0, 0, rng.normal(0, 4, 4)][a] + rng.normal(0, 0.5, m)[b] + rng.normal(size=a.size)
    assert varce.fit_crossed(y, {"a": a, "b": b})["a"] == pytest.approx(11.42, abs=0.01)


@pytest.mark.parametrize("sd", [1e5, 1e6, 1e9])
def test_a_vast_ratio_in_a_balanced_design_gives_anovas_answer(sd):
    rng = np.random.default_rng(0)
    labels = labels_of(rng, (10, 4, 3), 0)
    y = values_of(rng, labels, {"a": sd**2, "b": 9, "within": 1})
    reml, anova = (varce.fit_crossed(y, labels, terms=TWO_WAY, method=m) for m in ("reml", "anova"))
    np.testing.assert_allclose(reml.variances, anova.variances, 1e-5)
    cells = pd.Series(y - pd.Series(y).groupby(labels["a"]).transform("mean")).groupby(labels["b"])
    within = cells.var(ddof=0).sum() * 30 / 107
    np.testing.assert_allclose(reml.variances[1:], [cells.mean().var() - within / 30, within], 1e-5)


VAST = [
    ((7, 4, 1), TWO_WAY, ["a"]),
    ((7, 4, 1), TWO_WAY, ["a", "b"]),
    ((5, 3, 3), WITH_CELLS, ["b"]),
    ((5, 4, 3, 1), THREE_WAY, ["a", "c"]),
    ((5, 4, 3, 1), THREE_WAY, ["b", "c", "b:c"]),
]


@both_methods
@pytest.mark.parametrize("with_covariate", [False, True])
@pytest.mark.parametrize(("shape", "terms", "vast"), VAST)
def test_vast_ratios_and_no_noise_with_gaps(shape, terms, vast, with_covariate, method):
    rng = np.random.default_rng(0)
    labels = labels_of(rng, shape, 0.2)
    large, small = (values_of(rng, labels, dict.fromkeys(x, 1)) for x in (vast, [*terms, "within"]))
    options = {
        "terms": terms,
        "method": method,
        "covariates": small[::-1] if with_covariate else None,
    }
    usual = varce.fit_crossed(3e3 * large + small, labels, **options)
    is_vast = usual.variances > 3e3
    for sd in 1e6, 1e9:
        result = varce.fit_crossed(sd * large + small, labels, **options)
        found = result.variances / np.where(is_vast, (sd / 3e3) ** 2, 1)
        np.testing.assert_allclose(found, usual.variances, 5e-3, 2e-3)
        errors = (each.fixed_effects()["standard_error"] for each in (result, usual))
        np.testing.assert_allclose(np.divide(*errors), [sd / 3e3, 1][: 1 + with_covariate], 5e-3)
    exact = varce.fit_crossed(3e3 * large, labels, **options)
    np.testing.assert_allclose(exact.variances, usual.variances * is_vast, 5e-3, 0)
    assert cautioned(exact, "No group varies")


def test_three_scales_far_apart():
    rng = np.random.default_rng(0)
    labels = labels_of(rng, (8, 5, 3), 0.2)
    a, cells, noise = (values_of(rng, labels, {term: 1}) for term in ("a", "a:b", "within"))
    near, far = (varce.fit_crossed(s**2 * a + s * cells + noise, labels) for s in (1e2, 1e3))
    for name, growth in {"a": 1e4, "a:b": 1e2, "within": 1}.items():
        assert far[name] == pytest.approx(growth * near[name], 0.03)


@pytest.mark.parametrize("seed", range(4))
def test_the_average_information_of_a_large_design_gives_the_same_limits(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    labels = labels_of(rng, (300, 4, 3, 1), 0.1)
    y = values_of(rng, labels, {"a": 1, "b": 0.1, "a:b": 0.3, "within": 1})
    large = varce.fit_crossed(y, labels)
    monkeypatch.setattr(likelihood, "_MOST_FOR_EXACT", np.inf)
    exact = varce.fit_crossed(y, labels)
    assert large != exact
    assert seed or not large.variances.all()  # A ratio of 0 takes another path.
    for side in "low", "high":
        np.testing.assert_allclose(large.to_table()[side], exact.to_table()[side], 0.02, 1e-4)


def test_a_lost_row_leaves_a_study_with_every_interaction_cheap():
    rng = np.random.default_rng(0)
    labels = labels_of(rng, (3000, 5, 4, 1), 0)
    y = values_of(rng, labels, dict.fromkeys([*THREE_WAY, "within"], 1))
    whole, less = varce.fit_crossed(y, labels), {name: x[1:] for name, x in labels.items()}

    def check():
        np.testing.assert_allclose(varce.fit_crossed(y[1:], less).variances, whole.variances, 2e-3)

    assert peak_memory(check) < 1000 * y.size


@pytest.mark.parametrize("line", ["0::/job/step", "4:cpu,memory:/job/step"])
def test_a_containers_limit_is_a_refusal(line, tmp_path, monkeypatch):
    if sys.platform == "win32":  # It has no control groups.
        monkeypatch.setattr(memory, "_rooms", memory._container_limits)
    folder, name = ("", "memory.max") if line[0] == "0" else ("memory", "memory.limit_in_bytes")
    (tmp_path / folder / "job/step").mkdir(parents=True)
    (tmp_path / folder / "job/step" / name).write_text("max\n")
    (tmp_path / folder / "job" / name).write_text(f"{2**25}\n")
    (tmp_path / "cgroup").write_text(f"9:pids:/\n{line}\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN", tmp_path)
    labels = dict(zip("ab", np.random.default_rng(0).integers(2000, size=(2, 9000)), strict=True))
    with pytest.raises(ValueError, match=r"levels of '[ab]', needs 0.0\d+ GB .* have 0.0312 GB"):
        varce.fit_crossed(np.sin(np.arange(9000)), labels, terms=TWO_WAY)


LARGE_FIT = """
import resource
import numpy as np, varce
a, b = np.random.default_rng(0).integers(12_000, size=(2, 99_000))
{}
try:
    varce.fit_crossed(np.sin(np.arange(a.size)), [a, b], terms=["level_1", "level_2"])
except BaseException as error:
    print(repr(error))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")
@pytest.mark.parametrize("limit", ["RLIMIT_DATA", "RLIMIT_AS"])
def test_a_limit_of_the_process_is_a_refusal(limit, tmp_path):
    program = LARGE_FIT.format(f"resource.setrlimit(resource.{limit}, (2**31, 2**31))")
    assert "GB of memory" in run_python(tmp_path, "-c", program)


def test_the_machine_says_how_much_memory_it_has():
    memory.check_memory(2**28, "a small fit", "")
    with pytest.raises(ValueError, match=r"a huge fit needs 1.05e\+06 GB .* can have \d"):
        memory.check_memory(2**50, "a huge fit", "")


def test_a_nested_fit_with_covariates_has_the_limit_on_rows(monkeypatch):
    monkeypatch.setattr("varce._components.crossed.cells.MAX_ROWS", 11)
    rows = np.arange(12)
    with pytest.raises(ValueError, match="the number of rows is too large"):
        varce.fit_nested(np.sin(rows), [rows // 3], covariates=np.cos(rows))


@pytest.mark.parametrize(
    "call",
    [
        lambda y, a: varce.fit_crossed(y, [a, a]),
        lambda y, a: varce.group_effects(y, {"a": a, "b": a}, terms=["a", "b"]),
        lambda y, a: varce.gauge_rr(y, a, a),
        lambda y, a: varce.intraclass(y, a, a),
    ],
)
def test_too_many_rows_are_refused_before_they_are_read(call):
    def check():
        with pytest.raises(ValueError, match="the number of rows is too large"):
            call(np.broadcast_to(1.0, 2**31), np.broadcast_to(np.int8(1), 2**31))

    assert peak_memory(check) < 2**26


def test_a_signal_is_answered_inside_one_factorisation():
    labels = list(map(read_labels, np.random.default_rng(0).integers(2500, size=(2, 20_000))))
    model, y = CrossedModel(Cells(labels), "ab", SOME_TERMS[:2]), np.sin(np.arange(2e4))[None]
    deviance = deviance_of(model, Blocks(model), y, CellValues(model.cells, y), True)
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.03, signal.raise_signal, [signal.SIGINT])
    try:
        timer.start()
        with pytest.raises(KeyboardInterrupt) as caught:
            deviance(np.zeros(1, int), np.ones((1, 2)), Detail.VALUE)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, earlier)
    assert "sweep" in str(caught.traceback[-1].path)


@pytest.mark.slow
def test_a_gauge_study_of_many_parts_and_operators_needs_little_memory():
    rng = np.random.default_rng(0)
    parts, operators = np.arange(20_000).repeat(4), rng.integers(400, size=40_000).repeat(2)
    y = (
        3 * rng.normal(size=20_000)[parts]
        + rng.normal(size=400)[operators]
        + rng.normal(size=80_000)
    )
    assert peak_memory(lambda: varce.gauge_rr(y, parts, operators)) < 8 * 20_000 * 400
