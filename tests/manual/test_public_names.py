"""Every name that docs/python.md offers is used here, and so is every import of the other pages.

The answers are the closed forms of the half-filled atom. The first test fails when the page gains a name that the
others do not use.
"""

import ast
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expit
from support.pages import FENCED, blocks, page

import ctqmc
import ctqmc.ed
from ctqmc.case import read_case
from ctqmc.postproc import Estimate, InputError, NotMeasuredError, Result, from_arrays, save

BETA, U = 2.0, 2.0
BOX = {"fermionic": 8, "bosonic": 4}
ATOM = {
    "beta": BETA,
    "impurity": {"orbitals": 1, "mu": U / 2},
    "interaction": {"type": "kanamori", "u": U},
    "measure": {"two_leg": {"bosonic": 16}, "three_leg": BOX, "four_leg": BOX},
}
UU, UD = (0, 0, 0, 0), (0, 0, 1, 1)
PAIRED, SINGLE = expit(-BETA * U / 2), expit(BETA * U / 2)  # the probabilities of 0 or 2 electrons, and of 1
NU, S = np.pi / BETA, U**2 / 4
G = 1 / (1j * NU - S / (1j * NU))


def names_in(tree):
    """Variables, functions, attributes, keywords, and the words that select an option."""
    for node in ast.walk(tree):
        match node:
            case ast.Name(id=name) | ast.Attribute(attr=name) | ast.keyword(arg=str(name)):
                yield name
            case ast.Constant(value=str(name)) if name.isidentifier():
                yield name


def names_on_the_page(text):
    for code in blocks(text, "python"):
        yield from names_in(ast.parse(code))
    for span in re.findall(r"`([^`]+)`", FENCED.sub("", text)):
        try:
            tree = ast.parse(re.sub(r"^\.", "result.", span.replace(" *,", "")))
        except SyntaxError:
            continue  # a command or a formula
        if not any(isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare) for node in ast.walk(tree)):
            # Positional arguments and variables after "=" are placeholders.
            for node in ast.walk(tree):
                if isinstance(node, ast.Call):
                    node.args = []
                elif isinstance(node, ast.Assign | ast.keyword) and isinstance(node.value, ast.Name):
                    node.value = ast.Constant(None)
            yield from names_in(tree)


def test_the_page_and_these_tests_have_the_same_names():
    text = page("python.md")
    tests = [node for node in ast.parse(Path(__file__).read_text()).body if isinstance(node, ast.FunctionDef)]
    used = {name for test in tests for name in names_in(test)}
    run_as_written = {name for code in blocks(text, "python") for name in names_in(ast.parse(code))}
    offered = set(names_on_the_page(text))
    assert offered - used - run_as_written == set()
    assert {name for name, _ in inspect.getmembers(Result, inspect.isfunction) if name[0] != "_"} <= offered
    assert len(set(names_on_the_page("| `new_method(i, *, new_option=x)` |")) - used) == 2


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("atom") / "out.h5"
    ctqmc.ed.run(ATOM, output=path)
    return path


@pytest.fixture(scope="module")
def result(saved):
    return ctqmc.load(saved)


def assert_is(found, expected, tolerance=1e-9):
    assert isinstance(found, Estimate)
    np.testing.assert_allclose(found.value, expected, rtol=0, atol=tolerance)
    assert np.shape(found.error) == np.shape(found.value)


def test_one_particle_methods(result):
    assert isinstance(result, Result)
    assert (result.beta, result.flavors, result.correlators.records["solver"]) == (BETA, 2, "ed")
    assert_is(result.site(result.sites - 1).density(1), 0.5)
    assert_is(result.density(0, spin="density"), 1)
    assert_is(result.density(0, spin="magnetic"), 0)
    assert_is(result.occupation_matrix(), np.eye(2) / 2)
    assert_is(result.density_density(0, 1), PAIRED / 2)
    assert_is(result.double_occupancy(0), PAIRED / 2)
    assert_is(result.density_matrix(), np.diag([PAIRED, SINGLE, SINGLE, PAIRED]) / 2)
    with pytest.raises(NotMeasuredError, match="DMFT"):
        result.chemical_potential()
    assert_is(result.green((0, 0), n=0), G)
    assert_is(result.self_energy((1, 1), 0), U / 2 + S / (1j * NU))
    constant, first = result.self_energy_moments()
    assert_is(constant, U / 2 * np.eye(2))
    assert_is(first, S * np.eye(2), 1e-4)


