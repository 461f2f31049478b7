"""The figure of ladder DΓA. With several orbitals it shows the first, and in three dimensions the plane k_z = 0."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..base.arrays import Array, fermionic
from .solution import LadderDGA

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FREQUENCIES = 10


def dga_figure(dga: LadderDGA) -> Figure:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 7.4), layout="constrained")
    imaginary, real, curves, chi, *others = figure.subplots(2, 3).ravel()
    sigma, name = dga.self_energy(dga.k, 0, component=(0, 0)).value, r"\Sigma" + "_{00}" * (dga.orbitals > 1)
    _over_the_zone(imaginary, dga, -sigma.imag, rf"$-$Im ${name}(k, \nu_0)$", "viridis")
    _over_the_zone(real, dga, sigma.real, rf"Re ${name}(k, \nu_0)$", "viridis")
    n = np.arange(FREQUENCIES)
    nu = fermionic(n, dga.beta)
    for label, k in dga.fermi_points().items():
        found = dga.self_energy(k, n, component=(0, 0))
        (line, *_) = curves.errorbar(nu, found.value.imag, found.error, fmt="o-", ms=3, lw=1, label=label)
        if len(dga.axes) > 1:
            imaginary.plot(*k[dga.axes[:2]], "o", color=line.get_color(), mec="white", clip_on=False)
    curves.plot(nu, dga.result.self_energy((0, 0), n).value.imag, "k--", lw=1, label="DMFT")
    curves.set(xlabel=r"$\nu_n$", title=rf"Im ${name}(k, \nu_n)$", xlim=(0, None))
    curves.legend(frameon=False)
    _along_the_path(chi, dga, "magnetic")
    if dga.has_pairing:
        for axes, channel in zip(others, ("singlet", "triplet"), strict=True):
            found_pairing = dga.pairing(channel)
            eigenvalue = f"{found_pairing.eigenvalue.value:.4f} ± {found_pairing.eigenvalue.error:.4f}"
            title = f"{channel} gap at $\\nu_0$: {found_pairing.symmetry}"
            _over_the_zone(axes, dga, found_pairing.gap.value[0], f"{title}\neigenvalue {eigenvalue}", "RdBu_r", 1.0)
    else:
        _along_the_path(others[0], dga, "density")
        others[1].remove()
    return figure


def _over_the_zone(
    axes: Axes, dga: LadderDGA, values: Array, title: str, colors: str, limit: float | None = None
) -> None:
    """`values` is [x, y, z]. The zone is drawn round k = 0, with both of its edges."""
    shown = dga.axes[:2]
    steps = [np.arange(-(side // 2), side // 2 + 1) if axis in shown else [0] for axis, side in enumerate(values.shape)]
    plane, k = values[np.ix_(*steps)].squeeze(), [np.divide(steps[axis], values.shape[axis]) for axis in shown]
    axes.set(title=title, xlabel=f"$k_{'xyz'[shown[0]]}$")
    if len(shown) == 1:
        axes.plot(k[0], plane)
        return
    # Rounding alone must not fill the colour scale, as it would for Re Sigma with particle-hole symmetry.
    margin = 1e-6 * abs(plane).max()
    low, high = (-limit, limit) if limit else (plane.min() - margin, plane.max() + margin)
    axes.figure.colorbar(axes.pcolormesh(*k, plane.T, shading="nearest", cmap=colors, vmin=low, vmax=high))
    axes.set(ylabel=f"$k_{'xyz'[shown[1]]}$", aspect="equal")


def _along_the_path(axes: Axes, dga: LadderDGA, spin: str) -> None:
    """From the centre of the zone through its corners, and back."""
    corners = np.zeros((len(dga.axes) + 2, 3))
    for count in range(1, len(dga.axes) + 1):
        corners[count, dga.axes[:count]] = 0.5
    corners = corners[:2] if len(dga.axes) == 1 else corners
    steps = max(dga.k.shape[:3]) // 2
    legs = np.linspace(corners[:-1], corners[1:], steps, endpoint=False, axis=1)
    q = np.vstack([*legs, corners[-1]])
    curves = {"DMFT": False, "corrected": True} if dga.lambda_(spin).value else {"DMFT": False}
    for label, corrected in curves.items():
        chi = dga.susceptibility(q, spin=spin, corrected=corrected)
        axes.errorbar(range(len(q)), chi.value, chi.error, fmt="o-", ms=2.5, lw=1, label=label)
    # Next to a pole of DMFT the corrected curve, which comes last, would be lost.
    low, high = axes.get_ylim()
    axes.set_ylim(max(low, min(0.0, chi.value.min()) - abs(chi.value).max()), min(high, 3 * abs(chi.value).max()))
    names = ["Γ" if not corner.any() else "XMR"[np.count_nonzero(corner) - 1] for corner in corners]
    axes.set_xticks(steps * np.arange(len(corners)), names)
    axes.set(title=rf"{spin} $\chi(q, \omega = 0)$", xlim=(0, len(q) - 1))
    axes.grid(axis="x")
    axes.legend(frameon=False)
