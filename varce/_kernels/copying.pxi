# Copies the small dicts, lists and arrays that a model of one draw at a time deals in.

cdef enum:
    PLAIN_LIMIT = 1024  # Entries and numbers in one item.
    PLAIN_DEPTH = 16

cdef extern from "Python.h":
    Py_ssize_t Py_REFCNT(PyObject* item)

PLAIN_SIZE = PLAIN_LIMIT

cdef object ndarray = np.ndarray, may_share_memory = np.may_share_memory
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
    cdef bint shares_held  # Whether to give up at an instance that something else refers to.
    cdef object shared  # The IDs of objects that are not to be copied.
    cdef list arrays
    cdef bint has_view
    cdef set seen  # Made only for an item that has a container within a container.

    cdef object copy(self, object item, int depth):
        cdef type kind = type(item)
        if self.shared and id(item) in self.shared:
            return item
        if kind is ndarray:
            # A large one may be a fixture, unless those are known. A read-only one needs no copy.
            self.room -= 1 if self.shared is not None and item.flags.writeable else item.size
        elif kind is dict or kind is list or kind is tuple:
            self.room -= len(item)
        elif self.is_simple is None or not self.is_simple(kind):
            return NotImplemented
        if self.room < 0 or depth > PLAIN_DEPTH:
            return NotImplemented
        if isinstance(item, tuple):
            parts = self.copy_list(list(item), depth)
            if parts is NotImplemented or all(map(is_, parts, item)):
                return parts if parts is NotImplemented else item
            return tuple(parts) if kind is tuple else kind._make(parts)
        if depth > self.shares_held:
            if self.seen is None:
                self.seen = set()
            if id(item) in self.seen:
                return NotImplemented
            self.seen.add(id(item))
        if kind is ndarray:
            return item.copy("K") if self.stands_alone(item) else NotImplemented
        if kind is dict:
            return self.copy_dict((<dict>item).copy(), depth)
        if kind is list:
            return self.copy_list(list(item), depth)
        attributes = self.copy_dict(dict(item.__dict__), depth)
        if attributes is NotImplemented:
            return attributes
        instance = object.__new__(kind)
        instance.__dict__.update(attributes)
        return instance

    cdef bint stands_alone(self, object array) except -1:
        """Whether it holds no objects, and shares no memory with the arrays before it."""
        self.has_view = self.has_view or array.base is not None
        if self.arrays is None:
            self.arrays = []
        if self.has_view:
            for other in self.arrays:
                if may_share_memory(array, other):
                    return False
        self.arrays.append(array)
        return not array.dtype.hasobject

    cdef object copy_part(self, PyObject* part, int depth):
        """`part` is borrowed from a shallow copy, which with the original makes two references."""
        cdef bint is_held = Py_REFCNT(part) > 2
        item = <object>part
        if self.shares_held and not isinstance(item, (dict, list, tuple, ndarray)):
            if is_held or getweakrefcount(item):
                return NotImplemented
        return self.copy(item, depth + 1)

    cdef object copy_dict(self, dict entries, int depth):
        cdef Py_ssize_t position = 0
        cdef PyObject* key
        cdef PyObject* part
        while PyDict_Next(entries, &position, &key, &part):
            if not is_scalar(<object>key):
                return NotImplemented
            if not is_scalar(<object>part):
                copied = self.copy_part(part, depth)
                if copied is NotImplemented:
                    return copied
                entries[<object>key] = copied
        return entries

    cdef object copy_list(self, list parts, int depth):
        cdef Py_ssize_t place
        for place in range(len(parts)):
            if not is_scalar(<object>PyList_GET_ITEM(parts, place)):
                copied = self.copy_part(PyList_GET_ITEM(parts, place), depth)
                if copied is NotImplemented:
                    return copied
                parts[place] = copied
        return parts


def copy_plain(item, is_simple=None, shared=None, bint shares_held=False):
    """Returns a deep copy of a small tree of dicts, lists, tuples, arrays and scalars.

    It takes namedtuples and instances with only a `__dict__` too, if `is_simple(their class)`.
    Given `shared`, the objects with those IDs stay themselves, and arrays can be of any size.
    With `shares_held`, `item` is a list, and nothing outside it may refer to such an instance.
    For anything else, such as a tree that holds one list twice, it returns NotImplemented.
    """
    if is_scalar(item):
        return item
    cdef PlainCopier copier = PlainCopier.__new__(PlainCopier)
    copier.room, copier.is_simple, copier.shares_held = PLAIN_LIMIT, is_simple, shares_held
    copier.shared = shared
    return copier.copy(item, 0)
