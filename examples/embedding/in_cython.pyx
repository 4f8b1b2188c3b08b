"""A Cython loop that adds groups to an Accumulator that Python owns."""

from varce.capi cimport (
    VARCE_OK, varce_accumulator, varce_add_group, varce_from_python, varce_import,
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
