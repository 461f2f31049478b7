"""Small cases and input files for the tests of the readers."""

import itertools

import numpy as np
import pytest

from ctqmc.case import read_case
from ctqmc.impurity.bath import DiscreteBath
from ctqmc.postproc.base.errors import InputError

BETA = 5.0
TAU = np.linspace(0, BETA, 201)
N = np.arange(100)
NU = (2 * N + 1) * np.pi / BETA


def case(orbitals=1, impurity=None, **tables):
    impurity = {"orbitals": orbitals} | (impurity if impurity is not None else {"mu": 0.5})
    return {"beta": BETA, "impurity": impurity, "interaction": {"type": "kanamori", "u": 2.0, "j": 0.3}} | tables


def refusal(source):
    with pytest.raises(InputError) as caught:
        read_case(source)
    assert "\n" not in str(caught.value).partition("\n[[site]]\n")[0]
    return str(caught.value)


def random_bath(flavors, seed=0, *, complex_hoppings=True, beta=BETA):
    random = np.random.default_rng(seed)
    real, imaginary = 0.3 * random.normal(size=(2, 7, flavors))
    return DiscreteBath(beta, random.uniform(-2, 2, 7), real + 1j * complex_hoppings * imaginary)


def table_text(grid, values):
    columns = np.ascontiguousarray(values).reshape(len(grid), -1).view(float)
    return "".join(" ".join(f"{x:.13e}" for x in row) + "\n" for row in np.column_stack([grid, columns]))


def hk_text(k_points, hamiltonians, header=None):
    size = hamiltonians.shape[1]
    rows = [header or f"{len(k_points)} {size} {size}"]
    for k, matrix in zip(k_points, hamiltonians.astype(complex), strict=True):
        rows.append(" ".join(f"{x:.8f}" for x in k))
        rows.extend(" ".join(f"{x:.12e}" for x in row) for row in np.ascontiguousarray(matrix).view(float))
    return "\n".join(rows) + "\n"


def hr_text(vectors, hoppings, digits=12):
    """With the degeneracy 2 on every vector but the origin."""
    size = hoppings.shape[1]
    degeneracies = [1 + int(any(vector)) for vector in vectors]
    rows = ["written on 1Jan2020 at 10:00:00", str(size), str(len(vectors))]
    rows += [" ".join(map(str, degeneracies[start : start + 15])) for start in range(0, len(vectors), 15)]
    for (x, y, z), matrix, degeneracy in zip(vectors, hoppings, degeneracies, strict=True):
        for n, m in np.ndindex(size, size):
            value = complex(degeneracy * matrix[m, n])
            rows.append(f"{x} {y} {z} {m + 1} {n + 1} {value.real:.{digits}f} {value.imag:.{digits}f}")
    return "\n".join(rows) + "\n"


def random_hoppings(size, seed=0):
    """Rows of [lattice] hoppings with no symmetry at all."""
    random = np.random.default_rng(seed)
    return [
        [*vector, a, b, complex(*0.15 * random.normal(size=2))]
        for vector in ((1, 0, 0), (0, 1, 0), (1, -1, 0))
        for a, b in np.ndindex(size, size)
    ]


def tb_text(vectors, hoppings):
    """With the degeneracies of `hr_text`, and a position operator that means nothing."""
    size, rows = hoppings.shape[1], hr_text(vectors, hoppings).splitlines()
    start = len(rows) - hoppings.size
    lines = [rows[0], "3.8 0.0 0.0", "0.0 3.8 0.0", "0.0 0.0 6.5", *rows[1:start]]
    for is_position in (False, True):
        for place, words in enumerate(map(str.split, rows[start:])):
            lines += ["", " ".join(words[:3])] * (place % size**2 == 0)
            lines.append(" ".join(words[3:5] + (["0.1E+00"] * 6 if is_position else words[5:])))
    return "\n".join(lines) + "\n"


def wsvec_text(vectors, size):
    """H_01(R) is shared with R + (0, 0, 3), and H_10(R) with R - (0, 0, 3)."""
    lines = ["## written on  1Jan2020 at 10:00:00  with use_ws_distance=.true."]
    for (x, y, z), (m, n) in itertools.product(vectors, np.ndindex(size, size)):
        lines += [f"{x} {y} {z} {m + 1} {n + 1}", *(["2", f"0 0 {3 * (n - m)}"] if m + n == 1 else ["1"]), "0 0 0"]
    return "\n".join(lines) + "\n"


def dft_tools_text(hamiltonians, *, pairs=False, triangle=False, weights=(), shells=None):
    size = hamiltonians.shape[1]
    shells = [f"{atom} {atom} 2 {count}" for atom, count in enumerate(shells or [size], start=1)]
    lines = [str(len(hamiltonians)), "1.5", str(len(shells)), *shells, "1", f"{shells[0]} 0 0", f"1 {size}"]
    lines += [f"{weight:.3f}" for weight in weights]
    for matrix in hamiltonians.astype(complex):
        rows = [row[place * triangle :] for place, row in enumerate(matrix)]
        parts = [row.copy().view(float) for row in rows] if pairs else [*map(np.real, rows), *map(np.imag, rows)]
        lines += [" ".join(f"{x:.12e}" for x in part) for part in parts]
    return "\n".join(lines) + "\n"


def alps_text(values):
    return "".join(f"{t} {i} {j} {x.real:.13e} {x.imag:.13e}\n" for (t, i, j), x in np.ndenumerate(values))


def win_text(projections, functions, extra=""):
    return (
        f"num_wann = {functions} ! of the d shell\n{extra}\nbegin atoms_frac\nV 0.5 0.5 0.5\nO 0.0 0.5 0.5\n"
        f"O 0.5 0.0 0.5\nend atoms_frac\nbegin projections\n{projections}\nend projections\n"
    )
