# What is recorded of a configuration.

cdef scalar weight_phase(Chain* chain) noexcept nogil:
    """The phase of the weight. Moves need only magnitudes, so the sign of the time ordering is found here."""
    cdef Bath* bath = &chain.bath
    cdef WormClass* worm = chain.classes + chain.current
    cdef uint64_t* words = chain.meter.parity_words
    cdef int32_t* starts = bath.pivots
    cdef scalar phase = phase_of(chain.trace.value.mantissa)
    cdef int count = SLOTS, fermions = 0, i, rank, word
    cdef uint64_t odd = 0
    cdef Event* event
    for i in range(bath.determinant_count):
        starts[i] = count
        count += 2 * bath.determinants[i].order
        phase *= phase_of(bath.determinants[i].value.mantissa)
    for word in range((count >> 6) + 1):
        words[word] = 0
    # Bit r of `words` is the parity of the number of earlier operators that come after rank r in the correlator.
    for i in range(chain.trace.size):
        event = chain.trace.events + i
        if event.determinant != WORM:
            rank = starts[event.determinant] + 2 * event.slot + (event.operator >= bath.flavors)
        elif worm.legs[event.slot] >= 0:
            rank = event.slot
        else:
            continue
        fermions += 1
        odd ^= words[rank >> 6] >> (rank & 63)
        words[rank >> 6] ^= (<uint64_t>1 << (rank & 63)) - 1
        for word in range(rank >> 6):
            words[word] = ~words[word]
    # Time ordering puts the latest first, and reversing 2n operators takes n swaps.
    return phase * (1.0 - 2.0 * <int>((odd ^ (fermions >> 1)) & 1))


cdef void measure_density_matrix(Chain* chain, scalar phase) noexcept nogil:
    """The density matrix, integrated in closed form over every gap between operators."""
    cdef Trace* trace = &chain.trace
    cdef double* decays = chain.meter.scratch
    cdef int width = width_at(trace, trace.outer), gap, block, dimension, a, b
    cdef int64_t ticks
    cdef double* energies
    cdef double exponent
    cdef scalar total, factor
    cdef scalar* target
    cdef scalar* ket
    cdef scalar* bra
    for gap in range(trace.size + 1):
        block = block_before(trace, gap)
        dimension = trace.blocks[block].dimension
        ticks = (trace.events[gap].time if gap < trace.size else PERIOD) - (trace.events[gap - 1].time if gap else 0)
        target = chain.meter.density_matrix + chain.meter.density_offsets[block]
        factor = phase * (ticks * (1.0 / PERIOD))
        if dimension == 1:
            target[0] += factor
            continue
        ket, bra = product(trace, False, gap), product(trace, True, trace.size - gap)
        energies = trace.gaps + trace.blocks[block].first_state
        total = 0
        for a in range(dimension):
            decays[a] = exp(-energies[a] * ticks)
            total += decays[a] * dot(ket + a * width, bra + a * width, width)
        factor /= total
        for a in range(dimension):
            for b in range(dimension):
                exponent = (energies[b] - energies[a]) * ticks
                target[a * dimension + b] += (
                    factor * dot(ket + a * width, bra + b * width, width)
                    * exponential_mean(decays[b], decays[a], exponent)
                )


cdef void record_sample(Chain* chain, scalar phase) noexcept nogil:
    """Times against the last slot but one, as angles. The strength takes the half-integer part of fermions."""
    cdef Meter* meter = &chain.meter
    cdef WormClass* worm = chain.classes + chain.current
    cdef Sample* sample = meter.samples + meter.sample_count
    cdef double half_angle = 0
    cdef double complex twist
    cdef int axis, slot, reference = worm.slot_count - 2
    for axis in range(worm.slot_count - 1):
        slot = axis + (axis == reference)
        sample.angles[axis] = (chain.worm_times[slot] - chain.worm_times[reference]) * (2 * M_PI / PERIOD)
        if worm.legs[slot] >= 0:
            half_angle += 0.5 * sample.angles[axis]
    twist.real, twist.imag = cos(half_angle), sin(half_angle)
    sample.strength = twist * phase
    meter.sample_classes[meter.sample_count] = chain.current
    meter.sample_count += 1


cdef inline bint is_costly_turn(Meter* meter, bint inside) noexcept nogil:
    meter.turns[inside] -= 1
    if meter.turns[inside] > 0:
        return False
    meter.turns[inside] = meter.thinning
    return True


cdef void measure_partition_function(Chain* chain) noexcept nogil:
    cdef Meter* meter = &chain.meter
    cdef scalar phase = weight_phase(chain)
    cdef double order = 0.5 * chain.trace.size
    meter.totals[<int>COUNT] += 1
    meter.totals[<int>SIGN] += real_part(phase)
    meter.totals[<int>SIGNED_ORDER] += real_part(phase) * order
    meter.totals[<int>ORDER] += order
    meter.totals[<int>ORDER_SQUARED] += order * order
    if is_costly_turn(meter, False):
        measure_density_matrix(chain, phase)
        measure_green_by_removal(chain, phase * <double>meter.thinning)
        if meter.segment_rows[0] >= 0:
            measure_occupations(chain, phase)


cdef void measure(Chain* chain) noexcept nogil:
    cdef WormClass* worm = chain.classes + chain.current
    if chain.current == 0:
        measure_partition_function(chain)
    elif worm.green_row >= 0:
        measure_green_worm(chain, weight_phase(chain))
    elif worm.frequencies == 0:
        record_sample(chain, weight_phase(chain))
    elif is_costly_turn(&chain.meter, True):
        measure_time_integral(chain, weight_phase(chain) * <double>chain.meter.thinning)
