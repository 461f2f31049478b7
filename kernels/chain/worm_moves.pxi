# Moves of the worm. They read its slots from the class, so no space has a branch of its own.

cdef inline void confirm_worm(Chain* chain, Edit* edit, int new_class) noexcept nogil:
    cdef int i
    confirm_edit(&chain.trace)
    chain.current = new_class
    for i in range(edit.added_count):
        if edit.added[i].determinant == WORM:
            chain.worm_times[edit.added[i].slot] = edit.added[i].time


cdef inline double entry_odds(Chain* chain, int worm_class) noexcept nogil:
    return chain.exit_odds * chain.entry_odds[worm_class] * chain.weights[worm_class] / chain.weights[0]


# Some worms act only on short-lived states, such as a spin flip in an attractive model. Two things find those states.
# Half of the starts pick a gap between operators, however short, and then a time in it. And a worm of up to two slots
# may come with a hybridized pair that creates the state.

cdef inline int64_t worm_start(Chain* chain) noexcept nogil:
    cdef Trace* trace = &chain.trace
    if trace.size == 0:
        return random_time(chain)
    cdef int gap = below(chain, 2 * trace.size)
    if gap >= trace.size:
        return random_time(chain)
    cdef int64_t time = trace.events[gap].time
    cdef int64_t length = (trace.events[gap + 1 if gap + 1 < trace.size else 0].time - time) & TIME_MASK
    return (time + 1 + <int64_t>(uniform(chain) * (length - 1))) & TIME_MASK


cdef double start_density(Trace* trace, Edit* edit, int kept) noexcept nogil:
    """Of the edit's start among the `kept` events that it does not remove, relative to a uniform one."""
    if kept == 0:
        return 1
    cdef int after = trace.first, before = trace.first
    while after == trace.size or is_removed(edit, trace.events[after].time):
        after = 0 if after == trace.size else after + 1
    while True:
        before = before - 1 if before else trace.size - 1
        if not is_removed(edit, trace.events[before].time):
            break
    return 0.5 + 0.5 * PERIOD / (<double>kept * ((trace.events[after].time - trace.events[before].time) & TIME_MASK))


cdef inline bint takes_pair(Chain* chain, WormClass* worm, bint wanted) noexcept nogil:
    return wanted and worm.slot_count <= SLOTS - 2 and worm.legs[0] < 0 and chain.bath.coupled_count > 0


cdef bint insert_worm(Chain* chain, bint with_pair) noexcept nogil:
    cdef Bath* bath = &chain.bath
    cdef int new_class = chain.entries[below(chain, chain.entry_count)], i, flavor, index = 0
    cdef WormClass* worm = chain.classes + new_class
    cdef int count = worm.slot_count
    cdef Event members[SLOTS]
    cdef Determinant* det = NULL
    cdef scalar determinant_ratio = 1
    cdef Line creator, annihilator
    cdef Edit edit
    for i in range(count):
        members[i] = Event(0, worm.operators[i], 0, WORM, i)
    if takes_pair(chain, worm, with_pair):
        flavor = random_coupled_flavor(chain)
        index = bath.determinant_of[flavor]
        det = bath.determinants + index
        members[count] = Event(0, flavor, 0, index, det.order)
        members[count + 1] = Event(0, bath.flavors + random_flavor_in(chain, index), 0, index, det.order)
        count += 2
    cdef double ratio = scatter_cluster(chain, &edit, members, count, worm_start(chain))
    if ratio == 0 or (det != NULL and not has_room(chain, det)):
        return False
    ratio *= try_edit(&chain.trace, &edit)
    if ratio == 0:
        return False
    if det != NULL:
        annihilator, creator = line_of(bath, members + count - 2), line_of(bath, members + count - 1)
        determinant_ratio = try_insertion(bath, det, creator, annihilator)
        ratio *= magnitude(determinant_ratio) * line_odds(bath, index, det.order + 1)
    if not uniform(chain) * start_density(&chain.trace, &edit, chain.trace.size) < ratio * entry_odds(chain, new_class):
        return False
    confirm_worm(chain, &edit, new_class)
    if det != NULL:
        confirm_insertion(bath, det, creator, annihilator, determinant_ratio)
    return True


cdef bint remove_worm(Chain* chain, bint with_pair) noexcept nogil:
    cdef Bath* bath = &chain.bath
    cdef WormClass* worm = chain.classes + chain.current
    cdef int count = worm.slot_count, creator = 0, annihilator = 0, index
    cdef int64_t times[SLOTS]
    cdef int order[SLOTS]
    cdef Determinant* det = NULL
    cdef double odds = entry_odds(chain, chain.current), ratio = 1
    cdef Edit edit
    memcpy(times, chain.worm_times, sizeof(times))
    if takes_pair(chain, worm, with_pair):
        index = bath.determinant_of[random_coupled_flavor(chain)]
        det = bath.determinants + index
        if det.order == 0:
            return False
        annihilator, creator = below(chain, det.order), below(chain, det.order)
        times[count], times[count + 1] = det.annihilators[annihilator].time, det.creators[creator].time
        count += 2
        odds *= line_odds(bath, index, det.order)
        ratio = magnitude(removal_ratio(bath, det, creator, annihilator))
    odds *= gather_cluster(chain, &edit, times, count, order)
    ratio *= try_edit(&chain.trace, &edit)
    if ratio == 0 or not uniform(chain) * odds < ratio * start_density(&chain.trace, &edit, chain.trace.size - count):
        return False
    confirm_worm(chain, &edit, 0)
    if det != NULL:
        confirm_removal(bath, &chain.trace, det, creator, annihilator)
    return True


