"""The impurity's Fock space, its blocks, and operators as matrices between them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..impurity.model import Model
from ..impurity.symmetry import without_rounding_noise
from ..kernels.problem import LocalSpace
from ..postproc.base.arrays import Array, Component, occupations_of
from ..postproc.data.spaces import Operator

Matrix: TypeAlias = "sparse.csr_array[Any, tuple[int, int]]"

_NEGLIGIBLE = 1e-12


class FockSpace:
    """Sparse operators on states whose bit i is the occupation of flavor i. `shift` is diagonal, one per flavor."""

    def __init__(self, model: Model, shift: Array, like: FockSpace | None = None) -> None:
        """A space `like` this one, in its interaction and shift, lends its operators."""
        self.flavors = model.flavors
        self.size = 1 << self.flavors
        self.occupations = occupations_of(self.flavors)
        self._shift = shift
        self._operators: dict[Operator, Matrix] = like._operators if like else {}
        singles = [self.operator("d", (flavor,)) for flavor in range(self.flavors)]
        i, j = np.triu_indices(self.flavors, 1)
        pairs = [singles[b] @ singles[a] for a, b in zip(i, j, strict=True)]
        interaction = without_rounding_noise(model.interaction)[i[:, None], j[:, None], i, j]
        self._interaction = self._quadratic_form(interaction, pairs)
        self.hamiltonian = self._interaction + self._quadratic_form(without_rounding_noise(model.levels), singles)
        self.couplings = abs(self._interaction) + abs(self.hamiltonian)

    def operator(self, kind: str, flavors: Component) -> Matrix:
        """Kinds are d, d+, q, q+, a product such as "d d+", or an anticommutator such as "{q d+}"."""
        if (kind, flavors) not in self._operators:
            self._operators[kind, flavors] = _pruned(self._build(kind, flavors))
        return self._operators[kind, flavors]

    def _build(self, kind: str, flavors: Component) -> Matrix:
        if len(flavors) == 2:
            left, right = (self.operator(k, (f,)) for k, f in zip(kind.strip("{}").split(), flavors, strict=True))
            return left @ right + right @ left if kind.startswith("{") else left @ right
        if kind.endswith("+"):
            return sparse.csr_array(self.operator(kind[0], flavors).conj().T)
        (flavor,) = flavors
        if kind == "q":
            d = self.operator("d", flavors)
            return d @ self._interaction - self._interaction @ d - float(self._shift[flavor]) * d
        filled = np.flatnonzero(self.occupations[:, flavor])
        signs = (-1.0) ** self.occupations[filled, :flavor].sum(axis=1)
        return sparse.csr_array((signs, (filled ^ (1 << flavor), filled)), shape=(self.size, self.size))

    def _quadratic_form(self, coefficients: Array, operators: list[Matrix]) -> Matrix:
        """Sum_ab coefficients[a, b] A+_a A_b, for real A."""
        stacked = sparse.csr_array(sparse.vstack(operators))
        spread = sparse.csr_array(sparse.kron(sparse.coo_array(coefficients), sparse.eye_array(self.size), "coo"))
        return _pruned(sparse.csr_array(stacked.T @ (spread @ stacked)))


def _pruned(matrix: Matrix) -> Matrix:
    matrix.data[np.abs(matrix.data) <= _NEGLIGIBLE * max(1.0, np.abs(matrix.data).max(initial=0.0))] = 0
    matrix.eliminate_zeros()
    return matrix


class Eigenbasis:
    """The finest blocks of the local Hamiltonian that all the operators map onto single blocks, diagonalized."""

    def __init__(self, fock: FockSpace, operators: Sequence[Operator]) -> None:
        stacked = sparse.csr_array(sparse.vstack([fock.operator(*operator) for operator in operators]))
        self.block_of = _find_blocks(fock.couplings, stacked)  # [Fock state]
        self.dimensions = np.bincount(self.block_of)
        self._firsts = np.cumsum(self.dimensions) - self.dimensions
        self._states = np.argsort(self.block_of, kind="stable")
        self.energies, self.vectors = self._diagonalize(fock.hamiltonian)  # vectors: [Fock state, eigenstate]
        occupations = np.add.reduceat(fock.occupations[self._states], self._firsts) / self.dimensions[:, None]
        self.space = LocalSpace(
            self.dimensions, self.energies, *self._block_matrices(stacked, len(operators)), occupations
        )

    def entries_in_blocks(self) -> tuple[Array, Array]:
        """Row and column of each entry of a block-diagonal matrix that is stored block after block."""
        sizes = self.dimensions**2
        within = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        rows, columns = np.divmod(within, np.repeat(self.dimensions, sizes))
        return rows + np.repeat(self._firsts, sizes), columns + np.repeat(self._firsts, sizes)

    def to_fock_basis(self, blocks: Array) -> tuple[Array, Array, Array]:
        """Block-diagonal matrices [matrix, entry] in the Fock basis: the entries, and their Fock rows and columns."""
        result = np.empty(blocks.shape, dtype=complex)
        stops = np.cumsum(self.dimensions**2)
        for dimension, stop, vectors in zip(self.dimensions, stops, self._block_vectors, strict=True):
            span = slice(stop - dimension**2, stop)
            rotated = vectors @ blocks[:, span].reshape(-1, dimension, dimension) @ vectors.conj().T
            result[:, span] = rotated.reshape(len(blocks), -1)
        rows, columns = self.entries_in_blocks()
        return result, self._states[rows], self._states[columns]

    def _diagonalize(self, hamiltonian: Matrix) -> tuple[Array, Matrix]:
        dense = hamiltonian.toarray()
        groups = np.split(self._states, self._firsts[1:])
        solutions = [np.linalg.eigh(dense[np.ix_(states, states)]) for states in groups]
        self._block_vectors = [solution.eigenvectors for solution in solutions]
        energies = np.concatenate([solution.eigenvalues for solution in solutions])
        for previous, state in itertools.pairwise(range(len(energies))):
            # Degenerate states share one exponential in the chain if their energies are identical.
            if abs(energies[state] - energies[previous]) < _NEGLIGIBLE:
                energies[state] = energies[previous]
        rows, columns = self.entries_in_blocks()
        elements = np.concatenate([vectors.ravel() for vectors in self._block_vectors])
        return energies, sparse.csr_array((elements, (self._states[rows], columns)), shape=dense.shape)

    def _block_matrices(self, stacked: Matrix, count: int) -> tuple[Array, Array, Array]:
        size = len(self.energies)
        adjoint = sparse.csr_array(sparse.kron(sparse.eye_array(count), self.vectors.conj().T, "coo"))
        entries = sparse.coo_array(adjoint @ (stacked @ self.vectors))
        operator, row = np.divmod(entries.row, size)
        block_of = np.repeat(np.arange(len(self.dimensions)), self.dimensions)
        source, target = block_of[entries.col], block_of[row]
        targets = np.full((count, len(self.dimensions)), -1)
        targets[operator, source] = target
        sizes = np.where(targets >= 0, self.dimensions[targets] * self.dimensions, 0)
        offsets = np.where(sizes, sizes.cumsum().reshape(sizes.shape) - sizes, 0)
        elements = np.zeros(sizes.sum(), dtype=entries.dtype)
        within = (row - self._firsts[target]) * self.dimensions[source] + entries.col - self._firsts[source]
        elements[offsets[operator, source] + within] = entries.data
        return targets, offsets, elements


def largest_block(model: Model) -> int:
    """Of the partition function. It is quick, since nothing is diagonalized."""
    fock = FockSpace(model, np.zeros(model.flavors))
    operators = [fock.operator(kind, (flavor,)) for kind in ("d", "d+") for flavor in range(model.flavors)]
    return int(np.bincount(_find_blocks(fock.couplings, sparse.csr_array(sparse.vstack(operators)))).max())


def _find_blocks(couplings: Matrix, stacked: Matrix) -> Array:
    size = couplings.shape[0]
    entries = sparse.coo_array(stacked)
    operator, reached = np.divmod(entries.row.astype(np.int64), size)
    count, labels = connected_components(couplings, directed=False)
    while True:
        # Link every block that an operator reaches from one block to one of them.
        origin = operator * count + labels[entries.col]
        representative = np.empty((stacked.shape[0] // size) * count, dtype=labels.dtype)
        representative[origin] = labels[reached]
        split = representative[origin] != labels[reached]
        if not split.any():
            return np.asarray(labels)
        links = (np.ones(split.sum()), (representative[origin[split]], labels[reached[split]]))
        count, merged = connected_components(sparse.csr_array(links, shape=(count, count)), directed=False)
        labels = merged[labels]
