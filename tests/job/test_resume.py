"""Stopping and resuming, checkpoints and the lock, on one rank."""

import resource
import shutil
import signal
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support.jobs import LATTICE, SMALL, assert_matches_hubbard, assert_same_bits, signal_in, write_case

import ctqmc
from ctqmc.case import read_case
from ctqmc.commands.cli import main
from ctqmc.job.budget import Budget, Schedule
from ctqmc.job.checkpoint import Checkpoints
from ctqmc.job.run_progress import RunProgress
from ctqmc.postproc.io import result_file
from ctqmc.postproc.report import summary
from ctqmc.qmc import resources
from ctqmc.qmc.walker_state import WalkerState
from ctqmc.system.lock import OutputLock, is_locked

STEPS = 200_000


def run(folder, *flags):
    return main(["run", str(folder / "case.toml"), "-o", str(folder / "out.h5"), *map(str, flags)])


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    write_case(folder)
    assert run(folder, "--steps", STEPS) == 0
    return folder


@pytest.fixture
def finished(whole, tmp_path):
    return shutil.copytree(whole, tmp_path / "copy")


def assert_same_result(folder, other):
    assert_same_bits(ctqmc.load(folder / "out.h5"), ctqmc.load(other / "out.h5"))


def test_a_run_leaves_a_right_result_and_two_checkpoints(whole):
    assert_matches_hubbard(ctqmc.load(whole / "out.h5"))
    assert {p.name for p in whole.iterdir()} == {
        "case.toml",
        "out.h5",
        "out.h5.checkpoint",
        "out.h5.checkpoint.previous",
    }


def test_two_halves_make_the_whole(whole, tmp_path):
    write_case(tmp_path)
    assert run(tmp_path, "--steps", STEPS // 2, "--resume") == 0
    assert run(tmp_path, "--steps", STEPS // 2, "--resume") == 0
    assert_same_result(tmp_path, whole)


def test_signals_in_tuning_and_sampling_change_no_bit(whole, tmp_path, monkeypatch):
    write_case(tmp_path, SMALL + '[run]\ntime = "1h"\n')
    signal_in(monkeypatch, "tune", lambda sampler: True, signal.SIGUSR1)
    signal_in(monkeypatch, "sample", lambda sampler: sampler.steps > STEPS // 4, signal.SIGINT)
    signal_in(monkeypatch, "sample", lambda sampler: sampler.steps > STEPS // 2)
    assert run(tmp_path, "--steps", STEPS) == 75
    assert not (tmp_path / "out.h5").exists()
    assert run(tmp_path, "--resume") == 75
    assert "stopped before its end" in " ".join(summary.warnings(ctqmc.load(tmp_path / "out.h5")))
    assert run(tmp_path, "--resume", "--steps", STEPS) == 75
    assert run(tmp_path, "--resume") == 0
    assert_same_result(tmp_path, whole)


def test_periodic_checkpoints_change_no_bit_and_leave_a_result_to_look_at(whole, tmp_path, monkeypatch, capsys):
    write_case(tmp_path, SMALL + "[run]\ncheckpoint_interval = 0.03\n")

    def look(sampler):
        if (tmp_path / "out.h5").exists() and not seen:
            capsys.readouterr()
            assert main(["info", str(tmp_path / "out.h5")]) == 0
            seen.append(capsys.readouterr().out)

    seen = []
    signal_in(monkeypatch, "sample", look)
    assert run(tmp_path, "--steps", STEPS) == 0
    assert "Running at" in seen[0]
    assert "density" in seen[0]
    assert_same_result(tmp_path, whole)


def test_a_result_that_was_never_written_is_not_sampled_twice(whole, finished):
    (finished / "out.h5").rename(finished / ".out.h5.123.partial")
    assert run(finished, "--resume", "--steps", STEPS) == 0
    assert_same_result(finished, whole)
    assert not list(finished.glob("*.partial"))


def test_dmft_resumes_bit_for_bit_and_says_that_it_has_not_converged(tmp_path, monkeypatch, capsys):
    straight = ctqmc.run(write_case(tmp_path, LATTICE), steps=50_000)
    seen = []

    def in_problem(number):
        def holds(sampler):
            bath = sampler.plan.model.bath.delta_iw(np.arange(1))[0, 0, 0]
            seen.extend([bath] * (bath not in seen))
            return len(seen) == number

        return holds

    for method, number in (("sample", 1), ("tune", 2), ("sample", 2), ("tune", 3)):
        signal_in(monkeypatch, method, in_problem(number))
    assert [run(tmp_path, "--resume", "--steps", 50_000) for _ in range(5)] == [75, 75, 75, 75, 0]
    assert_same_bits(ctqmc.load(tmp_path / "out.h5"), straight)
    assert "has NOT converged after 2 iterations" in capsys.readouterr().out


def test_a_run_by_time_extends_one_by_steps_and_a_signal_leaves_its_result(finished, monkeypatch):
    signal_in(monkeypatch, "sample", lambda sampler: sampler.steps > 1.5 * STEPS)
    assert run(finished, "--resume", "--time", "1h") == 0
    result = ctqmc.load(finished / "out.h5")
    assert result.correlators.records["run"]["steps"] > 1.5 * STEPS
    assert_matches_hubbard(result)


def test_total_time_that_is_used_up_only_writes_the_result(whole, finished):
    assert run(finished, "--resume", "--total-time", "0.01s") == 0
    assert_same_result(finished, whole)


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [("u = 2.0", "u = 2.1", "[interaction]"), ("0.3]", "0.31]", "[bath]"), ("bosonic = 8", "bosonic = 9", "two_leg")],
)
def test_a_changed_case_is_not_resumed(finished, capsys, old, new, named):
    write_case(finished, SMALL.replace(old, new))
    assert run(finished, "--resume") == 2
    assert named in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "Add --resume"),
        (["--overwrite", "--time", "0.01s"], "too short"),
        (["--overwrite", "--time", "soon"], "--time: 'soon'"),
        (["--overwrite", "--steps", "0"], "--steps must be"),
        (["--overwrite", "--steps", "1.5"], "not a whole number"),
        (["--overwrite", "--seed", "-1"], "--seed must be"),
        (["--overwrite", "--steps", "10", "--total-time", "1h"], "Leave out one"),
        (["--overwrite", "-n", "0"], "at least 1"),
    ],
)
def test_a_refused_run_touches_nothing(whole, finished, capsys, flags, message):
    assert run(finished, *flags) == 2
    assert message in capsys.readouterr().err
    assert {p.name: p.read_bytes() for p in finished.iterdir()} == {p.name: p.read_bytes() for p in whole.iterdir()}


