# Moves that insert and remove hybridized operators. Each returns whether it was accepted.

cdef inline int group_size(Bath* bath, int determinant) noexcept nogil:
    return bath.group_starts[determinant + 1] - bath.group_starts[determinant]


cdef inline int random_coupled_flavor(Chain* chain) noexcept nogil:
    return chain.bath.coupled[below(chain, chain.bath.coupled_count)]


cdef inline int random_flavor_in(Chain* chain, int determinant) noexcept nogil:
    cdef int size = group_size(&chain.bath, determinant)
    return chain.bath.coupled[chain.bath.group_starts[determinant] + (below(chain, size) if size > 1 else 0)]


cdef inline bint has_room(Chain* chain, Determinant* det) noexcept nogil:
    if det.order + 2 > chain.bath.capacity:
        chain.overflowed = True
    return not chain.overflowed


cdef inline int next_in_determinant(Trace* trace, int position, int determinant) noexcept nogil:
    """The first event of that determinant from `position` on, cyclically. There must be one."""
    while True:
        if position == trace.size:
            position = 0
        if trace.events[position].determinant == determinant:
            return position
        position += 1


cdef inline int possible_kinds(Chain* chain, int flavor, int block) noexcept nogil:
    """1 if d can act on the block, plus 2 if d+ can."""
    return (
        (transition(&chain.trace, flavor, block).target >= 0)
        + 2 * (transition(&chain.trace, chain.bath.flavors + flavor, block).target >= 0)
    )


cdef inline double pair_odds(
    Chain* chain, int determinant, int kinds, int64_t length, double extent, int events, int partners
) noexcept nogil:
    """The density of removing a pair from among that many events and partners, over that of inserting it."""
    return (
        chain.bath.coupled_count * group_size(&chain.bath, determinant) * (2 if kinds == 3 else 1)
        * chain.beta * distance_measure(chain, length, extent) / (events * partners)
    )


cdef bint insert_pair(Chain* chain, bint in_one_gap) noexcept nogil:
    cdef Trace* trace = &chain.trace
    cdef Bath* bath = &chain.bath
    cdef int flavor = random_coupled_flavor(chain), index = bath.determinant_of[flavor]
    cdef Determinant* det = bath.determinants + index
    cdef int64_t start = random_time(chain), limit = PERIOD, length
    cdef int first = position_of(trace, start)
    cdef int kinds = possible_kinds(chain, flavor, block_before(trace, first))
    cdef int creator_first = below(chain, 2) if kinds == 3 else kinds >> 1
    cdef double extent, ratio
    cdef scalar determinant_ratio
    cdef Line creator, annihilator
    cdef Edit edit
    if in_one_gap and det.order:
        limit = (trace.events[next_in_determinant(trace, first, index)].time - start) & TIME_MASK
    extent = distance_range(chain, limit)
    length = random_distance(chain, extent)
    if length >= limit or not has_room(chain, det):
        return False
    begin_edit(&edit, start, length)
    add_event(&edit, start, flavor + creator_first * bath.flavors, index, det.order)
    flavor = random_flavor_in(chain, index)
    add_event(&edit, start + length, flavor + (1 - creator_first) * bath.flavors, index, det.order)
    ratio = try_edit_at(trace, &edit, first)
    if ratio == 0:
        return False
    ratio *= pair_odds(chain, index, kinds, length, extent, trace.size + 2, 1 if in_one_gap else det.order + 1)
    creator, annihilator = line_of(bath, edit.added + 1 - creator_first), line_of(bath, edit.added + creator_first)
    determinant_ratio = try_insertion(bath, det, creator, annihilator)
    if not uniform(chain) < ratio * magnitude(determinant_ratio):
        return False
    confirm_edit(trace)
    confirm_insertion(bath, det, creator, annihilator, determinant_ratio)
    return True


