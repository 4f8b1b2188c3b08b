"""Test functions of independent inputs, with their true first-order and total indices."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

U, N = stats.uniform(), stats.norm()
_TRUTH_RUNS, _TRUTH_REPEATS = 2**18, 8


class Model(NamedTuple):
    """`mean` takes a row for each input. Normal noise of this standard deviation is added to it."""

    mean: Callable[[np.ndarray], np.ndarray]
    distributions: Sequence[Any]
    noise: float = 0
    exact: tuple[Any, Any] | None = None  # The indices, where they have a closed form.

    def inputs(self, u: np.ndarray) -> np.ndarray:
        """Returns the inputs at these quantiles. Both have a row for each run."""
        return np.transpose([each.ppf(u[:, i]) for i, each in enumerate(self.distributions)])

    def runs(self, rng: np.random.Generator, n: int, sampler: str = "random") -> tuple[Any, Any]:
        """Returns the values and the inputs of a table."""
        d = len(self.distributions)
        if sampler == "random":
            x = self.inputs(rng.random((n, d)))
        else:
            x = self.inputs(getattr(stats.qmc, sampler)(d, seed=rng).random(n))
        return self.mean(x.T) + self.noise * rng.standard_normal(n), x


def between(*ranges: tuple[float, float]) -> list[Any]:
    return [stats.uniform(low, high - low) for low, high in ranges]


def by_quadrature(
    terms: Callable[[np.ndarray], np.ndarray], laws: Sequence[Any]
) -> tuple[Any, Any]:
    """Returns the indices of a sum of products, where pick-freeze would be rougher than varce."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    factors = terms(np.array([law.ppf((nodes + 1) / 2) for law in laws]))
    means, products = factors @ weights / 2, (factors[:, None] * factors) @ weights / 2

    def mean_square(is_known: Any) -> float:
        return np.where(is_known, products, means[:, None] * means).prod(axis=-1).sum()

    least, most, each = mean_square(False), mean_square(True), np.eye(len(laws), dtype=bool)
    parts = [mean_square(own) - least for own in each], [most - mean_square(~own) for own in each]
    return tuple(np.array(parts) / (most - least))


