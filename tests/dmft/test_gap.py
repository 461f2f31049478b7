"""At fixed filling, mu goes to the middle of a gap and stays. A metal has none."""

import numpy as np
import pytest
from support.case_files import case

import ctqmc
from ctqmc import ed
from ctqmc.case import read_case
from ctqmc.dmft import AveragedLoop, DmftLoop
from ctqmc.dmft.chemical_potential import mu_in_gap
from ctqmc.dmft.embedding import Embedding
from ctqmc.dmft.gap import Gap
from ctqmc.impurity.interaction import with_spin
from ctqmc.postproc.report import summary

BETHE = {"type": "bethe", "t": 0.5}
# Its band runs from -3 to 5.
FRUSTRATED = {
    "type": "hoppings",
    "k_points": 16,
    "hoppings": [[1, 0, 0, 0, 0, -1.0], [0, 1, 0, 0, 0, -1.0], [1, 1, 0, 0, 0, 0.25], [1, -1, 0, 0, 0, 0.25]],
}


def hubbard(beta, u, lattice, filling=1.0, **dmft):
    interaction = {"type": "kanamori", "u": u}
    return case(1, {"filling": filling}, beta=beta, interaction=interaction, lattice=lattice, dmft=dmft)


def band_insulator(t=0.5, beta=40, **dmft):
    impurity = {"filling": 2, "levels": [-1.5, 1.5]}
    interaction = {"type": "kanamori", "u": 2, "j": 0.2}
    return case(2, impurity, beta=beta, interaction=interaction, lattice=BETHE | {"t": t}, dmft=dmft)


def gap_with_one_pole(keys, static, coupling, pole, mu, noise=0.0, seed=0):
    """The gap that is found, and the true edges: such a self-energy is a lattice with extra levels."""
    found = read_case(keys)
    embedding, one = Embedding(found), np.eye(len(static))
    nu = embedding.frequencies.nu
    sigma = static + np.append(1 / (1j * nu + mu - pole), 0)[:, None, None] * (coupling @ coupling.conj().T)
    # The same noise in G at every frequency, as Monte Carlo has it.
    error = noise * np.abs(np.append(1j * nu, 0)[:, None, None] + mu - sigma) ** 2 * one
    sigma = sigma + error * np.random.default_rng(seed).normal(size=(len(sigma), 1, 2)).view(complex) / np.sqrt(2)
    enlarged = [np.block([[h + static, coupling], [coupling.conj().T, pole * one]]) for h in found.lattice.hamiltonians]
    energies = np.linalg.eigvalsh(enlarged)
    gap = embedding.gap(with_spin(sigma), with_spin(error), mu, 25.0)
    return gap, (energies[energies < mu].max(), energies[energies > mu].min())


@pytest.mark.parametrize("mu", [5.0, 8.0, 12.0])
def test_the_edges_of_hubbard_bands_are_found_from_anywhere_between_them(mu):
    gap, edges = gap_with_one_pole(hubbard(50, 16, FRUSTRATED), 8 * np.eye(1), 8 * np.eye(1), 8, mu)
    assert gap[:2] == pytest.approx(edges, abs=0.01 * gap.width)


def test_with_noise_the_middle_is_right_within_its_error():
    for seed in range(4):
        gap, edges = gap_with_one_pole(hubbard(10, 16, FRUSTRATED), 8 * np.eye(1), 8 * np.eye(1), 8, 7.0, 1e-4, seed)
        assert 0 < gap.error < 0.03 * gap.width
        assert abs(gap.middle - np.mean(edges)) < 4 * gap.error + 0.005 * gap.width


def test_the_edges_of_two_orbitals_that_mix():
    rows = [[1, 0, 0, 0, 0, -0.4], [1, 0, 0, 1, 1, 0.15], [1, 0, 0, 0, 1, 0.2j], [2, 0, 0, 0, 0, 0.1]]
    keys = case(2, {"filling": 2}, beta=40, lattice={"type": "hoppings", "hoppings": rows, "k_points": 32})
    gap, edges = gap_with_one_pole(keys, np.diag([-1.0, 2.0]), np.array([[0.9, 0.2], [0.3j, 0.7]]), 5.0, 0.2)
    assert gap[:2] == pytest.approx(edges, abs=0.01 * gap.width)


@pytest.mark.parametrize("mu", [1.0, 16.0])
def test_there_is_no_gap_inside_a_hubbard_band(mu):
    lattice = FRUSTRATED | {"k_points": 64}
    assert gap_with_one_pole(hubbard(50, 16, lattice), 8 * np.eye(1), 8 * np.eye(1), 8, mu)[0] is None


def test_mu_comes_to_rest_however_the_middle_scatters():
    mu, moves, history = 0.0, 0, []
    for middle in np.resize([0.9, 0.9, 1.1, 1.1], 60):
        history.append(mu_in_gap([Gap(middle - 2, middle + 2, 0.0)] * 2, mu, 0.9, moves))
        mu, moves = history[-1], moves + (history[-1] != mu)
    assert len(set(history[40:])) == 1
    assert 0.9 <= mu <= 1.1


