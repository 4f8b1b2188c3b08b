"""The studies of `fit_crossed`: the coverage of its intervals, and the search for its optimum."""

from pathlib import Path

import numpy as np
from nested import brute_force
from runner import Runner, print_table

import varce

Rng = np.random.Generator
TWO_WAY, WITH_CELLS = ["a", "b"], ["a", "b", "a:b"]
THREE_WAY = ["a", "b", "c", "a:b", "a:c", "b:c"]
# The shape, the terms, and the share of rows missing. The last axis holds the replicates.
LAYOUTS = {
    "10 x 3 x 3": ((10, 3, 3), WITH_CELLS, 0),
    "10 x 3 x 3, a quarter missing": ((10, 3, 3), WITH_CELLS, 0.25),
    "30 subjects, each with 2 of 10 raters": ((30, 10, 1), TWO_WAY, 0.8),
    "20 x 4, a third missing": ((20, 4, 1), TWO_WAY, 1 / 3),
    "12 x 4 x 3, a fifth missing": ((12, 4, 3, 1), THREE_WAY, 0.2),
}
# So large that ANOVA takes its errors from its own sums of squares, and not from the likelihood.
LARGE = {
    "1,500 x 800, with 6 for each subject": ((1500, 800, 1), TWO_WAY, 1 - 6 / 800),
    "100,000 subjects, each with 2 of 10 raters": ((100_000, 10, 1), TWO_WAY, 0.8),
}
# Those of the first term, of the other factors, of the interactions, and `within`.
VARIANCES = {
    "equal": (1, 1, 1, 1),
    "a dominant subject": (10, 0.5, 0.3, 1),
    "a dominant rater": (1, 4, 0.5, 1),
    "slight effects": (1, 0.02, 0.02, 1),  # Their estimates are often 0.
}
# Variety, site and year, with about the variances of maize yields.
TRIAL = {"a": 0.5, "b": 8, "c": 0.8, "b:c": 3.6, "a:b": 0.03, "a:c": 0.08, "within": 0.8}


def labels_of(rng: Rng, shape: tuple[int, ...], missing: float) -> dict[str, np.ndarray]:
    """Where most rows are missing, every subject keeps as many as any other."""
    rows = np.arange(np.prod(shape)).reshape(shape[0] if missing > 0.5 else 1, -1)
    kept = rng.permuted(rows, axis=1)[:, : round((1 - missing) * rows.shape[1])]
    return dict(zip("abc", np.unravel_index(np.sort(kept, axis=None), shape)[:-1], strict=False))


def codes_of(labels: dict[str, np.ndarray], term: str) -> np.ndarray:
    columns = [labels[name] for name in term.split(":")]
    return np.ravel_multi_index(columns, [column.max() + 1 for column in columns])


def values_of(
    rng: Rng, labels: dict[str, np.ndarray], variances: dict[str, float], law: str = "normal"
) -> np.ndarray:
    """With a mean of 0."""
    values = np.zeros(len(labels["a"]))
    for term, variance in variances.items():
        codes = np.arange(values.size) if term == "within" else codes_of(labels, term)
        effects = getattr(rng, law)(size=codes.max() + 1) - (law == "exponential")
        values += variance**0.5 * effects[codes]
    return values


def truths_of(terms: list[str], name: str) -> dict[str, float]:
    first, factor, interaction, within = VARIANCES[name]
    others = {term: interaction if ":" in term else factor for term in terms[1:]}
    return {terms[0]: first, **others, "within": within}


def covers(rng: Rng, layout: str, variances: str, method: str, law: str = "normal") -> list[float]:
    """Each component, the total, the mean and three ratios; and whether there was a caution."""
    shape, terms, missing = (LAYOUTS | LARGE)[layout]
    labels, truths = labels_of(rng, shape, missing), truths_of(terms, variances)
    result = varce.fit_crossed(
        values_of(rng, labels, truths, law), labels, terms=terms, method=method
    )
    table, total = result.to_table(), sum(truths.values())
    hits = (table["low"] <= (sums := [*truths.values(), total, 0])) & (sums <= table["high"])
    relative = [term for term in truths if term == "within" or "a" in term]
    ratios = [
        (result.ratio("a"), truths["a"] / total),
        (result.ratio("a", relative), truths["a"] / sum(truths[term] for term in relative)),
        (result.ratio("b", "within"), truths["b"] / truths["within"]),
    ]
    return [*hits, *(r.low <= truth <= r.high for r, truth in ratios), bool(result.cautions)]


