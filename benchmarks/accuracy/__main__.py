"""Measures error, bias and coverage: python benchmarks/accuracy [study ...]"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import catalogue
import columns
import covariates
import crossed
import disguises
import driven
import frugal
import layouts
import nested
import paper
import raters
import sensitivity
import simulated_tails
import studies
import tails
import totals
import truths
from runner import Runner

STUDIES = {
    "adaptive": studies.adaptive,
    "frugal": frugal.study,
    "frugal_counts": frugal.counts,
    "frugal_options": frugal.options,
    "frugal_small": frugal.small_budgets,
    "frugal_safety": frugal.safety,
    "frugal_stopping": frugal.stopping,
    "variants": studies.variants,
    "independence": studies.independence,
    "outputs": studies.outputs,
    "errors": studies.errors,
    "intervals": studies.intervals,
    "columns": columns.study,
    "nested": nested.study,
    "crossed": crossed.study,
    "covariates": covariates.coverage,
    "lme4": covariates.agreement,
    "raters": raters.study,
    "unequal_raters": raters.unequal,
    "sensitivity": sensitivity.study,
    "totals": totals.study,
    "driven": driven.study,
    "driven_stopping": driven.stopping,
    "driven_safety": driven.safety,
    "disguises": disguises.study,
    "catalogue": catalogue.study,
    "layouts": layouts.study,
    "tails": tails.study,
    "tail_errors": simulated_tails.errors,
    "tail_trust": simulated_tails.trust,
    "searle": studies.searle,
    "paper": paper.study,
    "stopping": studies.stopping,
    "truths": truths.study,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; all by default")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the replications")
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("build/accuracy"),
        help="for figures and finished replications, which are reused: empty it after a change",
    )
    options = parser.parse_args()
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"unknown studies: {', '.join(sorted(unknown))}")
    with ProcessPoolExecutor() as executor:
        run = Runner(executor, options.output / "replications", options.scale)
        for name in options.studies or STUDIES:
            STUDIES[name](run, options.output)


if __name__ == "__main__":
    main()
