"""Small cells with several sites, as dictionaries."""

import numpy as np

VERTEX = {
    "two_leg": {"bosonic": 6},
    "three_leg": {"fermionic": 4, "bosonic": 2},
    "four_leg": {"fermionic": 3, "bosonic": 1},
}
# H(R) of a chain whose second neighbours break particle-hole symmetry, for one orbital and for two that mix.
CHAIN = {0: np.array([[0.1]]), 1: np.array([[-0.5]]), 2: np.array([[0.12]])}
MIXED_CHAIN = {0: np.array([[0.0, 0.1], [0.1, 0.3]]), 1: np.array([[-0.5, 0.07], [0.07, 0.3]])}


def supercell(chain, length, rotations=None):
    """Rows of `hoppings` for a cell of so many sites. Site s may have the orbitals rotations[s] d."""
    size = len(chain[0])
    rotations = rotations or [np.eye(size)] * length
    both = chain | {-step: matrix.conj().T for step, matrix in chain.items()}
    rows = []
    for site in range(length):
        for step, matrix in both.items():
            cell, other = divmod(site + step, length)
            for (a, b), value in np.ndenumerate(rotations[site] @ matrix @ rotations[other].conj().T):
                rows.append([cell, 0, 0, size * site + a, size * other + b, float(value)])
    return rows


def chain_case(chain=CHAIN, length=1, rotations=None, filling=0.8, measure=None, **dmft):
    size = len(chain[0])
    keys = {
        "beta": 3.0,
        "impurity": {"orbitals": size, "filling": filling * size * length},
        "interaction": {"type": "kanamori", "u": 1.5, "j": 0.2},
        "lattice": {"type": "hoppings", "hoppings": supercell(chain, length, rotations), "k_points": 24 // length},
        "dmft": {"bath_levels": 2 if size == 1 else 1, **dmft},
        "measure": measure or {},
    }
    sites = [{"bands": list(range(size * s, size * s + size)), "position": [s / length]} for s in range(length)]
    return keys | ({"site": sites} if length > 1 else {})


def copper_oxide(measure=None, **impurity):
    """d, p_x and p_y."""
    rows = [[0, 0, 0, 1, 1, -1.0], [0, 0, 0, 2, 2, -1.0]]
    rows += [[0, 0, 0, 0, 1, 0.6], [-1, 0, 0, 0, 1, -0.6], [0, 0, 0, 0, 2, -0.6], [0, -1, 0, 0, 2, 0.6]]
    rows += [[0, 0, 0, 1, 2, -0.2], [1, 0, 0, 1, 2, 0.2], [0, -1, 0, 1, 2, 0.2], [1, -1, 0, 1, 2, -0.2]]
    return {
        "beta": 3.0,
        "impurity": impurity or {"filling": 4.8},
        "interaction": {"type": "kanamori", "u": 2.5},
        "lattice": {"type": "hoppings", "hoppings": rows, "k_points": 12},
        "site": [{"bands": [0]}],
        "dmft": {"bath_levels": 3},
        "measure": measure or {},
    }


def turned(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
