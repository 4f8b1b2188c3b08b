# Fills arrays with variates. A call takes one key from a NumPy stream, and each element gets a seed
# of its own from that key, so no element can move the random numbers of another.
# NumPy must have accepted the parameters, and those that are not ordinary are left to it.
# Uses: counts, variates.

cdef extern from *:
    # A parameter that is not 0 must lie between these, in size.
    const double LEAST_PARAMETER "1e-300"
    const double PARAMETER_LIMIT "1e19"
    const double EXACT_COUNTS "9007199254740992.0"  # A double holds every count below it.


cdef tuple SCALARS = (float, int, np.number)


cdef struct BitGenerator:
    # NumPy's bitgen_t, the documented content of a bit generator's capsule.
    void* state
    uint64_t (*next_uint64)(void*) noexcept nogil
    uint32_t (*next_uint32)(void*) noexcept nogil
    double (*next_double)(void*) noexcept nogil
    uint64_t (*next_raw)(void*) noexcept nogil


cdef BitGenerator* functions_of(bit_generator) except NULL:
    return <BitGenerator*>PyCapsule_GetPointer(bit_generator.capsule, b"BitGenerator")


cdef uint64_t keyed_uint64(void* state) noexcept nogil:
    return next_bits(<uint64_t*>state)


cdef uint32_t keyed_uint32(void* state) noexcept nogil:
    return next_bits(<uint64_t*>state) >> 32


cdef double keyed_double(void* state) noexcept nogil:
    return next_uniform(<uint64_t*>state)


cdef inline bint is_ordinary(double x) noexcept nogil:
    return x == 0 or LEAST_PARAMETER <= fabs(x) < PARAMETER_LIMIT


cdef inline bint can_draw(Family law, double a, double b, double c) noexcept nogil:
    if law == BINOMIAL and a >= EXACT_COUNTS:
        return False
    return is_ordinary(a) and is_ordinary(b) and is_ordinary(c)


cdef bint is_plainly_valid(Family law, tuple parameters) except -1:
    """Whether NumPy is sure to accept these, so that its slow check can be skipped."""
    for each in parameters:
        if not (isinstance(each, (float, int)) and 0 < each < EXACT_COUNTS):
            return False
    if law == BINOMIAL:
        return isinstance(parameters[0], int) and parameters[1] <= 1
    return law < VONMISES or law == POISSON  # These take any positive numbers.


cdef inline int64_t as_count(double x) noexcept nogil:
    return <int64_t>x if x < TWO_TO_63 else INT64_MAX


@final
cdef class Sampler:
    """Takes keys from a bit generator. It is one itself, for NumPy to draw from a key."""

    cdef object source, source_lock
    cdef BitGenerator* keys
    cdef BitGenerator own
    cdef uint64_t state
    cdef readonly object capsule, lock

    def __cinit__(self, source):
        load_ndtri()
        self.source, self.source_lock, self.lock = source, source.lock, RLock()
        self.keys = functions_of(source)
        self.own = BitGenerator(&self.state, keyed_uint64, keyed_uint32, keyed_double, keyed_uint64)
        self.capsule = PyCapsule_New(&self.own, b"BitGenerator", NULL)

    cpdef uint64_t take_key(self) except? 0:
        with self.source_lock:
            return self.keys.next_uint64(self.keys.state)

    def restart(self):
        """Gives the bit generator a new key."""
        self.state = self.take_key()

    def one(self, str name, tuple parameters not None, checker):
        """Returns a draw from a new key, or None unless the parameters are ordinary numbers.

        Unless they are plainly valid, the method of `checker` that has this name is called first.
        """
        cdef Family law = LAWS[name]
        for each in parameters:
            if not isinstance(each, SCALARS):
                return None
        if not is_plainly_valid(law, parameters):
            getattr(checker, name)(*parameters)
        cdef double a = parameters[0]
        cdef double b = parameters[1] if len(parameters) > 1 else 1
        cdef double c = parameters[2] if len(parameters) > 2 else 1
        if not can_draw(law, a, b, c):
            return None
        cdef uint64_t state = self.take_key()
        cdef double x = variate(law, next_bits(&state), a, b, c)
        if law >= POISSON:
            return as_count(x)
        return x


def fill_variates(
    str name, uint64_t key, int64_t start, out, const double[:] a not None,
    const double[:] b not None, const double[:] c not None,
):
    """Fills in the elements from `start` on. Returns whether every parameter was ordinary."""
    cdef Family law = LAWS[name]
    cdef double[:] reals = None if law >= POISSON else out
    cdef int64_t[:] counts = out if law >= POISSON else None
    cdef Py_ssize_t i, n = len(out)
    cdef uint64_t state = key + <uint64_t>start * GOLDEN_GAMMA
    cdef double x
    if not n == a.shape[0] == b.shape[0] == c.shape[0]:
        raise ValueError("the arrays differ in length")
    load_ndtri()
    with nogil:
        for i in range(n):
            if not can_draw(law, a[i], b[i], c[i]):
                with gil:
                    return False
            x = variate(law, next_bits(&state), a[i], b[i], c[i])
            if law >= POISSON:
                counts[i] = as_count(x)
            else:
                reals[i] = x
    return True


def fill_bounded(uint64_t key, uint64_t[::1] spans not None):
    """Replaces each span by a whole number from 0 up to it."""
    cdef Py_ssize_t i
    with nogil:
        for i in range(spans.shape[0]):
            spans[i] = bounded_draw(next_bits(&key), spans[i])


def fill_shares(
    uint64_t key, bint replace, const int64_t[:] totals not None,
    const double[:, :] own not None, const double[:, :] later not None, int64_t[:, ::1] out not None
):
    """Shares each total among a row's categories, given the mass of each and of the later ones."""
    cdef Py_ssize_t i, j, n = out.shape[0], width = out.shape[1]
    cdef double left, u, taken
    if not (n == totals.shape[0] == own.shape[0] == later.shape[0]):
        raise ValueError("the arrays differ in length")
    if not width == own.shape[1] == later.shape[1]:
        raise ValueError("the arrays differ in width")
    load_ndtri()
    with nogil:
        for i in range(n):
            left = totals[i]
            for j in range(width):
                u = next_uniform(&key)
                if left == 0 or later[i, j] == 0:
                    taken = left
                elif replace:
                    taken = binomial_quantile(left, own[i, j] / (own[i, j] + later[i, j]), u)
                else:
                    taken = hypergeometric_quantile(own[i, j], later[i, j], left, u)
                out[i, j], left = <int64_t>taken, left - taken
