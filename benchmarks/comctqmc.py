"""Runs an installed ComCTQMC: writes its input files, starts its `CTQMC` and `EVALSIM`, and reads their output."""

from __future__ import annotations

import json
import os
import subprocess
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ctqmc.impurity.model import Model
from ctqmc.postproc.base.arrays import Array

from .figures import Figure, mean
from .peer import PeerError
from .series import Series

# It fits the tail of Delta to the last tenth of these, and tabulates Delta(tau) on four times as many points.
_FREQUENCIES = 500
_MEASURED = 2  # frequencies: as few as it takes
_WARMUP_STEPS_PER_BETA, _PILOT_STEPS = 10_000, 100_000
_FEWEST_STEPS = 2000  # in which it measures everything once


@dataclass(frozen=True)
class ComCtqmc:
    folder: Path

    @classmethod
    def find(cls) -> ComCtqmc | None:
        """COMCTQMC is the folder of its two programs."""
        if not (place := os.environ.get("COMCTQMC")):
            return None
        folder = Path(place).resolve()
        if missing := [name for name in ("CTQMC", "EVALSIM") if not (folder / name).is_file()]:
            raise PeerError(f"COMCTQMC={place}: there is no {folder / missing[0]}. Name ComCTQMC's folder bin")
        return cls(folder)

    def run(self, program: str, directory: Path) -> float:
        """Its CPU seconds."""
        before = sum(os.times()[2:4])
        try:
            done = subprocess.run([self.folder / program, "params"], cwd=directory, capture_output=True, check=False)
        except OSError as error:
            raise PeerError(f"cannot start {self.folder / program}: {error.strerror}") from None
        if done.returncode:
            raise PeerError(f"ComCTQMC's {program} failed:\n{done.stderr.decode(errors='replace')[-1500:]}")
        return sum(os.times()[2:4]) - before


class ComCtqmcSeries(Series):
    """For a real model with a diagonal bath. Each run goes on from the last configuration, with another seed.

    The time of a run leaves out the start of the program, as a run of next to no steps shows it.
    """

    def __init__(self, peer: ComCtqmc, model: Model, options: Mapping[str, object], seconds: float) -> None:
        """`options` go into its block "partition"."""
        super().__init__(seconds)
        self._peer, self._scratch = peer, tempfile.TemporaryDirectory(prefix="ctqmc-bench-")
        self._folder = Path(self._scratch.name)
        self._parameters = _parameters(model, options)
        delta = np.einsum("nii->in", model.bath.delta_iw(np.arange(_FREQUENCIES)))
        functions = {str(i): {"real": row.real.tolist(), "imag": row.imag.tolist()} for i, row in enumerate(delta)}
        (self._folder / "hyb.json").write_text(json.dumps(functions))
        self._rows: list[dict[str, complex]] = []
        self._seed = 0
        self._sample(_FEWEST_STEPS, warmup=int(_WARMUP_STEPS_PER_BETA * model.beta))
        self._start = min(self._sample(_FEWEST_STEPS) for _ in range(2))
        self._steps = int(seconds * _PILOT_STEPS / max(self._sample(_PILOT_STEPS) - self._start, 0.01))

    def _sample(self, steps: int, warmup: int = 1) -> float:
        self._seed += 1
        lengths = {"seed": self._seed, "thermalisation steps": warmup, "measurement steps": steps}
        (self._folder / "params.json").write_text(json.dumps(self._parameters | lengths))
        return self._peer.run("CTQMC", self._folder)

    def draw(self, runs: int) -> None:
        for _ in range(runs):
            self.cpu_seconds.append(self._sample(_FEWEST_STEPS + self._steps) - self._start)
            self._peer.run("EVALSIM", self._folder)
            found = json.loads((self._folder / "params.obs.json").read_text())["partition"]
            self._rows.append({name: _mean_at_lowest_frequency(found[name]) for name in ("green", "self-energy")})

    def values(self, name: str) -> Array:
        """[run]: the mean of "green" or "self-energy" over the flavors, at the lowest frequency."""
        return np.array([row[name] for row in self._rows])

    @property
    def steps_per_second(self) -> Figure:
        return mean([self._steps / seconds for seconds in self.cpu_seconds])


def _mean_at_lowest_frequency(functions: Mapping[str, Any]) -> complex:
    parts = [entry["function"] for entry in functions.values()]
    return complex(np.mean([complex(part["real"][0], part["imag"][0]) for part in parts]))


def _parameters(model: Model, options: Mapping[str, object]) -> dict[str, object]:
    """Its tensor multiplies d+ d+ d d in that order, with the factor 1/2."""
    flavors = range(model.flavors)
    two_body = model.interaction.real.transpose(0, 1, 3, 2) / 2
    cutoff = 2 * np.pi * _MEASURED / model.beta
    return {
        "beta": model.beta,
        "mu": 0.0,
        "complex": False,
        "hloc": {"one body": model.levels.real.tolist(), "two body": two_body.ravel().tolist()},
        "hybridisation": {"functions": "hyb.json", "matrix": [[str(i) * (i == j) for j in flavors] for i in flavors]},
        "partition": {"green matsubara cutoff": cutoff, "probabilities": ["N"], **options},
    }
