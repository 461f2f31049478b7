"""Runs an installed w2dynamics: writes its input files, starts its `cthyb`, and reads its output."""

from __future__ import annotations

import os
import subprocess
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from ctqmc.case import Case
from ctqmc.impurity.model import Model
from ctqmc.postproc.base.arrays import Array, Component

Options = Mapping[str, object]
_TAU_POINTS = 2001
# Whatever a row does not ask for is switched off, or made as small as it can be.
_NO_MEASURING = {
    "Niw": 2,
    "Ntau": 2,
    "NLegMax": 1,
    "NLegOrder": 1,
    "MeasDensityMatrix": 0,
    "MaxHisto": 200,
    "N2iwb": 1,
    "N3iwf": 1,
    "N3iwb": 0,
    "WormPHConvention": 1,
    "ZPHConvention": 1,
}

# Its solver takes a matrix of levels, but its script reads only their diagonal. This starts the script with all of it.
_WITH_MATRIX_OF_LEVELS = """
import os, runpy, sys, numpy
sys.argv.pop(0)
sys.path.insert(0, os.path.dirname(sys.argv[0]))
import w2dyn.auxiliaries.input
w2dyn.auxiliaries.input.read_muimp = numpy.load
runpy.run_path(sys.argv[0], run_name="__main__")
"""


class PeerError(RuntimeError):
    pass


class Iteration(NamedTuple):
    """One Markov chain with a warm-up of its own."""

    data: dict[str, Array]
    cpu_seconds: float  # of its measuring loop: no start-up, warm-up or closing Fourier transform


@dataclass(frozen=True)
class Peer:
    command: tuple[str, ...]

    @classmethod
    def find(cls) -> Peer | None:
        """W2DYNAMICS is the script `cthyb` or its folder; W2DYNAMICS_PYTHON, if set, is the interpreter for it."""
        if not (place := os.environ.get("W2DYNAMICS")):
            return None
        script = Path(place).resolve()
        script = script / "cthyb" if script.is_dir() else script
        if not script.is_file():
            raise PeerError(f"W2DYNAMICS={place}: there is no {script}. Name the folder that holds w2dynamics' cthyb")
        python = os.environ.get("W2DYNAMICS_PYTHON")
        return cls((python, str(script)) if python else (str(script),))

    def run(
        self, case: Case, options: Options, datasets: list[str], iterations: int = 1, worm: Component | None = None
    ) -> list[Iteration]:
        """`options` go into the section [QMC]. With `worm`, that one component is sampled."""
        model = case.model()
        options = {**_NO_MEASURING, "Nftau": _TAU_POINTS, **options}
        index = None if worm is None else 1 + int(np.ravel_multi_index(worm, (model.flavors,) * len(worm)))
        if index is not None:
            options["WormComponents"] = f"{index},"
        with tempfile.TemporaryDirectory(prefix="ctqmc-bench-") as name:
            folder = Path(name)
            _write_bath(folder, model, int(str(options["Niw"])))
            _write_interaction(folder / "u_matrix.dat", model)
            steps = {"StatisticSteps" if worm is None else "WormSteps": iterations}
            (folder / "Parameters.in").write_text(_parameters(model, steps, options))
            command = self.command
            if _mixes_spins(model):
                np.save(folder / "muimp.npy", -model.levels.reshape((model.flavors // 2, 2) * 2))
                command = (*(command[:-1] or ["python3"]), "-c", _WITH_MATRIX_OF_LEVELS, command[-1])
            try:
                done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
            except OSError as error:
                raise PeerError(f"cannot start {self.command[0]}: {error.strerror}") from None
            if done.returncode or "Finished calculation" not in done.stderr:
                raise PeerError(f"w2dynamics failed:\n{done.stdout[-500:]}\n{done.stderr[-1500:]}")
            with h5py.File(next(folder.glob("*.hdf5"))) as file:
                groups = [file[f"{'stat' if worm is None else 'worm'}-{i + 1:03}/ineq-001"] for i in range(iterations)]
                return [
                    Iteration({d: _read(g, d, index) for d in datasets}, float(_read(g, "time-simulation", index)))
                    for g in groups
                ]


def _read(group: h5py.Group, dataset: str, index: int | None) -> Array:
    entry = group[dataset]
    if index is not None and f"{index:05}" in entry:
        entry = entry[f"{index:05}"]
    return np.asarray(entry["value"][()])


def _mixes_spins(model: Model) -> bool:
    return bool(abs(model.levels[::2, 1::2]).max() > 1e-12)


def _parameters(model: Model, steps: Options, options: Options) -> str:
    """Its spin 0 is down and ours is up. All cases are paramagnets, so flavors keep their numbers."""
    general = {"DOS": "readDelta", "beta": model.beta, "mu": 0, "DMFTsteps": 0, "magnetism": "para", **steps}
    general["FTType"] = "none" if options.get("MeasGiw") else "legendre"
    atom = {
        "Nd": model.flavors // 2,
        "Hamiltonian": "ReadNormalUmatrix",
        "crystalfield": ", ".join(map(str, np.diagonal(model.levels).tolist())),
        # Automatic partitioning finds the smallest blocks. The segment solver needs the occupations named.
        "QuantumNumbers": {2: "Nt Szt Azt", 6: "Nt Szt Qzt"}.get(model.flavors, "Nt Szt All"),
    }
    if model.flavors == 2:
        atom |= {"Hamiltonian": "Density", "Udd": model.interaction[0, 1, 0, 1]}
    if _mixes_spins(model):
        general |= {"muimpFile": "muimp.npy", "magnetism": "ferro"}
        atom |= {"Hamiltonian": "ReadUmatrix", "QuantumNumbers": "Nt All"}
    sections = {"[General]": general, "[Atoms]\n[[1]]": atom, "[QMC]": options}
    return "".join(f"{title}\n" + "".join(f"{k} = {v}\n" for k, v in keys.items()) for title, keys in sections.items())


def _write_bath(folder: Path, model: Model, frequencies: int) -> None:
    """It wants the hole propagators Delta(-i nu) and -Delta(beta - tau)."""
    n, tau = np.arange(frequencies), np.linspace(0, model.beta, _TAU_POINTS)
    delta = np.einsum("nii->ni", model.bath.delta_iw(-n - 1)).astype(complex, order="C")
    np.savetxt(folder / "deltaiw", np.column_stack([(2 * n + 1) * np.pi / model.beta, delta.view(float)]))
    np.savetxt(folder / "deltatau", np.column_stack([tau, -np.einsum("tii->ti", model.bath.delta_tau(tau))[::-1]]))


def _write_interaction(path: Path, model: Model) -> None:
    orbitals = range(1, 1 + model.flavors // 2)
    tensor, labels = model.interaction[0::2, 1::2, 0::2, 1::2], list(map(str, orbitals))
    if _mixes_spins(model):
        tensor, labels = model.interaction / 2, [f"{orbital} {spin}" for orbital in orbitals for spin in "du"]
    indices = np.argwhere(abs(tensor) > 1e-12)
    entries = [" ".join([*(labels[leg] for leg in index), str(tensor[tuple(index)])]) for index in indices]
    path.write_text("\n".join([f"{len(orbitals)} BANDS", *entries, ""]))
