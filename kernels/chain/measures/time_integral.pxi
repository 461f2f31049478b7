# The estimator of two- and three-slot worms that integrates over the time of the last slot in closed form.
#
# Keep all other operators, and the blocks on both sides of the slot before last, the reference. The configurations that
# differ only in the last slot's time x after the reference form a set. One pass forward and one backward give their
# trace w(x), in each interval between operators a sum of exponentials, and with it F(w) = Int e^{i w x} w(x). For any
# density p on the set, F p(x) / |w(x)| has the mean of the single sample e^{i w x} w / |w|, but its noise falls off
# with frequency. p is |w| itself in an interval with one exponential. With several, |w| has no integral in closed
# form, and p follows |w|^2.

from libc.math cimport M_PI, cos, sin, sqrt


cdef void fill_waves(double* cosines, double* sines, int count, double angle, bint fermionic) noexcept nogil:
    """cos and sin of (2 j + fermionic) angle. Doubling the known part keeps the products independent of each other."""
    cdef double c = cos(angle), s = sin(angle)
    cdef int known = 1, j
    cosines[0], sines[0] = (c if fermionic else 1), (s if fermionic else 0)
    while known < count:
        c, s = c * c - s * s, 2 * c * s
        for j in range(min(known, count - known)):
            cosines[known + j], sines[known + j] = c * cosines[j] - s * sines[j], s * cosines[j] + c * sines[j]
        known *= 2


cdef inline scalar exponential_mean(scalar first, scalar last, double growth) noexcept nogil:
    """The mean of an exponential from its two ends, whose ratio is e^growth."""
    return (last - first) * (1 / growth) if fabs(growth) > 1e-5 else 0.5 * (first + last)


cdef int find_terms(
    Chain* chain, int operator, Interval* interval, scalar* ket, scalar* bra, int width, double scale
) noexcept nogil:
    """The exponentials of w with the operator in that interval, over e^scale."""
    cdef Trace* trace = &chain.trace
    cdef Block* before = trace.blocks + interval.ket_block
    cdef Block* after = trace.blocks + interval.bra_block
    cdef scalar* matrix = trace.elements + transition(trace, operator, interval.ket_block).offset
    cdef double* at_start = chain.meter.scratch
    cdef double at_end, energy, common = interval.log_scale - scale
    cdef Term* term = chain.meter.terms
    cdef scalar coefficient
    cdef int a, b
    for b in range(after.dimension):
        at_start[b] = exp(common - (after.ground_energy + trace.excitations[after.first_state + b]) * interval.ticks)
    for a in range(before.dimension):
        energy = before.ground_energy + trace.excitations[before.first_state + a]
        at_end = at_start[a] if before == after else exp(common - energy * interval.ticks)
        for b in range(after.dimension):
            coefficient = matrix[b * before.dimension + a] * dot(ket + a * width, bra + b * width, width)
            if rough_magnitude(coefficient) > 0:
                term.first, term.last = coefficient * at_start[b], coefficient * at_end
                term.rate = (after.ground_energy + trace.excitations[after.first_state + b] - energy) * PERIOD
                term += 1
    return term - chain.meter.terms


cdef double mean_square(Term* terms, int count, double length) noexcept nogil:
    """Of |w| over an interval. Where the terms cancel down to their rounding, a lower limit keeps it positive."""
    cdef double total = 0, size = 0
    cdef int k, l
    for k in range(count):
        size += rough_magnitude(terms[k].first) + rough_magnitude(terms[k].last)
        for l in range(k + 1):
            total += (1 + (l < k)) * real_part(exponential_mean(
                terms[k].first * conjugate(terms[l].first), terms[k].last * conjugate(terms[l].last),
                (terms[k].rate + terms[l].rate) * length,
            ))
    return max(total, 1e-11 * size * size)


cdef void add_term(
    Term* term, double length, double* start, double* end, int count, bint fermionic, scalar* spectrum
) noexcept nogil:
    """Add its cosine and sine integrals. `start` and `end` hold the cosines, then the sines, at its two ends."""
    cdef scalar first = term.first, last = term.last, cosine, sine
    cdef double rate = term.rate, frequency, inverse
    cdef int j
    if not fermionic:
        spectrum[0] += length * exponential_mean(first, last, rate * length)
    for j in range(not fermionic, count):
        frequency = (2 * j + fermionic) * M_PI
        inverse = 1 / (rate * rate + frequency * frequency)
        cosine = last * end[j] - first * start[j]
        sine = last * end[count + j] - first * start[count + j]
        spectrum[j] += (cosine * rate + sine * frequency) * inverse
        spectrum[count + j] += (sine * rate - cosine * frequency) * inverse


