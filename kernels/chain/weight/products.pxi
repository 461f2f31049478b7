# Products of operator blocks and propagators, and their caches.

cdef extern from "numerics/dense.h" nogil:
    const int DENSE_PADDING
    void decay(double* energies, double ticks, double* source, double* result, int count)
    void times_vector(double* matrix, int rows, int columns, int inner, double* source, double* result)
    void vector_times(double* matrix, int columns, int inner, double* source, double* result)
    void add_outer(double* matrix, int n, int stride, double factor, double* column, double* row)

cdef enum:
    DECAY_WORTHWHILE = 5  # states: past one vector of four, where the vector exponential beats calls to exp
    # A state that decays by e^-this over an interval, against the lowest of its block, is left out of the next product.
    # That changes a vector by less than 5e-18 of its norm, which is below its rounding.
    DECAYED = 40


cdef inline Transition* transition(Trace* trace, int operator, int block) noexcept nogil:
    return trace.transitions + operator * trace.block_count + block


cdef inline int block_before(Trace* trace, int position) noexcept nogil:
    return trace.events[position - 1].block if position else trace.outer.block


cdef inline int64_t interval_start(Trace* trace, int position) noexcept nogil:
    """Of the stretch of time before the event at that position."""
    return trace.events[position - 1].time if position else 0


cdef inline int64_t interval_end(Trace* trace, int position) noexcept nogil:
    return trace.events[position].time if position < trace.size else PERIOD


cdef inline void propagate(
    Trace* trace, int block, int64_t ticks, scalar* source, scalar* result, int width
) noexcept nogil:
    cdef double* energies = trace.excitations + trace.blocks[block].first_state
    cdef double factor = 1, last_energy = 0
    cdef int parts = sizeof(scalar) // sizeof(double), state, column
    if width == 1 and trace.blocks[block].dimension >= DECAY_WORTHWHILE:
        decay(
            trace.excitations_by_part + parts * trace.blocks[block].first_state, ticks,
            <double*>source, <double*>result, parts * trace.blocks[block].dimension,
        )
        return
    for state in range(trace.blocks[block].dimension):
        if energies[state] != last_energy:
            last_energy = energies[state]
            factor = exp(-last_energy * ticks)
        for column in range(width):
            result[state * width + column] = factor * source[state * width + column]


cdef inline int propagate_survivors(Trace* trace, int block, int64_t ticks, scalar* source) noexcept nogil:
    """Into the scratch. Returns their number: energies ascend, so they come first."""
    cdef double* energies = trace.excitations + trace.blocks[block].first_state
    cdef int parts = sizeof(scalar) // sizeof(double), count = trace.blocks[block].dimension
    while energies[count - 1] * ticks > DECAYED:
        count -= 1
    decay(
        trace.excitations_by_part + parts * trace.blocks[block].first_state, ticks,
        <double*>source, <double*>trace.scratch, parts * count,
    )
    return count


cdef inline void apply_to_vector(
    scalar* matrix, int rows, int inner, bint transposed, scalar* source, scalar* result
) noexcept nogil:
    cdef int row, k
    cdef scalar factor
    if rows * inner >= GEMV_WORTHWHILE:
        gemv(matrix, rows, inner, inner, transposed, source, result)
    elif transposed:
        for row in range(rows):
            factor = matrix[row] * source[0]
            for k in range(1, inner):
                factor += matrix[k * rows + row] * source[k]
            result[row] = factor
    else:
        for row in range(rows):
            result[row] = dot(matrix + row * inner, source, inner)


cdef void apply_to_matrix(
    scalar* matrix, int rows, int inner, bint transposed, scalar* source, scalar* result, int width
) noexcept nogil:
    """Only blocks of a few states get here; larger ones are sampled state by state."""
    cdef int row_stride = 1 if transposed else inner, inner_stride = rows if transposed else 1
    cdef int row, k, column
    cdef scalar total
    for row in range(rows):
        for column in range(width):
            total = matrix[row * row_stride] * source[column]
            for k in range(1, inner):
                total += matrix[row * row_stride + k * inner_stride] * source[k * width + column]
            result[row * width + column] = total


