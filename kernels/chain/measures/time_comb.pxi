# The integral over the time of the last slot where blocks are large, and a closed form would cost their size squared
# at every frequency and interval.
#
# Keep all other operators and the state at time 0, so that the trace is a function w(x) of that slot's time. Take an
# envelope b(x) that depends on the others alone, and the places that cut its integral into equal parts, one of them
# the slot's own. Each of these teeth has the same comb. So Sum e^{i w x} w / b over Sum |w| / b has the mean of the
# single sample, whatever the envelope and however few the teeth are. The slot passes neither time 0 nor a bilinear.

from libc.math cimport expm1, fmod, log1p

cdef enum:
    TEETH = 32  # with 8 the noise hardly falls with frequency, and these take a fifth of the time


cdef inline double share_below(double growth, double place) noexcept nogil:
    """Of the integral of e^(growth x) from 0 to 1."""
    if fabs(growth) < 1e-8:
        return place
    return expm1(-fabs(growth) * place) / expm1(-fabs(growth)) * exp(max(growth, 0) * (place - 1))


cdef inline double place_of_share(double growth, double share) noexcept nogil:
    """The inverse of `share_below`."""
    if fabs(growth) < 1e-8:
        return share
    if growth > 0:
        return max(1 + log(share + (1 - share) * exp(-growth)) / growth, 0)
    return min(log1p(share * expm1(growth)) / growth, 1)


cdef inline double squared_norm(scalar* vector, int dimension) noexcept nogil:
    cdef double total = 0
    cdef int state
    for state in range(dimension):
        total += real_part(vector[state] * conjugate(vector[state]))
    return total


cdef inline double log_decay(Trace* trace, int block, int64_t ticks, scalar* vector, double square) noexcept nogil:
    """Of the norm of a vector, whose square that is. The floor only keeps the envelope finite."""
    propagate(trace, block, ticks, vector, trace.scratch, 1)
    return 0.5 * log(squared_norm(trace.scratch, trace.blocks[block].dimension) / square + 1e-200)


cdef inline int64_t start_without(Trace* trace, int own, int g) noexcept nogil:
    """Of interval g between the operators, with the one at position `own` taken out."""
    return interval_start(trace, g + (g > own))


cdef void find_places(Chain* chain, int own, int* first, int* last) noexcept nogil:
    """Fill in the intervals that the slot can reach, with the action at their starts, and give the outermost valid."""
    cdef Trace* trace = &chain.trace
    cdef WormClass* worm = chain.classes + chain.current
    cdef Interval* intervals = chain.meter.intervals
    cdef int moving = trace.events[own].operator, flavors = chain.bath.flavors, g, leg, block
    cdef Event* event
    cdef double slope = trace.blocks[block_before(trace, own)].ground_energy
    slope -= trace.blocks[trace.events[own].block].ground_energy
    intervals[own] = Interval(
        interval_end(trace, own + 1) - interval_start(trace, own), block_before(trace, own), trace.events[own].block,
        slope * (trace.events[own].time - interval_start(trace, own)),
    )
    first[0] = last[0] = own
    for g in range(own + 1, trace.size):
        event = trace.events + g
        block = transition(trace, event.operator, intervals[g - 1].ket_block).target
        if block < 0 or (event.determinant == WORM and worm.legs[event.slot] < 0):
            break
        intervals[g] = Interval(
            interval_end(trace, g + 1) - event.time, block, event.block,
            intervals[g - 1].log_scale - slope * intervals[g - 1].ticks,
        )
        slope = trace.blocks[block].ground_energy - trace.blocks[event.block].ground_energy
        if transition(trace, moving, block).target == event.block:
            last[0] = g
    for g in range(own - 1, -1, -1):
        event = trace.events + g
        leg = worm.legs[event.slot] if event.determinant == WORM else event.operator
        if leg < 0:
            break
        # The adjoint of the plain leg tells from which block an operator has come.
        block = transition(trace, leg + (flavors if leg < flavors else -flavors), intervals[g + 1].bra_block).target
        if block < 0 or transition(trace, event.operator, block).target != intervals[g + 1].bra_block:
            break
        intervals[g] = Interval(event.time - interval_start(trace, g), block_before(trace, g), block, 0)
        slope = trace.blocks[intervals[g].ket_block].ground_energy - trace.blocks[block].ground_energy
        intervals[g].log_scale = intervals[g + 1].log_scale + slope * intervals[g].ticks
        if transition(trace, moving, intervals[g].ket_block).target == block:
            first[0] = g


cdef void extend_products(Chain* chain, int own, int first, int last) noexcept nogil:
    """Ket g and bra (size - 1 - g) become those of interval g. Past the slot, they no longer count as up to date."""
    cdef Trace* trace = &chain.trace
    cdef Interval* intervals = chain.meter.intervals
    cdef int size = trace.matrix_size, g, count
    product(trace, False, own)
    product(trace, True, trace.size - 1 - own)
    for g in range(own, last):
        trace.kets.valid = own
        trace.kets.exponents[g + 1] = trace.kets.exponents[g] + advance(
            trace, trace.events[g + 1].operator, intervals[g].ket_block, False, intervals[g].ticks,
            trace.kets.matrices + g * size, trace.kets.matrices + (g + 1) * size, 1,
        )
    for g in range(own, first, -1):
        trace.bras.valid, count = trace.size - 1 - own, trace.size - 1 - g
        trace.bras.exponents[count + 1] = trace.bras.exponents[count] + advance(
            trace, trace.events[g - 1].operator, intervals[g - 1].bra_block, True, intervals[g].ticks,
            trace.bras.matrices + count * size, trace.bras.matrices + (count + 1) * size, 1,
        )


