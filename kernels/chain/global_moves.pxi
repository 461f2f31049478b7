# Moves of the whole configuration. They recompute everything, so they also wipe out accumulated rounding.

from libc.math cimport INFINITY, NAN, isnan


cdef bint adopt_afresh(Chain* chain, int size) noexcept nogil:
    """Make the events in `trace.spare` the configuration, with their trial trace, unless their determinants vanish."""
    cdef Trace* trace = &chain.trace
    cdef int i
    if not build_spares(&chain.bath, trace.spare, size):
        return False
    adopt_spares(&chain.bath)
    adopt_spare(trace, size)
    for i in range(size):
        if trace.events[i].determinant == WORM:
            chain.worm_times[trace.events[i].slot] = trace.events[i].time
    return True


cdef bint rotate_times(Chain* chain) noexcept nogil:
    """Move the origin of time. That changes the weight only where the state there is sampled."""
    cdef Trace* trace = &chain.trace
    cdef int64_t origin = random_time(chain)
    cdef int first = position_of(trace, origin), i
    for i in range(trace.size):
        trace.spare[i] = trace.events[(first + i) % trace.size]
        trace.spare[i].time = (trace.spare[i].time - origin) & TIME_MASK
    return uniform(chain) < try_spare(trace, trace.size, block_before(trace, first)) and adopt_afresh(chain, trace.size)


cdef double free_energy_of_paths(Chain* chain, Event* events) noexcept nogil:
    """-log Sum exp(-action) over the outer blocks, each block's action left in `chain.actions`; NaN with no path."""
    cdef Trace* trace = &chain.trace
    cdef double least = INFINITY, total = 0
    cdef int block
    for block in range(trace.block_count):
        chain.actions[block] = follow_path(trace, events, trace.size, block, False)
        if chain.actions[block] >= 0:
            least = min(least, chain.actions[block])
    for block in range(trace.block_count):
        if 0 <= chain.actions[block] < least + 50:
            total += exp(least - chain.actions[block])
    return least - log(total) if total else NAN


cdef bint swap_flavors(Chain* chain) noexcept nogil:
    """Relabel the hybridized operators (perhaps not at all) and draw a new path by the action of its floors.

    This is what carries the chain between degenerate states: spins, orbitals, or empty and doubly occupied.
    """
    cdef Trace* trace = &chain.trace
    cdef Bath* bath = &chain.bath
    cdef int32_t* swap = chain.swaps + 2 * bath.flavors * below(chain, chain.swap_count)
    cdef int i, outer = -1
    for i in range(trace.size):
        trace.spare[i] = trace.events[i]
        if trace.spare[i].determinant != WORM:
            trace.spare[i].operator = swap[trace.spare[i].operator]
    cdef double free_energy = free_energy_of_paths(chain, trace.spare), rest = uniform(chain)
    if isnan(free_energy):
        return False
    for i in range(trace.block_count):
        if chain.actions[i] >= 0 and rest > 0:
            outer = i
            rest -= exp(free_energy - chain.actions[i])
    follow_path(trace, trace.spare, trace.size, outer, True)
    cdef double ratio = try_spare(trace, trace.size, outer)
    if ratio == 0 or not build_spares(bath, trace.spare, trace.size):
        return False
    cdef double log_ratio = log(ratio) + free_energy_of_paths(chain, trace.events) - free_energy
    for i in range(bath.determinant_count):
        log_ratio += log_magnitude(&bath.spares[i].value) - log_magnitude(&bath.determinants[i].value)
    if not log(uniform(chain)) < log_ratio:
        return False
    adopt_spares(bath)
    adopt_spare(trace, trace.size)
    return True
