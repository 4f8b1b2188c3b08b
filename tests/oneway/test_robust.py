"""Each rule of the robust interval has data here on which it would miss, or be long, without it."""

import numpy as np
import pytest
from support import assert_rate_at_least

import varce

COUNT = 4000
LAWS = {  # With a mean of 0 and a variance of 1.
    "normal": lambda rng, size: rng.normal(size=size),
    "lognormal": lambda rng, size: np.expm1(rng.normal(size=size) - 0.5) / (np.e - 1) ** 0.5,
    "jump": lambda rng, size: ((rng.random(size) < 0.02) - 0.02) / 0.14,
}


def continuous(n_groups, size, effects, noise, between, count=COUNT):
    rng = np.random.default_rng(0)
    means = between**0.5 * LAWS[effects](rng, (n_groups, 1, count))
    return varce.fit(means + LAWS[noise](rng, (n_groups, size, count))), (between, 1, 0)


def binary(n_groups, size, mean, icc, count=COUNT):
    rng, prior, total = np.random.default_rng(0), 1 / icc - 1, mean * (1 - mean)
    chances = rng.beta(mean * prior, (1 - mean) * prior, (n_groups, 1, count))
    result = varce.fit(rng.random((n_groups, size, count), np.float32) < chances)
    return result, (icc * total, (1 - icc) * total, mean)


@pytest.mark.parametrize(
    ("model", "arguments", "parameter", "coverage"),
    [
        (binary, (60, 20, 0.02, 0.05), "icc", 0.95),
        (binary, (10, 100, 0.02, 0.05), "between", 0.8),
        (continuous, (2, 4, "normal", "normal", 4), "between", 0.95),
        (continuous, (2, 4, "normal", "normal", 4, 40_000), "icc", 0.95),
        (continuous, (30, 4, "normal", "lognormal", 0.25, 40_000), "total", 0.875),
        (continuous, (30, 4, "lognormal", "normal", 4), "mean", 0.905),
        (continuous, (200, 4, "normal", "lognormal", 4), "icc", 0.93),
        (continuous, (200, 4, "normal", "lognormal", 4), "within", 0.94),
        (continuous, (200, 2, "normal", "lognormal", 0.02), "total", 0.9),
        (continuous, (200, 4, "jump", "normal", 4), "mean", 0.95),
    ],
)
def test_it_covers(model, arguments, parameter, coverage):
    result, (between, within, mean) = model(*arguments)
    truths = {"between": between, "within": within, "total": between + within, "mean": mean}
    truth = (truths | {"icc": between / (between + within)})[parameter]
    low, high = result.confidence_interval(parameter=parameter, method="robust")
    assert_rate_at_least((low <= truth) & (truth <= high), coverage)


@pytest.mark.parametrize(
    ("model", "arguments", "most"),
    [
        (continuous, (3, 3, "normal", "normal", 0.25, 400), 120),
        (continuous, (20_000, 2, "jump", "normal", 4, 40), 6),
        (continuous, (20_000, 2, "normal", "lognormal", 0.02, 40), 4.7),
        (binary, (200, 50, 0.004, 0.02, 400), 5.5),
    ],
)
def test_it_is_not_needlessly_long(model, arguments, most):
    result, _ = model(*arguments)
    low, high = result.confidence_interval(method="robust")
    assert np.median(high - low) / result.between.std() < most


def test_the_total_reaches_no_further_than_its_parts_together():
    result, _ = continuous(3, 3, "normal", "normal", 0.02, 400)
    between, within, total = (
        result.confidence_interval(parameter=name, method="robust")[1]
        for name in ("between", "within", "total")
    )
    assert (total <= (between + within) * (1 + 1e-12)).all()


def test_the_icc_of_three_very_unequal_groups():
    rng, groups, count = np.random.default_rng(0), np.arange(3).repeat([2, 10, 100]), 40_000
    values = 2**0.5 * rng.normal(size=(3, count))[groups] + LAWS["lognormal"](rng, (112, count))
    low, high = varce.fit(values, groups).confidence_interval(parameter="icc", method="robust")
    assert_rate_at_least((low <= 2 / 3) & (high >= 2 / 3), 0.95)