def of_product(variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the indices of a product of factors with a mean of 1 and these variances."""
    second = np.prod(1 + variances)
    return variances / (second - 1), variances / (1 + variances) * second / (second - 1)


def borehole(x: np.ndarray) -> np.ndarray:
    well, reach, upper, upper_head, lower, lower_head, length, conductivity = x
    log = np.log(reach / well)
    resistance = 1 + 2 * length * upper / (log * well**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (upper_head - lower_head) / (log * resistance)


def wing(x: np.ndarray) -> np.ndarray:
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x
    cos = np.cos(np.radians(sweep))
    shape = (aspect / cos**2) ** 0.6 * taper**0.04 * (100 * thickness / cos) ** -0.3
    loads = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * loads + area * paint


def wing_terms(x: np.ndarray) -> np.ndarray:
    """Returns the factors of its two products, with a row for each input."""
    powers = np.array([0.758, 0.0035, 0.6, -0.9, 0.006, 0.04, -0.3, 0.49, 0.49, 0])
    weight = np.array([*x[:3], np.cos(np.radians(x[3])), *x[4:]]) ** powers[:, None]
    weight[0] *= 0.036 * 100**-0.3
    return np.array([weight, [x[0], *np.ones_like(x[1:-1]), x[-1]]])


_OF_WING = between(
    (150, 200), (220, 300), (6, 10), (-10, 10), (16, 45), (0.5, 1), (0.08, 0.18), (2.5, 6),
    (1700, 2500), (0.025, 0.08),
)  # fmt: skip


def piston(x: np.ndarray) -> np.ndarray:
    mass, area, start, spring, pressure, ambient, gas = x
    force, work = pressure * area + 19.62 * mass - spring * start / area, pressure * start / gas
    volume = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * work * ambient) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * work * ambient / volume**2))


def circuit(x: np.ndarray) -> np.ndarray:
    base1, base2, feedback, collector1, collector2, gain = x
    load = gain * (collector2 + 9)
    drive = (12 * base2 / (base1 + base2) + 0.74) * load + 11.35 * feedback
    return (drive + 0.74 * feedback * load / collector1) / (load + feedback)


def robot_arm(x: np.ndarray) -> np.ndarray:
    """The first of the four angles only turns the whole arm, so it is idle."""
    return abs((x[4:] * np.exp(1j * x[:4].cumsum(axis=0))).sum(axis=0))


def _ishigami_indices() -> tuple[np.ndarray, np.ndarray]:
    first, joint = np.array([(1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0]), 8 * np.pi**8 / 22500
    total = first.sum() + joint
    return first / total, (first + joint * np.array([1, 0, 1])) / total


_G, _RATES = np.array([0, 1, 4.5, 9, 99, 99, 99, 99]), np.array([0.6, 0.3, 0.15, 0])
_SLOPES, _RANKS = np.array([2, 1, 0.5, 0]), np.arange(1, 31)

# fmt: off
COMPARED = {
    "ishigami": Model(
        lambda x: np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2,
        between((-np.pi, np.pi)) * 3, exact=_ishigami_indices(),
    ),
    "g": Model(
        lambda x: ((abs(4 * x.T - 2) + _G) / (1 + _G)).prod(axis=1),
        [U] * 8, exact=of_product(1 / (3 * (1 + _G) ** 2)),
    ),
    "borehole": Model(borehole, between(
        (0.05, 0.15), (100, 50_000), (63_070, 115_600), (990, 1110), (63.1, 116), (700, 820),
        (1120, 1680), (9855, 12_045),
    )),
    "wing": Model(wing, _OF_WING, exact=by_quadrature(wing_terms, _OF_WING)),
    "piston": Model(piston, between(
        (30, 60), (0.005, 0.02), (0.002, 0.01), (1000, 5000), (90_000, 110_000), (290, 296),
        (340, 360),
    )),
    "friedman": Model(
        lambda x: 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4],
        [U] * 10, noise=1,
    ),
    "growth": Model(lambda x: np.exp(_RATES @ x), [N] * 4, exact=of_product(np.expm1(_RATES**2))),
    "gate": Model(
        lambda x: 4 * (x[0] > 0.9) + 2 * x[1] + 3 * ((x[1] > 0.3) & (x[2] > 0.5)), [U] * 5
    ),
    "failure": Model(
        lambda x: 1.0 * (x[0] + 0.6 * x[1] * (1 + x[2] / 2) + 0.3 * x[3] > 1), [N, N, U, N, N]
    ),
    "kink": Model(
        lambda x: np.maximum(x[0] + 0.7 * x[1] - 0.5, 0) * (1 + x[2]) + 0.3 * x[3:5].min(axis=0),
        [N, N, U, N, N, N],
    ),
    "noisy": Model(lambda x: _SLOPES @ x, [N] * 4, noise=1.5, exact=(_SLOPES**2 / 7.5,) * 2),
}
HARD_TO_SEARCH = {
    "triple": Model(
        lambda x: x[0] + x[1] * x[2] * x[3],
        [N] * 8, exact=(np.eye(8)[0] / 2, np.repeat([0.5, 0], 4)),
    ),
    "wide": Model(
        lambda x: (1 + (2 * x.T - 1) / _RANKS).prod(axis=1),
        [U] * 30, exact=of_product(1 / (3 * _RANKS**2)),
    ),
}
# No constant of the surrogate or its limits was chosen on these.
HELD_OUT = {
    "circuit": Model(
        circuit, between((50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300))
    ),
    "beam": Model(
        lambda x: x[0] * x[1] ** 3 / (x[2] * x[3] ** 3),
        [stats.gumbel_r(5, 1), stats.norm(2, 0.1), stats.lognorm(0.3), stats.lognorm(0.1), N],
    ),
    "peak": Model(lambda x: np.exp(np.array([-9, -4, -1, 0]) @ (x - 0.37) ** 2), [U] * 4),
    "layer": Model(
        lambda x: np.clip(x[0] * x[1] - 0.7, 0, 2.3) + 0.8 * (x[2] > 0.63) * x[3],
        [stats.gamma(2), stats.beta(2, 2), U, stats.expon(), U],
    ),
    "counts": Model(
        lambda x: np.sqrt(x[0]) * (1 + x[1]) + special.expit(3 * x[2]),
        [stats.poisson(4), stats.bernoulli(0.3), N, stats.randint(0, 5)], noise=0.5,
    ),
    "ripple": Model(lambda x: np.cos(1 + np.array([4, 3, 2, 1, 0.5, 0]) @ x), [U] * 6, noise=0.1),
}
# fmt: on
ROBOT_ARM = Model(robot_arm, between((0, 2 * np.pi)) * 4 + [U] * 4)
MODELS = COMPARED | HARD_TO_SEARCH | HELD_OUT
DRIVEN = COMPARED | HARD_TO_SEARCH | {"robot_arm": ROBOT_ARM}


@cache
def true_indices(name: str) -> np.ndarray:
    """Returns the first-order and total indices, by pick-freeze where none is exact."""
    model = (MODELS | DRIVEN)[name]
    if model.exact:
        return np.array(model.exact)
    d, rng = len(model.distributions), np.random.default_rng(0)
    parts, total = np.zeros((2, d)), 0.0
    for _ in range(_TRUTH_REPEATS):
        u = stats.qmc.Sobol(2 * d, seed=rng, bits=52).random(_TRUTH_RUNS)
        first, second = model.inputs(u[:, :d]).T.copy(), model.inputs(u[:, d:]).T
        at_first, at_second = model.mean(first), model.mean(second)
        total += at_second.var() + model.noise**2
        for i in range(d):
            own, first[i] = first[i].copy(), second[i]
            change, first[i] = model.mean(first) - at_first, own
            parts[:, i] += ((at_second - at_second.mean()) * change).mean(), (change**2).mean() / 2
    return parts.clip(0) / total  # An index near 0 can come out just below it.
