"""Broken symmetry: antiferromagnets, ferromagnets and orbital order."""

import numpy as np
import pytest
from support.cells import CHAIN, VERTEX, chain_case

import ctqmc
from ctqmc import ed
from ctqmc.case import read_case


def half_filled(lattice, beta=6.0, **impurity):
    keys = {"beta": beta, "impurity": {"orbitals": 1, "mu": 1.0, **impurity}, "lattice": lattice}
    return keys | {"interaction": {"type": "kanamori", "u": 2.0}, "dmft": {"bath_levels": 2}}


def moment(result):
    return result.density(0, spin="magnetic").value / 2


def neel_chain():
    """At a given mu: in a gap, a filling would let two loops rest at slightly different ones."""
    keys = chain_case(CHAIN, measure=VERTEX) | {
        "beta": 12.0,
        "impurity": {"orbitals": 1, "mu": 2.1},
        "interaction": {"type": "kanamori", "u": 4.0},
    }
    keys["lattice"] |= {"neel": True}
    keys["dmft"]["bath_levels"] = 1
    return keys


def test_the_neel_option_is_the_supercell_with_opposite_fields():
    keys = neel_chain()
    cell = chain_case(CHAIN, 2, measure=VERTEX) | {
        key: keys[key] for key in ("beta", "impurity", "interaction", "dmft")
    }
    cell["site"][0]["start_field"], cell["site"][1]["start_field"] = 0.3, -0.3
    assert "site 1: band 1; the same as site 0, with its spins flipped" in read_case(cell).notes
    neel, written = ed.run(keys), ed.run(cell)
    assert moment(neel) > 0.2
    assert (moment(neel), moment(neel.site(1))) == pytest.approx((moment(written), -moment(written)), abs=1e-5)
    assert neel.site(1).vertex((0, 0, 0, 0), 0, 1, 0).value == pytest.approx(neel.vertex((1, 1, 1, 1), 0, 1, 0).value)
    q = np.array([[0], [0.125], [0.5]])
    found = ctqmc.lattice_susceptibility(neel, q).value
    np.testing.assert_allclose(found, ctqmc.lattice_susceptibility(written, 2 * q).value / 2, atol=1e-4)


@pytest.mark.long
def test_chi_of_a_magnet_is_its_response_and_the_starting_field_leaves_no_trace():
    bethe = {"type": "bethe", "t": 0.5, "neel": True}
    result = ed.run(half_filled(bethe, 12.0) | {"measure": VERTEX})
    assert moment(ed.run(half_filled(bethe, 12.0, start_field=1.0))) == pytest.approx(moment(result), abs=1e-5)
    in_field = ed.run(half_filled(bethe, 12.0, field=0.002))
    assert len(in_field.correlators.others) == 1
    response = (moment(in_field) + moment(in_field.site(1))) / 0.002
    assert 2 * ctqmc.lattice_susceptibility(result, [0]).value == pytest.approx(response, rel=0.02)


@pytest.mark.parametrize("key", ["start_field", "start_levels"])
def test_a_start_breaks_the_symmetry_only_where_that_pays(key):
    """A half-filled band is no ferromagnet. Two orbitals that repel only each other order in turn."""
    keys = half_filled({"type": "bethe", "t": 0.2}, 2.0)
    if key == "start_field":
        keys["impurity"][key] = 0.5
        result = ed.run(keys)
        assert result.correlators.records["dmft"]["iterations"]["density"][0] @ [0.5, -0.5] > 0.2
        assert abs(moment(result)) < 1e-5
    else:
        keys["impurity"] = {"orbitals": 2, "filling": 2.0, key: [-0.2, 0.2]}
        keys |= {
            "interaction": {"type": "density", "u": 0.0, "u_prime": 2.0},
            "dmft": {"bath_levels": 1, "tolerance": 1e-3},
        }
        keys["lattice"]["neel"], keys["beta"] = True, 60.0
        result = ed.run(keys)
        assert "the same as site 0, with its orbitals rotated" in read_case(keys).notes[-1]
        assert result.density(0).value == pytest.approx(result.site(1).density(2).value)
        assert result.density(0).value > 0.75


@pytest.mark.long
def test_the_antiferromagnet_of_the_examples_has_the_published_moment(request):
    """DCore's tutorial has 0.2827."""
    found = ctqmc.run(request.config.rootpath / "examples" / "antiferromagnet.toml", steps=6e6).density(
        0, spin="magnetic"
    )
    assert abs(found.value / 2 - 0.2827) < 2 * found.error < 0.015


@pytest.mark.long
def test_the_moment_vanishes_where_chi_of_the_paramagnet_diverges():
    """In mean field both the square of the moment and 1 / chi pass smoothly through zero there."""
    square = {"type": "square", "t": 1.0, "k_points": 16}
    keys = {"impurity": {"orbitals": 1, "mu": 2.0}, "interaction": {"type": "kanamori", "u": 4.0}}
    keys["dmft"] = {"bath_levels": 3, "tolerance": 1e-5}
    boxes = VERTEX | {"three_leg": {"fermionic": 8, "bosonic": 4}, "four_leg": {"fermionic": 4, "bosonic": 0}}

    def squared_moment(temperature):
        return moment(ed.run(keys | {"beta": 1 / temperature, "lattice": square | {"neel": True}})) ** 2

    def inverse_chi(temperature):
        result = ed.run(keys | {"beta": 1 / temperature, "lattice": square, "measure": boxes})
        return 1 / ctqmc.lattice_susceptibility(result, (0.5, 0.5)).value.real

    def zero(function, temperatures):
        roots = np.polynomial.Polynomial.fit(temperatures, list(map(function, temperatures)), 2).roots()
        return roots[abs(roots - temperatures[0]).argmin()]

    from_below, from_above = zero(squared_moment, [0.22, 0.21, 0.2]), zero(inverse_chi, [0.24, 0.25, 0.26])
    assert 0.21 < from_above < 0.24
    assert from_below == pytest.approx(from_above, rel=0.03)
