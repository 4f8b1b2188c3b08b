# The running sums of two-timescale ANOVA.
#
# A block in the middle of the data knows how many values precede it, but not their sum P nor
# their sum of squared sizes. SS~ is quadratic in the one and `a` is linear in the other, so
# the block keeps the coefficients, and blocks can be scanned at the same time.


cdef struct Scan:
    double start  # Values before this block.
    double total  # Of the block's values, relative to the state's pivot.
    double sizes_squared
    double squares, slope, curvature  # SS~ = squares - 2 P slope + P^2 curvature.
    double a, b


cdef inline void scan_group(Scan* scan, double seen, double size, double mean) noexcept nogil:
    """`seen` counts the block's values before this group."""
    cdef double before = scan.start + seen
    cdef double inverse = 1 / (before + size)
    cdef double weight = size * inverse
    cdef double residual = (before * mean - scan.total) * inverse
    scan.squares += size * residual * residual
    scan.slope += weight * residual
    scan.curvature += weight * inverse
    scan.a += weight * inverse * (scan.sizes_squared + before * before)
    scan.b += before * inverse
    scan.total += size * mean
    scan.sizes_squared += size * size


cdef void append_scan(Scan* scan, Scan later, double later_values, double shift) noexcept nogil:
    """`shift` is the later block's pivot less this one's."""
    cdef double known = scan.total - later.start * shift  # The part of the later block's P.
    scan.squares += later.squares - known * (2 * later.slope - known * later.curvature)
    scan.slope += later.slope - known * later.curvature
    scan.curvature += later.curvature
    scan.a += later.a + scan.sizes_squared * later.curvature
    scan.b += later.b
    scan.total += later.total + later_values * shift
    scan.sizes_squared += later.sizes_squared
