"""H(k) text files as wien2wannier and w2dynamics have them, and what all readers of a Hamiltonian share."""

from __future__ import annotations

from itertools import takewhile

import numpy as np

from ..postproc.base.arrays import Array
from ..system.textfile import Line, TextFile, parse_number

MAX_HOPPING_RANGE = 1000
MAX_BANDS = 100
_SHOWN_SITES = 8
# Relative to the largest entry: what printing to a few digits may do to a Hermitian matrix.
HERMITIAN_TOLERANCE = 1e-4


def leading_numbers(line: Line) -> list[float]:
    """The numbers that start a line of a header; words may follow them."""
    return [value or 0.0 for value in takewhile(lambda value: value is not None, map(parse_number, line.words()))]


def counts_in(file: TextFile, line: Line, least: int, meaning: str) -> list[int]:
    counts = leading_numbers(line)
    if not all(value.is_integer() and 0 <= value < 1e9 for value in counts):
        raise file.error(line, f"expected {meaning}, as whole numbers")
    if len(counts) < least:
        raise file.error(line, f"expected {meaning}")
    return list(map(int, counts))


def site_lines(size: int, orbitals: int) -> str:
    """What a case with that many orbitals must add, to have a lattice of `size` bands."""
    sites = min(size // orbitals, _SHOWN_SITES) if size % orbitals == 0 else 1
    lines = [f"[[site]]\nbands = {list(range(site * orbitals, (site + 1) * orbitals))}" for site in range(sites)]
    return (
        "If the cell has several atoms or uncorrelated bands, list the bands of each correlated atom, counted from 0. "
        "'filling' is then that of the whole cell. For example, add:\n" + "\n".join(lines)
    )


def check_size(file: TextFile, line: Line, size: int, orbitals: int | None) -> None:
    """`orbitals` is None for a cell, which may have any number of bands."""
    if orbitals is None and not 0 < size <= 2 * MAX_BANDS:
        raise file.error(line, f"the matrices have size {size}, and a cell may have 1 to {MAX_BANDS} bands")
    if orbitals is not None and size not in (orbitals, 2 * orbitals):
        raise file.error(
            line,
            f"the matrices have size {size}, but the case has {orbitals} orbital(s). "
            f"The size must be {orbitals}, or {2 * orbitals} with spin"
            + (f". {site_lines(size, orbitals)}" if size > orbitals else ""),
        )


def _hk_header(file: TextFile) -> tuple[int, int, list[Line]]:
    """The number of k points, the size of the matrices, and the lines after the header."""
    meaning = "the header 'k points, orbitals, bands'"
    starts = (row for row, line in enumerate(file.lines) if all(map(str.isdigit, line.words()[:2])))
    start = next((row for row in starts if len(file.lines[row].words()) > 1), None)
    if start is None or not all(line.is_title() for line in file.lines[:start]):
        raise file.error(next((line for line in file.lines if not line.is_title()), None), f"expected {meaning}")
    counts = counts_in(file, file.lines[start], 2, meaning)
    lines = file.lines[start + 1 :]
    if any(line.text.upper().startswith("VERSION") for line in file.lines[:start]):
        atoms, lines = lines[: counts[1]], lines[counts[1] :]
        return counts[0], sum(sum(counts_in(file, line, 2, "an atom's d and p orbitals")[:2]) for line in atoms), lines
    return counts[0], counts[1] * (counts[2] + counts[3]) if len(counts) > 3 else counts[1], lines


def read_hk(file: TextFile, orbitals: int | None) -> tuple[Array, Array]:
    """The k points and H(k)."""
    count, size, lines = _hk_header(file)
    check_size(file, file.lines[-len(lines) - 1], size, orbitals)
    stride = 3 + 2 * size**2
    numbers: list[float] = []
    starts = []
    # Rows of a matrix may be wrapped, but a k point is a line of its own.
    for line in lines:
        row = file.numbers(line)
        within = len(numbers) % stride
        if within == 0:
            starts.append(line)
        if len(row) != 3 if within == 0 else within + len(row) > stride:
            raise file.error(
                line, f"expected a line 'kx ky kz' and then {size} rows of {size} pairs 'Re Im'; here or just above"
            )
        numbers.extend(row)
    if len(numbers) != count * stride or not count:
        raise file.error(
            file.lines[-1],
            f"the file holds {len(numbers) // stride} whole k points, but its header announces {count}. "
            "Mend the header, or see if the file is cut short",
        )
    table = np.reshape(numbers, (count, stride))
    values = (table[:, 3::2] + 1j * table[:, 4::2]).reshape(count, size, size)
    adjoint = values.conj().swapaxes(1, 2)
    mismatch = np.abs(values - adjoint).max(axis=(1, 2))
    if mismatch.max() > HERMITIAN_TOLERANCE * np.abs(values).max():
        raise file.error(starts[mismatch.argmax()], "H at this k point is not Hermitian. Check its rows")
    return table[:, :3], (values + adjoint) / 2
