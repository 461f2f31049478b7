# The state of one Markov chain.
#
# A configuration is a set of operators on the circle of imaginary time together with a closed path through the blocks
# of the local Hamiltonian. Its weight is
#
#     weights[class] * Tr_path[T O_1 .. O_n  Prod_i d(t_i) d+(t'_i)] * Prod det Delta(t'_i - t_j),
#
# where O_1 .. O_n are the slots of the worm class. The chain samples its magnitude. Where blocks are large it also
# samples the state at time 0, which turns products of matrices into products with a vector.

from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from numpy.random cimport bitgen_t

cdef extern from *:
    """
    #define TIME_BITS 52
    #define PERIOD ((int64_t)1 << TIME_BITS)
    #define TIME_MASK (PERIOD - 1)
    """
    # Times are integers in [0, PERIOD): differences are exact, and a mask wraps them round the circle.
    const int TIME_BITS
    const int64_t PERIOD, TIME_MASK

cdef enum:
    WORM = -1  # the determinant of an operator that has none

# mantissa * 2^exponent, so that long products stay finite at low temperature.
ctypedef struct Scaled:
    scalar mantissa
    int exponent

ctypedef struct Event:
    int64_t time
    int32_t operator
    int32_t block  # the block after the operator has acted
    int32_t determinant  # or WORM
    int32_t slot  # the row or column in the determinant, or the slot of the worm

ctypedef struct Block:
    double ground_energy  # per tick
    int32_t dimension
    int32_t first_state

ctypedef struct Transition:
    int32_t target
    int32_t offset
    scalar corner  # the first element, which between single states is the only one

# The products of the first, or of the last, i operators with the propagators between them, each as a matrix
# [state, outer state]. Propagators leave out the ground energy of their block. Entries 0..valid are up to date.
ctypedef struct Products:
    scalar* matrices
    int* exponents
    int valid

# What is at time 0.
ctypedef struct Boundary:
    int block
    int state  # within the block; 0 unless states are sampled

ctypedef struct Trace:
    Block* blocks
    double* excitations  # [state]: energy above the ground energy of its block, per tick
    double* excitations_by_part  # the same, twice over where a scalar has an imaginary part
    Transition* transitions  # [operator, block]
    scalar* elements
    int block_count
    int matrix_size  # room for the largest product
    Event* events  # ascending in time, no two at one time
    int size
    Boundary outer
    bint samples_states
    bitgen_t* generator
    Scaled value  # the trace without the ground energies, which enter ratios as an action
    Products kets, bras
    scalar* scratch  # four matrices
    # The pending proposal: events[first:first + replaced], cyclically, give way to trial[:trial_size].
    Event* trial
    Event* spare
    int trial_size, first, replaced, kept_block
    int64_t start
    bint wraps
    Boundary trial_outer
    Scaled trial_value

# A change to the operators within [start, start + span] on the circle. The path outside stays as it is.
ctypedef struct Edit:
    int64_t start, span
    int64_t removed[MAX_SLOTS]  # times; -1 where unused
    Event added[MAX_SLOTS]  # in order from `start`
    int added_count

# A hybridized operator.
ctypedef struct LineEnd:
    int64_t time
    int flavor

ctypedef struct Determinant:
    int order
    LineEnd* creators  # rows, in no order
    LineEnd* annihilators  # columns
    scalar* inverse  # [annihilator, creator], rows `Bath.capacity` apart
    int* pivots  # of an inversion that has been begun
    Scaled value

ctypedef struct Bath:
    int flavors, determinant_count, capacity
    int32_t* determinant_of
    int32_t* coupled  # the flavors that have a bath, grouped by determinant
    int32_t* group_starts  # [determinant + 1], into `coupled`
    int coupled_count
    int32_t* table_of
    scalar* tables
    int interval_bits
    double per_tick  # intervals
    Determinant* determinants
    Determinant* spares
    # Left by the last proposal for its acceptance: the new row r, the new column c, r M and M c.
    scalar* row
    scalar* column
    scalar* row_product
    scalar* column_product
    int32_t* counts  # scratch: one for each determinant

