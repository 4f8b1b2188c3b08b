"""How much of the variance of X is due to Y? Here Y is Beta(4, 4), so the answer is 1/36."""

import varce


def outer(rng, k):
    return rng.beta(4, 4, k)


def inner(rng, scenarios, n):
    return rng.normal(scenarios[:, None], 0.5**0.5, (len(scenarios), n))


result = varce.simulate(outer, inner, 1_000_000, rng=0)
low, high = result.confidence_interval()
print(f"between = {result.between:.4f}, 95% interval {low:.4f} to {high:.4f}")
print(f"within  = {result.within:.4f}")
