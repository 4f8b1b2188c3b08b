"""The generator of a coupled stage: its laws, its likeness to NumPy's, and its keeping in step."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from support import assert_mean, seeds

from varce import _core, reference
from varce._base.in_step import InStep

N = 100_000
TAILS = np.array([2e-4, 2e-3, 0.02, 0.1, 0.25, 0.4])
# For each method: SciPy's law, and parameters of which the first are ordinary.
LAWS = {
    "beta": (stats.beta, [(2, 3), (0.02, 0.6), (0.5, 0.5), (1, 1), (1e6, 3), (1e7, 1e7)]),
    "binomial": (
        stats.binom,
        [(20, 0.2), (1, 0.5), (32, 0.5), (40, 0.55), (900, 0.99), (10**9, 1e-9), (10**12, 0.3)],
    ),
    "chisquare": (stats.chi2, [(3,), (0.1,), (1e7,)]),
    "f": (stats.f, [(4, 9), (0.2, 0.8), (1e5, 1e4)]),
    "gamma": (lambda a, scale: stats.gamma(a, 0, scale), [(1, 2), (0.02, 1), (30, 1e-9)]),
    "geometric": (stats.geom, [(0.33,), (0.999,), (1e-9,)]),
    "hypergeometric": (
        lambda good, bad, n: stats.hypergeom(good + bad, good, n),
        [(30, 30, 30), (3, 50, 9), (90, 7, 80), (70, 60, 64), (3000, 5000, 900), (900, 300, 1000)],
    ),
    "logseries": (stats.logser, [(0.6,), (0.01,), (0.995,)]),
    "negative_binomial": (stats.nbinom, [(3, 0.4), (0.05, 0.01), (1e4, 0.999), (500, 1e-4)]),
    "noncentral_chisquare": (stats.ncx2, [(1, 3), (0.2, 0.1), (5, 1e4)]),
    "noncentral_f": (stats.ncf, [(3, 20, 3), (0.5, 2, 0.1), (9, 9, 400)]),
    "poisson": (stats.poisson, [(10,), (0.003,), (15.9,), (16,), (75,), (1e5,)]),
    "standard_gamma": (stats.gamma, [(1,), (0.3,), (2.5,), (1e5,)]),
    "standard_t": (stats.t, [(5,), (0.3,), (1e9,)]),
    "vonmises": (lambda mu, kappa: stats.vonmises(kappa, mu), [(0, 4), (0, 1e-6), (2, 1e7)]),
    "zipf": (stats.zipf, [(3,), (2.3,), (9,)]),
}
VECTORS = {
    "dirichlet": ([1, 2, 0.5],),
    "multinomial": (40, [0.2, 0.5, 0.3]),
    "multivariate_hypergeometric": ([30, 50, 20], 40),
}
ORDINARY = {name: cases[0] for name, (_, cases) in LAWS.items()} | {"integers": (2, 3 * 2**30)}


def in_step(seed=0, keyed_arrays=False):
    return InStep(np.random.PCG64(seed), keyed_arrays)


def assert_law(draws, law, tails=TAILS):
    """Each count beyond a quantile is within 4.5 standard errors, by the binomial law itself."""
    points = np.unique(np.quantile(draws, [*tails, 0.5, *(1 - tails)], method="lower"))
    fresh = (
        np.append(points, [points[0] - 1, points[-1] + 1]) if draws.dtype.kind == "i" else points
    )
    below = np.searchsorted(np.sort(draws), fresh, side="right")
    counts = stats.binom(draws.size, np.clip(law.cdf(fresh), 0, 1))
    assert np.minimum(counts.cdf(below), counts.sf(below - 1)).min() > special.ndtr(-4.5)


@pytest.mark.parametrize(
    ("name", "parameters"), [(name, each) for name in LAWS for each in LAWS[name][1]], ids=str
)
def test_each_law_is_scipys(name, parameters):
    assert_law(getattr(in_step(), name)(*parameters, N), LAWS[name][0](*parameters))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.05, 1, 7, 1e5])
def test_the_far_tails_of_the_gamma(shape):
    assert_law(in_step().gamma(shape, size=10**7), stats.gamma(shape), np.geomspace(2e-6, 0.45, 60))


def test_parameters_beyond_scipys_reach():
    rng = in_step()
    for mean in 1e12, 8e15, 1e18:
        draws = rng.poisson(mean, N)
        assert_law((draws - mean) / mean**0.5, stats.norm())
    assert_mean(rng.poisson(8e15, N) % 2, 0.5)
    assert_law((rng.gamma(1e15, size=N) - 1e15) / 1e15**0.5, stats.norm())
    assert_mean(rng.beta(1e-200, 3e-200, N), 0.25)
    assert_mean(rng.dirichlet([1e-200, 3e-200], N)[:, 0], 0.25)
    assert_law(rng.vonmises(3, 0, N), stats.uniform(-np.pi, 2 * np.pi))
    assert_mean(np.cos(rng.vonmises(40, 2, N) - 40), special.i1(2) / special.i0(2))
    for a in 1.01, 1.5:  # NumPy's law ends where an int64 does.
        draws, mass = rng.zipf(a, N), special.zeta(a, 1) - special.zeta(a, 2.0**63)
        for k in 1, 3, 1000, 10**6:
            assert_mean(draws <= k, (special.zeta(a, 1) - special.zeta(a, k + 1)) / mass)


@given(st.sampled_from(["poisson", "binomial", "hypergeometric"]), seeds)
def test_a_quantile_steps_just_where_the_distribution_function_does(name, seed):
    rng = np.random.default_rng(seed)
    a, b = np.ceil(10 ** rng.uniform(0, 4, 2))
    parameters = {
        "poisson": (10 ** rng.uniform(-3, 5),),
        "binomial": (a, rng.beta(0.5, 0.5)),
        "hypergeometric": (a, b, np.ceil(rng.random() * (a + b))),
    }[name]
    law = LAWS[name][0](*parameters)
    with np.errstate(divide="ignore"):  # SciPy works out a tiny urn's skewness too.
        counts = np.unique(np.round(law.mean() + (law.std() + 0.5) * np.linspace(-8, 8, 33)))
    for k, below, above in zip(counts, law.cdf(counts), law.sf(counts), strict=True):
        if min(below, above) > 1e-14:
            u, margin = below if below < 0.5 else 1 - above, 1e-7 * min(below, above) + 5e-16
            assert _core.count_quantile(name, u - margin, *parameters) == k
            assert _core.count_quantile(name, u + margin, *parameters) == k + 1


@given(seeds, st.integers(1, 300), st.integers(1, 300), st.floats(0.01, 0.99))
def test_the_counts_are_the_references(seed, a, b, p):
    key = int(np.random.PCG64(seed).random_raw())
    laws = {"poisson": [a * p], "binomial": [a, p], "hypergeometric": [a, b, int(p * (a + b))]}
    for name, parameters in laws.items():
        drawn = getattr(in_step(seed), name)(*parameters, 5)
        assert drawn.tolist() == reference.keyed_draws(name, key, 5, *parameters)


@given(seeds, st.sampled_from(sorted(LAWS.keys() - {"hypergeometric", "vonmises"})), st.data())
def test_any_valid_parameters_give_draws_in_the_support(seed, name, data):
    positive = st.floats(-3, 9).map(lambda power: 10**power)
    probability = st.floats(1e-6, 1 - 1e-6)
    kinds = {
        "binomial": (st.integers(0, 10**12), probability),
        "geometric": (probability,),
        "logseries": (probability,),
        "negative_binomial": (positive, probability),
        "zipf": (st.floats(1.001, 50),),
    }.get(name, [positive] * len(ORDINARY[name]))
    parameters = data.draw(st.tuples(*kinds))
    drawn = getattr(in_step(seed), name)(*parameters, data.draw(st.integers(0, 9)))
    low, high = LAWS[name][0](*parameters).support()
    assert ((low <= drawn) & (drawn <= high)).all()


@given(seeds, st.lists(st.integers(0, 10**6), min_size=1, max_size=6), st.floats(0, 1))
def test_any_urn_is_shared_out_in_full(seed, colors, share):
    rng, n = in_step(seed), int(share * sum(colors))
    taken = rng.multivariate_hypergeometric(colors, n, 3)
    assert ((taken >= 0) & (taken <= colors)).all()
    assert (taken.sum(axis=1) == n).all()
    taken = rng.multinomial(n, np.divide(colors, sum(colors) + 1), 3)
    assert (taken.sum(axis=1) == n).all()
    assert not taken[:, :-1][:, np.equal(colors[:-1], 0)].any()


@given(seeds, st.lists(st.integers(-(2**63), 2**63 - 1), min_size=2, max_size=2).map(sorted))
def test_integers_stay_within_any_bounds(seed, bounds):
    drawn = in_step(seed).integers(*bounds, 5, endpoint=True)
    assert bounds[0] <= drawn.min() <= drawn.max() <= bounds[1]


def test_the_laws_of_vectors():
    rng = in_step()
    shares = rng.dirichlet([0.05, 2, 0, 7], N)
    assert_law(shares[:, 0], stats.beta(0.05, 9))
    assert_law(shares[:, :3].sum(axis=1), stats.beta(2.05, 7))
    counts = rng.multinomial([[7], [900]], [0.1, 0, 0.6, 0.2, 0], (2, N))
    for n, drawn in zip((7, 900), counts, strict=True):
        assert (drawn.sum(axis=1) == n).all()
        assert not drawn[:, 1].any()
        assert_law(drawn[:, 2], stats.binom(n, 0.6))
        assert_law(drawn[:, 0] + drawn[:, 4], stats.binom(n, 0.2))
    for method in "marginals", "count":
        drawn = rng.multivariate_hypergeometric([50, 0, 200, 30], 90, N // 5, method)
        assert (drawn.sum(axis=1) == 90).all()
        assert_law(drawn[:, 2], stats.hypergeom(280, 200, 90))
        assert_law(drawn[:, 0] + drawn[:, 2], stats.hypergeom(280, 250, 90))


@pytest.mark.parametrize(
    ("low", "high", "dtype"),
    [
        (-3, 4, np.int8),
        (0, 1, bool),
        (-128, 127, np.int8),
        (5, 3 * 2**62, np.uint64),
        (-(2**63), 2**63 - 1, np.int64),
        (0, 2**64 - 1, np.uint64),
    ],
)
def test_integers_are_uniform(low, high, dtype):
    drawn = in_step().integers(low, high, N, dtype, endpoint=True)
    assert drawn.dtype == dtype
    assert low <= int(drawn.min()) <= int(drawn.max()) <= high
    for point in low + (high - low) // 3, low + (high - low) // 2:
        assert_mean(drawn <= dtype(point), (point - low + 1) / (high - low + 1))
    assert set(in_step().integers([[-2], [7]], [[0], [8]], (2, 99)).flat) == {-2, -1, 7}


def test_draws_are_independent_within_a_call_and_between_calls():
    rng = in_step()
    uniforms = stats.gamma.cdf([rng.gamma(2, size=N) for _ in range(2)], 2) - 0.5
    assert np.unique(uniforms).size == uniforms.size
    assert_mean(uniforms[0] * uniforms[1], 0)
    assert_mean(uniforms[0, 1:] * uniforms[0, :-1], 0)
    assert_law(np.array([rng.gamma(2.0) for _ in range(N // 5)]), stats.gamma(2))
    keyed = in_step(keyed_arrays=True)
    assert_law(np.concatenate([keyed.normal(size=50) for _ in range(2000)]), stats.norm())
    assert_law(keyed.random(N, np.float32), stats.uniform())


def outcome(rng, name, *args, **options):
    try:
        drawn = getattr(rng, name)(*args, **options)
    except (TypeError, ValueError, OverflowError) as error:
        return type(error), str(error)
    return type(drawn), np.shape(drawn), np.asarray(drawn).dtype, np.isnan(drawn).tolist()


ODD = [0, -1, 2.5, np.nan, 1e30, 2**70, True, "x", None, 1j, [], [[1], [2, 3]], [3, -1], [2.5]]
FORMS = [np.array, np.float32, np.int8, lambda x: [x] * 3, lambda x: np.full((2, 3), x).T[:, :1]]


@pytest.mark.parametrize("name", ORDINARY | VECTORS)
def test_shapes_types_and_errors_are_numpys(name):
    given = (ORDINARY | VECTORS)[name]
    calls = [given]
    for place, own in enumerate(given):
        forms = [form(own) for form in FORMS if np.max(own) < 100]
        # Old NumPy's own zipf never returns for a large exponent.
        odd = [x for x in ODD if name != "zipf" or x not in (1e30, 2**70)]
        calls += [(*given[:place], each, *given[place + 1 :]) for each in odd + forms]
    for args in calls:
        for size in None, (), 0, 3, (2, 3), [3, 1], -1, 2.0:
            expected = outcome(np.random.default_rng(0), name, *args, size=size)
            assert outcome(in_step(), name, *args, size=size) == expected, (args, size)


def test_draws_that_the_parameters_settle():
    rng = in_step()
    assert rng.poisson([0, 0]).tolist() == rng.gamma([0, 3], [1, 0]).tolist() == [0, 0]
    assert rng.binomial([0, 5, 5], [0.5, 0, 1]).tolist() == [0, 0, 5]
    assert (rng.binomial(2**62 + 1, 1), rng.binomial(2.9, 1)) == (2**62 + 1, 2)
    assert rng.multinomial(2**62 + 1, [0.5, 0.5]).sum() == 2**62 + 1
    assert rng.hypergeometric([0, 4, 4, 4], [3, 0, 3, 3], [2, 2, 7, 0]).tolist() == [0, 2, 4, 0]
    assert (rng.geometric(1), rng.logseries(0), rng.negative_binomial(2, 1)) == (1, 1, 0)
    assert rng.gamma([np.inf, 0]).tolist() == [np.inf, 0]


def test_the_shortcut_for_a_shape_of_one_stays_in_step_with_its_neighbours():
    at_one, beside = (in_step().gamma(shape, size=1000) for shape in (1, 1 + 1e-13))
    np.testing.assert_allclose(at_one, beside, rtol=1e-10)


@pytest.mark.parametrize("name", LAWS)
def test_a_single_draw_is_the_first_of_an_array(name):
    single, array = (getattr(in_step(), name)(*ORDINARY[name], size) for size in (None, 3))
    assert single == array[0]


def test_single_precision_and_out():
    out, expected = np.empty((3, 2), np.float32), in_step().standard_gamma([1, 2], (3, 2))
    assert in_step().standard_gamma([1, 2], dtype="f", out=out) is out
    assert out.tolist() == expected.astype("f").tolist()
    assert in_step().standard_gamma(1, dtype="f") == out[0, 0]


def test_every_method_of_numpys_is_provided_for():
    inherited = {name for name in dir(np.random.Generator) if name not in vars(InStep)}
    # The last two draw through other methods.
    assert {name for name in inherited if name[0] != "_"} == {
        "bit_generator",
        "bytes",
        "multivariate_normal",
    }


@pytest.mark.parametrize("name", ORDINARY)
def test_an_element_depends_only_on_its_own_parameters(name):
    one, other, odd = in_step(), in_step(), np.arange(9000) % 2 == 1
    far = LAWS[name][1][-1] if name in LAWS else (2, 3)
    mixed = [np.where(odd, b, a) for a, b in zip(ORDINARY[name], far, strict=True)]
    first, second = getattr(one, name)(*ORDINARY[name], 9999), getattr(other, name)(*mixed)
    assert (first[:9000] == second)[~odd].all()
    assert one.random() == other.random()


@pytest.mark.parametrize("name", ORDINARY | VECTORS)
def test_a_small_change_of_the_parameters_changes_the_draws_little(name):
    """The ordinary parameters lie where NumPy changes its method."""
    given = (ORDINARY | VECTORS)[name]
    changed = {
        "binomial": (21, 0.2),
        "hypergeometric": (31, 30, 31),
        "integers": (2, 3 * 2**30 - 10**7),
        "multinomial": (41, [0.2, 0.51, 0.29]),
        "multivariate_hypergeometric": ([31, 50, 20], 41),
    }.get(name) or [np.multiply(x, 0.98) for x in given]
    first, second = (getattr(in_step(), name)(*each, 5000) for each in (given, changed))
    ranks = [stats.rankdata(each.reshape(5000, -1)[:, -1]) for each in (first, second)]
    assert np.corrcoef(ranks)[0, 1] > 0.95


def test_other_draws_keep_numpys_bits():
    def draws(rng):
        arrays = rng.normal(size=3), rng.permutation(5), rng.choice(3, 4, p=[0.2, 0.3, 0.5])
        return [*np.concatenate(arrays), *rng.multivariate_normal([0], [[1]]), rng.exponential()]

    plain, keyed = np.random.default_rng(0), in_step(keyed_arrays=True)
    assert draws(in_step()) == draws(np.random.default_rng(0))
    assert [keyed.normal(1, scale=2), keyed.random()] == [plain.normal(1, 2), plain.random()]


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, n: rng.random(n),
        lambda rng, n: rng.lognormal(0, 1, n),
        lambda rng, n: rng.exponential(size=n),
        lambda rng, n: rng.normal(scale=np.ones(n)),
        lambda rng, n: rng.shuffle([0] * n),
        lambda rng, n: rng.choice(50, n, replace=False),
        lambda rng, n: rng.choice(50, n),
        lambda rng, n: rng.spawn(1)[0].random(n),
    ],
)
def test_with_keyed_arrays_a_length_moves_no_later_draw(draw):
    one, other = in_step(keyed_arrays=True), in_step(keyed_arrays=True)
    draw(one, 3), draw(other, 30)
    assert one.random() == other.random()


def test_it_is_still_a_generator():
    rng = in_step()
    assert np.random.default_rng(rng) is rng
    assert (stats.poisson.rvs(3, size=9, random_state=rng) == in_step().poisson(3, 9)).all()
    state, copies = rng.bit_generator.state, [copy.deepcopy(rng), pickle.loads(pickle.dumps(rng))]
    drawn = rng.gamma(2)
    rng.bit_generator.state = state
    assert [each.gamma(2) for each in (rng, *copies)] == [drawn] * 3


@pytest.mark.slow
def test_numba_takes_it():
    numba = pytest.importorskip("numba")
    compiled = numba.njit(lambda rng: rng.poisson(3.0, 9))
    assert (compiled(in_step()) == np.random.default_rng(0).poisson(3.0, 9)).all()


@pytest.mark.parametrize("keyed", [False, True])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "law", ["random", "standard_normal", "standard_exponential", "standard_gamma"]
)
def test_drawing_into_an_array_even_that_of_the_parameters(law, dtype, keyed):
    def draw(*arguments, **options):
        return getattr(InStep(np.random.PCG64(0), keyed), law)(*arguments, dtype=dtype, **options)

    out = np.full(N, 2, dtype)
    shapes = [out] if law == "standard_gamma" else []
    expected = draw(*shapes, size=N)
    assert draw(*shapes, out=out) is out
    np.testing.assert_array_equal(out, expected)
    mean, variance = {
        "random": (0.5, 1 / 12),
        "standard_normal": (0, 1),
        "standard_exponential": (1, 1),
    }.get(law, (2, 2))
    assert_mean((out - mean) ** 2, variance)


@pytest.mark.parametrize("keyed", [False, True])
def test_permuting_an_array_into_itself(keyed):
    out = np.arange(50)
    expected = InStep(np.random.PCG64(0), keyed).permuted(out)
    assert InStep(np.random.PCG64(0), keyed).permuted(out, out=out) is out
    np.testing.assert_array_equal(out, expected)
