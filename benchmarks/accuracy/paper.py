"""The experiments of Abdulla & Ramprasath (2019), with varce's own designs beside them."""

from pathlib import Path

import numpy as np
import trials
from matplotlib.figure import Figure
from models import BETA
from runner import Runner, mean_and_error, power_of_ten, print_table, rmse_and_error

BETA_REPLICATIONS = {1e2: 2000, 1e3: 2000, 1e4: 2000, 1e5: 1000, 1e6: 200}
HEDGING_REPLICATIONS = {1e2: 1000, 1e3: 1000, 1e4: 1000, 1e5: 300}
STYLES = {
    "pairs": "s-C7",
    "ANOVA": "o-C0",
    "2TS-ANOVA": "x--C1",
    "SquareRoot": "d-C4",
    "Pilot": "v-C2",
    "Adaptive": "^-C3",
    "oracle": ".:k",
}
Curves = dict[str, dict[float, np.ndarray]]  # Errors by estimator and budget.


def replications(name: str, budget: float) -> int:
    return (HEDGING_REPLICATIONS if name == "delta_hedging" else BETA_REPLICATIONS)[budget]


def _curves(run: Runner, name: str) -> Curves:
    curves: Curves = {}
    for budget in BETA_REPLICATIONS if name in BETA else HEDGING_REPLICATIONS:
        count = replications(name, budget)
        found = {}
        found["ANOVA"], found["2TS-ANOVA"] = run(count, trials.scheduled, name, budget, "growing")
        found["Pilot"] = run(count, trials.tuned, name, budget, "pilot")[0]
        found["Adaptive"] = run(count, trials.tuned, name, budget, "adaptive")[0]
        found["oracle"] = run(count, trials.scheduled, name, budget, "oracle")[0]
        if name in BETA:
            found["pairs"] = run(count, trials.scheduled, name, budget, "pairs")[0]
            found["SquareRoot"] = run(count, trials.scheduled, name, budget, "square_root")[0]
        for label, errors in found.items():
            curves.setdefault(label, {})[budget] = errors
    return curves


def _draw(curves: dict[str, Curves], power: int, label: str, path: Path) -> None:
    """The lower panels take out the 1/budget trend, which hides the differences above."""
    figure = Figure((max(4 * len(curves), 6), 6.5), layout="constrained")
    panels = figure.subplots(2, len(curves), sharex=True, squeeze=False).T
    for (name, lines), (top, bottom) in zip(curves.items(), panels, strict=True):
        for estimator in (estimator for estimator in STYLES if estimator in lines):
            budgets = np.array(list(lines[estimator]))
            rmse, error = np.array([rmse_and_error(e) for e in lines[estimator].values()]).T
            y, bar = rmse**power, 2 * power * rmse ** (power - 1) * error
            for ax, factor in ((top, 1), (bottom, budgets ** (power / 2))):
                style = {"fmt": STYLES[estimator], "markersize": 4, "linewidth": 1, "capsize": 2}
                ax.errorbar(budgets, y * factor, bar * factor, label=estimator, **style)
        top.set(title=name, xscale="log", yscale="log", ylabel=label)
        trend = "sqrt(budget)" if power == 1 else "budget"
        bottom.set(xlabel="budget", yscale="log", ylabel=f"{label} * {trend}")
    panels[0][0].legend(title="bars: 2 s.e.", loc="lower left", fontsize=8, title_fontsize=8)
    figure.savefig(path, dpi=100)


def _row(name: str, budget: float, lines: Curves) -> list[str]:
    rmse = {label: rmse_and_error(line[budget])[0] for label, line in lines.items()}
    anova, two_timescale = lines["ANOVA"][budget] ** 2, lines["2TS-ANOVA"][budget] ** 2
    ratio = two_timescale.mean() / anova.mean()
    error = mean_and_error(two_timescale - ratio * anova)[1] / anova.mean()
    pairs = f"{rmse['pairs'] / rmse['ANOVA']:.2f}" if "pairs" in rmse else ""
    setting = [f"`{name}`", power_of_ten(budget), f"{anova.size:,}"]
    value, spread = rmse_and_error(lines["ANOVA"][budget])
    anova_rmse = f"{value:.3g} ± {spread / value:.1%}"
    return [*setting, anova_rmse, pairs, f"{ratio:.4f} ± {error:.4f}"]


def study(run: Runner, figures: Path) -> None:
    beta = {name: _curves(run, name) for name in BETA}
    hedging = {"delta_hedging": _curves(run, "delta_hedging")}
    _draw(beta, 1, "RMSE", figures / "beta-problems.png")
    _draw(hedging, 2, "variance", figures / "delta-hedging.png")
    print_table(
        "The 2019 paper",
        [
            "Problem",
            "Budget",
            "Runs",
            "RMSE, ANOVA",
            "RMSE, pairs / ANOVA",
            "Variance, 2TS / ANOVA",
        ],
        [_row(name, b, lines) for name, lines in (beta | hedging).items() for b in lines["ANOVA"]],
    )
    slopes = []
    for name, lines in beta.items():
        slopes.append([f"`{name}`"])
        for label in ("pairs", "ANOVA", "SquareRoot", "Adaptive"):
            (near, e1), (far, e2) = (rmse_and_error(lines[label][b]) for b in (1e4, 1e6))
            error = np.hypot(e1 / near, e2 / far) / np.log(100)
            slopes[-1].append(f"{np.log(far / near) / np.log(100):.2f} ± {error:.2f}")
    header = ["Problem", "Pairs", "`Growing`", "`SquareRoot`", "`Adaptive`"]
    print_table("Exponent of the budget in the RMSE, from 1e4 to 1e6", header, slopes)
