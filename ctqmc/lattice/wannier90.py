"""The hoppings that wannier90 writes: _hr.dat, _tb.dat, and the shifts of _wsvec.dat."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..postproc.base.arrays import Array
from ..system.textfile import Line, TextFile
from .files import HERMITIAN_TOLERANCE, MAX_HOPPING_RANGE, check_size, counts_in, leading_numbers

_OWN_ENDING = re.compile(r"(_hr|_tb|_hk)?\.[a-z]+$|_(hr|tb|hk)$", re.IGNORECASE)


class Hoppings(NamedTuple):
    """H_mn(k) = Sum_R exp(2 pi i k.R) H_mn(R)."""

    vectors: Array  # R, as [R, 3] integers
    matrices: Array  # H(R), as [R, m, n]

    def _opposite(self) -> Array:
        position = {tuple(vector): row for row, vector in enumerate(self.vectors.tolist())}
        return np.array([position.get(tuple(vector), -1) for vector in (-self.vectors).tolist()])

    def _adjoint(self) -> Array:
        opposite = self._opposite()
        return np.where(opposite[:, None, None] < 0, 0, self.matrices[opposite].conj().swapaxes(1, 2))

    def not_hermitian(self) -> Array:
        """Which entries are not the conjugates of their partners at -R, but for rounding."""
        return np.asarray(np.abs(self.matrices - self._adjoint()) > HERMITIAN_TOLERANCE * np.abs(self.matrices).max())

    def hermitian_part(self) -> Hoppings:
        paired = self._opposite() >= 0
        return Hoppings(self.vectors[paired], ((self.matrices + self._adjoint()) / 2)[paired])


def beside(path: Path, ending: str) -> Path | None:
    """The file of the same seedname with this ending, if there is one."""
    seed = _OWN_ENDING.sub("", path.name)
    try:
        return next(
            (found for end in (ending, ending.upper()) if (found := path.parent / (seed + end)).is_file()), None
        )
    except OSError:
        return None


def _header(file: TextFile) -> int | None:
    """Where the two lines of one number each start. The free line before them may hold anything."""
    numbers = [leading_numbers(line) if len(line.words()) == 1 else [] for line in file.lines[:11]]
    alone = [bool(found) for found in numbers]
    for start in range(len(alone) - 1):
        if alone[start] and alone[start + 1]:
            # With a single R vector, the line of degeneracies is one number too.
            free_line = alone[start + 2 : start + 3] == [True] and numbers[start + 1] != [1]
            return start + (free_line or alone[start : start + 4] == [True] * 4)
    return None


def holds_hoppings(file: TextFile) -> bool:
    return _header(file) is not None


def read_hoppings(file: TextFile, orbitals: int | None) -> Hoppings:
    """From a _hr.dat or a _tb.dat, divided by the degeneracies."""
    start = _header(file)
    if start is None:
        raise file.error(None, "a _hr.dat file starts with a free line, the number of orbitals and that of R vectors")
    header, lines = file.lines[start : start + 2], file.lines[start + 2 :]
    size, count = (counts_in(file, line, 1, "the number of orbitals, then that of R vectors")[0] for line in header)
    check_size(file, header[0], size, orbitals)
    degeneracies: list[int] = []
    used = 0
    while len(degeneracies) < count and used < len(lines):
        found = file.numbers(lines[used])
        if len(degeneracies) + len(found) > count or not all(value >= 1 and value.is_integer() for value in found):
            raise file.error(lines[used], f"expected {count} degeneracies in all, each a whole number from 1")
        degeneracies.extend(map(int, found))
        used += 1
    has_lattice_vectors = [len(leading_numbers(line)) for line in file.lines[:start][-3:]] == [3, 3, 3]
    rows_of = _tb_rows if has_lattice_vectors and lines[used:] and len(lines[used].words()) != 7 else _hr_rows
    lines, table = rows_of(file, lines[used:], count, size)

    indices = np.rint(table[:, :5]).astype(np.int64)
    vectors, pairs = indices[:: size**2, :3], indices[:, 3:] - 1
    cell = np.arange(len(lines)) // size**2
    wrong = (indices != table[:, :5]).any(axis=1) | (np.abs(indices) > MAX_HOPPING_RANGE).any(axis=1)
    wrong |= (indices[:, :3] != vectors[cell]).any(axis=1) | ((pairs < 0) | (pairs >= size)).any(axis=1)
    wrong |= _repeats(indices)
    if wrong.any():
        raise file.error(
            lines[wrong.argmax()], f"expected {size**2} rows for each R, with each m, n from 1 to {size} once"
        )
    entries = (cell, *pairs.T)
    hoppings = Hoppings(vectors, np.zeros((count, size, size), dtype=complex))
    hoppings.matrices[entries] = (table[:, 5] + 1j * table[:, 6]) / np.array(degeneracies)[cell]
    if (wrong := hoppings.not_hermitian()[entries]).any():
        raise file.error(lines[wrong.argmax()], "H is not Hermitian: the row with -R, n, m must hold the conjugate")
    if not len(hoppings.hermitian_part().vectors):
        raise file.error(lines[0], "no vector R comes with -R")
    return hoppings


def _hr_rows(file: TextFile, lines: list[Line], count: int, size: int) -> tuple[list[Line], Array]:
    if len(lines) != count * size**2 or not lines:
        raise file.error(
            file.lines[-1],
            f"the file has {len(lines)} rows of hoppings, but its header announces {count * size**2}. Is it cut short?",
        )
    table = file.table(lines)
    if table.shape[1] != 7:
        raise file.error(lines[0], "a row must be 'R1 R2 R3 m n Re Im'")
    return lines, table


def _tb_rows(file: TextFile, lines: list[Line], count: int, size: int) -> tuple[list[Line], Array]:
    """As a _hr.dat has them. Here each R has a line of its own. The positions that follow are not read."""
    stride = 1 + size**2
    rows: list[list[float]] = []
    vector: list[float] = []
    for place, line in enumerate(lines[: count * stride]):
        numbers = file.numbers(line)
        if len(numbers) != (4 if place % stride else 3):
            raise file.error(
                line, f"expected a line 'R1 R2 R3' and then {size**2} rows 'm n Re Im'; here or just above"
            )
        if place % stride:
            rows.append(vector + numbers)
        else:
            vector = numbers
    if len(lines) not in (count * stride, 2 * count * stride) or not count:
        raise file.error(
            file.lines[-1],
            f"the header announces {count} vectors R, which makes {count * stride} lines of hoppings and as many of "
            f"positions, but there are {len(lines)} in all. Is the file cut short?",
        )
    return [line for place, line in enumerate(lines[: count * stride]) if place % stride], np.array(rows)


def _repeats(rows: Array) -> Array:
    repeated = np.ones(len(rows), dtype=bool)
    repeated[np.unique(rows, axis=0, return_index=True)[1]] = False
    return repeated


def with_shifts(hoppings: Hoppings, file: TextFile) -> Hoppings:
    """Each H_mn(R) shared evenly among the vectors R + T that a _wsvec.dat lists for it.

    Those are the images, in the supercell of the k mesh, for which the two Wannier functions are closest. H(k) stays
    the same on that mesh, and between its points keeps the symmetry of the crystal. The very same object is returned
    if the shifts change nothing, as with a single Wannier function.
    """
    listed, shifts = _read_shifts(file, hoppings)
    cell, m, n, images = listed.T
    moved = hoppings.vectors[cell] + shifts
    vectors, rows = np.unique(np.concatenate([moved, hoppings.vectors]), axis=0, return_inverse=True)
    target, unmoved = np.split(rows.ravel(), [len(moved)])
    shifted = Hoppings(vectors, np.zeros((len(vectors), *hoppings.matrices.shape[1:]), dtype=complex))
    np.add.at(shifted.matrices, (target, m, n), hoppings.matrices[cell, m, n] / images)
    if shifted.not_hermitian().any():
        raise file.error(None, "with these shifts H is not Hermitian. Do the files come from one run?")
    change = shifted.matrices.copy()
    change[unmoved] -= hoppings.matrices
    return shifted if np.abs(change).max() > 1e-14 * np.abs(hoppings.matrices).max() else hoppings


def _read_shifts(file: TextFile, hoppings: Hoppings) -> tuple[Array, Array]:
    """For each shift: the row of R, m and n from 0, and the number of shifts of that entry; and T."""
    size = hoppings.matrices.shape[1]
    waiting = {
        (*vector, m + 1, n + 1): (row, m, n)
        for row, vector in enumerate(hoppings.vectors.tolist())
        for m, n in np.ndindex(size, size)
    }
    lines = iter(file.body())

    def whole_numbers(line: Line | None, count: int, meaning: str) -> list[int]:
        if line is None:
            raise file.error(file.lines[-1], f"expected {meaning} after this line. Is the file cut short?")
        numbers = file.numbers(line)
        if len(numbers) != count or not all(x.is_integer() and abs(x) <= MAX_HOPPING_RANGE for x in numbers):
            raise file.error(line, f"expected {meaning}, as whole numbers")
        return list(map(int, numbers))

    listed, shifts = [], []
    for line in lines:
        entry = waiting.pop(tuple(whole_numbers(line, 5, "'R1 R2 R3 m n'")), None)
        if entry is None:
            raise file.error(line, "this entry is listed twice, or is no hopping. Do the files come from one run?")
        (images,) = whole_numbers(next(lines, None), 1, "the number of shifts")
        if images < 1:
            raise file.error(line, "this entry has no shift. Each needs one at least")
        listed += [(*entry, images)] * images
        shifts += [whole_numbers(next(lines, None), 3, "a shift 'T1 T2 T3'") for _ in range(images)]
    if waiting:
        raise file.error(
            file.lines[-1], f"{len(waiting)} of the hoppings have no entry. Is the file cut short, or of another run?"
        )
    return np.array(listed), np.array(shifts)
