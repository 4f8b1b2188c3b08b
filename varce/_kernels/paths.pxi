# Passes over the rows of a nested design, which find how its columns of codes lie in each other.

cdef enum:
    MOST_LEVELS = 16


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


def find_sorted_levels(list columns, int64_t[:, :, ::1] out not None):
    """Returns the count of groups at each level, or None unless the rows' codes rise in order.

    `out` has two lines for each level, with room for every row. They get each group's first child,
    which for the last level is its first row, and its code.
    """
    cdef Py_ssize_t depth = len(columns), n = out.shape[2], start, size, found, i, j, level, row
    cdef const int64_t[::1] column
    cdef const int64_t* codes[MOST_LEVELS]
    cdef int64_t[MOST_LEVELS + 1] counts
    cdef uint64_t[CODES] changes
    cdef int32_t[CODES + 1] places
    if not 0 < depth <= MOST_LEVELS or (out.shape[0], out.shape[1]) != (depth, 2) or n < 1:
        raise ValueError("the arrays differ in length")
    views = []
    for level in range(depth):
        column = columns[level]
        if column is None or column.shape[0] != n:
            raise ValueError("the arrays differ in length")
        views.append(column)
        codes[level], counts[level] = &column[0], 1
        out[level, 0, 0], out[level, 1, 0] = 0, column[0]
    for start in range(1, n, CODES):
        size, found = min(n - start, <Py_ssize_t>CODES), 0
        memset(changes, 0, size * sizeof(uint64_t))
        for level in range(depth):
            for i in range(size):
                changes[i] |= codes[level][start + i] ^ codes[level][start + i - 1]
        for i in range(size):  # With no branch, since groups end at random.
            places[found] = <int32_t>i
            found += changes[i] != 0
        for j in range(found):
            row, level = start + places[j], 0
            while level < depth - 1 and codes[level][row] == codes[level][row - 1]:
                level += 1
            if codes[level][row] < codes[level][row - 1]:
                return None
            counts[depth] = row
            for i in range(level, depth):
                out[i, 0, counts[i]], out[i, 1, counts[i]] = counts[i + 1], codes[i][row]
                counts[i] += 1
    return [counts[level] for level in range(depth)]