def test_correlators_and_kernel_functions(result):
    assert_is(result.two_leg("ph", UD, m=[0, 1]), [BETA * PAIRED / 2, 0])
    assert_is(result.two_leg(channel="ph_bar", ijkl=UD, m=0), -BETA * SINGLE / 2)
    assert_is(result.three_leg("pp", UD, 0, 1), -1 / (NU**2 + S))
    assert_is(result.k1("pp", UD, 0), -2 * BETA * S * PAIRED)
    assert_is(result.k2("ph", UU, 0, 0), -BETA * S**2 / NU**2)


def test_the_vertex(result, saved):
    r, ph, ph_bar = S / NU**2, BETA * S * (SINGLE - PAIRED), -2 * BETA * S * SINGLE
    asymptotic = U + ph + 2 * r * (ph - U) - ph_bar - 2 * r * (ph_bar + U) + 2 * r * U
    rest = (-3 * U**5 / 16 + BETA * U**6 / 64 * (3 * SINGLE - PAIRED)) / NU**4
    vertex = asymptotic + rest
    for part, expected in {"combined": vertex, "measured": vertex, "asymptotic": asymptotic, "rest": rest}.items():
        assert_is(result.vertex(UD, 0, n2=0, m=0, part=part), expected)
    assert_is(result.vertex(UD, 0, 0, 1, notation="pp"), vertex)
    assert_is(result.vertex(UD, 0, 0, 0, cutoff=0), asymptotic)
    assert_is(ctqmc.load(saved, estimators="plain", loop_noise=False, smooth=False).vertex(UD, 0, 0, 0), vertex)
    assert_is(result.four_leg(UD, 0, 0, 0), BETA * G**2 - G**4 * vertex)


def test_the_susceptibility(result):
    def chi(**options):
        return result.susceptibility(UU, 0, spin="magnetic", **options)

    exact = BETA * SINGLE / 2
    assert_is(chi(method="direct"), exact)
    assert_is(chi(method="asymptotic", box=None), exact, 1e-4)
    # A box of N frequencies a side misses this over N. The next order is (U + U^2 chi) (beta / pi^2 N)^2 = 0.23 / N^2.
    tail = BETA / np.pi**2 * (1 + 2 * U * exact)
    assert_is(chi(method="box"), exact - tail / 16, 0.5 / 16**2)
    assert_is(chi(method="asymptotic", box=200), exact - tail / 200, 0.5 / 200**2)


def test_zeros_and_exceptions(result, saved):
    with pytest.raises(InputError, match="only site 0"):
        ctqmc.load(saved, site=1)
    forbidden = result.vertex((0, 0, 0, 1), 0, 0, 0)
    assert (forbidden.value, forbidden.error) == (0, 0)
    with pytest.raises(NotMeasuredError, match="known only"):
        result.two_leg("ph", UD, 17)
    with pytest.raises(InputError, match="cannot read"):
        ctqmc.load(saved.with_name("missing.h5"))
    assert (ctqmc.postproc.InputError, ctqmc.postproc.NotMeasuredError) == (ctqmc.InputError, ctqmc.NotMeasuredError)


