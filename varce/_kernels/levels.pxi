# Passes over the groups of one level of a nested design. See "Nested designs" in docs/methods.md.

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
    const int64_t[::1] parents, const double[:, ::1] groups, const double[:, ::1] above
) except -1:
    cdef Py_ssize_t i
    cdef bint beyond = False
    if not 0 < parents.shape[0] == groups.shape[0] or (groups.shape[1], above.shape[1]) != (2, 2):
        raise ValueError("a level needs a parent and two numbers for each group")
    for i in range(parents.shape[0]):
        beyond |= <uint64_t>parents[i] >= <uint64_t>above.shape[0]
    return require(VARCE_BAD_ARGUMENT if beyond else VARCE_OK)


cdef inline double add_child(Node* parent, double weight, double mean) noexcept nogil:
    """Returns what it adds to the weighted sum of squares about the parent's mean."""
    cdef double before = parent.weight, share = weight / (before + weight), gap = mean - parent.mean
    parent.weight, parent.mean = before + weight, parent.mean + share * gap
    return before * share * gap * gap


def rise(
    const int64_t[::1] parents not None,
    const double[:, ::1] groups not None,
    double ratio,
    double[:, ::1] above not None,
):
    """Fill the parents' nodes from the groups'. Returns this level's part of Lambda and of Q."""
    check_level(parents, groups, above)
    cdef const Node* nodes = <const Node*>&groups[0, 0]
    cdef Node* upper = <Node*>&above[0, 0]
    cdef double inflation, product = 1, logs = 0, squares = 0
    cdef Py_ssize_t i
    with nogil:
        memset(upper, 0, above.shape[0] * sizeof(Node))
        for i in range(parents.shape[0]):
            inflation = 1 + ratio * nodes[i].weight
            squares += add_child(&upper[parents[i]], nodes[i].weight / inflation, nodes[i].mean)
            product *= inflation
            if product > LARGE_PRODUCT:
                logs, product = logs + log(product), 1
    return logs + log(product), squares


def descend(
    const int64_t[::1] parents not None,
    const double[:, ::1] groups not None,
    double ratio,
    const double[:, ::1] above not None,
    double[:, ::1] posteriors,
):
    """From the parents' posteriors to the groups', unless those are None.

    Returns the sums of z'Pz and of (z'Py)^2, which make the deviance's slope in this ratio.
    """
    check_level(parents, groups, above)
    cdef const Node* nodes = <const Node*>&groups[0, 0]
    cdef const Posterior* upper = <const Posterior*>&above[0, 0]
    cdef Posterior* out = NULL
    cdef Posterior parent
    cdef double kept, u, score, trace = 0, scores = 0
    cdef Py_ssize_t i
    if posteriors is not None:
        if (posteriors.shape[0], posteriors.shape[1]) != (groups.shape[0], 2):
            raise ValueError("the arrays differ in length")
        out = <Posterior*>&posteriors[0, 0]
    with nogil:
        for i in range(parents.shape[0]):
            parent, kept = upper[parents[i]], 1 / (1 + ratio * nodes[i].weight)
            u = kept * nodes[i].weight
            score = u * (nodes[i].mean - parent.mean)
            trace += u * (1 - u * parent.variance)
            scores += score * score
            if out != NULL:
                out[i].mean = parent.mean + ratio * score
                out[i].variance = kept * (ratio + kept * parent.variance)
    return trace, scores


def sum_level(
    const int64_t[::1] parents not None,
    const double[:, ::1] groups not None,
    const double[::1] variances not None,
    bint weighted,
    double[:, ::1] above not None,
    double[::1] above_variances not None,
):
    """The sums of the groups' deviations from their parents, given the variance of each mean.

    It fills in the parents' nodes, and the variances of their means. Unweighted groups count as 1.
    """
    check_level(parents, groups, above)
    if (variances.shape[0], above_variances.shape[0]) != (groups.shape[0], above.shape[0]):
        raise ValueError("the arrays differ in length")
    cdef const Node* nodes = <const Node*>&groups[0, 0]
    cdef Node* upper = <Node*>&above[0, 0]
    cdef LevelSums s = LevelSums(0, 0, 0, 0, 0)
    cdef double w, others, deviation, variance
    cdef Py_ssize_t i, j
    with nogil:
        memset(upper, 0, above.shape[0] * sizeof(Node))
        memset(&above_variances[0], 0, above.shape[0] * sizeof(double))
        for i in range(parents.shape[0]):
            w = nodes[i].weight if weighted else 1
            s.squares += add_child(&upper[parents[i]], w, nodes[i].mean)
            above_variances[parents[i]] += w * w * variances[i]
        for j in range(above.shape[0]):
            s.variance += 2 * (above_variances[j] / upper[j].weight) ** 2
            above_variances[j] /= upper[j].weight * upper[j].weight
        for i in range(parents.shape[0]):
            j, w = parents[i], nodes[i].weight if weighted else 1
            others = (upper[j].weight - w) / upper[j].weight
            deviation = nodes[i].mean - upper[j].mean
            variance = (2 * others - 1) * variances[i] + above_variances[j]  # Of the deviation.
            s.expected += w * others * variances[i]
            s.variance += 2 * (2 * others - 1) * (w * variances[i]) * (w * variances[i])
            s.fourth_powers += (w * deviation * deviation) * (w * deviation * deviation)
            s.squared_variances += (w * variance) * (w * variance)
    return <dict>s
