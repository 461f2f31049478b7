"""DΓA against perturbation theory, sum rules, chi(q), and the formulas of the manual written out plainly."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from support.dga_results import solved
from support.pages import ROOT
from support.perturbation import FreeLattice

import ctqmc
from ctqmc import ed
from ctqmc.lattice.momentum import lattice_of
from ctqmc.postproc import Result
from ctqmc.postproc.statistics.jackknife import variance

pytestmark = pytest.mark.filterwarnings("ignore:the grid is too short")
BOX = 16
SECTORS = list(product(("singlet", "triplet"), ("even", "odd")))


@cache
def doped(correction="spin", box=BOX):
    return ctqmc.ladder_dga(solved("frustrated", 3.0), correction, box=box)


def from_second_order(dga):
    """The largest difference of the non-local parts, over the largest of them."""
    k, orbitals = dga.k.reshape(-1, 3), range(dga.orbitals)
    found = np.array([[dga.self_energy(k, 0, component=(a, b)).value for b in orbitals] for a in orbitals])
    difference = found - (exact := FreeLattice(dga.result, k).self_energy(0).transpose(1, 2, 0))
    return abs(difference - difference.mean(axis=2, keepdims=True)).max() / abs(exact.T - exact.T.mean(axis=0)).max()


@pytest.mark.long
def test_one_band_tends_to_second_order():
    """What is left is of third order, so its share falls as U."""
    strong, weak = (ctqmc.ladder_dga(solved("frustrated", u, levels=3), box=24) for u in (0.4, 0.2))
    assert from_second_order(weak) < 0.05
    assert from_second_order(strong) / from_second_order(weak) == pytest.approx(2, rel=0.15)

    def deviation(dga, sector):
        exact = FreeLattice(dga.result, dga.k.reshape(-1, 3)).pairing_eigenvalue(*sector, count=12)
        return abs(dga.pairing(sector[0], frequency=sector[1]).eigenvalue.value / exact - 1)

    # For this one the terms of second order nearly cancel, so that those of third order are still large.
    assert deviation(strong, ("singlet", "odd")) / deviation(weak, ("singlet", "odd")) == pytest.approx(2, rel=0.15)
    for sector in set(SECTORS) - {("singlet", "odd")}:
        assert deviation(weak, sector) < 0.01
    assert [weak.pairing(channel, frequency=parity).symmetry for channel, parity in SECTORS] == [
        "d (x^2 - y^2)",
        "p (x)",
        "p (x)",
        "s",
    ]


def test_one_band_is_near_second_order():
    dga = ctqmc.ladder_dga(solved("frustrated", 0.1), box=BOX)
    free = FreeLattice(dga.result, dga.k.reshape(-1, 3))
    assert from_second_order(dga) < 0.03
    for channel in "singlet", "triplet":
        assert dga.pairing(channel).eigenvalue.value == pytest.approx(
            free.pairing_eigenvalue(channel, "even", 6), rel=0.01
        )


def test_two_orbitals_are_near_second_order():
    dga = ctqmc.ladder_dga(solved("two orbitals", 0.1, beta=1.0, levels=1), box=8)
    assert from_second_order(dga) < 0.03
    with pytest.raises(ctqmc.InputError, match="one band only"):
        dga.pairing("singlet")
    with pytest.raises(ctqmc.InputError, match="say which"):
        dga.self_energy((0, 0), 0)


@pytest.mark.long
@pytest.mark.parametrize("name", ["two orbitals", "mixing"])
def test_two_orbitals_tend_to_second_order(name):
    strong, weak = (from_second_order(ctqmc.ladder_dga(solved(name, u, 1.5, levels=1), box=BOX)) for u in (0.2, 0.1))
    assert weak < 0.03
    assert strong / weak == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize("correction", ["spin", "spin_charge"])
def test_sum_rules_and_the_tail(correction):
    dga, u = doped(correction), 3.0
    m = np.arange(-BOX // 2, BOX // 2 + 1)

    def excess(spin, corrected=True):
        lattice = dga.susceptibility(dga.k, m, spin=spin, corrected=corrected).value.mean(axis=(1, 2, 3))
        return (lattice - dga.result.susceptibility((0, 0, 0, 0), m, spin=spin).value.real).sum() / dga.beta

    magnetic, density, small = excess("magnetic"), excess("density"), 0.01 * excess("magnetic", corrected=False)
    assert abs(magnetic + density) < small
    assert (abs(density) < small) == (correction == "spin_charge")
    assert dga.tail_excess().value.item() == pytest.approx(u**2 * magnetic, abs=u**2 * small)
    n = 10**4
    beyond_dmft = dga.self_energy((0.5, 0.25), n).value - dga.result.self_energy((0, 0), n).value
    assert -beyond_dmft.imag * (2 * n + 1) * np.pi / dga.beta == pytest.approx(u**2 * magnetic, abs=u**2 * small)


def test_chi_before_the_correction_is_that_of_dmft():
    dga, q = doped(), [(0, 0), (0.5, 0.5), (0.5, 1 / 3)]
    for spin in "density", "magnetic":
        expected = ctqmc.lattice_susceptibility(dga.result, q, [0, -2], spin=spin).value
        assert dga.susceptibility(q, [0, -2], spin=spin, corrected=False).value == pytest.approx(expected, abs=2e-4)


def test_against_the_plain_formulas():
    """With no symmetry, no FFT and no tails, on a larger box."""
    dga, u, half = doped(), 3.0, 16
    result, beta, k = dga.result, dga.beta, dga.k.reshape(-1, 3)
    minus = FreeLattice(result, k).place(k - k[:, None])  # k - q, as [q, k]

    def green(n):
        zeta = 1j * (2 * n + 1) * np.pi / beta - result.correlators.levels[0, 0] - result.self_energy((0, 0), n).value
        return 1 / (zeta[:, None] - lattice_of(result).hamiltonian(k)[:, 0, 0])

    sigma, low = np.zeros(len(k), dtype=complex), np.arange(-4, 4)
    singlet = np.zeros((len(low), len(k), len(low), len(k)), dtype=complex)
    for m in range(-9, 10):
        n = np.arange(-half, half) + m // 2
        first, second = green(n), green(n - m)
        y = (first.mean(axis=1) * second.mean(axis=1) - (first[:, None] * second[:, minus]).mean(axis=2).T) / beta
        b = 0
        for spin, u_r, share in ("density", u, -0.5), ("magnetic", -u, 1.5):
            f = result.vertex((0,) * 4, n[:, None], n, m, spin=spin).value
            r = (
                1
                + (result.k1("ph", (0,) * 4, m, spin=spin).value + result.k2("ph", (0,) * 4, n, m, spin=spin).value)
                / u_r
            )
            legs = np.linalg.solve(np.eye(len(n)) + f * y[:, None], r)
            chi = result.susceptibility((0,) * 4, m, spin=spin).value + (r * y * legs).sum(axis=1)
            factor = (1 - u_r * chi / (1 + dga.lambda_(spin).value * chi)) / (1 - u_r * chi)
            b += share * (legs * factor[:, None] - r) + (spin == "magnetic") * y @ f.T
            full = np.linalg.solve(np.eye(len(n)) + f * y[:, None], f)
            full += ((factor - 1) * u_r / (1 - u_r * chi))[:, None, None] * legs[:, :, None] * legs[:, None]
            for i, j in np.argwhere(low[:, None] - low == m):
                singlet[i, :, j] -= share * full[minus.T, low[i] - n[0], -low[j] - 1 - n[0]]
        sigma += u / beta * (b[:, n == 0] * green(np.array([-m]))[0, minus]).mean(axis=0)
    found = dga.self_energy(k, 0).value - result.self_energy((0, 0), 0).value
    assert abs(found - sigma).max() < 0.01 * abs(sigma).max()
    assert dga.self_energy(k, -1).value == pytest.approx(dga.self_energy(k, 0).value.conj())

    # The local terms, and the small shift of mu, hardly matter to a gap that is d-wave.
    inverse = 1 / green(low) - dga.self_energy(k, low).value + result.self_energy((0, 0), low).value[:, None]
    form = np.cos(2 * np.pi * k[:, 0]) - np.cos(2 * np.pi * k[:, 1])
    gap = np.tile(form, (len(low), 1))
    for _ in range(20):
        previous = (gap - gap.reshape(-1, 6, 6).swapaxes(1, 2).reshape(gap.shape)) / np.linalg.norm(2 * gap)
        gap = -np.tensordot(singlet.real, previous / abs(inverse) ** 2) / (beta * len(k))
    assert dga.pairing("singlet").eigenvalue.value == pytest.approx(np.linalg.norm(gap), rel=0.005)
    assert dga.pairing("singlet").gap.value[0].ravel() == pytest.approx(gap[4] / gap[4, 3], abs=0.005)


def numbers(dga):
    gaps = [dga.pairing("singlet"), dga.pairing("triplet", frequency="odd")]
    return [dga.self_energy((0.5, 0), 0), dga.susceptibility((0.5, 0.5)), dga.lambda_()] + [
        gap.eigenvalue for gap in gaps
    ]


@pytest.mark.long
def test_the_errors_cover_a_larger_box():
    for small, large in zip(numbers(doped()), numbers(doped(box=32)), strict=True):
        error = np.hypot(small.parts["fermionic box"], small.parts["bosonic box"])
        assert error / 30 < abs(small.value - large.value) < 2 * error


@pytest.mark.long
def test_the_error_from_the_grid_is_the_difference_from_a_coarser_one():
    coarse = doped()
    fine = ctqmc.ladder_dga(coarse.result, grid=8, box=BOX)
    for one, other in zip(numbers(fine), numbers(coarse), strict=True):
        # That of chi is the change of 1 / chi, taken to first order.
        assert one.parts["grid"] == pytest.approx(abs(one.value - other.value), rel=0.01)


@pytest.mark.long
def test_the_noise_is_that_of_a_jackknife_of_whole_solutions():
    exact, rng, bins = doped().result.correlators, np.random.default_rng(5), 3

    def noisy(table):
        scatter = 1e-5 * rng.normal(size=(bins, 1)) * table.sums
        return replace(table, sums=table.sums + scatter, norm=np.ones(bins))

    # Without the improved estimators nothing is mixed, so that leaving out a bin is just what a row does.
    def numbers_of(chosen):
        part = {name: replace(one, sums=one.sums[chosen], norm=one.norm[chosen]) for name, one in tables.items()}
        dga = ctqmc.ladder_dga(Result(replace(exact, tables=part), estimators="plain"), box=8)
        return [*numbers(dga), dga.pairing("singlet").gap]

    tables = {name: noisy(table) for name, table in exact.tables.items()}
    found, others = numbers_of(np.arange(bins)), [numbers_of(np.arange(bins) != left_out) for left_out in range(bins)]
    *noises, gap = (
        np.sqrt(variance(np.array([one.value, *(other.value for other in left_out), one.value])))
        for one, *left_out in zip(found, *others, strict=True)
    )
    assert [one.parts["noise"] for one in found[:-1]] == pytest.approx(noises, rel=0.01)
    assert gap.max() < found[-1].error.max()


@pytest.mark.long
def test_the_attractive_model_has_local_pairs():
    """Their eigenvalue is of first order. The plain sum over frequencies converges as 1 / count."""
    dga = ctqmc.ladder_dga(solved("frustrated", -0.2), box=24)
    singlet, free = dga.pairing("singlet"), FreeLattice(dga.result, dga.k.reshape(-1, 3))
    assert (singlet.symmetry, singlet.frequency) == ("s", "even")
    small, large = (free.pairing_eigenvalue("singlet", "even", count) for count in (8, 16))
    assert singlet.eigenvalue.value == pytest.approx(2 * large - small, rel=0.004)
    first_order = 0.2 * np.mean((0.5 - free.filled) / free.energies)
    assert singlet.eigenvalue.value != pytest.approx(first_order, rel=0.01)


@pytest.mark.long
def test_the_half_filled_square_lattice():
    """The first row is from an independent implementation of the same formulas, on the same kind of bath."""
    dga = ctqmc.ladder_dga(ed.run(ROOT / "examples" / "square_hubbard.toml"), grid=48, pairing=False)
    expected = [[-0.0943, -0.1068, -0.1160, -0.1201], [-0.0588, -0.0879, -0.1049, -0.1137]]
    assert dga.self_energy([(0.5, 0), (0.25, 0.25)], range(4)).value.T.imag == pytest.approx(
        np.array(expected), abs=2e-4
    )
    assert dga.lambda_().value == pytest.approx(0.1212, abs=3e-4)
    assert dga.susceptibility((0.5, 0.5)).value == pytest.approx(4.50, abs=0.01)


@pytest.mark.long
def test_divergences_of_the_local_gamma_are_not_taken_for_pairing():
    singlet = ctqmc.ladder_dga(solved("square", 8.0, beta=1.0, mu=4.0, levels=1), box=8).pairing("singlet")
    assert singlet.skipped > 0
    assert singlet.symmetry == "d (x^2 - y^2)"
    assert singlet.eigenvalue.value < 1
