"""Whole runs against the exact values in reference/, and the honesty of their error bars."""

import json

import numpy as np
import pytest
from raw_tables import hubbard

import ctqmc


@pytest.mark.parametrize("name", ["atom", "hubbard", "two_orbital", "three_orbital", "off_diagonal", "complex"])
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
