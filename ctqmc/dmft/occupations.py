"""The electrons in every band of a cell."""

from __future__ import annotations

import numpy as np

from ..lattice.cell_sum import CellSum
from ..lattice.crystal import arranged, flavors_of, hamiltonians_in, padded, spin_sectors
from ..lattice.momentum import cell_of, lattice_of
from ..postproc import Estimate, Result
from ..postproc.base.arrays import Array
from ..postproc.base.progress import progress, task
from ..postproc.statistics.jackknife import estimate
from .embedding import EXACT_PRECISION, MIN_DENSE_FREQUENCIES, NOISY_PRECISION
from .frequencies import Frequencies

_CHUNK = 1 << 18  # complex numbers of G(k) at a time


def band_occupations(result: Result) -> Estimate:
    """The occupation of every band of a DMFT result's H(k), as [band, spin]. Néel order doubles the bands.

    Those of the sites are measured. The others are sums of the lattice's G over k and nu, at the measured Sigma:

        n = ctqmc.band_occupations(result)
        n.value.sum(axis=1), n.error    # the electrons in each band, and the error for each spin
    """
    lattice_of(result, "The occupation of the bands")
    cell, sites = cell_of(result), [result.site(site).samples for site in range(result.sites)]
    found = [np.einsum("sii->si", site.one_particle.density).real for site in sites]
    if cell.uncorrelated:
        with task("occupations"):
            found.append(_on_lattice(result.whole)[:, -2 * cell.uncorrelated :])
    return estimate(np.hstack(found)[:, np.argsort(flavors_of(cell.bands))].reshape(sites[0].rows, -1, 2))


def _on_lattice(result: Result) -> Array:
    """[sample, flavor], in the order of the cell. Samples are of first order, with dG_k = -G_k dzeta G_k."""
    cell, solved = cell_of(result), [result.site(sites[0]).samples for sites in cell_of(result).members]
    lattice, size, one = arranged(lattice_of(result), cell), 2 * len(cell.bands), result.samples.one_particle
    frequencies = Frequencies(result.beta, max(one.measured, MIN_DENSE_FREQUENCIES))
    mu = result.correlators.records["dmft"]["mu"] + (result.correlators.levels - one.levels)[:, 0, 0].real
    potential = cell.levels + cell.on_all_sites([site.self_energy_matrix(frequencies.indices) for site in solved])
    k_sum, z = CellSum(lattice), 1j * frequencies.nu + mu[0]
    k_sum.economise(z, potential[0], EXACT_PRECISION if one.rows == 2 else NOISY_PRECISION)
    diagonal = np.zeros((len(z), one.rows, size))
    for point, grid in progress(list(enumerate(k_sum.lattices(frequencies.nu))), "frequencies"):
        zeta = (z[point] + mu - mu[0])[:, None, None] * np.eye(size) - padded(potential[:, point], size)
        for sector, equal in spin_sectors(grid, zeta):
            values = _diagonal(zeta[:, sector, sector], hamiltonians_in(grid, sector), grid.weights)
            for spin in equal:
                diagonal[point, :, spin] = values
    limits = np.broadcast_to(mu[:, None] - np.diag(lattice.local_levels).real, (one.rows, size))
    sums = [
        frequencies.total(diagonal[:, row, flavor], float(limits[row, flavor]))
        for row, flavor in np.ndindex(limits.shape)
    ]
    return np.asarray(0.5 + 2 / result.beta * np.reshape(sums, limits.shape))


def _diagonal(zeta: Array, hamiltonians: Array, weights: Array) -> Array:
    """Of the local Re G, as [sample, index]."""
    size = zeta.shape[-1]
    mean, slopes = np.zeros(size, dtype=complex), np.zeros((size,) * 3, dtype=complex)
    for part in np.array_split(np.arange(len(weights)), 1 + len(weights) * size**2 // _CHUNK):
        green = np.linalg.inv(zeta[0] - hamiltonians[part])
        mean += weights[part] @ np.einsum("kii->ki", green)
        slopes += (green.transpose(1, 2, 0) * weights[part]) @ green.transpose(2, 0, 1)
    return np.asarray((mean - np.einsum("aij,sij->sa", slopes, zeta - zeta[0])).real)
