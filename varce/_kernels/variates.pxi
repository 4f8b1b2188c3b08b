# One draw of each law from a 64-bit seed, so that it changes little when the parameters do.
# See "Draws that stay in step" in docs/methods/frugal.md.
# Uses: counts.

cdef extern from *:
    const uint64_t GOLDEN_GAMMA "0x9E3779B97F4A7C15ULL"  # These three are SplitMix64's.
    const uint64_t FIRST_MIXER "0xBF58476D1CE4E5B9ULL"
    const uint64_t SECOND_MIXER "0x94D049BB133111EBULL"
    const double TWO_TO_63 "9223372036854775808.0"
    const double SQUEEZE "0.0331"  # Marsaglia and Tsang's.
    const double ZIGGURAT_BASE "3.6541528853610088"  # The width at which 256 layers just close.

cdef enum:
    LAYERS = 256

cdef double[LAYERS + 1] layer_widths


cdef inline uint64_t next_bits(uint64_t* state) noexcept nogil:
    state[0] += GOLDEN_GAMMA
    cdef uint64_t z = (state[0] ^ (state[0] >> 30)) * FIRST_MIXER
    z = (z ^ (z >> 27)) * SECOND_MIXER
    return z ^ (z >> 31)


cdef inline double uniform_of(uint64_t bits) noexcept nogil:
    """Returns a number strictly between 0 and 1, for which 1 - u is exact."""
    return (<int64_t>(bits >> 12) + 0.5) * DBL_EPSILON


cdef inline double next_uniform(uint64_t* state) noexcept nogil:
    return uniform_of(next_bits(state))


cdef inline double bell(double z) noexcept nogil:
    return exp(-z * z / 2)


cdef void stack_layers() noexcept nogil:
    """Covers half the bell with layers of equal area. The lowest also stands for the tail."""
    cdef double r = ZIGGURAT_BASE, area = r * bell(r) + sqrt(M_PI / 2) * erfc(r * M_SQRT1_2)
    cdef int i
    layer_widths[0], layer_widths[1], layer_widths[LAYERS] = area / bell(r), r, 0
    for i in range(2, LAYERS):
        r = layer_widths[i] = sqrt(-2 * log(area / r + bell(r)))


stack_layers()


cdef inline double next_normal(uint64_t* state) noexcept nogil:
    """By the ziggurat method, which is several times as fast as the quantile."""
    cdef uint64_t bits
    cdef double z, wide, narrow
    while True:
        bits = next_bits(state)
        wide, narrow = layer_widths[bits % LAYERS], layer_widths[bits % LAYERS + 1]
        z = (2 * uniform_of(bits) - 1) * wide
        if fabs(z) < narrow:
            return z
        if bits % LAYERS == 0:
            return copysign(normal_quantile(next_uniform(state) * erfc(narrow * M_SQRT1_2) / 2), z)
        if next_uniform(state) * (bell(narrow) - bell(wide)) < bell(z) - bell(wide):
            return z


cdef struct Gamma:
    double body, exponent  # The draw is body * exp(exponent), which a small shape can underflow.


cdef inline double boosted_gamma(uint64_t seed, double shape) noexcept nogil:
    """Returns a gamma whose shape is larger by 2, at which a proposal is seldom rejected."""
    cdef double d = shape + (2 - 1.0 / 3), c = 1 / sqrt(9 * d), z, u, t
    while True:
        z = next_normal(&seed)
        u, t = next_uniform(&seed), c * z
        if t > -1 and (
            u < 1 - SQUEEZE * (z * z) * (z * z)
            or log(u) < d * (3 * (log1p(t) - t) + t * t * (1.5 - t))
        ):
            return d * (1 + t) * (1 + t) * (1 + t)


cdef inline Gamma gamma_parts(uint64_t seed, double shape) noexcept nogil:
    cdef double exponent = log(next_uniform(&seed)) / shape
    exponent += log(next_uniform(&seed)) / (shape + 1)
    return Gamma(boosted_gamma(seed, shape), exponent)


cdef inline double gamma_draw(uint64_t seed, double shape) noexcept nogil:
    cdef double first, second
    if shape == 1:  # The same draw, with no logarithms, since NumPy is quick at this shape too.
        first = next_uniform(&seed)
        second = next_uniform(&seed)
        return boosted_gamma(seed, 1) * first * sqrt(second)
    cdef Gamma g = gamma_parts(seed, shape)
    return g.body * exp(g.exponent)


cdef double gamma_ratio(uint64_t seed, double above, double below) noexcept nogil:
    cdef Gamma g = gamma_parts(next_bits(&seed), above)
    cdef Gamma h = gamma_parts(next_bits(&seed), below)
    return g.body / h.body * exp(g.exponent - h.exponent)


cdef double beta_draw(uint64_t seed, double a, double b) noexcept nogil:
    cdef double odds = gamma_ratio(seed, a, b)
    return odds / (1 + odds) if odds < 1 else 1 - 1 / (1 + odds)


