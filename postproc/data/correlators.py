"""What a solver hands to post-processing: the impurity problem and its tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ..base.arrays import Array
from ..base.stored import from_record
from .cell import Cell
from .records import ResultRecords
from .spaces import SPACES, ChannelName, Function, Space
from .tables import Table


class Quantity(NamedTuple):
    """What a table holds."""

    legs: int
    function: Function
    definition: str
    channel: ChannelName | None = None
    uses_q: bool = False
    is_plain: bool = True  # whether the method of the paper has it

    @property
    def axes(self) -> str:
        return self.function.axes


def _of_space(space: Space) -> Quantity:
    is_plain = not (space.is_improved or space.by_removal)
    return Quantity(space.legs, space.function, space.definition, space.channel, space.is_improved, is_plain)


# One for each worm space, and those that are measured without a worm.
QUANTITIES = {
    **{name: _of_space(space) for name, space in SPACES.items()},
    "density_density": Quantity(2, Function.STATIC, "<n_i n_j>"),
    "density_removal": Quantity(
        2, Function.STATIC, "<n_i> again, from the configurations of line removal", is_plain=False
    ),
    "density_matrix": Quantity(
        2, Function.STATIC, "<s|rho|s'> between Fock states, whose bit i is the occupation of flavor i"
    ),
    "two_leg_ph_segments": Quantity(
        4,
        Function.TWO_LEG,
        "two_leg_ph again, from the occupations in the partition-function space",
        "ph",
        is_plain=False,
    ),
}
BY_REMOVAL = {"density_removal", *(name for name, space in SPACES.items() if space.by_removal)}


def tables_of(tables: dict[str, Table], function: Function, channel: str | None = None) -> list[Table]:
    """The estimators of one function. The first tells the most about its components: it is that with q, if any."""
    found = [
        name
        for name, kind in QUANTITIES.items()
        if name in tables and (kind.function, kind.channel) == (function, channel)
    ]
    return [tables[name] for name in sorted(found, key=lambda name: not QUANTITIES[name].uses_q)]


def table_of(tables: dict[str, Table], function: Function, channel: str | None = None) -> Table | None:
    return next(iter(tables_of(tables, function, channel)), None)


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
    records: ResultRecords = field(
        default_factory=lambda: ResultRecords()
    )  # the case, the run, the DMFT loop: stored as they are
    # In a cell with inequivalent sites, that of site 0 holds the other impurities. Their bins go with its own.
    others: tuple[Correlators, ...] = ()
    basis: Array | None = None  # W, if the run sampled other flavors d' than the user's: d = W d'

    @property
    def impurities(self) -> tuple[Correlators, ...]:
        return (replace(self, others=()), *self.others)

    @classmethod
    def of_impurities(cls, impurities: Sequence[Correlators]) -> Correlators:
        return replace(impurities[0], others=tuple(impurities[1:]))

    @property
    def cell(self) -> Cell | None:
        """None for an impurity, or a lattice whose case has no sites."""
        return from_record(Cell, self.records["cell"]) if "cell" in self.records else None

    @property
    def flavors(self) -> int:
        return len(self.levels)
