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


cdef struct Bins:
    Tails tails
    const double* z
    const double* edges
    Py_ssize_t n_draws, n_edges
    double scale
    double* scratch  # Two zeros for each draw.
    double* sums
    double* squares


cdef inline uint64_t bits_of(double x) noexcept nogil:
    cdef uint64_t bits = 0
    memcpy(&bits, &x, 8)
    return bits


cdef inline void evaluate_piece(const double* piece, double* x, Py_ssize_t n) noexcept nogil:
    cdef double[PIECE] c  # A copy, which the compiler knows that x cannot overwrite.
    cdef double t, t2, t4
    cdef Py_ssize_t i
    memcpy(c, piece, sizeof(c))
    for i in range(n):
        t = x[i] - c[0]
        t2 = t * t
        t4 = t2 * t2
        x[i] = c[1] + t * (
            (c[2] + t * c[3]) + t2 * (c[4] + t * c[5])
            + t4 * ((c[6] + t * c[7]) + t2 * (c[8] + t * c[9]))
        )


cdef inline void signed_tails(const Tails* tails, double* x, Py_ssize_t n) noexcept nogil:
    """Replace x by P(X <= x) below the split and -P(X > x) above: the smaller keeps its digits.

    x is in falling order, so that a run of them shares a piece, and is evaluated in vectors.
    """
    cdef const int64_t* octave
    cdef uint64_t shift, lead
    cdef Py_ssize_t stop, i = 0
    while i < n and x[i] >= tails.high:
        x[i] = 0
        i += 1
    while i < n and x[i] >= tails.low and x[i] > 0:
        octave = tails.octaves + 2 * (bits_of(x[i]) >> 52)
        shift, stop = octave[0] & 63, i + 1
        lead = bits_of(x[i]) >> shift
        while stop < n and bits_of(x[stop]) >> shift == lead:
            stop += 1
        if lead + <uint64_t>octave[1] < tails.n_pieces:
            evaluate_piece(tails.pieces + PIECE * (lead + <uint64_t>octave[1]), x + i, stop - i)
        else:
            x[i] = NAN
        i = stop
    while i < n and x[i] > 0 and tails.floor:
        x[i] = tails.floor * pow(x[i] / tails.low, tails.power)
        i += 1
    memset(x + i, 0, (n - i) * sizeof(double))


cdef inline Py_ssize_t tails_at(const Bins* bins, double edge, double* out) noexcept nogil:
    """Each draw's signed tail at one edge. Returns how many draws lie above the split."""
    cdef Py_ssize_t i, middle, above = 0, below = bins.n_draws
    cdef double scale = bins.scale
    for i in range(bins.n_draws):
        out[i] = (edge - bins.z[i]) / scale
    while above < below:
        middle = (above + below) // 2
        if out[middle] >= bins.tails.split:
            above = middle + 1
        else:
            below = middle
    signed_tails(&bins.tails, out, bins.n_draws)
    return above


cdef inline double squares_about(const double* x, Py_ssize_t n, double centre) noexcept nogil:
    cdef lanes d, totals = repeat(0)
    cdef Py_ssize_t i
    for i in range(n // LANES):
        d = sub(load(x + i * LANES), repeat(centre))
        totals = add(totals, mul(d, d))
    cdef double total = total_of(totals)
    for i in range(n - n % LANES, n):
        total += (x[i] - centre) * (x[i] - centre)
    return total


cdef inline void sum_bins "varce_sum_bins"(const Bins* bins) noexcept nogil:
    cdef Py_ssize_t i, j, above, was_above = 0, n = bins.n_draws
    cdef double* left = bins.scratch  # Tails at a bin's left edge, and then its probabilities.
    cdef double* right = bins.scratch + n
    for j in range(bins.n_edges + 1):
        above = tails_at(bins, bins.edges[j] if j < bins.n_edges else INFINITY, right)
        for i in range(was_above, above):
            left[i] -= 1
        for i in range(n):
            left[i] = max(right[i] - left[i], 0)
        bins.sums[j] = sum_of(left, n)
        bins.squares[j] = squares_about(left, n, bins.sums[j] / n)
        left, right, was_above = right, left, above


def bin_sums(
    const double[::1] z not None,
    double scale,
    const double[::1] edges not None,
    table,
    double[:, ::1] out not None,
):
    """Sum P(z[i] + scale * X in bin) over i, for sorted z and a positive scale.

    The two rows of `out` receive the sums, and the sums of squares about their means.
    """
    cdef const double[:, ::1] pieces = table.pieces
    cdef const int64_t[:, ::1] octaves = table.octaves
    cdef Py_ssize_t n = edges.shape[0]
    if n == 0 or z.shape[0] == 0 or (out.shape[0], out.shape[1]) != (2, n + 1):
        raise ValueError("the arrays do not match")
    if pieces is None or pieces.shape[0] == 0 or pieces.shape[1] != PIECE:
        raise ValueError("the table has no pieces")
    if octaves is None or (octaves.shape[0], octaves.shape[1]) != (EXPONENTS, 2):
        raise ValueError("the table has no index")
    cdef Tails tails = Tails(
        &pieces[0, 0], pieces.shape[0], &octaves[0, 0],
        table.low, table.split, table.high, table.floor, table.power,
    )
    cdef double[::1] scratch = np.zeros(2 * z.shape[0])
    cdef Bins bins = Bins(
        tails, &z[0], &edges[0], z.shape[0], n, scale, &scratch[0], &out[0, 0], &out[1, 0]
    )
    with nogil:
        if avx2_in_use:
            sum_bins_avx2(&bins)
        else:
            sum_bins(&bins)
