"""The interface of a walker. The sources in chain/ are compiled twice, for real and for complex scalars."""

from typing import Protocol

import numpy as np

from .limits import check_counts
from .problem import Array, Problem, Rung


class Walker(Protocol):
    """One Markov chain. Its arrays are live: write into them to set the weights, or to clear a tally."""

    weights: Array  # [class]; measuring needs weights[0] = 1
    decays: Array  # [class]: the factor on its weight for each step that `explore` spends there
    tries: Array  # [inside a worm space, move, accepted]
    visits: Array  # [class]: steps of `explore`, measurements of `sample`
    totals: Array  # see TOTALS; sums over the partition-function space
    density_matrix: Array  # block after block, in the eigenbasis
    green: Array  # [row, grid point, power]: moments of <T d d+>, with the worm weight divided out
    segments: Array  # likewise, of the products of jumps of two occupations, the later one first
    segment_spectra: Array  # [row, cosines and then sines]: more of those products, already transformed
    static_segments: Array  # [row]: the product of the fractions of time that two flavors are filled
    remainders: Array  # like `segments`, of what <n_i n_j> has beyond the means of the blocks
    rung_flows: Array  # [rung, cooling, part]: the tries to leave a rung that way, and the sum of their chances

    @property
    def round_trips(self) -> int:
        """From rung 0 to the last one and back, so far."""

    @property
    def is_full(self) -> bool:
        """Whether `take_samples` and `take_lines` must be called before `sample` can go on."""

    def set_move_table(self, counts: Array) -> None:
        """How often each move is tried, as [inside a worm space, move]; each row adds up to MOVE_TABLE_LENGTH."""

    def set_insertion_table(self, classes: Array) -> None:
        """The worm classes, each at least once, and as often as its insertion is to be tried."""

    def set_intervals(self, interval: int, thinning: int, integrals: int = 1) -> None:
        """Steps between measurements, and measurements between those that use the costly estimators.

        Time integrals are taken `integrals` times as often as those. It must divide `thinning`.
        """

    def set_rungs(self, hotter: list[Rung]) -> None:
        """Those after rung 0, which is the problem itself. The walker changes rung only once they have weights."""

    def set_rung_weights(self, log_weights: Array, rates: Array) -> None:
        """For each rung from 0: the logarithm of its weight, and the fraction of its steps that try to leave it."""

    def log_ratio_on_rung(self, index: int) -> float:
        """log |weight of the configuration on that rung / its present weight|, without the weights of the rungs."""

    def block_times(self) -> Array:
        """The fraction of beta that the configuration spends in each block."""

    def set_removal(self, thinning: int, limit: float) -> None:
        """Costly measurements between those by line removal, and the largest entry of M or m that it takes."""

    def take_lines(self) -> tuple[Array, Array, Array]:
        """Empty the buffer of line removal, in a problem that has it. The arrays hold until the next `sample`.

        They are `unit` m as [measurement, pair, frequencies]; the means over time of each occupation times the cosines
        and then the sines, as [measurement, flavor, wave]; and the phase of each measurement.
        """

    def explore(self, steps: int) -> None:
        """Walk without measuring."""

    def sample(self, steps: int) -> int:
        """Walk and measure. Returns the steps done: fewer, if the walker became full."""

    def take_samples(self) -> tuple[Array, Array, Array]:
        """Empty the buffer: where each class starts, the angles [slot, sample] and the strengths."""

    def spectrum(self, worm_class: int) -> Array:
        """The live sums of a class with a time integral, over cosines and then sines of the frequencies from 0 up.

        Columns belong to the last slot. Rows belong to the first of three; a class of two slots has one row.
        """

    def state(self) -> Array:
        """Class, outer block and state, three countdowns; then each operator's time, index and slot or -1.

        On a rung other than 0, the class gives way to -(2 rung + whether the walker is cooling).
        """

    def restore(self, state: Array) -> bool:
        """Take on a state and recompute every cache. False, and no change, if it has no weight in this problem."""

    def cached_weight(self) -> tuple[float, complex]:
        """The logarithm of the magnitude of the weight, and its phase, as the updates have carried them."""

    def inverse_residual(self) -> float:
        """The largest entry of M Delta - 1."""


def make_walker(problem: Problem, generator: np.random.BitGenerator) -> Walker:
    check_counts(problem)
    if np.iscomplexobj(problem.local.elements) or np.iscomplexobj(problem.hybridization.tables):
        from . import chain_complex

        return chain_complex.Walker(problem, generator)
    from . import chain_real

    return chain_real.Walker(problem, generator)
