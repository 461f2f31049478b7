# The Python face of a chain. It owns every array that the C structures point into.

from cpython.pycapsule cimport PyCapsule_GetPointer

import numpy as np

# setup.py writes the first of these from constants.py.
include "constants.pxi"
include "types.pxi"
include "numerics/random.pxi"
include "numerics/scaled.pxi"
include "numerics/matrices.pxi"
include "weight/products.pxi"
include "weight/trace.pxi"
include "weight/determinant.pxi"
include "weight/afresh.pxi"
include "weight/phase.pxi"
include "moves/metropolis.pxi"
include "moves/clusters.pxi"
include "moves/new_path.pxi"
include "moves/pair.pxi"
include "moves/two_pairs.pxi"
include "moves/moment_flip.pxi"
include "moves/relabel.pxi"
include "moves/shift.pxi"
include "moves/shift_neighbours.pxi"
include "moves/rotate.pxi"
include "moves/swap.pxi"
include "moves/swap_stretch.pxi"
include "moves/temper.pxi"
include "moves/worm.pxi"
include "moves/worm_new_path.pxi"
include "moves/worm_shift.pxi"
include "moves/worm_drag.pxi"
include "moves/worm_change.pxi"
include "moves/worm_twin.pxi"
include "moves/worm_replace.pxi"
include "moves/worm_lines.pxi"
include "measures/histograms.pxi"
include "measures/green.pxi"
include "measures/time_integral.pxi"
include "measures/time_comb.pxi"
include "measures/spectra.pxi"
include "measures/occupations.pxi"
include "measures/density_matrix.pxi"
include "measures/single_sample.pxi"
include "measures/leg_choices.pxi"
include "measures/line_removal.pxi"
include "measures/measure.pxi"
include "stepping.pxi"
include "numerics/self_check.pxi"


