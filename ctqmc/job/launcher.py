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
_STARTED_VARIABLE = "CTQMC_STARTED"


def launched_copies() -> tuple[str, int]:
    """How many processes the innermost launcher says it has started, and the variable that says so."""
    for name in _SIZE_VARIABLES:
        # `srun -n 4 --pty bash` reserves four tasks, but a command typed there is started once.
        in_shell = name.startswith("SLURM") and "SLURM_PTY_PORT" in os.environ
        if os.environ.get(name, "").isdigit() and not in_shell:
            return name, int(os.environ[name])
    return "", 1


def check_ranks_are_joined(size: int) -> None:
    variable, copies = launched_copies()
    if size == 1 and copies > 1:
        mend = (
            "Tell srun how to reach this MPI: `srun --mpi=pmi2` for MPICH (PyPI's too), `srun --mpi=pmix` for Open MPI"
            if variable != "OMPI_COMM_WORLD_SIZE" and os.environ.get("SLURM_STEP_NUM_TASKS") == str(copies)
            else "Use the mpiexec of the MPI library that mpi4py loads (`python -m mpi4py --mpi-lib-version` names it)"
        )
        raise InputError(
            f"{copies} copies were started, but each takes itself for rank 0 of 1, so they would not share the work. "
            + mend
        )


def start_of_process() -> float:
    """The time of day from which `--time` counts: loading Python and the libraries is part of it."""
    if handed_on := os.environ.pop(_STARTED_VARIABLE, ""):
        return min(float(handed_on), time.time())
    import psutil

    if hasattr(time, "CLOCK_BOOTTIME"):
        age = time.clock_gettime(time.CLOCK_BOOTTIME) - (psutil.Process().create_time() - psutil.boot_time())
    else:
        age = time.time() - psutil.Process().create_time()
    # A shell turns itself into its last command, so the process may be far older than the program. Loading computes.
    return time.time() - min(max(age, 0.0), 4 * time.thread_time() + _seconds_waited_for_a_core())


def _seconds_waited_for_a_core() -> float:
    try:
        return int(Path("/proc/self/schedstat").read_text().split()[1]) / 1e9
    except OSError:
        return 0.0


def find_mpiexec() -> str:
    """The launcher of the library that mpi4py loads: this environment's own, unless another has been named."""
    own = [] if os.environ.get("MPI4PY_LIBMPI") else [str(Path(sys.executable).parent)]
    search = os.pathsep.join([*own, os.environ.get("PATH", "")])
    if mpiexec := shutil.which("mpiexec", path=search) or shutil.which("mpirun", path=search):
        return mpiexec
    raise InputError("-n needs mpiexec. Load the MPI module of your cluster, or install one with: pip install mpich")


def relaunch(ranks: int, words: list[str], started: float) -> NoReturn:
    """Become `mpiexec -n ranks ctqmc words`."""
    mpiexec = find_mpiexec()
    sys.stdout.flush()
    os.environ[_STARTED_VARIABLE] = repr(started)
    # Open MPI refuses more ranks than cores, unless it is told that they are meant.
    os.environ.setdefault("OMPI_MCA_rmaps_base_oversubscribe", "1")
    os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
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
