"""Shells with spin-orbit coupling whose bath is small enough for exact diagonalization."""

from dataclasses import replace
from itertools import product

import numpy as np

from ctqmc.case import read_case
from ctqmc.ed import solve
from ctqmc.impurity.model import Model
from ctqmc.postproc import Estimate, Result

BOXES = {
    "two_leg": {"bosonic": 2},
    "three_leg": {"fermionic": 1, "bosonic": 1},
    "four_leg": {"fermionic": 1, "bosonic": 0},
}


def d_shell(beta=10.0, spin_orbit=0.3, **measure):
    """Between two and three electrons, with a bath level on z2."""
    hoppings = [[0.0, 0.0, 0.6, 0.0, 0.0]]
    return {
        "beta": beta,
        "impurity": {"orbitals": 5, "mu": 1.3, "spin_orbit": spin_orbit},
        "interaction": {"type": "slater", "u": 1.0, "j": 0.2},
        "bath": {"energies": [0.1], "hoppings": hoppings},
        "measure": measure,
    }


def d_shell_with_moments(**measure):
    """Two electrons, nearly one of them in the orbital with the bath. Its K2 and F are larger than U."""
    source = d_shell(**measure) | {"interaction": {"type": "slater", "u": 2.0, "j": 0.3}}
    source["impurity"] |= {"mu": 2.2, "levels": [0, 0, -0.5, 0, 0]}
    source["bath"]["hoppings"] = [[0, 0, 0.4, 0, 0]]
    return source


def t2g_shell(beta=10.0, names=("xz", "yz", "xy"), **measure):
    """Tetragonal about the axis of its last orbital, with a bath level on each."""
    return {
        "beta": beta,
        "impurity": {"orbitals": 3, "mu": 1.8, "levels": [0, 0, -0.1], "spin_orbit": 0.3, "orbital_names": [*names]},
        "interaction": {"type": "kanamori", "u": 1.5, "j": 0.25},
        "bath": {"energies": [0.1, 0.1, -0.1], "hoppings": np.diag([0.4, 0.4, 0.5]).tolist()},
        "measure": measure,
    }


class Exact:
    """Exact diagonalization in complex harmonics, where it is quick. It shares no rotation with the sampler.

    `pairs` are the orbitals that become (a +- i b) / sqrt 2, and `imaginary` those that get a factor i.
    """

    def __init__(self, source, pairs, imaginary):
        case = read_case(source)
        model, vectors = case.model(), np.eye(case.flavors // 2, dtype=complex)
        for pair in pairs:
            vectors[np.ix_(pair, pair)] = np.array([[1, 1], [1j, -1j]]) / np.sqrt(2)
        vectors[:, imaginary] *= 1j
        w = self._w = np.kron(vectors, np.diag([1, 0])) + np.kron(vectors.conj(), np.diag([0, 1]))
        tensor = np.einsum("ia,jb,ijkl,kc,ld->abcd", w.conj(), w.conj(), model.interaction, w, w, optimize=True)
        levels, tensor = (np.real_if_close(array.round(14)) for array in (w.conj().T @ model.levels @ w, tensor))
        delta = model.bath.delta_iw(np.arange(3))
        assert np.allclose(w.conj().T @ delta @ w, delta), "the bath has to be the same for paired orbitals"
        wanted = [own for abcd in case.measure.components or () for _, own in self._terms(abcd)]
        measure = replace(case.measure, components=tuple(wanted) or None)
        self._result = Result(solve(Model(model.beta, levels, tensor, model.bath), measure))
        self.flavors = case.flavors

    def _terms(self, component):
        rows = [self._w[flavor].conj() if leg % 2 else self._w[flavor] for leg, flavor in enumerate(component)]
        for own in product(*map(np.flatnonzero, rows)):
            yield np.prod([row[a] for row, a in zip(rows, own, strict=True)]), tuple(map(int, own))

    def _summed(self, method, component):
        value = np.asarray(sum(factor * method(own).value for factor, own in self._terms(component)))
        return Estimate(value, lambda: np.zeros(value.shape))

    def green(self, ij, n):
        return self._summed(lambda own: self._result.green(own, n), ij)

    def self_energy(self, ij, n):
        return self._summed(lambda own: self._result.self_energy(own, n), ij)

    def occupation_matrix(self):
        value = self._w.conj() @ self._result.occupation_matrix().value @ self._w.T
        return Estimate(value, lambda: np.zeros(value.shape))

    def k1(self, channel, abcd, m):
        return self._summed(lambda own: self._result.k1(channel, own, m), abcd)

    def k2(self, channel, abcd, n, m):
        return self._summed(lambda own: self._result.k2(channel, own, n, m), abcd)

    def vertex(self, abcd, *indices, part):
        return self._summed(lambda own: self._result.vertex(own, *indices, part=part), abcd)


def quantities(result, components):
    """{name: estimates} at the lowest frequencies. G and Sigma come with all their entries."""
    n, pairs = np.arange(-1, 1), list(np.ndindex(result.flavors, result.flavors))
    found = {
        "G": [result.green(ij, n) for ij in pairs],
        "Sigma": [result.self_energy(ij, n) for ij in pairs],
        "density": [result.occupation_matrix()],
    }
    for channel in ("ph", "pp") if components else ():
        found[f"K1 {channel}"] = [result.k1(channel, abcd, [0, 1]) for abcd in components]
        found[f"K2 {channel}"] = [result.k2(channel, abcd, n[:, None], [0, 1]) for abcd in components]
    if components:
        found["F"] = [result.vertex(abcd, n[:, None], n, 0, part="measured") for abcd in components]
    return found


def compare(sampled, exact):
    """{name: (the deviations in errors, the largest error over the largest value)}, of two `quantities`."""
    found = {}
    for name in sampled:
        (values, errors), (truth, own) = (
            [np.concatenate([np.ravel(getattr(one, part)) for one in side[name]]) for part in ("value", "error")]
            for side in (sampled, exact)
        )
        errors = np.hypot(errors, own)
        seen = (errors > 1e-9) | (abs(values - truth) > 1e-7)
        found[name] = (abs(values - truth) / (errors + 1e-9))[seen], errors.max() / abs(truth).max()
    return found