cdef class Walker:
    """One Markov chain. See walker.py for the interface."""

    cdef Chain chain
    cdef list owned
    cdef Py_ssize_t owned_for_good  # the rest belongs to the rungs
    cdef object generator, event_capacity, problem
    cdef readonly object weights, decays, tries, visits, totals, density_matrix, green
    cdef readonly object segments, segment_spectra, static_segments, remainders, rung_flows
    cdef object move_table, insertion_table, insertion_ratios, samples, sample_classes
    cdef object lines, line_occupations, line_phases
    cdef list spectra

    def __init__(self, problem, generator):
        self.owned = []
        self.generator, self.problem = generator, problem
        self.chain.generator = <bitgen_t*>PyCapsule_GetPointer(generator.capsule, "BitGenerator")
        self.chain.swaps = <int32_t*>self.copy(problem.swaps, np.int32)
        self.chain.swap_keeps_bath = <uint8_t*>self.copy(problem.swap_keeps_bath, np.uint8)
        self.chain.swap_count = len(problem.swaps)
        self.chain.stretch_swaps = <int32_t*>self.copy(problem.stretch_swaps, np.int32)
        self.chain.stretch_swap_count = len(problem.stretch_swaps)
        self.set_up_bath(problem.hybridization)
        self.chain.trace.generator, self.chain.trace.samples_states = self.chain.generator, problem.samples_states
        self.set_up_trace(problem.local)
        self.set_up_worms(problem.worms.classes)
        self.set_up_meter(problem)
        self.set_up_removal(problem.removal)
        self.move_table = np.full((2, MOVE_TABLE_LENGTH), <int>MOVE_ROTATE, dtype=np.uint8)
        self.tries = np.zeros((2, MOVE_COUNT, 2), dtype=np.int64)
        self.chain.tries = <int64_t*>self.own(self.tries)
        self.owned_for_good = len(self.owned)
        self.lay_rungs([])
        self.set_intervals(1, 1)
        self.set_insertion_table(np.arange(1, self.chain.class_count))
        self.restore(self.cold_state())

    cdef cold_state(self):
        local = self.problem.local
        firsts = np.cumsum(local.dimensions) - local.dimensions
        return np.array([0, np.argmin(local.energies[firsts]), 0, 1, 1, 1])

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
        bath.determinants = <Determinant*>self.allocate(2 * bath.determinant_count, sizeof(Determinant))
        bath.spares = bath.determinants + bath.determinant_count
        for index in range(2 * bath.determinant_count):
            det = bath.determinants + <int>index
            det.creators = <LineEnd*>self.allocate(bath.capacity + MAX_SLOTS, sizeof(LineEnd))
            det.annihilators = <LineEnd*>self.allocate(bath.capacity + MAX_SLOTS, sizeof(LineEnd))
            det.inverse = <scalar*>self.allocate(bath.capacity * bath.capacity, sizeof(scalar))
            det.pivots = <int*>self.allocate(bath.capacity, sizeof(int))
        bath.row = <scalar*>self.allocate(4 * bath.capacity, sizeof(scalar))
        bath.column = bath.row + bath.capacity
        bath.row_product = bath.column + bath.capacity
        bath.column_product = bath.row_product + bath.capacity
        bath.counts = <int32_t*>self.allocate(bath.flavors, sizeof(int32_t))
        self.event_capacity = 2 * bath.capacity * bath.determinant_count + 2 * MAX_SLOTS + 1

    cdef set_up_trace(self, local):
        cdef Trace* trace = &self.chain.trace
        trace.block_count, largest = len(local.dimensions), local.dimensions.max()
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

    cdef set_up_worms(self, classes):
        cdef Chain* chain = &self.chain
        cdef WormClass* worm
        cdef int index, slot
        cdef int64_t size = 0
        chain.class_count = len(classes)
        chain.classes = <WormClass*>self.allocate(chain.class_count, sizeof(WormClass))
        shapes = []
        for index, given in enumerate(classes):
            worm = chain.classes + index
            worm.slot_count = len(given.operators)
            for slot in range(worm.slot_count):
                worm.operators[slot], worm.legs[slot] = given.operators[slot], given.legs[slot]
            worm.takes_lines = bool(given.line_ends)
            for slot, ends in enumerate(given.line_ends):
                worm.line_ends[slot][0], worm.line_ends[slot][1] = ends[0], ends[len(ends) - 1]
            worm.family_start, worm.family_stop = given.family.start, given.family.stop
            worm.twins[0], worm.twins[1] = given.twins
            worm.green_row, worm.completes_removal = given.green_row, given.completes_removal
            worm.sums_choices = given.sums_choices
            worm.frequencies, worm.first_frequencies = given.frequencies, given.first_frequencies
            rows, columns = max(2 * worm.first_frequencies, 1), 2 * worm.frequencies
            shapes.append((size, rows, columns))
            worm.spectrum = size
            size += (rows + BATCH) * columns + BATCH * rows if columns else 0
        store = np.zeros(size, dtype=SCALAR)
        chain.meter.spectra = <scalar*>self.own(store)
        self.spectra = [store[start:start + rows * columns].reshape(rows, columns) for start, rows, columns in shapes]
        widest = max([max(shape[1:]) for shape in shapes])
        chain.meter.waves = <double*>self.allocate(2 * widest, sizeof(double))
        chain.meter.choice_spectra = <scalar*>self.allocate(2 * widest, sizeof(scalar))
        chain.meter.choices = <Choice*>self.allocate(chain.bath.capacity + 1, sizeof(Choice))
        self.weights, self.decays = np.ones(chain.class_count), np.ones(chain.class_count)
        chain.weights, chain.decays = <double*>self.own(self.weights), <double*>self.own(self.decays)

    cdef set_up_meter(self, problem):
        cdef Meter* meter = &self.chain.meter
        worms, sizes, flavors = problem.worms, problem.local.dimensions ** 2, self.chain.bath.flavors
        self.visits = np.zeros(self.chain.class_count, dtype=np.int64)
        self.totals = np.zeros(TOTALS_LENGTH)
        self.density_matrix = np.zeros(sizes.sum(), dtype=SCALAR)
        green_rows = max([given.green_row for given in worms.classes]) + 1
        self.green = np.zeros((green_rows, problem.green_bins + 1, TAYLOR_TERMS), dtype=SCALAR)
        self.segments = np.zeros((worms.segment_rows.max() + 1, problem.segment_bins + 1, TAYLOR_TERMS), dtype=SCALAR)
        self.remainders = np.zeros_like(self.segments)
        self.segment_spectra = np.zeros((len(self.segments), 2 * problem.segment_frequencies), dtype=SCALAR)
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
        meter.segment_spectra = <scalar*>self.own(self.segment_spectra)
        meter.segment_frequencies = problem.segment_frequencies
        meter.jump_waves = <double*>self.allocate((flavors + 1) * 2 * problem.segment_frequencies, sizeof(double))
        meter.static_segments = <scalar*>self.own(self.static_segments)
        meter.segment_rows = <int32_t*>self.copy(worms.segment_rows, np.int32)
        meter.remainders = <scalar*>self.own(self.remainders)
        meter.occupations = <double*>self.copy(problem.local.occupations, float)
        meter.jumps = <Jump*>self.allocate(self.event_capacity * flavors, sizeof(Jump))
        meter.counted_bras = <scalar*>self.allocate((flavors + 1) * self.chain.trace.matrix_size, sizeof(scalar))
        meter.samples, meter.sample_classes = <Sample*>self.own(self.samples), <int32_t*>self.own(self.sample_classes)
        meter.sample_capacity = problem.sample_capacity
        meter.scratch = <double*>self.allocate(worms.green_classes.size + len(problem.local.energies), sizeof(double))
        meter.intervals = <Interval*>self.allocate(self.event_capacity, sizeof(Interval))
        meter.envelopes = <Envelope*>self.allocate(self.event_capacity, sizeof(Envelope))
        meter.terms = <Term*>self.allocate(self.chain.trace.matrix_size, sizeof(Term))
        meter.parity_words = <uint64_t*>self.allocate(self.event_capacity // 64 + 2, sizeof(uint64_t))

    cdef set_up_removal(self, given):
        cdef Removal* removal = &self.chain.removal
        cdef int index, flavors = self.chain.bath.flavors
        removal.capacity = 1 if given is None else given.capacity
        if given is None:
            return
        removal.pair_of, removal.pair_count = <int32_t*>self.copy(given.pair_of, np.int32), given.pair_of.max() + 1
        folded = np.maximum(given.frequencies, -given.frequencies - 1)
        removal.reach, removal.bosonic_count, removal.entry_count = folded.max() + 1, given.bosonic_count, len(folded)
        width = 2 * max(removal.reach, removal.bosonic_count)
        removal.entries = <Entry*>self.allocate(removal.entry_count, sizeof(Entry))
        signs = np.where(given.frequencies < 0, -1.0, 1.0)
        for index in range(removal.entry_count):
            removal.entries[index].place = 2 * removal.reach * folded[index, 0] + folded[index, 1]
            removal.entries[index].first_sign, removal.entries[index].second_sign = signs[index]
        self.lines = np.zeros((removal.capacity, removal.pair_count, removal.entry_count), dtype=np.complex64)
        self.line_occupations = np.zeros((removal.capacity, flavors, 2 * removal.bosonic_count), dtype=SCALAR)
        self.line_phases = np.zeros(removal.capacity, dtype=SCALAR)
        removal.lines, removal.phases = <float*>self.own(self.lines), <scalar*>self.own(self.line_phases)
        removal.occupations = <scalar*>self.own(self.line_occupations)
        removal.waves = <double*>self.allocate(2 * width, sizeof(double))
        removal.creator_waves = <double*>self.allocate(self.chain.bath.capacity * width, sizeof(double))
        removal.left = <scalar*>self.allocate(self.chain.bath.capacity * width, sizeof(scalar))
        removal.right = <scalar*>self.allocate(self.chain.bath.capacity * width, sizeof(scalar))
        removal.sums = <scalar*>self.allocate(width * width, sizeof(scalar))
        removal.factors = <scalar*>self.allocate(2 * flavors, sizeof(scalar))
        removal.unit = given.unit

    cdef set_up_rung(self, Rung* rung, double beta, tables, block_shifts, move_table):
        cdef int block
        local = self.problem.local
        firsts = np.cumsum(local.dimensions) - local.dimensions
        energies = (local.energies - local.energies.min()) * (beta / PERIOD)
        grounds = energies[firsts] + block_shifts * (beta / PERIOD)
        rung.blocks = <Block*>self.allocate(len(firsts), sizeof(Block))
        for block in range(len(firsts)):
            rung.blocks[block] = Block(grounds[block], local.dimensions[block], firsts[block])
        excitations = energies - np.repeat(energies[firsts], local.dimensions)
        rung.excitations = <double*>self.copy(excitations, float)
        by_part = np.repeat(excitations, sizeof(scalar) // sizeof(double))
        rung.excitations_by_part = <double*>self.copy(np.pad(by_part, (0, DENSE_PADDING)), float)
        rung.tables = <scalar*>self.own(np.ascontiguousarray(tables, dtype=SCALAR))
        rung.interval_bits = tables.shape[1].bit_length() - 1
        rung.move_table = <uint8_t*>self.own(move_table)
        rung.beta = beta
        rung.short_ticks = self.chain.short_ticks = self.problem.short_time / beta * PERIOD
        rung.full_range = distance_range(&self.chain, PERIOD)

    cdef lay_rungs(self, hotter):
        cdef Tempering* tempering = &self.chain.tempering
        cdef Rung* rung
        del self.owned[self.owned_for_good:]
        tempering.count = 1 + len(hotter)
        tempering.rungs = <Rung*>self.allocate(tempering.count, sizeof(Rung))
        self.rung_flows = np.zeros((tempering.count, 2, 2))
        tempering.flows = <double*>self.own(self.rung_flows)
        self.set_up_rung(tempering.rungs, self.problem.beta, self.problem.hybridization.tables, 0.0, self.move_table)
        for index, given in enumerate(hotter, 1):
            rung = tempering.rungs + <int>index
            moves = np.repeat(np.arange(MOVE_COUNT, dtype=np.uint8), given.move_counts)
            self.set_up_rung(rung, given.beta, given.tables, given.block_shifts, moves)
        look_from_rung(&self.chain, 0)

    def set_rungs(self, hotter):
        state = self.state()
        self.lay_rungs(hotter)
        if not self.restore(state):
            self.restore(self.cold_state())

    def set_rung_weights(self, log_weights, rates):
        cdef Tempering* tempering = &self.chain.tempering
        cdef int index
        for index in range(tempering.count):
            tempering.rungs[index].log_weight = log_weights[index]
            tempering.rungs[index].rate = int(rates[index] * 2.0 ** 32) if tempering.count > 1 else 0
        look_from_rung(&self.chain, tempering.current)

    @property
    def round_trips(self):
        return self.chain.tempering.round_trips

    def log_ratio_on_rung(self, int index):
        cdef int present = self.chain.tempering.current
        if not 0 <= index < self.chain.tempering.count:
            raise IndexError(f"there is no rung {index}")
        log_ratio = try_rung(&self.chain, index)
        look_from_rung(&self.chain, present)
        return log_ratio

    def block_times(self):
        cdef Trace* trace = &self.chain.trace
        cdef int i
        found = np.zeros(trace.block_count)
        cdef double[::1] times = found
        for i in range(trace.size + 1):
            times[block_before(trace, i)] += (interval_end(trace, i) - interval_start(trace, i)) * (1.0 / PERIOD)
        return found

    def set_removal(self, int thinning, double limit):
        if self.lines is not None:
            self.chain.removal.thinning, self.chain.removal.limit = thinning, limit

    def take_lines(self):
        count, self.chain.removal.count = self.chain.removal.count, 0
        return self.lines[:count], self.line_occupations[:count], self.line_phases[:count]

    def set_move_table(self, counts):
        cdef int move
        for inside in range(2):
            self.move_table[inside] = np.repeat(np.arange(MOVE_COUNT), counts[inside])
        for move in range(MOVE_COUNT):
            self.chain.exit_ratios[move] = counts[1][move] / <double>max(counts[0][move], 1)

    def set_insertion_table(self, classes):
        cdef Chain* chain = &self.chain
        self.insertion_table = np.array(classes, dtype=np.int32)
        counts = np.bincount(self.insertion_table, minlength=chain.class_count)
        self.insertion_ratios = len(classes) / np.maximum(counts, 1)
        chain.insertion_table, chain.insertion_count = <int32_t*><size_t>self.insertion_table.ctypes.data, len(classes)
        chain.insertion_ratios = <double*><size_t>self.insertion_ratios.ctypes.data

    def set_intervals(self, int interval, int thinning, int integrals=1):
        if interval < 1 or integrals < 1 or thinning < 1 or thinning % integrals:
            raise ValueError(f"{interval}, {thinning} and {integrals} are no intervals between measurements")
        self.chain.meter.interval, self.chain.meter.thinning = interval, thinning
        self.chain.meter.integral_thinning = thinning // integrals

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
        return is_full(&self.chain)

    def take_samples(self):
        cdef Meter* meter = &self.chain.meter
        cdef Py_ssize_t count = meter.sample_count, i, place
        cdef int axis
        starts = np.concatenate([[0], np.bincount(self.sample_classes[:count], minlength=len(self.weights)).cumsum()])
        angles, strengths = np.empty((MAX_SLOTS - 1, count)), np.empty(count, dtype=complex)
        cdef int64_t[::1] places = starts.astype(np.int64)
        cdef double[:, ::1] sorted_angles = angles
        cdef double complex[::1] sorted_strengths = strengths
        for i in range(count):
            place = places[meter.sample_classes[i]]
            places[meter.sample_classes[i]] += 1
            sorted_strengths[place] = meter.samples[i].strength
            for axis in range(MAX_SLOTS - 1):
                sorted_angles[axis, place] = meter.samples[i].angles[axis]
        meter.sample_count = 0
        return starts, angles, strengths

    def spectrum(self, int worm_class):
        flush_batch(&self.chain.meter, self.chain.classes + worm_class)
        return self.spectra[worm_class]

    def state(self):
        cdef Chain* chain = &self.chain
        cdef Event* event
        cdef int rung = chain.tempering.current
        words = [-2 * rung - chain.tempering.cooling if rung else chain.current]
        words += [chain.trace.outer.block, chain.trace.outer.state, chain.meter.countdown]
        words += chain.meter.turns
        for event in chain.trace.events[:chain.trace.size]:
            words += [event.time, event.operator, event.slot if event.determinant == WORM else -1]
        return np.array(words, dtype=np.int64)

    def restore(self, state):
        cdef Chain* chain = &self.chain
        cdef int present = chain.tempering.current
        rung, cooling = divmod(max(-state[0], 0), 2)
        if rung >= chain.tempering.count or state[0] >= chain.class_count:
            return False
        look_from_rung(chain, rung)
        if not self.adopt(Boundary(state[1], state[2]), state[STATE_HEADER:].reshape(-1, 3)):
            look_from_rung(chain, present)
            return False
        chain.current, chain.tempering.cooling, chain.meter.countdown = max(state[0], 0), cooling, state[3]
        chain.meter.turns = state[4:STATE_HEADER].tolist()
        return True

    cdef bint adopt(self, Boundary outer, events) except -1:
        cdef Trace* trace = &self.chain.trace
        if len(events) >= self.event_capacity or outer.block >= trace.block_count:
            return False
        if outer.state >= trace.blocks[outer.block].dimension:
            return False
        for i, (time, operator, slot) in enumerate(events):
            trace.spare[<int>i] = Event(time, operator, 0, WORM if slot >= 0 else 0, slot)
        if follow_path(trace, trace.spare, len(events), outer.block, True, INFINITY) < 0:
            return False
        trace.trial_outer, trace.trial_value = outer, whole_trace(trace, trace.spare, len(events), outer)
        return magnitude(trace.trial_value.mantissa) != 0 and adopt_afresh(&self.chain, len(events))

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
