"""The settings of w2dynamics for each quantity, and how its output turns into our conventions."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ctqmc.case import Case
from ctqmc.postproc.base.arrays import Array, Component
from ctqmc.postproc.data.tables import Box

from .series import Estimator

# Our table: its switch, its dataset, and the factor beside beta that leads from its values to ours.
_WORMS = {
    "three_leg_ph": ("P3iwPH", "p3iw", 1),
    "three_leg_pp": ("P3iwPP", "p3iwpp", 1),
    "four_leg": ("G4iw", "g4iw", 1),
    # These factors are for one orbital; `worm` has their powers of the number of orbitals.
    "four_leg_h": ("H4iw", "h4iw", 1 / 4),
    "two_leg_ph_q": ("Ucaca", "ucaca", 4),
    "two_leg_pp_q": ("Uccaa", "uccaa", 1),
    "three_leg_ph_q": ("NQQdag", "nqqdag", 2),
    "three_leg_pp_q": ("QQdd", "qqdd", 1),
    "four_leg_q": ("QQQQ", "qqqq", 1),
}
# (case, legs): steps between measurements, shares of moves that insert and replace a worm, its share of steps.
_WORM_SETTINGS = {
    ("A", "two"): (20, 0.45, 0.1, 0.5),
    ("A", "three"): (25, 0.3, 0.2, 0.5),
    ("A", "four"): (25, 0.3, 0.3, 0.75),
    ("B", "two"): (12, 0.3, 0.1, 0.5),
    ("B", "three"): (20, 0.3, 0.3, 0.6),
    ("B", "four"): (30, 0.3, 0.3, 0.7),
}
_FIRST_WEIGHTS = {"A": 0.03, "B": 3e-4, "B50": 3e-5}
_WEIGHT_FACTORS = {"Ucaca": 3, "Uccaa": 35, "NQQdag": 2, "QQdd": 25, "QQQQ": 3, "P3iwPP": 8}
# Steps between measurements, near the best of scans over a factor of 8. That of n(tau) for B is not from a scan.
_GREEN_INTERVALS = {"A": 40, "B": 90}
_OCCUPATION_INTERVALS = {"A": 30, "B": 100}
_REMOVAL_INTERVALS = {"A": 50, "B": 300}
_OCCUPATION_POINTS = 24


def worm(case: str, impurity: Case, table: str, component: Component, box: Box) -> Estimator:
    """Axes are ours, except that three_leg_pp_q has the fermionic frequencies of its two q."""
    switch, dataset, factor = _WORMS[table]
    legs, orbitals = table.split("_")[0], impurity.model().flavors // 2
    factor *= impurity.beta * orbitals ** {"_q": 4, "_h": -1}.get(table[-2:], 0)
    interval, insert, replace, share = _WORM_SETTINGS[case, legs]
    if orbitals > 1 and table.endswith("_q"):
        insert = 0.1  # each try costs as much as hundreds of other steps
    sizes = {
        "two": {"N2iwb": box.bosonic},
        "three": {"N3iwf": box.fermionic, "N3iwb": box.bosonic},
        "four": {"N4iwf": box.fermionic, "N4iwb": box.bosonic, "FourPnt": 8},
    }
    options = {f"WormMeas{switch}": 1, "PercentageWormInsert": insert, "PercentageWormReplace": replace}
    name = f"{dataset}-worm"
    return Estimator(
        switch,
        {**options, **sizes[legs], "NCorr": interval},
        [name],
        lambda data: factor * data[name],
        component,
        share,
        first_weight=_FIRST_WEIGHTS[case] * _WEIGHT_FACTORS.get(switch, 1),
    )


def is_reached_by_removal(component: Component) -> bool:
    """Flips of the spin follow by SU(2)."""
    return component[0] // 2 == component[1] // 2 and component[2] // 2 == component[3] // 2


def four_leg_by_removal(case: str, impurity: Case, components: list[Component], box: Box) -> Estimator:
    """As [component, n, n2, m], each the mean of its equals. All orbitals must be alike."""
    flavors = impurity.model().flavors
    first, second = np.triu_indices(flavors)

    def read(data: Mapping[str, Array]) -> Array:
        pairs = impurity.beta * data["g4iw"].reshape(flavors, flavors, *box.shape("nnm"))[first, second]
        found = []
        for i, j, k, _ in components:
            alike = (first // 2 == second // 2) == (i // 2 == k // 2)
            equal, opposite = (pairs[alike & ((first + second) % 2 == odd)].mean(axis=0) for odd in (0, 1))
            found.append(equal - opposite if i != j else opposite if (i + k) % 2 else equal)
        return np.array(found)

    options = {"FourPnt": 4, "N4iwf": box.fermionic, "N4iwb": box.bosonic, "segment": int(case == "A")}
    return Estimator("line removal", {**options, "NCorr": _REMOVAL_INTERVALS[case]}, ["g4iw"], read)


def walk(case: str, component: Component | None) -> Estimator:
    """Next to no measuring: it gives only the order in the partition-function space."""

    def order(data: Mapping[str, Array]) -> Array:
        return np.asarray((data["hist"] * np.arange(data["hist"].shape[-1])).sum())

    options: dict[str, object] = {"NCorr": 500 if case in ("A", "B") else 100}
    if component is None:
        segments = case == "A"
        return Estimator(_solver(segments), {**options, "segment": int(segments)}, ["hist"], order)
    options |= {"WormMeasP3iwPH": 1, "PercentageWormInsert": 0.3, "PercentageWormReplace": 0.2}
    return Estimator(_solver(False), options, ["hist"], order, component, first_weight=_FIRST_WEIGHTS[case])


def green(case: str, interval: int | None = None) -> Estimator:
    """G(nu_0), as the mean of all flavors."""
    segments = case == "A"
    options = {"MeasGiw": 1, "Niw": 2, "NCorr": interval or _GREEN_INTERVALS[case], "segment": int(segments)}

    def read(data: Mapping[str, Array]) -> Array:
        return np.asarray(-data["giw-meas"][..., 2:3].mean(axis=(0, 1)))

    return Estimator(f"line removal, {_solver(segments)}", options, ["giw-meas"], read)


def occupations(case: str, beta: float, interval: int | None = None) -> Estimator:
    """The two-leg function of opposite spins at m = 0 and 1 from <n(tau) n(0)>, as the mean of all equal pairs."""
    segments = case == "A"

    def read(data: Mapping[str, Array]) -> Array:
        pairs = np.einsum("asatx->stx", data["ntau-n0"][..., :-1]) / len(data["ntau-n0"])
        products = np.fft.ifft(pairs[0, 1] + pairs[1, 0]).real[:2] / 2
        filling = np.einsum("asas->", data["occ"]) / len(data["occ"]) if segments else np.trace(pairs[..., 0])
        return np.asarray(beta * (products + np.array([1 - filling, 0])))

    options = {"MeasSusz": 1, "Ntau": _OCCUPATION_POINTS, "NCorr": interval or _OCCUPATION_INTERVALS[case]}
    return Estimator(f"n(tau), {_solver(segments)}", {**options, "segment": int(segments)}, ["ntau-n0", "occ"], read)


def _solver(segments: bool) -> str:
    return "segment solver" if segments else "matrix solver"
