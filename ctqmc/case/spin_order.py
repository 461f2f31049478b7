"""How the rows of a Hamiltonian with spin are ordered, and what time reversal says to that."""

from __future__ import annotations

import numpy as np

from ..lattice.files import MAX_BANDS, site_lines
from ..postproc.base.arrays import Array
from .section import Section

ORDERS = {"fast": "up and down alternate", "slow": "all up come first"}
# An order has time reversal if it breaks it this many times less than the other, and by at most this share of the
# hoppings. Wannier functions are not made symmetric, and break it by up to a few per cent.
_CLEARLY_LESS, _MOST_BROKEN = 5.0, 0.1
# Below this share, as from printing six digits, an order keeps it.
_ROUNDING = 1e-4


def spin_fastest(matrices: Array, order: str) -> Array:
    if order == "fast":
        return matrices
    rows = np.arange(matrices.shape[1]).reshape(2, -1).T.ravel()
    return matrices[:, rows][:, :, rows]


def order_with_time_reversal(hoppings: Array) -> str | None:
    """The order in which s_y conj(H(R)) s_y = H(R) for all these matrices, if it holds in just one."""
    size = hoppings.shape[1]
    flip = np.kron(np.eye(size // 2), [[0, 1], [-1, 0]])
    # The zero of energy must not count.
    mean = np.einsum("rii->r", hoppings).real / size
    centred = hoppings.copy()
    centred[np.abs(mean).argmax()] -= mean[np.abs(mean).argmax()] * np.eye(size)
    scale = np.linalg.norm(centred)
    broken = {}
    for order in ORDERS:
        ordered = spin_fastest(hoppings, order)
        broken[order] = float(np.linalg.norm(flip @ ordered.conj() @ flip.T - ordered))
    best, worst = sorted(broken, key=broken.__getitem__)
    is_clear = broken[worst] > max(_CLEARLY_LESS * broken[best], _ROUNDING * scale)
    return best if is_clear and broken[best] < _MOST_BROKEN * scale else None


def read_spin_order(section: Section, hoppings: Array, orbitals: int, default: str | None, *, firm: bool = True) -> str:
    """The order of matrices in real space. A default that is not `firm` gives way to an error if it seems wrong."""
    if hoppings.shape[1] == orbitals:
        if "spin_order" in section:
            raise section.error("spin_order", f"needs matrices of size {2 * orbitals}, with spin. Remove it")
        return "fast"
    symmetric = order_with_time_reversal(hoppings)
    if "spin_order" not in section and (default is None or (not firm and symmetric not in (None, default))):
        raise section.error(
            "spin_order",
            f"is needed, since the file has {2 * orbitals} functions for {orbitals} orbital(s). "
            f'Set "fast" if {ORDERS["fast"]}, or "slow" if {ORDERS["slow"]}'
            + (f'. Only "{symmetric}" has time reversal' if symmetric else "")
            + f". {site_lines(2 * orbitals, orbitals)}",
        )
    order = section.choice("spin_order", ORDERS, default)
    if symmetric not in (None, order):
        section.remarks.warnings.append(
            f'{section.place("spin_order")} is "{order}", in which H breaks time reversal, while in the order '
            f'"{symmetric}" it keeps it. Unless H is magnetic, set spin_order = "{symmetric}"'
        )
    return order


def bands_in(section: Section, size: int, orbitals: int | None) -> int:
    """Of matrices of this size. The bands of a cell, for which `orbitals` is None, have spin only with 'spin_order'."""
    if orbitals is not None:
        return orbitals
    if "spin_order" in section and size % 2:
        raise section.error("spin_order", f"needs two rows for each band, but H has {size}. Remove it")
    if (bands := size // (2 if "spin_order" in section else 1)) > MAX_BANDS:
        raise section.error("", f"has {bands} bands, and the most is {MAX_BANDS}")
    return bands
