"""What a solver hands to post-processing: the impurity problem and its tables."""

from dataclasses import dataclass, field
from typing import NamedTuple

from .arrays import Array, Records
from .tables import Table


class Quantity(NamedTuple):
    legs: int
    axes: str
    definition: str


_PH3, _PP3 = "Int e^{i nu t - i (nu-w) t'}", "Int e^{i nu t + i (w-nu) t'}"
_FOUR = "Int e^{i (nu t1 - (nu-w) t2 + (nu'-w) t3)}"

# Integrals run over [0, beta). With the Hermitian matrix `shift`: q_a = [d_a, H_int] - shift_ap d_p,
# B_ab = {q_a, d+_b}, P_ac = {q_a, d_c} and Pb_bd = {q+_b, d+_d}.
QUANTITIES = {
    "density": Quantity(2, "", "<d+_i d_j>"),
    "density_density": Quantity(2, "", "<n_i n_j>"),
    "density_matrix": Quantity(2, "", "<s|rho|s'> between Fock states, whose bit i is the occupation of flavor i"),
    "green": Quantity(2, "n", "- Int e^{i nu t} <T d_i(t) d+_j(0)>"),
    "two_leg_ph": Quantity(4, "m", "Int e^{i w t} <T d_i(t) d+_j(t) d_k(0) d+_l(0)>"),
    "two_leg_ph_segments": Quantity(4, "m", "two_leg_ph again, from the occupations in the partition-function space"),
    "two_leg_pp": Quantity(4, "m", "Int e^{i w t} <T d_i(t) d+_j(0) d_k(t) d+_l(0)>"),
    "three_leg_ph": Quantity(4, "nm", f"{_PH3} <T d_i(t) d+_j(t') d_k(0) d+_l(0)>"),
    "three_leg_pp": Quantity(4, "nm", f"{_PP3} <T d_i(t) d+_j(0) d_k(t') d+_l(0)>"),
    "four_leg": Quantity(4, "nnm", f"{_FOUR} <T d_i(t1) d+_j(t2) d_k(t3) d+_l(0)>"),
    "moment_qq": Quantity(2, "", "<{q_i, q+_j}>"),
    "green_qd": Quantity(2, "n", "- Int e^{i nu t} <T q_i(t) d+_j(0)>"),
    "green_qq": Quantity(2, "n", "- Int e^{i nu t} <T q_i(t) q+_j(0)>"),
    "two_leg_ph_q": Quantity(4, "m", "Int e^{i w t} <T B_ij(t) B_kl(0)>"),
    "two_leg_pp_q": Quantity(4, "m", "Int e^{i w t} <T P_ik(t) Pb_jl(0)>"),
    "three_leg_ph_q": Quantity(4, "nm", f"{_PH3} <T q_i(t) q+_j(t') B_kl(0)>"),
    "three_leg_pp_q": Quantity(4, "nm", f"{_PP3} <T q_i(t) q_k(t') Pb_jl(0)>"),
    "four_leg_q": Quantity(4, "nnm", f"{_FOUR} <T q_i(t1) q+_j(t2) q_k(t3) q+_l(0)>"),
}


@dataclass(frozen=True, eq=False)
class Correlators:
    """All tables have the same number of bins, and bin b of each comes from the same stretch of sampling.

    Only `density` and `green` must be present. The tables with q need `shift` and `hybridization`.
    """

    beta: float
    interaction: Array  # U_ijkl, antisymmetric in (i, j) and in (k, l)
    levels: Array  # h_ij, the levels minus mu
    tables: dict[str, Table]
    hybridization: Array | None = None  # Delta_ij(i nu_n) as [n, i, j], n = 0, 1, ... far past the box of `green`
    shift: Array | None = None
    records: Records = field(default_factory=dict)  # the case, the run, the DMFT loop: stored as they are

    @property
    def flavors(self) -> int:
        return len(self.levels)
