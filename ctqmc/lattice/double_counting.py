"""The part of a site's interaction that a band structure already holds, as a shift of its levels."""

from __future__ import annotations

import numpy as np

from ..postproc.base.arrays import Array

FORMULAS = ("fll", "amf", "held")


def double_counting(formula: str, interaction: Array, electrons: float) -> float:
    """With U the mean repulsion of opposite spins, U - J that of equal spins, and M orbitals:

    fll     U (n - 1/2) - J (n - 1) / 2
    amf     U n / 2 + (U - J) (1 - 1 / M) n / 2
    held    (n - 1/2) times the mean repulsion of any two flavors
    """
    repulsion = np.einsum("ijij->ij", interaction).real
    orbitals = len(repulsion) // 2
    u = repulsion[::2, 1::2].mean()
    alike = (repulsion[::2, ::2] + repulsion[1::2, 1::2]).sum() / (2 * orbitals * (orbitals - 1)) if orbitals > 1 else u
    if formula == "fll":
        return float(u * (electrons - 0.5) - (u - alike) * (electrons - 1) / 2)
    if formula == "amf":
        return float((u + alike * (1 - 1 / orbitals)) * electrons / 2)
    return float((orbitals * u + (orbitals - 1) * alike) / (2 * orbitals - 1) * (electrons - 0.5))