# One set of worm operators, with their flavors. `WormClass` in problem.py says more of the first fields.
ctypedef struct WormClass:
    int32_t slot_count
    int32_t operators[MAX_SLOTS]
    int32_t legs[MAX_SLOTS]  # the d or d+ that a slot can trade places with; -1 for a bosonic slot
    bint takes_lines
    int32_t line_ends[MAX_SLOTS][2]  # only if it does
    int32_t family_start, family_stop  # the classes that differ from it only in flavors
    int32_t twins[2]  # its neighbours in the ring of classes that differ from it only in d or q
    bint completes_removal  # it records only what line removal leaves out
    bint sums_choices  # of its legs
    int32_t green_row  # of `Meter.green`, or -1
    int32_t frequencies  # of the last slot if its time is integrated, else 0
    int32_t first_frequencies  # likewise, of the first of three slots
    int64_t spectrum  # where its sums start in `Meter.spectra`; a batch of spectra and one of waves follow them
    int32_t waiting  # in that batch; always below BATCH

# The stretch between two operators, as a place for one more.
ctypedef struct Interval:
    int64_t ticks
    int ket_block, bra_block  # -1 where no path leads there
    double log_scale  # of ket times bra

# A bound on the trace with one more operator in an interval, which is one exponential in its place there.
ctypedef struct Envelope:
    double mass  # its integral, over the present trace; 0 where the operator cannot be
    double growth  # of its logarithm, over the interval
    double log_norm, norm_growth  # its logarithm at the start and its growth, without ground energies and exponents

# An exponential in a gap: its values at the two ends, and its growth over the length of beta.
ctypedef struct Term:
    scalar first, last
    double rate

# A step in the occupation of a flavor.
ctypedef struct Jump:
    int64_t time
    double size
    int flavor

# A place that a leg of the worm could have, and its share of the weight.
ctypedef struct Choice:
    int64_t time
    scalar weight

# One measurement of a worm, to be Fourier transformed later.
ctypedef struct Sample:
    double angles[MAX_SLOTS - 1]
    double complex strength

# When to measure, the sums, and room for the estimators to work in. walker.py describes the sums that Python reads.
ctypedef struct Meter:
    int interval  # steps between measurements
    int countdown  # steps to the next one
    int thinning  # the costly estimators take only every so many measurements,
    int turns[2]  # counted down apart outside and inside worm spaces
    int integral_thinning  # the same for time integrals. It divides `thinning`
    int64_t* visits  # [class]
    double* totals  # [Total]
    scalar* density_matrix  # block after block
    int32_t* density_offsets  # [block]: where it starts there
    scalar* green  # [row, bin, power]
    int green_bits  # 2^bits intervals, and so one bin more
    int32_t* green_classes  # [i, j]: the class that measures <d_i d+_j>, or 0
    double* green_factors  # [i, j]: the sign relative to that class, over the number of its members
    scalar* segments  # [row, bin, power]
    scalar* static_segments  # [row]
    scalar* segment_spectra  # [row, cosines and then sines]: in place of `segments` where jumps are many
    int segment_bits, segment_frequencies  # the second count from 0 up
    int32_t* segment_rows  # [i, j]: the row for <n_i n_j>; all -1 if that is not measured
    scalar* remainders  # like `segments`
    double* occupations  # [block, flavor]: the mean over the block
    Sample* samples
    int32_t* sample_classes  # [sample]
    int sample_count, sample_capacity  # sampling pauses when a measurement might not fit
    scalar* spectra  # see `WormClass.spectrum`
    # What follows means nothing between measurements.
    Jump* jumps  # one for each event and flavor
    double* jump_waves  # cosines and sines: their sums for each flavor, then those of one time
    scalar* counted_bras  # one for each flavor, then a ket
    Interval* intervals  # one for each event
    Envelope* envelopes  # likewise
    Term* terms  # one for each entry of a block
    double* waves  # cosines and sines, at two times
    Choice* choices  # of one leg
    scalar* choice_spectra  # cosines and sines: of the first leg, then of the bilinear
    double* scratch  # a number for each pair of flavors, or for each state
    uint64_t* parity_words  # a bit for each event

