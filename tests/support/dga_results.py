"""Small DMFT solutions for the tests of DΓA."""

from functools import cache

from ctqmc import ed

MEASURE = {
    "two_leg": {"bosonic": 16},
    "three_leg": {"fermionic": 5, "bosonic": 5},
    "four_leg": {"fermionic": 2, "bosonic": 1},
}
HOPPINGS = {
    "square": [[1, 0, 0, 0, 0, -1.0], [0, 1, 0, 0, 0, -1.0]],
    "frustrated": [[1, 0, 0, 0, 0, -1.0], [0, 1, 0, 0, 0, -1.0], [1, 1, 0, 0, 0, 0.25], [1, -1, 0, 0, 0, 0.25]],
    # The orbitals xz and yz: a rotation exchanges them, and a mirror changes the sign of one.
    "two orbitals": [
        *([1, 0, 0, a, a, t] for a, t in enumerate((-0.7, -0.2))),
        *([0, 1, 0, a, a, t] for a, t in enumerate((-0.2, -0.7))),
        *([1, y, 0, a, 1 - a, 0.2 * y] for a in (0, 1) for y in (1, -1)),
    ],
    # Two orbitals that mix on one site, with no inversion symmetry.
    "mixing": [[1, 0, 0, 0, 0, -0.6], [1, 0, 0, 1, 1, 0.3], [1, 0, 0, 0, 1, 0.35], [0, 0, 0, 0, 1, 0.1]],
}


def case(name, u, beta=2.0, side=6, levels=2, **impurity):
    orbitals = 1 + max(row[3] for row in HOPPINGS[name])
    return {
        "beta": beta,
        "impurity": {"orbitals": orbitals, "mu": 0.4 * u - 0.5} | impurity,
        "interaction": {"type": "kanamori", "u": u, "j": 0.2 * u * (orbitals - 1)},
        "lattice": {"type": "hoppings", "k_points": side, "hoppings": HOPPINGS[name]},
        "dmft": {"bath_levels": levels},
        "measure": MEASURE,
    }


@cache
def solved(*arguments, **options):
    return ed.run(case(*arguments, **options))
