"""The exact distribution, with methods that are named as SciPy's are."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from varce._base import checks, storage
from varce._base.streams import draw_entropy, stream
from varce._base.types import Axes, Floats
from varce._distribution.group_sizes import Layout, ratio_of
from varce._distribution.histogram import ESTIMATE_AXIS
from varce._distribution.law import Law
from varce._input.alignment import refuse_misaligned
from varce._input.numbers import read_doubles
from varce._report.plots import axes

MAX_VARIATES = 10**10


class SamplingDistribution:
    """The distribution of the ANOVA estimate of `between`, from `sampling_distribution`.

    Parameters
    ----------
    sizes, between, within
        As in `sampling_distribution`.

    Notes
    -----
    Its methods are named as in a frozen SciPy distribution, though it has only those listed here.
    Their arguments broadcast with `between` and `within`. As in SciPy, a NaN or a probability
    outside [0, 1] gives NaN.

    Examples
    --------
    >>> print(f"{varce.sampling_distribution([5] * 6, 1.0).std():.3f}")
    0.761
    """

    def __init__(self, sizes: Any, between: Any, within: Any = 1.0) -> None:
        self._layout = Layout(sizes)
        given = read_doubles("between", between), read_doubles("within", within)
        if given[0].ndim == given[1].ndim and given[0].size == given[1].size:
            refuse_misaligned(between=between, within=within)
        self._between, self._within = (array.copy() for array in np.broadcast_arrays(*given))
        pairs = zip(self._between.ravel().tolist(), self._within.ravel().tolist(), strict=True)
        self._laws = [Law(self._layout, ratio_of(b, w), w) for b, w in pairs]

    def pdf(self, x: Any) -> Any:
        """Returns the density.

        Parameters
        ----------
        x : array_like

        Returns
        -------
        float or ndarray
        """
        return self._apply(Law.pdf, read_doubles("x", x))

    def cdf(self, x: Any) -> Any:
        """Returns P(estimate <= x). ``cdf(0)`` is the probability of a negative estimate.

        Parameters
        ----------
        x : array_like

        Returns
        -------
        float or ndarray
        """
        return self._apply(Law.cdf, read_doubles("x", x))

    def sf(self, x: Any) -> Any:
        """Returns P(estimate > x).

        Parameters
        ----------
        x : array_like

        Returns
        -------
        float or ndarray
        """
        return self._apply(Law.sf, read_doubles("x", x))

    def ppf(self, q: Any) -> Any:
        """Returns the inverse of `cdf`.

        Parameters
        ----------
        q : array_like

        Returns
        -------
        float or ndarray
        """
        return self._apply(Law.ppf, read_doubles("q", q))

    def isf(self, q: Any) -> Any:
        """Returns the inverse of `sf`.

        Parameters
        ----------
        q : array_like

        Returns
        -------
        float or ndarray
        """
        return self._apply(Law.isf, read_doubles("q", q))

    def interval(self, confidence: Any) -> tuple[Any, Any]:
        """Returns the central range that holds the estimate with this probability.

        Parameters
        ----------
        confidence : array_like

        Returns
        -------
        low, high : float or ndarray
        """
        level = read_doubles("confidence", confidence)
        if ((level < 0) | (level > 1)).any():
            raise ValueError(f"confidence must lie between 0 and 1; got {confidence!r}")
        return self.ppf((1 - level) / 2), self.isf((1 - level) / 2)

    def mean(self) -> Any:
        """Returns `between`, since the estimate is unbiased."""
        return self._between.copy()[()]

    def median(self) -> Any:
        """Returns the value that half of the estimates lie below."""
        return self.ppf(0.5)

    def std(self) -> Any:
        """Returns the estimate's true standard error."""
        return self._within * np.sqrt(self._layout.variance(self._between / self._within))

    def var(self) -> Any:
        """Returns the square of `std`."""
        return self.std() ** 2

    def support(self) -> tuple[Any, Any]:
        """Returns the least and the greatest possible estimate."""
        return self.ppf(0), self.ppf(1)

    def rvs(self, size: int | tuple[int, ...] | None = None, *, rng: Any = None) -> Any:
        """Returns random estimates.

        Parameters
        ----------
        size : int or tuple of int, optional
        rng : optional
            Anything that `numpy.random.default_rng` accepts.

        Returns
        -------
        float or ndarray
        """
        shape = self._between.shape
        if size is not None:
            lengths = size if isinstance(size, tuple | list) else (size,)
            shape = tuple(checks.whole("size", length, 0) for length in lengths)
        checks.at_most("size", float(np.prod(shape, dtype=float)), MAX_VARIATES)
        if np.broadcast_shapes(shape, self._between.shape) != shape:
            raise ValueError(f"size {shape} does not hold the parameters' {self._between.shape}")
        generator = stream(draw_entropy(rng), ())
        return self._apply(lambda law, x: law.draw(generator, x.size), np.empty(shape))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draws the density, with the negative estimates shaded.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if self._between.ndim:
            raise ValueError("plot draws one distribution: between and within must be scalars")
        low, high = self.interval(0.998)
        x = np.linspace(low, high, 401)
        if low < 0 < high:
            x = np.union1d(x, np.linspace(low, 0, 50))
        ax, y = axes(ax), self.pdf(x)
        (line,) = ax.plot(x, y, label="exact density")
        shade: dict[str, Any] = {"color": line.get_color(), "alpha": 0.15, "linewidth": 0}
        ax.fill_between(x[x <= 0], y[x <= 0], label=f"P(negative) = {self.cdf(0):.3g}", **shade)
        ax.set(xlabel=ESTIMATE_AXIS, ylabel="density")
        ax.legend()
        return ax

    def _apply(self, function: Callable[[Law, Floats], Floats], x: Floats) -> Any:
        if not self._between.ndim:
            return function(self._laws[0], x.ravel()).reshape(x.shape)[()]
        numbers = np.arange(self._between.size).reshape(self._between.shape)
        x, which = np.broadcast_arrays(x, numbers)
        out = np.empty(x.shape)
        for number, law in enumerate(self._laws):
            out[which == number] = function(law, x[which == number])
        return out

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": storage.FORMAT,
            "sizes": self._layout.sizes.tolist(),
            "counts": self._layout.counts.tolist(),
            "between": self._between.tolist(),
            "within": self._within.tolist(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        storage.check_format(state, "the pickled SamplingDistribution")
        with storage.reading("the pickled SamplingDistribution"):
            sizes = np.repeat(state["sizes"], np.array(state["counts"], np.int64))
            SamplingDistribution.__init__(self, sizes, state["between"], state["within"])

    def __repr__(self) -> str:
        return (
            f"<SamplingDistribution: {self._layout.n_obs} values in {self._layout.n_groups} "
            f"groups, between={self._between}, within={self._within}>"
        )


def sampling_distribution(sizes: Any, between: Any, within: Any = 1.0) -> SamplingDistribution:
    """Returns the exact distribution of the ANOVA estimate of `between`, for normal data.

    Probabilities keep their relative accuracy far into both tails. The time taken grows with the
    number of distinct sizes, and not with the number of groups.

    Parameters
    ----------
    sizes : array_like
        The size of each group. For 14 groups of 9 measurements, pass ``[9] * 14``.
    between, within : float or array_like
        The true variances. `within` must be positive.

    Returns
    -------
    SamplingDistribution

    Notes
    -----
    The estimate is a weighted sum of chi-square variables, whose moment generating function is
    inverted numerically.

    References
    ----------
    The manual: docs/methods/distribution.md.

    Examples
    --------
    >>> dist = varce.sampling_distribution([1, 1, 1, 11, 11], 0.25)
    >>> print(f"{dist.cdf(0):.4f}")
    0.3014
    """
    return SamplingDistribution(sizes, between, within)
