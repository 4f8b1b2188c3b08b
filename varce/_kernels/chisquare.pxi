# Chi-square interval probabilities, from the table of polynomials in _distribution/tails.py.

cdef enum:
    PIECE = 10  # Doubles in a piece: its centre, then nine coefficients.
    EXPONENTS = 2048


cdef struct Tails:
    const double* pieces
    uint64_t n_pieces
    const int64_t* octaves  # For each binary exponent, a shift and a base.
    double low, split, high
    double floor, power  # Below `low`, the lower tail is floor * (x / low)^power.


cdef inline double signed_tail(const Tails* tails, double x) noexcept nogil:
    """P(X <= x) below the split and -P(X > x) above it: the smaller, which keeps its digits."""
    cdef uint64_t bits = 0, index
    cdef const int64_t* octave
    cdef const double* c
    cdef double t, t2, t4
    if not 0 < x < tails.high:
        return 0
    if x < tails.low:
        return tails.floor * pow(x / tails.low, tails.power) if tails.floor else 0
    memcpy(&bits, &x, 8)
    octave = tails.octaves + 2 * (bits >> 52)
    index = (bits >> (octave[0] & 63)) + <uint64_t>octave[1]
    if index >= tails.n_pieces:
        return NAN
    c = tails.pieces + PIECE * index
    t = x - c[0]
    t2 = t * t
    t4 = t2 * t2
    return c[1] + t * (
        (c[2] + t * c[3]) + t2 * (c[4] + t * c[5])
        + t4 * ((c[6] + t * c[7]) + t2 * (c[8] + t * c[9]))
    )


cdef inline void bins_given(
    const Tails* tails, double z, double scale, const double* edges, Py_ssize_t n, double* out
) noexcept nogil:
    """The n + 1 probabilities for one draw."""
    cdef double x, tail, previous = 0
    cdef bint above, was_above = False
    cdef Py_ssize_t j
    for j in range(n):
        x = (edges[j] - z) / scale
        tail = signed_tail(tails, x)
        above = x >= tails.split
        out[j] = max(tail - previous + (above - was_above), 0)
        previous, was_above = tail, above
    out[n] = (not was_above) - previous


def bin_sums(
    const double[::1] z not None,
    double scale,
    const double[::1] edges not None,
    table,
    double[:, ::1] out not None,
):
    """Sum P(z[i] + scale * X in bin) over i, for a positive scale.

    The rows of `out`, zeros on entry, receive: the sums; the first draw's probabilities; the sums
    of squares about those; and the last draw's probabilities.
    """
    cdef const double[:, ::1] pieces = table.pieces
    cdef const int64_t[:, ::1] octaves = table.octaves
    cdef Py_ssize_t i, j, n = edges.shape[0]
    if n == 0 or z.shape[0] == 0 or (out.shape[0], out.shape[1]) != (4, n + 1):
        raise ValueError("the arrays do not match")
    if pieces is None or pieces.shape[0] == 0 or pieces.shape[1] != PIECE:
        raise ValueError("the table has no pieces")
    if octaves is None or (octaves.shape[0], octaves.shape[1]) != (EXPONENTS, 2):
        raise ValueError("the table has no index")
    cdef Tails tails = Tails(
        &pieces[0, 0], pieces.shape[0], &octaves[0, 0],
        table.low, table.split, table.high, table.floor, table.power,
    )
    cdef double* sums = &out[0, 0]
    cdef double* first = &out[1, 0]
    cdef double* squares = &out[2, 0]
    cdef double* p = &out[3, 0]
    with nogil:
        bins_given(&tails, z[0], scale, &edges[0], n, first)
        for i in range(z.shape[0]):
            bins_given(&tails, z[i], scale, &edges[0], n, p)
            for j in range(n + 1):
                sums[j] += p[j]
                squares[j] += (p[j] - first[j]) * (p[j] - first[j])
