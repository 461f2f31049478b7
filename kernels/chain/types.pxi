# The state of one Markov chain.
#
# A configuration is a set of operators on the circle of imaginary time together with a closed path through the blocks
# of the local Hamiltonian. Its weight is
#
#     weights[class] * Tr_path[T O_1 .. O_n  Prod_i d(t_i) d+(t'_i)] * Prod det Delta(t'_i - t_j),
#
# where O_1 .. O_n are the slots of the worm class. The chain samples its magnitude. Where blocks are large it also
# samples the state at time 0, which turns products of matrices into products with a vector.

from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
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
    SLOTS = 4
    TAYLOR = 4
    MENU = 4096
    BATCH = 32

cdef enum Move:
    PAIR, ANY_PAIR, TWO_PAIRS, RELABEL, SHIFT, ROTATE, SWAP
    WORM_TOGGLE, WORM_SHIFT, WORM_CHANGE, WORM_REPLACE, MOVE_COUNT

cdef enum Total:
    COUNT, SIGN, SIGNED_ORDER, ORDER, ORDER_SQUARED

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
    double floor  # the lowest energy, per tick
    int32_t dimension
    int32_t first_state

ctypedef struct Transition:
    int32_t target
    int32_t offset
    scalar corner  # the first element, which between single states is the only one

# The products of the first, or of the last, i operators with the propagators between them, each as a matrix
# [state, outer state]. Propagators leave out the floor of their block. Entries 0..valid are up to date.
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
    double* gaps  # [state]: energy above the floor of its block, per tick
    double* gaps_by_part  # the same, twice over where a scalar has an imaginary part
    Transition* transitions  # [operator, block]
    scalar* elements
    int block_count
    int matrix_size  # room for the largest product
    Event* events  # ascending in time, no two at one time
    int size
    Boundary outer
    bint samples_states
    bitgen_t* generator
    Scaled value  # the trace without the floors, which enter ratios as an action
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
    int64_t removed[SLOTS]  # times; -1 where unused
    Event added[SLOTS]  # in order from `start`
    int added_count

ctypedef struct Line:
    int64_t time
    int flavor

ctypedef struct Determinant:
    int order
    Line* creators  # rows, in no order
    Line* annihilators  # columns
    scalar* inverse  # [annihilator, creator], rows `Bath.capacity` apart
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
    int32_t* pivots

ctypedef struct WormClass:
    int32_t slot_count
    int32_t operators[SLOTS]
    int32_t legs[SLOTS]
    int32_t family_start, family_stop, twin, green_row
    int32_t frequencies, first_frequencies  # of the last slot if its time is integrated, and of the first of three
    int32_t spectrum  # where its sums start in `Meter.spectra`; a batch of spectra and one of waves follow them
    int32_t waiting  # in that batch

# The stretch between two operators, as a place for one more.
ctypedef struct Gap:
    int64_t ticks
    int ket_block, bra_block  # -1 where no path leads there
    double log_scale  # of ket times bra

# An exponential in a gap: its values at the two ends, and its growth over the length of beta.
ctypedef struct Term:
    scalar first, last
    double rate

ctypedef struct Jump:
    int64_t time
    double size
    int flavor

ctypedef struct Sample:
    double angles[SLOTS - 1]
    double complex strength

ctypedef struct Meter:
    int interval, countdown
    int thinning  # the costly estimators take only every so many measurements,
    int turns[2]  # counted apart outside and inside worm spaces
    int64_t* visits  # [class]
    double* totals
    scalar* density_matrix
    int32_t* density_offsets  # [block]
    scalar* green  # [row, bin, power]
    int green_bits
    int32_t* green_classes
    double* green_factors
    scalar* segments  # [row, bin, power]
    scalar* static_segments  # [row]
    int segment_bits
    int32_t* segment_rows
    scalar* remainders  # like `segments`
    double* occupations  # [block, flavor]
    Jump* jumps
    scalar* counted_bras  # one for each flavor, then a ket
    Sample* samples
    int32_t* sample_classes
    int sample_count, sample_capacity
    scalar* spectra
    Gap* gaps
    Term* terms
    double* waves
    double* scratch
    uint64_t* parity_words

ctypedef struct Chain:
    bitgen_t* generator
    double beta
    double short_ticks, full_range  # of the distribution of distances
    Trace trace
    Bath bath
    Meter meter
    WormClass* classes
    int class_count
    int current  # class
    int64_t worm_times[SLOTS]
    double* weights  # [class]
    double* decays  # [class]: what a step there does to its weight while tuning
    uint8_t* menus  # [inside a worm space, MENU]: moves, each as often as it is to be tried
    int32_t* entries  # classes, each as often as its insertion is to be tried
    int entry_count
    double* entry_odds  # [class]: one over its part of the entries
    double exit_odds  # of trying to remove a worm, over those of trying to insert one
    double swap_odds  # likewise, of the swaps inside and outside worm spaces
    int32_t* swaps
    int swap_count
    double* actions  # [block], scratch of the swap
    int64_t* tries  # [inside a worm space, move, accepted]
    bint overflowed
