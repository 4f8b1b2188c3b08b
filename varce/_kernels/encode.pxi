# Numbers labels 0, 1, 2, ... in order of first appearance, through a hash table.

cdef enum:
    KEYS = 64  # Keys hashed, and their slots prefetched, before any is looked up.


cdef struct Slot:
    uint64_t digest  # One-to-one for keys of up to 8 bytes.
    int64_t number  # The code plus 1. 0 marks a free slot.


cdef struct Encoder:
    const uint8_t* keys
    Py_ssize_t width
    int64_t* codes
    int64_t* first_rows
    Slot* slots
    size_t capacity
    size_t count


cdef inline uint64_t digest_of(const uint8_t* key, Py_ssize_t width) noexcept nogil:
    cdef uint64_t word = 0, digest = 0
    cdef Py_ssize_t i = 0
    while i + 8 <= width:
        memcpy(&word, key + i, 8)
        digest = scramble(digest ^ word)
        i += 8
    word = 0
    while i < width:
        word = word << 8 | key[i]
        i += 1
    return scramble(digest ^ word)


cdef int grow_slots(Encoder* e) noexcept nogil:
    cdef size_t i, j, capacity = max(2 * e.capacity, <size_t>4096)
    cdef Slot* slots = <Slot*>calloc(capacity, sizeof(Slot))
    if slots == NULL:
        return VARCE_NO_MEMORY
    for i in range(e.capacity):
        if e.slots[i].number:
            j = e.slots[i].digest & (capacity - 1)
            while slots[j].number:
                j = (j + 1) & (capacity - 1)
            slots[j] = e.slots[i]
    free(e.slots)
    e.slots, e.capacity = slots, capacity
    return VARCE_OK


cdef inline int64_t code_for(Encoder* e, Py_ssize_t row, uint64_t digest) noexcept nogil:
    cdef size_t i = digest & (e.capacity - 1)
    cdef int64_t code
    while e.slots[i].number:
        code = e.slots[i].number - 1
        if e.slots[i].digest == digest and (
            e.width <= 8
            or memcmp(e.keys + row * e.width, e.keys + e.first_rows[code] * e.width, e.width) == 0
        ):
            return code
        i = (i + 1) & (e.capacity - 1)
    e.first_rows[e.count] = row
    e.count += 1
    e.slots[i] = Slot(digest, e.count)
    return e.count - 1


cdef int encode_rows(Encoder* e, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef uint64_t[KEYS] digests
    cdef Py_ssize_t i, n
    while start < stop:
        n = min(stop - start, <Py_ssize_t>KEYS)
        if 2 * (e.count + n) > e.capacity and grow_slots(e) != VARCE_OK:
            return VARCE_NO_MEMORY
        for i in range(n):
            digests[i] = digest_of(e.keys + (start + i) * e.width, e.width)
            prefetch(e.slots, (digests[i] & (e.capacity - 1)) * sizeof(Slot))
        for i in range(n):
            e.codes[start + i] = code_for(e, start + i, digests[i])
        start += n
    return VARCE_OK


def encode(
    const uint8_t[:, ::1] keys not None,
    int64_t[::1] codes not None,
    int64_t[::1] first_rows not None,
):
    """Give each row of bytes a code, and each code its first row. Returns the number of codes."""
    cdef Py_ssize_t start = 0, stop, length = keys.shape[0]
    cdef int status
    if codes.shape[0] != length or first_rows.shape[0] != length:
        raise ValueError("the arrays differ in length")
    if length == 0 or keys.shape[1] == 0:
        raise ValueError("there are no keys")
    cdef Encoder e = Encoder(&keys[0, 0], keys.shape[1], &codes[0], &first_rows[0], NULL, 0, 0)
    try:
        while start < length:
            stop = min(start + (1 << 20), length)
            with nogil:
                status = encode_rows(&e, start, stop)
            require(status)
            PyErr_CheckSignals()
            start = stop
    finally:
        free(e.slots)
    return e.count
