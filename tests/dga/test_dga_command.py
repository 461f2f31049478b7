"""`ctqmc dga`, its file, its warnings and its refusals."""

import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from support.dga_results import case, solved
from support.jobs import finish, start

import ctqmc
from ctqmc import ed
from ctqmc.commands.cli import main
from ctqmc.lattice import dga as entry
from ctqmc.postproc import InputError, NotMeasuredError, Result, save
from ctqmc.postproc.dga.correction import correlation_length
from ctqmc.postproc.dga.eliashberg import symmetry_name
from ctqmc.postproc.dga.zone import Zone
from ctqmc.postproc.ladder.lattice_bubble import Dispersion

pytestmark = pytest.mark.filterwarnings("ignore:the grid is too short")
SMALL = ["--box", "8"]


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(solved("frustrated", 3.0), "doped.h5", readable=False)
    return "doped.h5"


def test_the_command_writes_what_python_gives(saved, tmp_path, capsys):
    assert main(["dga", saved, *SMALL]) == 0
    assert "d (x^2 - y^2)" in capsys.readouterr().out
    dga = ctqmc.ladder_dga(ctqmc.load(saved), box=8)
    with h5py.File("doped_dga.h5") as file:
        assert (file.attrs["format"], file.attrs["format_version"]) == ("ctqmc dga", 1)
        k = file["k"][3, 1, 0]
        for name, place, expected in (
            ("self_energy", (2, 3, 1, 0, 0, 0), dga.self_energy(k, 2)),
            ("magnetic/chi", (1, 3, 1, 0), dga.susceptibility(k, 1)),
            ("magnetic/chi_dmft", (1, 3, 1, 0), dga.susceptibility(k, 1, corrected=False)),
            ("density/correlation_length", (), dga.correlation_length("density")),
            ("pairing/triplet/even/eigenvalue", (), dga.pairing("triplet").eigenvalue),
            ("pairing/singlet/even/gap", (), dga.pairing("singlet").gap),
        ):
            assert file[name]["value"][place] == pytest.approx(expected.value)
            assert file[name]["error"][place] == pytest.approx(expected.error, rel=1e-3, abs=1e-8)
            assert file[name].attrs["definition"]
    assert (tmp_path / "doped_dga.png").read_bytes().startswith(b"\x89PNG")
    assert main(["dga", saved]) == 2


@pytest.mark.skipif(not shutil.which("mpiexec"), reason="needs mpiexec")
@pytest.mark.long
def test_two_ranks_give_the_same(saved):
    status, said = finish(start(2, "dga", saved, *SMALL))
    assert (status, said.count("Wrote")) == (0, 1)
    dga = ctqmc.ladder_dga(ctqmc.load(saved), box=8)
    with h5py.File("doped_dga.h5") as file:
        assert file["self_energy/value"][..., 0, 0] == pytest.approx(dga.self_energy(dga.k, range(4)).value)
        assert file["pairing/singlet/even/eigenvalue/value"][()] == pytest.approx(
            dga.pairing("singlet").eigenvalue.value
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--correction", "charge"], "invalid choice"),
        (["--grid", "4"], "at least 6 points"),
        (["--grid", "8", "8", "8"], "1 along any other"),
        (["--grid", "5000"], "the most is"),
        (["--box", "7"], "even"),
        (["--box", "5000"], "at most 6000 rows"),
        (["--grid", "64", "--box", "400"], "Leaving out the pairing saves"),
        (["-o", "doped.h5", "--overwrite"], "three files"),
    ],
)
def test_the_command_refuses(saved, capsys, monkeypatch, options, message):
    monkeypatch.setattr(entry, "available_memory", lambda: 1e9)
    assert main(["dga", saved, *options]) == 2
    assert message in capsys.readouterr().err


