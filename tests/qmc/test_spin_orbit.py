"""The basis of complex harmonics, and shells with spin-orbit coupling against exact diagonalization."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from support.raw_tables import assert_within_errors, sample_and_compare
from support.shells import BOXES, Exact, compare, d_shell, d_shell_with_moments, quantities, t2g_shell

import ctqmc
import ctqmc.ed
from ctqmc.case import read_case
from ctqmc.impurity.continuous_symmetry import mean_over_rotations
from ctqmc.impurity.symmetry import Symmetry
from ctqmc.job import state
from ctqmc.qmc.harmonics import complex_harmonics
from ctqmc.qmc.plan import Plan, Setting


def changed(source, **impurity):
    return source | {"impurity": source["impurity"] | impurity}


def atom(**impurity):
    return {key: value for key, value in changed(d_shell(beta=2.0), **impurity).items() if key != "bath"}


@pytest.mark.parametrize(
    ("source", "largest"),
    [
        pytest.param(d_shell(), 37, id="d"),
        pytest.param(d_shell(spin_orbit=0), 16, id="d, no coupling"),
        pytest.param(atom(orbital_names="wannier90"), 37, id="d, another order"),
        pytest.param(atom(levels=[0, 0, 1, 0, 1]), 64, id="d, cubic"),
        pytest.param(t2g_shell(), 5, id="t2g about z"),
        pytest.param(t2g_shell(names=("xy", "xz", "yz")), 5, id="t2g about x"),
        pytest.param(t2g_shell(names=("xy", "yz", "xz")), 5, id="t2g about y"),
        pytest.param(changed(t2g_shell(), levels=[0, 0.1, 0.3]), 10, id="t2g, orthorhombic"),
    ],
)
def test_harmonics_are_real_with_small_blocks_and_keep_time_reversal(source, largest):
    """The sizes count the states of one N and J_z, in a cubic field modulo 4; without coupling, of one L_z and S_z."""
    model = read_case(source).model()
    rotation = complex_harmonics(model)
    plan = Plan(Setting(model, None, rotation))
    assert rotation @ rotation.conj().T == pytest.approx(np.eye(model.flavors))
    assert (plan.eigenbasis.dimensions.max(), plan.problem.local.elements.dtype) == (largest, float)
    assert any(
        (relabeling.flavors % 2 != np.arange(model.flavors) % 2).all() for relabeling in plan.symmetry.relabelings
    )


@pytest.mark.parametrize(("impurity", "independent"), [({"spin_orbit": 0}, 1), ({}, 2)])
def test_the_mean_over_rotations_keeps_the_exact_g(impurity, independent):
    source = atom(**impurity)
    mean = mean_over_rotations(Symmetry(read_case(source).model()), np.zeros(10))
    green = ctqmc.ed.run(source).samples.green_matrix(0)[0].ravel()
    assert mean @ green == pytest.approx(green, abs=1e-12)
    assert np.trace(mean) == pytest.approx(independent)


def test_an_unequal_shift_allows_no_mean():
    symmetry = Symmetry(read_case(atom(spin_orbit=0)).model())
    assert mean_over_rotations(symmetry, np.repeat(np.arange(5.0), 2)) is None


def test_rounding_in_a_bath_with_particle_hole_symmetry_breaks_nothing():
    bath = {"energies": [-1.0, 0.0, 1.0] * 5, "hoppings": np.kron(np.eye(5), [[0.3], [0.2], [0.3]]).tolist()}
    model = read_case(d_shell(spin_orbit=0) | {"bath": bath}).model()
    assert np.trace(Plan(Setting(model, None, complex_harmonics(model))).mean_over_rotations) == pytest.approx(1)


def small_t2g(**measure):
    """Only xy has a bath, so that the user's basis is quick to diagonalize."""
    return t2g_shell(beta=2.0, **measure) | {"bath": {"energies": [-0.1], "hoppings": [[0, 0, 0.8]]}}


@pytest.mark.parametrize("symmetry", [True, pytest.param(False, marks=pytest.mark.long)])
def test_the_tables_of_a_t2g_shell(symmetry):
    assert_within_errors(sample_and_compare(small_t2g(two_leg={"bosonic": 1}, symmetry=symmetry), 2_000_000), 100)


