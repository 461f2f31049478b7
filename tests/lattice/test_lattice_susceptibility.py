"""chi(q, w) against the response of the DMFT solution, the RPA, and a plain sum over k and frequencies."""

import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from support.jobs import finish, start

from ctqmc import ed
from ctqmc.commands.cli import main
from ctqmc.lattice.momentum import LatticeWarning, between_probes, lattice_of, lattice_susceptibility
from ctqmc.postproc import Result
from ctqmc.postproc.base.errors import InputError, NotMeasuredError
from ctqmc.postproc.io import result_file
from ctqmc.postproc.statistics.jackknife import variance
from ctqmc.system.parallel import World

MEASURE = {
    "two_leg": {"bosonic": 24},
    "three_leg": {"fermionic": 10, "bosonic": 10},
    "four_leg": {"fermionic": 5, "bosonic": 1},
}
SQUARE = {"type": "square", "t": 0.25, "k_points": 12}
# Two orbitals that mix, with complex hoppings and no inversion symmetry.
CHAIN = {
    "type": "hoppings",
    "k_points": 16,
    "hoppings": [[1, 0, 0, 0, 0, -0.3], [1, 0, 0, 1, 1, "0.1+0.2j"], [1, 0, 0, 0, 1, 0.15], [0, 0, 0, 0, 1, 0.1]],
}


def solved(u=2.0, beta=3.0, lattice=SQUARE, measure=MEASURE, levels=2, j=0.0, field_matrix=None, **impurity):
    impurity |= {"levels": field_matrix} if field_matrix else {}
    return ed.run(
        {
            "beta": beta,
            "impurity": {"orbitals": 1, "mu": 0.0} | impurity,
            "interaction": {"type": "kanamori", "u": u, "j": j},
            "lattice": lattice,
            "dmft": {"bath_levels": levels},
            "measure": measure,
        }
    )


@pytest.fixture(scope="module")
def doped():
    return solved()


def test_uniform_response_is_the_derivative_of_the_dmft_solution(doped):
    step = 2e-3
    by_mu = [solved(measure={}, mu=sign * step).density(0, spin="density").value for sign in (1, -1)]
    by_field = solved(measure={}, field=step).density(0, spin="magnetic").value / step
    assert doped.density(0, spin="density").value < 0.9
    for spin, derivative in ("density", (by_mu[0] - by_mu[1]) / (2 * step)), ("magnetic", by_field):
        assert 2 * lattice_susceptibility(doped, (0, 0), spin=spin).value == pytest.approx(derivative, rel=1e-3)
        assert 2 * doped.susceptibility((0, 0, 0, 0), 0, spin=spin).value != pytest.approx(derivative, rel=0.05)


def test_conserved_totals_have_no_dynamics(doped):
    for spin in "density", "magnetic":
        chi = lattice_susceptibility(doped, [(0, 0), (0.5, 0.5)], [1, -1], spin=spin).value
        assert abs(chi[:, 0]).max() < 2e-3 * abs(chi[:, 1]).min()


def test_bethe_lattice_in_a_field():
    lattice, step = {"type": "bethe", "t": 0.5}, 2e-3
    result = solved(lattice=lattice, beta=2.0, field=0.3)
    moments = [
        solved(lattice=lattice, beta=2.0, measure={}, field=0.3 + sign * step).density(0, spin="magnetic")
        for sign in (1, -1)
    ]
    uniform, staggered = lattice_susceptibility(result, [(0, 0, 0), (0.5, 0.5, 0.5)]).value.real
    assert 2 * uniform == pytest.approx((moments[0].value - moments[1].value) / (2 * step), rel=2e-3)
    assert staggered > uniform
    with pytest.raises(InputError, match="Bethe lattice has only"):
        lattice_susceptibility(result, (0.5, 0))


def test_every_axis_gives_the_response_to_a_field_along_it():
    """A field along (1, 2, 0) makes the three differ, and mixes the spins."""
    pauli = {"x": np.array([[0, 1], [1, 0]]), "y": np.array([[0, -1j], [1j, 0]]), "z": np.diag([1, -1])}

    def in_field(extra, **options):
        levels = -0.15 * pauli["x"] - 0.3 * pauli["y"] - extra
        return solved(beta=2.0, **options, field_matrix=[[str(complex(x)) for x in row] for row in levels])

    result, step, found = in_field(0), 2e-3, []
    for axis, matrix in pauli.items():
        up, down = (in_field(sign * step * matrix, measure={}).occupation_matrix().value for sign in (1, -1))
        found.append(2 * lattice_susceptibility(result, (0, 0), axis=axis).value)
        assert found[-1] == pytest.approx(((up - down) * matrix).sum() / (2 * step), rel=3e-3)
    assert np.diff(np.real(found)[[1, 0, 2]]).min() > 0.01


