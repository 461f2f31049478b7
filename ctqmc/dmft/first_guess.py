"""Where the loop starts: the free bands, shifted as far as the interaction shifts an atom's mu.

The bath is metallic, as with the Hartree shift. But where U is large this shift lands in the middle of the atom's
plateau of that filling, which the Hartree shift misses by a good part of U.
"""

from __future__ import annotations

import numpy as np

from ..case import Case
from ..lattice.free_bands import FreeBands, root_within
from ..postproc.base.arrays import Array, occupations_of


class _Atom:
    """With the density part of its interaction."""

    def __init__(self, levels: Array, interaction: Array, beta: float) -> None:
        self._flavors, self._beta = len(levels), beta
        occupations = occupations_of(len(levels))
        self._electrons, self._free = occupations.sum(axis=1), occupations @ np.diag(levels).real
        self._repulsion = np.einsum("si,ijij,sj->s", occupations, interaction.real, occupations) / 2
        self.reach = 1 + 50 / beta + np.abs(np.diag(levels)).max() + np.abs(self._repulsion).max()

    def shift(self, share: float) -> float:
        """Of mu, if this share of the flavors is filled."""
        filling = min(max(round(share * self._flavors, 12), 1e-9), self._flavors - 1e-9)
        return self._mu(self._free + self._repulsion, filling) - self._mu(self._free, filling)

    def _mu(self, energies: Array, filling: float) -> float:
        electrons = self._electrons

        def balance(mu: float) -> float:
            """Of the states above and below the filling. It stays steep on a plateau, where the filling is flat."""
            logs = [
                np.log(np.abs(electrons[side] - filling)) - self._beta * (energies - mu * electrons)[side]
                for side in (electrons > filling, electrons < filling)
            ]
            return float(np.logaddexp.reduce(logs[0]) - np.logaddexp.reduce(logs[1]))

        return root_within(balance, 4 * self.reach)


def first_shifts(case: Case) -> tuple[Array, float]:
    """The constant self-energy of each impurity, and mu. Sites move against one another by no more than they did."""
    crystal, cell = case.crystal, case.crystal.cell
    bands = FreeBands(crystal.free_bands()[0], crystal.lattice.weights, case.beta)
    atoms = [_Atom(*own, case.beta) for own in zip(crystal.levels, crystal.interactions, strict=True)]

    def shift(filling: float) -> float:
        """Of all bands together. Uncorrelated ones would not follow."""
        if cell.uncorrelated:
            return 0.0
        shifts = np.array([atom.shift(filling / crystal.flavors) for atom in atoms])
        return float(np.mean(shifts[cell.impurities] - cell.double_counting))

    if case.filling is not None:
        free_mu = bands.mu(case.filling * cell.copies)
        mu = free_mu + shift(case.filling * cell.copies)
    else:
        mu = case.mu or 0.0
        reach = bands.reach + max(atom.reach for atom in atoms) + abs(mu)
        free_mu = root_within(lambda trial: trial + shift(bands.filling(trial)) - mu, 8 * reach)
    return mu - free_mu + cell.double_counting[[sites[0] for sites in cell.members]], mu