cdef bint remove_pair(Chain* chain, bint in_one_gap) noexcept nogil:
    cdef Trace* trace = &chain.trace
    cdef Bath* bath = &chain.bath
    if trace.size == 0:
        return False
    cdef int first = below(chain, trace.size), second, creator, annihilator, kinds
    cdef Event* event = trace.events + first
    cdef int index = event.determinant
    if index == WORM:
        return False
    cdef Determinant* det = bath.determinants + index
    cdef bint creator_first = event.operator >= bath.flavors
    cdef int64_t limit = PERIOD
    cdef double ratio
    cdef Edit edit
    if in_one_gap:
        second = next_in_determinant(trace, first + 1, index)
        if (trace.events[second].operator >= bath.flavors) == creator_first:
            return False
        if det.order > 1:
            limit = (trace.events[next_in_determinant(trace, second + 1, index)].time - event.time) & TIME_MASK
    else:
        second = position_of(trace, (det.annihilators if creator_first else det.creators)[below(chain, det.order)].time)
    begin_edit(&edit, event.time, (trace.events[second].time - event.time) & TIME_MASK)
    edit.removed[0], edit.removed[1] = event.time, trace.events[second].time
    ratio = try_edit_at(trace, &edit, first)
    if ratio == 0:
        return False
    creator = event.slot if creator_first else trace.events[second].slot
    annihilator = trace.events[second].slot if creator_first else event.slot
    kinds = possible_kinds(chain, line_of(bath, event).flavor, trace.kept_block)
    cdef double odds = pair_odds(
        chain, index, kinds, edit.span, distance_range(chain, limit), trace.size, 1 if in_one_gap else det.order
    )
    if not uniform(chain) * odds < ratio * magnitude(removal_ratio(bath, det, creator, annihilator)):
        return False
    confirm_edit(trace)
    confirm_removal(bath, trace, det, creator, annihilator)
    return True


cdef inline double line_odds(Bath* bath, int determinant, int order) noexcept nogil:
    """Of picking a row and a column from a determinant of that order, over picking their two flavors."""
    cdef double choices = group_size(bath, determinant) / <double>order
    return choices * choices


cdef bint confirm_two_pairs(Chain* chain) noexcept nogil:
    """Build the determinants afresh, since the one halfway through two updates may be singular."""
    cdef Trace* trace = &chain.trace
    cdef int size, after = trace.size - trace.first - trace.replaced
    if trace.wraps:
        size = assemble_wrapped(trace)
    else:
        size = trace.first + trace.trial_size + after
        memcpy(trace.spare, trace.events, trace.first * sizeof(Event))
        memcpy(trace.spare + trace.first, trace.trial, trace.trial_size * sizeof(Event))
        memcpy(trace.spare + size - after, trace.events + trace.size - after, after * sizeof(Event))
    return adopt_afresh(chain, size)


cdef bint insert_two_pairs(Chain* chain) noexcept nogil:
    cdef Bath* bath = &chain.bath
    cdef Event members[4]  # d, d+, d, d+
    cdef Line lines[4]
    cdef Edit edit
    cdef int i
    for i in range(0, 4, 2):
        members[i].operator = random_coupled_flavor(chain)
        members[i].determinant = members[i + 1].determinant = bath.determinant_of[members[i].operator]
        members[i + 1].operator = bath.flavors + random_flavor_in(chain, members[i].determinant)
        members[i].slot = members[i + 1].slot = 0
    cdef int one = members[0].determinant, other = members[2].determinant
    cdef Determinant* det = bath.determinants + one
    cdef Determinant* other_det = bath.determinants + other
    cdef double ratio = scatter_cluster(chain, &edit, members, 4, random_time(chain))
    if ratio == 0 or not has_room(chain, det) or not has_room(chain, other_det):
        return False
    ratio *= try_edit(&chain.trace, &edit)
    if ratio == 0:
        return False
    for i in range(4):
        lines[i] = line_of(bath, members + i)
    cdef scalar determinant_ratio = try_insertion(bath, det, lines[1], lines[0])
    determinant_ratio *= try_insertion(bath, other_det, lines[3], lines[2])
    if one == other:
        determinant_ratio -= try_insertion(bath, det, lines[1], lines[2]) * try_insertion(bath, det, lines[3], lines[0])
    ratio *= line_odds(bath, one, det.order + 1 + (one == other)) * line_odds(bath, other, other_det.order + 1)
    return uniform(chain) < ratio * magnitude(determinant_ratio) and confirm_two_pairs(chain)


