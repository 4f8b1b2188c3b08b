# Passes over the runs in the order of one input, cut into strata of neighbours.
# The values are centred and scaled. See docs/methods/sensitivity.md.
# Uses: groups.


cdef struct InfluenceSums:
    double squares, cubes, fourth_powers  # Of the runs' influences.
    double noise_squares  # Over the strata, of the noise variance squared times n / (n - 1).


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


def leave_out_means(
    const double[::1] values not None, const int64_t[::1] edges not None, double[::1] out not None
):
    """Give each run the mean of the others in its stratum, or 0 if there are none."""
    check_starts(edges, values.shape[0])
    if out.shape[0] != values.shape[0]:
        raise ValueError("the arrays differ in length")
    cdef Py_ssize_t i, j, n
    cdef double mean
    with nogil:
        for i in range(edges.shape[0] - 1):
            n = edges[i + 1] - edges[i]
            mean = mean_of(summarise(&values[edges[i]], n), 0)
            for j in range(edges[i], edges[i + 1]):
                out[j] = mean - (values[j] - mean) / (n - 1) if n > 1 else 0


def sum_influences(
    const double[::1] values not None,
    const double[::1] totals not None,
    const int64_t[::1] edges not None,
    double share,
    double within,
):
    """Of each run on `between` less `share` times the total, in which its term is in `totals`."""
    check_starts(edges, values.shape[0])
    if totals.shape[0] != values.shape[0]:
        raise ValueError("the arrays differ in length")
    cdef InfluenceSums s = InfluenceSums(0, 0, 0, 0)
    cdef Group stratum
    cdef Py_ssize_t i, j
    cdef double n, mean, square, fourths, influence
    with nogil:
        for i in range(edges.shape[0] - 1):
            stratum = summarise(&values[edges[i]], edges[i + 1] - edges[i])
            n, mean, fourths = stratum.size, mean_of(stratum, 0), 0
            for j in range(edges[i], edges[i + 1]):
                square = (values[j] - mean) * (values[j] - mean)
                fourths += square * square
                influence = values[j] * values[j] - share * totals[j]
                influence -= square * n / (n - 1) if n > 1 else within
                s.squares += influence * influence
                s.cubes += influence * influence * influence
                s.fourth_powers += (influence * influence) * (influence * influence)
            if n > 1:  # From products of two different runs, which one outlier cannot inflate.
                fourths = stratum.squares * stratum.squares - fourths
                s.noise_squares += fourths * n * n / ((n - 1) * (n - 1) * ((n - 1) * (n - 1) + 2))
            else:
                s.noise_squares += within * within
    return <dict>s
