# Moves of the whole configuration. They recompute everything, so they also wipe out accumulated rounding.

from libc.math cimport NAN, isnan

cdef enum:
    NEGLIGIBLE_ACTION = 50  # above that of the best path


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


cdef double free_energy_of_paths(Chain* chain, Event* events, int size) noexcept nogil:
    """-log Sum exp(-action) over the outer blocks, each block's action left in `chain.actions`; NaN with no path."""
    cdef Trace* trace = &chain.trace
    # The present block is likely to be among the best, which lets most other paths be given up early.
    cdef double least = follow_path(trace, events, size, trace.outer.block, False, INFINITY), total = 0
    cdef int block
    if least < 0:
        least = INFINITY
    for block in range(trace.block_count):
        chain.actions[block] = follow_path(trace, events, size, block, False, least + NEGLIGIBLE_ACTION)
        if chain.actions[block] >= 0:
            least = min(least, chain.actions[block])
    for block in range(trace.block_count):
        if 0 <= chain.actions[block] < least + NEGLIGIBLE_ACTION:
            total += exp(least - chain.actions[block])
    return least - log(total) if total else NAN


cdef bint draw_new_path(Chain* chain, int size, double odds) noexcept nogil:
    """Propose the events in `trace.spare`, on a path that is drawn by the action of its floors."""
    cdef Trace* trace = &chain.trace
    cdef Bath* bath = &chain.bath
    cdef double free_energy = free_energy_of_paths(chain, trace.spare, size), rest = uniform(chain)
    cdef int i, outer = -1
    if isnan(free_energy):
        return False
    for i in range(trace.block_count):
        if chain.actions[i] >= 0 and rest > 0:
            outer = i
            rest -= exp(free_energy - chain.actions[i])
    follow_path(trace, trace.spare, size, outer, True, INFINITY)
    cdef double ratio = odds * try_spare(trace, size, outer)
    if ratio == 0 or not build_spares(bath, trace.spare, size):
        return False
    cdef double log_ratio = log(ratio) + free_energy_of_paths(chain, trace.events, trace.size) - free_energy
    for i in range(bath.determinant_count):
        log_ratio += log_magnitude(&bath.spares[i].value) - log_magnitude(&bath.determinants[i].value)
    if not log(uniform(chain)) < log_ratio:
        return False
    adopt_spares(bath)
    adopt_spare(trace, size)
    return True


cdef bint swap_flavors(Chain* chain) noexcept nogil:
    """Relabel the hybridized operators, perhaps not at all.

    This is what carries the chain between degenerate states: spins, orbitals, or empty and doubly occupied.
    """
    cdef Trace* trace = &chain.trace
    cdef int32_t* swap = chain.swaps + 2 * chain.bath.flavors * below(chain, chain.swap_count)
    cdef int i
    for i in range(trace.size):
        trace.spare[i] = trace.events[i]
        if trace.spare[i].determinant != WORM:
            trace.spare[i].operator = swap[trace.spare[i].operator]
    return draw_new_path(chain, trace.size, 1)


cdef bint toggle_worm_on_new_path(Chain* chain) noexcept nogil:
    """Insert the worm at uniform times, or remove it.

    This finds worms that need a rare state which lasts for all of beta, such as a pair on an orbital with no bath.
    """
    cdef Trace* trace = &chain.trace
    cdef int worm_class = chain.current or chain.entries[below(chain, chain.entry_count)], size = 0, i, slot
    cdef WormClass* worm = chain.classes + worm_class
    cdef double odds = chain.swap_odds * chain.entry_odds[worm_class] * chain.weights[worm_class] / chain.weights[0]
    cdef int64_t times[SLOTS]
    for i in range(trace.size):
        trace.spare[size] = trace.events[i]
        size += trace.events[i].determinant != WORM
    for slot in range(worm.slot_count):
        odds *= chain.beta
        if chain.current == 0:
            times[slot], i = random_time(chain), size
            while i and trace.spare[i - 1].time > times[slot]:
                trace.spare[i] = trace.spare[i - 1]
                i -= 1
            trace.spare[i] = Event(times[slot], worm.operators[slot], 0, WORM, slot)
            size += 1
    if not draw_new_path(chain, size, 1 / odds if chain.current else odds):
        return False
    if chain.current == 0:
        memcpy(chain.worm_times, times, worm.slot_count * sizeof(int64_t))
    chain.current = 0 if chain.current else worm_class
    return True
