# Give the operators of the worm lines, or take the lines of some hybridized operators away to make a worm of them.
#
# Removal needs a worm whose slots are close together, and at high order they take hundreds of steps to meet again.
# This move works wherever they are. A leg stays in its place. A bilinear splits into two neighbours, one in its place
# and the other anywhere up to the next operator on either side, but never past time 0.

# The hybridized operators that stand for a worm, slot after slot.
ctypedef struct Lines:
    int ends
    Event events[MAX_SLOTS]
    Event* annihilators[2]  # with the creator of the same number, in one determinant
    Event* creators[2]


cdef inline void add_end(Bath* bath, Lines* lines, int64_t time, int operator, int slot) noexcept nogil:
    lines.events[lines.ends] = Event(time, operator, 0, bath.determinant_of[operator % bath.flavors], slot)
    lines.ends += 1


cdef void join_ends(Bath* bath, Lines* lines) noexcept nogil:
    cdef int annihilators = 0, i
    for i in range(lines.ends):
        if lines.events[i].operator < bath.flavors:
            lines.annihilators[annihilators] = lines.events + i
            annihilators += 1
        else:
            lines.creators[i - annihilators] = lines.events + i
    if lines.annihilators[0].determinant != lines.creators[0].determinant:
        lines.creators[0], lines.creators[1] = lines.creators[1], lines.creators[0]


cdef inline scalar line_ratio(Bath* bath, Event* creator, Event* annihilator, bint inserts) noexcept nogil:
    cdef Determinant* det = bath.determinants + creator.determinant
    if inserts:
        return try_insertion(bath, det, end_of(bath, creator), end_of(bath, annihilator))
    return removal_ratio(bath, det, creator.slot, annihilator.slot)


cdef double ratio_of_lines(Bath* bath, Lines* lines, bint inserts) noexcept nogil:
    """Its magnitude. Two lines of one determinant are joined anew, so that it is not singular between them."""
    cdef scalar first = line_ratio(bath, lines.creators[0], lines.annihilators[0], inserts), crossed
    if lines.ends == 2:
        return magnitude(first)
    cdef scalar both = first * line_ratio(bath, lines.creators[1], lines.annihilators[1], inserts)
    if lines.creators[0].determinant == lines.creators[1].determinant:
        crossed = line_ratio(bath, lines.creators[0], lines.annihilators[1], inserts)
        both -= crossed * line_ratio(bath, lines.creators[1], lines.annihilators[0], inserts)
        if magnitude(crossed) > magnitude(first):
            lines.annihilators[0], lines.annihilators[1] = lines.annihilators[1], lines.annihilators[0]
    return magnitude(both)


cdef void renumber_slots(Chain* chain, Lines* lines) noexcept nogil:
    """Tell the trace which operators now have the rows and columns in which these ends are, or were."""
    cdef Determinant* det
    cdef Event* end
    cdef LineEnd* holders
    cdef int i
    for i in range(lines.ends):
        end = lines.events + i
        det = chain.bath.determinants + end.determinant
        holders = det.creators if end.operator >= chain.bath.flavors else det.annihilators
        if end.slot < det.order:
            chain.trace.events[position_of(&chain.trace, holders[end.slot].time)].slot = end.slot


cdef double try_exchange(Trace* trace, Edit* edit, Event* old, int old_count, Event* new, int new_count) noexcept nogil:
    """The trace ratio for events in any order. Unless it is 0, `trace.spare` then lists the whole proposal."""
    cdef int64_t start = PERIOD, end = 0
    cdef int rank, i, j
    for i in range(old_count + new_count):
        start = min(start, old[i].time if i < old_count else new[i - old_count].time)
        end = max(end, old[i].time if i < old_count else new[i - old_count].time)
    begin_edit(edit, start, end - start)
    for i in range(old_count):
        edit.removed[i] = old[i].time
    for i in range(new_count):
        rank = 0
        for j in range(new_count):
            if j != i and new[j].time == new[i].time:
                return 0
            rank += new[j].time < new[i].time
        edit.added[rank] = new[i]
    edit.added_count = new_count
    cdef double ratio = try_edit(trace, edit)
    if ratio:
        assemble_proposal(trace)
    return ratio


