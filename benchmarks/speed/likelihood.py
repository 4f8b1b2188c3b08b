"""REML, against lme4 and statsmodels."""

import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from timing import Line, Timed, agree, faster, missing, peer, race

import varce

LMER = """
suppressMessages(library(lme4))
n <- file.size("values") / 8
d <- data.frame(y = readBin("values", "double", n), g = factor(readBin("labels", "integer", n)))
seconds <- system.time(model <- lmer(y ~ 1 + (1 | g), d))[["elapsed"]]
cat(sprintf("%.17g", c(seconds, as.data.frame(VarCorr(model))$vcov)))
"""


def rscript(code: str, folder: str | None = None) -> str:
    command = ["Rscript", "-e", code]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout


def lme4_version() -> str | None:
    try:
        return rscript('cat(format(packageVersion("lme4")))')
    except (FileNotFoundError, subprocess.CalledProcessError):
        return None


def unequal(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Shuffled rows, in a fifth as many groups."""
    rng, k = np.random.default_rng(0), rows // 5
    labels = rng.permutation(np.concatenate([np.arange(k), rng.integers(k, size=rows - k)]))
    return rng.standard_normal(k)[labels] + rng.standard_normal(rows), labels


def ours(values: np.ndarray, labels: np.ndarray) -> Timed:
    def fit() -> list[float]:
        result = varce.fit(values, labels, method="reml")
        return [result.between, result.within]

    return race({"ours": fit}, 25)["ours"]


def against_lme4() -> Line:
    work = "REML, 1,000,000 rows in 200,000 groups"
    if not lme4_version():
        return missing(work, "lme4")
    values, labels = unequal(1_000_000)
    with tempfile.TemporaryDirectory() as folder:
        values.tofile(Path(folder, "values"))
        labels.astype(np.int32).tofile(Path(folder, "labels"))
        seconds, *answer = map(float, rscript(LMER, folder).split())
    mine, theirs = ours(values, labels), Timed("lme4", seconds, answer)
    agree(mine, theirs, 1e-4)
    return faster(work, mine, theirs, 300)


def against_statsmodels() -> Line:
    work = "REML, 10,000 rows in 2,000 groups"
    if not (statsmodels := peer("statsmodels.api")):
        return missing(work, "statsmodels")
    values, labels = unequal(10_000)

    def fit() -> list[float]:
        result = statsmodels.MixedLM(values, np.ones(values.size), labels).fit()
        return [result.cov_re[0, 0], result.scale]

    mine, theirs = ours(values, labels), race({"`MixedLM`": fit}, 2)["`MixedLM`"]
    agree(mine, theirs, 1e-3)
    return faster(work, mine, theirs, 1000)


def lines() -> Iterator[Line]:
    yield against_lme4()
    yield against_statsmodels()