cdef double logseries_draw(uint64_t seed, double p) noexcept nogil:
    """A geometric count, whose probability of going on is 1 - (1 - p)^U."""
    cdef double stopping = exp(next_uniform(&seed) * log1p(-p))
    return 1 + floor(log(next_uniform(&seed)) / log1p(-stopping))


cdef double zipf_draw(uint64_t seed, double a) noexcept nogil:
    """By rejection from a Pareto law, which ends where an int64 does, as NumPy's draws do."""
    cdef double s = a - 1, reach = expm1(-s * log(TWO_TO_63)), at_one = expm1(-s * log(2)), x
    while True:
        x = floor(exp(-log1p(next_uniform(&seed) * reach) / s))
        if next_uniform(&seed) * x * expm1(-s * log1p(1 / x)) >= at_one:
            return x


cdef double vonmises_draw(uint64_t seed, double mu, double kappa) noexcept nogil:
    """By rejection from a wrapped Cauchy law. `drop` is 1 - cos(angle), and `best` its best fit."""
    cdef double b = 1 / (2 * kappa + hypot(2 * kappa, 1)), best = 2 * b / (1 + b), t, drop, fit
    while True:
        t = sqrt(b) * tan(M_PI * (next_uniform(&seed) - 0.5))
        drop = 2 * t * t / (1 + t * t)
        fit = (best + (1 - best) * drop) / (best * (2 - best))
        if next_uniform(&seed) <= fit * exp(kappa * (best - drop)):
            return remainder(mu + 2 * atan2(t, 1), 2 * M_PI)


cdef uint64_t bounded_draw(uint64_t seed, uint64_t most) noexcept nogil:
    """Returns a whole number from 0 to `most`, which rises with the first bits of the seed."""
    if most == UINT64_MAX:
        return next_bits(&seed)
    cdef uint64_t width = UINT64_MAX // (most + 1), drawn
    while True:
        drawn = next_bits(&seed) // width
        if drawn <= most:
            return drawn


cdef enum Family:
    GAMMA, LOG_GAMMA, CHISQUARE, BETA, F, STUDENT, NONCENTRAL_CHISQUARE, NONCENTRAL_F, VONMISES
    POISSON, BINOMIAL, NEGATIVE_BINOMIAL, HYPERGEOMETRIC, GEOMETRIC, LOGSERIES, ZIPF  # Counts.

cdef dict LAWS = {
    "gamma": GAMMA, "standard_gamma": GAMMA, "log_gamma": LOG_GAMMA, "chisquare": CHISQUARE,
    "beta": BETA, "f": F, "standard_t": STUDENT, "noncentral_chisquare": NONCENTRAL_CHISQUARE,
    "noncentral_f": NONCENTRAL_F, "vonmises": VONMISES, "poisson": POISSON, "binomial": BINOMIAL,
    "negative_binomial": NEGATIVE_BINOMIAL, "hypergeometric": HYPERGEOMETRIC,
    "geometric": GEOMETRIC, "logseries": LOGSERIES, "zipf": ZIPF,
}


cdef inline double variate(Family law, uint64_t seed, double a, double b, double c) noexcept nogil:
    """The parameters are in NumPy's order, and 1 where the law has no more."""
    cdef double u = uniform_of(seed)
    cdef Gamma g
    if law == GAMMA:
        return b * gamma_draw(seed, a)
    if law == POISSON:
        return poisson_quantile(a, u)
    if law == BINOMIAL:
        return binomial_quantile(trunc(a), b, u)
    if law == HYPERGEOMETRIC:
        return hypergeometric_quantile(trunc(a), trunc(b), trunc(c), u)
    if law == GEOMETRIC:
        return 1 + floor(log1p(-u) / log1p(-a))
    if law == NEGATIVE_BINOMIAL:
        return poisson_quantile(gamma_draw(seed, a) * (1 - b) / b, u)
    if law == LOG_GAMMA:
        g = gamma_parts(seed, a)
        return log(g.body) + g.exponent
    if law == CHISQUARE:
        return 2 * gamma_draw(seed, a / 2)
    if law == NONCENTRAL_CHISQUARE:
        return 2 * gamma_draw(seed, a / 2 + poisson_quantile(b / 2, u))
    if law == BETA:
        return beta_draw(seed, a, b)
    if law == F:
        return gamma_ratio(seed, a / 2, b / 2) * b / a
    if law == NONCENTRAL_F:
        return gamma_ratio(seed, a / 2 + poisson_quantile(c / 2, u), b / 2) * b / a
    if law == STUDENT:
        g = gamma_parts(seed, a / 2)
        return normal_quantile(u) * sqrt(a / 2 / g.body) * exp(-g.exponent / 2)
    if law == LOGSERIES:
        return logseries_draw(seed, a)
    return zipf_draw(seed, a) if law == ZIPF else vonmises_draw(seed, a, b)
