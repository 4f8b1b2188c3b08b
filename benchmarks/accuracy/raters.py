"""The coverage of `intraclass` and `gauge_rr`."""

import importlib.util
from pathlib import Path

import numpy as np
from crossed import Rng, labels_of, values_of
from runner import Runner, print_table
from scipy import stats

import varce

# The shape, and the share of ratings missing. The last axis holds the repeats.
RATINGS = {
    "30 x 2": ((30, 2, 1), 0),
    "10 x 3": ((10, 3, 1), 0),
    "30 x 10": ((30, 10, 1), 0),
    "30 subjects, each with 2 of 10 raters": ((30, 10, 1), 0.8),
    "20 x 3, twice, a quarter missing": ((20, 3, 2), 0.25),
}
# Those of subjects, raters and the residual.
RATER_VARIANCES = ((4, 0.2, 1), (2, 1, 1), (1, 4, 1))
GAUGES = {
    "10 x 3 x 3": ((10, 3, 3), 0),
    "10 x 2 x 2": ((10, 2, 2), 0),
    "10 x 3 x 3, a quarter missing": ((10, 3, 3), 0.25),
}
INTERACTIONS = (
    0,
    0.1,
    0.3,
    1,
)  # Over repeatability. The test of pooling often misses the middle two.
UNEQUAL = {
    "60 x 4": ((60, 4, 1), 0),
    "30 x 3": ((30, 3, 1), 0),
    "200 x 3": ((200, 3, 1), 0),
    "30 x 10": ((30, 10, 1), 0),
    "60 x 2": ((60, 2, 1), 0),
    "60 x 4, a fifth missing": ((60, 4, 1), 0.2),
    "200 subjects, each with 2 of 10 raters": ((200, 10, 1), 0.8),
    "40 x 3, twice": ((40, 3, 2), 0),
}
# The raters' error variances, which have a mean of 1.
PRECISIONS = {
    "equal": lambda rng, k: np.ones(k),
    "lognormal": lambda rng, k: rng.lognormal(-0.5, 1, k),
    "gamma": lambda rng, k: rng.gamma(4, 0.25, k),
    "a novice in three": lambda rng, k: rng.choice([0.5, 0.5, 2], k),
}
SCALE_CUTS = np.array([-1.2, -0.4, 0.4, 1.2])  # Of a five-point scale, in standard deviations.


def holds(interval: varce.ConfidenceInterval, truths: np.ndarray) -> np.ndarray:
    return (interval.low[: truths.size] <= truths) & (truths <= interval.high[: truths.size])


def icc_covers(rng: Rng, layout: str, variances: tuple[float, ...]) -> list[float]:
    """ICC(A,1) and ICC(C,1), by the default limits and, for a complete table, the classic ones."""
    (shape, missing), (subject, rater, rest) = RATINGS[layout], variances
    labels, shared = labels_of(rng, shape, missing), rest / 2 * (shape[2] > 1)
    truths = {"a": subject, "b": rater, "a:b": shared, "within": rest - shared}
    result = varce.intraclass(values_of(rng, labels, truths), *labels.values())
    iccs = subject / np.array([np.nan, sum(variances), subject + rest])
    methods = ["auto", "auto" if missing else "classic"]
    return [x for m in methods for x in holds(result.confidence_interval(method=m), iccs)[1:]]


def unequal_covers(rng: Rng, layout: str, precisions: str, rater: float) -> list[float]:
    """ICC(A,1), a miss of it with no caution, and the caution on precision."""
    labels = labels_of(rng, *UNEQUAL[layout])
    errors = PRECISIONS[precisions](rng, UNEQUAL[layout][0][1])[labels["b"]] ** 0.5
    values = values_of(rng, labels, {"a": 1, "b": rater}) + errors * rng.normal(size=errors.size)
    result = varce.intraclass(values, *labels.values())
    hit = holds(result.confidence_interval(), np.array([np.nan, 1 / (2 + rater)]))[1]
    return [hit, not (hit or result.cautions), "precision" in " ".join(result.cautions)]


def pingouin_covers(rng: Rng, variances: tuple[float, ...]) -> list[float]:
    """The same of pingouin itself, for 30 subjects and 2 raters. It rounds its limits."""
    import pandas as pd
    import pingouin

    labels = labels_of(rng, (30, 2, 1), 0)
    values = values_of(rng, labels, dict(zip(["a", "b", "within"], variances, strict=True)))
    table = pingouin.intraclass_corr(pd.DataFrame(labels | {"y": values}), "a", "b", "y")
    low, high = np.array(table.iloc[1:3, -1].tolist()).T
    iccs = variances[0] / np.array([sum(variances), variances[0] + variances[2]])
    return list((low <= iccs) & (iccs <= high))


