"""Figures of chi(q, w): along a path, and over planes of a grid."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..base.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# spin -> (values, errors), each as [m, *momenta]
Curves = dict[str, tuple[Array, Array]]

MOST_CURVES = 6


def _label(spin: str) -> str:
    """A moment is named with its axis, like "spin_x"."""
    return rf"Re $\chi_\mathrm{{{2 * spin[-1] if '_' in spin else spin[0]}}}(q, \omega_m)$"


def path_figure(curves: Curves, m: Array, q: Array, labels: list[str], *, joined: bool = True) -> Figure:
    """One panel for each spin channel. The labels belong to evenly spaced points, from the first to the last."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 1 + 2.6 * len(curves)), layout="constrained")
    steps = np.linalg.norm(np.diff(q, axis=0), axis=1) if joined else np.ones(len(q) - 1)
    distance = np.concatenate([[0], np.cumsum(steps)])
    corners = distance[np.linspace(0, len(q) - 1, len(labels)).round().astype(int)]
    panels = figure.subplots(len(curves), sharex=True, squeeze=False)[:, 0]
    for axes, (spin, (values, errors)) in zip(panels, curves.items(), strict=True):
        for row in np.argsort(abs(m), kind="stable")[:MOST_CURVES]:
            style = "o-" if joined else "o"
            axes.errorbar(distance, values[row].real, errors[row], fmt=style, ms=2.5, lw=1, label=f"$m = {m[row]}$")
        axes.set(ylabel=_label(spin), title=spin)
        axes.set_xticks(corners, ["Γ" if label == "G" else label for label in labels], parse_math=False)
        axes.grid(axis="x")
        axes.margins(x=0.01 if joined else 0.1)
    panels[0].legend(frameon=False)
    return figure


def grid_figure(curves: Curves, m: Array, q: Array) -> Figure:
    """For the lowest frequency, the value and the error on the plane of the grid that holds the largest value."""
    from matplotlib.figure import Figure

    row = int(np.argmin(abs(m)))
    if np.count_nonzero(np.array(q.shape[:3]) > 1) < 2:
        line = {
            spin: (values.reshape(len(m), -1), errors.reshape(len(m), -1)) for spin, (values, errors) in curves.items()
        }
        points = q.reshape(-1, 3)
        return path_figure(line, m, points, [",".join(f"{x:g}" for x in point) for point in points[[0, -1]]])
    figure = Figure(figsize=(8.4, 3.5 * len(curves)), layout="constrained")
    cut = 2 - int(np.argmin(q.shape[2::-1]))
    across, up = (axis for axis in range(3) if axis != cut)
    for panels, (spin, (values, errors)) in zip(
        figure.subplots(len(curves), 2, squeeze=False), curves.items(), strict=True
    ):
        level = int(np.unravel_index(values[row].real.argmax(), q.shape[:3])[cut])
        plane = q.take(level, axis=cut)
        title = rf"{spin}, $m = {m[row]}$, $q_{'xyz'[cut]} = {plane[0, 0, cut]:g}$"
        for axes, data, name in zip(panels, (values[row].real, errors[row]), (_label(spin), "error"), strict=True):
            mesh = axes.pcolormesh(plane[..., across], plane[..., up], data.take(level, axis=cut), shading="nearest")
            axes.set(xlabel=f"$q_{'xyz'[across]}$", ylabel=f"$q_{'xyz'[up]}$", aspect="equal", title=title)
            figure.colorbar(mesh, label=name)
    return figure
