# Moves of hybridized operators in time.

cdef inline scalar try_shifted(Bath* bath, Event* event) noexcept nogil:
    return try_replacement(
        bath, bath.determinants + event.determinant, event.operator >= bath.flavors, event.slot, line_of(bath, event)
    )


cdef inline void confirm_shifted(Bath* bath, Event* event, scalar ratio) noexcept nogil:
    confirm_replacement(
        bath, bath.determinants + event.determinant, event.operator >= bath.flavors, event.slot, line_of(bath, event),
        ratio,
    )


cdef bint shift_operator(Chain* chain, bint backward) noexcept nogil:
    """Move one operator in time, and perhaps to another flavor of its determinant."""
    cdef Trace* trace = &chain.trace
    cdef Bath* bath = &chain.bath
    if trace.size == 0:
        return False
    cdef Event event = trace.events[below(chain, trace.size)]
    if event.determinant == WORM:
        return False
    cdef bint is_creator = event.operator >= bath.flavors
    cdef int64_t distance = random_distance(chain, 0.5 * chain.full_range)
    cdef Edit edit
    cdef Line line
    line.time = (event.time + (-distance if backward else distance)) & TIME_MASK
    line.flavor = line_of(bath, &event).flavor
    if group_size(bath, event.determinant) > 1 and below(chain, 2):
        line.flavor = random_flavor_in(chain, event.determinant)
    begin_edit(&edit, line.time if backward else event.time, distance)
    edit.removed[0] = event.time
    add_event(&edit, line.time, line.flavor + is_creator * bath.flavors, event.determinant, event.slot)
    cdef double ratio = try_edit(trace, &edit)
    if ratio == 0:
        return False
    cdef scalar determinant_ratio = try_shifted(bath, edit.added)
    if not uniform(chain) < ratio * magnitude(determinant_ratio):
        return False
    confirm_edit(trace)
    confirm_shifted(bath, edit.added, determinant_ratio)
    return True


cdef bint shift_neighbours(Chain* chain, bint backward) noexcept nogil:
    """Move two successive operators of different determinants together.

    At large U such a pair is a flip of the spin or the charge, which single shifts could only drag along.
    """
    cdef Trace* trace = &chain.trace
    cdef Bath* bath = &chain.bath
    if trace.size == 0:
        return False
    cdef int first = below(chain, trace.size), i
    cdef Event pair[2]
    pair[0], pair[1] = trace.events[first], trace.events[first + 1 if first + 1 < trace.size else 0]
    if pair[0].determinant == WORM or pair[1].determinant == WORM or pair[0].determinant == pair[1].determinant:
        return False
    cdef int64_t distance = random_distance(chain, chain.full_range), step = -distance if backward else distance
    cdef Edit edit
    begin_edit(&edit, (pair[0].time + min(step, 0)) & TIME_MASK, distance + ((pair[1].time - pair[0].time) & TIME_MASK))
    for i in range(2):
        edit.removed[i] = pair[i].time
        add_event(&edit, pair[i].time + step, pair[i].operator, pair[i].determinant, pair[i].slot)
    cdef double ratio = try_edit(trace, &edit) if edit.span < PERIOD else 0
    # They must be neighbours again, at the end of the stretch that they moved to, for the way back to be proposed.
    i = 0 if backward else trace.trial_size - 2
    if ratio == 0 or trace.trial[i].time != edit.added[0].time or trace.trial[i + 1].time != edit.added[1].time:
        return False
    for i in range(2):
        ratio *= magnitude(try_shifted(bath, edit.added + i))
    if not uniform(chain) < ratio:
        return False
    confirm_edit(trace)
    for i in range(2):
        confirm_shifted(bath, edit.added + i, try_shifted(bath, edit.added + i))
    return True
