# A worm as one point in time, for a non-uniform Fourier transform.

cdef void record_sample(Chain* chain, int64_t* times, scalar phase) noexcept nogil:
    """Times against the last slot but one, as angles. The strength takes the half-integer part of fermions."""
    cdef Meter* meter = &chain.meter
    cdef WormClass* worm = chain.classes + chain.current
    cdef Sample* sample = meter.samples + meter.sample_count
    cdef double half_angle = 0
    cdef double complex twist
    cdef int axis, slot, reference = worm.slot_count - 2
    for axis in range(worm.slot_count - 1):
        slot = axis + (axis == reference)
        sample.angles[axis] = (times[slot] - times[reference]) * (2 * M_PI / PERIOD)
        if worm.legs[slot] >= 0:
            half_angle += 0.5 * sample.angles[axis]
    twist.real, twist.imag = cos(half_angle), sin(half_angle)
    sample.strength = twist * phase
    meter.sample_classes[meter.sample_count] = chain.current
    meter.sample_count += 1