cdef inline bint is_split(Event* pair, int32_t* ends) noexcept nogil:
    """Whether an event and the next one are the two halves of a bilinear, in either order."""
    cdef int one = pair[0].operator, other = pair[1].operator
    return ((one == ends[0]) & (other == ends[1])) | ((one == ends[1]) & (other == ends[0]))


cdef inline int count_splits(Event* events, int count, int32_t* ends) noexcept nogil:
    cdef int found = 0, i
    for i in range(count - 1):
        found += is_split(events + i, ends)
    return found


cdef inline int place_in(Event* events, int64_t time) noexcept nogil:
    cdef int place = 0
    while events[place].time != time:
        place += 1
    return place


cdef inline int64_t room_beside(Event* events, int count, int64_t time, bint later) noexcept nogil:
    cdef int place = place_in(events, time)
    if later:
        return (events[place + 1].time if place + 1 < count else PERIOD) - time
    return time - (events[place - 1].time if place else 0)


cdef inline double split_measure(Chain* chain, int64_t room) noexcept nogil:
    """Of drawing a side, an order and a time, against the way back, which draws the half that keeps its place."""
    return 2 * chain.beta * room / PERIOD


cdef bint attach_lines(Chain* chain) noexcept nogil:
    cdef Trace* trace = &chain.trace
    cdef Bath* bath = &chain.bath
    cdef WormClass* worm = chain.classes + chain.current
    cdef Event slots[MAX_SLOTS]
    cdef Lines lines
    cdef Edit edit
    cdef Event* end
    cdef Determinant* det
    cdef int slot, half, i
    cdef int64_t time, room
    cdef bint later
    if not worm.takes_lines:
        return False
    cdef double proposal_ratio = 1 / entry_ratio(chain, MOVE_WORM_LINES, chain.current)
    lines.ends = 0
    for slot in range(worm.slot_count):
        slots[slot].time = time = chain.worm_times[slot]
        half = below(chain, 2) if worm.legs[slot] < 0 else 0
        add_end(bath, &lines, time, worm.line_ends[slot][half], 0)
        if worm.legs[slot] < 0:
            later = below(chain, 2)
            room = room_beside(trace.events, trace.size, time, later)
            if room < 2:
                return False
            proposal_ratio *= split_measure(chain, room)
            time += (2 * later - 1) * (1 + <int64_t>(uniform(chain) * (room - 1)))
            add_end(bath, &lines, time, worm.line_ends[slot][1 - half], 0)
    cdef double trace_ratio = try_exchange(trace, &edit, slots, worm.slot_count, lines.events, lines.ends)
    if trace_ratio == 0:
        return False
    join_ends(bath, &lines)
    cdef bint in_one = lines.ends == 4 and lines.creators[0].determinant == lines.creators[1].determinant
    end = lines.events
    for slot in range(worm.slot_count):
        if worm.legs[slot] >= 0:
            proposal_ratio /= bath.determinants[end.determinant].order + 1 + in_one
        elif abs(place_in(trace.spare, end[0].time) - place_in(trace.spare, end[1].time)) != 1:
            return False  # the halves of two bilinears have passed each other
        else:
            proposal_ratio /= count_splits(trace.spare, trace.size - worm.slot_count + lines.ends, worm.line_ends[slot])
        end += 1 + (worm.legs[slot] < 0)
    for i in range(lines.ends // 2):
        if not has_room(chain, bath.determinants + lines.creators[i].determinant):
            return False
    if not accept(chain, trace_ratio, ratio_of_lines(bath, &lines, True), proposal_ratio):
        return False
    confirm_worm(chain, &edit, 0)
    for i in range(lines.ends // 2):
        det = bath.determinants + lines.creators[i].determinant
        lines.creators[i].slot = lines.annihilators[i].slot = det.order
        confirm_insertion(
            bath, det, end_of(bath, lines.creators[i]), end_of(bath, lines.annihilators[i]),
            line_ratio(bath, lines.creators[i], lines.annihilators[i], True),
        )
    renumber_slots(chain, &lines)
    return True


cdef int draw_ends(Chain* chain, WormClass* worm, int slot, Lines* lines) noexcept nogil:
    """Add the hybridized operators for one slot, first that whose place it takes. Returns the choices; 0 for a miss."""
    cdef Trace* trace = &chain.trace
    cdef Bath* bath = &chain.bath
    cdef int leg = worm.legs[slot], choices, chosen
    cdef Event* event = trace.events
    cdef Determinant* det
    cdef LineEnd end
    if leg >= 0:
        det = bath.determinants + bath.determinant_of[leg % bath.flavors]
        if det.order == 0:
            return 0
        chosen = below(chain, det.order)
        end = (det.creators if leg >= bath.flavors else det.annihilators)[chosen]
        add_end(bath, lines, end.time, leg, chosen)
        return det.order if end.flavor == leg % bath.flavors else 0
    choices = count_splits(trace.events, trace.size, worm.line_ends[slot])
    if choices == 0:
        return 0
    chosen = below(chain, choices) - is_split(event, worm.line_ends[slot])
    while chosen >= 0:
        event += 1
        chosen -= is_split(event, worm.line_ends[slot])
    chosen = below(chain, 2)
    add_end(bath, lines, event[chosen].time, event[chosen].operator, event[chosen].slot)
    add_end(bath, lines, event[1 - chosen].time, event[1 - chosen].operator, event[1 - chosen].slot)
    return choices


cdef bint detach_lines(Chain* chain) noexcept nogil:
    cdef Trace* trace = &chain.trace
    cdef Bath* bath = &chain.bath
    cdef int new_class = random_class(chain), slot, i, j
    cdef WormClass* worm = chain.classes + new_class
    cdef Event slots[MAX_SLOTS]
    cdef Lines lines
    cdef Edit edit
    if not worm.takes_lines:
        return False
    cdef double proposal_ratio = entry_ratio(chain, MOVE_WORM_LINES, new_class)
    lines.ends = 0
    for slot in range(worm.slot_count):
        i = lines.ends
        proposal_ratio *= draw_ends(chain, worm, slot, &lines)
        if proposal_ratio == 0:
            return False
        slots[slot] = Event(lines.events[i].time, worm.operators[slot], 0, WORM, slot)
    for i in range(lines.ends):
        for j in range(i):
            if lines.events[i].time == lines.events[j].time:
                return False
    cdef double trace_ratio = try_exchange(trace, &edit, lines.events, lines.ends, slots, worm.slot_count)
    if trace_ratio == 0:
        return False
    cdef Event* end = lines.events
    cdef int size = trace.size - lines.ends + worm.slot_count
    for slot in range(worm.slot_count):
        if worm.legs[slot] < 0:
            proposal_ratio /= split_measure(chain, room_beside(trace.spare, size, end.time, end[1].time > end.time))
        end += 1 + (worm.legs[slot] < 0)
    join_ends(bath, &lines)
    if not accept(chain, trace_ratio, ratio_of_lines(bath, &lines, False), proposal_ratio):
        return False
    for i in range(lines.ends // 2):
        # The first removal may have given the second line other slots.
        confirm_removal(
            bath, trace, bath.determinants + lines.creators[i].determinant,
            trace.events[position_of(trace, lines.creators[i].time)].slot,
            trace.events[position_of(trace, lines.annihilators[i].time)].slot,
        )
    confirm_worm(chain, &edit, new_class)
    renumber_slots(chain, &lines)
    return True
