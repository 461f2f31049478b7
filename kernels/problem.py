"""What a walker is given, as plain arrays."""

from dataclasses import dataclass
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


@dataclass(frozen=True, eq=False)
class LocalSpace:
    """The eigenstates of the local Hamiltonian, in blocks that each operator maps onto at most one block.

    Operator f < flavors is d_f, flavors + f is d+_f, 2 flavors + f is n_f, and further ones belong to worms.
    """

    dimensions: Array  # [block]
    energies: Array  # block after block, each ascending
    targets: Array  # [operator, block]; -1 where the operator annihilates the block
    offsets: Array  # [operator, block]: where its row-major matrix starts in `elements`
    elements: Array
    occupations: Array  # [block, flavor]: the mean over the block


@dataclass(frozen=True, eq=False)
class Hybridization:
    """Delta(tau) as cubic pieces on 2^n equal intervals. Flavors that it connects share a determinant."""

    determinant_of: Array  # [flavor]; -1 without a bath
    table_of: Array  # [creator flavor, annihilator flavor]
    tables: Array  # [table, interval, power of the position in the interval]
    max_order: int  # pairs in one determinant


@dataclass(frozen=True)
class WormClass:
    """One set of worm operators with their flavors. The defaults are those of the partition function."""

    operators: tuple[int, ...] = ()  # in the order of the correlator
    legs: tuple[int, ...] = ()  # the d or d+ that a fermionic slot can trade places with; -1 for a bosonic slot
    # For each slot, the one or two d or d+ that stand for it when the worm gets lines. Empty if it cannot get any.
    line_ends: tuple[tuple[int, ...], ...] = ()
    family: range = range(0)  # the classes that differ from it only in flavors
    twins: tuple[int, int] = (0, 0)  # its neighbours in the ring of classes that differ from it only in d or q
    green_row: int = -1  # its row of `Walker.green`, if it is summed over the choices of the worm
    completes_removal: bool = False  # whether it records only what line removal leaves out
    sums_choices: bool = False  # whether its legs are summed over the places that they can trade
    frequencies: int = 0  # from 0 up, of the last slot if its time is integrated,
    first_frequencies: int = 0  # and then of the first of three


@dataclass(frozen=True, eq=False)
class Worms:
    """The sectors of the chain. Class 0 is the partition function."""

    classes: list[WormClass]
    green_classes: Array  # [i, j]: the class that measures <d_i d+_j>, or 0
    green_factors: Array  # [i, j]: the sign relative to that class, over the number of its members
    segment_rows: Array  # [i, j]: the row of `Walker.segments` for <n_i n_j>; all -1 to leave them out


@dataclass(frozen=True, eq=False)
class LineRemoval:
    """What to record of m_ab(nu, nu'), the Fourier transform of the inverse matrices."""

    pair_of: Array  # [a, b]: a number from 0 for each pair of flavors in one determinant, and -1 for the others
    frequencies: Array  # [entry, 2]: the Matsubara indices of nu and nu'
    bosonic_count: int  # frequencies from 0 up, for the occupations; 0 to leave them out
    unit: float  # a factor on m that brings it near 1
    capacity: int  # measurements in the buffer


@dataclass(frozen=True, eq=False)
class Rung:
    """A problem that the walker passes through on its way between sectors, and where it measures nothing."""

    beta: float
    tables: Array  # as `Hybridization.tables`, for this beta
    block_shifts: Array  # [block]: added to its energies; none negative
    move_counts: Array  # as a row of `Walker.set_move_table`, with no move of a worm


@dataclass(frozen=True, eq=False)
class Problem:
    beta: float
    local: LocalSpace
    hybridization: Hybridization
    worms: Worms
    swaps: Array  # [swap, operator < 2 flavors]: involutions of the hybridized operators
    swap_keeps_bath: Array  # [swap]: whether it maps d to d, and each entry of Delta to an equal one
    stretch_swaps: Array  # the numbers of one or more that are also tried on a part of the circle; they map d to d
    short_time: float  # distances between new operators are drawn from 1 / (distance + short_time)
    samples_states: bool  # the state at time 0 too, not only its block; then no class may have a time integral
    green_bins: int  # powers of two
    segment_bins: int
    segment_frequencies: int  # from 0 up
    sample_capacity: int
    removal: LineRemoval | None
