# Relabel the hybridized operators of one stretch of time.
#
# That turns a moment over for much of beta at once, which at high order takes local moves hundreds of steps. The
# stretch ends where it has added as many electrons to each flavor as to its partner, so that the determinants stay
# square. Those places are the same after the swap, which makes the proposal symmetric.

cdef enum:
    # At most. A shorter stretch, or one that leaves as little of the circle, is not worth new determinants.
    STRETCHES_IN_CIRCLE = 5


cdef inline uint64_t imbalance(Chain* chain, Event* event, int32_t* swap) noexcept nogil:
    """A digit for each flavor. An overflow into the next one only proposes a swap that has no weight."""
    if event.determinant == WORM:
        return 0
    cdef int flavors = chain.bath.flavors, flavor = end_of(&chain.bath, event).flavor, bits = 64 // flavors
    cdef uint64_t change = (<uint64_t>1 << (flavor * bits)) - (<uint64_t>1 << (swap[flavor] * bits))
    return change if event.operator >= flavors else -change


cdef int end_of_stretch(Chain* chain, int first, int32_t* swap) noexcept nogil:
    """The position after its last event, drawn evenly among the balanced ones; 0 if there is none."""
    cdef Trace* trace = &chain.trace
    cdef uint64_t total = 0
    cdef int shortest = trace.size // STRETCHES_IN_CIRCLE, found = 0, last = 0, i
    for i in range(first, min(trace.size, first + trace.size - shortest)):
        total += imbalance(chain, trace.events + i, swap)
        if total == 0 and i + 1 - first >= shortest:
            found += 1
            if below(chain, found) == 0:
                last = i + 1
    return last


cdef bint swap_stretch(Chain* chain) noexcept nogil:
    cdef Trace* trace = &chain.trace
    cdef Bath* bath = &chain.bath
    if trace.size == 0:
        return False
    cdef int32_t* swap = chain.swaps + 2 * bath.flavors * chain.stretch_swaps[below(chain, chain.stretch_swap_count)]
    cdef int first = below(chain, trace.size), i
    cdef Event* event = trace.events + first
    if event.determinant == WORM or swap[event.operator] == event.operator:
        return False
    if transition(trace, swap[event.operator], block_before(trace, first)).target < 0:
        return False
    cdef int last = end_of_stretch(chain, first, swap)
    if last == 0:
        return False
    memcpy(trace.spare, trace.events, trace.size * sizeof(Event))
    for event in trace.spare[first:last]:
        if event.determinant != WORM:
            event.operator = swap[event.operator]
    cdef double action = follow_path(trace, trace.spare, trace.size, trace.outer.block, True, INFINITY)
    if action < 0:
        return False
    cdef double log_ratio = log(try_spare(trace, trace.size, trace.outer.block)) - action
    log_ratio += follow_path(trace, trace.events, trace.size, trace.outer.block, False, INFINITY)
    if log_ratio == -INFINITY or not build_spares(bath, trace.spare, trace.size):
        return False
    for i in range(bath.determinant_count):
        log_ratio += log_magnitude(&bath.spares[i].value) - log_magnitude(&bath.determinants[i].value)
    if not accept_logarithm(chain, log_ratio):
        return False
    adopt_spares(bath)
    adopt_events(chain, trace.size)
    return True
