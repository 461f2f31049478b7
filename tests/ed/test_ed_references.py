"""The exact solver against stored exact values, other programs, and what rotations and limits of size demand."""

import json
import shutil
import tomllib
from itertools import product

import h5py
import numpy as np
import pytest
from support.jobs import finish, start

import ctqmc.postproc
from ctqmc import ed
from ctqmc.case import Measure, read_case
from ctqmc.commands.cli import main
from ctqmc.impurity.model import Model
from ctqmc.postproc import Result
from ctqmc.postproc.base.errors import InputError, NotMeasuredError
from ctqmc.postproc.data.tables import Box


def assert_matches(result, rows):
    assert rows
    for method, arguments, options, real, imaginary in rows:
        estimate = getattr(result, method)(*(tuple(a) if isinstance(a, list) else a for a in arguments), **options)
        assert estimate.value == pytest.approx(complex(real, imaginary), abs=1e-8), (method, arguments, options)


def complex_data(dataset):
    return dataset[..., 0] + 1j * dataset[..., 1]


def kanamori_case(beta, u, impurity, bath, j=0.0, **measure):
    interaction = {"type": "kanamori", "u": u, "j": j}
    return {"beta": beta, "impurity": impurity, "interaction": interaction, "bath": bath, "measure": measure}


@pytest.mark.parametrize("name", ["atom", "hubbard", "cold"])
def test_reference_values(reference, name):
    assert_matches(ed.run(reference / f"{name}.toml"), json.loads((reference / f"{name}.json").read_text()))


@pytest.mark.parametrize("name", ["two_orbital", "off_diagonal", "complex", "three_orbital"])
def test_one_particle_reference_values(reference, name):
    case = tomllib.loads((reference / f"{name}.toml").read_text()) | {"measure": {}}
    rows = json.loads((reference / f"{name}.json").read_text())
    assert_matches(ed.run(case), [row for row in rows if row[0] in ("density", "green", "self_energy")])


def test_pomerol_two_particle_function(external_data):
    bath = {"energies": [-1.0, 1.0], "hoppings": [[0.5], [0.5]]}
    case = kanamori_case(10.0, 2.0, {"orbitals": 1, "mu": 1.0}, bath, four_leg={"fermionic": 9, "bosonic": 4})
    result = ed.run(case)
    m, n, n2 = np.ix_(np.arange(-4, 5), np.arange(-5, 5), np.arange(-5, 5))
    with h5py.File(external_data / "pomerol_anderson_g2.h5") as file:
        for block, component in (("up_up", (0, 0, 0, 0)), ("up_dn", (0, 0, 1, 1)), ("dn_dn", (1, 1, 1, 1))):
            theirs = complex_data(file[f"G2_iw_inu_inup_ph_AABB/{block}/data"][()]).squeeze()
            assert abs(result.four_leg(component, n + m, n2 + m, m).value - theirs).max() < 1e-10


@pytest.mark.parametrize(
    ("name", "case"),
    [
        (
            "siam",
            kanamori_case(
                5.0,
                5.0,
                {"orbitals": 1, "mu": 2.0, "levels": [-0.2, 0.2]},
                {"energies": [0.0, 4.0], "hoppings": [[2.0], [5.0]]},
            ),
        ),
        (
            "dimer",
            kanamori_case(
                5.0,
                1.0,
                {"orbitals": 2, "mu": 0.0, "levels": [[0.0, -0.2], [-0.2, 0.1]]},
                {"energies": [0.27, -0.4], "hoppings": [[1.0, 1.0], [1.0, 1.0]]},
                j=0.2,
            ),
        ),
    ],
)
def test_triqs_green_function(external_data, name, case):
    result = ed.run(case)
    with h5py.File(external_data / f"triqs_{name}_exact.h5") as file:
        for spin, block in enumerate(("up", "dn")):
            theirs = complex_data(file[f"G/{block}/data"][()])
            for a, b in np.ndindex(theirs.shape[1:]):
                ours = result.green((2 * a + spin, 2 * b + spin), np.arange(-50, 50)).value
                assert abs(ours - theirs[:, a, b]).max() < 1e-10


