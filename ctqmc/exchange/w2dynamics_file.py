"""The steps in one output file of w2dynamics, turned into our conventions."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..case.interaction import read_tensor
from ..case.shell import MAX_ORBITALS
from ..impurity.bath import TabulatedBath
from ..impurity.interaction import density_density, kanamori, real_if_possible
from ..impurity.model import Model
from ..postproc.base.arrays import Array, Component, fermionic
from ..postproc.base.errors import InputError
from ..postproc.data.correlators import QUANTITIES
from .measurements import Measurement

# Our name: its group, and the parameter that makes w2dynamics measure it.
WORM_FUNCTIONS = {
    "two_leg_ph": ("p2iw-worm", "WormMeasP2iwPH"),
    "two_leg_pp": ("p2iwpp-worm", "WormMeasP2iwPP"),
    "three_leg_ph": ("p3iw-worm", "WormMeasP3iwPH"),
    "three_leg_pp": ("p3iwpp-worm", "WormMeasP3iwPP"),
    "four_leg": ("g4iw-worm", "WormMeasG4iw"),
}
# Levels that are worked out from G0 are only as good as the transform of the table of Delta(tau).
LEVEL_NOISE = 1e-5


@dataclass
class Step:
    """What one solution of an impurity problem measured."""

    where: str
    model: Model
    measurements: dict[str, list[Measurement]] = field(default_factory=lambda: defaultdict(list))
    notes: list[str] = field(default_factory=list)


def read_steps(path: Path, file: h5py.File, impurity: int | None, interaction_file: Path | None) -> list[Step]:
    """All worm steps and statistics steps, or in place of the latter the last DMFT iteration."""
    if ".config" not in file:
        raise InputError(f"{path} is no output of w2dynamics: it has no group .config")
    config = {key.lower(): value for key, value in file[".config"].attrs.items()}
    numbered = (name for name in file if re.fullmatch(r"(worm|stat)-\d+", name))
    names = sorted(numbered, key=lambda name: (name[:4], int(name[5:])))
    for kind in ("worm", "stat", "dmft"):
        wanted = kind != "dmft" or not any(name.startswith("stat") for name in names)
        if wanted and file.get(f"{kind}-last") is not None and not any(name.startswith(kind) for name in names):
            names.append(f"{kind}-last")
    steps = []
    # Only the first statistics step and the first worm step set up an impurity. The later ones solve the same again.
    inputs: dict[str, h5py.Group] = {}
    for name in names:
        impurities = sorted(key for key in file[name] if re.fullmatch(r"ineq-\d+", key))
        if impurity is None and len(impurities) > 1:
            raise InputError(f"{path} holds {len(impurities)} impurities. Choose one with --impurity, counted from 1")
        key = f"ineq-{impurity or 1:03}"
        if impurities and key not in impurities:
            raise InputError(f"{path} has no impurity {impurity}. It has {', '.join(impurities)}")
        if impurities:
            group, kind = file[name][key], name[:4]
            if kind not in inputs or "muimp" in group or "ftau" in group:
                inputs[kind] = group
            reader = _StepReader(path, group, inputs[kind], config)
            steps.append(reader.step(reader.interaction(impurity or 1, len(impurities), interaction_file)))
    if not steps:
        raise InputError(f"{path} holds no finished step. Was w2dynamics stopped early?")
    return steps


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


class _StepReader:
    """In w2dynamics spin 0 is down, so its flavor f is our f ^ 1."""

    def __init__(self, path: Path, group: h5py.Group, inputs: h5py.Group, config: dict[str, Any]) -> None:
        """`group` holds what the step measured, and `inputs` the impurity that it solved."""
        self._path, self._group, self._inputs, self._config = path, group, inputs, config
        self._where = f"{path}, {group.name.split('/')[1]}"
        self._beta = float(config["general.beta"])
        if not 0 < self._beta < np.inf:
            raise InputError(f"{path}: beta is {self._beta}. The file is damaged")
        for needed in ("muimp", "ftau"):
            if needed not in inputs:
                raise InputError(
                    f"{self._where}: '{needed}' is missing, so the impurity is unknown. Use Write = normal"
                )
        self._orbitals = int(inputs["muimp/value"].shape[0])
        if not 1 <= self._orbitals <= MAX_ORBITALS:
            raise InputError(
                f"{path}: the impurity has {self._orbitals} orbitals, and at most {MAX_ORBITALS} can be read"
            )
        self._flavors = 2 * self._orbitals
        self._ours = np.arange(self._flavors) ^ 1
        self._off_diagonal = self._flag("qmc.offdiag")

    def _flag(self, key: str) -> bool:
        return _text(self._config.get(key, 0)).lower() not in ("0", "0.0", "false", "none", "")

    def interaction(self, impurity: int, impurities: int, interaction_file: Path | None) -> Array:
        atoms = sorted({int(found[1]) for key in self._config if (found := re.match(r"atoms\.(\d+)\.", key))})
        retarded = ["general.uw", *(f"atoms.{atom}.{key}" for atom in atoms for key in ("phonon", "screening"))]
        if any(map(self._flag, retarded)):
            raise InputError(
                f"{self._path}: the interaction depends on frequency, and ours cannot. It cannot be imported"
            )
        # The file does not say which atom an impurity stands for, unless each atom has its own.
        candidates = [atoms[impurity - 1]] if len(atoms) == impurities else atoms
        keys = ("hamiltonian", "udd", "jdd", "vdd", "umatrix")
        choices = {tuple(_text(self._config.get(f"atoms.{atom}.{key}", 0)) for key in keys) for atom in candidates}
        if interaction_file is None:
            mend = "Give the tensor with --interaction FILE (w2dynamics writes one with WriteUToFile)"
            if len(choices) != 1:
                raise InputError(f"{self._path} does not say which atom's interaction this impurity has. {mend}")
            kind, u, j, v, name = choices.pop()
            if kind in ("Density", "Kanamori"):
                build = kanamori if kind == "Kanamori" else density_density
                return build(self._orbitals, float(u), float(j), float(v))
            interaction_file = self._path.parent / name
            if not kind.startswith("Read") or not interaction_file.is_file():
                raise InputError(f"{self._path} does not hold the tensor of Hamiltonian = {kind}. {mend}")
        return np.asarray(read_tensor(interaction_file, self._orbitals)[np.ix_(*[self._ours] * 4)])

    def _matrices(self, array: Array, *, full: bool) -> Array:
        """[i, j, ...] from [orbital, spin, ...] or, if full, from [orbital, spin, orbital, spin, ...]."""
        if full:
            array = array.reshape(self._flavors, self._flavors, *array.shape[4:])
        else:
            array = np.einsum("i...,ij->ij...", array.reshape(self._flavors, *array.shape[2:]), np.eye(self._flavors))
        return np.asarray(array[np.ix_(self._ours, self._ours)])

    def _input(self, name: str) -> Array:
        """Without `offdiag` the solver sees only the diagonal."""
        full = self._off_diagonal and f"{name}-full" in self._inputs
        matrices = self._matrices(self._inputs[f"{name}{'-full' * full}/value"][()], full=full)
        if not np.isfinite(matrices).all():
            raise InputError(f"{self._where}: '{name}' holds NaN or infinity. The run has failed")
        return real_if_possible(matrices)

    def step(self, interaction: Array) -> Step:
        delta, levels = -self._input("ftau")[..., ::-1], -self._input("muimp")
        bath = TabulatedBath(self._beta, "tau", np.moveaxis(delta, -1, 0))
        if self._off_diagonal and "muimp-full" not in self._inputs:
            free = self._input("g0iw")
            lowest = 1j * fermionic(0, self._beta) * np.eye(self._flavors) - bath.delta_iw([0])[0]
            mixing = (lowest - np.linalg.inv(free[..., free.shape[-1] // 2])) * (1 - np.eye(self._flavors))
            real, imaginary = (np.where(abs(part) > LEVEL_NOISE, part, 0) for part in (mixing.real, mixing.imag))
            levels = real_if_possible(levels + (real + real.T) / 2 + 1j * imaginary)
        if any(map(np.iscomplexobj, (delta, levels, interaction))):
            raise InputError(f"{self._where}: the impurity is complex, and only real ones can be imported")
        step = Step(self._where, Model(self._beta, levels, interaction, bath))
        self._read_one_particle(step)
        for name, (key, _) in WORM_FUNCTIONS.items():
            for index, node in self._group.get(key, {}).items():
                self._read_component(step, name, index, node)
        used = {key for key, _ in WORM_FUNCTIONS.values()} | {"giw-worm", "gtau-worm"}
        if ignored := [key for key in self._group if key.endswith("-worm") and key not in used]:
            step.notes.append(f"{self._where}: {', '.join(ignored)} cannot be imported, and was left out.")
        return step

    @staticmethod
    def _measured(node: h5py.Group | None) -> tuple[Array, Array | None] | None:
        """What was not measured is written as zeros or NaN, and so are the errors of a run on one core."""
        if node is None or "value" not in node:
            return None
        value = node["value"][()]
        if not np.isfinite(value).all() or not value.any():
            return None
        error = abs(node["error"][()]) if "error" in node else np.zeros(0)
        return value, error if error.shape == value.shape and np.isfinite(error).all() and error.any() else None

    def _read_one_particle(self, step: Step) -> None:
        # In order of preference. The diagonal of `occ` is the density.
        sources = {"green": ("giw-full", "giw"), "density": ("rho1", "occ"), "density_density": ("occ",)}
        for name, keys in sources.items():
            for key in keys:
                if (found := self._measured(self._group.get(key))) is None:
                    continue
                value, error = (None if part is None else self._matrices(part, full=key != "giw") for part in found)
                assert value is not None
                if value.ndim != 2 + (name == "green") or sum(value.shape[2:]) % 2:
                    raise InputError(f"{self._where}: '{key}' has the unexpected shape {found[0].shape}")
                is_whole = name == "density_density" or key in ("giw-full", "rho1")
                step.measurements[name] = [
                    Measurement((i, j), value[i, j], None if error is None else error[i, j])
                    for i, j in np.ndindex(value.shape[:2])
                    if is_whole or i == j
                ]
                break

    def _read_component(self, step: Step, name: str, index: str, node: h5py.Group) -> None:
        if not index.isdecimal() or not 1 <= int(index) <= self._flavors**4:
            raise InputError(f"{self._path}: {node.name} is no component of {self._orbitals} orbitals")
        component: Component = tuple(self._ours[list(np.unravel_index(int(index) - 1, (self._flavors,) * 4))].tolist())
        if (found := self._measured(node)) is None:
            # A component that vanishes is all zeros; the model's symmetry tells the same.
            if "value" not in node or node["value"][()].any():
                step.notes.append(f"{self._path}: {node.name} is empty or holds NaN, and was left out.")
            return
        value, error = found
        axes = QUANTITIES[name].axes
        parities = [length % 2 for length in value.shape]
        if parities != [int(axis == "m") for axis in axes] or (name == "four_leg" and len(value) != value.shape[1]):
            raise InputError(f"{self._path}: {node.name} has the unexpected shape {value.shape}")
        if len(axes) > 1:
            value, error = value * self._beta, None if error is None else error * self._beta
        if name == "four_leg" and not self._flag("qmc.wormphconvention"):
            # Its legs are (nu + w, nu, nu', nu' + w). Conjugation turns them into ours, and keeps the whole box.
            i, j, k, l = component
            component, value, error = (
                (j, i, l, k),
                value[::-1, ::-1].conj(),
                None if error is None else error[::-1, ::-1],
            )
        step.measurements[name].append(Measurement(component, value, error))
