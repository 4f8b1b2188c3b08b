# Passes over the rows of a nested design, which turn several columns of codes into one.


def join_codes(list columns, list lows, list spans, int64_t[::1] keys not None):
    """Read each row's codes, less their lows, as the digits of one key."""
    cdef uint64_t[CODES] widened
    cdef const uint64_t* wide
    cdef uint64_t low, span, digit, beyond = 0
    cdef Py_ssize_t i, n, column, start = 0
    cdef Buffer codes
    cdef uint64_t* out
    buffers = [open_buffer(each, INTEGER_CODES) for each in columns]
    if not 0 < len(buffers) == len(lows) == len(spans):
        raise ValueError("each column needs a low and a span")
    for codes in buffers:
        if codes.count != keys.shape[0]:
            raise ValueError("the arrays differ in length")
    while start < keys.shape[0]:
        n, out = min(keys.shape[0] - start, <Py_ssize_t>CODES), <uint64_t*>&keys[start]
        memset(out, 0, n * sizeof(uint64_t))
        for column in range(len(buffers)):
            codes, low, span = buffers[column], <uint64_t><int64_t>lows[column], spans[column]
            wide = widened
            if codes.view.itemsize < 8:
                widen(&codes.view, start, n, widened)
            else:
                wide = <const uint64_t*>codes.data + start
            for i in range(n):
                digit = wide[i] - low
                beyond |= digit >= span
                out[i] = out[i] * span + digit
        start += n
    require(VARCE_BAD_ARGUMENT if beyond else VARCE_OK)


def find_owners(
    const int64_t[::1] keys not None,
    const int64_t[::1] outer not None,
    int64_t[::1] owners not None,
):
    """Whether each key has only one outer key. `owners` starts at -1, and is given those."""
    cdef Py_ssize_t i, n = keys.shape[0]
    cdef int64_t* owner
    if outer.shape[0] != n:
        raise ValueError("the arrays differ in length")
    for i in range(n):
        if <uint64_t>keys[i] >= <uint64_t>owners.shape[0]:
            raise Rejected(VARCE_BAD_ARGUMENT)
        if i + CELLS_AHEAD < n:
            prefetch(&owners[0], <uint64_t>keys[i + CELLS_AHEAD] * sizeof(int64_t))
        owner = &owners[keys[i]]
        if owner[0] != outer[i] and owner[0] >= 0:
            return False
        owner[0] = outer[i]
    return True
