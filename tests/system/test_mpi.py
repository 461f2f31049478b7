"""Run by pytest-mpi on every rank: `make test-mpi`."""

import os
import tomllib

import numpy as np
import pytest
from support.jobs import LATTICE, SMALL, assert_matches_hubbard, assert_same_bits, signal_in

import ctqmc
from ctqmc.job.checkpoint import Checkpoints
from ctqmc.qmc import balancing
from ctqmc.system import parallel

pytestmark = pytest.mark.mpi


@pytest.fixture
def world():
    return parallel.world()


@pytest.fixture
def output(world, tmp_path):
    return world.broadcast(tmp_path) / "out.h5"


def test_the_library_is_the_one_that_was_meant(world):
    from mpi4py import MPI

    assert os.environ.get("CTQMC_TEST_MPI", "") in MPI.get_vendor()[0]
    assert world.size == int(os.environ.get("OMPI_COMM_WORLD_SIZE") or os.environ.get("PMI_SIZE") or 1)


@pytest.mark.parametrize("everywhere", [False, True])
def test_sums_go_in_chunks(world, monkeypatch, everywhere):
    monkeypatch.setattr(parallel, "CHUNK_BYTES", 160)
    values = np.arange(35).reshape(5, 7) * (1 + 2j)
    mine = values * (world.rank + 1)
    world.sum(mine, everywhere=everywhere)
    factor = world.size * (world.size + 1) // 2 if everywhere or world.is_root else world.rank + 1
    assert np.array_equal(mine, factor * values)


def test_bad_input_reaches_every_rank():
    with pytest.raises(ctqmc.InputError, match="beta"):
        ctqmc.run(tomllib.loads(SMALL) | {"beta": -1.0}, steps=1000)


def test_a_signal_on_one_rank_stops_all_and_resuming_changes_no_bit(world, output, monkeypatch):
    case = tomllib.loads(SMALL)
    whole = ctqmc.run(case, steps=150_000)
    assert_matches_hubbard(whole)
    assert whole.correlators.records["run"]["streams"].tolist() == list(range(world.size))
    if world.rank == world.size - 1:
        signal_in(monkeypatch, "tune", lambda sampler: True)
    case["run"] = {"checkpoint_interval": 0.02}
    with pytest.raises(ctqmc.NotMeasuredError, match="SIGTERM"):
        ctqmc.run(case, output, steps=75_000)
    ctqmc.run(case, output, resume=True)
    assert_same_bits(ctqmc.run(case, output, steps=75_000, resume=True), whole)


def test_all_ranks_balance_their_shares_alike_wherever_the_run_is_stopped(world, output, monkeypatch):
    monkeypatch.setattr(balancing, "steps_before_balancing", lambda plan, ranks: 100_000)
    case = tomllib.loads(SMALL + "three_leg = { fermionic = 2, bosonic = 1 }")
    whole = ctqmc.run(case, steps=300_000, seed=1)
    assert_matches_hubbard(whole)
    if world.rank == world.size - 1:
        signal_in(monkeypatch, "sample", lambda sampler: sampler.is_due_for_balancing)
    ctqmc.run(case, output, steps=300_000, seed=1)
    assert_same_bits(ctqmc.run(case, output, resume=True), whole)
    assert world.on_root(lambda: Checkpoints(output).read(pytest.fail).tuner.is_balanced)


def test_dmft_gives_every_rank_one_result(world):
    result = ctqmc.run(tomllib.loads(LATTICE), steps=50_000)
    assert len(result.correlators.records["dmft"]["iterations"]["mu"]) == 2
    density = result.density(0)
    assert abs(density.value - 0.5) < 5 * density.error < 0.1
    assert density.value == world.broadcast(density.value)


def test_a_solver_shares_bad_input_and_keeps_out_of_its_hosts_messages(world, monkeypatch):
    from mpi4py import MPI

    comm, case, solver = MPI.COMM_WORLD, tomllib.loads(SMALL), ctqmc.Solver()
    waiting = comm.irecv(source=MPI.ANY_SOURCE, tag=MPI.ANY_TAG)
    for bad, options in [(case | {"beta": -1.0}, {}), (case, {"steps": 1}), (case, {"time": 1e-3})]:
        with pytest.raises(ctqmc.InputError):
            solver.solve(bad if world.is_root else case, **options)
    with monkeypatch.context() as patched:
        patched.setattr("ctqmc.job.request.read_case", lambda case: 1 / 0)
        with pytest.raises(ZeroDivisionError if world.is_root else RuntimeError):
            solver.solve(case)
    for _ in range(2):
        result = solver.solve(case if world.is_root else None, steps=100_000)
        assert_matches_hubbard(result)
        assert result.density(0).value == world.broadcast(result.density(0).value)
    comm.send("the host's", dest=(comm.rank + 1) % comm.size)
    assert waiting.wait() == "the host's"
