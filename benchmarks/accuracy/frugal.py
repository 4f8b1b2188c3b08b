"""The studies of `Frugal`, each beside `Adaptive` on the same problem."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import trials
from matplotlib.figure import Figure
from models import AWKWARD, CASES, CLOSE, EVERY_CASE, HELD_OUT, RARE
from paper import STYLES, replications
from runner import Runner, mean_and_error, power_of_ten, print_table, rmse_and_error
from studies import bias_score, trust, tuned_runs
from trials import Judged

import varce

# The most that Frugal's RMSE should be at 1e5, over that of Adaptive.
HELPED = {
    "beta_normal": 0.08,
    "beta_scaled_normal": 0.38,
    "beta_exponential": 0.15,
    "call": 0.17,
    "basket": 0.25,
    "far_call": 0.35,
    "queue": 0.35,
    "rare_failure": 0.7,
}
GEOMETRIC_MEANS = {1e5: 0.24, 1e4: 0.32}
OTHERS = {
    ("delta_hedging", "Black-Scholes"): 0.75,
    ("delta_hedging", "upside down"): 1.1,
    ("delta_hedging", "noise"): 1.1,
    ("delta_hedging", "default"): 1.1,
    ("useless_features", "default"): 1.1,
    ("ishigami", "default"): 1.1,
}
# The budget, the runs, and the most that the ratio should be.
COUNTED = {
    "poisson": (1e5, 400, 0.25),
    "epidemic": (1e5, 125, 0.42),
    "gamma": (1e5, 400, 0.25),
    "compound": (1e5, 400, 0.13),
    "ragged_singly": (1e4, 200, 0.23),
    "ragged": (1e4, 125, 1),
    "rejection": (1e4, 250, 1),
    "half_in_step": (1e4, 250, 1),
    "outbreaks": (1e4, 250, 1),
}
SMALL = ("call", "poisson", "gamma", *CLOSE)
RUNS = {"rare_failure": 2000, "delta_hedging": 300}
# By shares: E[M²] of the barrier options; and the best published RMSE, in percent, by budget.
MEAN_SQUARES = {1: (18.183455, {1e4: 4.54, 1e5: 1.48}), 10: (686.8191, {1e4: 4.59, 1e5: 1.53})}
PICTURED = "beta_scaled_normal"


class Found(NamedTuple):
    judged: Judged
    others: np.ndarray  # Whether the intervals of within, icc, total and mean cover.
    savings: np.ndarray  # That the summary claims.
    ratio: float = np.nan
    ratio_error: float = np.nan

    @property
    def shown(self) -> str:
        digits = 3 if self.ratio < 0.2 else 2
        return f"{self.ratio:.{digits}f} ± {self.ratio_error:.{digits}f}"


def _runs(
    run: Runner, name: str, budget: float, design: str, rtol: float | None = None, count: int = 0
) -> Found:
    count = count or (RUNS.get(name, 500) if budget == 1e5 else 500)
    *judged, within, icc, total, mean, savings = run(
        count, trials.frugal, name, budget, design, rtol
    )
    return Found(Judged(*judged), np.array([within, icc, total, mean]), savings)


def _compared(run: Runner, name: str, budget: float, design: str = "default") -> Found:
    return _over(_runs(run, name, budget, design), tuned_runs(run, name, budget))


def _counted(run: Runner, count: int, name: str, budget: float) -> Found:
    """Returns the same for so many runs of each design."""
    adaptive = Judged(*run(count, trials.tuned, name, budget, "adaptive"))
    return _over(_runs(run, name, budget, "default", count=count), adaptive)


def _over(found: Found, adaptive: Judged) -> Found:
    ours, error = rmse_and_error(found.judged.error)
    theirs, other = rmse_and_error(adaptive.error)
    ratio = ours / theirs
    return found._replace(ratio=ratio, ratio_error=ratio * np.hypot(error / ours, other / theirs))


def _verdict(value: float, limit: float) -> str:
    return f"{limit:g}" + ": MISSED" * bool(value > limit)


def _cells(found: Found, name: str) -> list[str]:
    case = EVERY_CASE[name]
    others = " ".join(f"{100 * each.mean():.0f}" for each in found.others)
    bias = bias_score(found.judged.error, case.truth_error)
    claimed = np.median(found.savings) ** -0.5
    return [
        found.shown,
        f"{claimed:.2f}",
        bias,
        trust(found.judged),
        "" if np.isnan(case.within) else others,
    ]


HEADER = ["RMSE, 1e5", "Claimed", "Bias, s.e.", "Trust, 1e5", "Other intervals"]


def study(run: Runner, figures: Path) -> None:
    rows, ratios = [], []
    for name, limit in HELPED.items():
        large, small = _compared(run, name, 1e5), _compared(run, name, 1e4)
        ratios.append([large.ratio, small.ratio])
        rows.append([f"`{name}`", *_cells(large, name), small.shown, trust(small.judged)])
        rows[-1].append(_verdict(large.ratio, limit))
    print_table(
        "Frugal over Adaptive", ["Problem", *HEADER, "RMSE, 1e4", "Trust, 1e4", "Target"], rows
    )
    for mean, (budget, limit) in zip(
        np.exp(np.log(ratios).mean(axis=0)), GEOMETRIC_MEANS.items(), strict=True
    ):
        print(f"\nGeometric mean at {budget:g}: {mean:.3f}. Target {_verdict(mean, limit)}")
    rows = []
    for (name, design), limit in OTHERS.items():
        found, proxy = _compared(run, name, 1e5, design), "" if design == "default" else design
        rows.append([f"`{name}`", proxy, *_cells(found, name), _verdict(found.ratio, limit)])
    print_table(
        "With a proxy, and where little helps", ["Problem", "Proxy", *HEADER, "Target"], rows
    )
    _draw(run, figures / "frugal.png")


def counts(run: Runner, figures: Path) -> None:
    rows = []
    for name, (budget, count, limit) in COUNTED.items():
        found = _counted(run, count, name, budget)
        size = [power_of_ten(budget), str(found.savings.size)]
        rows.append([f"`{name}`", *size, *_cells(found, name), _verdict(found.ratio, limit)])
    header = [title.removesuffix(", 1e5") for title in HEADER]
    print_table("Counts and shapes", ["Problem", "Budget", "Runs", *header, "Target"], rows)


def mean_square(rng: np.random.Generator, shares: int, budget: float) -> list[float]:
    problem = varce.problems.barrier_options(shares)
    result = varce.simulate(problem.outer, problem.inner, budget, design=varce.Frugal(), rng=rng)
    return [result.between + result.mean**2]


def options(run: Runner, figures: Path) -> None:
    rows = []
    for shares, (truth, published) in MEAN_SQUARES.items():
        for budget, best in published.items():
            errors = 100 * (run(300, mean_square, shares, budget)[0] / truth - 1)
            ours = "{:.2f} ± {:.2f}".format(*rmse_and_error(errors))
            rows.append([str(shares), power_of_ten(budget), str(best), ours])
    header = ["Shares", "Budget", "The paper's best", "`Frugal`"]
    print_table("RMSE of E[M²] on the barrier options, in percent", header, rows)


def small_budgets(run: Runner, figures: Path) -> None:
    rows, budgets = [], (300, 1000)
    for name in SMALL:
        rows.append([f"`{name}`"])
        for found in (_counted(run, 500, name, budget) for budget in budgets):
            rows[-1] += [found.shown, bias_score(found.judged.error), trust(found.judged)]
    header = [f"{title}, {b:,}" for b in budgets for title in ("RMSE", "Bias", "Trust")]
    print_table("Small budgets", ["Problem", *header], rows)


def safety(run: Runner, figures: Path) -> None:
    """Noise that is added cancels in a pair, so those problems also run with couple=False."""
    added = ("jump", "faint_jump", "rarer_jump", "crash", "tall_jump")
    hard = [(name, "default") for name in RARE if name not in HELPED]
    hard += [
        (name, "default") for name in [*AWKWARD, *HELD_OUT] if name not in ("small_jump", "student")
    ]
    rows = []
    hard = [(name, design) for name, design in hard if name not in COUNTED]
    for name, design in [*hard, *((name, "guided") for name in added)]:
        found = _compared(run, name, 1e5, design)
        label = f"`{name}`" + ", `couple=False`" * (design == "guided")
        rows.append([label, *_cells(found, name), trust(tuned_runs(run, name, 1e5))])
    print_table("Rare and awkward problems", ["Problem", *HEADER, "Trust of `Adaptive`"], rows)


def stopping(run: Runner, figures: Path) -> None:
    rows = []
    for name in (name for name in HELPED if name not in RARE):
        found = _runs(run, name, 1e8, "default", 0.05).judged
        bias = "{:+.1f} ± {:.1f}".format(
            *mean_and_error(100 * found.error / CASES[name].problem.truth)
        )
        rows.append([f"`{name}`", f"{found.draws.mean():,.0f}", bias, trust(found)])
    print_table("Frugal with rtol=0.05", ["Problem", "Mean draws", "Bias, %", "Trust"], rows)


def _draw(run: Runner, path: Path) -> None:
    curves: dict[str, list[np.ndarray]] = {}
    budgets = (1e3, 1e4, 1e5, 1e6)
    for budget in budgets:
        count = replications(PICTURED, budget)
        frugal_runs = 100 if budget == 1e6 else 500
        found = {
            "pairs": run(count, trials.scheduled, PICTURED, budget, "pairs")[0],
            **dict(
                zip(
                    ("ANOVA", "2TS-ANOVA"),
                    run(count, trials.scheduled, PICTURED, budget, "growing"),
                    strict=True,
                )
            ),
            "Adaptive": run(count, trials.tuned, PICTURED, budget, "adaptive")[0],
            "Frugal": run(frugal_runs, trials.frugal, PICTURED, budget, "default", None)[0],
        }
        for label, errors in found.items():
            curves.setdefault(label, []).append(errors)
    figure = Figure((6.4, 3.2), layout="constrained")
    ax, truth = figure.subplots(), CASES[PICTURED].problem.truth
    for label, curve in curves.items():
        rmse, error = 100 * np.transpose([rmse_and_error(errors) for errors in curve]) / truth
        name = label if label in ("Adaptive", "Frugal") else f"{label} (2019 paper)"
        style = STYLES.get(label, "*-C2")
        ax.errorbar(budgets, rmse, 2 * error, fmt=style, label=name, markersize=5, linewidth=1.2)
    ax.set(
        xscale="log", yscale="log", xlabel="model runs", ylabel="RMSE, % of between", title=PICTURED
    )
    ax.yaxis.set_major_formatter("{x:g}")
    ax.grid(alpha=0.3)
    ax.legend(fontsize=8)
    figure.savefig(path, dpi=100)