def scale_correlation(latent: float) -> float:
    """That of two five-point ratings, whose normal scores have this correlation."""
    law, below = (
        stats.multivariate_normal(cov=[[1, latent], [latent, 1]]),
        stats.norm.cdf(SCALE_CUTS),
    )
    both = np.array([[law.cdf([x, y]) for x in SCALE_CUTS] for y in SCALE_CUTS])
    apart = np.outer(below, below)
    return (both - apart).sum() / (np.minimum.outer(below, below) - apart).sum()


def scale_covers(rng: Rng, n: int, k: int, latent: float, truth: float) -> list[float]:
    """ICC(1,1) of ratings from 1 to 5, by both kinds of limits."""
    scores = latent**0.5 * rng.normal(size=(n, 1)) + (1 - latent) ** 0.5 * rng.normal(size=(n, k))
    result = varce.intraclass(1 + np.searchsorted(SCALE_CUTS, scores))
    intervals = (result.confidence_interval(method=method) for method in ("auto", "classic"))
    return [holds(interval, np.array([truth]))[0] for interval in intervals]


def gauge_covers(rng: Rng, layout: str, operator: float, interaction: float) -> list[float]:
    """Three sources and the gauge's share; the same if pooling set the limits; and pooling."""
    labels = labels_of(rng, *GAUGES[layout])
    values = values_of(rng, labels, {"a": 20, "b": operator, "a:b": interaction, "within": 1})
    result, gauge = varce.gauge_rr(values, *labels.values()), operator + interaction + 1
    truths, fit = [1, gauge - 1, gauge, gauge / (gauge + 20)], result.components
    own = [result.confidence_interval(parameter=name) for name in result.names[:3]]
    own.append(np.divide(result.confidence_interval(scale="percent_contribution"), 100))
    sums = fit.names[-1:], fit.names[1:-1], fit.names[1:]
    naive = [fit.confidence_interval(parameter=list(names)) for names in sums]
    naive.append(((share := fit.ratio(list(sums[2]))).low, share.high))
    pairs = zip(own + naive, truths * 2, strict=True)
    return [*(low <= truth <= high for (low, high), truth in pairs), result.pooled]


def span(rates: np.ndarray) -> str:
    return f"{100 * np.min(rates):.1f} to {100 * np.max(rates):.1f}"


def unequal(run: Runner, figures: Path) -> None:
    rows = []
    for layout in UNEQUAL:
        rows.append([layout])
        for law in PRECISIONS:
            rates = [run(400, unequal_covers, layout, law, bias).mean(axis=1) for bias in (0, 0.2)]
            (covered, _, _), (_, silent, cautioned) = np.min(rates, 0), np.max(rates, 0)
            second = cautioned if law == "equal" else silent
            rows[-1].append(f"{100 * covered:.0f} / {100 * second:.1f}")
    title = "ICC(A,1) by the raters' precisions: least coverage / most silent misses, %"
    print_table(f"{title}. For equal ones: / false cautions", ["Layout", *PRECISIONS], rows)


def study(run: Runner, figures: Path) -> None:
    rows = []
    for layout, (_, missing) in GAUGES.items():
        cases = [(operator, size) for operator in (0.1, 1) for size in INTERACTIONS]
        count = 400 if missing else 1000
        rates = np.array([run(count, gauge_covers, layout, *case).mean(axis=1) for case in cases])
        rows.append([layout, *map(span, rates.T[:4]), span(rates[:, 4:8]), span(rates[:, 8])])
    header = [
        "Repeatability",
        "Reproducibility",
        "Gauge",
        "Its share",
        "By the pooled fit",
        "Pooled",
    ]
    print_table("Coverage of a gauge study, %", ["Layout", *header], rows)
    rows = []
    for layout, (_, missing) in RATINGS.items():
        count = 600 if missing else 2000
        rates = np.array([run(count, icc_covers, layout, v).mean(axis=1) for v in RATER_VARIANCES])
        rows.append(
            [layout, *map(span, rates.T[:2]), *(["", ""] if missing else map(span, rates.T[2:]))]
        )
    if importlib.util.find_spec("pingouin"):
        rates = np.array([run(300, pingouin_covers, v).mean(axis=1) for v in RATER_VARIANCES])
        rows.append(["30 x 2, by pingouin", "", "", *map(span, rates.T)])
    header = ["Layout", "ICC(A,1)", "ICC(C,1)", "Classic ICC(A,1)", "Classic ICC(C,1)"]
    print_table("Coverage of the ICCs, %", header, rows)
    rows = []
    for latent in 0.5, 0.8, 0.95:
        truth = round(scale_correlation(latent), 4)
        sizes = (30, 2), (30, 5), (200, 2)
        rates = np.array(
            [run(1000, scale_covers, *size, latent, truth).mean(axis=1) for size in sizes]
        )
        rows.append([f"{latent:g}", f"{truth:.2f}", *map(span, rates.T)])
    header = ["ICC before rounding", "After", "Coverage", "Classic"]
    print_table("Ratings on a five-point scale, %", header, rows)
