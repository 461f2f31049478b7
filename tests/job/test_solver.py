"""ctqmc.Solver on one rank. tests/system has it on several."""

import os
import runpy
import signal
import tomllib
from pathlib import Path

import numpy as np
import pytest
from support.jobs import LATTICE, SMALL, assert_matches_hubbard, assert_same_bits, signal_in
from support.pages import blocks, page
from threadpoolctl import threadpool_info, threadpool_limits

import ctqmc
from ctqmc import ed
from ctqmc.case import read_case
from ctqmc.job import state
from ctqmc.qmc.sampler import Sampler

HUBBARD = tomllib.loads(SMALL)
N = np.arange(3)


def one_orbital(hopping=0.5, beta=5.0, measure=None, **impurity):
    return {
        "beta": beta,
        "impurity": {"orbitals": 1, "mu": 0.7} | impurity,
        "interaction": {"type": "kanamori", "u": 2.0},
        "bath": {"energies": [-0.4, 0.3], "hoppings": [[hopping], [hopping]]},
        "measure": measure or {},
    }


def two_orbitals(mixing, mu=0.7):
    return one_orbital(beta=3.0, orbitals=2, mu=mu) | {
        "interaction": {"type": "kanamori", "u": 2.0, "j": 0.3},
        "bath": {"energies": [-0.4, 0.3], "hoppings": [[0.5, mixing], [-mixing, 0.5]]},
    }


def with_array(case):
    return case | {"bath": {"delta_iw": read_case(case).bath.delta_iw(np.arange(400))}}


def compared(result):
    pairs = [(i, j) for i in range(result.flavors) for j in range(i % 2, result.flavors, 2)]
    return [*(result.self_energy(pair, N) for pair in pairs), result.occupation_matrix(), result.double_occupancy(0)]


def assert_agree(result, other, largest_error=0.1):
    """Five error bars of 32 bins are passed once in 50,000 values."""
    for found, expected in zip(compared(result), compared(other), strict=True):
        error = np.hypot(found.error, expected.error)
        assert np.all(np.abs(found.value - expected.value) < 5 * error + 1e-5)
        assert np.max(error) < largest_error


@pytest.fixture
def starts(monkeypatch):
    """For each problem: whether the pilot ran, whether the walker was warm, and the steps before it measured."""
    found, pilots = {}, []
    choose, tune = state.choose_setting, Sampler.tune
    monkeypatch.setattr(state, "choose_setting", lambda *a, **k: pilots.append(1) or choose(*a, **k))

    def counted(sampler):
        warm, rotated = len(sampler.walker_state.configuration) > 0, sampler.plan.setting.rotation is not None
        start = found.setdefault(sampler, {"pilot": bool(pilots), "warm": warm, "rotated": rotated, "steps": 0})
        start["steps"] += sampler.tuner.state.round_steps
        tune(sampler)
        start["needed"] = sampler.tuner.warmup_steps
        pilots.clear()

    monkeypatch.setattr(Sampler, "tune", counted)
    return found.values()


def test_a_first_call_is_a_run_that_leaves_no_trace_in_its_host(tmp_path, monkeypatch, capfd):
    expected = ctqmc.run(HUBBARD, steps=100_000)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SLURM_JOB_ID", "77")  # the limit is the host's business, so no one is asked
    monkeypatch.setenv("PATH", "")

    def host():
        handlers = [signal.getsignal(number) for number in signal.valid_signals()]
        return handlers, dict(os.environ), [pool["num_threads"] for pool in threadpool_info()], np.geterr()

    with threadpool_limits(2):
        before = host()
        result = ctqmc.Solver().solve(HUBBARD, steps=1e5, verbose=False)
        assert host() == before
    assert_same_bits(result, expected)
    assert list(tmp_path.iterdir()) == []
    assert capfd.readouterr() == ("", "")


def test_a_sequence_repeats_exactly_and_no_call_repeats_another():
    other_box = HUBBARD | {"measure": {"estimators": "plain"}}
    one, other = (
        [solver.solve(case, steps=50_000, seed=3) for case in (HUBBARD, HUBBARD, other_box)]
        for solver in (ctqmc.Solver(), ctqmc.Solver())
    )
    for results in zip(one, other, strict=True):
        assert_same_bits(*results)
    assert len({complex(result.green((0, 0), 0).value) for result in one}) == 3
    assert [result.correlators.records["run"]["streams"].tolist() for result in one] == [[0], [1], [2]]


