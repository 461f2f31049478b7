"""A lattice written with a larger cell than it needs must give what its smallest cell gives."""

import numpy as np
import pytest
from support.cells import CHAIN, MIXED_CHAIN, VERTEX, chain_case, turned

import ctqmc
from ctqmc import ed
from ctqmc.case import read_case

N, Q = np.arange(4), np.array([[0.0], [1 / 8], [1 / 3], [0.5]])


@pytest.fixture(scope="module")
def one_site():
    return ed.run(chain_case(measure=VERTEX))


@pytest.mark.parametrize("length", [2, 4])
def test_a_supercell_has_the_same_self_energy_and_the_folded_chi(one_site, length):
    result = ed.run(chain_case(length=length, measure=VERTEX))
    assert (result.sites, result.correlators.others) == (length, ())
    for site in range(length):
        found = result.site(site).self_energy((0, 0), N).value
        np.testing.assert_allclose(found, one_site.self_energy((0, 0), N).value, atol=1e-6)
    for spin in ("magnetic", "density"):
        exact = ctqmc.lattice_susceptibility(one_site, Q, [0, 1], spin=spin).value
        unfolded = ctqmc.lattice_susceptibility(result, length * Q, [0, 1], spin=spin).value
        np.testing.assert_allclose(unfolded / length, exact, atol=1e-6)
    on_site = ctqmc.lattice_susceptibility(result, [length / 24], component=(1, 1, 1, 1)).value
    assert on_site == pytest.approx(
        ctqmc.lattice_susceptibility(one_site, 1 / 24 + np.arange(length)[:, None] / length).value.mean(), abs=1e-6
    )


def rotated_pair(measure, tmp_path):
    """Both sites of a cell whose second one has rotated orbitals, and the chains of either kind of site alone."""
    rotation, options = turned(0.4), {"measure": measure}
    keys = chain_case(MIXED_CHAIN, 2, [np.eye(2), rotation], **options)
    assert "site 1: bands 2, 3; the same as site 0, with its orbitals rotated" in read_case(keys).notes
    ed.run(keys, tmp_path / "cell.h5")
    chains = MIXED_CHAIN, {step: rotation @ matrix @ rotation.T for step, matrix in MIXED_CHAIN.items()}
    sites = [ctqmc.load(tmp_path / "cell.h5", site=site) for site in range(2)]
    return *sites, *(ed.run(chain_case(chain, **options)) for chain in chains)


def test_a_site_with_rotated_orbitals_is_solved_once_and_answers_in_its_own_basis(tmp_path):
    first, second, plain, rotated = rotated_pair({"two_leg": {"bosonic": 1}}, tmp_path)
    readers = [
        lambda r: r.self_energy((0, 2), N),
        lambda r: r.green((3, 3), N),
        lambda r: r.occupation_matrix(),
        lambda r: r.density_density(0, 3),
        lambda r: r.density_matrix(),
        lambda r: r.k1("pp", (0, 2, 1, 1), 1),
    ]
    for read in readers:
        np.testing.assert_allclose(read(first).value, read(plain).value, atol=1e-6)
        np.testing.assert_allclose(read(second).value, read(rotated).value, atol=1e-6)


@pytest.mark.long
def test_a_site_with_rotated_orbitals_has_the_vertex_and_gives_the_folded_chi(tmp_path):
    """The three-leg box must be large enough to fix its tail: a fit to 6 points turns rounding into 1e-6 of chi."""
    small = VERTEX | {"four_leg": {"fermionic": 1, "bosonic": 0}}
    first, second, plain, rotated = rotated_pair(small, tmp_path)
    for read in (lambda r: r.k2("pp", (0, 2, 1, 1), 0, 1), lambda r: r.vertex((0, 2, 3, 3), 0, -1, 0)):
        np.testing.assert_allclose(read(second).value, read(rotated).value, atol=1e-6)
    exact = ctqmc.lattice_susceptibility(plain, Q).value
    np.testing.assert_allclose(ctqmc.lattice_susceptibility(second, 2 * Q).value / 2, exact, atol=1e-6)
    own = ctqmc.lattice_susceptibility(first, [0.25], component=(2, 3, 2, 2)).value
    images = ctqmc.lattice_susceptibility(rotated, [[1 / 8], [5 / 8]], component=(0, 1, 0, 0)).value
    assert own == pytest.approx(images.mean(), abs=1e-6)


@pytest.mark.long
def test_monte_carlo_on_a_supercell_whose_sites_are_taken_apart(one_site):
    """A level that is too small to matter hides the equivalence, so two impurities are sampled side by side."""
    keys = chain_case(CHAIN, 2, measure=VERTEX)
    keys["site"][1]["levels"] = [1e-6]
    result = ctqmc.run(keys, steps=400_000)
    assert len(result.correlators.others) == 1
    pairs = [(result.site(site).self_energy((0, 0), 0), one_site.self_energy((0, 0), 0).value) for site in range(2)]
    pairs += [(ctqmc.lattice_susceptibility(result, [1.0]), 2 * ctqmc.lattice_susceptibility(one_site, [0.5]).value)]
    pairs += [(result.chemical_potential(), one_site.chemical_potential().value)]
    for found, exact in pairs:
        assert abs(found.value - exact) < 4 * found.error < 0.3 * abs(exact)
    assert pairs[0][0].value != pairs[1][0].value


@pytest.mark.long
@pytest.mark.parametrize(
    ("chain", "length", "rotations"),
    [(CHAIN, 4, None), (MIXED_CHAIN, 2, [np.eye(2), turned(0.4)])],
    ids=["4", "turned"],
)
def test_monte_carlo_solves_equivalent_sites_once(chain, length, rotations):
    cell = ctqmc.run(chain_case(chain, length, rotations, measure=VERTEX), steps=1_000_000)
    plain = ctqmc.run(chain_case(chain, measure=VERTEX), steps=1_000_000, seed=1)
    assert cell.correlators.others == ()
    pairs = [
        (cell.self_energy((0, 0), 0), plain.self_energy((0, 0), 0), 1),
        (ctqmc.lattice_susceptibility(cell, length * Q), ctqmc.lattice_susceptibility(plain, Q), length),
    ]
    for found, expected, sites in pairs:
        error = np.hypot(found.error / sites, expected.error)
        assert np.all(abs(found.value / sites - expected.value) < 4 * error)
        assert np.all(error < 0.1 * abs(expected.value))
