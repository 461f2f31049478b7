# Line removal: every choice of hybridized operators as the legs of a correlator, all from one configuration.
#
# Taking the line between d(t_j) and d+(t'_i) out of its determinant multiplies the weight by M_ji. So this records
#
#     m_ab(nu, nu') = Sum_{j of flavor a, i of flavor b} e^{i nu t_j} M_ji e^{-i nu' t'_i}
#
# and the Fourier transforms of the occupations. ctqmc/qmc/removal_sums.py forms their products.
#
# Where a determinant is nearly zero, M is huge and the configuration rare, and where it is zero no line can be removed.
# So a determinant counts as zero here if both its M and its m exceed a limit. The worms of the spaces that go with this
# estimator record just what that leaves out: see `is_left_to_worm`. M alone is also huge wherever two lines nearly
# coincide. That cancels in m, and would not in the single samples of a worm.

cdef enum:
    MOST_CANCELLATION = 1000  # of M over the limit. Rounding then leaves m at least four digits


cdef inline void fill_end_waves(Removal* removal, double* waves, LineEnd end) noexcept nogil:
    fill_waves(waves, waves + removal.reach, removal.reach, M_PI * end.time / PERIOD, True)


cdef inline float* next_lines(Removal* removal) noexcept nogil:
    """The first free place in the buffer."""
    return removal.lines + <size_t>removal.count * 2 * removal.pair_count * removal.entry_count


cdef void write_entries(Removal* removal, float* out) noexcept nogil:
    """From the sums over cosines and sines in `removal.sums` to m(nu, nu') at the frequencies that are wanted."""
    cdef int reach = removal.reach, e
    cdef scalar* sums
    cdef scalar even, odd
    cdef Entry* entry
    for e in range(removal.entry_count):
        entry = removal.entries + e
        sums = removal.sums + entry.place
        even = sums[0] + (entry.first_sign * entry.second_sign) * sums[2 * reach * reach + reach]
        odd = entry.first_sign * sums[2 * reach * reach] - entry.second_sign * sums[reach]
        out[2 * e] = <float>(real_part(even) - imaginary_part(odd))
        out[2 * e + 1] = <float>(imaginary_part(even) + real_part(odd))


cdef void transform_determinant(Chain* chain, int index, Determinant* det, int order) noexcept nogil:
    """m of so many lines, for every pair of its flavors: real waves on both sides of M, in two matrix products."""
    cdef Bath* bath = &chain.bath
    cdef Removal* removal = &chain.removal
    cdef float* out = next_lines(removal)
    cdef int width = 2 * removal.reach
    cdef int first = bath.group_starts[index], last = bath.group_starts[index + 1], a, b, i, j, k, count
    cdef scalar factor
    cdef scalar* left
    cdef scalar* right
    cdef double* waves
    for i in range(order):
        fill_end_waves(removal, removal.creator_waves + i * width, det.creators[i])
    for a in bath.coupled[first:last]:
        count = 0
        for j in range(order):
            if det.annihilators[j].flavor == a:
                fill_end_waves(removal, removal.waves, det.annihilators[j])
                left = removal.left + count * width
                for k in range(width):
                    left[k] = removal.waves[k]
                count += 1
        for b in bath.coupled[first:last]:
            memset(removal.right, 0, count * width * sizeof(scalar))
            right = removal.right
            for j in range(order):
                if det.annihilators[j].flavor != a:
                    continue
                for i in range(order):
                    if det.creators[i].flavor == b:
                        factor = removal.unit * det.inverse[j * bath.capacity + i]
                        waves = removal.creator_waves + i * width
                        for k in range(width):
                            right[k] += factor * waves[k]
                right += width
            memset(removal.sums, 0, width * width * sizeof(scalar))
            if count:
                add_outer_products(width, width, count, removal.right, removal.left, removal.sums)
            write_entries(removal, out + 2 * removal.entry_count * removal.pair_of[a * bath.flavors + b])


cdef bint is_within_limit(Chain* chain, int index, Determinant* det) noexcept nogil:
    cdef Bath* bath = &chain.bath
    cdef Removal* removal = &chain.removal
    cdef int first = bath.group_starts[index], last = bath.group_starts[index + 1], a, b, i, j
    cdef double size
    cdef bint is_large = False
    cdef float* entries
    for j in range(det.order):
        for i in range(det.order):
            size = rough_magnitude(det.inverse[j * bath.capacity + i])
            if not size <= MOST_CANCELLATION * removal.limit:
                return False
            is_large |= size > removal.limit
    if not is_large:
        return True
    transform_determinant(chain, index, det, det.order)
    for a in bath.coupled[first:last]:
        for b in bath.coupled[first:last]:
            entries = next_lines(removal) + 2 * removal.entry_count * removal.pair_of[a * bath.flavors + b]
            for i in range(2 * removal.entry_count):
                if fabs(entries[i]) > removal.limit * removal.unit:
                    return False
    return True


