"""A cell with two impurities and a band that does not interact, through every command."""

import shutil
import tomllib
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest
from support.jobs import OFTEN, assert_same_bits, finish, signal_in, start, wait_until, write_case

import ctqmc
from ctqmc import ed
from ctqmc.commands.cli import main

SAMPLE = Path(__file__).parents[1] / "formats" / "3" / "cell"
CASE, STEPS = SAMPLE / "case.toml", 200_000


@pytest.fixture(scope="module")
def exact():
    return ed.run(tomllib.loads(CASE.read_text()) | {"dmft": {"bath_levels": 2, "tolerance": 1e-4}})


def quantities(result):
    found = [result.site(site).self_energy((0, 0), 0) for site in range(2)]
    occupations = ctqmc.band_occupations(result)
    return [*found, result.site(1).double_occupancy(0), result.chemical_potential(), occupations]


def assert_right(result, exact):
    for found, truth in zip(quantities(result), quantities(exact), strict=True):
        assert np.all(abs(found.value - truth.value) < 5 * found.error)
        assert np.all(found.error < 0.15 * abs(truth.value) + 0.005)


def test_the_sample_files_open_and_resume(exact, tmp_path):
    old = ctqmc.load(SAMPLE / "case.h5")
    assert_right(old, exact)
    assert ctqmc.load(SAMPLE / "case.h5", site=1, loop_noise=False).chemical_potential().error == 0
    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True)
    longer = ctqmc.run(CASE, tmp_path / "case.h5", steps=STEPS // 4, resume=True)
    assert_right(longer, exact)
    assert longer.site(1).correlators.records["run"]["steps"] >= 1.25 * STEPS
    changed = write_case(tmp_path, CASE.read_text().replace("u = 2.5", "u = 2.6"), "changed.toml")
    with pytest.raises(ctqmc.InputError, match=r"changed in \[\[site\]\]"):
        ctqmc.run(changed, tmp_path / "case.h5", steps=STEPS, resume=True)


@pytest.mark.long
def test_runs_of_a_cell_merge(exact, tmp_path):
    ctqmc.run(CASE, tmp_path / "other.h5", steps=STEPS, seed=1)
    assert main(["merge", str(SAMPLE / "case.h5"), str(tmp_path / "other.h5"), "-o", str(tmp_path / "both.h5")]) == 0
    merged = ctqmc.load(tmp_path / "both.h5")
    assert_right(merged, exact)
    assert merged.site(1).correlators.records["run"]["steps"] >= 2 * STEPS


def test_the_commands_know_of_sites(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    box = "{ fermionic = 2, bosonic = 1 }"
    text = CASE.read_text().replace("bath_levels = 3", "bath_levels = 1")
    write_case(tmp_path, f"{text}two_leg = {{ bosonic = 4 }}\nthree_leg = {box}\nfour_leg = {box}\n")

    def output(*words, status=0):
        assert main(list(words)) == status
        return "".join(capsys.readouterr())

    assert "Site 1\nlocal Hamiltonian" in output("run", "case.toml", "--dry-run")
    output("ed", "case.toml")
    result = ctqmc.load("case.h5")
    text = output("info", "case.h5")
    assert all(part in text for part in ("--- Site 1 ---", "uncorrelated: band 1", "density of 1"))
    assert f"{result.site(1).double_occupancy(0).value:.6f}" in output("info", "case.h5", "--site", "1")
    assert "the sites 0 to 1" in output("plot", "case.h5", "--site", "2", status=2)
    assert "one site" in output("dga", "case.h5", status=2)
    output("chi", "case.h5", "--q", "X", "--components", "--spin", "magnetic")
    output("export", "text", "case.h5", "--site", "1", "-q", "self_energy", "--n", "0", "-o", "sigma.dat")
    assert "in the order 0, 2, 1" in output("export", "adga", "case.h5", "-o", "adga")
    sigma = result.site(1).self_energy((0, 0), 0).value
    assert sigma.imag == pytest.approx(np.loadtxt("sigma.dat")[-2])
    with h5py.File("case_chi.h5") as chi, h5py.File("adga/one_particle.hdf5") as adga, h5py.File("case.h5") as file:
        assert chi["magnetic/bands/value"][()].sum() == pytest.approx(chi["magnetic/value"][0, 0])
        assert adga["dmft-last/ineq-002/siw/value"][0, 0, 2048] == pytest.approx(sigma)
        assert file["sites/1/results/self_energy/value"][0, 0, 0] == pytest.approx(sigma)
    assert "[[2]]\nNd = 1\nNp = 1" in Path("adga/adga.conf").read_text()
    keys = {"beta": result.beta, "impurity": {"orbitals": 1}, "interaction": {"type": "kanamori", "u": 2.5}}
    again = ed.run(keys | {"bath": {"result": "case.h5", "site": 1}})
    assert again.self_energy((0, 0), 0).value == pytest.approx(sigma)


@pytest.mark.long
def test_a_run_that_is_stopped_in_every_phase_repeats_bit_for_bit(tmp_path, monkeypatch):
    straight, sweeps, tuned = ctqmc.run(CASE, steps=STEPS), [], []
    signal_in(monkeypatch, "tune", lambda sampler: tuned.append(sampler) or len(set(tuned)) == 2)
    signal_in(monkeypatch, "forget_samples", lambda sampler: sweeps.append(1) or len(sweeps) == 5)
    signal_in(monkeypatch, "sample", lambda sampler: sampler.steps > 0.7 * STEPS)
    with pytest.raises(ctqmc.NotMeasuredError):
        ctqmc.run(CASE, tmp_path / "out.h5", steps=STEPS)
    for stops in range(3):
        found = ctqmc.run(CASE, tmp_path / "out.h5", steps=STEPS, resume=True)
        assert found.correlators.records["run"]["complete"] == (stops == 2)
    for site in range(2):
        assert_same_bits(found.site(site), straight.site(site))


@pytest.mark.long
def test_a_run_survives_ten_kills_on_changing_numbers_of_ranks(exact, tmp_path):
    case, checkpoint = write_case(tmp_path, CASE.read_text() + OFTEN), tmp_path / "case.h5.checkpoint"
    # So many steps, and so few checkpoints between kills, that a fast machine does not finish before the last one.
    words = ["run", case, "-o", tmp_path / "case.h5", "--steps", 5 * STEPS, "--resume"]
    for ranks in (2, 1, 3, 2, 1, 2, 3, 1, 2, 1):
        process, stamps = start(ranks, *words), set()

        def has_gone_on(stamps=stamps):
            with suppress(FileNotFoundError):
                stamps.add(checkpoint.stat().st_mtime_ns)
            return len(stamps) > 3

        wait_until(has_gone_on)
        for member in [*psutil.Process(process.pid).children(recursive=True), process]:
            with suppress(psutil.NoSuchProcess):
                member.kill()
        assert finish(process)[0] != 0
    status, text = finish(start(2, *words))
    assert (status, "going on after" in text) == (0, True)
    assert_right(ctqmc.load(tmp_path / "case.h5"), exact)
