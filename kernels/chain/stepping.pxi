# The loop of the chain.

cdef inline bint attempt(Chain* chain, Move move, bint coin) noexcept nogil:
    """`coin` chooses between a move and its inverse."""
    if move == MOVE_PAIR or move == MOVE_ANY_PAIR:
        return insert_pair(chain, move == MOVE_PAIR) if coin else remove_pair(chain, move == MOVE_PAIR)
    elif move == MOVE_TWO_PAIRS:
        return insert_two_pairs(chain) if coin else remove_two_pairs(chain)
    elif move == MOVE_MOMENT_FLIP:
        return insert_moment_flip(chain) if coin else remove_moment_flip(chain)
    elif move == MOVE_RELABEL:
        return relabel_pair(chain)
    elif move == MOVE_SHIFT:
        return shift_operator(chain, coin)
    elif move == MOVE_SHIFT_NEIGHBOURS:
        return shift_neighbours(chain, coin)
    elif move == MOVE_ROTATE:
        return rotate_times(chain)
    elif move == MOVE_SWAP:
        return swap_flavors(chain)
    elif move == MOVE_SWAP_STRETCH:
        return swap_stretch(chain)
    elif move == MOVE_WORM or move == MOVE_WORM_WITH_PAIR:
        return remove_worm(chain, move) if chain.current else insert_worm(chain, move)
    elif move == MOVE_WORM_LINES:
        return attach_lines(chain) if chain.current else detach_lines(chain)
    elif move == MOVE_WORM_NEW_PATH:
        return toggle_worm_on_new_path(chain)
    elif move == MOVE_WORM_SHIFT or move == MOVE_WORM_SHIFT_TWO:
        return shift_worm(chain, coin, move == MOVE_WORM_SHIFT_TWO)
    elif move == MOVE_WORM_DRAG:
        return drag_worm(chain, coin)
    elif move == MOVE_WORM_CHANGE:
        return change_worm(chain)
    elif move == MOVE_WORM_TWIN:
        return turn_into_twin(chain, coin)
    elif move == MOVE_WORM_REPLACE:
        return replace_worm_leg(chain)
    return False


cdef inline void step(Chain* chain) noexcept nogil:
    cdef uint64_t bits = random_bits(chain)
    cdef int inside = chain.current != 0
    if <uint32_t>(bits >> 24) < chain.tempering.rate:
        temper(chain)
        return
    cdef Move move = <Move>chain.move_table[inside * MOVE_TABLE_LENGTH + (bits & (MOVE_TABLE_LENGTH - 1))]
    cdef bint accepted = attempt(chain, move, bits >> 63)
    chain.tries[2 * (inside * MOVE_COUNT + <int>move) + accepted] += chain.tempering.current == 0


cdef void explore(Chain* chain, int64_t steps) noexcept nogil:
    """Walk without measuring. Each step lowers the weight of its class by that class's decay."""
    while steps and not chain.overflowed:
        steps -= 1
        step(chain)
        if chain.tempering.current:
            continue
        chain.meter.visits[chain.current] += 1
        chain.weights[chain.current] *= chain.decays[chain.current]


cdef inline bint is_full(Chain* chain) noexcept nogil:
    cdef bint has_no_room = chain.meter.sample_count + CHOICE_DRAWS > chain.meter.sample_capacity
    return has_no_room or chain.removal.count == chain.removal.capacity


cdef int64_t sample(Chain* chain, int64_t steps) noexcept nogil:
    """Walk and measure, until the steps are done or a buffer is full. Returns the steps done."""
    cdef Meter* meter = &chain.meter
    cdef int64_t done = 0
    while done < steps and not is_full(chain) and not chain.overflowed:
        done += 1
        step(chain)
        if chain.tempering.current:
            continue
        meter.countdown -= 1
        if meter.countdown <= 0:
            meter.countdown = meter.interval
            meter.visits[chain.current] += 1
            measure(chain)
    return done