def test_results_that_cannot_serve():
    def bare(name="square", **changes):
        return ed.run(case(name, 1.0, beta=1.0, levels=1) | {"measure": {}} | changes)

    twisted = {"type": "hoppings", "k_points": 6, "hoppings": [[1, 0, 0, 0, 0, "0.5+0.5j"]]}
    for result, message in (
        (Result(replace(solved("frustrated", 3.0).correlators, records={})), "no lattice"),
        (bare(lattice={"type": "bethe", "t": 0.5}), "Bethe lattice has none"),
        (bare(impurity={"orbitals": 1, "mu": 0.5, "field": 0.1}), "no field"),
        (bare(lattice=twisted), "real hoppings"),
    ):
        with pytest.raises(InputError, match=message):
            ctqmc.ladder_dga(result)
    with pytest.raises(NotMeasuredError, match="needs two_leg and three_leg and four_leg"):
        ctqmc.ladder_dga(bare())
    with pytest.raises(InputError, match="correction is for one band"):
        ctqmc.ladder_dga(bare("two orbitals"), "spin")
    with pytest.raises(InputError, match="correction must be one of"):
        ctqmc.ladder_dga(bare(), "charge")


def test_an_instability_and_a_short_grid_are_warned_of():
    result = solved("square", 4.0, beta=6.0, mu=2.0)
    with pytest.warns(ctqmc.LatticeWarning, match=r"past an instability .* q = \(0.5, 0.5, 0\).* mean nothing"):
        dga = ctqmc.ladder_dga(result, "none", box=8, pairing=False)
    assert np.isnan(dga.correlation_length().value)
    with pytest.raises(InputError, match="left out"):
        dga.pairing("singlet")
    with pytest.raises(InputError, match="up to m = 4"):
        dga.susceptibility((0, 0), 5)
    with pytest.warns(ctqmc.LatticeWarning) as caught:
        dga = ctqmc.ladder_dga(result, box=8, pairing=False)
    assert ["removes that order" in str(one.message) for one in caught if "instability" in str(one.message)] == [True]
    assert any("grid is too short" in str(one.message) for one in caught)
    assert dga.susceptibility(dga.k).value.min() > 0


def zone_of(vectors, side=12):
    k = np.indices((side, side, 1)).reshape(3, -1).T / side
    hopping = np.cos(2 * np.pi * k[:, :2] @ np.transpose(vectors)).sum(axis=1)
    dispersion = Dispersion(hopping[:, None, None], np.full(len(k), 1 / len(k)), (side, side, 1))
    return Zone(solved("frustrated", 3.0).samples, dispersion), 2 * np.pi * k[:, 0], 2 * np.pi * k[:, 1]


def test_names_of_gaps():
    square, x, y = zone_of([(1, 0), (0, 1)])
    for gap, name in (
        (np.cos(x) + np.cos(y), "s"),
        (np.sin(y), "p (y)"),
        (np.sin(x) * np.sin(y), "d (xy)"),
        (np.sin(x) * np.sin(y) * (np.cos(x) - np.cos(y)), "g (x^3y - xy^3)"),
    ):
        assert symmetry_name(gap, square) == name
    triangular, x, y = zone_of([(1, 0), (0, 1), (1, 1)])
    assert symmetry_name(np.sin(x) + np.sin(y) - np.sin(x + y), triangular)[0] == "f"


def test_the_stars_of_a_triangular_lattice_carry_the_fourier_transform():
    zone, _, _ = zone_of([(1, 0), (0, 1), (1, 1)])
    values = 1 / (0.3j - zone.dispersion.hopping[:, 0, 0])
    assert len(zone.momenta) == len(zone.vectors) == 19
    found = zone.vectors.unfolded(zone.to_vectors(values[zone.momenta.first]))
    assert found == pytest.approx(np.fft.fft2(values.reshape(12, 12), norm="forward").ravel())


def test_the_correlation_length_of_a_lorentzian():
    zone, x, y = zone_of([(1, 0), (0, 1)])
    chi = 1 / (1 + 2.5**2 * (4 + 2 * np.cos(x) + 2 * np.cos(y)))
    assert correlation_length(chi[None, zone.momenta.first], zone) == pytest.approx(2.5)