def test_a_near_problem_goes_on_and_a_far_one_starts_afresh(starts):
    """The third is near the second, but not near the one that the pilot saw."""
    solver = ctqmc.Solver()
    for case in (one_orbital(0.5), one_orbital(0.58, mu=0.9), one_orbital(0.66, mu=0.9), one_orbital(2.5)):
        assert_agree(solver.solve(with_array(case), steps=150_000), ed.run(case), largest_error=0.5)
    assert [(start["pilot"], start["warm"]) for start in starts] == [(1, 0), (0, 1), (1, 0), (1, 0)]
    assert all(start["steps"] >= start["needed"] for start in starts)
    first, second, *_ = starts
    assert second["steps"] < first["steps"]


def test_a_walker_is_warmed_up_by_as_much_as_its_bath_has_changed(starts):
    solver = ctqmc.Solver()
    for hopping in (0.5, 0.5, 0.58):
        result = solver.solve(one_orbital(hopping) | {"run": {"warmup_steps": 300_000}}, steps=50_000)
        assert "cut short" not in result.correlators.records["run"]["warnings"]
    _, same, changed = starts
    assert same["steps"] < 300_000 <= changed["steps"]
    assert changed["warm"]


def test_a_changed_model_is_solved_as_itself(starts):
    """A field comes and goes; then beta and the size change; then the rotated basis is kept, and becomes useless."""
    solver = ctqmc.Solver()
    cases = [one_orbital(), one_orbital(field=0.3), one_orbital(), one_orbital(beta=3.0)]
    for case in [*cases, two_orbitals(0.05), two_orbitals(0.05, mu=1.0), two_orbitals(0.0)]:
        assert_agree(solver.solve(case, steps=150_000), ed.run(case))
    assert [start["pilot"] for start in starts] == [1, 1, 1, 1, 1, 0, 1]
    assert [start["rotated"] for start in starts] == [0, 0, 0, 0, 1, 1, 0]


def test_a_lattice_new_boxes_and_a_time_may_follow_each_other():
    solver = ctqmc.Solver()
    assert len(solver.solve(tomllib.loads(LATTICE), steps=50_000).correlators.records["dmft"]["iterations"]["mu"]) == 2
    solver.solve(HUBBARD | {"measure": {"estimators": "plain"}}, steps=50_000)
    assert_matches_hubbard(solver.solve(HUBBARD, steps=100_000))
    assert solver.solve(HUBBARD, time="1.5s").correlators.records["run"]["complete"]


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        (HUBBARD | {"beta": -1}, {}, "beta"),
        (HUBBARD | {"bath": {"delta_iw": np.ones((50, 3, 3))}}, {}, "delta_iw"),
        (None, {}, "dictionary"),
        (HUBBARD, {"steps": "many"}, "whole number"),
        (HUBBARD, {"steps": float("nan")}, "whole number"),
        (HUBBARD, {"seed": -1}, "whole number"),
        (HUBBARD, {"time": "soon"}, "length of time"),
        (HUBBARD, {"time": 1e-3}, "too short"),
    ],
)
def test_bad_input_is_an_input_error(case, options, message):
    with pytest.raises(ctqmc.InputError, match=message):
        ctqmc.Solver().solve(case, **options)


def test_what_is_no_communicator_is_refused():
    from mpi4py import MPI

    for comm in ("world", MPI.COMM_NULL):
        with pytest.raises(ctqmc.InputError, match="comm"):
            ctqmc.Solver(comm)


def test_signals_stay_the_hosts_and_a_solver_outlives_ctrl_c(monkeypatch):
    solver, received = ctqmc.Solver(), []
    signal_in(monkeypatch, "tune", lambda sampler: True, signal.SIGUSR1)
    signal_in(monkeypatch, "sample", lambda sampler: True, signal.SIGINT)
    handlers = {signal.SIGUSR1: lambda number, _: received.append(number), signal.SIGINT: signal.default_int_handler}
    before = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    try:
        with pytest.raises(KeyboardInterrupt):
            solver.solve(HUBBARD, time="1h")
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    assert received == [signal.SIGUSR1]
    assert_matches_hubbard(solver.solve(HUBBARD, steps=100_000))


@pytest.mark.long
def test_the_example_finds_the_bethe_lattice_of_a_run_and_of_exact_diagonalization():
    names = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "dmft_loop.py"))
    lattice = names["case"] | {"lattice": {"type": "bethe", "t": names["t"]}}
    assert_agree(names["result"], ed.run(lattice | {"dmft": {"bath_levels": 3}}), largest_error=0.02)
    assert_agree(names["result"], ctqmc.run(lattice, steps=400_000), largest_error=0.05)


def test_the_calls_in_the_manual_run():
    names = {}
    for code in blocks(page("library.md"), "python"):
        exec(code, names)
    exact = ed.run(names["case"] | {"bath": {"energies": [0.3], "hoppings": [[0.5]]}})
    assert_agree(names["result"], exact, largest_error=0.2)
