# Take the configuration to the next hotter or colder rung. Its ticks stay, so its times scale with beta.
#
# The walk keeps its direction until a try fails, which is quicker than drawing one. The time between tries depends on
# the rung alone, so it changes the share of each rung and not the distribution within it.

cdef inline void look_from_rung(Chain* chain, int index) noexcept nogil:
    """Point the chain at that rung's numbers. The trace and the determinants stay as they were."""
    cdef Rung* rung = chain.tempering.rungs + index
    chain.tempering.current, chain.tempering.rate = index, rung.rate
    chain.beta, chain.short_ticks, chain.full_range = rung.beta, rung.short_ticks, rung.full_range
    chain.trace.blocks, chain.trace.excitations = rung.blocks, rung.excitations
    chain.trace.excitations_by_part = rung.excitations_by_part
    chain.bath.tables, chain.bath.interval_bits = rung.tables, rung.interval_bits
    chain.bath.per_tick = (<int64_t>1 << rung.interval_bits) * (1.0 / PERIOD)
    chain.move_table = rung.move_table


cdef double try_rung(Chain* chain, int index) noexcept nogil:
    """Look from that rung, with the configuration in the spares. Returns the logarithm of the ratio of weights."""
    cdef Trace* trace = &chain.trace
    cdef Bath* bath = &chain.bath
    cdef double log_ratio = -log_trace(trace), beta = chain.beta
    cdef int i
    look_from_rung(chain, index)
    memcpy(trace.spare, trace.events, trace.size * sizeof(Event))
    if not build_spares(bath, trace.spare, trace.size):
        return -INFINITY
    trace.trial_outer, trace.trial_value = trace.outer, whole_trace(trace, trace.spare, trace.size, trace.outer)
    log_ratio += log_magnitude(&trace.trial_value) + trace.size * log(chain.beta / beta)
    log_ratio -= follow_path(trace, trace.spare, trace.size, trace.outer.block, False, INFINITY)
    for i in range(bath.determinant_count):
        log_ratio += log_magnitude(&bath.spares[i].value) - log_magnitude(&bath.determinants[i].value)
    return log_ratio


cdef void temper(Chain* chain) noexcept nogil:
    cdef Tempering* tempering = &chain.tempering
    cdef int old = tempering.current, new = old + (-1 if tempering.cooling else 1)
    cdef double* flow = tempering.flows + 4 * old + 2 * tempering.cooling
    if chain.current:
        return
    if new == tempering.count:
        tempering.cooling = tempering.from_hottest = True
        return
    cdef double log_ratio = try_rung(chain, new) + tempering.rungs[new].log_weight - tempering.rungs[old].log_weight
    flow[0] += 1
    flow[1] += exp(min(log_ratio, 0))
    if not accept_logarithm(chain, log_ratio):
        look_from_rung(chain, old)
        tempering.cooling = old and not tempering.cooling
        return
    adopt_spares(&chain.bath)
    adopt_events(chain, chain.trace.size)
    if new == 0:
        tempering.round_trips += tempering.from_hottest
        tempering.cooling = tempering.from_hottest = False
