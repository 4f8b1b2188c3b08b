"""A `Generator` whose draws stay in step when their parameters change.

See "Draws that stay in step" in docs/methods/frugal.md. NumPy checks every call that is not plainly
valid, so the errors are its own. It also makes the draws whose parameters are beyond the range of
the core's samplers.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import TYPE_CHECKING, Any

import numpy as np

from varce import _core
from varce._base.types import Array

if TYPE_CHECKING:
    Generator = Any  # Its stubs have a dozen overloads for each method.
else:
    from numpy.random import Generator

_NUMBERS = (float, int, np.number)
_EXACT_COUNTS = 2**53  # The core counts in doubles.
_UNUSED = np.ones(())  # Stands for a parameter that a law lacks.
_REFUSALS = (TypeError, ValueError, OverflowError)
# The methods whose use of bits depends only on how much they draw, by the place of `size`.
_BY_LENGTH = {
    0: "random standard_cauchy standard_exponential standard_normal permutation permuted shuffle",
    1: "exponential pareto power rayleigh weibull",
    2: "gumbel laplace logistic lognormal normal uniform wald",
    3: "triangular",
}


class InStep(Generator):  # type: ignore[misc]
    """Has NumPy's laws, but an element depends only on its place and its own parameters.

    With `keyed_arrays`, the length of an array does not move the draws that follow it either.
    """

    def __init__(self, bit_generator: Any, keyed_arrays: bool = False) -> None:
        super().__init__(bit_generator)
        self._keyed_arrays, self._sampler = keyed_arrays, _core.Sampler(bit_generator)
        self._numpy = Generator(self._sampler)
        self.lengths: list[int] | None = None  # If it is a list, each array's is added to it.

    def __reduce__(self) -> tuple[Any, ...]:
        """Makes a copy give the same draws."""
        return InStep, (self.bit_generator, self._keyed_arrays)

    def spawn(self, n_children: int) -> list[InStep]:
        children: list[InStep] = super().spawn(n_children)
        for child in children:
            child._keyed_arrays, child.lengths = self._keyed_arrays, self.lengths
        return children

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        return self._draw("beta", float, size, a, b)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return self._draw("binomial", np.int64, size, n, p)

    def chisquare(self, df: Any, size: Any = None) -> Any:
        return self._draw("chisquare", float, size, df)

    def f(self, dfnum: Any, dfden: Any, size: Any = None) -> Any:
        return self._draw("f", float, size, dfnum, dfden)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        return self._draw("gamma", float, size, shape, scale)

    def geometric(self, p: Any, size: Any = None) -> Any:
        return self._draw("geometric", np.int64, size, p)

    def hypergeometric(self, ngood: Any, nbad: Any, nsample: Any, size: Any = None) -> Any:
        return self._draw("hypergeometric", np.int64, size, ngood, nbad, nsample)

    def logseries(self, p: Any, size: Any = None) -> Any:
        return self._draw("logseries", np.int64, size, p)

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return self._draw("negative_binomial", np.int64, size, n, p)

    def noncentral_chisquare(self, df: Any, nonc: Any, size: Any = None) -> Any:
        return self._draw("noncentral_chisquare", float, size, df, nonc)

    def noncentral_f(self, dfnum: Any, dfden: Any, nonc: Any, size: Any = None) -> Any:
        return self._draw("noncentral_f", float, size, dfnum, dfden, nonc)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        return self._draw("poisson", np.int64, size, lam)

    def standard_t(self, df: Any, size: Any = None) -> Any:
        return self._draw("standard_t", float, size, df)

    def vonmises(self, mu: Any, kappa: Any, size: Any = None) -> Any:
        return self._draw("vonmises", float, size, mu, kappa)

    def zipf(self, a: Any, size: Any = None) -> Any:
        return self._draw("zipf", np.int64, size, a)

    def standard_gamma(
        self, shape: Any, size: Any = None, dtype: Any = np.float64, out: Any = None
    ) -> Any:
        if dtype is np.float64 and out is None:
            return self._draw("standard_gamma", float, size, shape)
        shape = np.array(shape, subok=True) if out is not None else shape  # `out` may overwrite it.
        drawn = self._numpy.standard_gamma(shape, size, dtype, out)
        if not isinstance(drawn, np.ndarray):
            return float(np.dtype(dtype).type(self.standard_gamma(shape)))
        drawn[...] = self.standard_gamma(shape, drawn.shape)
        return drawn

    def integers(
        self,
        low: Any,
        high: Any = None,
        size: Any = None,
        dtype: Any = np.int64,
        endpoint: bool = False,
    ) -> Any:
        drawn = self._keyed().integers(low, high, size, dtype, endpoint)
        if not isinstance(drawn, np.ndarray) or not drawn.ndim:
            return drawn  # One draw rises with the first bits of its key.
        key, bounds = self._sampler.take_key(), (0, low) if high is None else (low, high)
        first, last = map(np.asarray, bounds if drawn.size else (0, 0))
        whole = first.dtype.kind in "iu" and last.dtype.kind in "iu"
        if whole and np.broadcast(first, last, drawn).shape == drawn.shape:  # NumPy is laxer.
            first, spans = first.astype(np.uint64), np.empty(drawn.shape, np.uint64)
            np.subtract(last.astype(np.uint64), first, out=spans)  # Negative bounds wrap around.
            spans -= np.uint64(not endpoint)
            _core.fill_bounded(key, spans.reshape(-1))
            drawn[...] = (spans + first).astype(drawn.dtype)
        return self._noted(drawn)

    def choice(
        self,
        a: Any,
        size: Any = None,
        replace: bool = True,
        p: Any = None,
        axis: int = 0,
        shuffle: bool = True,
    ) -> Any:
        generator: Any = super() if replace else self._keyed()  # The first calls our methods.
        return generator.choice(a, size, replace, p, axis, shuffle)

    def dirichlet(self, alpha: Any, size: Any = None) -> Any:
        drawn = self._keyed().dirichlet(alpha, size)
        logs, shapes = np.empty_like(drawn), np.asarray(alpha, float)
        if self._filled("log_gamma", logs, [shapes]) and shapes.any():
            with np.errstate(under="ignore"):
                np.exp(logs - logs.max(axis=-1, keepdims=True), out=drawn)
                drawn /= drawn.sum(axis=-1, keepdims=True)
        return self._noted(drawn)

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        drawn = self._keyed().multinomial(n, pvals, size)
        masses = np.array(pvals, float)
        masses[..., -1] = np.maximum(1 - masses[..., :-1].sum(axis=-1), 0)  # As NumPy has it.
        return self._shared_out(drawn, masses, replace=True)

    def multivariate_hypergeometric(
        self, colors: Any, nsample: Any, size: Any = None, method: str = "marginals"
    ) -> Any:
        drawn = self._keyed().multivariate_hypergeometric(colors, nsample, size, method)
        return self._shared_out(drawn, np.asarray(colors, float), replace=False)

    def _draw(self, law: str, dtype: Any, size: Any, *parameters: Any) -> Any:
        if size is None and (number := self._sampler.one(law, parameters, self._numpy)) is not None:
            return number
        with suppress(*_REFUSALS):  # NumPy then words the error.
            shape = np.broadcast(*parameters).shape
            getattr(self._numpy, law)(*parameters, (0, *shape))
            drawn = np.empty(shape if size is None else size, dtype)
            if self._filled(law, drawn, [np.asarray(each, float) for each in parameters]):
                return drawn.item() if size is None and not shape else self._noted(drawn)
        return getattr(self._keyed(), law)(*parameters, size)

    def _filled(self, law: str, drawn: Array, parameters: list[Array]) -> bool:
        """Whether the core could fill the array."""
        operands = [drawn, *parameters, _UNUSED, _UNUSED][:4]
        flags: Any = ["external_loop", "buffered", "zerosize_ok"]
        access: Any = [["writeonly", "no_broadcast"], *[["readonly", "aligned"]] * 3]
        key = self._sampler.take_key()
        with np.nditer(operands, flags, access, order="C") as chunks:
            return all(_core.fill_variates(law, key, chunks.iterindex, *each) for each in chunks)

    def _shared_out(self, drawn: Array, masses: Array, replace: bool) -> Array:
        """Returns NumPy's counts drawn again, category by category, with the same totals."""
        totals, key = drawn.sum(axis=-1).reshape(-1), self._sampler.take_key()
        if drawn.size and totals.max() < _EXACT_COUNTS:
            later = np.zeros_like(masses)
            later[..., :-1] = masses[..., :0:-1].cumsum(axis=-1)[..., ::-1]
            rows = drawn.reshape(totals.size, -1)
            own, later = (
                np.broadcast_to(x, drawn.shape).reshape(rows.shape) for x in (masses, later)
            )
            _core.fill_shares(key, replace, totals, own, later, rows)
        return self._noted(drawn)

    def _keyed(self) -> Any:
        """Returns a plain generator for one call, which takes one number from this one's stream."""
        self._sampler.restart()
        return self._numpy

    def _noted(self, drawn: Any) -> Any:
        if self.lengths is not None and isinstance(drawn, np.ndarray):
            self.lengths.append(drawn.size)
        return drawn


def _by_length(name: str, place_of_size: int) -> Callable[..., Any]:
    """Returns a method that gives NumPy's own draws, from a key where arrays are keyed."""
    plain = getattr(Generator, name)

    @wraps(plain)
    def method(self: InStep, *args: Any, **options: Any) -> Any:
        if not self._keyed_arrays:
            return self._noted(plain(self, *args, **options))
        if len(args) > place_of_size or (options and options.get("size") is not None):
            return plain(self._keyed(), *args, **options)
        for parameter in (*args, *options.values()) if options else args:
            if not isinstance(parameter, _NUMBERS):
                return plain(self._keyed(), *args, **options)
        return plain(self, *args, **options)

    return method


for _place, _names in _BY_LENGTH.items():
    for _name in _names.split():
        setattr(InStep, _name, _by_length(_name, _place))
