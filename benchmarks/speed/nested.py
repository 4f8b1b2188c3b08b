"""`fit_nested` on three levels, against lme4 and polars."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from likelihood import lme4_version, rscript
from timing import Line, Timed, agree, at_most, faster, missing, peer, race

import varce

NAMES = ("site", "day", "run")
LMER = """
suppressMessages(library(lme4))
n <- file.size("values") / 8
d <- data.frame(y = readBin("values", "double", n))
for (name in c("site", "day", "run")) d[[name]] <- factor(readBin(name, "integer", n))
seconds <- system.time(
    model <- lmer(y ~ 1 + (1 | site) + (1 | day) + (1 | run), d)
)[["elapsed"]]
found <- as.data.frame(VarCorr(model))
cat(sprintf("%.17g", c(seconds, found$vcov[match(c("site", "day", "run", "Residual"), found$grp)])))
"""


def design(
    rows: int, shuffled: bool, unique: bool = False
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Sites of 20 days of 5 runs, of 5 values on average. Labels recur unless `unique`."""
    rng, runs = np.random.default_rng(0), rows // 5
    run = rng.integers(runs, size=rows)
    run = run if shuffled else np.sort(run)
    paths = [run // 100, run // 5, run]
    values = rng.standard_normal(rows) + sum(rng.standard_normal(runs)[path] for path in paths)
    return values, dict(
        zip(NAMES, paths if unique else [run // 100, run // 5 % 20, run % 5], strict=True)
    )


def variances(values: np.ndarray, groups: Any, **options: Any) -> np.ndarray:
    return varce.fit_nested(values, groups, **options).variances


def against_lme4() -> Line:
    work = "REML, three levels, 200,000 rows"
    if not lme4_version():
        return missing(work, "lme4")
    values, groups = design(200_000, shuffled=True, unique=True)
    with tempfile.TemporaryDirectory() as folder:
        values.tofile(Path(folder, "values"))
        for name, column in groups.items():
            column.astype(np.int32).tofile(Path(folder, name))
        seconds, *answer = map(float, rscript(LMER, folder).split())
    ours = race({"ours": partial(variances, values, groups, method="reml")}, 15)["ours"]
    theirs = Timed("lme4", seconds, answer)
    agree(ours, theirs, 1e-2)
    return faster(work, ours, theirs, 200)


def group_by(frame: Any) -> float:
    """Each level's sizes and means, from which only `within` is worked out."""
    value = peer("polars").col("value")
    tables = [
        frame.group_by(NAMES[:depth]).agg(n=value.len(), mean=value.mean()) for depth in (1, 2, 3)
    ]
    squares = frame["value"].dot(frame["value"]) - (tables[-1]["n"] * tables[-1]["mean"] ** 2).sum()
    return squares / (len(frame) - len(tables[-1]))


def against_polars(shuffled: bool, unique: bool) -> Line:
    order = ("shuffled" if shuffled else "sorted") + ", unique labels" * unique
    work = f"ANOVA, three levels, 1e7 rows, {order}"
    if not (polars := peer("polars")):
        return missing(work, "polars")
    values, groups = design(10**7, shuffled, unique)
    frame = polars.DataFrame({"value": values, **groups})
    rivals = {
        "ours": lambda: variances(frame["value"], frame[NAMES])[-1],
        "polars": partial(group_by, frame),
    }
    ours, theirs = race(rivals, 5).values()
    agree(ours, theirs)
    return faster(work, ours, theirs, 3)


def against_sums() -> Iterator[Line]:
    values, groups = design(10**7, shuffled=False)
    rivals = {name: partial(variances, values, groups, method=name) for name in ("anova", "reml")}
    times = race(rivals | {"np.sum": lambda: [x.sum() for x in (values, *groups.values())]}, 5)
    for method, limit in ("anova", 6), ("reml", 40):
        work = f"`{method}`, three levels, 1e7 sorted rows, against summing the four columns"
        yield at_most(work, times[method], times["np.sum"], limit)


def growth(method: str, rows: int, shuffled: bool) -> Line:
    rivals = {
        f"{n:,} rows": partial(variances, *design(n, shuffled), method=method)
        for n in (rows, rows // 10)
    }
    work = f"`{method}`, {rows:,} rows, {'shuffled' if shuffled else 'sorted'}"
    return at_most(work, *race(rivals, 5).values(), 12)


def lines() -> Iterator[Line]:
    yield against_lme4()
    yield from against_sums()
    yield from (against_polars(*case) for case in [(False, False), (True, False), (True, True)])
    yield from (growth("anova", 10**7, shuffled) for shuffled in (False, True))
    yield growth("reml", 2 * 10**6, True)
