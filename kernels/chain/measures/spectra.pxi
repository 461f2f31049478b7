# The sums of the worms whose last slot is integrated over time.

cdef inline void spectrum_of_last_slot(Chain* chain, scalar weight, scalar* spectrum) noexcept nogil:
    if chain.trace.samples_states:
        comb_last_slot(chain, weight, spectrum)
    else:
        integrate_last_slot(chain, weight, spectrum)


cdef void flush_batch(Meter* meter, WormClass* worm) noexcept nogil:
    """Add the outer products of the waiting spectra with the waves of their first slots."""
    cdef int rows = 2 * worm.first_frequencies, columns = 2 * worm.frequencies
    cdef scalar* sums = meter.spectra + worm.spectrum
    cdef scalar* spectra = sums + rows * columns
    if worm.waiting:
        add_outer_products(columns, rows, worm.waiting, spectra, spectra + BATCH * columns, sums)
    worm.waiting = 0


cdef void measure_time_integral(Chain* chain, scalar weight) noexcept nogil:
    cdef Meter* meter = &chain.meter
    cdef WormClass* worm = chain.classes + chain.current
    cdef int rows = max(2 * worm.first_frequencies, 1), columns = 2 * worm.frequencies, k
    cdef scalar* sums = meter.spectra + worm.spectrum
    cdef scalar* spectrum = sums + (rows + worm.waiting) * columns
    cdef scalar* waves = sums + (rows + BATCH) * columns + worm.waiting * rows
    spectrum_of_last_slot(chain, weight, spectrum)
    if worm.slot_count == 2:
        for k in range(columns):
            sums[k] += spectrum[k]
        return
    fill_waves(
        meter.waves, meter.waves + worm.first_frequencies, worm.first_frequencies,
        M_PI * (chain.worm_times[0] - chain.worm_times[1]) / PERIOD, True,
    )
    for k in range(rows):
        waves[k] = meter.waves[k]
    worm.waiting += 1
    if worm.waiting == BATCH:
        flush_batch(meter, worm)
