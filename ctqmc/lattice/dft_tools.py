"""The general H(k) file of TRIQS' DFTTools. It lists no momenta."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..postproc.base.arrays import Array
from ..system.textfile import TextFile
from .files import HERMITIAN_TOLERANCE, check_size, counts_in, leading_numbers, site_lines

# A free line or two may stand before the header.
_MOST_TITLE_LINES = 4


class DftToolsFile(NamedTuple):
    hamiltonians: Array  # [k, a, b]
    weights: Array  # they add up to 1
    electrons: float
    correlated: int  # how many of the functions are in correlated shells


def _header(file: TextFile) -> int | None:
    """The number of k points, the density and the number of shells; a line of 4 for each; one number; a line of 6."""
    for start in range(min(_MOST_TITLE_LINES + 1, len(file.lines) - 5)):
        first = [leading_numbers(line) for line in file.lines[start : start + 3]]
        if list(map(len, first)) == [1, 1, 1] and 1 <= (shells := first[2][0]) <= 1000:
            rest = file.lines[start + 3 : start + 5 + int(shells)]
            if [len(leading_numbers(line)) for line in rest] == [4] * int(shells) + [1, 6]:
                return start
    return None


def is_dft_tools_file(file: TextFile) -> bool:
    return _header(file) is not None


def read_dft_tools(file: TextFile, orbitals: int | None) -> DftToolsFile:
    lines = file.lines[_header(file) :]
    used = 0

    def counts(least: int, meaning: str) -> list[int]:
        nonlocal used
        if used == len(lines):
            raise file.error(lines[-1], f"expected {meaning} after this line. Is the file cut short?")
        used += 1
        return counts_in(file, lines[used - 1], least, meaning)

    points = counts(1, "the number of k points")[0]
    electrons, used = leading_numbers(lines[1])[0], 2
    shells = [counts(4, "a shell 'atom, sort, l, size'") for _ in range(counts(1, "the number of shells")[0])]
    size = sum(shell[3] for shell in shells)
    check_size(file, lines[3], size, orbitals)
    if orbitals is not None and size != orbitals and len(shells) > 1:
        mend = site_lines(size, orbitals)
        raise file.error(lines[3], f"the shells have {size} orbitals in all, but the case has {orbitals}. {mend}")
    correlated = [
        counts(6, "a correlated shell 'atom, sort, l, size, SO, irep'")
        for _ in range(counts(1, "the number of correlated shells")[0])
    ]
    for _ in {tuple(shell[1:3]) for shell in correlated}:
        meaning = "the number of representations, and the size of each"
        if len(sizes := counts(1, meaning)) != 1 + sizes[0]:
            raise file.error(lines[used - 1], f"expected {meaning}")

    rows = [file.numbers(line) for line in lines[used:]]
    numbers = np.array([number for row in rows for number in row])
    # Its converter has options for a list of weights before the matrices, and for their upper triangles alone.
    layouts = {
        points * (2 * entries + weighted): (entries, weighted)
        for weighted in (True, False)
        for entries in (size * (size + 1) // 2, size**2)
    }
    if len(numbers) not in layouts or not points:
        raise file.error(
            lines[-1],
            f"{len(numbers)} numbers follow the header, but {points} matrices of size {size} have "
            f"{2 * points * size**2}. Mend the header, or see if the file is cut short",
        )
    entries, weighted = layouts[len(numbers)]
    weights, numbers = (numbers[:points], numbers[points:]) if weighted else (np.ones(points), numbers)
    if weights.min() < 0 or not weights.any():
        raise file.error(lines[used], f"the {points} weights before the matrices must be positive")
    # All real parts of a matrix and then all imaginary parts, or else pairs. Only one of the two is Hermitian.
    blocks, pairs = numbers.reshape(points, 2, entries), numbers.reshape(points, entries, 2).swapaxes(1, 2)
    mismatches = []
    for parts in (blocks, pairs):
        values = _square(parts[:, 0] + 1j * parts[:, 1], size)
        adjoint = values.conj().swapaxes(1, 2)
        mismatches.append(np.abs(values - adjoint).max(axis=(1, 2)))
        if mismatches[-1].max() <= HERMITIAN_TOLERANCE * np.abs(values).max():
            in_shells = sum(shell[3] for shell in correlated)
            return DftToolsFile((values + adjoint) / 2, weights / weights.sum(), electrons, in_shells)
    first_number = weighted * points + 2 * entries * min(mismatches, key=np.sum).argmax()
    row = np.searchsorted(np.cumsum(list(map(len, rows))), first_number, side="right")
    raise file.error(lines[used + row], "the matrix that starts here is not Hermitian. Check its rows")


def _square(entries: Array, size: int) -> Array:
    if entries.shape[1] == size**2:
        return entries.reshape(-1, size, size)
    matrices = np.zeros((len(entries), size, size), dtype=complex)
    i, j = np.triu_indices(size)
    matrices[:, j, i] = entries.conj()
    matrices[:, i, j] = entries
    return matrices