cdef bint shift_worm(Chain* chain, bint backward, bint two_slots) noexcept nogil:
    """Move one slot in time, or two together: at large U they bind into pairs that single shifts only drag along."""
    cdef WormClass* worm = chain.classes + chain.current
    cdef int slot = below(chain, worm.slot_count), partner = slot
    cdef int64_t distance = random_distance(chain, chain.full_range)
    cdef int64_t step = -distance if backward else distance, time = chain.worm_times[slot]
    cdef Edit edit
    if two_slots and worm.slot_count > 2:
        partner = below(chain, worm.slot_count - 1)
        partner += partner >= slot
    begin_edit(&edit, (time + min(step, 0)) & TIME_MASK, distance + ((chain.worm_times[partner] - time) & TIME_MASK))
    if edit.span >= PERIOD:
        return False
    edit.removed[0], edit.removed[1] = time, chain.worm_times[partner]
    add_event(&edit, time + step, worm.operators[slot], WORM, slot)
    if partner != slot:
        add_event(&edit, chain.worm_times[partner] + step, worm.operators[partner], WORM, partner)
    cdef double ratio = try_edit(&chain.trace, &edit)
    if ratio == 0 or not uniform(chain) < ratio:
        return False
    confirm_worm(chain, &edit, chain.current)
    return True


cdef bint change_worm(Chain* chain, bint to_twin) noexcept nogil:
    """Keep the times, and put there the slots of the twin class, or in any order those of one with other flavors."""
    cdef WormClass* worm = chain.classes + chain.current
    cdef int count = worm.slot_count, new_class = worm.twin, i, slot
    cdef int order[SLOTS]
    cdef int slots[SLOTS]
    cdef Edit edit
    gather_cluster(chain, &edit, chain.worm_times, count, order)
    to_twin = to_twin and new_class != chain.current
    if not to_twin:
        # Classes without a twin try this twice as often, which the ratio below makes up for.
        new_class = worm.family_start + below(chain, worm.family_stop - worm.family_start)
        shuffle(chain, slots, count)
    for i in range(count):
        slot = order[i] if to_twin else slots[i]
        add_event(&edit, chain.worm_times[order[i]], chain.classes[new_class].operators[slot], WORM, slot)
    cdef double ratio = try_edit(&chain.trace, &edit)
    if ratio == 0:
        return False
    ratio *= (1.0 + (chain.classes[new_class].twin == new_class)) / (1.0 + (worm.twin == chain.current))
    if not uniform(chain) * chain.weights[chain.current] < ratio * chain.weights[new_class]:
        return False
    confirm_worm(chain, &edit, new_class)
    return True


cdef bint replace_worm_leg(Chain* chain) noexcept nogil:
    """Let a fermionic slot trade places with a hybridized operator of its flavor."""
    cdef Trace* trace = &chain.trace
    cdef Bath* bath = &chain.bath
    cdef WormClass* worm = chain.classes + chain.current
    cdef int slot = below(chain, worm.slot_count), leg = worm.legs[slot]
    if leg < 0:
        return False
    cdef bint is_creator = leg >= bath.flavors
    cdef Line line
    line.time, line.flavor = chain.worm_times[slot], leg - is_creator * bath.flavors
    cdef int index = bath.determinant_of[line.flavor]
    if index < 0 or bath.determinants[index].order == 0:
        return False
    cdef Determinant* det = bath.determinants + index
    cdef int row = below(chain, det.order)
    cdef Line other = (det.creators if is_creator else det.annihilators)[row]
    if other.flavor != line.flavor:
        return False
    cdef scalar determinant_ratio = try_replacement(bath, det, is_creator, row, line)
    cdef double ratio = magnitude(determinant_ratio)
    cdef Edit edit
    cdef Event* event
    if worm.operators[slot] == leg:
        # The trace cannot tell the two apart.
        if not uniform(chain) < ratio:
            return False
        event = trace.events + position_of(trace, line.time)
        event.determinant, event.slot = index, row
        event = trace.events + position_of(trace, other.time)
        event.determinant, event.slot = WORM, slot
        chain.worm_times[slot] = other.time
    else:
        begin_edit(&edit, min(line.time, other.time), max(line.time, other.time) - min(line.time, other.time))
        edit.removed[0], edit.removed[1] = line.time, other.time
        add_event(&edit, line.time, leg, index, row)
        add_event(&edit, other.time, worm.operators[slot], WORM, slot)
        if other.time < line.time:
            edit.added[0], edit.added[1] = edit.added[1], edit.added[0]
        if not uniform(chain) < ratio * try_edit(trace, &edit):
            return False
        confirm_worm(chain, &edit, chain.current)
    confirm_replacement(bath, det, is_creator, row, line, determinant_ratio)
    return True
