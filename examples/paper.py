"""Redraw the figures of Kaufmann, Gunacker and Held, Phys. Rev. B 96, 035114.

    python paper.py --time 20m -n 2 -o figures

Results that are already in the folder are used again; remove one to have it computed anew.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import ctqmc
from ctqmc.case import parse_duration

HERE = Path(__file__).resolve().parent
N = np.arange(-30, 30)
SPINS = {"density": "d", "magnetic": "m"}
UP_DOWN, FIRST_ORBITAL, TWO_ORBITALS = (0, 0, 1, 1), (0, 0, 0, 0), (0, 0, 1, 1)
# Run: (its case, the run whose bath it takes, its estimators, its share of the time). The exact one has no limit.
RUNS = {
    "hubbard_exact": ("cubic_hubbard", None, None, 0),
    "atom": ("atom", None, "improved", 2),
    "hubbard": ("cubic_hubbard", "hubbard_exact", "improved", 4),
    "hubbard_plain": ("cubic_hubbard", "hubbard_exact", "plain", 2),
    "srvo3": ("srvo3", None, "improved", 9),
    "srvo3_plain": ("srvo3", "srvo3", "plain", 3),
}


def case_text(name, bath_from, estimators):
    """The example, with the bath of an earlier run in place of its lattice."""
    sections = (HERE / f"{name}.toml").read_text().split("\n\n[")
    if bath_from:
        sections = [s.replace("filling = 1.0", "") for s in sections if not s.startswith(("lattice]", "dmft]"))]
        sections.append(f'bath]\nresult = "{bath_from}.h5"\n')
    return "\n\n[".join(sections).replace("[measure]", f'[measure]\nestimators = "{estimators or "improved"}"')


def compute(folder, seconds, ranks):
    deadline = time.monotonic() + seconds
    missing = [name for name in RUNS if not (folder / f"{name}.h5").exists()]
    for position, name in enumerate(missing):
        example, bath_from, estimators, share = RUNS[name]
        (folder / f"{name}.toml").write_text(case_text(example, bath_from, estimators))
        command = [sys.executable, "-m", "ctqmc", "run" if estimators else "ed", f"{name}.toml", "--overwrite"]
        if estimators:
            left = (deadline - time.monotonic()) * share / sum(RUNS[later][3] for later in missing[position:])
            command += ["--time", f"{max(left, 20):.0f}", "-n", str(ranks)]
        print(f"== {name}", flush=True)
        if status := subprocess.run(command, cwd=folder).returncode:
            sys.exit(status)


def grid(rows, columns, title, height=2.9):
    figure = Figure(figsize=(3.5 * columns, height * rows + 0.3), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False)


def heat_map(axes, values, title, like=None, unsaturated=0.975):
    """Colours centre on the background of `like`; its strongest lines may saturate."""
    like = np.real(values if like is None else like)
    centre = np.median(like)
    span = np.quantile(np.abs(like - centre), unsaturated) or np.abs(like - centre).max()
    extent = (N[0] - 0.5, N[-1] + 0.5) * 2
    image = axes.imshow(
        np.real(values).T, origin="lower", extent=extent, cmap="RdBu_r", vmin=centre - span, vmax=centre + span
    )
    axes.figure.colorbar(image, ax=axes, extend="both", shrink=0.85)
    axes.set(title=title, xlabel="$n$", ylabel="$n'$")


def plane(result, component, m, **options):
    return result.vertex(component, N[:, None], N, m, **options)


def atom_figure(atom, u=2.0, m=10):
    def ph_part(abcd, n, n2, m):
        a, b, c, d = abcd
        kernels = atom.k1("ph", abcd, m), atom.k2("ph", abcd, n, m), atom.k2("ph", (c, d, a, b), n2 - m, -m)
        return sum(kernel.value for kernel in kernels)

    n, n2 = np.meshgrid(N, N, indexing="ij")
    total = plane(atom, UP_DOWN, m, part="asymptotic").value
    ph, ph_bar = ph_part(UP_DOWN, n, n2, m), -ph_part((0, 1, 1, 0), n, n - m, n - n2)
    figure, panels = grid(2, 3, rf"Atom, $U = 2$, $\beta = 8$, $m = {m}$, spins $\uparrow\downarrow$ (Monte Carlo)")
    maps = {
        "ph part": ph,
        r"$\overline{\mathrm{ph}}$ part": ph_bar,
        "pp part": total - u - ph - ph_bar,
        r"$F^\mathrm{asympt}$ = $U$ + the three parts": total,
        r"$R = F - F^\mathrm{asympt}$": plane(atom, UP_DOWN, m).value - total,
    }
    for axes, (title, values) in zip(panels.flat, maps.items(), strict=False):
        heat_map(axes, values, title)
    cut = np.arange(-4, 15)
    rest = atom.vertex(UP_DOWN, cut, 3, m, part="rest")
    legs = (2 * cut + 1) * (2 * (cut - m) + 1) * (2 * (3 - m) + 1) * 7 * (np.pi / atom.beta) ** 4
    upper = 1 / (1 + np.exp(atom.beta * u / 2))
    planes = 2 * (1 - upper) * (cut == 3) - 2 * upper * (cut == m - 4)
    panels[1, 2].plot(cut, (-3 * u**5 / 16 + atom.beta * u**6 / 64 * planes) / legs, "k-", lw=1, label="closed form")
    panels[1, 2].errorbar(cut, rest.value.real, rest.error, fmt="C3.", label="measured")
    panels[1, 2].set(title="$R$ at $n' = 3$", xlabel="$n$")
    panels[1, 2].legend()
    return figure


def vertex_figure(title, improved, plain, cutoff, exact=None, m=15):
    figure, panels = grid(2, 4, f"{title}, $m = {m}$")
    for row, (spin, letter) in zip(panels, SPINS.items(), strict=True):
        best = plane(improved, FIRST_ORBITAL, m, spin=spin)
        maps = {
            "amputated": plane(plain, FIRST_ORBITAL, m, spin=spin, part="measured"),
            f"combined, $l = {cutoff}$": plane(plain, FIRST_ORBITAL, m, spin=spin, cutoff=cutoff),
            "improved estimators": best,
        }
        if exact:
            maps["exact"] = plane(exact, FIRST_ORBITAL, m, spin=spin)
        for axes, (name, found) in zip(row, maps.items(), strict=False):
            heat_map(axes, found.value, f"$F_{letter}$, {name}", like=best.value)
        if not exact:
            for column, colour in ((0, "C0"), (8, "C3")):
                found = improved.vertex(FIRST_ORBITAL, N, column, m, spin=spin)
                row[3].errorbar(N, found.value.real, found.error, fmt=f"{colour}.-", lw=0.8, label=f"$n' = {column}$")
            row[3].set(title=f"$F_{letter}$, improved: two cuts", xlabel="$n$")
            row[3].legend()
    return figure


def rest_figure(title, result, exact=None, transfers=(0, 5, 15)):
    figure, panels = grid(2, 4, rf"{title}: $F - F^\mathrm{{asympt}}$")
    cut = np.arange(-10, 25)
    for row, (spin, letter) in zip(panels, SPINS.items(), strict=True):
        for axes, m, colour in zip(row, transfers, ("C0", "C1", "C2"), strict=False):
            rest = plane(result, FIRST_ORBITAL, m, spin=spin, part="rest").value
            heat_map(axes, rest, f"$R_{letter}$, $m = {m}$", unsaturated=0.998)
            if m:
                found = result.vertex(FIRST_ORBITAL, cut, 0, m, spin=spin, part="rest")
                row[3].errorbar(cut, found.value.real, found.error, fmt=f"{colour}.", label=f"$m = {m}$")
            if m and exact:
                row[3].plot(
                    cut, exact.vertex(FIRST_ORBITAL, cut, 0, m, spin=spin, part="rest").value.real, "k-", lw=0.7
                )
        row[3].set(title=f"$R_{letter}$ at $n' = 0$" + " (lines: exact)" * bool(exact), xlabel="$n$")
        row[3].legend()
    return figure


def susceptibility_figure(title, result, orbitals, exact=None):
    figure, (top, bottom) = grid(2, 2, title, height=2.6)
    m = np.arange(13)
    for axes, below, (spin, letter) in zip(top, bottom, SPINS.items(), strict=True):
        direct = result.susceptibility(orbitals, m, spin=spin)
        small = result.susceptibility(orbitals, m, spin=spin, method="box")
        large = result.susceptibility(orbitals, m, spin=spin, method="asymptotic", box=1600)
        axes.errorbar(m, direct.value.real, direct.error, fmt="C0.-", lw=1, label="direct")
        below.fill_between(m, -direct.error, direct.error, color="C0", alpha=0.3, lw=0)
        below.axhline(0, color="C0", lw=1)
        for found, style, label in ((small, "C2s", "measured box of 60"), (large, "C3o", "box of 1600, asymptotics")):
            for target, offset in ((axes, 0), (below, direct.value.real)):
                target.errorbar(
                    m, found.value.real - offset, found.error, fmt=style, fillstyle="none", ms=5, label=label
                )
        if exact:
            values = exact.susceptibility(orbitals, m, spin=spin).value.real
            below.plot(m, values - direct.value.real, "kx", ms=4, label="exact")
            axes.plot(m, values, "kx", ms=4, label="exact")
        axes.set(xticks=m[::2], ylabel=rf"$\chi_{letter}(i\omega_m)$")
        below.set(xticks=m[::2], xlabel="$m$", ylabel="difference from direct")
    top[1].legend()
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--time", type=parse_duration, default="20m", help="for all runs together (default: 20m)")
    parser.add_argument("-n", "--ranks", type=int, default=2)
    parser.add_argument("-o", "--output", type=Path, default=Path("figures"))
    arguments = parser.parse_args()
    folder = arguments.output
    folder.mkdir(parents=True, exist_ok=True)
    compute(folder, arguments.time, arguments.ranks)
    results = {name: ctqmc.load(folder / f"{name}.h5") for name in RUNS}
    hubbard, exact, srvo3 = results["hubbard"], results["hubbard_exact"], results["srvo3"]
    cubic, first = r"Cubic Hubbard model, $U = 2$, $\beta = 8$", "SrVO$_3$, orbitals 1111"
    figures = {
        "atom": atom_figure(results["atom"]),
        "hubbard_vertex": vertex_figure(cubic, hubbard, results["hubbard_plain"], 10, exact),
        "hubbard_rest": rest_figure(cubic, hubbard, exact),
        "hubbard_susceptibility": susceptibility_figure(cubic, hubbard, FIRST_ORBITAL, exact),
        "srvo3_vertex": vertex_figure(first + ", in eV", srvo3, results["srvo3_plain"], 15),
        "srvo3_rest": rest_figure(first + ", in eV", srvo3),
        "srvo3_susceptibility": susceptibility_figure("SrVO$_3$, orbitals 1122, in 1/eV", srvo3, TWO_ORBITALS),
    }
    for name, figure in figures.items():
        path = folder / f"{name}.png"
        figure.savefig(path, dpi=80)
        Image.open(path).convert("RGB").quantize(96).save(path, optimize=True)  # a quarter of the size
    costs = {name: result.correlators.records.get("run", {}).get("cpu_seconds") for name, result in results.items()}
    print("CPU seconds of sampling:", json.dumps({name: round(cost) for name, cost in costs.items() if cost}))


if __name__ == "__main__":
    main()
