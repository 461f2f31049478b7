"""The standard figures of a result."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.arrays import Array, Component, bosonic, fermionic
from ..base.errors import NotMeasuredError
from ..base.progress import progress
from ..data.correlators import table_of
from ..data.spaces import Function
from ..result import Result
from ..vertex.samples import SPINS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DOTS_PER_INCH = 130
MOST_CURVES, MOST_FREQUENCIES = 8, 40
VERTEX_WIDTH = 30
SUFFIX = {"density": "d", "magnetic": "m"}
NU, OMEGA = r"$\nu_n$", r"$\omega_m$"


@dataclass(frozen=True)
class Options:
    orbitals: Component = (0, 0, 0, 0)
    bosonic: int = 0

    @classmethod
    def of(cls, result: Result, orbitals: Sequence[int] | None = None, m: int = 0) -> Options:
        """Without `orbitals`, the first component whose density and magnetic combinations were measured."""
        if orbitals is not None:
            return cls(result.samples.component(orbitals, 4, "density"), m)
        table = (
            table_of(result.samples.tables, Function.FOUR_LEG)
            or table_of(result.samples.tables, Function.THREE_LEG, "ph")
            or table_of(result.samples.tables, Function.TWO_LEG, "ph")
        )
        for i, j, k, l in table.component_map.nonzero() if table else []:
            if table and i % 2 == j % 2 == k % 2 == l % 2 == 0 and table.component_map.known[i, j, k + 1, l + 1]:
                return cls((i // 2, j // 2, k // 2, l // 2), m)
        return cls(bosonic=m)

    @property
    def label(self) -> str:
        return f"orbitals {self.orbitals}"


def _panels(rows: int, columns: int, title: str, width: float = 4.4) -> tuple[Figure, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width * columns, 3.4 * rows + 0.3), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False)


def _curve(axes: Axes, x: Array, y: Array, error: Array, label: str, style: str = ".-") -> None:
    axes.errorbar(
        x,
        y,
        error if np.any(error > 0) else None,
        fmt=style,
        linewidth=1,
        markersize=5,
        fillstyle="full" if "." in style else "none",
        label=label,
    )


def _map(
    axes: Axes, x: Array, y: Array, values: Array, title: str, *, centre: float | None = 0.0, span: float = 0.0
) -> None:
    """values[x, y], with diverging colours about `centre`, or for None with sequential ones from zero."""
    if centre is None:
        colours: dict[str, Any] = {"cmap": "viridis", "vmin": 0.0, "vmax": values.max() or 1.0}
    else:
        span = span or _span(values - centre)
        colours = {"cmap": "RdBu_r", "vmin": centre - span, "vmax": centre + span}
    extent = (x[0] - 0.5, x[-1] + 0.5, y[0] - 0.5, y[-1] + 0.5)
    image = axes.imshow(values.T, origin="lower", extent=extent, aspect="auto", interpolation="nearest", **colours)
    axes.figure.colorbar(image, ax=axes, extend="neither" if centre is None else "both")
    axes.locator_params(integer=True)
    axes.set_title(title)


def _span(values: Array, share: float = 0.995) -> float:
    """A few peaks at the lowest frequencies may saturate, so that the structure around them shows."""
    return float(np.quantile(abs(values), share) or abs(values).max() or 1.0)


def _one_particle(result: Result, method: str, symbol: str) -> Figure:
    n = np.arange(min(result.samples.one_particle.measured, max(MOST_FREQUENCIES, int(2 * result.beta))))
    figure, ((real, imaginary),) = _panels(1, 2, rf"${symbol}_{{ij}}(i\nu_n)$, $\beta$ = {result.beta:g}")
    pairs = sorted(
        result.samples.tables["green"].component_map.representatives(), key=lambda pair: pair[0] != pair[1]
    ) or [(0, 0)]
    for pair in pairs[:MOST_CURVES]:
        found = getattr(result, method)(pair, n)
        _curve(real, fermionic(n, result.beta), found.value.real, found.error, f"flavors {pair}")
        _curve(imaginary, fermionic(n, result.beta), found.value.imag, found.error, f"flavors {pair}")
    # A real part that symmetry makes constant would otherwise show its rounding errors.
    low, high = real.get_ylim()
    margin = max(0.0, 0.02 * float(np.ptp(imaginary.get_ylim())) - (high - low) / 2)
    real.set(xlabel=NU, ylabel=f"Re ${symbol}$", ylim=(low - margin, high + margin))
    imaginary.set(xlabel=NU, ylabel=f"Im ${symbol}$")
    imaginary.legend()
    return figure


def green(result: Result, _: Options) -> Figure:
    return _one_particle(result, "green", "G")


def self_energy(result: Result, _: Options) -> Figure:
    return _one_particle(result, "self_energy", r"\Sigma")


def k1(result: Result, options: Options) -> Figure:
    m = np.arange(min(result.samples.kernels["ph"].k1_box.bosonic, MOST_FREQUENCIES // 2) + 1)
    figure, (row,) = _panels(1, 2, f"$K_1$, {options.label}")
    for axes, channel in zip(row, ("ph", "pp"), strict=True):
        for spin in SPINS:
            found = result.k1(channel, options.orbitals, m, spin=spin)
            _curve(axes, bosonic(m, result.beta), found.value.real, found.error, spin)
        axes.set(xlabel=OMEGA, ylabel=f"Re $K_1^{{{channel}}}$")
    row[0].legend()
    return figure


def k2(result: Result, options: Options) -> Figure:
    box = result.samples.kernels["ph"].k2_box
    n, m = box.indices("n"), box.indices("m")
    figure, panels = _panels(2, 2, f"$K_2$, {options.label}")
    for row, channel in zip(panels, ("ph", "pp"), strict=True):
        for axes, spin in zip(row, SPINS, strict=True):
            found = result.k2(channel, options.orbitals, n[:, None], m, spin=spin)
            _map(axes, n, m, found.value.real, f"Re $K_2^{{{channel}}}$, {spin}")
            axes.set(xlabel="$n$", ylabel="$m$")
    return figure


def vertex(result: Result, options: Options) -> Figure:
    box, m = result.samples.four_leg_box, options.bosonic
    part = "asymptotic" if box is None else "combined"
    n = np.arange(-VERTEX_WIDTH, VERTEX_WIDTH) + (m // 2 if abs(m) > VERTEX_WIDTH else 0)
    has_rest = box is not None and abs(m) <= box.bosonic
    figure, panels = _panels(2, 2 + has_rest, f"The {part} vertex at $m$ = {m}, ph notation, {options.label}")
    for row, spin in zip(panels, SPINS, strict=True):
        found = result.vertex(options.orbitals, n[:, None], n, m, part=part, spin=spin)
        name = f"$F_{SUFFIX[spin]}$"
        # The colours centre on the background, and the main diagonal may saturate.
        background = float(np.median(found.value.real))
        span = _span(found.value.real - background, 0.975)
        _map(row[0], n, n, found.value.real, f"Re {name}", centre=background, span=span)
        _map(
            row[1],
            n,
            n,
            np.nan_to_num(found.error),
            f"error of {name}" + " (unknown)" * bool(np.isnan(found.error).any()),
            centre=None,
        )
        if box is not None and has_rest:
            inner = box.indices("n")
            with suppress(NotMeasuredError):
                rest = result.vertex(options.orbitals, inner[:, None], inner, m, part="rest", spin=spin)
                _map(row[2], inner, inner, rest.value.real, f"Re ({name} $-$ asymptotic part), in its box")
        for axes in row:
            axes.set(xlabel="$n$", ylabel="$n'$")
    return figure


def susceptibility(result: Result, options: Options) -> Figure:
    box, direct = result.samples.four_leg_box, result.samples.kernels["ph"].channel.k1_box
    m = np.arange(min(direct.bosonic if direct else 12, 12) + 1)
    methods = [("direct", "direct", m, ".-"), ("asymptotic", "infinite box with asymptotics", m, "o")]
    if box is not None:
        methods.append(("box", f"measured box of {2 * box.fermionic}", m[: box.bosonic + 1], "s"))
    figure, (top, bottom) = _panels(2, 2, rf"$\chi(i\omega_m)$, {options.label}")
    obstacle = None
    for axes, below, spin in zip(top, bottom, SPINS, strict=True):
        found = {}
        for method, label, indices, style in methods:
            try:
                found[method] = chi = result.susceptibility(options.orbitals, indices, method=method, spin=spin)
            except NotMeasuredError as error:
                obstacle = error
                continue
            _curve(axes, bosonic(indices, result.beta), chi.value.real, chi.error, label, style)
        if obstacle and not found:
            raise obstacle
        axes.set(xlabel=OMEGA, ylabel=rf"Re $\chi_{SUFFIX[spin]}$")
        if {"direct", "asymptotic"} <= found.keys():
            first, second = found["direct"], found["asymptotic"]
            difference, errors = (second.value - first.value).real, np.hypot(first.error, second.error)
            below.axhline(0.0, color="C0", linewidth=1)
            below.errorbar(
                bosonic(m, result.beta), difference, errors, fmt="o", color="C1", fillstyle="none", markersize=5
            )
            below.set(xlabel=OMEGA, ylabel="infinite box $-$ direct")
        else:
            below.remove()
    top[0].legend()
    return figure


def dmft(result: Result, _: Options) -> Figure:
    records = result.correlators.records["dmft"]
    history = records["iterations"]
    steps = np.arange(1, len(history["mu"]) + 1)
    title = "DMFT: converged" if records["converged"] else "DMFT: NOT converged"
    figure, ((residual, sigma), (density, mu)) = _panels(2, 2, title)
    residual.semilogy(steps, history["residual"], ".-", label=r"change of $\Sigma$")
    if np.any(history["noise"]):
        residual.semilogy(steps, history["noise"], ".--", label="its noise")
    residual.legend()
    for i in sorted(
        {pair[0] for pair in result.samples.tables["green"].component_map.representatives() if pair[0] == pair[1]}
    )[:MOST_CURVES]:
        _curve(sigma, steps, history["sigma"][:, 0, i, i].imag, history["sigma_error"][:, 0, i, i], f"flavor {i}")
    sigma.legend()
    filling_error = history["density_error"].sum(axis=1)
    _curve(density, steps, history["density"].real.sum(axis=1).round(10), filling_error, "")
    mu.plot(steps, history["mu"], ".-")
    for axes, label in (
        (residual, ""),
        (sigma, r"Im $\Sigma(i\nu_0)$"),
        (density, "electrons per site"),
        (mu, r"$\mu$"),
    ):
        axes.set(xlabel="iteration", ylabel=label)
        axes.locator_params(axis="x", integer=True)
    return figure


FIGURES: dict[str, Callable[[Result, Options], Figure]] = {
    draw.__name__: draw for draw in (green, self_energy, k1, k2, vertex, susceptibility, dmft)
}


def figures(result: Result, options: Options) -> Iterator[tuple[str, Figure | str]]:
    """Each figure with its name, or in its place the reason why the result has none."""
    loop = result.correlators.records.get("dmft")
    for name, draw in progress(FIGURES.items(), "figures"):
        if draw is dmft and not (loop and len(loop["iterations"]["mu"])):
            continue
        try:
            yield name, draw(result, options)
        except NotMeasuredError as error:
            yield name, str(error)
