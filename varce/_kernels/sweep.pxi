# Dense steps on symmetric matrices, which are stored by rows. See "The factorisation" in
# docs/methods/crossed.md.

cdef enum:
    PANEL = 32  # Pivots whose updates are applied together.
    STRIP = 96  # Rows of a triangle that one product updates.
    BLAS_FROM = 4096  # Multiplications. For fewer, the call would cost more than it saves.
    WATCH_FROM = 512  # Columns, from which a sweep looks out for Ctrl-C.

ctypedef void (*Gemm)(
    char*, char*, int*, int*, int*, double*, double*, int*, double*, int*, double*, double*, int*
) noexcept nogil

cdef Gemm dgemm = NULL


cdef int load_blas() except -1:
    """Takes SciPy's matrix product when it is first needed, so that the build needs no SciPy."""
    global dgemm
    if dgemm == NULL:
        from scipy.linalg.cython_blas import __pyx_capi__ as routines

        capsule = routines["dgemm"]
        if not PyCapsule_GetName(capsule).startswith(b"void (char *, char *, int *"):
            raise ImportError("varce needs a SciPy whose cython_blas takes 32-bit sizes")
        dgemm = <Gemm>PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))
    return 0


cdef struct Matrix:
    double* first
    Py_ssize_t step  # From one row to the next.


cdef inline void subtract_product(
    Matrix out, Matrix a, bint transposed, Matrix b, int rows, int columns, int inner
) noexcept nogil:
    """Takes a b from `out`, or a' b."""
    cdef Py_ssize_t i, k
    cdef double minus = -1, plus = 1
    cdef int a_step = <int>a.step, b_step = <int>b.step, out_step = <int>out.step
    cdef char plain = b"N", turned = b"T"
    if <int64_t>rows * columns * inner >= BLAS_FROM:  # BLAS sees each matrix transposed.
        dgemm(
            &plain, &turned if transposed else &plain, &columns, &rows, &inner, &minus, b.first,
            &b_step, a.first, &a_step, &plus, out.first, &out_step,
        )
        return
    for i in range(rows):
        for k in range(inner):
            subtract_multiple(
                out.first + i * out.step, a.first[k * a.step + i if transposed else i * a.step + k],
                b.first + k * b.step, columns,
            )


cdef int sweep(
    double* a, Py_ssize_t n, Py_ssize_t count, const int32_t* columns, const double* variances,
    double* scratch, double* logs,
) except -1 nogil:
    """Sweeps the first `count` columns of an upper triangle, plus 1 / variance on its diagonal.

    The swept block becomes the variances less its inverse, which keeps the digits of a small
    variance. A variance of 0 marks a fixed effect. The pivots' logarithms are added to `logs`.
    `scratch` needs room for three panels.
    """
    cdef Py_ssize_t first = 0, size, i, j
    cdef double* before = scratch
    cdef double* after = scratch + PANEL * n
    cdef double* panel = a  # The first one can stay where it is.
    while first < count:
        size = min(<Py_ssize_t>PANEL, count - first)
        if first:
            panel = scratch + 2 * PANEL * n
            memcpy(panel, a + first * n, size * n * sizeof(double))
        for j in range(first + size):
            for i in range(max(j + 1 - first, 0), size):
                panel[i * n + j] = a[j * n + first + i]
        for i in range(size):
            logs[0] += sweep_in_panel(
                panel, n, size, i, first + i, variances[columns[first + i]], before + i * n,
                after + i * n,
            )
        update_triangle(a, n, 0 if first else size, before, after, size)
        if first:
            memcpy(a + first * n, panel, size * n * sizeof(double))
        for j in range(first):
            for i in range(size):
                a[j * n + first + i] = panel[i * n + j]
        first += size
        if n >= WATCH_FROM:
            with gil:
                PyErr_CheckSignals()
    return 0


cdef inline double sweep_in_panel(
    double* panel, Py_ssize_t n, Py_ssize_t size, Py_ssize_t row, Py_ssize_t column,
    double variance, double* before, double* after,
) noexcept nogil:
    """Sweeps one column, and keeps its row before and after. Returns the pivot's logarithm."""
    cdef Py_ssize_t i
    cdef double* own = panel + row * n
    cdef double entry = own[column]
    cdef double inverse = variance / (1 + variance * entry) if variance else 1 / entry
    for i in range(n):
        before[i] = own[i]
        after[i] = own[i] = own[i] * inverse
    own[column] = variance * entry * inverse if variance else -inverse
    for i in range(size):
        if i != row:
            subtract_multiple(panel + i * n, before[column - row + i], after, n)
            panel[i * n + column] = after[column - row + i]
    return log1p(variance * entry) if variance else log(entry)


cdef inline void update_triangle(
    double* a, Py_ssize_t n, Py_ssize_t first, double* before, double* after, Py_ssize_t size
) noexcept nogil:
    """Takes before' after from the upper triangle, from row `first` on."""
    cdef Py_ssize_t i, k, rows
    if (n - first) * (n - first) * size < BLAS_FROM:
        for k in range(size):
            for i in range(first, n):
                subtract_multiple(a + i * (n + 1), before[k * n + i], after + k * n + i, n - i)
        return
    while first < n:
        rows = min(<Py_ssize_t>STRIP, n - first)
        subtract_product(
            Matrix(a + first * (n + 1), n), Matrix(before + first, n), True,
            Matrix(after + first, n), <int>rows, <int>(n - first), <int>size,
        )
        first += rows
