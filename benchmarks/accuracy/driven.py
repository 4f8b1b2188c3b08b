"""The studies of `sobol_indices`, beside SciPy, SALib and `sensitivity` on a Latin hypercube."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from disguises import DISGUISED, with_jump
from functions import DRIVEN, HELD_OUT, Model, U, true_indices
from runner import Runner, print_table
from scipy import stats

import varce

Rng = np.random.Generator
MODELS = DRIVEN | HELD_OUT
TABLES = {256: 40, 1024: 30, 4096: 20}
_PEER_TABLES, _FLOOR, _TRUTH_ERROR, _ATOL = 60, 1e-4, 2e-5, 0.01
ORDERS = ("first_order", "total_order")


def driven(rng: Rng, model: Model, budget: int, **options: Any) -> varce.Sensitivity:
    def function(x: np.ndarray) -> np.ndarray:
        return model.mean(x.T) + model.noise * rng.standard_normal(len(x))

    with warnings.catch_warnings(action="ignore", category=varce.ReliabilityWarning):
        return varce.sobol_indices(function, model.distributions, budget, rng=rng, **options)


def own_trial(rng: Rng, name: str, budget: int, atol: float | None = None) -> np.ndarray:
    """Returns both orders of indices, their limits, whether it has a caution, and its runs."""
    result = driven(rng, MODELS[name], budget, atol=atol)
    lows, highs = np.moveaxis([result.confidence_interval(parameter=x) for x in ORDERS], 1, 0)
    flags = np.repeat([bool(result.cautions), result.n_obs], len(result.names))
    return np.concatenate([result.first_order, result.total_order, *lows, *highs, flags])


def table_trial(rng: Rng, name: str, budget: int) -> np.ndarray:
    model = MODELS[name]
    values, inputs = model.runs(rng, budget, "LatinHypercube")
    result = varce.sensitivity(values, inputs, distributions=model.distributions)
    return np.append(result.first_order, result.total_order)


def peer_trial(rng: Rng, name: str, budget: int) -> np.ndarray:
    """Returns the total indices of SciPy and of SALib, from as many rows as the budget allows.

    SciPy itself takes only powers of two, so its formula gets the first rows of its design.
    """
    from SALib.analyze.sobol import total_order

    model = MODELS[name]
    d = len(model.distributions)
    n = budget // (d + 2)
    u = stats.qmc.Sobol(2 * d, seed=rng).random(2 ** n.bit_length())[:n]
    first, second = model.inputs(u[:, :d]), model.inputs(u[:, d:])
    mixed = [np.where(np.arange(d) == i, second, first) for i in range(d)]
    a, b, *each = (
        model.mean(x.T) + model.noise * rng.standard_normal(n) for x in (first, second, *mixed)
    )
    jansen = [np.mean((a - ab) ** 2) / 2 / (np.var([a, b]) or np.inf) for ab in each]
    with warnings.catch_warnings(action="ignore"):
        return np.array([*jansen, *(np.sum(total_order(a, ab, b)) for ab in each)])


def _rmse(estimates: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return np.sqrt(((estimates - truth[..., None]) ** 2).mean(axis=(-2, -1))).clip(_FLOOR)


def _sound(found: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Returns, by order, input and table, whether the interval covers or there is a caution."""
    truth = truth[..., None]
    covered = (found[2:4] - _TRUTH_ERROR <= truth) & (truth <= found[4:6] + _TRUTH_ERROR)
    return covered | (found[6] > 0)


