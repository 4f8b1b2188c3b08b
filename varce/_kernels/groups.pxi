# From values to one summary for each group.

cdef enum:
    SEGMENT = 512  # Values summed about one centre, which bounds the cancellation. A power of two.


cdef struct Group:
    double size
    double first  # The mean is first + offset. Added up, they would lose the digits that matter.
    double offset
    double squares  # About the mean.


cdef inline Group group_from_sums(
    double size, double first, double total, double squares
) noexcept nogil:
    """`total` and `squares` are sums of deviations from `first`."""
    cdef double offset = total / size
    return Group(size, first, offset, squares - total * offset)


cdef inline double mean_of(Group group, double pivot) noexcept nogil:
    return (group.first - pivot) + group.offset


cdef inline void join(Group* whole, Group part) noexcept nogil:
    """Extend a group by a later part of itself."""
    cdef double gap, share
    if whole.size == 0:
        whole[0] = part
    elif part.size != 0:
        gap = (part.first - whole.first) + (part.offset - whole.offset)
        share = part.size / (whole.size + part.size)
        whole.squares += part.squares + square(gap) * whole.size * share
        whole.offset += gap * share
        whole.size += part.size


cdef inline double unless_underflowed(
    double squares, const floating* x, Py_ssize_t n
) noexcept nogil:
    """The sum of squared deviations of x, but at least FAINT unless x is constant."""
    cdef Py_ssize_t i
    if squares < FAINT:
        for i in range(1, n):
            if x[i] != x[0]:
                return FAINT
    return squares


cdef struct Sums:
    lanes totals, squares


cdef inline void start_sums(Sums* sums, const lanes* deviations) noexcept nogil:
    sums.totals, sums.squares = deviations[0], mul(deviations[0], deviations[0])


cdef inline void add_to_sums(Sums* sums, const lanes* deviations) noexcept nogil:
    sums.totals = add(sums.totals, deviations[0])
    sums.squares = add(sums.squares, mul(deviations[0], deviations[0]))


cdef inline Group summarise_segment(const floating* x, Py_ssize_t n) noexcept nogil:
    cdef double d, total, squares
    cdef lanes deviations = repeat(0)
    cdef Sums sums
    cdef Py_ssize_t i = 0
    start_sums(&sums, &deviations)
    while i + LANES <= n:
        prefetch(x + i, LOOK_AHEAD)
        deviations = sub(load(x + i), repeat(x[0]))
        add_to_sums(&sums, &deviations)
        i += LANES
    total, squares = total_of(sums.totals), total_of(sums.squares)
    while i < n:
        d = <double>x[i] - <double>x[0]
        total += d
        squares += d * d
        i += 1
    return group_from_sums(n, x[0], total, unless_underflowed(squares, x, n))


cdef inline Group summarise(const floating* x, Py_ssize_t n) noexcept nogil:
    cdef Group whole = summarise_segment(x, min(n, <Py_ssize_t>SEGMENT))
    cdef Py_ssize_t i = SEGMENT
    while i < n:
        join(&whole, summarise_segment(x + i, min(n - i, <Py_ssize_t>SEGMENT)))
        i += SEGMENT
    return whole


cdef Group* groups_of(double[:, ::1] table) except NULL:
    """A group table is an array with one Group in each row. Rows of size 0 are unused."""
    if table.shape[0] == 0 or table.shape[1] * sizeof(double) != sizeof(Group):
        raise ValueError("a group table needs four columns and at least one row")
    return <Group*>&table[0, 0]


def extend_group(double[:, ::1] table not None, values):
    """Add more values to the first group of a table."""
    cdef Group* group = groups_of(table)
    cdef Buffer x = open_reals(values)
    if x.count == 0:
        return
    with nogil:
        if x.code == b"d":
            join(group, summarise(<const double*>x.data, x.count))
        else:
            join(group, summarise(<const float*>x.data, x.count))


def join_tables(double[:, ::1] table not None, double[:, ::1] later not None):
    """Extend each group of a table by the same row of another."""
    cdef Group* wholes = groups_of(table)
    cdef const Group* parts = groups_of(later)
    cdef Py_ssize_t i
    if table.shape[0] != later.shape[0]:
        raise ValueError("the tables differ in length")
    with nogil:
        for i in range(table.shape[0]):
            join(&wholes[i], parts[i])