# One pair of frequencies of m(nu, nu').
ctypedef struct Entry:
    int place  # of cos(|nu| t) cos(|nu'| t') in `Removal.sums`
    double first_sign, second_sign  # of nu and nu'

# Line removal. Measurements wait in a buffer, so that their products are a few large matrix products.
ctypedef struct Removal:
    int thinning  # it takes one in so many of the costly measurements; 0 if it is off
    double limit  # on the entries of M, or else on those of m
    double unit  # a factor on M that brings it near 1, for single precision
    int reach  # the positive fermionic frequencies
    int bosonic_count  # of the occupations, from 0 up; 0 to leave them out
    int32_t* pair_of  # [annihilator flavor, creator flavor]
    int pair_count
    Entry* entries
    int entry_count
    float* lines  # [measurement, pair, entry, real or imaginary part]
    scalar* occupations  # [measurement, flavor, cosines and then sines]
    scalar* phases  # [measurement]
    int count, capacity  # sampling pauses when they are equal
    # Scratch. Waves are `reach` cosines and then as many sines.
    double* waves
    double* creator_waves  # [creator, wave]
    scalar* left  # [annihilator of one flavor, wave]
    scalar* right  # the same, of M times the waves of the creators of one flavor
    scalar* sums  # [wave, wave]
    scalar* factors  # two for each flavor

# The problem at one temperature. Rung 0 is the real one, and the others are hotter. See moves/temper.pxi.
ctypedef struct Rung:
    double beta
    double short_ticks, full_range
    Block* blocks
    double* excitations
    double* excitations_by_part
    scalar* tables
    int interval_bits
    uint8_t* move_table
    double log_weight
    uint64_t rate  # of the steps that try to leave it, times 2^32

ctypedef struct Tempering:
    Rung* rungs
    int count
    int current  # no worm lives, and nothing is measured, on any rung but 0
    bint cooling  # the direction of the next try; never on rung 0
    uint64_t rate  # of the present rung
    # For tuning only.
    double* flows  # [rung, cooling]: the tries, and the sum of their chances
    bint from_hottest  # rather than from rung 0
    int64_t round_trips

ctypedef struct Chain:
    bitgen_t* generator
    double beta
    double short_ticks, full_range  # of the distribution of distances
    Trace trace
    Bath bath
    Meter meter
    Removal removal
    Tempering tempering
    WormClass* classes
    int class_count
    int current  # class; 0 is the partition function
    int64_t worm_times[MAX_SLOTS]
    double* weights  # [class]
    double* decays  # [class]: what a step there does to its weight while tuning
    uint8_t* move_table  # [inside a worm space, MOVE_TABLE_LENGTH]: moves, each as often as it is to be tried
    double exit_ratios[MOVE_COUNT]  # how often a move is tried inside a worm space, over how often outside
    int32_t* insertion_table  # classes, each as often as its insertion is to be tried
    int insertion_count
    double* insertion_ratios  # [class]: one over its part of that table
    int32_t* swaps  # [swap, operator]
    int swap_count
    uint8_t* swap_keeps_bath  # [swap]: whether it only hands whole determinants to flavors with the same Delta
    int32_t* stretch_swaps  # the swaps that are also tried on a part of the circle
    int stretch_swap_count
    double* actions  # [block], scratch of the moves that draw a new path
    int64_t* tries  # [inside a worm space, move, accepted]
    bint overflowed  # a determinant has run out of room, which ends the walk
