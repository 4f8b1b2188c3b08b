# The sums of a block of Frugal. A unit is one scenario, or two that share their random numbers.
# See docs/methods/frugal.md.
# Uses: groups.


cdef struct Unit:
    double[2] means, variances  # Of its two halves. A lone scenario fills both.
    double variance  # Of the draws that estimate its effect: for a pair, of their gaps.
    double term, level  # Its weighted terms in the estimates of `between` and of the mean.


cdef struct UnitSums:
    # The first fields of the Python record of this name, which explains them.
    double terms, term_squares, term_norm, levels, level_squares, level_cubes
    double weights, weight_squares, noise, noise_squares, noise_weight
    double term_noise, term_weight, spread


cdef Unit unit_of(
    const double* first, const double* second, Py_ssize_t n, double centre, const double* guesses,
    double weight, double* gaps,
) noexcept nogil:
    """`second` is NULL for a lone scenario. `guesses` has one for each half, less the centre."""
    cdef Group one = summarise(first, n), other = one, own = one
    cdef Unit unit
    cdef double guess = guesses[0], effect = mean_of(one, centre), level = effect - guess
    cdef Py_ssize_t j
    if second != NULL:
        for j in range(n):
            gaps[j] = (first[j] - second[j]) * M_SQRT1_2
        other, own = summarise(second, n), summarise(gaps, n)
        guess, effect = (guesses[0] - guesses[1]) * M_SQRT1_2, mean_of(own, 0)
        level = (level + mean_of(other, centre) - guesses[1]) / 2
    unit.means[0], unit.means[1] = mean_of(one, 0), mean_of(other, 0)
    unit.variances[0], unit.variances[1] = one.squares / (n - 1), other.squares / (n - 1)
    unit.variance = own.squares / (n - 1)
    unit.term = weight * ((effect - guess) * (effect + guess) - unit.variance / n)
    unit.level = weight * level
    return unit


cdef UnitSums sums_of_units(const Unit* units, const double* weights, Py_ssize_t k) noexcept nogil:
    cdef UnitSums s
    cdef double term, level, noise, weight, share, largest = 0
    cdef Py_ssize_t i
    memset(&s, 0, sizeof(s))
    for i in range(k):
        largest = max(largest, fabs(units[i].term))
    for i in range(k):
        term, level, weight = units[i].term, units[i].level, weights[i]
        noise = weight * (units[i].variances[0] + units[i].variances[1]) / 2
        share = term / largest if largest else 0  # Its own fourth power could overflow.
        s.terms += term
        s.term_squares += term * term
        s.term_norm += (share * share) * (share * share)
        s.levels += level
        s.level_squares += level * level
        s.level_cubes += level * level * level
        s.weights += weight
        s.weight_squares += weight * weight
        s.noise += noise
        s.noise_squares += noise * noise
        s.noise_weight += noise * weight
        s.term_noise += term * noise
        s.term_weight += term * weight
        s.spread += weight * units[i].variance
    s.term_norm = sqrt(s.term_norm) * largest * largest
    return s


def sum_units(
    const double[:, :, ::1] draws not None,
    double centre,
    const double[:, ::1] guesses not None,
    const double[::1] weights not None,
    double[:, ::1] units not None,
):
    """From draws of shape (units, 1 or 2, n), fill a line of `units` for each, and sum them."""
    cdef Py_ssize_t i, k = draws.shape[0], halves = draws.shape[1], n = draws.shape[2]
    cdef UnitSums sums
    if k < 1 or n < 2 or not 1 <= halves <= 2:
        raise ValueError("the core needs units of one or two halves, with two draws or more")
    if (guesses.shape[0], guesses.shape[1], weights.shape[0], units.shape[0]) != (k, halves, k, k):
        raise ValueError("the arrays differ in length")
    if units.shape[1] * sizeof(double) != sizeof(Unit):
        raise ValueError("there is no room for the units")
    cdef Unit* out = <Unit*>&units[0, 0]
    cdef double* gaps = <double*>calloc(n, sizeof(double))
    if gaps == NULL:
        raise MemoryError
    with nogil:
        for i in range(k):
            out[i] = unit_of(
                &draws[i, 0, 0], &draws[i, 1, 0] if halves == 2 else NULL, n, centre,
                &guesses[i, 0], weights[i], gaps,
            )
        sums = sums_of_units(out, &weights[0], k)
        free(gaps)
    return <dict>sums
