"""The risk of a hedged put, with the noise of simulated deltas taken out.

The hedger's profit varies with the market, and also because each delta is itself simulated.
Only the first is risk.
"""

import varce

problem = varce.problems.delta_hedging()
result = varce.simulate(problem.outer, problem.inner, 100_000, rng=0, workers=-1)

print(f"variance of the simulated profit: {result.total:.2f}")
print(f"of which market risk: {result.between:.3f} +/- {result.standard_error:.3f}")
print(f"with exact deltas:    {problem.truth:.3f}")
for stage in result.stages:
    print(f"{stage.n_groups:5} paths x {stage.inner_size:3} hedges -> {stage.between:.3f}")