def test_the_orbital_moment_is_its_sum_of_components():
    lattice = {"type": "square", "t": [0.25, 0.15], "k_points": 4}
    small = {"fermionic": 2, "bosonic": 0}
    measure = {"two_leg": {"bosonic": 3}, "three_leg": {"fermionic": 2, "bosonic": 3}, "four_leg": small}
    result, q = solved(1.0, 1.0, lattice, measure, 1, 0.1, orbitals=2, orbital_names=["xz", "yz"]), (0.25, 0)
    chi = {name: lattice_susceptibility(result, q, moment=name).value for name in ("spin", "orbital", "total")}
    # L_z = i (d+_yz d_xz - d+_xz d_yz), for either spin.
    terms = (1, (0, 1, 1, 0)), (1, (1, 0, 0, 1)), (-1, (0, 1, 0, 1)), (-1, (1, 0, 1, 0))
    parts = [sign * lattice_susceptibility(result, q, spin="density", component=abcd).value for sign, abcd in terms]
    assert chi["orbital"] == pytest.approx(sum(parts), rel=1e-8)
    assert chi["spin"] == pytest.approx(lattice_susceptibility(result, q).value, rel=1e-8)
    assert chi["total"] == pytest.approx(chi["spin"] + chi["orbital"], rel=1e-8)
    assert lattice_susceptibility(result, q, moment="orbital", axis="x").value == 0


def test_a_moment_is_refused_where_it_has_no_meaning(doped):
    with pytest.raises(InputError, match="Give 'orbital_names'"):
        lattice_susceptibility(doped, (0, 0), moment="total")
    with pytest.raises(InputError, match="give no spin or component"):
        lattice_susceptibility(doped, (0, 0), axis="x", spin="density")
    with pytest.raises(InputError, match="axis must be one of"):
        lattice_susceptibility(doped, (0, 0), axis="a")


def test_command_gives_each_axis(doped, saved, tmp_path):
    assert main(["chi", str(saved), "--q", "M", "--axis", "x", "Z", "-o", str(tmp_path / "chi.h5")]) == 0
    with h5py.File(tmp_path / "chi.h5") as file:
        found = [file[f"spin_{axis}/value"][0, 0] for axis in "xz"]
    assert found == pytest.approx([lattice_susceptibility(doped, (0.5, 0.5)).value] * 2, rel=1e-8)


def plain_bubble(result, q, m, half):
    """-Sum_k G_il(k, nu) G_kj(k - q, nu - w) as [nu, (i, j), (l, k)] over orbitals."""
    lattice, n = lattice_of(result), np.arange(-half, half)

    def green(hamiltonians, n):
        sigma = result.samples.self_energy_matrix(n)[0] + result.correlators.levels - lattice.local_levels
        free = 1j * (2 * n + 1)[:, None, None] * np.pi / result.beta * np.eye(lattice.orbitals)
        return np.linalg.inv((free - sigma[:, ::2, ::2])[:, None] - hamiltonians)

    first, second = green(lattice.hamiltonians, n), green(lattice.hamiltonian(lattice.k_points - q), n - m)
    size = lattice.orbitals**2
    return -np.einsum("npil,npkj->nijlk", first, second).reshape(len(n), size, size) / len(lattice.weights)


@pytest.mark.long
def test_weak_coupling_gives_the_rpa_for_mixing_orbitals():
    u, j, q, m = 0.05, 0.01, np.array([0.3, 0, 0]), 0
    measure = {
        "two_leg": {"bosonic": 4},
        "three_leg": {"fermionic": 3, "bosonic": 2},
        "four_leg": {"fermionic": 1, "bosonic": 0},
    }
    result = solved(u, 1.0, CHAIN, measure, 1, j, orbitals=2)
    half = 2000
    bubble = plain_bubble(result, q, m, half).sum(axis=0) / result.beta + result.beta / (2 * np.pi**2 * half) * np.eye(
        4
    )
    tensor = result.correlators.interaction
    for spin, sign in ("density", 1), ("magnetic", -1):
        # Gamma_abcd = U_acbd, as a matrix between (a, b) and (d, c).
        bare = (tensor[::2, ::2, ::2, ::2] + sign * tensor[::2, 1::2, ::2, 1::2]).transpose(0, 2, 3, 1).reshape(4, 4)
        rpa = np.linalg.inv(np.linalg.inv(bubble) + bare)
        chi = between_probes(result, q, m, spin, np.eye(4).reshape(4, 2, 2), None, World())[0]
        assert abs(chi - rpa).max() < 0.1 * abs(rpa - bubble).max()
    one = lattice_susceptibility(result, q, m, component=(0, 1, 0, 0))
    assert one.value == pytest.approx(chi[1, 0])