cdef Envelope envelope_of(Chain* chain, int moving, int g) noexcept nogil:
    """One exponential through the products of the norms of ket and bra at both ends. Between them it lies above."""
    cdef Trace* trace = &chain.trace
    cdef Interval* interval = chain.meter.intervals + g
    cdef Block* before = trace.blocks + interval.ket_block
    cdef Block* after = trace.blocks + interval.bra_block
    cdef scalar* ket = trace.kets.matrices + g * trace.matrix_size
    cdef scalar* bra = trace.bras.matrices + (trace.size - 1 - g) * trace.matrix_size
    cdef Envelope found = Envelope(0, 0, 0, 0)
    if transition(trace, moving, interval.ket_block).target != interval.bra_block:
        return found
    cdef double ket_square = squared_norm(ket, before.dimension), bra_square = squared_norm(bra, after.dimension)
    if not ket_square * bra_square > 0:
        return found
    cdef double bra_decay = log_decay(trace, interval.bra_block, interval.ticks, bra, bra_square)
    found.log_norm = 0.5 * log(ket_square * bra_square) + bra_decay
    found.norm_growth = log_decay(trace, interval.ket_block, interval.ticks, ket, ket_square) - bra_decay
    found.growth = found.norm_growth - (before.ground_energy - after.ground_energy) * interval.ticks
    cdef int exponent = trace.kets.exponents[g] + trace.bras.exponents[trace.size - 1 - g]
    cdef double log_peak = found.log_norm + max(found.growth, 0) + interval.log_scale + M_LN2 * exponent
    cdef double width = -expm1(-fabs(found.growth)) / fabs(found.growth) if found.growth else 1
    found.mass = exp(log_peak - log_magnitude(&trace.value)) * width * interval.ticks
    return found


cdef scalar tooth(Chain* chain, int moving, int g, double place) noexcept nogil:
    """The trace over the envelope, with the slot at that share of interval g."""
    cdef Trace* trace = &chain.trace
    cdef Interval* interval = chain.meter.intervals + g
    cdef Envelope* envelope = chain.meter.envelopes + g
    cdef int size = trace.matrix_size
    cdef int64_t ticks = <int64_t>(place * interval.ticks)
    cdef int exponent = advance(
        trace, moving, interval.ket_block, False, ticks, trace.kets.matrices + g * size, trace.scratch + size, 1
    )
    propagate(trace, interval.bra_block, interval.ticks - ticks, trace.scratch + size, trace.scratch, 1)
    cdef scalar* bra = trace.bras.matrices + (trace.size - 1 - g) * size
    return (
        dot(trace.scratch, bra, trace.blocks[interval.bra_block].dimension)
        * exp(M_LN2 * exponent - envelope.log_norm - envelope.norm_growth * place)
    )


cdef void comb_last_slot(Chain* chain, scalar weight, scalar* spectrum) noexcept nogil:
    """Writes the same as `integrate_last_slot`."""
    cdef Trace* trace = &chain.trace
    cdef Meter* meter = &chain.meter
    cdef WormClass* worm = chain.classes + chain.current
    cdef int slot = worm.slot_count - 1, moving = worm.operators[slot], frequencies = worm.frequencies
    cdef int own = position_of(trace, chain.worm_times[slot]), first, last, g, k
    cdef bint fermionic = worm.legs[slot] >= 0
    cdef double total = 0, below_own = 0, sizes = 0, place, time
    cdef Envelope* envelopes = meter.envelopes
    cdef scalar value
    find_places(chain, own, &first, &last)
    extend_products(chain, own, first, last)
    for g in range(first, last + 1):
        envelopes[g] = envelope_of(chain, moving, g)
        if g == own:
            place = <double>(chain.worm_times[slot] - interval_start(trace, own)) / meter.intervals[own].ticks
            below_own = total + envelopes[g].mass * share_below(envelopes[g].growth, place)
        total += envelopes[g].mass
    for k in range(2 * frequencies):
        spectrum[k] = 0
    if not 0 < total < INFINITY:
        return
    cdef double spacing = total / TEETH, ahead = fmod(below_own, spacing)
    for g in range(first, last + 1):
        while ahead < envelopes[g].mass:
            place = place_of_share(envelopes[g].growth, ahead / envelopes[g].mass)
            value = tooth(chain, moving, g, place) * (-1.0 if fermionic and (g ^ own) & 1 else 1.0)
            time = start_without(trace, own, g) - chain.worm_times[slot - 1] + place * meter.intervals[g].ticks
            fill_waves(meter.waves, meter.waves + frequencies, frequencies, M_PI * time / PERIOD, fermionic)
            for k in range(2 * frequencies):
                spectrum[k] += value * meter.waves[k]
            sizes += magnitude(value)
            ahead += spacing
        ahead -= envelopes[g].mass
    weight *= conjugate(phase_of(trace.value.mantissa)) * (1 / sizes if sizes else 0)
    for k in range(2 * frequencies):
        spectrum[k] *= weight
