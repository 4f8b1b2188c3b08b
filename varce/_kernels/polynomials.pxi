# Polynomials that are orthonormal under some nodes and weights, by their three-term recurrence:
#
#     scale[k] p[k + 1](x) = (x - shift[k]) p[k](x) - scale[k - 1] p[k - 1](x)

cdef double OFF_CENTRE = 1e-8  # A mean of so many standard deviations shows lost digits.
cdef double OUT_OF_REACH = 1e-14  # A node's weight.
cdef double SHARE_BEYOND = 1e-3  # Of a polynomial's variance, that such nodes may hold.


def polynomial_recurrence(
    const double[::1] nodes not None, const double[::1] weights not None, Py_ssize_t degree
):
    """Returns a shift and a scale for each degree whose variance is finite, by Stieltjes's method.

    The weights must add up to 1.
    """
    cdef Py_ssize_t i, k = 0, n = nodes.shape[0]
    if weights.shape[0] != n:
        raise ValueError("the arrays differ in length")
    recurrence = np.empty((degree, 2))
    cdef double[:, ::1] out = recurrence
    cdef double[::1] last = np.zeros(n), now = np.ones(n)
    cdef double shift, mean, variance, beyond, following, scale = 0
    with nogil:
        while k < min(degree, n - 1):
            shift = mean = variance = beyond = 0
            for i in range(n):
                shift += weights[i] * nodes[i] * now[i] * now[i]
            for i in range(n):
                following = (nodes[i] - shift) * now[i] - scale * last[i]
                last[i], now[i] = now[i], following
                mean += weights[i] * following
                variance += weights[i] * following * following
                if weights[i] < OUT_OF_REACH:
                    beyond += weights[i] * following * following
            scale = sqrt(variance)
            if not (fabs(mean) < OFF_CENTRE * scale and beyond < SHARE_BEYOND * variance):
                break
            for i in range(n):
                now[i] /= scale
            out[k, 0], out[k, 1], k = shift, scale, k + 1
    return recurrence[:k]


def polynomials_at(const double[:, ::1] recurrence not None, const double[:] x not None):
    """Returns a row for each degree from 1, and a column for each x."""
    cdef Py_ssize_t i, k, n = x.shape[0]
    if recurrence.shape[1] != 2:
        raise ValueError("each degree needs a shift and a scale")
    table = np.empty((recurrence.shape[0] + 2, n))
    cdef double[:, ::1] p = table  # It starts with the degrees -1 and 0.
    cdef double shift, inverse, before = 0
    with nogil:
        for i in range(n):
            p[0, i], p[1, i] = 0, 1
        for k in range(recurrence.shape[0]):
            shift, inverse = recurrence[k, 0], 1 / recurrence[k, 1]
            for i in range(n):
                p[k + 2, i] = ((x[i] - shift) * p[k + 1, i] - before * p[k, i]) * inverse
            before = recurrence[k, 1]
    return table[2:]