def test_rotating_the_basis_rotates_green_function_and_vertex():
    impurity = {"orbitals": 2, "mu": 1.0, "levels": [[0.0, 0.2], [0.2, 0.3]]}
    model = read_case(kanamori_case(3.0, 2.0, impurity, {}, j=0.4)).model()
    rng = np.random.default_rng(3)
    u = np.linalg.qr(rng.normal(size=(2, 2)) + 1j * rng.normal(size=(2, 2)))[0]
    w = np.kron(u, np.eye(2))
    interaction = np.einsum("ijkl,ia,jb,kc,ld->abcd", model.interaction, w.conj(), w.conj(), w, w)
    rotated = Model(model.beta, w.conj().T @ model.levels @ w, interaction, model.bath.rotated(w))
    measure = Measure(Box(8), four_leg=Box(1, 0))

    def solved(impurity_model):
        result = Result(ed.solve(impurity_model, measure))
        green = [result.green(c, 1).value for c in product(range(4), repeat=2)]
        vertex = [
            result.vertex(c, 0, -1, 0, part="measured", spin="density").value for c in product(range(2), repeat=4)
        ]
        return np.reshape(green, (4, 4)), np.reshape(vertex, (2, 2, 2, 2))

    (green, vertex), (rotated_green, rotated_vertex) = solved(model), solved(rotated)
    assert abs(green[0, 2]) > 1e-3
    assert rotated_green == pytest.approx(w.conj().T @ green @ w, abs=1e-12)
    assert rotated_vertex == pytest.approx(np.einsum("ijkl,ia,jb,kc,ld->abcd", vertex, u.conj(), u, u.conj(), u))


def test_only_the_listed_components_are_computed():
    case = kanamori_case(2.0, 2.0, {"orbitals": 2, "mu": 1.0, "levels": [0.0, 0.3]}, {}, j=0.4)
    case["measure"] = {"two_leg": {"bosonic": 1}, "three_leg": {"fermionic": 1, "bosonic": 1}}
    whole = ed.run(case)
    case["measure"]["components"] = [[0, 0, 1, 1]]
    part = ed.run(case)
    assert part.two_leg("ph", (0, 0, 1, 1), 0).value == pytest.approx(whole.two_leg("ph", (0, 0, 1, 1), 0).value)
    for channel in "ph", "ph_bar", "pp":
        for kernel, indices in ("k1", [1]), ("k2", [0, 1]):
            found, expected = (getattr(result, kernel)(channel, (0, 0, 1, 1), *indices) for result in (part, whole))
            assert found.value == pytest.approx(expected.value, abs=1e-10)
    with pytest.raises(NotMeasuredError):
        part.two_leg("ph", (2, 2, 3, 3), 0)


@pytest.mark.parametrize(
    ("levels", "spin_flip", "measure", "message"),
    [
        (7, 0.0, {}, "16 spin-orbitals"),
        (6, 0.1, {}, "block of 3432 states"),
        (6, 0.0, {"four_leg": {"fermionic": 100, "bosonic": 100}}, "four_leg smaller"),
    ],
)
def test_too_large_a_problem_is_refused(levels, spin_flip, measure, message):
    impurity = {"orbitals": 1, "mu": 1.0, "levels": [[0.0, spin_flip], [spin_flip, 0.0]]}
    bath = {"energies": np.linspace(-1, 1, levels), "hoppings": np.full((levels, 1), 0.3)}
    with pytest.raises(InputError, match=message):
        ed.run(kanamori_case(4.0, 2.0, impurity, bath, **measure))


def test_tabulated_bath_is_refused(reference):
    with pytest.raises(InputError, match=r"srvo3\.toml: exact diagonalization needs a discrete bath"):
        ed.run(reference / "srvo3.toml")


def test_command_keeps_an_existing_file(reference, tmp_path, capsys):
    output = tmp_path / "atom.h5"
    output.write_text("precious")
    assert main(["ed", str(reference / "atom.toml"), "-o", str(output)]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert output.read_text() == "precious"
    assert main(["ed", str(reference / "atom.toml"), "-o", str(output), "--overwrite"]) == 0
    assert ctqmc.postproc.load(output).density(0).value == pytest.approx(0.5)


@pytest.mark.skipif(not shutil.which("mpiexec"), reason="needs mpiexec")
def test_three_ranks_share_components_and_frequencies(reference, tmp_path):
    output = tmp_path / "hubbard.h5"
    status, said = finish(start(3, "ed", reference / "hubbard.toml", "-o", output))
    assert (status, said.count("Wrote")) == (0, 1)
    assert_matches(ctqmc.postproc.load(output), json.loads((reference / "hubbard.json").read_text()))
