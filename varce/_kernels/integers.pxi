# Passes over arrays of integers: group sizes and label codes.

cdef enum:
    CODES = 1024  # Codes widened at a time.
    STRIDE = 256  # Sizes summed at a time.


ctypedef fused integer:
    int8_t
    uint8_t
    int16_t
    uint16_t
    int32_t
    uint32_t
    uint64_t


cdef inline void widen_as(
    const integer* codes, Py_ssize_t n, uint64_t low, uint64_t* out
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = <uint64_t>codes[i] - low


cdef void widen(
    const Py_buffer* codes, Py_ssize_t start, Py_ssize_t n, uint64_t low, uint64_t* out
) noexcept nogil:
    """Copy n integer codes of any width, less `low` and modulo 2^64."""
    cdef const void* data = <const char*>codes.buf + start * codes.itemsize
    cdef bint has_sign = codes.format[codes.format[1] != 0] >= b"a"  # After any byte order.
    if codes.itemsize == 8:
        widen_as(<const uint64_t*>data, n, low, out)
    elif codes.itemsize == 4 and has_sign:
        widen_as(<const int32_t*>data, n, low, out)
    elif codes.itemsize == 4:
        widen_as(<const uint32_t*>data, n, low, out)
    elif codes.itemsize == 2 and has_sign:
        widen_as(<const int16_t*>data, n, low, out)
    elif codes.itemsize == 2:
        widen_as(<const uint16_t*>data, n, low, out)
    elif has_sign:
        widen_as(<const int8_t*>data, n, low, out)
    else:
        widen_as(<const uint8_t*>data, n, low, out)


cdef struct Survey:
    uint64_t total  # Modulo 2^64.
    uint64_t bound  # At least each size less 1, which is huge for a size below 1.
    uint64_t differences  # From the first size.


cdef inline Survey survey_of(const int64_t* sizes, Py_ssize_t n) noexcept nogil:
    cdef Survey survey = Survey(0, 0, 0)
    cdef Py_ssize_t i
    for i in range(n):
        survey.total += sizes[i]
        survey.bound |= <uint64_t>sizes[i] - 1
        survey.differences |= sizes[i] ^ sizes[0]
    return survey


def survey_sizes(sizes):
    """(their sum, whether they are all equal). The sum is None if some are below 1, or vast."""
    cdef Buffer buffer = open_sizes(sizes)
    cdef Survey survey
    with nogil:
        survey = survey_of(<const int64_t*>buffer.data, buffer.count)
    cdef bint safe = (survey.bound + 1.0) * buffer.count < MAX_VALUES
    return survey.total if safe else None, buffer.count > 0 and survey.differences == 0


cdef inline Py_ssize_t fill_block(
    const int64_t* sizes, Py_ssize_t count, int64_t most, int64_t* filled
) noexcept nogil:
    """How many groups fit in a block, of which there is at least one. Sets their total size."""
    cdef Py_ssize_t i = 1
    cdef int64_t total = sizes[0]
    cdef Survey ahead
    while i + STRIDE <= count and total < most:
        ahead = survey_of(sizes + i, STRIDE)
        if ahead.bound >= <uint64_t>most or <int64_t>ahead.total > most - total:
            break
        total += ahead.total
        i += STRIDE
    while i < count and 1 <= sizes[i] <= most - total:
        total += sizes[i]
        i += 1
    filled[0] = total
    return i


def cut_blocks(sizes, int64_t most):
    """Cut groups into blocks of at most `most` values; a longer group is a block by itself.

    Returns the (group, value) index at which each block starts, and at which the last ends.
    """
    cdef Buffer buffer = open_sizes(sizes)
    cdef const int64_t* size = <const int64_t*>buffer.data
    cdef Py_ssize_t i = 0
    cdef int64_t position = 0, filled = 0
    cuts = [(0, 0)]
    most = max(min(most, <int64_t>MAX_VALUES), 0)
    while i < buffer.count:
        if not 1 <= size[i] <= <int64_t>MAX_VALUES - position:
            raise Rejected(VARCE_BAD_SIZE)
        with nogil:
            i += fill_block(size + i, buffer.count - i, most, &filled)
        position += filled
        cuts.append((i, position))
    return cuts
