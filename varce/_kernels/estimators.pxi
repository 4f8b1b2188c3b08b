# The moment estimators and their distribution-free covariance. Sums over rows, not over groups.


cdef struct Moments:
    double between, within, mean
    double var_between, covariance, var_within
    double noise_share  # How much of `within` is in the variance of the means: 1 / n if balanced.
    double effective_groups  # C^2 / sum(n^2)
    double ss_between, ss_within
    double divisor  # C - sum(n^2) / C


cdef double fill_sums(Moments* out, const State* state, const Row* rows) noexcept nogil:
    """The ANOVA table. Returns the grand mean relative to the pivot."""
    cdef double values, centre = 0, sizes_squared = 0
    cdef Py_ssize_t i
    for i in range(state.rows.used):
        values = rows[i].count * rows[i].size
        centre += values * (rows[i].mean - rows[0].mean)
        sizes_squared += values * rows[i].size
        out.divisor += values * (state.n_obs - rows[i].size)  # This form cannot cancel.
        out.ss_within += rows[i].count * rows[i].squares
    centre = rows[0].mean + centre / state.n_obs
    for i in range(state.rows.used):
        out.ss_between += rows[i].size * displaced(rows[i], rows[i].mean - centre, 0).dd
    out.divisor /= state.n_obs
    out.noise_share = (state.n_groups - 1) / out.divisor
    out.effective_groups = state.n_obs * state.n_obs / sizes_squared
    out.mean = state.pivot + centre
    out.within = out.ss_within / (state.n_obs - state.n_groups)
    return centre


cdef double between_of(const Moments* sums, const State* state) noexcept nogil:
    cdef double k = state.n_groups
    if state.method == VARCE_2TS:
        return (state.scan.squares - state.scan.b * sums.within) / state.scan.a
    if state.method == PAIRS:
        # A pair is its mean -/+ its offset, so its covariance is a difference of two variances.
        return ((sums.ss_between - sums.ss_within) / 2 + state.offsets ** 2 / k) / (k - 1)
    return (sums.ss_between - (k - 1) * sums.within) / sums.divisor


cdef void fill_covariance(
    Moments* out, const State* state, const Row* rows, double centre
) noexcept nogil:
    """A group's influence is p d^2 - q - r w on `between`, and w / (C - K) on `within`."""
    cdef double k = state.n_groups, df = state.n_obs - k
    cdef double n, p, q, excess, cross, r = (k - 1) / df / out.divisor
    cdef Row row
    cdef Py_ssize_t i
    for i in range(state.rows.used):
        n = rows[i].size
        excess = rows[i].squares - (n - 1) * out.within
        row = displaced(rows[i], rows[i].mean - centre, excess)
        p = n / out.divisor
        q = (1 - n / state.n_obs) * (n * out.between + out.within) / out.divisor
        cross = p * row.ddw - q * row.count * excess
        out.var_between += p * (p * row.dddd - 2 * q * row.dd) + row.count * q * q
        out.var_between += r * (r * row.ww - 2 * cross)
        out.covariance += cross - r * row.ww
        out.var_within += row.ww
    # Rounding can leave a sum of squares that is truly 0 just below it.
    out.var_between = max(out.var_between, 0) * k / (k - 1)
    out.covariance *= k / (k - 1) / df
    out.var_within *= k / (k - 1) / df / df


cdef int estimate_sorted(const State* state, const Row* rows, Moments* out) noexcept nogil:
    cdef double centre, smallest
    if state.n_groups < 2:
        return VARCE_TOO_FEW_GROUPS
    if state.n_obs == state.n_groups:
        return VARCE_NO_REPLICATES
    memset(out, 0, sizeof(Moments))
    centre = fill_sums(out, state, rows)
    out.between = between_of(out, state)
    fill_covariance(out, state, rows, centre)
    smallest = out.within if out.ss_within else out.ss_between / out.divisor
    if (out.ss_within or out.ss_between) and smallest < MIN_VARIANCE:
        return VARCE_OUT_OF_RANGE
    if not isfinite(out.between + out.var_between + out.var_within):
        return VARCE_OUT_OF_RANGE
    return VARCE_OK


cdef int sorted_snapshot(State* state, State* out) noexcept nogil:
    """A snapshot whose rows lie at the front of the table, in order of size."""
    cdef int status = snapshot(state, out)
    if status == VARCE_OK:
        sort_rows(&out.rows)
    return status


cdef int estimate(State* state, Moments* out) noexcept nogil:
    cdef State copy
    cdef int status = sorted_snapshot(state, &copy)
    if status == VARCE_OK:
        status = estimate_sorted(&copy, copy.rows.slots, out)
        free(copy.rows.slots)
    return status
