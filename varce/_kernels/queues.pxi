# Sorts groups of mixed sizes into queues, since a row is cheaper to update for many at once.
# Uses: batch, rows.

cdef enum:
    QUEUES = 32  # A size has queue size % QUEUES, and turns out any other that it finds there.
    QUEUE_LENGTH = 72  # Not a power of two, at which the queues would compete for cache lines.


cdef struct Queues:
    int64_t[QUEUES] sizes
    Py_ssize_t[QUEUES] counts
    double[QUEUES][QUEUE_LENGTH] means
    double[QUEUES][QUEUE_LENGTH] squares


cdef inline void clear_queues(Queues* queues) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(QUEUES):
        queues.sizes[i] = queues.counts[i] = 0


cdef inline int flush_queue(Queues* queues, Py_ssize_t i, Rows* rows) noexcept nogil:
    cdef Py_ssize_t count = queues.counts[i]
    if count == 0:
        return VARCE_OK
    queues.counts[i] = 0
    return put_groups(rows, queues.sizes[i], queues.means[i], queues.squares[i], count)


cdef inline int enqueue(
    Queues* queues, Rows* rows, const Batch* batch, const int64_t* sizes, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t i, k, place
    for k in range(count):
        i = <uint64_t>sizes[k] % QUEUES
        if queues.sizes[i] != sizes[k] or queues.counts[i] == QUEUE_LENGTH:
            if flush_queue(queues, i, rows) != VARCE_OK:
                return VARCE_NO_MEMORY
            queues.sizes[i] = sizes[k]
        place = queues.counts[i]
        queues.counts[i] = place + 1
        queues.means[i][place], queues.squares[i][place] = batch.means[k], batch.squares[k]
    return VARCE_OK


cdef inline int flush_queues(Queues* queues, Rows* rows) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(QUEUES):
        if flush_queue(queues, i, rows) != VARCE_OK:
            return VARCE_NO_MEMORY
    return VARCE_OK