cdef inline int advance(
    Trace* trace, int operator, int before, bint backward, int64_t ticks, scalar* source, scalar* result, int width
) noexcept nogil:
    """Propagate a ket and apply the operator that leaves block `before`; or, backward, do that to a bra.

    Returns the exponent that was split off the result.
    """
    cdef Transition* step = transition(trace, operator, before)
    cdef scalar* matrix = trace.elements + step.offset
    cdef int block = step.target if backward else before
    cdef int inner = trace.blocks[block].dimension
    cdef int rows = trace.blocks[before if backward else step.target].dimension
    if inner * rows * width == 1:
        result[0] = step.corner * source[0]
        return lift(result, 1)
    if trace.samples_states and inner >= DECAY_WORTHWHILE and rows * inner >= GEMV_WORTHWHILE:
        gemv(matrix, rows, inner, propagate_survivors(trace, block, ticks, source), backward, trace.scratch, result)
    elif width == 1:
        propagate(trace, block, ticks, source, trace.scratch, 1)
        apply_to_vector(matrix, rows, inner, backward, trace.scratch, result)
    else:
        propagate(trace, block, ticks, source, trace.scratch, width)
        apply_to_matrix(matrix, rows, inner, backward, trace.scratch, result, width)
    return lift(result, rows * width)


cdef inline void set_identity(scalar* matrix, int dimension) noexcept nogil:
    cdef int row, column
    for row in range(dimension):
        for column in range(dimension):
            matrix[row * dimension + column] = 1 if row == column else 0


cdef inline int width_at(Trace* trace, Boundary outer) noexcept nogil:
    return 1 if trace.samples_states else trace.blocks[outer.block].dimension


cdef inline void set_boundary(Trace* trace, Boundary outer, scalar* matrix) noexcept nogil:
    cdef int state
    if trace.samples_states:
        for state in range(trace.blocks[outer.block].dimension):
            matrix[state] = 1 if state == outer.state else 0
    else:
        set_identity(matrix, trace.blocks[outer.block].dimension)


cdef inline void forget_products(Trace* trace) noexcept nogil:
    trace.kets.valid = trace.bras.valid = -1


cdef scalar* product(Trace* trace, bint backward, int count) noexcept nogil:
    """The ket of the first `count` operators, or the bra of the last ones, brought up to date."""
    cdef Products* products = &trace.bras if backward else &trace.kets
    cdef int width = width_at(trace, trace.outer), done, position
    cdef int64_t ticks
    cdef scalar* source
    if products.valid < 0:
        set_boundary(trace, trace.outer, products.matrices)
        products.valid = 0
    for done in range(products.valid, count):
        position = trace.size - 1 - done if backward else done
        if backward:
            ticks = (trace.events[position + 1].time if done else PERIOD) - trace.events[position].time
        else:
            ticks = trace.events[position].time - (trace.events[position - 1].time if done else 0)
        source = products.matrices + <size_t>done * trace.matrix_size
        products.exponents[done + 1] = products.exponents[done] + advance(
            trace, trace.events[position].operator, block_before(trace, position), backward, ticks,
            source, source + trace.matrix_size, width,
        )
        products.valid = done + 1
    return products.matrices + <size_t>count * trace.matrix_size


cdef inline int carry(
    Trace* trace, scalar* ket, int block, int64_t time, Event* events, int count, int64_t end, int width
) noexcept nogil:
    """Take a ket from `time` through the events to `end`. Leaves it in the scratch, and returns its exponent."""
    cdef scalar* result
    cdef int i, exponent = 0
    for i in range(count):
        result = trace.scratch + (1 + (i & 1)) * trace.matrix_size
        exponent += advance(trace, events[i].operator, block, False, events[i].time - time, ket, result, width)
        ket, block, time = result, events[i].block, events[i].time
    propagate(trace, block, end - time, ket, trace.scratch, width)
    return exponent


cdef Scaled sandwich(
    Trace* trace, scalar* ket, int block, int64_t time, Event* events, int count, int64_t end, scalar* bra, int width
) noexcept nogil:
    cdef Scaled value
    value.exponent = carry(trace, ket, block, time, events, count, end, width)
    block = events[count - 1].block if count else block
    value.mantissa = dot(trace.scratch, bra, trace.blocks[block].dimension * width)
    value.exponent += rescale(&value.mantissa, 1)
    return value


cdef Scaled whole_trace(Trace* trace, Event* events, int count, Boundary outer) noexcept nogil:
    cdef scalar* boundary = trace.scratch + 3 * trace.matrix_size
    set_boundary(trace, outer, boundary)
    return sandwich(trace, boundary, outer.block, 0, events, count, PERIOD, boundary, width_at(trace, outer))
