"""The peer for total indices: OpenTURNS's sparse polynomial chaos."""

from collections.abc import Sequence
from typing import Any

import numpy as np

_TERMS, _HYPERBOLIC = 300, 0.7


def chaos_indices(values: np.ndarray, inputs: np.ndarray, distributions: Sequence[Any]) -> Any:
    """Returns first-order and total indices, by LARS with corrected leave-one-out."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    kinds = {
        "uniform": lambda each: ot.Uniform(*each.support()),
        "norm": lambda each: ot.Normal(each.mean(), each.std()),
    }
    marginals, d = [kinds[each.dist.name](each) for each in distributions], len(distributions)
    order = ot.HyperbolicAnisotropicEnumerateFunction(d, _HYPERBOLIC if d > 3 else 1)
    basis = ot.OrthogonalProductPolynomialFactory(
        [ot.StandardDistributionPolynomialFactory(each) for each in marginals], order
    )
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    algorithm = ot.FunctionalChaosAlgorithm(
        ot.Sample(inputs),
        ot.Sample(values[:, None]),
        ot.JointDistribution(marginals),
        ot.FixedStrategy(basis, _TERMS),
        ot.LeastSquaresStrategy(selection),
    )
    algorithm.run()
    found = ot.FunctionalChaosSobolIndices(algorithm.getResult())
    return np.transpose([[found.getSobolIndex(i), found.getSobolTotalIndex(i)] for i in range(d)])
