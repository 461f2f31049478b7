"""Whatever is worked out in a sampling basis and turned back is what the user's basis gives directly."""

from dataclasses import replace

import numpy as np
import pytest

import ctqmc
import ctqmc.ed
from ctqmc.exchange.any_box import four_leg_plane
from ctqmc.postproc import Result, save
from ctqmc.postproc.data.rotation import leg_factors, rotate_back

N = np.arange(-2, 2)
QUESTIONS = {
    "two_leg": lambda r, c: r.two_leg("pp", c, N),
    "three_leg": lambda r, c: r.three_leg("ph_bar", c, N, 1),
    "four_leg": lambda r, c: r.four_leg(c, N, 0, 1),
    "k1": lambda r, c: r.k1("ph", c, [0, 40]),
    "k2": lambda r, c: r.k2("pp", c, [0, 40], 1),
    "vertex": lambda r, c: r.vertex(c, [0, 40], 1, 0, notation="pp"),
    "plane": lambda r, c: r.vertex(c, np.arange(-50, 50)[:, None], np.arange(-50, 50), 1),
    "sum": lambda r, c: r.susceptibility(c, 1, method="box"),
    "infinite sum": lambda r, c: r.susceptibility(c, 1, method="asymptotic"),
    "gamma": lambda r, c: ctqmc.irreducible_vertex(r, "ph", c, N, 0, 1, box=16),
    "chi(q)": lambda r, c: ctqmc.lattice_susceptibility(r, (0.25, 0), spin=None, component=c, box=16),
}


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    """One exact result, as it is and as if it had been sampled with complex spinors. That one has been a file."""
    box = {"fermionic": 3, "bosonic": 3}
    direct = ctqmc.ed.run(
        {
            "beta": 2.0,
            "impurity": {"orbitals": 1, "mu": 0.3, "field": 0.2},
            "interaction": {"type": "kanamori", "u": 2.0},
            "lattice": {"type": "square", "t": 0.25, "k_points": 4},
            "dmft": {"bath_levels": 1},
            "measure": {"two_leg": {"bosonic": 8}, "three_leg": box, "four_leg": box},
        }
    )
    basis, tables = np.array([[0.6, 0.8j], [0.8j, 0.6]]) * [1, np.exp(0.3j)], dict(direct.correlators.tables)
    for name in tables.keys() - {"density_matrix", "density_density"}:
        own = tables[name].component_map
        factors = leg_factors(name, own.known.ndim, basis.conj().T)
        tables[name] = replace(tables[name], sampled_map=rotate_back(own, factors, np.ones_like(own.known)))
    path = tmp_path_factory.mktemp("basis") / "rotated.h5"
    save(Result(replace(direct.correlators, tables=tables, basis=basis)), path)
    return direct, ctqmc.load(path)


@pytest.mark.parametrize("component", [(0, 0, 1, 1), (0, 1, 1, 0)])
@pytest.mark.parametrize("name", QUESTIONS)
def test_both_bases_agree(both, name, component):
    assert both[1].samples.sampled.one_particle.mixes_flavors
    direct, rotated = (QUESTIONS[name](result, component).value for result in both)
    # Tails are fitted with weights that depend on the basis.
    accuracy = 1e-3 if name in ("k2", "vertex", "plane", "infinite sum") else 1e-6
    assert rotated == pytest.approx(direct, abs=accuracy * abs(direct).max())


def test_exports_agree(both):
    direct, rotated = (four_leg_plane(result, (0, 0, 0, 0), "magnetic", np.arange(-6, 6), 1) for result in both)
    assert rotated == pytest.approx(direct, abs=1e-3 * abs(direct).max())


def test_what_the_users_charges_forbid_is_an_exact_zero(both):
    assert both[1].vertex((0, 0, 0, 1), 0, 0, 0).value == both[1].k1("ph", (0, 1, 0, 1), 0).value == 0
