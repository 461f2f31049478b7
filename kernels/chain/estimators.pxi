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


cdef inline void deposit(scalar* histogram, int bits, int64_t ticks, scalar weight) noexcept nogil:
    """Add the powers of the distance to the nearest grid point, from which Fourier sums follow by Taylor series."""
    cdef int shift = TIME_BITS - bits
    cdef int64_t point = (ticks + (<int64_t>1 << (shift - 1))) >> shift
    cdef double x = (ticks - (point << shift)) * (<int64_t>1 << bits) * (1.0 / PERIOD)
    cdef int power
    for power in range(TAYLOR):
        histogram[TAYLOR * point + power] += weight
        weight *= x


cdef inline scalar* histogram_row(scalar* histograms, int bits, int row) noexcept nogil:
    return histograms + TAYLOR * row * ((<int64_t>1 << bits) + 1)


cdef inline void deposit_green(Chain* chain, int row, int64_t difference, scalar weight) noexcept nogil:
    cdef Meter* meter = &chain.meter
    deposit(
        histogram_row(meter.green, meter.green_bits, row), meter.green_bits, difference & TIME_MASK,
        weight * (1.0 + 2.0 * (difference >> 63)),
    )


# G sums over a set of configurations that share their trace: one of the partition function, and each choice of a d and
# a d+ in it as the worm. Every member records Sum(weights of the choices) / Sum(|sampled weights| of the whole set).
# That is line removal where the determinant is large, the worm estimator where it vanishes, and bounded everywhere.

cdef void measure_green_by_removal(Chain* chain, scalar weight) noexcept nogil:
    cdef Bath* bath = &chain.bath
    cdef Meter* meter = &chain.meter
    cdef double* totals = meter.scratch
    cdef Determinant* det
    cdef int index, i, j, pair, worm_class
    for pair in range(bath.flavors * bath.flavors):
        totals[pair] = 0
    for index in range(bath.determinant_count):
        det = bath.determinants + index
        for j in range(det.order):
            for i in range(det.order):
                pair = det.annihilators[j].flavor * bath.flavors + det.creators[i].flavor
                totals[pair] += magnitude(det.inverse[j * bath.capacity + i])
        for j in range(det.order):
            for i in range(det.order):
                pair = det.annihilators[j].flavor * bath.flavors + det.creators[i].flavor
                worm_class = meter.green_classes[pair]
                if worm_class:
                    deposit_green(
                        chain, chain.classes[worm_class].green_row, det.annihilators[j].time - det.creators[i].time,
                        weight * det.inverse[j * bath.capacity + i]
                        * (meter.green_factors[pair] / (1 + chain.weights[worm_class] * totals[pair])),
                    )


cdef inline scalar cofactor(Bath* bath, Determinant* det, scalar corner, int j, int i) noexcept nogil:
    """Of the matrix bordered by the worm, over the determinant; index `order` stands for the worm."""
    if j == det.order:
        return 1 if i == det.order else -bath.row_product[i]
    if i == det.order:
        return -bath.column_product[j]
    return corner * det.inverse[j * bath.capacity + i] + bath.column_product[j] * bath.row_product[i]


cdef void measure_green_worm(Chain* chain, scalar phase) noexcept nogil:
    cdef Bath* bath = &chain.bath
    cdef WormClass* worm = chain.classes + chain.current
    cdef double worm_weight = chain.weights[chain.current], total = 0
    cdef Line annihilator, creator
    annihilator.time, annihilator.flavor = chain.worm_times[0], worm.legs[0]
    creator.time, creator.flavor = chain.worm_times[1], worm.legs[1] - bath.flavors
    cdef int index = bath.determinant_of[creator.flavor], i, j
    if index < 0 or index != bath.determinant_of[annihilator.flavor]:
        deposit_green(chain, worm.green_row, annihilator.time - creator.time, phase * (1 / worm_weight))
        return
    cdef Determinant* det = bath.determinants + index
    cdef scalar corner = try_insertion(bath, det, creator, annihilator)
    multiply_row(bath, det)
    det.annihilators[det.order], det.creators[det.order] = annihilator, creator
    for j in range(det.order + 1):
        for i in range(det.order + 1):
            if det.annihilators[j].flavor == annihilator.flavor and det.creators[i].flavor == creator.flavor:
                total += magnitude(cofactor(bath, det, corner, j, i))
    phase *= 1 / (magnitude(corner) + worm_weight * total)
    for j in range(det.order + 1):
        for i in range(det.order + 1):
            if det.annihilators[j].flavor == annihilator.flavor and det.creators[i].flavor == creator.flavor:
                deposit_green(
                    chain, worm.green_row, det.annihilators[j].time - det.creators[i].time,
                    phase * cofactor(bath, det, corner, j, i),
                )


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
                    factor * dot(ket + a * width, bra + b * width, width) * exponential_mean(decays[b], decays[a], exponent)
                )


cdef void measure_segments(Chain* chain, scalar phase) noexcept nogil:
    """<n_i n_j> at all times at once, where every block is one Fock state.

    The occupations are steps, so their second derivative is a sum over pairs of operators. Frequency 0 is apart.
    """
    cdef Trace* trace = &chain.trace
    cdef Meter* meter = &chain.meter
    cdef int flavors = chain.bath.flavors, i, j, row
    cdef double* empty = meter.scratch
    cdef Event* one
    cdef Event* other
    for i in range(flavors):
        empty[i] = 1 - ((meter.occupations[trace.outer.block] >> i) & 1)
    for i in range(trace.size):
        one = trace.events + i
        empty[line_of(&chain.bath, one).flavor] += (
            (1 - 2 * (one.operator >= flavors)) * (PERIOD - one.time) * (1.0 / PERIOD)
        )
        for j in range(trace.size):
            other = trace.events + j
            row = meter.segment_rows[line_of(&chain.bath, one).flavor * flavors + line_of(&chain.bath, other).flavor]
            deposit(
                histogram_row(meter.segments, meter.segment_bits, row), meter.segment_bits,
                (one.time - other.time) & TIME_MASK,
                phase * (1.0 - 2.0 * ((one.operator >= flavors) != (other.operator >= flavors))),
            )
    for i in range(flavors):
        for j in range(flavors):
            meter.static_segments[meter.segment_rows[i * flavors + j]] += phase * (empty[i] * empty[j])


cdef void record_sample(Chain* chain, scalar phase) noexcept nogil:
    """The times of the slots against the last but one, as angles. The strength takes the half-integer part of fermions."""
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
            measure_segments(chain, phase)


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
