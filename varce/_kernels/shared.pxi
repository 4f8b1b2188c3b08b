# Small helpers that belong to no one job.

cdef enum:
    LANES = 4
    LOOK_AHEAD = 2048  # Bytes between a load and its prefetch.
    CELLS_AHEAD = 16  # Rows between the prefetch of a table's cell and its use.
    CODES = 1024  # Codes widened at a time.

cdef extern from *:
    const double MAX_VALUES "9007199254740992.0"  # Counts are doubles, exact up to 2^53.
    # Stands in for a square that underflowed, so that tiny data cannot pass for constant data.
    const double FAINT "1e-280"

FAINT_SQUARES = FAINT

cdef bint avx2_in_use = cpu_has_avx2()


def use_avx2(bint wanted):
    """Choose a path, so that tests can compare the two. Returns whether AVX2 is now in use."""
    global avx2_in_use
    avx2_in_use = wanted and cpu_has_avx2()
    return avx2_in_use


cdef inline double square(double x) noexcept nogil:
    return x * x + (FAINT if x != 0 else 0.0)


cdef inline double sum_of(const double* x, Py_ssize_t n) noexcept nogil:
    cdef lanes even = repeat(0), odd = repeat(0)  # Two, so that no addition waits for the last.
    cdef Py_ssize_t i = 0
    while i + 2 * LANES <= n:
        even, odd = add(even, load(x + i)), add(odd, load(x + i + LANES))
        i += 2 * LANES
    even = add(even, odd)
    cdef double total = total_of(even)
    while i < n:
        total += x[i]
        i += 1
    return total


cdef inline double dot_product(const double* x, const double* y, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i = 0
    cdef double total = 0
    cdef lanes sums = repeat(0)
    while i + 4 <= n:
        sums = add(sums, mul(load(x + i), load(y + i)))
        i += 4
    while i < n:
        total += x[i] * y[i]
        i += 1
    return total + total_of(sums)


cdef inline void subtract_multiple(
    double* out, double factor, const double* x, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] -= factor * x[i]


cdef inline double* multiply(
    const double* x, const double* y, Py_ssize_t n, double* out
) noexcept nogil:
    """Returns the end of the products."""
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = x[i] * y[i]
    return out + n


cdef int check_starts(const int64_t[::1] starts, Py_ssize_t length) except -1:
    """Checks that the starts cut so many items into runs, none of them empty."""
    cdef Py_ssize_t j, count = starts.shape[0] - 1
    cdef bint wrong = count < 1 or starts[0] != 0 or starts[count] != length
    for j in range(count):
        wrong |= starts[j + 1] <= starts[j]
    return require(VARCE_BAD_ARGUMENT if wrong else VARCE_OK)


cdef inline uint64_t scramble(uint64_t key) noexcept nogil:
    key = (key ^ (key >> 32)) * 0x9E3779B97F4A7C15ULL
    return key ^ (key >> 32)


cdef const char* INTEGER_CODES = "bBhHiIlLqQ"


ctypedef fused integer:
    int8_t
    uint8_t
    int16_t
    uint16_t
    int32_t
    uint32_t
    uint64_t


cdef inline void widen_as(const integer* codes, Py_ssize_t n, uint64_t* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = <uint64_t>codes[i]


cdef void widen(
    const Py_buffer* codes, Py_ssize_t start, Py_ssize_t n, uint64_t* out
) noexcept nogil:
    """Copy n integer codes of fewer than 64 bits, modulo 2^64."""
    cdef const void* data = <const char*>codes.buf + start * codes.itemsize
    cdef bint has_sign = codes.format[codes.format[1] != 0] >= b"a"  # After any byte order.
    if codes.itemsize == 4 and has_sign:
        widen_as(<const int32_t*>data, n, out)
    elif codes.itemsize == 4:
        widen_as(<const uint32_t*>data, n, out)
    elif codes.itemsize == 2 and has_sign:
        widen_as(<const int16_t*>data, n, out)
    elif codes.itemsize == 2:
        widen_as(<const uint16_t*>data, n, out)
    elif has_sign:
        widen_as(<const int8_t*>data, n, out)
    else:
        widen_as(<const uint8_t*>data, n, out)
