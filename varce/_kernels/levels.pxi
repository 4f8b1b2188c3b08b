# Passes over the groups of one level of a nested design. See docs/methods/nested.md.
# Groups lie in the order of their parents, and those of parent j begin at `starts[j]`.

cdef extern from *:
    # A product is logged once it is this large, which saves most of the logarithms.
    const double LARGE_PRODUCT "1e100"


cdef struct Node:
    double weight, mean  # The precision of a group's mean, in units of 1 / within, and that mean.


cdef struct Posterior:
    double mean, variance  # Of a group's true mean, given all the data.


cdef struct LevelSums:
    # The fields of the Python record of this name, which explains them.
    double squares, expected, variance, fourth_powers, squared_variances


cdef int check_level(
    const int64_t[::1] starts, const double[:, ::1] groups, const double[:, ::1] above
) except -1:
    if starts.shape[0] != above.shape[0] + 1 or (groups.shape[1], above.shape[1]) != (2, 2):
        raise ValueError("a level needs a start for each parent, and two numbers for each group")
    return check_starts(starts, groups.shape[0])


cdef inline double inner_part(
    const Node* nodes, const double* parts, double noise, Py_ssize_t i
) noexcept nogil:
    return parts[i] if parts != NULL else noise / nodes[i].weight if noise else 0


def summarise_runs(
    const double[::1] values not None,
    const int64_t[::1] starts not None,
    double[:, ::1] out not None,
):
    """Fills the innermost groups' nodes: their sizes, and their means less the first value."""
    cdef Py_ssize_t i, j
    cdef double first, total, size
    check_starts(starts, values.shape[0])
    if (out.shape[0], out.shape[1]) != (starts.shape[0] - 1, 2):
        raise ValueError("the arrays differ in length")
    with nogil:
        for j in range(out.shape[0]):
            first, total, size = values[starts[j]], 0, starts[j + 1] - starts[j]
            for i in range(starts[j] + 1, starts[j + 1]):
                total += values[i] - first
            out[j, 0], out[j, 1] = size, (first - values[0]) + total / size


def rise(
    const int64_t[::1] starts not None,
    const double[:, ::1] groups not None,
    double ratio,
    double[:, ::1] above not None,
):
    """Fills the parents' nodes from the groups'. Returns this level's part of Lambda and of Q."""
    check_level(starts, groups, above)
    cdef const Node* nodes = <const Node*>&groups[0, 0]
    cdef double inflation, u, gap, first, weight, shift, product = 1, logs = 0, squares = 0
    cdef Py_ssize_t i, j
    with nogil:
        for j in range(above.shape[0]):
            first, weight, shift = nodes[starts[j]].mean, 0, 0
            for i in range(starts[j], starts[j + 1]):
                inflation = 1 + ratio * nodes[i].weight
                u = nodes[i].weight / inflation
                weight, shift = weight + u, shift + u * (nodes[i].mean - first)
                product *= inflation
                if unlikely(product > LARGE_PRODUCT):
                    logs, product = logs + log(product), 1
            shift /= weight
            for i in range(starts[j], starts[j + 1]):
                gap = (nodes[i].mean - first) - shift
                squares += nodes[i].weight / (1 + ratio * nodes[i].weight) * gap * gap
            above[j, 0], above[j, 1] = weight, first + shift
    return logs + log(product), squares


def descend(
    const int64_t[::1] starts not None,
    const double[:, ::1] groups not None,
    double ratio,
    const double[:, ::1] above not None,
    double[:, ::1] posteriors,
):
    """Fills the groups' posteriors from the parents', unless those are None.

    Returns the sums of z'Pz and of (z'Py)^2, which make the deviance's slope in this ratio.
    """
    check_level(starts, groups, above)
    cdef const Node* nodes = <const Node*>&groups[0, 0]
    cdef const Posterior* upper = <const Posterior*>&above[0, 0]
    cdef Posterior* out = NULL
    cdef Posterior parent
    cdef double kept, u, score, trace = 0, scores = 0
    cdef Py_ssize_t i, j
    if posteriors is not None:
        if (posteriors.shape[0], posteriors.shape[1]) != (groups.shape[0], 2):
            raise ValueError("the arrays differ in length")
        out = <Posterior*>&posteriors[0, 0]
    with nogil:
        for j in range(above.shape[0]):
            parent = upper[j]
            for i in range(starts[j], starts[j + 1]):
                kept = 1 / (1 + ratio * nodes[i].weight)
                u = kept * nodes[i].weight
                score = u * (nodes[i].mean - parent.mean)
                trace += u * (1 - u * parent.variance)
                scores += score * score
                if out != NULL:
                    out[i].mean = parent.mean + ratio * score
                    out[i].variance = kept * (ratio + kept * parent.variance)
    return trace, scores


def sum_level(
    const int64_t[::1] starts not None,
    const double[:, ::1] groups not None,
    const double[::1] inner,
    double own,
    double noise,
    bint weighted,
    double[:, ::1] above not None,
    double[::1] above_inner not None,
):
    """Returns the sums of the groups' deviations from their parents. Unweighted groups count as 1.

    The variance of a group's mean is `own` plus its `inner` part, or if that is None, plus `noise`
    over its size. It fills in the parents' nodes and inner parts.
    """
    check_level(starts, groups, above)
    if above_inner.shape[0] != above.shape[0] or (inner is not None and len(inner) != len(groups)):
        raise ValueError("the arrays differ in length")
    cdef const Node* nodes = <const Node*>&groups[0, 0]
    cdef const double* parts = NULL
    if inner is not None:
        parts = &inner[0]
    cdef LevelSums s = LevelSums(0, 0, 0, 0, 0)
    cdef double w, v, first, weight, share, shift, spread, others, term, variance
    cdef Py_ssize_t i, j
    with nogil:
        for j in range(above.shape[0]):
            first, weight, shift, spread = nodes[starts[j]].mean, 0, 0, 0
            for i in range(starts[j], starts[j + 1]):
                w, v = nodes[i].weight if weighted else 1, own + inner_part(nodes, parts, noise, i)
                weight, shift = weight + w, shift + w * (nodes[i].mean - first)
                spread += w * w * v
            share = 1 / weight
            shift, s.variance = shift * share, s.variance + 2 * (spread * share) * (spread * share)
            spread *= share * share
            for i in range(starts[j], starts[j + 1]):
                w, v = nodes[i].weight if weighted else 1, own + inner_part(nodes, parts, noise, i)
                others, term = (weight - w) * share, (nodes[i].mean - first) - shift
                term *= w * term
                variance = w * ((2 * others - 1) * v + spread)  # The mean of `term`.
                s.squares += term
                s.expected += w * others * v
                s.variance += 2 * (2 * others - 1) * (w * v) * (w * v)
                s.fourth_powers += term * term
                s.squared_variances += variance * variance
            above[j, 0], above[j, 1], above_inner[j] = weight, first + shift, spread
    return <dict>s
