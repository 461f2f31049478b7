# The Python face of a chain. It owns every array that the C structures point into.

from cpython.pycapsule cimport PyCapsule_GetPointer

import numpy as np

from .problem import STATE_HEADER

include "types.pxi"
include "random.pxi"
include "scaled.pxi"
include "products.pxi"
include "trace.pxi"
include "determinant.pxi"
include "clusters.pxi"
include "global_moves.pxi"
include "hybridization_moves.pxi"
include "exchange_moves.pxi"
include "shift_moves.pxi"
include "worm_moves.pxi"
include "histograms.pxi"
include "green.pxi"
include "occupations.pxi"
include "time_integral.pxi"
include "estimators.pxi"
include "stepping.pxi"


cdef class Walker:
    """One Markov chain. See walker.py for the interface."""

    cdef Chain chain
    cdef list owned
    cdef object generator, event_capacity
    cdef readonly object weights, decays, tries, visits, totals, density_matrix, green
    cdef readonly object segments, static_segments, remainders
    cdef object menus, entries, entry_odds, samples, sample_classes
    cdef list spectra

    def __init__(self, problem, generator):
        self.owned = []
        self.generator = generator
        self.chain.generator = <bitgen_t*>PyCapsule_GetPointer(generator.capsule, "BitGenerator")
        self.chain.beta = problem.beta
        self.chain.short_ticks = problem.short_time / problem.beta * PERIOD
        self.chain.full_range = distance_range(&self.chain, PERIOD)
        self.chain.swaps = <int32_t*>self.copy(problem.swaps, np.int32)
        self.chain.swap_count = len(problem.swaps)
        self.set_up_bath(problem.hybridization)
        self.chain.trace.generator, self.chain.trace.samples_states = self.chain.generator, problem.samples_states
        self.set_up_trace(problem.local, problem.beta)
        self.set_up_worms(problem.worms)
        self.set_up_meter(problem)
        self.menus = np.full((2, MENU), <int>ROTATE, dtype=np.uint8)
        self.chain.menus = <uint8_t*>self.own(self.menus)
        self.tries = np.zeros((2, <int>MOVE_COUNT, 2), dtype=np.int64)
        self.chain.tries = <int64_t*>self.own(self.tries)
        self.set_intervals(1, 1)
        self.set_entries(np.arange(1, self.chain.class_count))
        firsts = np.cumsum(problem.local.dimensions) - problem.local.dimensions
        self.restore(np.array([0, np.argmin(problem.local.energies[firsts]), 0, 1, 1, 1]))

    cdef void* own(self, array) except? NULL:
        self.owned.append(array)
        return <void*><size_t>array.ctypes.data

    cdef void* copy(self, array, dtype) except? NULL:
        return self.own(np.array(array, dtype=dtype, order="C"))

    cdef void* allocate(self, count, size_t item_size) except? NULL:
        return self.own(np.zeros(max(count, 1) * item_size, dtype=np.uint8))

    cdef set_up_bath(self, hybridization):
        cdef Bath* bath = &self.chain.bath
        cdef Determinant* det
        groups = np.asarray(hybridization.determinant_of)
        bath.flavors, bath.determinant_count = len(groups), groups.max() + 1
        bath.capacity = hybridization.max_order + 2
        bath.determinant_of = <int32_t*>self.copy(groups, np.int32)
        bath.coupled_count = np.count_nonzero(groups >= 0)
        coupled = np.argsort(groups, kind="stable")[len(groups) - bath.coupled_count:]
        bath.coupled = <int32_t*>self.copy(coupled, np.int32)
        starts = np.searchsorted(groups[coupled], np.arange(bath.determinant_count + 1))
        bath.group_starts = <int32_t*>self.copy(starts, np.int32)
        bath.table_of = <int32_t*>self.copy(hybridization.table_of, np.int32)
        bath.tables = <scalar*>self.copy(hybridization.tables, SCALAR)
        bath.interval_bits = hybridization.tables.shape[1].bit_length() - 1
        bath.per_tick = hybridization.tables.shape[1] / <double>PERIOD
        bath.determinants = <Determinant*>self.allocate(2 * bath.determinant_count, sizeof(Determinant))
        bath.spares = bath.determinants + bath.determinant_count
        for index in range(2 * bath.determinant_count):
            det = bath.determinants + <int>index
            det.creators = <Line*>self.allocate(bath.capacity + 1, sizeof(Line))
            det.annihilators = <Line*>self.allocate(bath.capacity + 1, sizeof(Line))
            det.inverse = <scalar*>self.allocate(bath.capacity * bath.capacity, sizeof(scalar))
        bath.row = <scalar*>self.allocate(4 * bath.capacity, sizeof(scalar))
        bath.column = bath.row + bath.capacity
        bath.row_product = bath.column + bath.capacity
        bath.column_product = bath.row_product + bath.capacity
        bath.pivots = <int32_t*>self.allocate(bath.capacity + bath.flavors, sizeof(int32_t))
        self.event_capacity = 2 * bath.capacity * bath.determinant_count + 2 * SLOTS + 1

    cdef set_up_trace(self, local, double beta):
        cdef Trace* trace = &self.chain.trace
        cdef int block
        firsts = np.cumsum(local.dimensions) - local.dimensions
        energies = (local.energies - local.energies.min()) * (beta / PERIOD)
        trace.block_count = len(firsts)
        trace.blocks = <Block*>self.allocate(trace.block_count, sizeof(Block))
        for block in range(trace.block_count):
            trace.blocks[block] = Block(energies[firsts[block]], local.dimensions[block], firsts[block])
        gaps, largest = energies - np.repeat(energies[firsts], local.dimensions), local.dimensions.max()
        trace.gaps = <double*>self.copy(gaps, float)
        gaps_by_part = np.repeat(gaps, sizeof(scalar) // sizeof(double))
        trace.gaps_by_part = <double*>self.copy(np.pad(gaps_by_part, (0, DENSE_PADDING)), float)
        layout = [("target", np.int32), ("offset", np.int32), ("corner", SCALAR)]
        transitions = np.rec.fromarrays([local.targets, local.offsets, local.elements[local.offsets]], dtype=layout)
        trace.transitions = <Transition*>self.own(transitions)
        trace.elements = <scalar*>self.copy(np.pad(local.elements, (0, DENSE_PADDING * largest)), SCALAR)
        trace.matrix_size = largest + DENSE_PADDING if trace.samples_states else largest ** 2
        trace.scratch = <scalar*>self.allocate(4 * trace.matrix_size, sizeof(scalar))
        trace.events = <Event*>self.allocate(self.event_capacity, sizeof(Event))
        trace.trial = <Event*>self.allocate(self.event_capacity, sizeof(Event))
        trace.spare = <Event*>self.allocate(self.event_capacity, sizeof(Event))
        trace.kets.matrices = <scalar*>self.allocate(self.event_capacity * trace.matrix_size, sizeof(scalar))
        trace.bras.matrices = <scalar*>self.allocate(self.event_capacity * trace.matrix_size, sizeof(scalar))
        trace.kets.exponents = <int*>self.allocate(self.event_capacity, sizeof(int))
        trace.bras.exponents = <int*>self.allocate(self.event_capacity, sizeof(int))
        self.chain.actions = <double*>self.allocate(trace.block_count, sizeof(double))

    cdef set_up_worms(self, worms):
        fields = [worms.slot_counts, worms.operators, worms.legs, worms.families, worms.twins, worms.green_rows]
        columns, rows = (2 * worms.frequencies).T
        rows = np.maximum(rows, 1)
        sizes = np.where(columns, (rows + BATCH) * columns + BATCH * rows, 0)
        starts = sizes.cumsum() - sizes
        fields += [worms.frequencies, starts, np.zeros_like(starts)]
        store = np.zeros(sizes.sum(), dtype=SCALAR)
        self.chain.meter.spectra = <scalar*>self.own(store)
        self.spectra = [store[s:s + r * c].reshape(r, c) for s, r, c in zip(starts, rows, columns)]
        self.chain.meter.waves = <double*>self.allocate(4 * worms.frequencies.max(), sizeof(double))
        self.chain.classes = <WormClass*>self.copy(np.column_stack(fields), np.int32)
        self.chain.class_count = len(worms.slot_counts)
        self.weights, self.decays = np.ones(self.chain.class_count), np.ones(self.chain.class_count)
        self.chain.weights, self.chain.decays = <double*>self.own(self.weights), <double*>self.own(self.decays)

    cdef set_up_meter(self, problem):
        cdef Meter* meter = &self.chain.meter
        worms, sizes, flavors = problem.worms, problem.local.dimensions ** 2, self.chain.bath.flavors
        self.visits = np.zeros(self.chain.class_count, dtype=np.int64)
        self.totals = np.zeros(<int>ORDER_SQUARED + 1)
        self.density_matrix = np.zeros(sizes.sum(), dtype=SCALAR)
        self.green = np.zeros((worms.green_rows.max() + 1, problem.green_bins + 1, TAYLOR), dtype=SCALAR)
        self.segments = np.zeros((worms.segment_rows.max() + 1, problem.segment_bins + 1, TAYLOR), dtype=SCALAR)
        self.remainders = np.zeros_like(self.segments)
        self.static_segments = np.zeros(len(self.segments), dtype=SCALAR)
        self.samples = np.zeros((problem.sample_capacity, sizeof(Sample) // sizeof(double)))
        self.sample_classes = np.zeros(problem.sample_capacity, dtype=np.int32)
        meter.visits, meter.totals = <int64_t*>self.own(self.visits), <double*>self.own(self.totals)
        meter.density_matrix = <scalar*>self.own(self.density_matrix)
        meter.density_offsets = <int32_t*>self.copy(np.cumsum(sizes) - sizes, np.int32)
        meter.green, meter.green_bits = <scalar*>self.own(self.green), problem.green_bins.bit_length() - 1
        meter.green_classes = <int32_t*>self.copy(worms.green_classes, np.int32)
        meter.green_factors = <double*>self.copy(worms.green_factors, float)
        meter.segments, meter.segment_bits = <scalar*>self.own(self.segments), problem.segment_bins.bit_length() - 1
        meter.static_segments = <scalar*>self.own(self.static_segments)
        meter.segment_rows = <int32_t*>self.copy(worms.segment_rows, np.int32)
        meter.remainders = <scalar*>self.own(self.remainders)
        meter.occupations = <double*>self.copy(problem.local.occupations, float)
        meter.jumps = <Jump*>self.allocate(self.event_capacity * flavors, sizeof(Jump))
        meter.counted_bras = <scalar*>self.allocate((flavors + 1) * self.chain.trace.matrix_size, sizeof(scalar))
        meter.samples, meter.sample_classes = <Sample*>self.own(self.samples), <int32_t*>self.own(self.sample_classes)
        meter.sample_capacity = problem.sample_capacity
        meter.scratch = <double*>self.allocate(worms.green_classes.size + len(problem.local.energies), sizeof(double))
        meter.gaps = <Gap*>self.allocate(self.event_capacity, sizeof(Gap))
        meter.terms = <Term*>self.allocate(self.chain.trace.matrix_size, sizeof(Term))
        meter.parity_words = <uint64_t*>self.allocate(self.event_capacity // 64 + 2, sizeof(uint64_t))

    def set_menus(self, counts):
        for inside in range(2):
            self.menus[inside] = np.repeat(np.arange(<int>MOVE_COUNT), counts[inside])
        self.chain.exit_odds = counts[1][<int>WORM_TOGGLE] / <double>max(counts[0][<int>WORM_TOGGLE], 1)
        self.chain.swap_odds = counts[1][<int>SWAP] / <double>max(counts[0][<int>SWAP], 1)

    def set_entries(self, entries):
        self.entries = np.array(entries, dtype=np.int32)
        self.entry_odds = len(entries) / np.maximum(np.bincount(self.entries, minlength=self.chain.class_count), 1)
        self.chain.entries, self.chain.entry_count = <int32_t*><size_t>self.entries.ctypes.data, len(entries)
        self.chain.entry_odds = <double*><size_t>self.entry_odds.ctypes.data

    def set_intervals(self, int interval, int thinning):
        self.chain.meter.interval, self.chain.meter.thinning = interval, thinning

    def explore(self, int64_t steps):
        with nogil:
            explore(&self.chain, steps)
        self.check_order()

    def sample(self, int64_t steps):
        with nogil:
            steps = sample(&self.chain, steps)
        self.check_order()
        return steps

    cdef check_order(self):
        if self.chain.overflowed:
            raise OverflowError(f"the expansion order passed {self.chain.bath.capacity - 2} in one determinant")

    @property
    def is_full(self):
        return self.chain.meter.sample_count == self.chain.meter.sample_capacity

    def take_samples(self):
        cdef Meter* meter = &self.chain.meter
        cdef Py_ssize_t count = meter.sample_count, i, place
        cdef int axis
        starts = np.concatenate([[0], np.bincount(self.sample_classes[:count], minlength=len(self.weights)).cumsum()])
        angles, strengths = np.empty((SLOTS - 1, count)), np.empty(count, dtype=complex)
        cdef int64_t[::1] places = starts.astype(np.int64)
        cdef double[:, ::1] sorted_angles = angles
        cdef double complex[::1] sorted_strengths = strengths
        for i in range(count):
            place = places[meter.sample_classes[i]]
            places[meter.sample_classes[i]] += 1
            sorted_strengths[place] = meter.samples[i].strength
            for axis in range(SLOTS - 1):
                sorted_angles[axis, place] = meter.samples[i].angles[axis]
        meter.sample_count = 0
        return starts, angles, strengths

    def spectrum(self, int worm_class):
        flush_batch(&self.chain.meter, self.chain.classes + worm_class)
        return self.spectra[worm_class]

    def state(self):
        cdef Chain* chain = &self.chain
        cdef Event* event
        words = [chain.current, chain.trace.outer.block, chain.trace.outer.state, chain.meter.countdown]
        words += chain.meter.turns
        for event in chain.trace.events[:chain.trace.size]:
            words += [event.time, event.operator, event.slot if event.determinant == WORM else -1]
        return np.array(words, dtype=np.int64)

    def restore(self, state):
        cdef Chain* chain = &self.chain
        cdef Trace* trace = &chain.trace
        cdef Boundary outer = Boundary(state[1], state[2])
        events = state[STATE_HEADER:].reshape(-1, 3)
        if not (len(events) < self.event_capacity and state[0] < chain.class_count and outer.block < trace.block_count):
            return False
        for i, (time, operator, slot) in enumerate(events):
            trace.spare[<int>i] = Event(time, operator, 0, WORM if slot >= 0 else 0, slot)
        if follow_path(trace, trace.spare, len(events), outer.block, True, INFINITY) < 0:
            return False
        trace.trial_outer, trace.trial_value = outer, whole_trace(trace, trace.spare, len(events), outer)
        if magnitude(trace.trial_value.mantissa) == 0 or not adopt_afresh(chain, len(events)):
            return False
        chain.current, chain.meter.countdown = state[0], state[3]
        chain.meter.turns = state[4:STATE_HEADER].tolist()
        return True

    def cached_weight(self):
        cdef Chain* chain = &self.chain
        cdef double total = log_trace(&chain.trace)
        cdef int index
        for index in range(chain.bath.determinant_count):
            total += log_magnitude(&chain.bath.determinants[index].value)
        return total, weight_phase(chain)

    def inverse_residual(self):
        cdef Bath* bath = &self.chain.bath
        cdef Determinant* det
        cdef double worst = 0
        cdef int j, k
        for det in bath.determinants[:bath.determinant_count]:
            for k in range(det.order):
                fill_column(bath, det, det.annihilators[k])
                multiply_column(bath, det)
                for j in range(det.order):
                    worst = max(worst, magnitude(bath.column_product[j] - (1.0 if j == k else 0.0)))
        return worst
