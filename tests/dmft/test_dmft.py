"""The DMFT loop, with the exact solver and with a perturbative stand-in that can be given noise."""

import re
import tomllib
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from scipy.optimize import brentq
from support.case_files import BETA, N, case, hr_text, random_hoppings

from ctqmc.case import read_case
from ctqmc.dmft import AveragedLoop, DmftLoop
from ctqmc.dmft.embedding import Embedding
from ctqmc.dmft.mixing import anderson_coefficients
from ctqmc.ed.driver import run as run_exactly
from ctqmc.impurity.interaction import with_spin
from ctqmc.postproc.base.arrays import fermionic
from ctqmc.postproc.base.hdf5 import read_records, write_records
from ctqmc.postproc.report import summary

EXAMPLES = Path(__file__).parents[2] / "examples"


def example(name, **tables):
    return tomllib.loads((EXAMPLES / f"{name}.toml").read_text()) | {"measure": {}} | tables


class Perturbative:
    """What the loop needs of a result, for one orbital by second-order perturbation theory around `filling`."""

    NODES, WEIGHTS = np.polynomial.legendre.leggauss(200)
    one_particle = SimpleNamespace(particle_hole=None)

    def __init__(self, model, noise=0.0, random=None, filling=1.0):
        beta, u = model.beta, model.interaction[0, 1, 0, 1]
        self.noise, self.first = noise, u**2 * filling * (2 - filling) / 4
        z = 1j * fermionic(np.arange(64), beta)
        self.inverse = z - model.levels[0, 0] - model.bath.delta_iw(np.arange(64))[:, 0, 0]
        waves = np.exp(np.outer(z, beta * (self.NODES + 1) / 2))
        free = 2 / beta * ((1 / (self.inverse - u * filling / 2) - 1 / z) @ waves.conj()).real - 0.5
        self.dynamic = u**2 * waves @ (free**2 * free[::-1] * self.WEIGHTS * beta / 2)

        def occupation(n):
            beyond = (model.levels[0, 0] + u * n) * beta / (2 * np.pi**2 * 64)
            return 0.5 + 2 / beta * (1 / (self.inverse - u * n - self.dynamic)).real.sum() - beyond

        self.n = brentq(lambda n: occupation(n) - n, -1, 2, xtol=1e-14)
        self.static = u * self.n
        if noise:
            self.dynamic = self.dynamic + noise * z[0] / z * random.normal(size=128).view(complex) / np.sqrt(2)
            self.n += noise / 100 * random.normal()

    @property
    def samples(self):
        return self

    def self_energy_matrix(self, n):
        """The estimate, and one more sample that is off by the error."""
        dynamic = np.where(n < 64, self.dynamic[np.minimum(n, 63)], 1j * self.dynamic[63].imag * 127 / (2 * n + 1))
        return np.multiply.outer(self.static + dynamic + np.outer([0, self.noise], 1 / (2 * n + 1)), np.eye(2))

    def self_energy_moments(self):
        return [SimpleNamespace(value=x * np.eye(2), error=np.zeros((2, 2))) for x in (self.static, self.first)]

    def green(self, component, n):
        return SimpleNamespace(value=1 / (self.inverse[n] - self.static - self.dynamic[n]), error=0 * n)

    def density(self, flavor):
        return SimpleNamespace(value=self.n, error=self.noise / 100)


def bethe(**dmft):
    return read_case(case(1, {"mu": 1.0}, lattice={"type": "bethe", "t": 0.5}, dmft=dmft) | {"beta": 10})


def iterate(loop, noise=0.0, seed=0, filling=1.0):
    random = np.random.default_rng(seed)
    while not loop.finished:
        line = loop.update([Perturbative(loop.models()[0], noise / np.sqrt(loop.effort), random, filling)])
    return loop, line


def test_cubic_hubbard_model_by_exact_diagonalization():
    result = run_exactly(example("cubic_hubbard"))
    assert result.correlators.records["dmft"]["converged"]
    assert result.self_energy((0, 0), 0).value == pytest.approx(1 - 0.97915j, abs=2e-5)
    assert result.green((0, 0), 0).value == pytest.approx(-0.65455j, abs=2e-5)
    assert result.double_occupancy(0).value == pytest.approx(0.048139, abs=2e-6)


