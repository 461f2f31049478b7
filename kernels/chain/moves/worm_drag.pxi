# Move a slot of the worm together with one or two hybridized operators next to it. The proposal is symmetric.
#
# A slot that leaves the atom in a costly state, as a pair does at large U, is followed at once by a line that undoes
# it. The two can then live far from the rest of the worm, but single shifts would take thousands of steps to get there.

cdef double ratio_of_two_shifts(Bath* bath, Event* one, Event* other) noexcept nogil:
    """Its magnitude. It is 0 where they cannot be confirmed one after the other: `other` may be NULL."""
    cdef scalar first = try_shifted(bath, one)
    if other == NULL:
        return magnitude(first)
    cdef scalar both = first * try_shifted(bath, other)
    if one.determinant != other.determinant:
        return magnitude(both)
    cdef bint is_creator = one.operator >= bath.flavors
    if is_creator != (other.operator >= bath.flavors):
        return 0
    cdef Determinant* det = bath.determinants + one.determinant
    both -= (
        try_replacement(bath, det, is_creator, other.slot, end_of(bath, one))
        * try_replacement(bath, det, is_creator, one.slot, end_of(bath, other))
    )
    # A matrix in between that is nearly singular would cost the inverse its precision.
    return magnitude(both) if magnitude(first) > 1e-4 * max(magnitude(both), 1.0) else 0


cdef bint drag_worm(Chain* chain, bint backward) noexcept nogil:
    cdef Trace* trace = &chain.trace
    cdef Bath* bath = &chain.bath
    cdef int slot = below(chain, chain.classes[chain.current].slot_count), count = 2 + below(chain, 2), i
    if trace.size <= count:
        return False
    cdef int own = below(chain, count), first = position_of(trace, chain.worm_times[slot]) - own + trace.size
    cdef Event run[3]
    for i in range(count):
        run[i] = trace.events[(first + i) % trace.size]
        if i != own and run[i].determinant == WORM:
            return False
    cdef int64_t distance = random_distance(chain, chain.full_range), step = -distance if backward else distance
    cdef int64_t length = (run[count - 1].time - run[0].time) & TIME_MASK
    cdef Edit edit
    begin_edit(&edit, (run[0].time + min(step, 0)) & TIME_MASK, distance + length)
    for i in range(count):
        edit.removed[i] = run[i].time
        add_event(&edit, run[i].time + step, run[i].operator, run[i].determinant, run[i].slot)
    cdef double trace_ratio = try_edit(trace, &edit) if edit.span < PERIOD else 0
    if trace_ratio == 0:
        return False
    # They must be neighbours again, for the way back to be proposed.
    first = 0 if backward else trace.trial_size - count
    for i in range(count):
        if trace.trial[first + i].time != edit.added[i].time:
            return False
    # The way back replaces them in the opposite order, and so passes through the same matrix.
    cdef Event* one = edit.added + (own + 1 + backward * (count - 2)) % count
    cdef Event* other = edit.added + (own + 2 - backward) % count if count == 3 else NULL
    if not accept(chain, trace_ratio, ratio_of_two_shifts(bath, one, other), 1):
        return False
    confirm_worm(chain, &edit, chain.current)
    confirm_shifted(bath, one, try_shifted(bath, one))
    if other != NULL:
        confirm_shifted(bath, other, try_shifted(bath, other))
    return True
