"""The studies of varce's own designs, standard errors, intervals and histograms."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import trials
from models import (
    APPLIED,
    BETA,
    CASES,
    HABITS,
    HELD_OUT,
    MIRRORED,
    RARE,
    SMOOTH,
    SOUND,
    UNMIRRORED,
    global_noise,
    noisy,
)
from runner import Runner, Trial, mean_and_error, percent, print_table, rmse_and_error
from scipy import stats
from trials import Judged

import varce

DESIGNS = {
    "2 groups of 4": (4, 4),
    "3 groups of 3": (3,) * 3,
    "6 groups of 5": (5,) * 6,
    "10 groups of 2": (2,) * 10,
    "1, 1, 1, 11, 11": (1, 1, 1, 11, 11),
    "1, 1, 1, 1, 1, 100": (1, 1, 1, 1, 1, 100),
    "2, 10, 100": (2, 10, 100),
    "1 to 30": tuple(range(1, 31)),
}
RUNS = dict.fromkeys(CASES, 1000) | dict.fromkeys([*BETA, "much_noise"], 4000)
RUNS |= {"epidemic": 500, "delta_hedging": 2500, "claims": 3000}


def bias_score(errors: np.ndarray, truth_error: float = 0.0) -> str:
    mean, error = mean_and_error(errors)
    return f"{mean / np.hypot(error, truth_error):+.1f}"


def _over_oracle(errors: np.ndarray, name: str, budget: float) -> str:
    ratio, error = np.array(rmse_and_error(errors)) / CASES[name].oracle_rmse(budget)
    return "" if np.isnan(ratio) else f"{ratio:.2f} ± {error:.2f}"


def tuned_runs(run: Runner, name: str, budget: float, design: str = "adaptive") -> Judged:
    count = RUNS.get(name, 500)
    count = count if (budget, design) == (1e5, "adaptive") else min(count, 1000)
    return Judged(*run(count, trials.tuned, name, budget, design))


def trust(found: Judged) -> str:
    silent = (1 - found.covered) * (1 - found.cautioned)
    return " / ".join(f"{100 * x.mean():.1f}" for x in (found.covered, found.cautioned, silent))


def adaptive(run: Runner, figures: Path) -> None:
    header = ["Problem", "n*", "RMSE, 1e5", "Bias, s.e.", "Trust, 1e5", "RMSE, 1e4", "Trust, 1e4"]
    alarms = []
    for title, cases in [("Smooth", SMOOTH), ("Rare", RARE), ("Others", APPLIED | HELD_OUT)]:
        rows = []
        for name, case in cases.items():
            large, small = tuned_runs(run, name, 1e5), tuned_runs(run, name, 1e4)
            rows.append([f"`{name}`", str(case.best_size or "")])
            bias = bias_score(large.error, case.truth_error)
            rows[-1] += [_over_oracle(large.error, name, 1e5), bias, trust(large)]
            rows[-1] += [_over_oracle(small.error, name, 1e4), trust(small)]
            alarms += [*large.alarmed, *small.alarmed]
        print_table(f"{title}. Trust is % covered / cautioned / neither", header, rows)
    print(f"\nThe checks on independence tripped in {sum(alarms):.0f} of {len(alarms):,} runs.")
    reaches, warns = run(1000, trials.null, 1e5)
    header = ["Interval reaches 0, %", "rtol ends at the budget with a caution, %"]
    print_table("When between is 0", header, [[percent(reaches), percent(warns)]])


def variants(run: Runner, figures: Path) -> None:
    rows = []
    for name in (*BETA, "jump"):
        found = [tuned_runs(run, name, 1e5, design).error for design in ("pilot", "three")]
        found += [run(1000, trials.extended, name, (first, 1e5))[0] for first in (1e4, 5e4)]
        rows.append([f"`{name}`", *(_over_oracle(errors, name, 1e5) for errors in found)])
        rows[-1].append(", ".join(map(bias_score, found)))
    header = ["Problem", "`Pilot()`", "`Adaptive(stages=3)`", "Extended from 1e4", "From 5e4"]
    print_table("RMSE over the oracle's at 1e5", [*header, "Biases, s.e."], rows)


def outputs(run: Runner, figures: Path) -> None:
    rows = []
    for withins, idle in [((4, 19, 99), 0), ((4, 19, 99), 1), ((4,), 1)]:
        cases = [noisy(stats.norm(), within**0.5) for within in withins]
        ratios = [
            "{:.2f} ± {:.2f}".format(*np.array(rmse_and_error(errors)) / case.oracle_rmse(1e5))
            for case, errors in zip(cases, run(1000, trials.shared, withins, idle), strict=True)
        ]
        rows.append(
            [", ".join(str(case.best_size) for case in cases), str(idle), "; ".join(ratios)]
        )
    header = ["Best sizes", "Outputs with no `between`", "RMSE over each one's own oracle's"]
    print_table("Many outputs at 1e5", header, rows)


def stopping(run: Runner, figures: Path) -> None:
    rows = []
    rough = [(name, 0.3) for name in ("beta_normal", "lognormal", "jump", "crash")]
    for name, rtol in [(name, 0.05) for name in SMOOTH] + rough:
        count = 200 if name == "delta_hedging" else 1000
        found = Judged(*run(count, trials.tuned, name, 1e8, "adaptive", rtol))
        bias = "{:+.1f} ± {:.1f}".format(
            *mean_and_error(100 * found.error / CASES[name].problem.truth)
        )
        rows.append([f"`{name}`", str(rtol), f"{found.draws.mean():,.0f}", bias, trust(found)])
    print_table("Stopping", ["Problem", "`rtol`", "Mean draws", "Bias, %", "Trust"], rows)


def independence(run: Runner, figures: Path) -> None:
    rows = [[name, percent(run(300, trials.alarmed, name)[0])] for name in HABITS]
    outer = varce.problems.beta_normal().outer
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        results = [varce.simulate(outer, global_noise, 1e5, executor=pool) for _ in range(100)]
    found = np.array([any("np.random" in text for text in r.cautions) for r in results])
    rows.append(["the global `np.random`, in a process pool", percent(found)])
    rows += [[f"sound: {name}", percent(run(1000, trials.alarmed, name)[0])] for name in SOUND]
    print_table("Runs with a caution about dependence", ["Noise", "%"], rows)
    rows = [
        [name, *(percent(run(500, trials.blames_scenarios, name, b)[0]) for b in (1000, 10_000))]
        for name in MIRRORED | UNMIRRORED
    ]
    print_table("Runs with a caution about antithetic scenarios", ["Scenarios", "1e3", "1e4"], rows)


def errors(run: Runner, figures: Path) -> None:
    rows = []
    for name in BETA:
        rows.append([f"`{name}`"])
        for method in ("anova", "2ts", "pairs"):
            found, reported = run(5000, trials.errors, name, method)
            rows[-1].append(f"{bias_score(found)}; {reported.mean() / found.std():.3f}")
    title = "Bias in Monte Carlo standard errors; mean reported standard error over the spread"
    print_table(title, ["Problem", "`anova`", "`2ts`", "`pairs`"], rows)


def intervals(run: Runner, figures: Path) -> None:
    def cell(trial: Trial, *arguments: object) -> str:
        *covered, between, errors = run(3000, trial, *arguments)
        percents = " ".join(f"{100 * each.mean():.1f}" for each in covered)
        return f"{percents}; {errors.mean() / between.std():.2f}"

    def row(label: str, sizes: tuple[int, ...], method: str, *laws: str) -> list[str]:
        return [label, *(cell(trials.covers, sizes, r, method, *laws) for r in ratios)]

    ratios = (0.01, 0.25, 4)
    rows = [row(label, sizes, "auto", "norm") for label, sizes in DESIGNS.items()]
    for label in ("2 groups of 4", "6 groups of 5", "2, 10, 100"):
        rows.append(row(f'{label}; `"robust"`', DESIGNS[label], "robust", "norm"))
    for k in (10, 20, 30, 49, 50, 500):
        rows.append(row(f"{k} groups of 5; exponential", (5,) * k, "auto", "expon"))
    for k, n in ((8, 10), (30, 4), (200, 4)):
        rows.append(row(f"{k} groups of {n}; lognormal noise", (n,) * k, "auto", "norm", "lognorm"))
    title = "Coverage in % for between, within, icc, total and mean; standard error over spread"
    print_table(title, ["Sizes", *(f"Ratio {ratio}" for ratio in ratios)], rows)
    trial = trials.covers_binary
    binary = [((60, 20), 0.02, 0.05), ((60, 20), 0.2, 0.05), ((10, 100), 0.02, 0.05)]
    rows = [
        ["{} groups of {}".format(*shape), str(mean), str(icc), cell(trial, shape, mean, icc)]
        for shape, mean, icc in binary
    ]
    print_table("The same for binary values", ["Sizes", "Mean", "ICC", "Coverage"], rows)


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
