"""What a job makes of SLURM's answers and silences. The commands are stand-ins; test_slurm.py has the real ones."""

import math
import signal
import time

import pytest
from support.jobs import write_case, write_command

from ctqmc.case import read_case
from ctqmc.commands.cli import main
from ctqmc.job.budget import Budget, Schedule, budget_in_job
from ctqmc.job.run_progress import RunProgress
from ctqmc.system import parallel, slurm
from ctqmc.system.srun_mpi import srun_environment

BUSY = "echo 'slurm_load_jobs error: Socket timed out' >&2; exit 1"


@pytest.fixture
def commands(tmp_path, monkeypatch):
    """Puts this process into job 77, where only the commands that a test writes can be found."""
    folder = tmp_path / "bin"
    folder.mkdir()
    monkeypatch.setenv("PATH", str(folder))
    monkeypatch.setenv("SLURM_JOB_ID", "77")
    for name in ("SLURM_JOB_END_TIME", "SLURM_MPI_TYPE", "I_MPI_PMI_LIBRARY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(slurm, "_PAUSES", (0.0, 0.0))
    monkeypatch.setattr(parallel, "library_version", lambda: "MPICH Version: 4.3.2")
    handler = signal.getsignal(signal.SIGTERM)
    yield lambda **scripts: [write_command(folder, name, script) for name, script in scripts.items()]
    signal.signal(signal.SIGTERM, handler)


def budget(steps=None, seconds=None, total=None):
    said = []
    return budget_in_job(steps, seconds, total, lambda: 0.0, said.append), " ".join(said)


@pytest.mark.parametrize(
    ("scripts", "seconds"),
    [
        ({"squeue": "echo 78 5:00; echo 77 1-02:00:03"}, 93603),
        ({"squeue": "echo 77 INVALID"}, 0),
        ({"squeue": "echo 77 UNLIMITED"}, math.inf),
        ({"squeue": f'[ -e "$0.asked" ] || {{ : >"$0.asked"; {BUSY}; }}; echo 77 10:00'}, 600),
        ({"squeue": '[ -n "$SQUEUE_STATES" ] || echo 77 10:00'}, 600),
        ({"squeue": BUSY, "scontrol": r"printf 'JobId=77 JobName=x\n RunTime=00:00:10 TimeLimit=01:00:00\n'"}, 3590),
    ],
)
def test_the_limit_is_learnt(commands, monkeypatch, scripts, seconds):
    monkeypatch.setenv("SQUEUE_STATES", "PENDING")
    commands(**scripts)
    assert slurm.seconds_left("77") == seconds


@pytest.mark.parametrize(("ahead", "seconds"), [(600, 600), (365 * 86400, math.inf)])
def test_the_end_time_stands_in_for_squeue(commands, monkeypatch, ahead, seconds):
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) + ahead))
    assert slurm.seconds_left("77") == pytest.approx(seconds, abs=60)


@pytest.mark.parametrize(
    ("scripts", "cause"),
    [({}, "cannot be run"), ({"squeue": BUSY}, "Socket timed out"), ({"squeue": "echo 77 NOT_SET"}, "NOT_SET")],
)
def test_an_unknown_limit_is_said_and_the_run_goes_on_until_it_is_stopped(commands, scripts, cause):
    commands(**scripts)
    found, said = budget()
    assert found.limit == 24 * 3600
    assert "cannot be learnt" in said
    assert cause in said
    found, said = budget(total=7200)
    assert found == Budget(7200, 7200)
    assert "cannot be learnt" in said


def test_a_short_run_does_not_spend_its_time_on_a_squeue_that_hangs(commands, monkeypatch, tmp_path):
    monkeypatch.setattr(slurm, "_LEAST_ANSWER_SECONDS", 0.0)
    commands(squeue='echo >>"$0.asked"; exec /bin/sleep 600')
    found, said = budget(seconds=5)
    assert found == Budget(5, 5)
    assert "did not answer" in said
    assert (tmp_path / "bin" / "squeue.asked").read_text() == "\n"


