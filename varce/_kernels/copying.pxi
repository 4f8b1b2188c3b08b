# Copies the small dicts, lists and arrays that a model of one draw at a time deals in.

cdef enum:
    PLAIN_LIMIT = 1024  # Entries and numbers in one item.
    PLAIN_DEPTH = 16

cdef object ndarray = np.ndarray
cdef tuple NUMPY_SCALARS = (np.number, np.bool_)


cdef inline bint is_scalar(object item):
    cdef type kind = type(item)
    if kind is float or kind is int or kind is str or kind is bool or item is None:
        return True
    return isinstance(item, NUMPY_SCALARS)


@final
cdef class PlainCopier:
    cdef Py_ssize_t room
    cdef object is_simple
    cdef set seen  # Made only for an item that has a container within a container.

    cdef object copy(self, object item, int depth):
        cdef type kind = type(item)
        cdef Py_ssize_t place
        if kind is ndarray:
            self.room -= item.size
        elif kind is dict or kind is list or kind is tuple:
            self.room -= len(item)
        elif self.is_simple is None or not self.is_simple(kind):
            return NotImplemented
        if self.room < 0 or depth > PLAIN_DEPTH:
            return NotImplemented
        if depth and not isinstance(item, tuple):
            if self.seen is None:
                self.seen = set()
            if id(item) in self.seen:
                return NotImplemented
            self.seen.add(id(item))
        if kind is ndarray:
            return NotImplemented if item.dtype.hasobject else item.copy("K")
        if kind is dict:
            entries = (<dict>item).copy()
            for key, part in (<dict>item).items():
                if not is_scalar(key):
                    return NotImplemented
                if not is_scalar(part):
                    entries[key] = part = self.copy(part, depth + 1)
                    if part is NotImplemented:
                        return part
            return entries
        if kind is not list and not isinstance(item, tuple):
            part = self.copy(item.__dict__, depth + 1)
            if part is NotImplemented:
                return part
            instance = object.__new__(kind)
            instance.__dict__.update(part)
            return instance
        parts = list(item)
        for place in range(len(parts)):
            if not is_scalar(parts[place]):
                parts[place] = part = self.copy(parts[place], depth + 1)
                if part is NotImplemented:
                    return part
        if kind is list or kind is tuple:
            return parts if kind is list else tuple(parts)
        return kind._make(parts)


def copy_plain(item, is_simple=None):
    """Returns a deep copy of a small tree of dicts, lists, tuples, arrays and scalars.

    It takes namedtuples and instances with only a `__dict__` too, if `is_simple(their class)`.
    For anything else, such as a tree that holds one list twice, it returns NotImplemented.
    """
    if is_scalar(item):
        return item
    cdef PlainCopier copier = PlainCopier.__new__(PlainCopier)
    copier.room, copier.is_simple = PLAIN_LIMIT, is_simple
    return copier.copy(item, 0)
