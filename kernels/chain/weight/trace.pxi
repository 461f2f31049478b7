# The local trace under an edit: try it, then confirm it or simply drop it.

from libc.math cimport INFINITY
from libc.string cimport memcpy, memmove, memset


cdef inline int position_of(Trace* trace, int64_t time) noexcept nogil:
    """The number of events before that time."""
    cdef int low = 0, length = trace.size, half
    while length > 1:
        half = length >> 1
        low += half if trace.events[low + half - 1].time < time else 0
        length -= half
    return low + (length == 1 and trace.events[low].time < time)


cdef inline void begin_edit(Edit* edit, int64_t start, int64_t span) noexcept nogil:
    cdef int i
    edit.start, edit.span, edit.added_count = start, span, 0
    for i in range(MAX_SLOTS):
        edit.removed[i] = -1


cdef inline void add_event(Edit* edit, int64_t time, int operator, int determinant, int slot) noexcept nogil:
    cdef Event* event = edit.added + edit.added_count
    event[0] = Event(time & TIME_MASK, operator, 0, determinant, slot)
    edit.added_count += 1


cdef inline bint is_removed(Edit* edit, int64_t time) noexcept nogil:
    return (time == edit.removed[0]) | (time == edit.removed[1]) | (time == edit.removed[2]) | (time == edit.removed[3])


cdef inline int assemble_wrapped(Trace* trace) noexcept nogil:
    """Write the proposed events, which straddle time 0, to `spare` in order. Returns their number."""
    cdef int late = 0, early, kept = trace.size - trace.replaced
    while late < trace.trial_size and trace.trial[late].time >= trace.start:
        late += 1
    early = trace.trial_size - late
    memcpy(trace.spare, trace.trial + late, early * sizeof(Event))
    memcpy(trace.spare + early, trace.events + trace.first - kept, kept * sizeof(Event))
    memcpy(trace.spare + early + kept, trace.trial, late * sizeof(Event))
    trace.trial_outer.block = trace.trial[late - 1].block if late else trace.kept_block
    return trace.trial_size + kept


cdef int assemble_proposal(Trace* trace) noexcept nogil:
    """The same for any proposal."""
    if trace.wraps:
        return assemble_wrapped(trace)
    cdef int after = trace.size - trace.first - trace.replaced, size = trace.first + trace.trial_size + after
    memcpy(trace.spare, trace.events, trace.first * sizeof(Event))
    memcpy(trace.spare + trace.first, trace.trial, trace.trial_size * sizeof(Event))
    memcpy(trace.spare + size - after, trace.events + trace.size - after, after * sizeof(Event))
    return size


cdef double boundary_weights(Trace* trace, int block, Event* events, int count) noexcept nogil:
    """Leave in the scratch how much of each state survives the interval around time 0, and return their sum."""
    cdef int64_t ticks = PERIOD - events[count - 1].time + events[0].time if count else PERIOD
    cdef double* energies = trace.excitations + trace.blocks[block].first_state
    cdef double total = 0
    cdef int state
    for state in range(trace.blocks[block].dimension):
        (<double*>trace.scratch)[state] = exp(-energies[state] * ticks)
        total += (<double*>trace.scratch)[state]
    return total


cdef double try_spare(Trace* trace, int size, int block) noexcept nogil:
    """|new trace / old trace| for `spare`, without the ground energies, times the proposal ratio of its state."""
    cdef double* weights = <double*>trace.scratch
    cdef double proposal_ratio = 1, total, rest
    cdef int state = 0
    if trace.samples_states:
        total = boundary_weights(trace, trace.outer.block, trace.events, trace.size)
        proposal_ratio = weights[trace.outer.state] / total
        total = boundary_weights(trace, block, trace.spare, size)
        rest = total * uniform_from(trace.generator)
        while rest > weights[state] and state + 1 < trace.blocks[block].dimension:
            rest -= weights[state]
            state += 1
        proposal_ratio *= total / weights[state]
    trace.trial_outer = Boundary(block, state)
    trace.trial_value = whole_trace(trace, trace.spare, size, trace.trial_outer)
    return proposal_ratio * magnitude_ratio(&trace.trial_value, &trace.value)


cdef double try_matrices(Trace* trace) noexcept nogil:
    cdef int size, after
    cdef scalar* ket
    cdef scalar* bra
    if trace.wraps:
        size = assemble_wrapped(trace)
        return try_spare(trace, size, trace.trial_outer.block)
    after = trace.size - trace.first - trace.replaced
    ket = product(trace, False, trace.first)
    bra = product(trace, True, after)
    trace.trial_value = sandwich(
        trace, ket, trace.kept_block, trace.events[trace.first - 1].time if trace.first else 0,
        trace.trial, trace.trial_size, trace.events[trace.size - after].time if after else PERIOD,
        bra, width_at(trace, trace.outer),
    )
    trace.trial_value.exponent += trace.kets.exponents[trace.first] + trace.bras.exponents[after]
    return magnitude_ratio(&trace.trial_value, &trace.value)


