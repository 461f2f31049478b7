"""Bands that do not interact: the k sum, the double counting, and their part of chi(q)."""

import numpy as np
import pytest
from scipy.special import expit
from support.cells import VERTEX, copper_oxide

import ctqmc
from ctqmc import ed
from ctqmc.case import read_case
from ctqmc.impurity.interaction import kanamori, slater, slater_integrals, with_spin
from ctqmc.lattice import TightBindingLattice
from ctqmc.lattice.cell_sum import CellSum
from ctqmc.lattice.double_counting import double_counting


def random_lattice(bands, *, is_real, spinful=False, side=6):
    random, size = np.random.default_rng(0), bands * (1 + spinful)
    hops = (random.normal(size=(3, size, size)) + (not is_real) * 1j * random.normal(size=(3, size, size))) / size
    vectors = np.concatenate([np.eye(3, dtype=int), -np.eye(3, dtype=int), np.zeros((1, 3), dtype=int)])
    hoppings = np.concatenate([hops, hops.conj().swapaxes(1, 2), np.diag(random.normal(size=size))[None]])
    return TightBindingLattice(bands, 1e-10, vectors, hoppings, np.array([side] * 3), np.array([0.5 / side, 0, 0]))


def inverted_at_every_k(lattice, z, potential):
    hamiltonians, size = lattice.over_flavors(lattice.hamiltonians), potential.shape[-1]
    inverse = z[:, None, None, None] * np.eye(hamiltonians.shape[-1]) - hamiltonians
    inverse[..., :size, :size] -= potential[:, None]
    green = np.linalg.inv(inverse)
    return green.mean(axis=1)[:, :size, :size], *(np.einsum("nkii->nk", g).mean(axis=1) for g in (green, green @ green))


POTENTIALS = {
    "paramagnet": with_spin(np.array([[0.3 - 0.2j, 0.1], [0.1, -0.4j]])),
    "no time reversal": with_spin(np.array([[0.3 - 0.2j, 0.1j], [-0.1j, -0.4j]])),
    "magnet": np.diag([0.3, -0.3, 0.1, -0.2j]),
    "spins mix": 0.1 * np.ones((4, 4)) + 0j,
}


@pytest.mark.parametrize("name", POTENTIALS)
@pytest.mark.parametrize(("bands", "is_real", "spinful"), [(2, True, False), (5, True, False), (4, False, True)])
def test_the_k_sum_is_that_of_plain_inversions(name, bands, is_real, spinful):
    lattice, z = random_lattice(bands, is_real=is_real, spinful=spinful, side=4), 0.2 + 1j * np.array([0.3, 2.0])
    potential = np.array([POTENTIALS[name]] * 2)
    for found, expected in zip(CellSum(lattice)(z, potential), inverted_at_every_k(lattice, z, potential), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_coarser_grids_and_the_step_in_mu_keep_to_the_precision():
    lattice, z = random_lattice(3, is_real=True, side=12), 0.2 + 0.3j * (1 + 2 * np.arange(20))
    k_sum, potential = CellSum(lattice), np.array([POTENTIALS["paramagnet"]] * len(z))
    k_sum.economise(z, 0 * potential, 1e-4)
    assert np.mean([len(grid.weights) for grid in k_sum.lattices(z.imag)]) < len(lattice.weights) / 2
    for shift in (0.0, 2e-3):
        found, expected = k_sum(z + shift, potential), inverted_at_every_k(lattice, z + shift, potential)
        np.testing.assert_allclose(np.linalg.inv(found.green), np.linalg.inv(expected[0]), atol=1e-4)
        np.testing.assert_allclose(found.trace, expected[1], atol=2e-4)


def test_the_formulas_of_the_double_counting():
    d_shell, n = slater(*slater_integrals(5.0, 0.8)), 6.3
    assert double_counting("fll", d_shell, n) == pytest.approx(5 * (n - 0.5) - 0.8 * (n - 1) / 2)
    assert double_counting("amf", d_shell, n) == pytest.approx(5 * (n - n / 10) - 0.8 * (n / 2 - n / 10))
    assert double_counting("held", kanamori(3, 5.0, 0.6), 1.2) == pytest.approx((5 - 2 * 0.6) * 0.7)


def test_without_interaction_chi_is_the_lindhard_function_of_all_bands():
    keys = copper_oxide(VERTEX, mu=0.4) | {"interaction": {"type": "kanamori", "u": 0.0}}
    keys["lattice"]["positions"] = positions = np.array([[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0]])
    result, lattice, q = ed.run(keys), read_case(keys).lattice, np.array([0.25, 0.5, 0])
    (e, u), (f, v) = (
        np.linalg.eigh(lattice.hamiltonian(lattice.k_points - shift) - 0.4 * np.eye(3)) for shift in (0, q)
    )
    np.testing.assert_allclose(
        ctqmc.band_occupations(result).value[:, 0], np.einsum("kae,ke->a", abs(u) ** 2, expit(-3 * e)) / 144, atol=1e-4
    )
    for m in (0, 1):
        difference = e[:, :, None] - f[:, None] - 2j * np.pi * m / 3 + 1e-7
        pairs = (expit(-3 * f)[:, None] - expit(-3 * (e + 1e-7))[:, :, None]) / difference
        chi = np.einsum("kie,kle,kcf,kjf,kef->ijcl", u, u.conj(), v, v.conj(), pairs) / 144
        for i, j, k, l in [(1, 1, 1, 1), (0, 0, 2, 2), (0, 1, 1, 0), (1, 2, 0, 0)]:
            phase = np.exp(-1j * np.pi * q @ (positions[i] + positions[j] - positions[k] - positions[l]))
            found = ctqmc.lattice_susceptibility(result, q, m, component=(i, j, k, l))
            assert found.value == pytest.approx(phase * chi[i, j, k, l], abs=1e-4)
        phases = np.exp(-2j * np.pi * positions @ q)
        total = np.einsum("a,aabb,b->", phases, chi, phases.conj())
        assert ctqmc.lattice_susceptibility(result, q, m).value == pytest.approx(total, abs=1e-4)


def test_chi_at_zero_is_the_response_of_every_band():
    def occupations(mu=0.9, field=0.0):
        keys = copper_oxide(mu=mu, field=field)
        keys["dmft"] |= {"double_counting": 1.8, "tolerance": 1e-6}
        return ctqmc.band_occupations(ed.run(keys)).value

    keys = copper_oxide(VERTEX, mu=0.9)
    keys["dmft"] |= {"double_counting": 1.8, "tolerance": 1e-6}
    result = ed.run(keys)
    moments = occupations(field=0.01) @ [1, -1] / 0.01
    for band in range(3):
        found = ctqmc.lattice_susceptibility(result, [0], component=(band, band, 0, 0))
        assert 2 * found.value == pytest.approx(moments[band], abs=0.002 * moments[0])
    response = (occupations(0.91) - occupations(0.89)).sum() / 0.02
    assert 2 * ctqmc.lattice_susceptibility(result, [0], spin="density").value == pytest.approx(response, rel=0.002)


def test_the_filling_counts_all_bands_and_the_double_counting_has_the_bands_own():
    keys = copper_oxide()
    case = read_case(keys)
    free = ctqmc.band_occupations(ed.run(keys | {"interaction": {"type": "kanamori", "u": 0.0}})).value
    assert case.crystal.cell.double_counting[0] == pytest.approx(2.5 * (free[0].sum() - 0.5), abs=1e-3)
    assert ctqmc.band_occupations(ed.run(keys)).value.sum() == pytest.approx(4.8, abs=1e-3)
