# Histograms over the difference of two times.

cdef inline void deposit(scalar* histogram, int bits, int64_t ticks, scalar weight) noexcept nogil:
    """Add the powers of the distance to the nearest grid point, from which Fourier sums follow by Taylor series."""
    cdef int shift = TIME_BITS - bits
    cdef int64_t point = (ticks + (<int64_t>1 << (shift - 1))) >> shift
    cdef double x = (ticks - (point << shift)) * (<int64_t>1 << bits) * (1.0 / PERIOD)
    cdef double square = x * x
    cdef scalar odd = weight * x
    cdef int power
    for power in range(0, TAYLOR_TERMS, 2):
        histogram[TAYLOR_TERMS * point + power] += weight
        histogram[TAYLOR_TERMS * point + power + 1] += odd
        weight, odd = weight * square, odd * square


cdef inline scalar* histogram_row(scalar* histograms, int bits, int row) noexcept nogil:
    return histograms + TAYLOR_TERMS * row * ((<int64_t>1 << bits) + 1)