cdef bint is_left_to_worm(Chain* chain) noexcept nogil:
    """Whether line removal would skip this configuration, were the legs of its worm hybridized."""
    cdef Bath* bath = &chain.bath
    cdef WormClass* worm = chain.classes + chain.current
    cdef Determinant* det
    cdef Determinant* whole
    cdef int index, slot, leg, creators
    for index in range(bath.determinant_count):
        det, whole = bath.determinants + index, bath.spares + index
        whole.order = creators = det.order
        for slot in range(worm.slot_count):
            leg = worm.legs[slot]
            if leg < 0 or bath.determinant_of[leg % bath.flavors] != index:
                continue
            if leg < bath.flavors:
                whole.annihilators[whole.order] = LineEnd(chain.worm_times[slot], leg)
                whole.order += 1
            else:
                whole.creators[creators] = LineEnd(chain.worm_times[slot], leg - bath.flavors)
                creators += 1
        if whole.order == det.order:
            continue
        memcpy(whole.annihilators, det.annihilators, det.order * sizeof(LineEnd))
        memcpy(whole.creators, det.creators, det.order * sizeof(LineEnd))
        if whole.order > bath.capacity or not factorize(bath, whole):
            return True
        complete_inverse(bath, whole)
        if not is_within_limit(chain, index, whole):
            return True
    return False


cdef inline void add_occupations(
    Chain* chain, Term* term, double length, double* start, double* end, scalar* factors, scalar* spectra
) noexcept nogil:
    """Add the integrals of one exponential, times a factor for each flavor."""
    cdef int width = 2 * chain.removal.bosonic_count, flavor, k
    cdef scalar* integrals = chain.removal.sums
    memset(integrals, 0, width * sizeof(scalar))
    add_term(term, length, start, end, chain.removal.bosonic_count, False, integrals)
    for flavor in range(chain.bath.flavors):
        if rough_magnitude(factors[flavor]) > 0:
            for k in range(width):
                spectra[flavor * width + k] += factors[flavor] * integrals[k]


cdef void transform_occupations(Chain* chain, scalar* spectra) noexcept nogil:
    """The cosine and sine integrals of Tr[.. n(t) ..] / Tr[..], in closed form over each interval."""
    cdef Trace* trace = &chain.trace
    cdef Removal* removal = &chain.removal
    cdef int flavors = chain.bath.flavors, count = removal.bosonic_count, width = width_at(trace, trace.outer)
    cdef int position, block, dimension, flavor, a, b
    cdef double* start = removal.waves
    cdef double* end = removal.waves + 2 * count
    cdef double* decays = chain.meter.scratch
    cdef double* energies
    cdef double length
    cdef scalar* steady = removal.factors
    cdef scalar* factors = removal.factors + flavors
    cdef scalar* ket
    cdef scalar* bra
    cdef scalar total, overlap
    cdef Transition* number
    cdef Term term
    memset(spectra, 0, flavors * 2 * count * sizeof(scalar))
    fill_waves(end, end + count, count, 0, False)
    for position in range(trace.size + 1):
        start, end = end, start
        fill_waves(end, end + count, count, M_PI * interval_end(trace, position) / PERIOD, False)
        length = (interval_end(trace, position) - interval_start(trace, position)) * (1.0 / PERIOD)
        block = block_before(trace, position)
        dimension = trace.blocks[block].dimension
        for flavor in range(flavors):
            steady[flavor] = chain.meter.occupations[flavors * block + flavor] if dimension == 1 else 0
        if dimension > 1:
            ket, bra = product(trace, False, position), product(trace, True, trace.size - position)
            energies = trace.excitations + trace.blocks[block].first_state
            total = 0
            for a in range(dimension):
                decays[a] = exp(-energies[a] * PERIOD * length)
                total += decays[a] * dot(ket + a * width, bra + a * width, width)
            for a in range(dimension):
                for b in range(dimension):
                    overlap = dot(ket + a * width, bra + b * width, width) / total
                    for flavor in range(flavors):
                        number = transition(trace, 2 * flavors + flavor, block)
                        factors[flavor] = 0
                        if number.target >= 0:
                            factors[flavor] = overlap * trace.elements[number.offset + b * dimension + a]
                        if energies[a] == energies[b]:
                            steady[flavor] += decays[a] * factors[flavor]
                    if energies[a] != energies[b]:
                        term = Term(decays[b], decays[a], (energies[b] - energies[a]) * PERIOD)
                        add_occupations(chain, &term, length, start, end, factors, spectra)
        term = Term(1, 1, 0)
        add_occupations(chain, &term, length, start, end, steady, spectra)


cdef void record_lines(Chain* chain, scalar phase) noexcept nogil:
    cdef Removal* removal = &chain.removal
    cdef size_t row = removal.count
    cdef Determinant* det
    cdef int index
    for index in range(chain.bath.determinant_count):
        det = chain.bath.determinants + index
        transform_determinant(chain, index, det, det.order if is_within_limit(chain, index, det) else 0)
    if removal.bosonic_count:
        transform_occupations(chain, removal.occupations + row * chain.bath.flavors * 2 * removal.bosonic_count)
    removal.phases[row] = phase
    removal.count += 1
