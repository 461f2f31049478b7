"""Errors after DMFT: what they hold, and how they fare when runs are resumed or merged."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from support.jobs import assert_same_bits, signal_in

import ctqmc
from ctqmc import ed
from ctqmc.commands.cli import main
from ctqmc.job.merging import merge
from ctqmc.postproc import Result
from ctqmc.postproc.base.arrays import fermionic
from ctqmc.postproc.data.baths import has_loop_noise
from ctqmc.postproc.io import result_file
from ctqmc.postproc.report import summary
from ctqmc.postproc.statistics.jackknife import estimate

OLDER = Path(__file__).parents[1] / "formats" / "2" / "dmft"
CASE = tomllib.loads((OLDER / "case.toml").read_text())
STEPS = 500_000


def quantities(result):
    return [
        result.self_energy((0, 0), 0),
        result.green((0, 0), 0),
        result.double_occupancy(0),
        result.chemical_potential(),
    ]


@pytest.fixture(scope="module")
def exact():
    return [found.value for found in quantities(ed.run(CASE | {"dmft": {"bath_levels": 3, "tolerance": 1e-5}}))]


def assert_right(result, exact):
    assert has_loop_noise(result.correlators)
    assert result.correlators.records["dmft"]["converged"]
    for found, value in zip(quantities(result), exact, strict=True):
        assert abs(found.value - value) < 5 * found.error < 0.25 * abs(value)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("loops")
    for seed in range(2):
        ctqmc.run(CASE, folder / f"{seed}.h5", steps=STEPS, seed=seed)
    return [folder / f"{seed}.h5" for seed in range(2)]


def test_errors_hold_the_noise_of_the_loop_unless_told_not_to(runs, exact):
    whole, alone = ctqmc.load(runs[0]), ctqmc.load(runs[0], loop_noise=False)
    assert_right(whole, exact)
    assert "include the noise of the loop" in summary.describe(whole)
    assert "hold at the final bath" in summary.describe(alone)
    assert alone.chemical_potential().error == 0
    for one, other in zip(quantities(whole), quantities(alone), strict=True):
        assert one.value == pytest.approx(other.value, abs=other.error + 1e-12)


def test_each_sample_obeys_the_dyson_equation_of_its_own_bath(runs):
    result, n = ctqmc.load(runs[0]), np.arange(4)
    samples, baths = result.samples, result.correlators.tables["bin_hybridization"].samples((0, 0), n)
    np.testing.assert_allclose(baths[0], result.correlators.hybridization[n, 0, 0], atol=1e-10)
    inverse = 1j * fermionic(n, result.beta) - samples.one_particle.levels[:, 0, :1] - samples.self_energy((0, 0), n)
    np.testing.assert_allclose(inverse[:-1] - baths, 1 / samples.green((0, 0), n)[:-1], atol=1e-9)
    assert estimate(np.concatenate([baths, baths[:1]])).error.min() > 1e-6


def test_independent_loops_merge(runs, exact, tmp_path):
    assert main(["merge", *map(str, runs), "-o", str(tmp_path / "both.h5")]) == 0
    merged, parts = ctqmc.load(tmp_path / "both.h5"), [ctqmc.load(path) for path in runs]
    assert_right(merged, exact)
    mus = [part.chemical_potential() for part in parts]
    assert merged.chemical_potential().value == pytest.approx((mus[0].value + mus[1].value) / 2, abs=mus[0].error / 5)
    assert merged.chemical_potential().error < (mus[0].error + mus[1].error) / 2
    levels = merged.correlators.tables["bin_levels"].samples((0, 0))[0]
    assert merged.correlators.levels[0, 0] == pytest.approx(levels, abs=1e-12)
    other = result_file.read_correlators(runs[1])
    other.records["case"] = other.records["case"].replace("0.9", "0.91")
    result_file.save(other, tmp_path / "other.h5", readable=False)
    with pytest.raises(ctqmc.InputError, match="differ in mu or the filling"):
        merge([runs[0], tmp_path / "other.h5"])


def test_a_run_on_the_bath_of_a_loop_merges_with_it_at_that_bath(runs, tmp_path):
    keys = {key: value for key, value in CASE.items() if key != "lattice"}
    ctqmc.run(
        keys | {"impurity": {"orbitals": 1}, "bath": {"result": runs[0]}}, tmp_path / "more.h5", steps=50_000, seed=7
    )
    assert "hold at the final bath" in summary.describe(Result(merge([runs[0], tmp_path / "more.h5"])))


@pytest.mark.long
def test_a_resumed_run_averages_on_and_may_be_stopped_anywhere(runs, exact, tmp_path, monkeypatch):
    for name in ("straight", "stopped"):
        shutil.copy(f"{runs[0]}.checkpoint", tmp_path / f"{name}.h5.checkpoint")
        shutil.copy(runs[0], tmp_path / f"{name}.h5")
    before = ctqmc.load(runs[0]).correlators.records
    straight = ctqmc.run(CASE, tmp_path / "straight.h5", steps=STEPS, resume=True)
    assert_right(straight, exact)
    after = straight.correlators.records
    assert after["run"]["steps"] >= 2 * STEPS
    assert after["dmft"]["sweeps"] == 2 * before["dmft"]["sweeps"]
    assert after["dmft"]["noise"] < 0.8 * before["dmft"]["noise"]

    sweeps = []
    signal_in(monkeypatch, "forget_samples", lambda sampler: sweeps.append(1))
    signal_in(monkeypatch, "forget_samples", lambda sampler: len(sweeps) == 3)
    signal_in(monkeypatch, "sample", lambda sampler: len(sweeps) == 10 and sampler.steps > 5000)
    signal_in(monkeypatch, "sample", lambda sampler: sampler.steps > 1.5 * STEPS)
    for stops in range(4):
        found = ctqmc.run(CASE, tmp_path / "stopped.h5", steps=STEPS, resume=True)
        assert found.correlators.records["run"]["complete"] == (stops == 3)
        assert found.correlators.records["run"]["steps"] >= STEPS, "the paused measurement stays the result"
    assert_same_bits(found, straight)


def test_an_unconverged_loop_goes_on_when_it_may(exact, tmp_path, capsys):
    short = CASE | {"dmft": {"iterations": 1}}
    ctqmc.run(short, tmp_path / "out.h5", steps=50_000)
    again = ctqmc.run(short, tmp_path / "out.h5", steps=50_000, resume=True, verbose=True)
    assert "Raise [dmft] iterations" in capsys.readouterr().out
    assert not again.correlators.records["dmft"]["converged"]
    result = ctqmc.run(CASE, tmp_path / "out.h5", steps=STEPS, resume=True)
    assert_right(result, exact)
    assert result.correlators.records["run"]["steps"] < STEPS + 50_000, "samples on the wrong bath are dropped"


@pytest.mark.long
def test_a_checkpoint_from_before_the_sweeps_says_what_its_errors_hold(exact, tmp_path):
    shutil.copytree(OLDER, tmp_path, dirs_exist_ok=True)
    assert_right(ctqmc.run(CASE, tmp_path / "iterating.h5", steps=200_000, resume=True), exact)
    finished = ctqmc.run(CASE, tmp_path / "finished.h5", steps=200_000, resume=True)
    assert finished.correlators.records["run"]["steps"] >= 200_000
    assert any("leave out the noise of the DMFT loop" in warning for warning in summary.warnings(finished))
    assert_right(ctqmc.run(CASE, tmp_path / "finished.h5", steps=700_000, resume=True), exact)


@pytest.mark.long
def test_the_scatter_over_seeds_is_the_error(exact):
    found = [quantities(ctqmc.run(CASE, steps=STEPS, seed=seed)) for seed in range(16)]
    deviations = np.array([[one.value for one in row] for row in found]) - exact
    errors = np.array([[one.error for one in row] for row in found])
    ratios = np.sqrt((abs(deviations) ** 2).mean(axis=0) / (errors**2).mean(axis=0))
    assert 0.4 < ratios.min() <= ratios.max() < 1.8