cdef int trace_intervals(Chain* chain, Event* others, int count) noexcept nogil:
    """Fill in the interval after each of the others, its ket and bra in the trace's caches. Returns their width."""
    cdef Trace* trace = &chain.trace
    cdef WormClass* worm = chain.classes + chain.current
    cdef Interval* intervals = chain.meter.intervals
    cdef int block = others[0].block, width = trace.blocks[block].dimension, size = trace.matrix_size, g, leg, source
    cdef double log_scale = 0
    cdef Event* event
    forget_products(trace)
    set_identity(trace.kets.matrices, width)
    for g in range(count):
        intervals[g].ticks = (others[g + 1].time if g + 1 < count else PERIOD) - others[g].time
        intervals[g].ket_block, intervals[g].bra_block, intervals[g].log_scale = block, -1, log_scale
        if block >= 0 and g + 1 < count:
            source, block = block, transition(trace, others[g + 1].operator, block).target
            if block >= 0:
                log_scale += M_LN2 * advance(
                    trace, others[g + 1].operator, source, False, intervals[g].ticks,
                    trace.kets.matrices + g * size, trace.kets.matrices + (g + 1) * size, width,
                ) - trace.blocks[source].ground_energy * intervals[g].ticks
    block = block_before(trace, position_of(trace, chain.worm_times[worm.slot_count - 2]))
    set_identity(trace.bras.matrices + count * size, width)
    log_scale = 0
    for g in range(count - 1, -1, -1):
        event = others + (g + 1 if g + 1 < count else 0)
        if g + 1 < count:
            # The adjoint of the plain leg tells from which block an operator has come.
            log_scale -= trace.blocks[block].ground_energy * intervals[g + 1].ticks
            leg = worm.legs[event.slot] if event.determinant == WORM else event.operator
            leg += chain.bath.flavors if leg < chain.bath.flavors else -chain.bath.flavors
            source = transition(trace, leg, block).target
            if source < 0 or transition(trace, event.operator, source).target != block:
                break
            block = source
        log_scale += M_LN2 * advance(
            trace, event.operator, block, True, intervals[g + 1].ticks if g + 1 < count else 0,
            trace.bras.matrices + (g + 1) * size, trace.bras.matrices + g * size, width,
        )
        intervals[g].bra_block = block
        intervals[g].log_scale += log_scale
    return width


cdef void integrate_last_slot(Chain* chain, scalar weight, scalar* spectrum) noexcept nogil:
    """Write `weight` times the estimator, as its cosine and its sine part, for the frequencies from 0 up."""
    cdef Trace* trace = &chain.trace
    cdef Meter* meter = &chain.meter
    cdef WormClass* worm = chain.classes + chain.current
    cdef int slot = worm.slot_count - 1, moving = worm.operators[slot], frequencies = worm.frequencies
    cdef bint fermionic = worm.legs[slot] >= 0
    cdef int64_t origin = chain.worm_times[slot - 1], own_time = (chain.worm_times[slot] - origin) & TIME_MASK
    cdef Event* others = trace.spare
    cdef int position = position_of(trace, origin), count = 0, own = 0, g, k, terms, waves_at = -1
    for g in range(trace.size):
        others[count] = trace.events[position]
        others[count].time = (others[count].time - origin) & TIME_MASK
        if others[count].time == own_time:
            own = count - 1
        else:
            count += 1
        position = position + 1 if position + 1 < trace.size else 0
    cdef int width = trace_intervals(chain, others, count)
    cdef double scale = log_trace(trace)
    cdef double total = 0, own_density = 1, length, size
    cdef double* start = meter.waves
    cdef double* end = meter.waves + 2 * frequencies
    cdef Interval* interval
    for k in range(2 * frequencies):
        spectrum[k] = 0
    for g in range(count):
        interval = meter.intervals + g
        if interval.ket_block < 0 or interval.bra_block < 0:
            continue
        if transition(trace, moving, interval.ket_block).target != interval.bra_block:
            continue
        terms = find_terms(
            chain, moving, interval, trace.kets.matrices + g * trace.matrix_size,
            trace.bras.matrices + g * trace.matrix_size, width, scale,
        )
        length = interval.ticks * (1.0 / PERIOD)
        if terms == 1:
            size = magnitude(exponential_mean(meter.terms.first, meter.terms.last, meter.terms.rate * length))
        else:
            size = sqrt(mean_square(meter.terms, terms, length))
            if g == own:
                own_density = 1 / size  # since |w| is 1 at the slot's own time
        total += size * length
        if waves_at == g:
            start, end = end, start
        else:
            fill_waves(start, start + frequencies, frequencies, M_PI * others[g].time / PERIOD, fermionic)
        fill_waves(end, end + frequencies, frequencies, M_PI * (others[g].time + interval.ticks) / PERIOD, fermionic)
        waves_at = g + 1
        for k in range(terms):
            if fermionic and (g ^ own) & 1:
                meter.terms[k].first, meter.terms[k].last = -meter.terms[k].first, -meter.terms[k].last
            add_term(meter.terms + k, length, start, end, frequencies, fermionic, spectrum)
    weight *= conjugate(phase_of(trace.value.mantissa)) * (own_density / total)
    if fermionic and chain.worm_times[slot] < origin:
        weight = -weight
    for k in range(2 * frequencies):
        spectrum[k] *= weight
