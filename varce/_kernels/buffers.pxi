# The border with Python: checked access to arrays, and statuses as exceptions.

BAD_SIZE = VARCE_BAD_SIZE


cdef extern from *:
    const char NATIVE_ORDER "(PY_LITTLE_ENDIAN ? '<' : '>')"


class Rejected(ValueError):
    """A kernel returned a status other than VARCE_OK. The caller knows how to explain it."""

    @property
    def status(self):
        return self.args[0]


cdef int require(int status) except -1:
    if status == VARCE_NO_MEMORY:
        raise MemoryError
    if status != VARCE_OK:
        raise Rejected(status)
    return 0


@final
cdef class Buffer:
    """A read-only view. A typed memoryview costs more to acquire than a small group to sum."""

    cdef Py_buffer view
    cdef const void* data
    cdef Py_ssize_t count
    cdef char code

    def __dealloc__(self):
        PyBuffer_Release(&self.view)


cdef Buffer open_buffer(object array, const char* codes):
    """View an array whose struct-module type code is one of `codes`."""
    cdef Buffer buffer = Buffer.__new__(Buffer)
    PyObject_GetBuffer(array, &buffer.view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
    cdef const char* format = buffer.view.format
    if format[0] in b"@=" or format[0] == NATIVE_ORDER:  # ctypes and h5py spell the order out.
        format += 1
    buffer.code = format[0]
    if buffer.code == b"g" and buffer.view.itemsize == sizeof(double):
        buffer.code = b"d"  # On Windows a long double is a double, and NumPy calls them equal.
    while codes[0] and codes[0] != buffer.code:
        codes += 1
    if not codes[0] or format[1] or <size_t>buffer.view.buf % buffer.view.itemsize:
        raise TypeError("the core needs an aligned array of a native type")
    buffer.data = buffer.view.buf
    buffer.count = buffer.view.len // buffer.view.itemsize
    return buffer


cdef Buffer open_reals(object array):
    return open_buffer(array, "df")


cdef Buffer open_sizes(object array):
    cdef Buffer buffer = open_buffer(array, "lq")
    if buffer.view.itemsize != sizeof(int64_t):
        raise TypeError("the core needs sizes as 64-bit integers")
    return buffer