cdef inline Scaled between_states(Trace* trace, Event* events, int count) noexcept nogil:
    cdef scalar one = 1
    return sandwich(trace, &one, trace.kept_block, 0, events, count, 0, &one, 1)


cdef double try_edit_at(Trace* trace, Edit* edit, int first) noexcept nogil:
    """|new trace / old trace|, where `first` is the number of events before the edit starts."""
    cdef int block = block_before(trace, first), old_block = block
    cdef int position = first, replaced = 0, added = 0, count = 0
    cdef int dimensions = trace.blocks[block].dimension, old_dimensions = dimensions
    cdef int64_t old_offset, new_offset, offset, last_offset = 0
    cdef double action = 0
    cdef scalar new_product = 1, old_product = 1
    cdef Event* event
    cdef Transition* step
    cdef Scaled new_value, old_value
    trace.kept_block = block
    while True:
        if position == trace.size:
            position = 0
        old_offset = (trace.events[position].time - edit.start) & TIME_MASK if replaced < trace.size else PERIOD
        new_offset = (edit.added[added].time - edit.start) & TIME_MASK if added < edit.added_count else PERIOD
        offset = min(old_offset, new_offset)
        if offset > edit.span:
            break
        action += (trace.blocks[block].ground_energy - trace.blocks[old_block].ground_energy) * (offset - last_offset)
        last_offset = offset
        if old_offset <= new_offset:
            event = trace.events + position
            position += 1
            replaced += 1
            old_product *= transition(trace, event.operator, old_block).corner
            old_block = event.block
            old_dimensions |= trace.blocks[old_block].dimension
            if is_removed(edit, event.time):
                continue
            if old_offset == new_offset:
                return 0
        else:
            event = edit.added + added
            added += 1
        step = transition(trace, event.operator, block)
        block = step.target
        if block < 0:
            return 0
        new_product *= step.corner
        dimensions |= trace.blocks[block].dimension
        trace.trial[count] = event[0]
        trace.trial[count].block = block
        count += 1
    if block != old_block:
        return 0
    trace.trial_size, trace.first, trace.replaced, trace.start = count, first, replaced, edit.start
    trace.wraps = edit.start + edit.span >= PERIOD
    trace.trial_outer = trace.outer
    if dimensions | old_dimensions == 1:
        # The segment picture: between two single states, the rest of the circle cancels.
        new_product /= old_product
        trace.trial_value = trace.value
        multiply(&trace.trial_value, new_product)
        return magnitude(new_product) * exp(-action)
    if trace.wraps or trace.blocks[trace.kept_block].dimension | trace.blocks[block].dimension != 1:
        return try_matrices(trace) * exp(-action)
    # It cancels too where only the two ends are single states, so no bra or ket need be brought up to date.
    new_value = Scaled(new_product, 0) if dimensions == 1 else between_states(trace, trace.trial, count)
    old_value = Scaled(old_product, 0) if old_dimensions == 1 else between_states(trace, trace.events + first, replaced)
    trace.trial_value = Scaled(trace.value.mantissa, trace.value.exponent + new_value.exponent - old_value.exponent)
    multiply(&trace.trial_value, new_value.mantissa / old_value.mantissa)
    return magnitude_ratio(&new_value, &old_value) * exp(-action)


cdef inline double try_edit(Trace* trace, Edit* edit) noexcept nogil:
    return try_edit_at(trace, edit, position_of(trace, edit.start))


cdef inline void adopt_spare(Trace* trace, int size) noexcept nogil:
    trace.events, trace.spare = trace.spare, trace.events
    trace.size, trace.outer, trace.value = size, trace.trial_outer, trace.trial_value
    forget_products(trace)


cdef void confirm_edit(Trace* trace) noexcept nogil:
    cdef int after = trace.size - trace.first - trace.replaced, i
    cdef Event* start = trace.events + trace.first
    trace.value = trace.trial_value
    if trace.wraps:
        adopt_spare(trace, assemble_wrapped(trace))
        return
    if trace.trial_size != trace.replaced:
        memmove(start + trace.trial_size, start + trace.replaced, after * sizeof(Event))
    for i in range(trace.trial_size):
        start[i] = trace.trial[i]
    trace.size += trace.trial_size - trace.replaced
    trace.kets.valid = min(trace.kets.valid, trace.first)
    trace.bras.valid = min(trace.bras.valid, after)


cdef inline double follow_path(
    Trace* trace, Event* events, int count, int outer, bint record, double limit
) noexcept nogil:
    """The action of the ground energies on the path from that block; -1 if it does not close, or passes the limit."""
    cdef int block = outer, i
    cdef int64_t time = 0
    cdef double action = 0
    for i in range(count):
        action += trace.blocks[block].ground_energy * (events[i].time - time)
        time = events[i].time
        block = transition(trace, events[i].operator, block).target
        if block < 0 or action > limit:
            return -1
        if record:
            events[i].block = block
    return action + trace.blocks[block].ground_energy * (PERIOD - time) if block == outer else -1


cdef inline double log_trace(Trace* trace) noexcept nogil:
    cdef double action = follow_path(trace, trace.events, trace.size, trace.outer.block, False, INFINITY)
    return log_magnitude(&trace.value) - action
