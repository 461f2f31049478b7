# Insert or remove two pairs at once, in any order: for configurations that single pairs cannot reach.

cdef bint confirm_two_pairs(Chain* chain) noexcept nogil:
    """Build the determinants afresh, since the one halfway through two updates may be singular."""
    return adopt_afresh(chain, assemble_proposal(&chain.trace))


cdef bint insert_two_pairs(Chain* chain) noexcept nogil:
    cdef Bath* bath = &chain.bath
    cdef Event members[4]  # d, d+, d, d+
    cdef LineEnd ends[4]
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
    cdef double proposal_ratio = scatter_cluster(chain, &edit, members, 4, random_time(chain))
    if proposal_ratio == 0 or not has_room(chain, det) or not has_room(chain, other_det):
        return False
    cdef double trace_ratio = try_edit(&chain.trace, &edit)
    if trace_ratio == 0:
        return False
    for i in range(4):
        ends[i] = end_of(bath, members + i)
    cdef scalar determinant_ratio = try_insertion(bath, det, ends[1], ends[0])
    determinant_ratio *= try_insertion(bath, other_det, ends[3], ends[2])
    if one == other:
        determinant_ratio -= try_insertion(bath, det, ends[1], ends[2]) * try_insertion(bath, det, ends[3], ends[0])
    proposal_ratio *= line_proposal_ratio(bath, one, det.order + 1 + (one == other))
    proposal_ratio *= line_proposal_ratio(bath, other, other_det.order + 1)
    return accept(chain, trace_ratio, magnitude(determinant_ratio), proposal_ratio) and confirm_two_pairs(chain)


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
    cdef double proposal_ratio = 1 / gather_cluster(chain, &edit, times, 4, order)
    proposal_ratio /= line_proposal_ratio(bath, one, det.order)
    proposal_ratio /= line_proposal_ratio(bath, other, other_det.order - (one == other))
    cdef scalar determinant_ratio = removal_ratio(bath, det, slots[1], slots[0])
    determinant_ratio *= removal_ratio(bath, other_det, slots[3], slots[2])
    if one == other:
        determinant_ratio -= removal_ratio(bath, det, slots[1], slots[2]) * removal_ratio(bath, det, slots[3], slots[0])
    cdef double trace_ratio = try_edit(&chain.trace, &edit)
    return accept(chain, trace_ratio, magnitude(determinant_ratio), proposal_ratio) and confirm_two_pairs(chain)
