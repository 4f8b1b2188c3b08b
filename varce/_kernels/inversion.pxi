# The exact law of the ANOVA estimate, by inverting its moment generating function
#
#     M(t) = prod (1 - t rate_i)^(-power_i) / sqrt(h(t)),
#     h(t) = top_share + (1 - t top_rate) sum share_i / (1 - t rate_i),
#
# along a hyperbola through the saddle point. Above the real axis no factor crosses the negative
# reals, so principal logarithms give the right branch.

cdef extern from *:
    const double BEND "0.4"  # The asymptotes' slope. Below 1, a near-normal M decays along them.
    const double NEGLIGIBLE "1e-17"
    const double AGREEMENT "1e-8"  # Between two step sizes. The finer one is far closer.
    const double LOG_UNDERFLOW "-800.0"


cdef struct Law:
    const double* rates
    const double* powers
    const double* shares
    Py_ssize_t n
    double top_rate, top_share


cdef struct Saddle:
    double c
    double h  # h(c)
    double log_height  # log M(c) - c x
    double slope, curvature  # Of log M(t) - t x - log |t|.


cdef struct Contour:
    const Law* law
    Saddle saddle
    double x, bend
    bint density


cdef bint evaluate_at(const Law* law, double x, double c, Saddle* out) noexcept nogil:
    """False where M(c) does not exist."""
    cdef double gap, rate, change, h = law.top_share, h1 = 0, h2 = 0
    cdef Py_ssize_t i
    out[0] = Saddle(c, 0, -c * x, -x - 1 / c, 1 / (c * c))
    for i in range(law.n):
        gap = 1 - c * law.rates[i]
        if gap <= 0:
            return False
        rate = law.rates[i] / gap
        out.log_height -= law.powers[i] * log1p(-c * law.rates[i])
        out.slope += law.powers[i] * rate
        out.curvature += law.powers[i] * rate * rate
        change = law.shares[i] * (law.rates[i] - law.top_rate) / (gap * gap)
        h += law.shares[i] * (1 - c * law.top_rate) / gap
        h1 += change
        h2 += 2 * rate * change
    if h <= 0:
        return False
    out.h = h
    out.log_height -= 0.5 * log(h)
    out.slope -= 0.5 * h1 / h
    out.curvature += 0.5 * ((h1 / h) * (h1 / h) - h2 / h)
    return True


cdef bint find_saddle(const Law* law, double x, double side, Saddle* out) noexcept nogil:
    """Safeguarded Newton on the given side of 0. Any point near the saddle will do."""
    cdef double low = 0, high = INFINITY, y = 1, step
    for _ in range(2000):
        if not evaluate_at(law, x, side * y, out):
            high = y
        elif out.log_height < LOG_UNDERFLOW or fabs(out.slope) < 0.05 * sqrt(out.curvature):
            return True
        else:
            step = -side * out.slope / out.curvature
            low, high = (y, high) if step > 0 else (low, y)
            y += step
        if not low < y < high:
            y = 0.5 * (low + high)
    return False


cdef inline double complex log_one_minus(double complex w) noexcept nogil:
    """Accurate for small w, which a million groups multiply by a million."""
    cdef double complex out = 0
    if fabs(w.real) + fabs(w.imag) < 0.5:
        out.real = 0.5 * log1p(w.real * (w.real - 2) + w.imag * w.imag)
    else:
        out.real = log(hypot(1 - w.real, w.imag))
    out.imag = atan2(-w.imag, 1 - w.real)
    return out


cdef double complex integrand(const Contour* path, double u) noexcept nogil:
    """Relative to its size at the saddle. The imaginary part is what is summed."""
    cdef const Law* law = path.law
    cdef double c = path.saddle.c, width = 1 / sqrt(path.saddle.curvature)
    cdef double complex away = 0, velocity = 0, turn = 0, shares = 0, exponent, t
    cdef double sinh_u = sinh(u), cosh_u = cosh(u)
    cdef Py_ssize_t i
    away.real, away.imag = width * path.bend * (cosh_u - 1), width * sinh_u
    velocity.real, velocity.imag = path.bend * sinh_u, cosh_u
    t = c + away
    exponent = -path.x * away
    for i in range(law.n):
        exponent -= law.powers[i] * log_one_minus(away * (law.rates[i] / (1 - c * law.rates[i])))
        if law.shares[i]:
            shares += law.shares[i] / (1 - t * law.rates[i])
    exponent -= 0.5 * log_one_minus(
        1 - (law.top_share + (1 - t * law.top_rate) * shares) * (1 / path.saddle.h)
    )
    turn.real, turn.imag = cos(exponent.imag), sin(exponent.imag)
    if not path.density:
        velocity = velocity * (c / t)
    return exp(exponent.real) * velocity * turn


cdef double integrate(const Contour* path) noexcept nogil:
    """The trapezoid rule, halved until it settles. NaN if this contour is a poor one."""
    cdef double step = 0.125, total = 0.5, magnitude = 0.5, size = 1, previous
    cdef double complex term
    cdef Py_ssize_t i, nodes = 0
    # Straight up from any point |M| only falls, so the path may end wherever it is negligible.
    while size > NEGLIGIBLE:
        nodes += 1
        term = integrand(path, nodes * step)
        size = fabs(term.real) + fabs(term.imag)
        total += term.imag
        magnitude += size
        if not size < 1e3 * cosh(nodes * step) or nodes * step > 690:
            return NAN
    for _ in range(6):
        previous = total * step
        for i in range(nodes):
            total += integrand(path, (i + 0.5) * step).imag
        step, nodes, magnitude = 0.5 * step, 2 * nodes, 2 * magnitude
        if fabs(total * step - previous) < AGREEMENT * total * step:
            return total * step if magnitude < 1e4 * total else NAN
    return NAN


cdef double invert_at(const Law* law, double x, double side, bint density) noexcept nogil:
    cdef Contour path
    cdef double value
    path.law, path.x, path.density = law, x, density
    if not find_saddle(law, x, side, &path.saddle):
        return NAN
    if path.saddle.log_height < LOG_UNDERFLOW:
        return 0
    # exp(-t x) decays on the side of x. But many small terms act as a shift of x, and can turn it.
    path.bend = BEND if x > 0 else -BEND
    value = integrate(&path)
    if not isfinite(value):
        path.bend = -path.bend
        value = integrate(&path)
    value /= M_PI * sqrt(path.saddle.curvature) * (1 if density else fabs(path.saddle.c))
    return exp(path.saddle.log_height + log(value))


def invert(
    const double[:, ::1] terms not None,
    double top_rate,
    double top_share,
    double mean,
    const double[::1] x not None,
    bint density,
    double[::1] out not None,
):
    """The density at each x, or else the tail beyond x on the side away from the mean.

    The rows of `terms` are the rates, the powers and the shares. NaN marks a failure.
    """
    cdef Py_ssize_t i
    if terms.shape[0] != 3 or terms.shape[1] == 0 or out.shape[0] != x.shape[0]:
        raise ValueError("the arrays do not match")
    cdef Law law = Law(
        &terms[0, 0], &terms[1, 0], &terms[2, 0], terms.shape[1], top_rate, top_share
    )
    for i in range(x.shape[0]):
        with nogil:
            out[i] = invert_at(&law, x[i], 1 if x[i] > mean else -1, density)
        PyErr_CheckSignals()