def test_the_case_file_is_never_the_output(finished, capsys):
    assert run(finished, "-o", finished / "case.toml", "--overwrite") == 2
    assert "is the case file" in capsys.readouterr().err


def test_too_few_steps_are_explained_and_the_advice_works(tmp_path, capsys):
    write_case(tmp_path)
    assert run(tmp_path, "--steps", 1) == 2
    assert run(tmp_path, "--steps", capsys.readouterr().err.split("--steps ")[1].split()[0]) == 0


def test_a_job_that_cannot_fit_is_refused(tmp_path, monkeypatch, capsys):
    write_case(tmp_path)
    assert run(tmp_path, "--dry-run") == 0
    assert "memory per rank" in capsys.readouterr().out
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "50")
    assert resources.available_memory() == 50 * 2**20
    assert run(tmp_path, "--steps", STEPS) == 2
    assert "of memory" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["case.toml"]


def test_a_second_job_is_refused_but_a_lock_file_alone_is_no_obstacle(finished, monkeypatch, capsys):
    monkeypatch.setattr("ctqmc.system.lock._PATIENCE_SECONDS", 0.0)
    with OutputLock(finished / "out.h5", pytest.fail):
        assert is_locked(finished / "out.h5")
        assert run(finished, "--resume", "--steps", 1) == 2
    assert "another job" in capsys.readouterr().err
    (finished / "out.h5.lock").touch()
    assert not is_locked(finished / "out.h5")
    assert run(finished, "--resume", "--steps", 1) == 0


