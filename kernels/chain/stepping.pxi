# The loop of the chain.

cdef inline void step(Chain* chain) noexcept nogil:
    cdef uint64_t bits = random_bits(chain)
    cdef int inside = chain.current != 0
    cdef Move move = <Move>chain.menus[inside * MENU + (bits & (MENU - 1))]
    cdef bint coin = bits >> 63, one_in_four = (bits >> 61) & 3 == 0, accepted
    if move == PAIR or move == ANY_PAIR:
        accepted = insert_pair(chain, move == PAIR) if coin else remove_pair(chain, move == PAIR)
    elif move == TWO_PAIRS and one_in_four:
        accepted = insert_two_pairs(chain) if coin else remove_two_pairs(chain)
    elif move == TWO_PAIRS:
        accepted = insert_exchange(chain) if coin else remove_exchange(chain)
    elif move == RELABEL:
        accepted = relabel_pair(chain)
    elif move == SHIFT:
        accepted = shift_neighbours(chain, coin) if (bits >> 62) & 1 else shift_operator(chain, coin)
    elif move == WORM_TOGGLE:
        accepted = remove_worm(chain, one_in_four) if inside else insert_worm(chain, one_in_four)
    elif move == WORM_SHIFT:
        accepted = shift_worm(chain, coin, one_in_four)
    elif move == WORM_CHANGE:
        accepted = change_worm(chain, coin)
    elif move == WORM_REPLACE:
        accepted = replace_worm_leg(chain)
    elif move == SWAP:
        accepted = toggle_worm_on_new_path(chain) if coin and chain.entry_count else swap_flavors(chain)
    else:
        accepted = rotate_times(chain)
    chain.tries[2 * (inside * <int>MOVE_COUNT + <int>move) + accepted] += 1


cdef void explore(Chain* chain, int64_t steps) noexcept nogil:
    """Walk without measuring. Each step lowers the weight of its class by that class's decay."""
    while steps and not chain.overflowed:
        steps -= 1
        step(chain)
        chain.meter.visits[chain.current] += 1
        chain.weights[chain.current] *= chain.decays[chain.current]


cdef int64_t sample(Chain* chain, int64_t steps) noexcept nogil:
    """Walk and measure, until the steps are done or the buffer of samples is full. Returns the steps done."""
    cdef Meter* meter = &chain.meter
    cdef int64_t done = 0
    while done < steps and meter.sample_count < meter.sample_capacity and not chain.overflowed:
        done += 1
        step(chain)
        meter.countdown -= 1
        if meter.countdown <= 0:
            meter.countdown = meter.interval
            meter.visits[chain.current] += 1
            measure(chain)
    return done
