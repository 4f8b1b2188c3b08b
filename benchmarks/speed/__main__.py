"""Times varce beside its peers, and checks that they agree: python benchmarks/speed [part ...]"""

import argparse
import os
import platform
import re
from importlib import metadata
from pathlib import Path

import contiguous
import crossed
import distribution
import embedding
import labelled
import likelihood
import nested
import outputs
import raters
import scale
import sensitivity
import simulation
import tail
from timing import Line

PARTS = {
    module.__name__: module.lines
    for module in (
        contiguous,
        labelled,
        outputs,
        likelihood,
        nested,
        crossed,
        raters,
        sensitivity,
        simulation,
        tail,
        embedding,
        distribution,
        scale,
    )
}
PACKAGES = (
    "varce",
    "numpy",
    "scipy",
    "numba",
    "pandas",
    "polars",
    "pyarrow",
    "statsmodels",
    "mixedlm",
    "gpboost",
    "pingouin",
    "gx2",
    "SALib",
)


def version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "missing"


def cpu() -> str:
    info = Path("/proc/cpuinfo")
    found = info.exists() and re.search(r"model name\s*: (.*)", info.read_text())
    return found[1] if found else platform.processor()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    print(f"{cpu()}, {os.cpu_count()} CPUs, Python {platform.python_version()}")
    print(", ".join(f"{name} {version(name)}" for name in PACKAGES), end="")
    print(f", lme4 {likelihood.lme4_version() or 'missing'}")
    for part in parts:
        print(f"\n## {part}\n")
        for line in (Line("Work", "varce", "Against", "Ratio", "Target"), Line(*["---"] * 5)):
            print(line)
        for line in PARTS[part]():
            print(line, flush=True)


if __name__ == "__main__":
    main()
