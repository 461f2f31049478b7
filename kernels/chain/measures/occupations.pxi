# <n_i(t) n_j(t')> for all flavors at once, in the partition-function space.
#
# Replace each n_i by its mean over the block, which makes it a step function. The second derivative of a product of
# steps is a sum over pairs of jumps, so that part is exact at every frequency; frequency 0 is kept apart. What remains
# is zero unless a block has several states, and is sampled at a few random pairs of times. A pair is recorded once,
# with the later time first; the transform adds its mirror image.

cdef enum:
    TIME_PAIRS = 4  # in one measurement. Only the noise of the small remainder depends on it
    WAVES_FOR_A_PAIR = 3  # frequencies of one jump that take as long as half a deposit


cdef inline int pair_row(Chain* chain, int one, int other) noexcept nogil:
    return chain.meter.segment_rows[one * chain.bath.flavors + other]


cdef void deposit_jumps(Chain* chain, int count, scalar phase) noexcept nogil:
    cdef Meter* meter = &chain.meter
    cdef Jump* jumps = meter.jumps
    cdef int i, j
    for i in range(count):
        for j in range(i + 1):
            deposit(
                histogram_row(meter.segments, meter.segment_bits, pair_row(chain, jumps[i].flavor, jumps[j].flavor)),
                meter.segment_bits, jumps[i].time - jumps[j].time,
                phase * (jumps[i].size * jumps[j].size * (0.5 if i == j else 1)),
            )


cdef void transform_jumps(Chain* chain, int count, scalar phase) noexcept nogil:
    """The same sum over pairs, as a product of the Fourier sums of two flavors."""
    cdef Meter* meter = &chain.meter
    cdef int flavors = chain.bath.flavors, half = meter.segment_frequencies, width = 2 * half, i, j, k
    cdef double* waves = meter.jump_waves + flavors * width
    cdef double* one
    cdef double* other
    cdef double size
    cdef scalar* sums
    cdef scalar weight
    memset(meter.jump_waves, 0, flavors * width * sizeof(double))
    for i in range(count):
        if i == 0 or meter.jumps[i].time != meter.jumps[i - 1].time:
            fill_waves(waves, waves + half, half, M_PI * meter.jumps[i].time / PERIOD, False)
        one, size = meter.jump_waves + meter.jumps[i].flavor * width, meter.jumps[i].size
        for k in range(width):
            one[k] += size * waves[k]
    for i in range(flavors):
        for j in range(i + 1):
            one, other = meter.jump_waves + i * width, meter.jump_waves + j * width
            sums, weight = meter.segment_spectra + pair_row(chain, i, j) * width, phase * (0.5 if i == j else 1.0)
            for k in range(half):
                sums[k] += weight * (one[k] * other[k] + one[half + k] * other[half + k])
                sums[half + k] += weight * (one[half + k] * other[k] - one[k] * other[half + k])


cdef void measure_steps(Chain* chain, scalar phase) noexcept nogil:
    cdef Trace* trace = &chain.trace
    cdef Meter* meter = &chain.meter
    cdef int flavors = chain.bath.flavors, count = 0, i, j
    cdef double* filled = meter.scratch
    cdef double* before = meter.occupations + flavors * trace.outer.block
    cdef double* after
    cdef Jump* jumps = meter.jumps
    memcpy(filled, before, flavors * sizeof(double))
    for i in range(trace.size):
        after = meter.occupations + flavors * trace.events[i].block
        for j in range(flavors):
            jumps[count] = Jump(trace.events[i].time, after[j] - before[j], j)
            filled[j] += jumps[count].size * (PERIOD - trace.events[i].time) * (1.0 / PERIOD)
            count += after[j] != before[j]
        before = after
    if WAVES_FOR_A_PAIR * <double>count * count > (count + flavors * flavors) * <double>meter.segment_frequencies:
        transform_jumps(chain, count, phase)
    else:
        deposit_jumps(chain, count, phase)
    for i in range(flavors):
        for j in range(flavors):
            meter.static_segments[pair_row(chain, i, j)] += phase * (filled[i] * filled[j])