cdef bint remove_two_pairs(Chain* chain) noexcept nogil:
    cdef Bath* bath = &chain.bath
    cdef int one = bath.determinant_of[random_coupled_flavor(chain)]
    cdef int other = bath.determinant_of[random_coupled_flavor(chain)]
    cdef Determinant* det = bath.determinants + one
    cdef Determinant* other_det = bath.determinants + other
    cdef int slots[4]  # d, d+, d, d+
    cdef int order[4]
    cdef int64_t times[4]
    cdef Edit edit
    cdef int i
    if det.order == 0 or other_det.order <= (one == other):
        return False
    for i in range(2):
        slots[i] = below(chain, det.order)
        slots[i + 2] = below(chain, other_det.order - (one == other))
        slots[i + 2] += one == other and slots[i + 2] >= slots[i]
    times[0], times[1] = det.annihilators[slots[0]].time, det.creators[slots[1]].time
    times[2], times[3] = other_det.annihilators[slots[2]].time, other_det.creators[slots[3]].time
    cdef double odds = gather_cluster(chain, &edit, times, 4, order)
    odds *= line_odds(bath, one, det.order) * line_odds(bath, other, other_det.order - (one == other))
    cdef scalar determinant_ratio = removal_ratio(bath, det, slots[1], slots[0])
    determinant_ratio *= removal_ratio(bath, other_det, slots[3], slots[2])
    if one == other:
        determinant_ratio -= removal_ratio(bath, det, slots[1], slots[2]) * removal_ratio(bath, det, slots[3], slots[0])
    cdef double ratio = try_edit(&chain.trace, &edit) * magnitude(determinant_ratio)
    return uniform(chain) * odds < ratio and confirm_two_pairs(chain)


cdef bint relabel_pair(Chain* chain) noexcept nogil:
    """Hand a segment to another determinant, which spares the detour through a state with one electron more or less."""
    cdef Trace* trace = &chain.trace
    cdef Bath* bath = &chain.bath
    if trace.size == 0:
        return False
    cdef int first = below(chain, trace.size), flavor = random_coupled_flavor(chain)
    cdef Event early = trace.events[first]
    cdef int old = early.determinant, other = bath.determinant_of[flavor]
    if old == WORM or old == other:
        return False
    cdef int creator_first = early.operator >= bath.flavors
    cdef Event late = trace.events[next_in_determinant(trace, first + 1, old)]
    cdef Determinant* det = bath.determinants + other
    cdef Edit edit
    if (late.operator >= bath.flavors) == creator_first or not has_room(chain, det):
        return False
    begin_edit(&edit, early.time, (late.time - early.time) & TIME_MASK)
    if det.order and (trace.events[next_in_determinant(trace, first, other)].time - early.time) & TIME_MASK < edit.span:
        return False
    edit.removed[0], edit.removed[1] = early.time, late.time
    add_event(&edit, early.time, flavor + creator_first * bath.flavors, other, det.order)
    add_event(&edit, late.time, random_flavor_in(chain, other) + (1 - creator_first) * bath.flavors, other, det.order)
    cdef double ratio = try_edit_at(trace, &edit, first) * group_size(bath, other) / group_size(bath, old)
    if ratio == 0:
        return False
    cdef int row = early.slot if creator_first else late.slot, column = late.slot if creator_first else early.slot
    cdef Line creator = line_of(bath, edit.added + 1 - creator_first)
    cdef Line annihilator = line_of(bath, edit.added + creator_first)
    cdef scalar determinant_ratio = try_insertion(bath, det, creator, annihilator)
    ratio *= magnitude(determinant_ratio * removal_ratio(bath, bath.determinants + old, row, column))
    if not uniform(chain) < ratio:
        return False
    confirm_edit(trace)
    confirm_insertion(bath, det, creator, annihilator, determinant_ratio)
    confirm_removal(bath, trace, bath.determinants + old, row, column)
    return True
