"""[[site]] and the other keys of a cell: what is found, and what is refused."""

import tomllib

import numpy as np
import pytest
from scipy.linalg import expm
from support.cells import CHAIN, MIXED_CHAIN, chain_case, copper_oxide, supercell, turned

from ctqmc import InputError
from ctqmc.case import read_case
from ctqmc.impurity.interaction import kanamori, with_spin


def impurities(keys):
    return read_case(keys).crystal.cell.impurities.tolist()


def with_sites(keys, *changes):
    return keys | {"site": [site | change for site, change in zip(keys["site"], changes, strict=True)]}


def test_sites_differ_by_their_own_keys_and_by_those_of_their_neighbours():
    keys = chain_case(CHAIN, 4)
    assert impurities(with_sites(keys, {}, {"levels": [0.1]}, {}, {"levels": [0.1]})) == [0, 1, 0, 1]
    assert impurities(with_sites(keys, {"interaction": {"u": 3.0}}, {}, {}, {})) == [0, 1, 2, 1]
    assert impurities(with_sites(keys, {"field": 0.1}, {"field": 0.1}, {"field": -0.1}, {"field": -0.1})) == [0] * 4


def test_a_site_takes_over_what_it_does_not_override():
    keys = with_sites(chain_case(MIXED_CHAIN, 2), {"interaction": {"u": 3.0}}, {"field": 0.0, "levels": [1, 2]})
    keys["impurity"]["field"] = 0.25
    crystal = read_case(keys).crystal
    np.testing.assert_array_equal(crystal.interactions, [kanamori(2, 3.0, 0.2), kanamori(2, 1.5, 0.2)])
    np.testing.assert_array_equal(np.diag(crystal.cell.levels), [-0.25, 0.25] * 2 + [1, 1, 2, 2])


def test_a_rotation_counts_only_if_it_keeps_the_interaction():
    keys = chain_case(MIXED_CHAIN, 2, [np.eye(2), turned(0.4)])
    assert impurities(keys) == [0, 0]
    keys["interaction"]["type"] = "density"
    assert impurities(keys) == [0, 1]


def test_any_rotation_of_three_orbitals_is_found():
    random = np.random.default_rng(0)
    chain = {step: matrix + matrix.T for step, matrix in enumerate(random.normal(size=(2, 3, 3)))}
    rotations = [np.eye(3), *(expm(2 * (angles - angles.T)) for angles in random.normal(size=(3, 3, 3)))]
    cell = read_case(chain_case(chain, 4, rotations)).crystal.cell
    assert cell.impurities.tolist() == [0] * 4
    for site, rotation in enumerate(rotations):
        np.testing.assert_allclose(abs(cell.rotation_of(site) @ with_spin(rotation).T), np.eye(6), atol=1e-8)


def test_same_as_joins_sites_that_are_roughly_alike_and_says_how_roughly():
    keys = with_sites(chain_case(MIXED_CHAIN, 2, [np.eye(2), turned(1.0)]), {}, {"levels": [0.05, 0.0]})
    assert any("give it same_as = 0" in note for note in read_case(keys).notes)
    case = read_case(with_sites(keys, {}, {"same_as": 0}))
    assert case.crystal.cell.impurities.tolist() == [0, 0]
    assert 0.005 < case.crystal.cell.mismatches[1] < 0.1
    assert "as declared. Their local G differ by" in case.notes[-1]
    assert not case.warnings
    assert "no error bar covers" in read_case(with_sites(keys, {}, {"same_as": 0, "levels": [2.0, 3.0]})).warnings[0]


@pytest.mark.parametrize("bands", [[[1], [0]], [[1, 3], [0, 2]]])
def test_bands_with_spin_count_orbitals_or_rows(bands):
    keys = chain_case(CHAIN, 2)
    rows = [[*row[:3], row[3] + 2 * spin, row[4] + 2 * spin, row[5]] for row in supercell(CHAIN, 2) for spin in (0, 1)]
    keys["lattice"] |= {"hoppings": rows, "spin_order": "slow"}
    cell = read_case(keys | {"site": [{"bands": own} for own in bands]}).crystal.cell
    assert (cell.bands.tolist(), cell.impurities.tolist()) == ([1, 0], [0, 0])


@pytest.mark.parametrize(
    ("sites", "message"),
    [
        ([{"bands": [0]}, {"bands": [0]}], "has band 0, and so has site 0"),
        ([{"bands": [0, 0]}], "lists a band twice"),
        ([{"bands": []}], "must list 1 to 5"),
        ([{}], "'bands' is missing"),
        ([{"bands": [0], "orbitals": 2}], "lists 1, but 'orbitals' is 2"),
        ([{"bands": [0], "same_as": 0}], "names this site itself"),
        ([{"bands": [0]}, {"bands": [1], "same_as": 2}], "from 0 to 1"),
        ([{"bands": [0]}, {"bands": [1, 2], "same_as": 0}], "their interactions differ"),
        ([{"bands": [0]}, {"bands": [1], "same_as": 0, "interaction": {"u": 1}}], "their interactions differ"),
        ([{"bands": [0], "mu": 1}], "that of the whole cell"),
        ([{"bands": [0], "position": [[0]]}], "up to three fractions"),
        ([{"bands": [0]}] * 33, "the most is 32"),
        ({"bands": [0]}, "with two brackets"),
    ],
)
def test_bad_sites_are_refused(sites, message):
    with pytest.raises(InputError, match=message):
        read_case(copper_oxide() | {"site": sites})


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        ("dmft", {"double_counting": "fl"}, "Did you mean 'fll'"),
        ("impurity", {"filling": 6.0}, "between 0 and 6"),
        ("lattice", {"neel": True, "k_points": 7}, "even number of k points"),
        ("lattice", {"positions": [[0, 0]]}, "each of the 3 bands"),
    ],
)
def test_other_bad_keys_are_refused(table, keys, message):
    source = copper_oxide()
    with pytest.raises(InputError, match=message):
        read_case(source | {table: source[table] | keys})


def test_a_file_with_more_bands_is_answered_with_lines_that_work(external_data):
    keys = {
        "beta": 10,
        "impurity": {"orbitals": 3, "filling": 8},
        "interaction": {"type": "kanamori", "u": 5, "j": 0.65},
    }
    keys["lattice"] = {"type": "file", "file": str(external_data / "lavo3_hr.dat"), "k_points": 4}
    with pytest.raises(InputError, match="size 12") as refusal:
        read_case(keys)
    lines = tomllib.loads(str(refusal.value).partition("add:")[2])
    assert impurities(keys | lines) == [0, 1, 2, 3]
    with pytest.raises(InputError, match="only the bands 0 to 11"):
        read_case(keys | {"site": [{"bands": [10, 11, 12]}]})