cdef void measure_remainder(Chain* chain, int64_t early, int64_t late, scalar weight, scalar plain) noexcept nogil:
    """`plain` is the trace from the present boundary, over `trace.value`."""
    cdef Trace* trace = &chain.trace
    cdef Meter* meter = &chain.meter
    cdef int first = position_of(trace, early), last = position_of(trace, late)
    cdef int early_block = block_before(trace, first), late_block = block_before(trace, last)
    if trace.blocks[early_block].dimension | trace.blocks[late_block].dimension == 1:
        return
    cdef int flavors = chain.bath.flavors, numbers = 2 * flavors, width = width_at(trace, trace.outer), i, j, exponent
    cdef int size = trace.blocks[late_block].dimension * width
    cdef scalar* ket = product(trace, False, first)
    cdef scalar* bra = product(trace, True, trace.size - last)
    cdef scalar* bras = meter.counted_bras
    cdef scalar* counted_ket = bras + flavors * size
    cdef double* scales = meter.scratch
    cdef double* early_means = meter.occupations + flavors * early_block
    cdef double* late_means = meter.occupations + flavors * late_block
    cdef scalar value, factor
    for j in range(flavors):
        scales[j] = 0
        if transition(trace, numbers + j, late_block).target >= 0:
            scales[j] = ldexp(1.0, advance(
                trace, numbers + j, late_block, True, interval_end(trace, last) - late,
                bra, bras + j * size, width,
            ))
    for i in range(flavors):
        if transition(trace, numbers + i, early_block).target < 0:
            continue
        exponent = trace.kets.exponents[first] + trace.bras.exponents[trace.size - last] - trace.value.exponent
        exponent += advance(
            trace, numbers + i, early_block, False, early - interval_start(trace, first),
            ket, counted_ket, width,
        )
        exponent += carry(trace, counted_ket, early_block, early, trace.events + first, last - first, late, width)
        factor = ldexp(1.0, exponent) / trace.value.mantissa
        for j in range(flavors):
            if scales[j]:
                value = factor * scales[j] * dot(trace.scratch, bras + j * size, size)
                value -= plain * (early_means[i] * late_means[j])
                deposit(
                    histogram_row(meter.remainders, meter.segment_bits, pair_row(chain, j, i)), meter.segment_bits,
                    late - early, weight * value,
                )


cdef double density_of_close_pair(Chain* chain, int64_t first, int64_t second) noexcept nogil:
    """Of `worm_start` and a `random_distance` from there, relative to two uniform times."""
    cdef Trace* trace = &chain.trace
    cdef double density = chain.beta / distance_measure(chain, (second - first) & TIME_MASK, chain.full_range)
    if trace.size == 0:
        return density
    cdef int after = position_of(trace, first)
    cdef int64_t length = trace.events[after % trace.size].time - trace.events[(after or trace.size) - 1].time
    return density * (0.5 + 0.5 * PERIOD / (<double>trace.size * (length & TIME_MASK)))


cdef double draw_outer_state(Chain* chain, scalar* plain) noexcept nogil:
    """Put another state at time 0, for the remainder alone, and return the factor on its weight.

    A selection rule can make the trace of one state vanish, though not that with two occupations in it. The chain never
    gets there, so each state stands in for all, in proportion to its trace. `plain` is as in `measure_remainder`.
    """
    cdef Trace* trace = &chain.trace
    cdef double* sizes = chain.meter.scratch
    cdef int block = trace.outer.block, dimension = trace.blocks[block].dimension, state
    cdef double total = 0, rest = uniform(chain), chance = 1
    cdef Scaled value
    for state in range(dimension):
        value = whole_trace(trace, trace.events, trace.size, Boundary(block, state))
        sizes[state] = magnitude_ratio(&value, &trace.value)
        total += sizes[state]
    for state in range(dimension):
        chance = 0.5 * (sizes[state] / total + 1.0 / dimension)
        rest -= chance
        if rest <= 0:
            break
    trace.outer.state = state
    forget_products(trace)
    value = whole_trace(trace, trace.events, trace.size, trace.outer)
    plain[0] = value.mantissa / trace.value.mantissa * ldexp(1.0, value.exponent - trace.value.exponent)
    return 1 / (chance * total)


cdef void measure_occupations(Chain* chain, scalar phase) noexcept nogil:
    """Every other pair is close together. When it is cold, uniform times would never both fall in one brief state."""
    cdef int64_t one, other
    cdef double density
    cdef int pair
    cdef Boundary own = chain.trace.outer
    cdef scalar plain = 1
    measure_steps(chain, phase)
    if chain.trace.samples_states:
        phase *= draw_outer_state(chain, &plain)
    for pair in range(TIME_PAIRS if chain.trace.matrix_size > 1 else 0):
        one = worm_start(chain) if pair & 1 else random_time(chain)
        other = (one + random_distance(chain, chain.full_range)) & TIME_MASK if pair & 1 else random_time(chain)
        density = 0.5 + 0.25 * (density_of_close_pair(chain, one, other) + density_of_close_pair(chain, other, one))
        measure_remainder(chain, min(one, other), max(one, other), phase * (0.5 / TIME_PAIRS / density), plain)
    if chain.trace.samples_states:
        chain.trace.outer = own
        forget_products(&chain.trace)
