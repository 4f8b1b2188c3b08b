"""Drives a program that is not Python through CSV files, with one process for each night.

    python external_program.py FOLDER

Each call takes the values that the last batch left, and starts the next batch. Call it until it
prints the result. The simulator here is awk; a scheduler's job would take its place.
"""

import csv
import subprocess
import sys
from pathlib import Path

import varce

# Reads id, seed, load and strength, and writes id and a noisy margin.
SIMULATOR = """
BEGIN { FS = OFS = ","; OFMT = "%.17g"; print "id", "margin" }
NR > 1 { srand($2 + 0); print $1, $4 - $3 + 6 * (rand() - 0.5) }
"""


def outer(rng, k):  # between is 0.6^2 + 0.8^2 = 1.
    return {"load": rng.normal(5, 0.6, k), "strength": rng.normal(9, 0.8, k)}


folder = Path(sys.argv[1])
folder.mkdir(exist_ok=True)
asked, told = folder / "runs.csv", folder / "values.csv"
study = varce.Study(
    outer, 20_000, design=varce.Adaptive(stages=3), rng=0, checkpoint=folder / "study.sqlite"
)

if told.exists():  # Telling a file twice, after a crash, does no harm.
    with told.open(newline="") as file:
        rows = list(csv.DictReader(file))
    study.tell([int(row["id"]) for row in rows], [float(row["margin"]) for row in rows])

if runs := study.ask():
    table = runs.to_dict()
    with asked.open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([table, *zip(*table.values(), strict=True)])
    draft = told.with_suffix(".part")  # So that a half-written file is never read.
    with draft.open("w") as file:
        subprocess.run(["awk", SIMULATOR, asked], stdout=file, check=True)
    draft.replace(told)
    print(f"ran {len(runs):,} runs")
else:
    print(study.result())
