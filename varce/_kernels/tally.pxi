# The state as a Python object.
# Uses: groups, rows, two_timescale, state, feed, estimators.

METHODS = ("anova", "2ts", "pairs")  # In the order of their codes.


@final
cdef class Tally:
    """Everything that the estimators need to know about some groups. Safe between threads.

    `start` is the number of values that precede these groups; only "2ts" needs it.
    """

    cdef State state

    def __cinit__(self, str method="anova", double start=0):
        self.state = empty_state(METHODS.index(method), start if method == "2ts" else 0)

    def __dealloc__(self):
        free(self.state.rows.slots)

    @staticmethod
    def of_values(values, sizes, str method, double start=0, double origin=0):
        """Tally groups laid end to end. `sizes` is an array, or one size for all."""
        cdef Buffer x = open_reals(values), counts
        cdef Source source = Source(x.data, x.code, x.count, NULL, 0, 0, origin)
        if isinstance(sizes, int):
            source.size = sizes
            require(VARCE_OK if source.size > 0 and x.count % source.size == 0 else VARCE_BAD_SIZE)
            source.n_groups = x.count // source.size
        else:
            counts = open_sizes(sizes)
            source.sizes, source.n_groups = <const int64_t*>counts.data, counts.count
        return fed_tally(&source, method, start)

    @staticmethod
    def of_table(double[:, ::1] table not None, str method, double start=0, double origin=0):
        """Tally the used rows of a group table."""
        cdef Source source = Source(groups_of(table), b"g", table.shape[0], NULL, 0, 0, origin)
        return fed_tally(&source, method, start)

    def try_add_group(self, values):
        """Add a 1-D array of contiguous doubles. False, with no change, for anything else."""
        cdef Buffer x
        try:
            x = open_buffer(values, "d")
        except (TypeError, ValueError, BufferError):
            return False
        # The GIL is kept, so a long group is left to the path that can be interrupted.
        if x.view.ndim != 1 or x.count > 1 << 16:
            return False
        return add_values(&self.state, <const double*>x.data, x.count) == VARCE_OK

    def merge(self, Tally later not None):
        require(merge_shared(&self.state, &later.state))

    def try_merge(self, Tally later not None):
        """False, with no change, if `later` was made to follow another number of values."""
        cdef int status = merge_shared(&self.state, &later.state)
        if status != VARCE_CANNOT_MERGE:
            require(status)
        return status == VARCE_OK

    def add_table(self, double[:, ::1] table not None, double origin=0):
        """Add the used rows of a group table after whatever is there, or change nothing."""
        cdef Source source = Source(groups_of(table), b"g", table.shape[0], NULL, 0, 0, origin)
        cdef int status
        with nogil:
            status = feed_shared(&self.state, &source)
        require(status)

    def copy(self):
        return tally_from(&self.state)

    def moments(self):
        """The fields of the record Moments, in order."""
        cdef Moments m
        require(estimate(&self.state, &m))
        return (
            m.between, m.within, m.mean, m.var_between, m.covariance, m.var_within,
            m.noise_share, m.effective_groups, m.ss_between, m.ss_within,
            m.free_between, m.free_within, m.normal_between, m.normal_within,
            m.var_mean, m.skew_mean, m.support,
        )

    @property
    def method(self):
        return METHODS[self.state.method]

    @property
    def n_groups(self):
        return <int64_t>self.state.n_groups

    @property
    def n_obs(self):
        return <int64_t>self.state.n_obs

    @property
    def address(self):
        return <size_t>&self.state

    def export(self):
        """Its Contents, which are also the arguments of `restore`."""
        cdef State copy
        require(sorted_snapshot(&self.state, &copy))
        try:
            rows = [exported_row(copy.rows.slots[i]) for i in range(copy.rows.used)]
        finally:
            free(copy.rows.slots)
        scan = records.Scan(**<dict>copy.scan)
        return records.Contents(METHODS[copy.method], copy.pivot, copy.offsets, scan, rows)

    def __reduce__(self):
        return restore, tuple(self.export())


cdef object exported_row(Row r):
    return records.Row(
        r.size, <int64_t>r.count, r.mean, r.squares, r.dd, r.ddd, r.dddd, r.dw, r.ddw, r.ww
    )


def restore(str method, double pivot, double offsets, scan, rows):
    """The inverse of Tally.export."""
    cdef Tally tally = Tally(method)
    cdef State* state = &tally.state
    cdef Scan* s = &state.scan
    cdef Row r
    state.pivot, state.offsets = pivot, offsets
    s.start, s.total, s.sizes_squared, s.squares, s.slope, s.curvature, s.a, s.b = scan
    for r.size, r.count, r.mean, r.squares, r.dd, r.ddd, r.dddd, r.dw, r.ddw, r.ww in rows:
        if not (r.size >= 1 and r.count >= 1 and r.count * r.size <= MAX_VALUES - state.n_obs):
            raise Rejected(VARCE_BAD_SIZE)
        require(reserve_rows(&state.rows, 1))
        put_row(&state.rows, r)
        state.n_groups += r.count
        state.n_obs += r.count * r.size
    return tally


cdef Tally fed_tally(Source* source, str method, double start):
    cdef Tally tally = Tally(method, start)
    cdef int status
    with nogil:
        status = feed(&tally.state, source)
    require(status)
    return tally


cdef int feed_shared(State* state, Source* source) noexcept nogil:
    """Add groups to a state that others may be using, or change nothing."""
    cdef State part
    cdef int status
    lock_state(state)
    part = empty_state(state.method, state.n_obs)
    # A scan has to start where the state ends, so no one else may add to it meanwhile.
    if part.method != VARCE_2TS:
        unlock(&state.lock)
    status = feed(&part, source)
    if part.method != VARCE_2TS:
        lock_state(state)
    if status == VARCE_OK:
        status = merge_state(state, &part)
    unlock(&state.lock)
    free(part.rows.slots)
    return status


cdef Tally tally_from(State* state):
    cdef Tally tally = Tally()
    require(snapshot(state, &tally.state))
    return tally


cdef inline int add_shared(State* state, Group group) noexcept nogil:
    lock_state(state)
    cdef int status = add_group(state, group)
    unlock(&state.lock)
    return status


cdef int add_values(State* state, const double* values, int64_t size) noexcept nogil:
    if state == NULL or values == NULL:
        return VARCE_BAD_ARGUMENT
    if not 1 <= size <= <int64_t>MAX_VALUES:
        return VARCE_BAD_SIZE
    return add_shared(state, summarise(values, size))