def test_doped_in_a_field_the_impurity_is_the_lattice_site(tmp_path):
    keys = case(1, {"filling": 0.8, "field": 0.05}, lattice={"type": "square", "t": 0.25}, dmft={"bath_levels": 3})
    result = run_exactly(keys, tmp_path / "doped.h5")
    records = result.correlators.records["dmft"]
    assert records["converged"]
    assert result.density(0, spin="density").value == pytest.approx(0.8, abs=1e-4)
    assert result.density(0, spin="magnetic").value > 0.05
    energies = read_case(keys).lattice.hamiltonians.ravel()
    for flavor, field in ((0, 0.05), (1, -0.05)):
        zeta = 1j * fermionic(N, BETA) + records["mu"] + field - result.self_energy((flavor, flavor), N).value
        local = (1 / (zeta[:, None] - energies)).mean(axis=1)
        np.testing.assert_allclose(result.green((flavor, flavor), N).value, local, atol=5e-4)
    again = read_case(case(1, {}, bath={"result": tmp_path / "doped.h5"}))
    assert again.mu == records["mu"]
    np.testing.assert_allclose(again.model().levels, result.correlators.levels, atol=1e-14)


def test_a_complex_lattice_gives_the_same_in_a_rotated_basis():
    # With J = 0 the interaction depends on the total charge only, so it is the same in every basis.
    rotation = np.array([[0.8, 0.6j], [0.6j, 0.8]])
    found = []
    for basis in (np.eye(2), rotation):
        hopping, levels = (basis.conj().T @ np.diag(values) @ basis for values in ([-0.3, -0.15], [0.0, 0.3]))
        rows = [[1, 0, 0, a, b, hopping[a, b]] for a, b in np.ndindex(2, 2)]
        keys = case(2, {"filling": 1.5, "levels": levels}, lattice={"type": "hoppings", "hoppings": rows})
        result = run_exactly(keys | {"interaction": {"type": "kanamori", "u": 1.0}, "dmft": {"bath_levels": 1}})
        assert result.correlators.records["dmft"]["converged"]
        sigma = np.array([[result.self_energy((i, j), 0).value for j in (0, 2)] for i in (0, 2)])
        found.append(basis @ sigma @ basis.conj().T)
    np.testing.assert_allclose(*found, atol=1e-5)


def test_embedding_of_one_pole_against_diagonalization():
    """A self-energy with one pole is a lattice with extra levels, whose filling and G are known exactly."""
    found = read_case(
        case(2, {"filling": 1.3}, lattice={"type": "hoppings", "hoppings": random_hoppings(2), "k_points": 8})
    )
    embedding = Embedding(found)
    static, coupling, pole = np.array([[0.5, 0.1j], [-0.1j, 0.8]]), np.array([[0.9, 0.2], [0.3j, 0.7]]), 1.5
    dynamic = np.append(1 / (1j * embedding.frequencies.nu - pole), 0)[:, None, None]
    sigma = with_spin(static + dynamic * (coupling @ coupling.conj().T))
    mu = embedding.chemical_potential(sigma, 25.0)
    enlarged = [
        np.block([[h + static - mu * np.eye(2), coupling], [coupling.conj().T, pole * np.eye(2)]])
        for h in found.lattice.hamiltonians
    ]
    energies, states = np.linalg.eigh(enlarged)
    filling = 2 * np.einsum("kae,ke->", np.abs(states[:, :2]) ** 2, 1 / (1 + np.exp(BETA * energies))) / len(enlarged)
    assert filling == pytest.approx(1.3, abs=1e-9)
    n = np.array([0, 1, 63, 64, 70, 200, 1000])
    z = 1j * fermionic(n, BETA)[:, None, None]
    green = np.einsum("kae,kbe,nke->nab", states[:, :2], states[:, :2].conj(), 1 / (z - energies)) / len(enlarged)
    (model,) = embedding.impurities(sigma, mu)
    expected = with_spin(z * np.eye(2) - static - coupling @ coupling.conj().T / (z - pole) - np.linalg.inv(green))
    np.testing.assert_allclose(model.levels + model.bath.delta_iw(n), expected, atol=1e-9)


def assert_degenerate(model):
    for values in (model.levels[None], model.bath.delta_iw(np.arange(-500, 500)), model.bath.delta_tau([0, 1, 10])):
        assert np.array_equal(values, values[:, :1, :1] * np.eye(6))
    assert model.levels.dtype == model.bath.delta_tau([1]).dtype == float


@pytest.mark.parametrize("name", ["srvo3_k20.hk", "svo_hr.dat"])
def test_srvo3_files_give_an_exactly_degenerate_impurity(external_data, name):
    keys = example("srvo3", lattice={"type": "file", "file": external_data / name})
    assert_degenerate(DmftLoop(read_case(keys)).models()[0])


