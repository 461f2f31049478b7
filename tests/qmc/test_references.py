"""Whole runs against the exact values in reference/, and the honesty of their error bars."""

import json

import h5py
import numpy as np
import pytest
from support.raw_tables import case, hubbard

import ctqmc
import ctqmc.ed


@pytest.mark.parametrize(
    "name",
    [
        "atom",
        "hubbard",
        "two_orbital",
        "three_orbital",
        pytest.param("off_diagonal", marks=pytest.mark.long),
        "complex",
    ],
)
def test_reference_case(name, reference):
    result = ctqmc.run(reference / f"{name}.toml", steps=4_000_000, seed=1)
    pulls = []
    for method, arguments, options, real, imag in json.loads((reference / f"{name}.json").read_text()):
        found = getattr(result, method)(*(tuple(a) if isinstance(a, list) else a for a in arguments), **options)
        deviation = abs(found.value - complex(real, imag))
        assert deviation <= 5 * found.error + 1e-7, (method, arguments, options)
        if found.error > 1e-8:
            pulls.append(deviation / found.error)
    assert 0.6 < np.sqrt(np.mean(np.square(pulls))) < 1.4


@pytest.mark.long
def test_scatter_over_seeds_matches_the_errors():
    source = hubbard(measure={"three_leg": {"fermionic": 4, "bosonic": 3}, "four_leg": {"fermionic": 3, "bosonic": 2}})
    n, m = np.arange(-3, 3), np.arange(3)
    estimates = {"Sigma": [], "K2": [], "F": []}
    for seed in range(20):
        result = ctqmc.run(source, steps=500_000, seed=seed)
        estimates["Sigma"].append(result.self_energy((0, 0), np.arange(20)))
        estimates["K2"].append(result.k2("ph", (0, 0, 1, 1), n[:, None], m))
        estimates["F"].append(result.vertex((0, 0, 1, 1), n[:, None, None], n[:, None], m, part="measured"))
    for name, found in estimates.items():
        scatter = np.var([estimate.value for estimate in found], axis=0, ddof=1)
        reported = np.mean([estimate.error**2 for estimate in found], axis=0)
        assert np.sqrt(np.mean(scatter / reported)) == pytest.approx(1, abs=0.25), name


@pytest.mark.long
def test_a_bath_of_rank_one(external_data):
    impurity = {"orbitals": 2, "mu": 0.0, "levels": [[0.0, -0.2], [-0.2, 0.1]]}
    bath = {"energies": [0.27, -0.4], "hoppings": [[1.0, 1.0], [1.0, 1.0]]}
    for rotate in (True, False):
        result = ctqmc.run(case(5.0, impurity, {"u": 1.0, "j": 0.2}, bath, {}, rotate_basis=rotate), steps=1_000_000)
        with h5py.File(external_data / "triqs_dimer_exact.h5") as file:
            exact = file["G/up/data"][()] @ [1, 1j]
        for a, b in np.ndindex(2, 2):
            found = result.green((2 * a, 2 * b), np.arange(-50, 50))
            assert (np.abs(found.value - exact[:, a, b]) < 4.5 * found.error).all()
            assert found.error.max() < 0.03


@pytest.mark.long
def test_a_d_shell_with_a_bath_on_one_orbital():
    bath = {"energies": [0.1], "hoppings": [[0.0, 0.8, 0.0, 0.0, 0.0]]}
    measure = {"two_leg": {"bosonic": 1}, "three_leg": {"fermionic": 1, "bosonic": 1}, "components": [[2, 2, 3, 3]]}
    source = case(2.0, {"orbitals": 5, "mu": 3.0}, {"type": "slater", "u": 2.0, "j": 0.4}, bath, measure)
    sampled, exact = ctqmc.run(source, steps=1_500_000), ctqmc.ed.run(source)
    queries = [("green", (i, i), np.arange(4)) for i in (0, 2, 4)]
    queries += [("k1", channel, (2, 2, 3, 3), np.arange(2)) for channel in ("ph", "pp", "ph_bar")]
    queries += [("k2", channel, (2, 2, 3, 3), 0, np.arange(2)) for channel in ("ph", "pp", "ph_bar")]
    for method, *arguments in queries:
        found, expected = (getattr(result, method)(*arguments) for result in (sampled, exact))
        assert (np.abs(found.value - expected.value) < 4.5 * found.error).all(), (method, arguments)
        assert found.error.max() < 0.5 * np.abs(expected.value).max(), (method, arguments)