def study(run: Runner, figures: Path) -> None:
    header = ["Function", "Total RMSE", "Over SciPy", "Over SALib", "Over `sensitivity`"]
    header += [
        "First order, over `sensitivity`",
        "Covered or cautioned, %",
        "Worst input",
        "Cautioned",
    ]
    for budget, count in TABLES.items():
        rows, ratios = [], []
        for name in DRIVEN:
            truth = true_indices(name)
            found = run(count, own_trial, name, budget).reshape(8, *truth.shape[1:], -1)
            table = _rmse(run(count, table_trial, name, budget).reshape(*truth.shape, -1), truth)
            peers = _rmse(
                run(_PEER_TABLES, peer_trial, name, budget).reshape(*truth.shape, -1), truth[1]
            )
            errors, sound = _rmse(found[:2], truth), _sound(found, truth)
            ratios.append([*(errors[1] / peers), *(errors / table)[::-1]])
            shares = sound.mean(), sound.mean(axis=-1).min(), found[6].mean()
            cells = [
                *(f"{x:.2g}" for x in (errors[1], *ratios[-1])),
                *(f"{100 * x:.0f}" for x in shares),
            ]
            rows.append([f"`{name}`", *cells])
        rows.append(["Geometric mean", "", *(f"{x:.2g}" for x in stats.gmean(ratios)), "", "", ""])
        print_table(f"{budget} runs", header, rows)


def scipy_runs(rng: Rng, name: str) -> list[float]:
    """Returns the runs at which the bootstrap limits of SciPy's indices would be within `_ATOL`."""
    model, n = MODELS[name], 2**11

    def function(x: np.ndarray) -> np.ndarray:
        return model.mean(x) + model.noise * rng.standard_normal(x.shape[1])

    found = stats.sobol_indices(func=function, n=n, dists=model.distributions, rng=rng)
    limits = found.bootstrap(n_resamples=99)
    reach = max(
        np.nanmax(abs(np.subtract(getattr(limits, x).confidence_interval, getattr(found, x))))
        for x in ORDERS
    )
    return [n * (len(model.distributions) + 2) * (reach / _ATOL) ** 2]


def stopping(run: Runner, figures: Path) -> None:
    rows, ratios = [], []
    for name in DRIVEN:
        truth = true_indices(name)
        found = run(12, own_trial, name, 10**6, _ATOL).reshape(8, *truth.shape[1:], -1)
        with warnings.catch_warnings(action="ignore"):
            ours, theirs = np.median(found[7]), scipy_runs(np.random.default_rng(0), name)[0]
        ratios.append(ours / theirs)
        cells = (
            f"{ours:,.0f}",
            f"{theirs:,.0f}",
            f"{ratios[-1]:.2g}",
            f"{100 * _sound(found, truth).mean():.0f}",
        )
        rows.append([f"`{name}`", *cells])
    rows.append(["Geometric mean", "", "", f"{stats.gmean(ratios):.2g}", ""])
    header = ["Function", "Runs", "SciPy's", "Ratio", "Covered or cautioned, %"]
    print_table(f"Runs to reach atol={_ATOL}", header, rows)


def spike(width: float, count: int) -> Model:
    """Input 0 has a slope, and the next `count` must all lie in a narrow band for a jump."""
    height = (width**-count / 12) ** 0.5
    return Model(
        lambda x: x[0] + height * (abs(x[1 : count + 1] - 0.4) < width / 2).all(0), [U] * 5
    )


HIDING = {
    **{
        name: DISGUISED[name][0]
        for name in ("three switches", "three thresholds", "product of four")
    },
    "jump at 0.995": with_jump(0.005, 2),
    "spike of 0.003": spike(0.003, 1),
    "spike of 0.08 by 0.08": spike(0.08, 2),
}


def safety_trial(rng: Rng, name: str, budget: int) -> list[bool]:
    """Returns whether an input that matters is called safe, and whether an idle one is."""
    model = HIDING.get(name) or MODELS[name]
    matters = model.exact[1] > 0 if model.exact else np.arange(5) <= 1 + name.count(" by ")
    if name in MODELS:
        matters = true_indices(name)[1] > 0.01
    safe = np.isin(np.arange(matters.size), driven(rng, model, budget).safe_to_fix)
    return [(safe & matters).any(), (safe & ~matters).any()]


def safety(run: Runner, figures: Path) -> None:
    rows = [
        [
            name,
            *(
                " / ".join(
                    f"{100 * x:.0f}" for x in run(count, safety_trial, name, budget).mean(axis=1)
                )
                for budget, count in {1024: 60, 4096: 20}.items()
            ),
        ]
        for name in (*HIDING, "robot_arm")
    ]
    print_table('A false "safe" / an idle input called safe, %', ["Model", "1,024", "4,096"], rows)
