# Passes over arrays of integers: group sizes and label codes.

cdef enum:
    STRIDE = 256  # Sizes summed at a time.


cdef Py_ssize_t list_runs(
    const integer* codes, Py_ssize_t n, int64_t* sizes, integer* heads, Py_ssize_t room
) noexcept nogil:
    cdef Py_ssize_t start, i = 0, count = 0
    cdef integer head
    while i < n:
        if count == room:
            return -1
        start, head = i, codes[i]
        while i + 4 <= n and not (
            (codes[i] ^ head) | (codes[i + 1] ^ head)
            | (codes[i + 2] ^ head) | (codes[i + 3] ^ head)
        ):
            prefetch(codes + i, LOOK_AHEAD)
            i += 4
        prefetch(codes + i, LOOK_AHEAD)
        while i < n and codes[i] == head:
            i += 1
        sizes[count], heads[count] = i - start, head
        count += 1
    return count


def find_runs(codes, int64_t[::1] sizes not None, heads):
    """Give the length and the code of each run of equal codes, and return their number.

    That is -1 if there is no room for them all. `heads` has the type of `codes`.
    """
    cdef Buffer c = open_buffer(codes, INTEGER_CODES), h = open_buffer(heads, INTEGER_CODES)
    cdef Py_ssize_t count, room = sizes.shape[0], item = c.view.itemsize
    if h.count != room or room == 0 or h.view.itemsize != item or h.view.readonly:
        raise ValueError("the arrays differ in length or in type")
    cdef int64_t* out = &sizes[0]
    with nogil:
        if item == 8:
            count = list_runs(<const uint64_t*>c.data, c.count, out, <uint64_t*>h.data, room)
        elif item == 4:
            count = list_runs(<const uint32_t*>c.data, c.count, out, <uint32_t*>h.data, room)
        elif item == 2:
            count = list_runs(<const uint16_t*>c.data, c.count, out, <uint16_t*>h.data, room)
        else:
            count = list_runs(<const uint8_t*>c.data, c.count, out, <uint8_t*>h.data, room)
    return count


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