def test_a_spherical_shell_whose_g_is_averaged():
    source = changed(t2g_shell(beta=2.0), levels=[0, 0, 0]) | {"bath": {"energies": [0.1] * 3}}
    source["bath"]["hoppings"] = (0.6 * np.eye(3)).tolist()
    sampled = ctqmc.run(source, steps=1_000_000, seed=1)
    assert sampled.green((0, 0), 0).value == pytest.approx(sampled.green((5, 5), 0).value, abs=1e-12)
    assert_agree(quantities(sampled, ()), quantities(Exact(source, [(0, 1)], [2]), ()), 0.05)


def test_occupations_and_the_density_matrix_of_a_d_shell():
    source = d_shell(beta=2.0, spin_orbit=0, two_leg={"bosonic": 1}, components=[[4, 4, 5, 5], [4, 4, 4, 4]])
    found = sample_and_compare(source, 1_500_000)
    assert len(found["two_leg_ph_segments"]) >= 12
    assert len(found.pop("density_matrix")) > 1000
    assert_within_errors(found, 100)


def test_occupations_with_large_blocks_in_the_users_basis():
    source = small_t2g(two_leg={"bosonic": 1}, components=[[4, 4, 5, 5], [0, 0, 4, 4]]) | {
        "run": {"rotate_basis": False}
    }
    found = sample_and_compare(source, 600_000)
    assert len(found["two_leg_ph_segments"]) >= 6
    assert_within_errors(found, 100)


@pytest.mark.parametrize("layout", [{"has_old_layout": True}, {"counts_in_any_basis": False}], ids=["rotated", "own"])
def test_a_run_that_began_with_the_old_layout_goes_on_with_it(layout, tmp_path, monkeypatch):
    source = small_t2g(two_leg={"bosonic": 1}) | {"run": {"rotate_basis": "has_old_layout" in layout}}
    choose = state.choose_setting
    with monkeypatch.context() as patch:
        patch.setattr(state, "choose_setting", lambda *a, **k: replace(choose(*a, **k), **layout))
        old = ctqmc.run(source, tmp_path / "old.h5", steps=100_000)
    new = ctqmc.run(source, tmp_path / "old.h5", steps=100_000, resume=True)
    assert "two_leg_ph_segments" not in new.correlators.tables
    assert new.correlators.records["run"]["steps"] > old.correlators.records["run"]["steps"]


def test_the_plain_arrays_of_the_file_are_in_the_users_basis(tmp_path):
    result = ctqmc.run(small_t2g(two_leg={"bosonic": 1}, components=[[0, 0, 1, 1]]), tmp_path / "t2g.h5", steps=200_000)
    with h5py.File(tmp_path / "t2g.h5") as file:
        k1 = file["results/k1_ph"]
        terms = zip(k1["terms"][()], k1["factors"][()], strict=True)
        found = sum(factor * k1["value"][r] for (*abcd, r), factor in terms if abcd == [1, 1, 0, 0])
    assert found == pytest.approx(result.k1("ph", (1, 1, 0, 0), [-1, 0, 1]).value)


@pytest.mark.long
@pytest.mark.parametrize(
    ("shell", "pairs", "components"),
    [
        (t2g_shell, [(0, 1)], [(0, 0, 1, 1), (4, 4, 5, 5), (0, 1, 5, 4)]),
        (d_shell_with_moments, [(1, 3), (0, 4)], [(4, 4, 5, 5), (0, 0, 4, 4)]),
    ],
    ids=["t2g", "d"],
)
def test_the_vertex_of_twelve_spin_orbitals(shell, pairs, components):
    source = shell(**BOXES, components=[*map(list, components)])
    exact = quantities(Exact(source, pairs, [2]), components)
    assert_agree(quantities(ctqmc.run(source, steps=200_000_000, seed=1), components), exact, 0.5)


def assert_agree(sampled, exact, precision):
    for name, (pulls, error) in compare(sampled, exact).items():
        assert pulls.max() < 5, name
        assert error < precision, name