def trial_covers(rng: Rng, n_varieties: int, n_sites: int) -> list[float]:
    """ANOVA on variety trials, in which each variety has one year and a few neighbouring sites.

    Whether each component is covered; and whether a caution asks for REML, or blames the seeds.
    """
    variety, site, _ = np.indices((n_varieties, 4, 3)).reshape(3, -1)
    site = (site + rng.integers(n_sites, size=n_varieties)[variety]) % n_sites
    labels = {"a": variety, "b": site, "c": (variety + (rng.random(site.size) < 0.1)) % 10}
    result = varce.fit_crossed(
        values_of(rng, labels, TRIAL), labels, terms=list(TRIAL)[:-1], method="anova"
    )
    table, truths, text = result.to_table(), [*TRIAL.values()], " ".join(result.cautions)
    hits = (table["low"][:-2] <= truths) & (truths <= table["high"][:-2])
    return [*hits, 'needs method="reml"' in text, "seeds" in text]


def unequal(rng: Rng, terms: list[str]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """A small design with empty cells and lone values beside large cells, some of them far out."""
    while True:
        shape = rng.integers(
            2, 6, max(map(len, terms)) // 2 + 1 if ":" in terms[-1] else len(terms)
        )
        sizes = rng.choice([0, 0, 1, 1, 1, 2, 9], shape.prod())
        cells = np.arange(sizes.size).repeat(sizes)
        if not 6 < cells.size <= 45:
            continue
        labels = dict(zip("abc", np.unravel_index(cells, shape), strict=False))
        values = rng.normal(size=cells.size)
        for codes in (codes_of(labels, term) for term in terms):
            lone = np.bincount(codes) <= 2
            values += (rng.normal(size=lone.size) * np.where(lone, *rng.choice([0, 1, 4], 2)))[
                codes
            ]
        try:
            varce.fit_crossed(values, labels, terms=terms, method="anova")
        except ValueError:  # The terms cannot be told apart.
            continue
        return values, labels


def shortfall(rng: Rng, terms: list[str], method: str) -> list[float]:
    values, labels = unequal(rng, terms)
    best, maxima = brute_force(values, [codes_of(labels, term) for term in terms], method)
    found = varce.fit_crossed(values, labels, terms=terms, method=method)
    return [best - found.log_likelihood, maxima]


def coverage_row(
    run: Runner, count: int, layout: str, method: str, law: str = "normal"
) -> list[str]:
    found = np.array(
        [100 * run(count, covers, layout, v, method, law).mean(axis=1) for v in VARIANCES]
    )
    parts = found[:, :-6], found[:, -6], found[:, -5], found[:, -4:-1], found[:, -1]
    return [layout, *(f"{part.min():.1f} to {part.max():.1f}" for part in parts)]


def study(run: Runner, figures: Path) -> None:
    header = ["Layout", "Components", "Total", "Mean", "Ratios", "With a caution"]
    for method, count, layouts in ("reml", 1000, LAYOUTS), ("anova", 200, LAYOUTS | LARGE):
        rows = [coverage_row(run, count, layout, method) for layout in layouts]
        print_table(f"Coverage of crossed designs by {method}, %", header, rows)
    rows = [
        coverage_row(run, 300, layout, "reml", "exponential")
        for layout in ("10 x 3 x 3", "20 x 4, a third missing")
    ]
    print_table("The same with exponential effects", header, rows)
    rows = []
    for size in (500, 16), (12_000, 16):
        *hits, asks, blames = run(200, trial_covers, *size)
        rates = np.min(np.mean(hits, axis=1)), (~np.array(hits, bool) & (asks == 0)).mean(1).max()
        rows.append(
            [f"{size[0]:,}", *(f"{100 * x:.1f}" for x in (*rates, asks.mean(), blames.mean()))]
        )
    header = ["Varieties", "Least coverage", "Missed, no caution", "Needs REML", "Blames seeds"]
    print_table("ANOVA on variety trials, %", header, rows)
    rows = []
    for terms in TWO_WAY, WITH_CELLS, ["a", "b", "c"]:
        gaps, maxima = np.hstack([run(250, shortfall, terms, method) for method in ("reml", "ml")])
        counts = gaps.size, (maxima > 1).sum(), (gaps > 1e-7).sum()
        rows.append([", ".join(terms), *(f"{count:,}" for count in counts)])
    header = ["Terms", "Fits", "With several maxima", "Below brute force"]
    print_table("REML and ML on small, very unequal designs", header, rows)
