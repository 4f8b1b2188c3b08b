"""A Cython loop that adds groups to an Accumulator that Python owns."""

from libc.stdint cimport int64_t

from varce.capi cimport (
    VARCE_OK, varce_accumulator, varce_add_group, varce_add_groups, varce_from_python, varce_import,
)

varce_import()


def add_rows(accumulator, const double[:, ::1] table not None):
    cdef varce_accumulator* acc = varce_from_python(accumulator)
    cdef int status = VARCE_OK
    cdef Py_ssize_t row = 0
    with nogil:
        while status == VARCE_OK and row < table.shape[0]:
            status = varce_add_group(acc, &table[row, 0], table.shape[1])
            row += 1
    if status != VARCE_OK:
        raise ValueError(f"row {row - 1} was refused with status {status}")


def add_ragged(accumulator, const double[::1] values not None, const int64_t[::1] sizes not None):
    if sizes.shape[0] == 0 or sum(sizes) != values.shape[0]:
        raise ValueError("the sizes must add up to the number of values")
    cdef varce_accumulator* acc = varce_from_python(accumulator)
    cdef int status = varce_add_groups(acc, &values[0], &sizes[0], sizes.shape[0])
    if status != VARCE_OK:
        raise ValueError(f"the groups were refused with status {status}")