def test_against_a_plain_ladder_on_growing_boxes(doped):
    q, m = np.array([0.5, 0.25, 0]), 1

    def plain(half):
        n = np.arange(-half, half)
        chi = doped.four_leg((0, 0, 0, 0), n[:, None], n[None, :], m, spin="magnetic").value / doped.beta
        local = -doped.green((0, 0), n).value * doped.green((0, 0), n - m).value
        inverse = np.linalg.inv(chi) + np.diag(1 / plain_bubble(doped, q, m, half)[:, 0, 0] - 1 / local)
        # The local part is known without a box.
        return (np.linalg.inv(inverse) - chi).sum() / doped.beta + doped.susceptibility(
            (0,) * 4, m, spin="magnetic"
        ).value

    small, large = plain(50), plain(100)
    found = lattice_susceptibility(doped, q, m)
    assert found.value == pytest.approx(2 * large - small, abs=1e-5)


def test_errors_match_a_jackknife_of_whole_solutions(doped):
    rng, bins, q = np.random.default_rng(5), 4, (0.5, 0.5)

    def noisy(table):
        scatter = 1e-4 * rng.normal(size=(bins, table.sums.shape[1])) * abs(table.sums)
        return replace(table, sums=table.sums + scatter, norm=np.ones(bins))

    tables = {name: noisy(table) for name, table in doped.correlators.tables.items()}
    result = Result(replace(doped.correlators, tables=tables))
    found = lattice_susceptibility(result, q)
    values = []
    for left_out in range(bins):
        rest = {
            name: replace(table, sums=np.delete(table.sums, left_out, axis=0), norm=np.ones(bins - 1))
            for name, table in tables.items()
        }
        values.append(lattice_susceptibility(Result(replace(doped.correlators, tables=rest)), q).value)
    expected = np.sqrt(variance(np.array([found.value, *values, found.value])))
    assert found.error == pytest.approx(expected, rel=0.2)


def test_instability_is_warned_of():
    result = solved(beta=16.0, mu=1.0)
    with pytest.warns(LatticeWarning, match=r"past a divergence at 1 of the momenta, first at q = \(0.5, 0.5, 0\)"):
        lattice_susceptibility(result, [(0, 0), (0.5, 0.5)])


def test_missing_parts_are_named(doped, reference):
    with pytest.raises(InputError, match="no lattice"):
        lattice_susceptibility(ed.run(reference / "atom.toml"), (0, 0))
    with pytest.raises(NotMeasuredError, match="needs two_leg and three_leg and four_leg"):
        lattice_susceptibility(solved(measure={}, levels=1), (0, 0))
    with pytest.raises(NotMeasuredError, match="up to m = 24"):
        lattice_susceptibility(doped, (0, 0), 25)


@pytest.fixture
def saved(doped, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result_file.save(doped.correlators, "doped.h5")
    return "doped.h5"


@pytest.mark.parametrize(
    ("options", "shape"),
    [
        (["--path", "G X K=1/3, 1/3", "--steps", "2", "-m", "0", "-1"], (2, 5)),
        (["--grid", "4", "--components"], (1, 4, 4, 1)),
        (["--q", "M"], (1, 1)),
    ],
)
def test_command(doped, saved, tmp_path, options, shape):
    assert main(["chi", saved, *options]) == 0
    with h5py.File("doped_chi.h5") as file:
        assert file["density/value"].shape == shape
        expected = lattice_susceptibility(doped, file["q"][()], file["m"][()])
        assert file["magnetic/value"][()] == pytest.approx(expected.value)
    assert (tmp_path / "doped_chi.png").read_bytes().startswith(b"\x89PNG")
    assert main(["chi", saved, *options]) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--path", "G", "W"], "'W' is not a momentum"),
        (["--path", "G"], "two corners"),
        (["--q", "1/0"], "not a momentum"),
        (["--grid", "5000"], "the most is"),
        (["--box", "7"], "even"),
        (["-o", "doped.h5", "--overwrite"], "three files"),
        (["--plot", "chi.doc"], "must end in"),
    ],
)
def test_command_refuses(saved, capsys, options, message):
    assert main(["chi", saved, *options]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.skipif(not shutil.which("mpiexec"), reason="needs mpiexec")
def test_two_ranks_give_the_same(doped, saved):
    status, said = finish(start(2, "chi", saved, "--steps", "2", "--spin", "magnetic"))
    assert (status, said.count("Wrote")) == (0, 1)
    with h5py.File("doped_chi.h5") as file:
        assert file["magnetic/value"][0] == pytest.approx(lattice_susceptibility(doped, file["q"][()]).value)
