# Random choices, with the densities that the acceptance ratios need.

from libc.math cimport exp, log


cdef inline uint64_t random_bits(Chain* chain) noexcept nogil:
    return chain.generator.next_uint64(chain.generator.state)


cdef inline double uniform(Chain* chain) noexcept nogil:
    """In (0, 1), so that a weight of zero is never accepted."""
    return (<int64_t>(random_bits(chain) >> 12) + 0.5) * (1.0 / PERIOD)


cdef inline int below(Chain* chain, int count) noexcept nogil:
    return <int>(((random_bits(chain) >> 16) * <uint64_t>count) >> 48)


cdef inline int64_t random_time(Chain* chain) noexcept nogil:
    return <int64_t>(random_bits(chain) >> (64 - TIME_BITS))


cdef inline void shuffle(Chain* chain, int* items, int count) noexcept nogil:
    """Fill `items` with a random order of 0..count-1."""
    cdef uint64_t fraction = random_bits(chain) >> 16
    cdef int i, j
    for i in range(count):
        fraction *= i + 1
        j = <int>(fraction >> 48)
        fraction &= (<uint64_t>1 << 48) - 1
        items[i] = i
        items[i] = items[j]
        items[j] = i


# Distances follow 1 / (distance + short time): excitations are short-lived, yet moments live for all of beta.

cdef inline double distance_range(Chain* chain, int64_t limit) noexcept nogil:
    return chain.full_range if limit == PERIOD else log(1 + limit / chain.short_ticks)


cdef inline int64_t random_distance(Chain* chain, double extent) noexcept nogil:
    return 1 + <int64_t>(chain.short_ticks * (exp(extent * uniform(chain)) - 1))


cdef inline double distance_measure(Chain* chain, int64_t distance, double extent) noexcept nogil:
    """One over the density of that distance, in units of imaginary time."""
    return (distance + chain.short_ticks) * extent * chain.beta * (1.0 / PERIOD)