def test_the_code_on_the_pages(result, saved, monkeypatch):
    monkeypatch.chdir(saved.parent)
    n, m = np.arange(-8, 8), np.arange(-4, 5)

    def array(legs, element):
        values = np.array([element(flavors).value for flavors in np.ndindex((2,) * legs)])
        return values.reshape((2,) * legs + values.shape[1:])

    names = {
        "beta": BETA,
        "interaction": result.correlators.interaction,
        "density": np.eye(2) / 2,
        "green": array(2, lambda ij: result.green(ij, np.arange(-16, 16))),
        "g4": result.four_leg(UD, *np.ix_(n, n, m)).value,
    }
    for channel in ("ph", "pp"):
        names[f"{channel}2"] = array(4, lambda ijkl, c=channel: result.two_leg(c, ijkl, m))
        names[f"{channel}3"] = array(4, lambda ijkl, c=channel: result.three_leg(c, ijkl, *np.ix_(n, m)))
    for code in blocks(page("python.md") + page("result-file.md"), "python"):
        exec(code, names)
    assert names["f"].value.shape == names["f"].error.shape == (60, 60)
    assert_is(ctqmc.load("other.h5").vertex(UD, 0, 1, 1), result.vertex(UD, 0, 1, 1).value)
    assert_is(result.k1("ph", UD, np.arange(-16, 17)), names["k1_0011"])
    assert_is(result.self_energy((0, 0), 0), names["sigma"][0])


def test_the_options_of_from_arrays(result, tmp_path):
    two_bins = np.array([0.9, 1.1])[:, None]
    green = result.green((0, 0), np.arange(-16, 16)).value * two_bins
    other = from_arrays(
        BETA,
        result.correlators.interaction,
        density=np.array([np.eye(2) / 2] * 2),
        green={(0, 0): green, (1, 1): green},
        two_leg_ph={UD: np.ones((2, 3))},
        missing_are_zero=True,
        bins=2,
        levels=-U / 2 * np.eye(2),
        hybridization=np.zeros((16, 2, 2)),
    )
    save(other, tmp_path / "other.h5")
    other = ctqmc.load(tmp_path / "other.h5")
    assert_is(other.self_energy((0, 0), 0), U / 2 + S / (1j * NU))
    assert_is(other.two_leg("ph", UU, 0), 0)
    assert other.green((0, 0), 0).error == pytest.approx(0.1 * abs(G))


def test_the_solvers(tmp_path):
    case = ATOM | {"measure": {}}
    sampled = ctqmc.run(
        case, tmp_path / "out.h5", time=None, steps=50_000, seed=1, resume=False, overwrite=True, verbose=False
    ).double_occupancy(0)
    assert abs(sampled.value - PAIRED / 2) < 5 * sampled.error + 1e-6

    parsed = read_case(case)
    tables = ctqmc.ed.solve(parsed.model(), parsed.measure, shift=U / 2 * np.eye(2)).tables
    assert tables["green_qq"].samples((0, 0), np.array(0))[0] == pytest.approx(S * G)


def test_the_parquet_functions(result):
    vertex = result.vertex(UD, 0, 1, 1).value
    gamma = ctqmc.irreducible_vertex(result, "ph", UD, 0, 1, 1)
    phi = [ctqmc.reducible_vertex(result, r, UD, 0, 1, 1, notation="ph").value for r in ("ph", "ph_bar", "pp")]
    assert_is(gamma, vertex - phi[0])
    assert_is(ctqmc.fully_irreducible_vertex(result, UD, 0, 1, 1), vertex - sum(phi))
    assert min(map(abs, phi)) > 1e-3
    assert issubclass(ctqmc.DivergenceWarning, Warning)


def test_the_lattice_susceptibility():
    """Free electrons on the Bethe lattice have the Pauli susceptibility."""
    boxes = {"fermionic": 2, "bosonic": 1}
    free = ctqmc.ed.run(
        {
            "beta": BETA,
            "impurity": {"orbitals": 1, "mu": 0.0},
            "interaction": {"type": "kanamori", "u": 0.0},
            "lattice": {"type": "bethe", "t": 0.5},
            "dmft": {"bath_levels": 2},
            "measure": {"two_leg": {"bosonic": 2}, "three_leg": boxes, "four_leg": boxes},
        }
    )
    pauli, _ = quad(lambda e: 2 / np.pi * np.sqrt(1 - e**2) * BETA * expit(BETA * e) * expit(-BETA * e), -1, 1)
    assert_is(ctqmc.lattice_susceptibility(free, (0, 0, 0), 0, spin="magnetic"), pauli, 1e-3)
    assert issubclass(ctqmc.LatticeWarning, Warning)
    assert_is(ctqmc.band_occupations(free), [[0.5, 0.5]], 1e-4)
