# A plain leg of the worm can trade places with any hybridized operator of its flavor, and the trace stays as it is.
# These choices form a set, whose members all record Sum(weights) / Sum(|weights|). For legs in different
# determinants, and for the time of a bilinear, the sums factorise. So only the first leg of each determinant trades.
# Between single states q is d times a number, so that there a leg with q can trade too.

cdef enum:
    CHOICE_DRAWS = 4  # in place of the sum, where samples are transformed one by one. Each costs about a step


cdef inline scalar q_over_d(Trace* trace, int q, int d, int64_t time) noexcept nogil:
    """At the event of that time."""
    cdef int block = block_before(trace, position_of(trace, time))
    cdef Transition* step = transition(trace, q, block)
    return step.corner / transition(trace, d, block).corner if step.target >= 0 else 0


cdef int list_choices(Chain* chain, int slot) noexcept nogil:
    """Into `meter.choices`, the present one first, with weights whose magnitudes add up to 1. Returns their number."""
    cdef Bath* bath = &chain.bath
    cdef Choice* choices = chain.meter.choices
    cdef int32_t* legs = chain.classes[chain.current].legs
    cdef int leg = legs[slot], own = chain.classes[chain.current].operators[slot], count = 1, i
    cdef bint is_creator = leg >= bath.flavors
    cdef LineEnd end = LineEnd(chain.worm_times[slot], leg - is_creator * bath.flavors)
    choices[0] = Choice(end.time, 1)
    if leg < 0 or bath.determinant_of[end.flavor] < 0:
        return 1
    for i in range(slot):
        if bath.determinant_of[legs[i] % bath.flavors] == bath.determinant_of[end.flavor]:
            return 1
    cdef Determinant* det = bath.determinants + bath.determinant_of[end.flavor]
    if is_creator:
        fill_row(bath, det, end)
        multiply_row(bath, det)
    else:
        fill_column(bath, det, end)
        multiply_column(bath, det)
    cdef LineEnd* ends = det.creators if is_creator else det.annihilators
    cdef scalar* ratios = bath.row_product if is_creator else bath.column_product
    for i in range(det.order):
        if ends[i].flavor == end.flavor:
            choices[count] = Choice(ends[i].time, -ratios[i])  # two fermions have swapped
            count += 1
    cdef scalar present = q_over_d(&chain.trace, own, leg, end.time) if own != leg else 1
    cdef double total = 1
    for i in range(1, count):
        if own != leg:
            choices[i].weight *= q_over_d(&chain.trace, own, leg, choices[i].time) / present
        total += magnitude(choices[i].weight)
    for i in range(count):
        choices[i].weight *= 1 / total
    return count


cdef void draw_leg_choices(Chain* chain, scalar phase) noexcept nogil:
    """Record a few members of the set, each drawn by the magnitude of its weight."""
    cdef Choice* choices = chain.meter.choices
    cdef int64_t times[CHOICE_DRAWS][MAX_SLOTS]
    cdef scalar strengths[CHOICE_DRAWS]
    cdef int slot, draw, count, i
    cdef double rest
    for draw in range(CHOICE_DRAWS):
        strengths[draw] = phase * (1.0 / CHOICE_DRAWS)
    for slot in range(chain.classes[chain.current].slot_count):
        count = list_choices(chain, slot)
        for draw in range(CHOICE_DRAWS):
            i, rest = count - 1, uniform(chain)
            while i and rest >= magnitude(choices[i].weight):
                rest -= magnitude(choices[i].weight)
                i -= 1
            times[draw][slot] = choices[i].time
            strengths[draw] *= phase_of(choices[i].weight)
    for draw in range(CHOICE_DRAWS):
        record_sample(chain, times[draw], strengths[draw])


cdef inline void move_origin(
    scalar* given, scalar factor, double* waves, int count, int64_t ticks, bint fermionic, scalar* moved
) noexcept nogil:
    """From sums of cosines and sines to `factor` times those whose times count from so many ticks later."""
    cdef int k
    fill_waves(waves, waves + count, count, M_PI * ticks / PERIOD, fermionic)
    for k in range(count):
        moved[k] = factor * (given[k] * waves[k] + given[count + k] * waves[count + k])
        moved[count + k] = factor * (given[count + k] * waves[k] - given[k] * waves[count + k])


cdef void measure_leg_choices(Chain* chain, scalar weight) noexcept nogil:
    """For two plain legs and a bilinear. Each choice of the second leg adds one product to the batch."""
    cdef Meter* meter = &chain.meter
    cdef WormClass* worm = chain.classes + chain.current
    cdef int half = worm.first_frequencies, rows = 2 * half, columns = 2 * worm.frequencies, i, k
    cdef int64_t origin = chain.worm_times[1], ticks
    cdef scalar* batch = meter.spectra + worm.spectrum + rows * columns
    cdef scalar* first_leg = meter.choice_spectra
    cdef scalar* bilinear = meter.choice_spectra + rows
    cdef scalar factor
    spectrum_of_last_slot(chain, weight, bilinear)
    memset(first_leg, 0, rows * sizeof(scalar))
    for i in range(list_choices(chain, 0)):
        fill_waves(meter.waves, meter.waves + half, half, M_PI * (meter.choices[i].time - origin) / PERIOD, True)
        factor = meter.choices[i].weight
        for k in range(rows):
            first_leg[k] += factor * meter.waves[k]
    for i in range(list_choices(chain, 1)):
        ticks, factor = meter.choices[i].time - origin, meter.choices[i].weight
        move_origin(bilinear, factor, meter.waves, worm.frequencies, ticks, False, batch + worm.waiting * columns)
        move_origin(first_leg, 1, meter.waves, half, ticks, True, batch + BATCH * columns + worm.waiting * rows)
        worm.waiting += 1
        if worm.waiting == BATCH:
            flush_batch(meter, worm)