def test_rounding_in_a_file_is_removed_but_a_small_field_is_kept(tmp_path):
    lattice = read_case(example("srvo3")).lattice
    noise = 1e-6 * np.random.default_rng(0).normal(size=(*lattice.hoppings.shape[:2], 6)).view(complex)
    (tmp_path / "noisy_hr.dat").write_text(hr_text(lattice.vectors, lattice.hoppings + noise, digits=6))
    keys = example("srvo3", lattice={"type": "file", "file": tmp_path / "noisy_hr.dat", "k_points": 8})
    assert_degenerate(DmftLoop(read_case(keys)).models()[0])
    keys["impurity"]["field"] = 1e-7
    model = DmftLoop(read_case(keys)).models()[0]
    assert model.levels[1, 1] - model.levels[0, 0] == pytest.approx(2e-7)
    assert model.bath.delta_iw([0])[0, 0, 0] != model.bath.delta_iw([0])[0, 1, 1]


def test_an_interaction_that_tells_orbitals_apart_widens_the_pattern(tmp_path):
    (tmp_path / "u.dat").write_text("1 1 1 1 2.0\n2 2 2 2 2.0\n3 3 3 3 1.0\n")
    found = read_case(
        case(3, lattice={"type": "bethe", "t": 1}, interaction={"type": "file", "file": tmp_path / "u.dat"})
    )
    projected = Embedding(found).project(np.diag(np.arange(6.0)) + 0.1)
    np.testing.assert_allclose(projected, np.diag([1.6, 1.6, 1.6, 1.6, 4.6, 4.6]))


def test_an_orbital_that_does_not_hop_has_no_bath():
    delta = DmftLoop(read_case(case(2, lattice={"type": "bethe", "t": [0.5, 0.0]}))).models()[0].bath.delta_iw(N)
    assert delta[:, 0, 0].all()
    assert not delta[:, 2:].any()


def test_acceleration_finds_the_fixed_point_of_plain_iteration_sooner():
    fast, plain = iterate(DmftLoop(bethe()))[0], iterate(DmftLoop(bethe(history=0)))[0]
    assert fast.converged
    assert plain.converged
    assert len(fast.iterations) < 0.6 * len(plain.iterations)
    np.testing.assert_allclose(
        fast.final_models()[0].bath.delta_iw(N), plain.final_models()[0].bath.delta_iw(N), atol=1e-7
    )
    green = fast.iterations[-1].green[:, 0, 0]
    np.testing.assert_allclose(fast.final_models()[0].bath.delta_iw(N[: len(green)])[:, 0, 0], 0.25 * green, atol=1e-7)


def test_within_the_noise_mixing_is_the_weighted_mean():
    np.testing.assert_allclose(anderson_coefficients(np.zeros((2, 5)), np.array([1.0, 2.0])), [0.8, 0.2])


def test_with_noise_the_loop_stops_soon_and_close_to_the_solution():
    exact = iterate(DmftLoop(bethe()))[0].records()["sigma"][0, 0, 0]
    loops = [iterate(DmftLoop(bethe()), 0.005, seed)[0] for seed in range(20)]
    assert all(loop.converged and len(loop.iterations) <= 12 for loop in loops)
    deviations = np.array([loop.records()["sigma"][0, 0, 0] - exact for loop in loops])
    assert np.sqrt(np.mean(np.abs(deviations) ** 2)) < 0.005


def test_the_densities_fix_mu_better_than_a_noisy_self_energy_could():
    doped = read_case(case(1, {"filling": 0.7}, lattice={"type": "bethe", "t": 0.5}) | {"beta": 10})
    exact = iterate(DmftLoop(doped), filling=0.7)[0]
    loops = [iterate(DmftLoop(doped), 0.04, seed, 0.7)[0] for seed in range(10)]
    assert all(loop.converged for loop in [exact, *loops])
    assert np.sqrt(np.mean([(loop.mu - exact.mu) ** 2 for loop in loops])) < 0.1 * 0.04


def test_the_effort_rises_until_a_tolerance_is_met():
    exact = iterate(DmftLoop(bethe()))[0].records()["sigma"][0, 0, 0]
    loop = iterate(DmftLoop(bethe(tolerance=0.01)), 0.1)[0]
    assert loop.converged
    assert loop.iterations[-1].effort > 16
    assert abs(loop.records()["sigma"][0, 0, 0] - exact) < 3 * 0.01


