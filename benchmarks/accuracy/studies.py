"""The studies of varce's own designs, standard errors, intervals and histograms."""

from pathlib import Path

import numpy as np
import trials
from models import BETA, CASES
from paper import replications
from runner import Runner, mean_and_error, percent, power_of_ten, print_table, rmse_and_error

import varce

DESIGNS = {
    "6 groups of 5": (5,) * 6,
    "1, 1, 1, 11, 11": (1, 1, 1, 11, 11),
    "1, 1, 1, 1, 1, 100": (1, 1, 1, 1, 1, 100),
    "2, 10, 100": (2, 10, 100),
    "1 to 30": tuple(range(1, 31)),
}


def _bias(errors: np.ndarray) -> str:
    mean, error = mean_and_error(errors)
    return f"{mean / error:+.1f}"


def adaptive(run: Runner, figures: Path) -> None:
    rows = []
    for name, budget in [(name, 1e5) for name in CASES] + [(name, 1e4) for name in BETA]:
        count, oracle = replications(name, budget), CASES[name].oracle_rmse(budget)
        more = 5 if name in BETA and budget == 1e5 else 1  # To show a smaller bias.
        errors, covered, _ = run(more * count, trials.tuned, name, budget, "adaptive")
        pilot = run(count, trials.tuned, name, budget, "pilot")[0]
        ratios = [np.array(rmse_and_error(e)) / oracle for e in (errors, pilot)]
        setting = [
            f"`{name}`",
            str(CASES[name].best_size),
            power_of_ten(budget),
            f"{errors.size:,}",
        ]
        results = [_bias(errors), percent(covered) if budget >= 1e5 else ""]
        rows.append(setting + ["{:.3f} ± {:.3f}".format(*ratio) for ratio in ratios] + results)
    header = [
        "Problem",
        "n*",
        "Budget",
        "Runs",
        "`Adaptive`",
        "`Pilot`",
        "Bias, in s.e.",
        "Cover, %",
    ]
    print_table("RMSE over the oracle's", header, rows)
    reaches, warns = run(2000, trials.null, 1e5)
    header = ["Interval reaches 0, %", "rtol ends at the budget and warns, %"]
    print_table("When between is 0", header, [[percent(reaches), percent(warns)]])


def stopping(run: Runner, figures: Path) -> None:
    rows = []
    for name, case in CASES.items():
        errors, covered, draws = run(1000, trials.tuned, name, 1e8, "adaptive", 0.05)
        bias = "{:+.2f} ± {:.2f}".format(*mean_and_error(100 * errors / case.problem.truth))
        rows.append([f"`{name}`", f"{draws.mean():,.0f}", bias, percent(covered)])
    print_table("Stopping at rtol=0.05", ["Problem", "Mean draws", "Bias, %", "Cover, %"], rows)


def errors(run: Runner, figures: Path) -> None:
    rows = []
    for name in BETA:
        rows.append([f"`{name}`"])
        for method in ("anova", "2ts", "pairs"):
            found, reported = run(10_000, trials.errors, name, method)
            rows[-1].append(f"{_bias(found)}; {reported.mean() / found.std():.3f}")
    title = "Bias in Monte Carlo standard errors; mean reported standard error over the spread"
    print_table(title, ["Problem", "`anova`", "`2ts`", "`pairs`"], rows)


def intervals(run: Runner, figures: Path) -> None:
    def coverage(sizes: tuple[int, ...], ratio: float, method: str, effects: str) -> str:
        found = run(6000, trials.covers, sizes, ratio, method, effects)
        return " / ".join(f"{100 * covered.mean():.1f}" for covered in found)

    ratios = (0.01, 0.25, 4)
    rows = [
        [label, "normal", "normal", *(coverage(sizes, r, "normal", "norm") for r in ratios)]
        for label, sizes in DESIGNS.items()
    ]
    for method in ("robust", "normal"):
        cells = [coverage((5,) * 500, ratio, method, "expon") for ratio in ratios]
        rows.append(["500 groups of 5", "exponential", method, *cells])
    header = ["Sizes", "Effects", "Interval", *(f"Ratio {ratio}" for ratio in ratios)]
    print_table("Coverage of 95% intervals for between / within / icc, %", header, rows)


def searle(run: Runner, figures: Path) -> None:
    rows = []
    for sizes, ratio in [((1, 1, 1, 11, 11), 0.25), ((2,) * 10, 0.1), ((1, 1, 1, 11, 11), 5)]:
        plain, conditional = (
            varce.searle_histogram(sizes, ratio, draws=1e6, method=method, rng=0).standard_errors
            for method in ("plain", "conditional")
        )
        gain = (plain @ plain) / (conditional @ conditional)
        rows.append([", ".join(map(str, sizes)), str(ratio), f"{gain:.1f}"])
    print_table("Summed variance of the bins", ["Sizes", "Ratio", "Plain over Searle's"], rows)
