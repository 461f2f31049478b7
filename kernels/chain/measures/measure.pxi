# Which estimators a configuration gets.

cdef inline bint is_costly_turn(Chain* chain, bint inside) noexcept nogil:
    """Outside worm spaces, the countdown runs over a whole turn of line removal, which is due when it starts anew."""
    cdef Meter* meter = &chain.meter
    meter.turns[inside] -= 1
    if meter.turns[inside] > 0:
        return meter.turns[inside] % meter.thinning == 0
    meter.turns[inside] = meter.thinning * (1 if inside else max(chain.removal.thinning, 1))
    return True


cdef void measure_partition_function(Chain* chain) noexcept nogil:
    cdef Meter* meter = &chain.meter
    cdef scalar phase = weight_phase(chain)
    cdef double order = 0.5 * chain.trace.size
    meter.totals[<int>TOTAL_COUNT] += 1
    meter.totals[<int>TOTAL_SIGN] += real_part(phase)
    meter.totals[<int>TOTAL_SIGNED_ORDER] += real_part(phase) * order
    meter.totals[<int>TOTAL_ORDER] += order
    meter.totals[<int>TOTAL_ORDER_SQUARED] += order * order
    if is_costly_turn(chain, False):
        measure_density_matrix(chain, phase)
        measure_green_by_removal(chain, phase * <double>meter.thinning)
        if meter.segment_rows[0] >= 0:
            measure_occupations(chain, phase)
        if meter.turns[0] == meter.thinning * chain.removal.thinning:
            record_lines(chain, phase)


cdef void measure(Chain* chain) noexcept nogil:
    cdef WormClass* worm = chain.classes + chain.current
    if chain.current == 0:
        measure_partition_function(chain)
    elif worm.green_row >= 0:
        measure_green_worm(chain, weight_phase(chain))
    elif worm.completes_removal:
        if is_costly_turn(chain, True) and is_left_to_worm(chain):
            record_sample(chain, chain.worm_times, weight_phase(chain) * (1.0 / max(chain.removal.thinning, 1)))
    elif worm.frequencies == 0 and worm.sums_choices:
        draw_leg_choices(chain, weight_phase(chain))
    elif worm.frequencies == 0:
        record_sample(chain, chain.worm_times, weight_phase(chain))
    elif worm.sums_choices:
        if is_costly_turn(chain, True):
            measure_leg_choices(chain, weight_phase(chain) * <double>chain.meter.thinning)
    else:
        is_costly_turn(chain, True)
        if chain.meter.turns[1] % chain.meter.integral_thinning == 0:
            measure_time_integral(chain, weight_phase(chain) * <double>chain.meter.integral_thinning)