def test_dmft_is_not_paced_for_a_day_that_it_may_not_have(tmp_path):
    case = read_case(write_case(tmp_path))
    blind, hour = (Schedule(b, RunProgress(True), case) for b in (Budget.until_stopped(), Budget(3600, 3600)))
    assert blind.sampling_end(1.0) == hour.sampling_end(1.0)
    assert blind.has_time_to_iterate(7200, 1.0)


def test_a_job_without_a_limit_says_that_it_takes_the_default(commands):
    commands(squeue="echo 77 UNLIMITED")
    found, said = budget()
    assert found.limit == 60
    assert "UNLIMITED" in said
    assert budget(total=7200) == (Budget(7200, 7200), "")


@pytest.mark.parametrize(
    ("default", "library", "chosen"),
    [
        ("pmix_v4", "MPICH Version: 4.3.2", None),
        ("cray_shasta", "MPI VERSION : CRAY MPICH version 8.1", None),
        ("none", "MPICH Version: 4.3.2", "pmi2"),
        ("(null)", "Open MPI v4.1.4", "pmix"),
        ("none", "MPI VERSION : CRAY MPICH version 8.1", "cray_shasta"),
    ],
)
def test_the_user_then_the_site_then_the_library_choose_the_mpi_type(commands, monkeypatch, default, library, chosen):
    commands(scontrol=f"echo 'MpiDefault              = {default}'")
    monkeypatch.setattr(parallel, "library_version", lambda: library)
    assert srun_environment(pytest.fail).get("SLURM_MPI_TYPE") == chosen
    monkeypatch.setenv("SLURM_MPI_TYPE", "none")
    assert srun_environment(pytest.fail) == {}


def test_intel_mpi_is_pointed_to_the_library_beside_srun(commands, monkeypatch, tmp_path):
    commands(scontrol="echo MpiDefault = pmi2", srun="")
    monkeypatch.setattr(parallel, "library_version", lambda: "Intel(R) MPI Library 2021.14 for Linux* OS")
    said = []
    assert srun_environment(said.append) == {}
    assert "I_MPI_PMI_LIBRARY" in said[0]
    (tmp_path / "lib64").mkdir()
    (tmp_path / "lib64" / "libpmi2.so.0").touch()
    assert srun_environment(pytest.fail) == {"I_MPI_PMI_LIBRARY": str(tmp_path / "lib64" / "libpmi2.so.0")}


RUNNING, PREEMPTED = "JobState=RUNNING PreemptTime=None", "JobState=RUNNING PreemptTime=2024-01-01T00:00:00"
PAST_LIMIT, CANCELLED = "JobState=COMPLETING Reason=TimeLimit", "JobState=COMPLETING Reason=None"


@pytest.mark.parametrize(
    ("fields", "flags", "status", "requeued"),
    [
        (RUNNING, [], 0, False),
        (RUNNING, [], 75, False),
        (f"{PREEMPTED} SuspendTime=None", [], 0, True),
        (f"{PREEMPTED} SuspendTime=2024-01-01T02:00:00", [], 0, False),
        (RUNNING, ["--until-done"], 75, True),
        (RUNNING, ["--until-done"], 2, False),
        (CANCELLED, ["--until-done"], 75, False),
        (PAST_LIMIT, ["--until-done"], 75, True),
        (PAST_LIMIT, ["--until-done"], 137, False),
        (PAST_LIMIT, [], 75, False),
    ],
)
def test_when_a_job_is_requeued(commands, tmp_path, fields, flags, status, requeued):
    show = rf"printf 'JobId=77 JobName=my PreemptTime=1\n   {fields}\n'"
    commands(srun=f"exit {status}", scontrol=f'if [ $1 = requeue ]; then : >"$0.$2"; else {show}; fi')
    assert main(["batch", *flags, "--", "srun", "ctqmc", "run", "--", "case.toml"]) == status
    assert (tmp_path / "bin" / "scontrol.77").exists() == requeued


def test_a_preempted_job_that_may_not_be_requeued_does_not_pass_for_complete(commands, capsys):
    commands(srun="", scontrol=rf"[ $1 != requeue ] && printf 'JobId=77 \n {PREEMPTED}\n'")
    assert main(["batch", "--", "srun"]) == 75
    assert "Submit it again" in capsys.readouterr().err
