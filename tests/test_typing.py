"""A user's program, as mypy sees it."""

import re
from pathlib import Path

import pytest

import varce

PROGRAM = """
import numpy as np
import varce

def report(estimate: varce.Estimate) -> float:
    low, high = estimate.confidence_interval(parameter="icc")
    estimate.confidence_interval().low.upper()  # wrong
    return high - low

def widths(estimates: varce.Estimates) -> list[float]:
    interval: varce.ConfidenceInterval = estimates.confidence_interval()
    return [*estimates.confidence_interval().high.tolist(), interval[0][0], report(estimates["a"])]

one = varce.fit([1.0, 2, 3], ["a", "a", "b"], method="reml", nan_policy="omit")
report(one)
print(round(one.between, 2), one.confidence_interval().low > 0, one.summary().upper())
many = varce.fit(np.ones((4, 3, 2)))
widths(many)
print(many.between.tolist(), len(many), many.names, many[0].icc, [each.within for each in many])
one.betwen  # wrong
varce.fit([[1, 2], [3, 4]], method="REML")  # wrong
varce.fit([[1, 2], [3, 4]], nan_policy="drop")  # wrong
one.confidence_interval(parameter="ICC")  # wrong

problem = varce.problems.beta_normal()
simulated = varce.simulate(problem.outer, problem.inner, 1e4, design=varce.Frugal())
print(simulated.stages[-1].coupled, simulated.to_table()["low"])
simulated.betwen  # wrong
varce.simulate(problem.outer, problem.inner, 1e4, method="reml")  # wrong
report(varce.Study(problem.outer, 100).result())
varce.Study(problem.outer, 100).result().betwen  # wrong

nested = varce.fit_nested([1, 2], {"day": [1, 2]})
share: float = nested["day"] / nested.confidence_interval(scale="sd").high
nested.confidence_interval(scale="SD")  # wrong
varce.fit_crossed([1], [[1]]).ratio("a").high + varce.intraclass([[1]]).values[0]
varce.fit_crossed([1], [[1]], covariates=[1]).fixed_effects()["df"]
varce.Results({"a": nested})["a"].explaned  # wrong
varce.gauge_rr([1], [1]).confidence_interval(scale="percent")  # wrong
varce.sensitivity([1], [[1]])[0].confidence_interval().low.shape
varce.sensitivity([1], [[1]]).first_ordr  # wrong
indices = varce.sensitivity([1], {"a": [1]}, distributions={"a": None}, groups={"all": ["a"]})
print(indices.total_order.round(2), indices.confidence_interval(parameter="total_order").high[0])
indices.confidence_interval(parameter="total")  # wrong
"""


@pytest.mark.slow
def test_mypy_finds_the_slips_and_nothing_else(tmp_path, monkeypatch):
    api = pytest.importorskip("mypy.api")
    (tmp_path / "varce").symlink_to(Path(varce.__file__).parent)
    (tmp_path / "program.py").write_text(PROGRAM)
    monkeypatch.chdir(tmp_path)
    report, _, _ = api.run(["--strict", "--follow-imports=silent", "program.py"])
    found = {int(line) for line in re.findall(r"^program.py:(\d+): error", report, re.MULTILINE)}
    lines = enumerate(PROGRAM.splitlines(), 1)
    assert found == {number for number, line in lines if line.endswith("# wrong")}, report
