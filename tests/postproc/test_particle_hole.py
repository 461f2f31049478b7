"""Particle-hole symmetry: where it is found, that exact values have it, and what it does to sampled ones."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from support.raw_tables import SMALL_BOXES, case

import ctqmc
import ctqmc.ed

EVEN_BATH = {"energies": [-0.5, 0.5], "hoppings": [[0.5], [0.5]]}
ONE_LEVEL_EACH = {"energies": [0.0, 0.0], "hoppings": [[0.7, 0.0], [0.0, 0.5]]}
HUBBARD = case(4.0, {"orbitals": 1, "mu": 1.0}, {"u": 2.0}, EVEN_BATH)
KANAMORI = case(3.0, {"orbitals": 2, "mu": 2.0}, {"u": 2.0, "j": 0.4}, ONE_LEVEL_EACH)
HOPPING = KANAMORI | {"impurity": {"orbitals": 2, "mu": 2.0, "levels": [[0.0, 0.3], [0.3, 0.0]]}}
N = np.arange(-1, 1)


def using_it(result, flag):
    records = result.correlators.records
    records = records | {"run": records.get("run", {}) | {"uses_particle_hole": flag}}
    return ctqmc.Result(replace(result.correlators, records=records))


def quantities(result):
    flavors = range(result.correlators.flavors)
    found = [result.self_energy(ij, [0, 1, 500]) for ij in itertools.product(flavors, repeat=2)]
    for ijkl in itertools.product(flavors, repeat=4):
        found += [result.k1(channel, ijkl, [0, 1]) for channel in ("ph", "pp")]
        found += [result.k2(channel, ijkl, N[:, None], [0, 1]) for channel in ("ph", "pp")]
        found.append(result.vertex(ijkl, N[:, None, None], N[:, None], [0, 1], part="measured"))
    return [np.concatenate([np.ravel(getattr(one, part)) for one in found]) for part in ("value", "error")]


@pytest.mark.parametrize(("source", "opposite_signs"), [(HUBBARD, False), (KANAMORI, False), (HOPPING, True)])
def test_exact_values_have_it(source, opposite_signs):
    exact = ctqmc.ed.run(source)
    projected = using_it(exact, 1)
    assert (np.ptp(projected.samples.one_particle.particle_hole.signs) > 0) == opposite_signs
    assert quantities(projected)[0] == pytest.approx(quantities(exact)[0], abs=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        {"impurity": {"orbitals": 1, "mu": 1.000001}},
        {"impurity": {"orbitals": 1, "mu": 1.0, "field": 0.01}},
        {"bath": EVEN_BATH | {"energies": [-0.5, 0.5001]}},
        {"impurity": {"orbitals": 1, "mu": 1.0, "levels": [[0.0, "0.2j"], ["-0.2j", 0.0]]}},
    ],
)
def test_it_is_not_found_where_it_is_broken_or_the_model_is_complex(change):
    assert using_it(ctqmc.ed.run(HUBBARD | change | {"measure": {}}), 1).samples.one_particle.particle_hole is None


@pytest.mark.parametrize("source", [HUBBARD, HOPPING | {"run": {"rotate_basis": False}}])
def test_sampled_values_lose_noise_and_stay_exact_within_errors(source):
    result = ctqmc.run(source, steps=2_000_000, seed=1)
    (values, errors), plain_errors = quantities(result), quantities(using_it(result, 0))[1]
    noisy = errors > 1e-7
    pulls = abs(values - quantities(ctqmc.ed.run(source))[0])[noisy] / errors[noisy]
    assert pulls.max() < 5
    assert 0.6 < np.sqrt(np.mean(pulls**2)) < 1.4
    assert np.mean(errors[noisy] / plain_errors[noisy]) < 0.9


def test_symmetry_can_be_switched_off():
    result = ctqmc.run(HUBBARD | {"measure": SMALL_BOXES | {"symmetry": False}}, steps=100_000, seed=1)
    assert abs(result.self_energy((0, 0), 0).value.real - 1) > 1e-6


@pytest.mark.parametrize("impurity", [{"mu": 1.0}, {"filling": 1.0}])
def test_the_dmft_loop_keeps_it(impurity):
    source = case(4.0, {"orbitals": 1, **impurity}, {"u": 2.0}, measure={}) | {"lattice": {"type": "square", "t": 0.5}}
    sigma = ctqmc.run(source, steps=300_000, seed=1).self_energy((0, 0), range(4))
    assert sigma.value.real == pytest.approx(1.0, abs=1e-7)
    assert (sigma.value.imag < -3 * sigma.error).all()


@pytest.mark.long
def test_rounding_does_not_grow_over_the_sweeps_of_a_cold_loop(monkeypatch):
    monkeypatch.setattr("ctqmc.job.budget.FEWEST_SWEEPS", 48)  # in fewer, it would not grow enough to show
    source = case(20.0, {"orbitals": 1, "filling": 1.0}, {"u": 2.2}, measure={})
    result = ctqmc.run(source | {"lattice": {"type": "bethe", "t": 0.5}}, steps=500_000, seed=4)
    assert result.correlators.records["dmft"]["sweeps"] >= 48
    assert result.chemical_potential().value == pytest.approx(1.1, abs=1e-13)
