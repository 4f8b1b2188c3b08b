# A pass over the runs in the order of one input, cut into strata of neighbours.
# The values are centred and scaled. See docs/methods/sensitivity.md.
# Uses: groups.


def sum_strata(const double[::1] values not None, const int64_t[::1] edges not None):
    """The fields of the Python record `StrataSums`.

    A lone run takes the pooled variance of the others, and is predicted to be 0.
    """
    check_starts(edges, values.shape[0])
    cdef Py_ssize_t i, n, lone = 0, count = edges.shape[0] - 1, total = values.shape[0]
    cdef double squares, raised, pooled = 0, noise = 0, errors = 0, fourths = 0
    with nogil:
        for i in range(count):
            n = edges[i + 1] - edges[i]
            if n == 1:
                lone += 1
                errors += values[edges[i]] * values[edges[i]]
                continue
            squares, raised = summarise(&values[edges[i]], n).squares, n / (n - 1.0)
            pooled += squares
            noise += raised * squares
            errors += raised * raised * squares
            fourths += squares * squares / ((n - 1.0) * (n + 1.0))
    if lone:
        noise += lone * pooled / (total - count)
    return noise / total, errors / total, fourths / max(count - lone, 1)
