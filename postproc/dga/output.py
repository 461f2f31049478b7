"""The file that `ctqmc dga` writes, and its summary. docs/dga.md describes the layout."""

from __future__ import annotations

import os
from collections.abc import Mapping
from itertools import product

import h5py
import numpy as np

from ..base.arrays import Array
from ..base.atomic import written_whole
from ..base.hdf5 import new_hdf5
from ..base.progress import progress
from ..statistics.jackknife import Estimate
from ..vertex.samples import SPINS
from .eliashberg import PARITIES
from .pairing_vertex import SHARES
from .solution import LadderDGA

FORMAT, FORMAT_VERSION = "ctqmc dga", 1


def _write(file: h5py.File, name: str, found: Estimate, axes: str, definition: str) -> None:
    group = file.create_group(name)
    group.attrs.update(definition=definition, axes=axes)
    group["value"], group["error"] = found.value, found.error


def _all_components(dga: LadderDGA, n: Array) -> Estimate:
    components = list(product(range(dga.orbitals), repeat=2))
    shape = (len(n), *dga.k.shape[:3], dga.orbitals, dga.orbitals)
    value, error = np.empty(shape, dtype=complex), np.empty(shape)
    for a, b in progress(components, "components of Sigma"):
        found = dga.self_energy(dga.k, n, component=(a, b))
        value[..., a, b], error[..., a, b] = found.value, found.error
    return Estimate(value, lambda: error)


def save(dga: LadderDGA, path: str | os.PathLike[str], header: Mapping[str, str]) -> None:
    n, m = np.arange(dga.box // 2), np.arange(dga.box // 2 + 1)
    with written_whole(path) as unfinished, new_hdf5(unfinished) as file:
        file.attrs.update(header, format=FORMAT, format_version=FORMAT_VERSION)
        file.attrs.update(beta=dga.beta, correction=dga.correction, box=dga.box)
        file.attrs["frequencies"] = "nu_n = (2n + 1) pi / beta and w_m = 2m pi / beta, with n and m from 0"
        file.attrs["error"] = "sqrt(var Re + var Im) of the noise, with the systematic errors added in quadrature"
        file["k"] = dga.k
        file["k"].attrs.update(definition="the momenta, in fractions of the reciprocal vectors", axes="x, y, z, axis")
        sigma = "Sigma_ab(k, nu_n) of either spin, with its Hartree term"
        _write(file, "self_energy", _all_components(dga, n), "n, x, y, z, a, b", sigma)
        _write(file, "tail_excess", dga.tail_excess(), "a, b", "the coefficient of 1 / (i nu) in Sigma, less DMFT's")
        for spin in progress(SPINS, "channels"):
            dmft = dga.susceptibility(dga.k, m, spin=spin, corrected=False)
            chi = dga.susceptibility(dga.k, m, spin=spin) if dga.lambda_(spin).value else dmft
            _write(file, f"{spin}/chi_dmft", dmft, "m, x, y, z", "Sum_ab chi_aabb(q, w_m) of DMFT")
            _write(file, f"{spin}/chi", chi, "m, x, y, z", "1 / (1 / chi_dmft + lambda)")
            _write(file, f"{spin}/lambda", dga.lambda_(spin), "", "what the correction adds to 1 / chi")
            length = "xi in chi(Q + q, 0) = chi(Q, 0) / (1 + xi^2 q^2) at the peak Q, in lattice vectors"
            _write(file, f"{spin}/correlation_length", dga.correlation_length(spin), "", length)
        for channel, frequency in product(SHARES, PARITIES) if dga.has_pairing else ():
            found, name = dga.pairing(channel, frequency=frequency), f"pairing/{channel}/{frequency}"
            _write(
                file, f"{name}/eigenvalue", found.eigenvalue, "", "the largest of the linearised Eliashberg equation"
            )
            _write(file, f"{name}/gap", found.gap, "n, x, y, z", "its eigenvector, whose largest size at n = 0 is 1")
            file[name].attrs.update(symmetry=found.symmetry, skipped=found.skipped)


def summary(dga: LadderDGA) -> str:
    """The main numbers, each with the largest part of its error."""
    rows = []
    for (name, k), a in product(dga.fermi_points().items(), range(dga.orbitals)):
        label = f"Sigma{f'_{a}{a}' * (dga.orbitals > 1)}(nu_0), {name} ({_momentum(k)})"
        rows.append((label, dga.self_energy(k, 0, component=(a, a)), ""))
    for spin in reversed(SPINS):
        static = dga.susceptibility(dga.k, spin=spin).value
        peak = dga.k.reshape(-1, 3)[np.argmax(static >= static.max() - 1e-9 * abs(static.max()))]
        rows.append((f"{spin} chi at its peak ({_momentum(peak)})", dga.susceptibility(peak, spin=spin), ""))
        if dga.lambda_(spin).value:
            rows.append(("  before the correction", dga.susceptibility(peak, spin=spin, corrected=False), ""))
            rows.append(("  lambda", dga.lambda_(spin), ""))
        rows.append(("  correlation length", dga.correlation_length(spin), ""))
    for channel, frequency in product(SHARES, PARITIES) if dga.has_pairing else ():
        found = dga.pairing(channel, frequency=frequency)
        note = found.symmetry + f"; past {found.skipped} from divergences of Gamma" * bool(found.skipped)
        rows.append((f"{channel} eigenvalue, {frequency} in nu", found.eigenvalue, note))
    grid = " x ".join(str(side) for side in dga.k.shape[:3] if side > 1)
    lines = [f"Ladder DΓA on {grid} momenta and a box of {dga.box}, with the correction '{dga.correction}'"]
    lines.append(f"{'':46}{'value':24}{'error':10}mostly from")
    for label, number, note in rows:
        largest = max(number.parts, key=number.parts.__getitem__) if np.isfinite(number.error) else ""
        value = f"{number.value:.5g}".replace("j", "i")
        lines.append(f"{label:45} {value:24}{number.error:<10.2g}{largest:18}{note}".rstrip())
    return "\n".join(lines)


def _momentum(k: Array) -> str:
    return ", ".join(f"{fraction:.3g}" for fraction in k)
