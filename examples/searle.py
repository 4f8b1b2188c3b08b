"""The plain histogram, Searle's and the exact density. Give a file name to save the picture."""

import sys

import matplotlib.pyplot as plt

import varce

sizes, between = [1, 1, 1, 11, 11], 0.25
exact = varce.sampling_distribution(sizes, between)
print(f"P(estimate < 0) = {exact.cdf(0):.4f}")

ax = varce.searle_histogram(sizes, between, method="plain", rng=0).plot()
varce.searle_histogram(sizes, between, rng=0).plot(ax)
exact.plot(ax)
ax.set_title(f"Sizes {sizes}, between {between}, within 1; 2,000 draws each")

if len(sys.argv) > 1:
    plt.savefig(sys.argv[1])
else:
    plt.show()
