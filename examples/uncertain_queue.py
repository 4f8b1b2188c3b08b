"""Input uncertainty in a queue, with a simulator that gives one run at a time.

The arrival and service rates were each estimated from 100 observations. More runs shrink the
part of the error that comes from `within`; only more observations shrink `between`.
"""

import varce

OBSERVATIONS, CUSTOMERS = 100, 50


def plausible_rates(rng):
    return rng.gamma(OBSERVATIONS, 0.7 / OBSERVATIONS), rng.gamma(OBSERVATIONS, 1 / OBSERVATIONS)


def mean_wait(rng, rates):
    arrival, service = rates
    gains = rng.exponential(1 / service, CUSTOMERS) - rng.exponential(1 / arrival, CUSTOMERS)
    wait = total = 0.0
    for gain in gains.tolist():
        total += wait
        wait = max(wait + gain, 0.0)
    return total / CUSTOMERS


result = varce.simulate(plausible_rates, mean_wait, 10_000, vectorized=False, rng=0)
low, high = result.confidence_interval()
print(f"mean wait: {result.mean:.2f}")
print(f"variance from the uncertain rates: {result.between:.2f} ({low:.2f} to {high:.2f})")
print(f"beyond {result.within / result.between:.0f} runs, the rates are the larger source of error")