# The second noise stays above the limit even at the largest effort, in the mean of all remembered iterations.
@pytest.mark.parametrize(("noise", "iterations"), [(0.0, 2), (2.0, 10)])
def test_a_loop_cut_off_or_drowned_in_noise_says_so(noise, iterations):
    loop, line = iterate(DmftLoop(bethe(iterations=iterations)), noise)
    assert "NOT CONVERGED" in line
    assert loop.records()["unmet"] in line
    value, limit = map(float, re.findall(r"\d\.\d+e[-+]\d+", loop.records()["unmet"]))
    assert value > limit
    assert loop.records()["converged"] == 0
    assert len(loop.records()["iterations"]["residual"]) == iterations


@pytest.mark.parametrize("done", [0, 3])
def test_a_stored_loop_goes_on_bit_for_bit(tmp_path, done):
    found = read_case(case(1, {"filling": 1.0}, lattice={"type": "cubic", "t": 0.2}))
    loop, random = DmftLoop(found), np.random.default_rng(5)
    for _ in range(done):
        loop.update([Perturbative(loop.models()[0], 0.002, random)])
    with h5py.File(tmp_path / "loop.h5", "w") as file:
        write_records(file, loop.records())
        resumed = DmftLoop(found, read_records(file))
    np.testing.assert_equal(iterate(resumed, 0.002)[0].records(), iterate(loop, 0.002)[0].records())


def test_a_loop_stored_without_gaps_or_warnings_goes_on():
    loop = iterate(DmftLoop(bethe(iterations=2)))[0]
    older = {key: value for key, value in loop.records().items() if key not in ("gaps", "unmet", "warnings")}
    np.testing.assert_equal(iterate(DmftLoop(bethe(), older))[0].records(), iterate(DmftLoop(bethe()))[0].records())


def test_a_step_that_is_not_causal_is_mended_and_said():
    loop = DmftLoop(bethe())
    solution = Perturbative(loop.models()[0])
    solution.dynamic[1] = 3j
    assert "not causal" in loop.update([solution])
    assert "not causal" in loop.records()["warnings"]
    assert loop.records()["sigma"][1, 0, 0].imag == pytest.approx(-3)
    assert (loop.models()[0].bath.delta_iw(N)[:, 0, 0].imag < 0).all()
    assert iterate(loop)[0].converged
    assert not loop.records()["warnings"]


def test_a_search_for_mu_that_fails_is_said(monkeypatch):
    monkeypatch.setattr("ctqmc.dmft.embedding.MAX_SEARCH_STEPS", 0)
    keys = case(1, {"filling": 0.7}, lattice={"type": "bethe", "t": 0.5}, dmft={"bath_levels": 1, "iterations": 1})
    log = []
    result = run_exactly(keys, log=log.append)
    assert "the search for mu failed" in log[-1]
    assert any("the search for mu failed" in warning for warning in summary.warnings(result))


@pytest.mark.parametrize(("noise", "is_far"), [(0.005, False), (0.5, True)])
def test_sweeps_that_put_the_baths_of_the_bins_far_out_say_so(noise, is_far):
    loop, random = iterate(AveragedLoop(bethe()), 0.005)[0], np.random.default_rng(0)
    loop.start_round()
    for _ in range(12):
        loop.sweep([Perturbative(loop.models()[0], noise, random)], may_refuse=False)
    assert ("shift values" in loop.end_round(np.zeros((1, 32)))) == is_far


class SlowlyConverging(Perturbative):
    """Returns most of the error of its input, as a correlated metal does."""

    def __init__(self, loop, target, noise, random):
        super().__init__(loop.models()[0], noise, random)
        offset = loop.records()["next"]["sigma"][0, 0, 0] - target
        self.dynamic[0] = target + 0.7 * offset + noise * complex(*random.normal(size=2)) / np.sqrt(2) - self.static


def test_a_slow_drift_within_the_noise_is_followed_to_its_end():
    target = iterate(DmftLoop(bethe()))[0].records()["sigma"][0, 0, 0] - 0.3j
    deviations = []
    for seed in range(20):
        loop, random = DmftLoop(bethe()), np.random.default_rng(seed)
        while not loop.finished:
            loop.update([SlowlyConverging(loop, target, 0.01 / np.sqrt(loop.effort), random)])
        deviations.append(loop.records()["sigma"][0, 0, 0] - target)
    assert abs(np.mean(deviations)) < 0.005