def test_mu_waits_for_edges_that_still_change():
    gaps = [Gap(0.68, 1.72, 0.0), Gap(0.77, 1.58, 0.0), Gap(0.77, 1.58, 0.0)]
    assert [mu_in_gap(gaps[:count], 1.2, 1.2, 0) for count in (1, 2, 3)] == [1.2, 1.2, pytest.approx(1.175)]


def test_the_first_mu_is_in_the_middle_however_cold_it_is():
    assert DmftLoop(read_case(band_insulator(beta=400))).mu == pytest.approx(2.5, abs=1e-10)


def test_a_symmetric_band_insulator_by_both_solvers():
    exact = ed.run(band_insulator())
    assert exact.correlators.records["dmft"]["converged"]
    assert exact.green((0, 0), 0).value.real == pytest.approx(0.531616, abs=2e-6)
    sampled = ctqmc.run(band_insulator(iterations=2), steps=200_000)
    green = sampled.green((0, 0), 0)
    assert abs(green.value.real - 0.531616) < 5 * green.error < 0.01
    for result in (exact, sampled):
        assert result.correlators.records["dmft"]["mu"] == pytest.approx(2.5, abs=1e-10)
        assert "middle of the gap" in summary.describe(result)


@pytest.mark.parametrize(("t", "is_exact"), [(0.5, True), ([0.5, 0.2], False)])
def test_the_first_mu_counts_as_exact_only_with_the_symmetry(t, is_exact):
    """Iterations at the first mu, as a Monte Carlo run has them if its noise hides where the middle is."""
    keys = band_insulator(t, bath_levels=1, iterations=1)
    records = ed.run(keys).correlators.records["dmft"]
    records["iterations"]["green_error"] += 1e-4
    records["gaps"][:] = 1.0, 4.6, 0.4
    distance = records["iterations"]["mu"][0] - 2.8
    error = AveragedLoop(read_case(keys), records).mu_error_in_gap
    assert error == (0 if is_exact else pytest.approx(np.hypot(0.4, distance)))


def test_the_error_of_mu_covers_a_gap_that_is_too_narrow_to_hold_it():
    """There mu wanders, and yet seems to have a short memory."""
    exact = ed.run(band_insulator([0.5, 0.1], beta=5, bath_levels=2, tolerance=1e-4)).chemical_potential().value
    result = ctqmc.run(band_insulator([0.5, 0.1], beta=5), steps=300_000, seed=0)
    records, mu = result.correlators.records["dmft"], result.chemical_potential()
    assert "narrow gap" in records["warnings"]
    assert abs(mu.value - exact) < 3 * mu.error < 0.6
    assert records["uncovered_mu_error"] > 0.5 / result.beta


def test_a_band_insulator_without_symmetry():
    """With one orbital full, Hartree-Fock is nearly exact: the bands end at -1.5 + U + 1 and 1.5 + 2U - 5J - 0.4."""
    records = ed.run(band_insulator([0.5, 0.2], bath_levels=1)).correlators.records["dmft"]
    assert records["converged"]
    assert (records["gap"]["lower"], records["mu"], records["gap"]["upper"]) == pytest.approx((1.5, 2.8, 4.1), abs=0.03)


@pytest.mark.long
def test_a_mott_insulator_without_symmetry():
    """At large U, each Hubbard band is the free one with the same narrowing, so the middle is near U/2 + (5 - 3)/4."""
    keys = hubbard(50, 16, FRUSTRATED)
    result = ed.run(keys)
    records = result.correlators.records["dmft"]
    assert records["converged"]
    assert records["mu"] == pytest.approx(8.5, abs=0.15)
    assert (records["iterations"]["mu"][-4:] == records["mu"]).all()
    assert result.density(0, spin="density").value == pytest.approx(1, abs=1e-5)
    assert "middle of the gap" in summary.describe(result)
    assert not summary.warnings(result)
    np.testing.assert_equal(DmftLoop(read_case(keys), records).records(), records)


@pytest.mark.parametrize(("u", "filling"), [(2.2, 1.0), (5.0, 0.995)])
def test_a_correlated_metal_and_a_lightly_doped_mott_insulator_have_no_gap(u, filling):
    result = ed.run(hubbard(30, u, BETHE, filling, bath_levels=3, tolerance=3e-3))
    assert result.correlators.records["dmft"]["converged"]
    assert not result.correlators.records["dmft"]["gaps"].any()
    assert result.density(0, spin="density").value == pytest.approx(filling, abs=1e-3)
    assert "gap" not in summary.describe(result)


def test_the_summary_shows_the_number_that_is_too_large():
    result = ed.run(hubbard(5, 2, BETHE, bath_levels=2, iterations=2))
    residual = result.correlators.records["dmft"]["iterations"]["residual"][-1]
    assert f"the residual of Sigma is {residual:.2e}, above the tolerance, 1.00e-07" in summary.describe(result)