def test_a_flipped_bit_or_a_cut_anywhere_falls_back(tmp_path):
    sample = Checkpoints(Path(__file__).parents[1] / "formats" / "1" / "case.h5").read(pytest.fail)
    checkpoints = Checkpoints(tmp_path / "out.h5")
    checkpoints.write(replace(sample, bins=None, identity={"number": 1}))
    checkpoints.write(replace(sample, bins=None, identity={"number": 2}))
    good = checkpoints.current.read_bytes()
    assert checkpoints.read(pytest.fail).identity["number"] == 2
    for place in [*range(0, len(good), 61), *range(len(good) - 24, len(good))]:
        for damaged in (good[:place], good[:place] + bytes([good[place] ^ 1 << place % 8]) + good[place + 1 :]):
            checkpoints.current.write_bytes(damaged)
            warnings = []
            assert checkpoints.read(warnings.append).identity["number"] == 1
            assert "damaged" in warnings[0]
    checkpoints.write(replace(sample, bins=None, identity={"number": 3}))
    checkpoints.current.write_bytes(b"")
    assert checkpoints.read(warnings.append).identity["number"] == 1, (
        "a damaged checkpoint must not displace the good one"
    )


def test_a_run_recovers_from_one_damaged_checkpoint_but_not_from_two(whole, finished, capsys):
    (finished / "out.h5.checkpoint").write_bytes(b"lost")
    assert run(finished, "--resume") == 0
    assert "is damaged" in capsys.readouterr().out
    assert_same_result(finished, whole)
    for path in finished.glob("*.checkpoint*"):
        path.write_bytes(b"lost")
    assert run(finished, "--resume") == 2
    assert "--overwrite" in capsys.readouterr().err


@contextmanager
def files_of_at_most(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_full_disk_leaves_the_last_checkpoint(whole, finished, capsys):
    with files_of_at_most((finished / "out.h5.checkpoint").stat().st_size // 2):
        assert run(finished, "--resume", "--steps", 20_000) == 2
    assert "The last checkpoint is intact" in capsys.readouterr().err
    assert {p.name: p.read_bytes() for p in finished.iterdir()} == {p.name: p.read_bytes() for p in whole.iterdir()}
    assert result_file.read_correlators(finished / "out.h5").records["run"]["complete"]


def test_targets_when_the_number_of_ranks_changes():
    progress, walker_states = RunProgress(in_dmft=False), [WalkerState.start(0, stream) for stream in range(2)]
    progress.ask_for(100, [walker_states], 2)
    walker_states[0].steps, walker_states[1].steps = 70, 60
    walker_states.append(WalkerState.start(0, 2))
    progress.ask_for(100, [walker_states], 3)
    assert [walker_state.target for walker_state in walker_states] == [100, 100, 40]
    walker_states[0].steps, walker_states[1].steps, walker_states[2].steps, progress.steps_owed = 104, 101, 41, False
    progress.ask_for(100, [walker_states], 2)
    assert [walker_state.target for walker_state in walker_states] == [200, 200, 0]


def test_budgets_keep_inside_every_limit():
    assert Budget.of(None, None, None, None).limit == 60
    assert Budget.of(None, 100, None, 3600) == Budget(100, 100)
    assert 3500 < Budget.of(None, 7200, None, 3600).limit < 3590
    assert Budget.of(None, None, None, 3600).is_last
    assert not Budget.of(None, None, 7200, 3600).is_last
    assert not Budget.of(1000, None, None, 3600).is_last


def test_an_iteration_longer_than_one_job_is_not_started_anew_by_each(tmp_path):
    case = read_case(write_case(tmp_path))
    ends = []
    for earlier in (0.0, 3600.0):
        budget = Budget.of(None, None, 2e6 - earlier, 3600)
        ends.append(earlier + Schedule(budget, RunProgress(True, earlier), case).sampling_end(1.0))
    assert ends[0] == pytest.approx(ends[1])
    assert ends[0] > 7200


def test_a_trial_whose_tuning_was_cut_short_tunes_on_when_resumed_for_far_longer(tmp_path, monkeypatch):
    write_case(tmp_path)

    def saved():
        return Checkpoints(tmp_path / "out.h5").read(pytest.fail)

    with monkeypatch.context() as patch:
        patch.setattr(Schedule, "tuning_end", lambda *_: 0.0)
        assert run(tmp_path, "--steps", 20_000) == 0
    trial = saved()
    assert not trial.tuner.settled
    assert run(tmp_path, "--resume", "--steps", 20_000) == 0
    assert saved().tuner.steps == trial.tuner.steps
    assert saved().walkers[0].steps >= 40_000
    assert run(tmp_path, "--resume", "--steps", STEPS) == 0
    assert saved().tuner.settled
    assert saved().walkers[0].steps < STEPS + 20_000
    assert_matches_hubbard(ctqmc.load(tmp_path / "out.h5"))
