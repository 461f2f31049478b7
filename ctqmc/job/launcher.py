"""What mpiexec and SLURM tell a job about itself."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NoReturn

from ..case import parse_duration
from ..postproc.errors import InputError

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


def launched_copies() -> tuple[str, int]:
    """How many processes the innermost launcher says it has started, and the variable that says so."""
    for name in _SIZE_VARIABLES:
        if os.environ.get(name, "").isdigit():
            return name, int(os.environ[name])
    return "", 1


def check_ranks_are_joined(size: int) -> None:
    variable, copies = launched_copies()
    if size == 1 and copies > 1:
        mend = (
            "Tell srun how to reach this MPI: `srun --mpi=pmi2` for MPICH (PyPI's too), `srun --mpi=pmix` for Open MPI"
            if variable.startswith("SLURM")
            else "Use the mpiexec of the MPI library that mpi4py loads (`python -m mpi4py --mpi-lib-version` names it)"
        )
        raise InputError(
            f"{copies} copies were started, but each takes itself for rank 0 of 1, so they would not share the work. "
            + mend
        )


def relaunch(ranks: int, words: list[str]) -> NoReturn:
    """Become `mpiexec -n ranks ctqmc words`."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    mpiexec = shutil.which("mpiexec", path=search) or shutil.which("mpirun", path=search)
    if mpiexec is None:
        raise InputError(
            "-n needs mpiexec. Load the MPI module of your cluster, or install one with: pip install mpich"
        )
    sys.stdout.flush()
    os.execv(mpiexec, [mpiexec, "-n", str(ranks), sys.executable, "-m", "ctqmc", *words])


def slurm_seconds_left() -> float | None:
    """Until SLURM ends this job; None outside a job, or without a limit."""
    job = os.environ.get("SLURM_JOB_ID", "")
    if not job.isdigit():
        return None
    try:
        # Asked first, since it knows of a limit that was changed after the start.
        command = ["squeue", "--noheader", "--jobs", job, "--format", "%A %L"]
        listing = subprocess.run(command, capture_output=True, text=True, timeout=10, check=True).stdout
        left = dict(line.split() for line in listing.splitlines())[job]
        return None if left == "UNLIMITED" else 0.0 if left in ("0:00", "INVALID") else parse_duration(left)
    except (OSError, subprocess.SubprocessError, KeyError, ValueError):
        end = os.environ.get("SLURM_JOB_END_TIME", "")
        return int(end) - time.time() if end.isdigit() and int(end) else None
