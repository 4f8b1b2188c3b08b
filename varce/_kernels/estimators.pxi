# The moment estimators and their covariance. Sums over rows, not over groups.
# docs/methods/fitting.md gives each formula, under "The standard error".
# Uses: rows, state.

cdef extern from *:
    # The groups, beyond the first, at which the data and normal theory count equally.
    const double EVEN_SUPPORT "8.0"
    # Under normality, a sum of K squared influences falls short by about this over K.
    const double INFLUENCE_SHORTFALL "3.0"
    # The multiple of its first-order bias that is taken from a normal-theory standard error.
    const double CURVATURE_WEIGHT "1.5"


cdef struct Moments:
    # The first fields are those of the Python record of this name, which explains them.
    double between, within, mean
    double var_between, covariance, var_within
    double noise_share, effective_groups
    double ss_between, ss_within
    double free_between, free_within, normal_between, normal_within
    double var_mean, skew_mean, support
    double divisor  # L = C - sum(n^2) / C


cdef struct NormalForm:
    # Under normality, Var(between) is bb between^2 + 2 bw between within + ww within^2.
    double bb, bw, ww
    double noise  # The part of ww that comes from estimating `within`.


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


cdef void fill_influences(
    Moments* out, const State* state, const Row* rows, double centre
) noexcept nogil:
    """A group's influence is p d^2 - q - r w on `between`, w / (C - K) on `within`, and
    n d / C on `mean`.
    """
    cdef double k = state.n_groups, df = state.n_obs - k
    cdef double n, p, q, share, excess, cross, r = (k - 1) / df / out.divisor
    cdef Row row
    cdef Py_ssize_t i
    for i in range(state.rows.used):
        n = rows[i].size
        excess = rows[i].squares - (n - 1) * out.within
        row = displaced(rows[i], rows[i].mean - centre, excess)
        p, share = n / out.divisor, n / state.n_obs
        q = (1 - share) * (n * out.between + out.within) / out.divisor
        cross = p * row.ddw - q * row.count * excess
        out.free_between += p * (p * row.dddd - 2 * q * row.dd) + row.count * q * q
        out.free_between += r * (r * row.ww - 2 * cross)
        out.covariance += cross - r * row.ww
        out.free_within += row.ww
        out.var_mean += share * share * row.dd
        out.skew_mean += share * share * share * row.ddd
    # Rounding can leave a sum of squares that is truly 0 just below it.
    out.free_between = max(out.free_between, 0) * k / (k - 1)
    out.covariance *= k / (k - 1) / df
    out.free_within *= k / (k - 1) / df / df
    out.var_mean *= k / (k - 1)


cdef NormalForm normal_form(
    const Moments* sums, const State* state, const Row* rows
) noexcept nogil:
    cdef double k = state.n_groups, total = state.n_obs, divisor = sums.divisor
    cdef double n, squares, earlier = 0, trace = 0
    cdef Py_ssize_t i
    for i in range(state.rows.used):  # As a sum of positive terms, which cannot cancel.
        n = rows[i].size
        squares = rows[i].count * n * n
        trace += squares * ((total - n) ** 2 + (rows[i].count - 1) * n * n + 2 * earlier)
        earlier += squares
    cdef double noise = 2 * sums.noise_share ** 2 / (total - k)
    return NormalForm(
        2 * trace / (total * divisor) ** 2, 2 / divisor, 2 * (k - 1) / divisor ** 2 + noise, noise
    )


cdef inline double normal_variance(NormalForm form, double between, double within) noexcept nogil:
    cdef double of_between = between * (form.bb * between + 2 * form.bw * within)
    return max(of_between + form.ww * within * within, form.noise * within * within)


cdef double curvature(
    NormalForm form, double between, double within, double noise_share, double df
) noexcept nogil:
    """Twice the relative bias that noisy estimates give the root of `normal_variance`."""
    cdef double variance = normal_variance(form, between, within)
    cdef double sideways = variance + between * (between + 2 * noise_share * within) * 2 / df
    cdef double determinant = form.bb * form.ww - form.bw * form.bw
    return max(determinant * within * within * sideways / variance / variance, 0)


cdef double support_of(
    const State* state, const Row* rows, double between, double within
) noexcept nogil:
    """How many groups of equal weight would say as much about the spread of the influences."""
    cdef double n, weight, total = 0, squares = 0, replicated = 0
    cdef Py_ssize_t i
    for i in range(state.rows.used):
        n = rows[i].size
        weight = ((1 - n / state.n_obs) * (n * max(between, 0) + within)) ** 2
        total += rows[i].count * weight
        squares += rows[i].count * weight * weight
        replicated += rows[i].count if n > 1 else 0
    return min(total * total / squares, 2 * replicated)


cdef void blend_with_normal(Moments* out, const State* state, const Row* rows) noexcept nogil:
    """Few groups say too little about their own spread, so normal theory stands in for them."""
    cdef double unit = fabs(out.between) + out.within  # Keeps fourth powers in range.
    if unit == 0:
        out.support = state.n_groups
        return
    cdef double between = out.between / unit, within = out.within / unit
    cdef double df = state.n_obs - state.n_groups
    cdef NormalForm form = normal_form(out, state, rows)
    out.support = support_of(state, rows, between, within)
    out.normal_between = normal_variance(form, out.between, out.within)
    out.normal_within = 2 * out.within * out.within / df

    cdef double normal = 1 / (1 + ((out.support - 1) / EVEN_SUPPORT) ** 2), rest = 1 - normal
    cdef double bias = 1 + CURVATURE_WEIGHT * curvature(form, between, within, out.noise_share, df)
    cdef double restored = 1 + INFLUENCE_SHORTFALL / out.support
    # Independent noise of any shape gives at least this, though rare events can hide it.
    cdef double least = normal_variance(form, min(out.between, 0), out.within) / bias
    out.free_between *= restored
    out.var_between = normal * out.normal_between / bias + rest * max(out.free_between, least)
    out.var_within = normal * out.normal_within + rest * out.free_within
    out.covariance = rest * out.covariance - normal * out.noise_share * out.normal_within


cdef int estimate_sorted(const State* state, const Row* rows, Moments* out) noexcept nogil:
    cdef double centre, smallest
    if state.n_groups < 2:
        return VARCE_TOO_FEW_GROUPS
    if state.n_obs == state.n_groups:
        return VARCE_NO_REPLICATES
    memset(out, 0, sizeof(Moments))
    centre = fill_sums(out, state, rows)
    out.between = between_of(out, state)
    smallest = out.within if out.ss_within else out.ss_between / out.divisor
    if (out.ss_within or out.ss_between) and smallest < MIN_VARIANCE:
        return VARCE_OUT_OF_RANGE
    fill_influences(out, state, rows, centre)
    blend_with_normal(out, state, rows)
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
