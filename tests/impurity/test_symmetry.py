import numpy as np
import pytest
from support.raw_tables import assert_within_errors, case, hubbard, kanamori, mixing, sample_and_compare

from ctqmc.case import read_case
from ctqmc.ed import solve
from ctqmc.impurity.symmetry import Symmetry
from ctqmc.postproc.data.tables import Table
from ctqmc.qmc.plan import Plan, Setting

THREE_ORBITALS = case(10.0, {"orbitals": 3, "mu": 0.6}, {"u": 5.0, "j": 0.75})


def test_three_kanamori_orbitals_have_126_components_and_21_per_spin_channel():
    symmetry = Symmetry(read_case(THREE_ORBITALS).model())
    component_map, stored = symmetry.component_map(4)
    components = np.array(component_map.nonzero())
    assert len(components) == 126
    for spins in ((0, 0, 0, 0), (0, 0, 1, 1), (0, 1, 1, 0)):
        assert (components % 2 == spins).all(axis=1).sum() == 21
    assert symmetry.su2
    assert len(stored) == 2 * 4


@pytest.mark.parametrize(
    ("change", "permutations", "su2"),
    [
        ({}, 12, True),
        ({"impurity": {"orbitals": 3, "mu": 0.6, "levels": [0.0, 0.0, 1e-7]}}, 4, True),
        ({"impurity": {"orbitals": 3, "mu": 0.6, "field": 1e-7}}, 6, False),
        ({"interaction": {"type": "density", "u": 5.0, "j": 0.75}}, 12, False),
        ({"bath": {"energies": [0.2], "hoppings": [[0.5, 0.0, 0.0]]}}, 4, True),
    ],
)
def test_small_terms_break_symmetries(change, permutations, su2):
    symmetry = Symmetry(read_case(THREE_ORBITALS | change).model())
    assert (len(symmetry.relabelings), symmetry.su2) == (permutations, su2)


BOXES = {
    "two_leg": {"bosonic": 1},
    "three_leg": {"fermionic": 2, "bosonic": 1},
    "four_leg": {"fermionic": 1, "bosonic": 1},
}
DEGENERATE = case(2.0, {"orbitals": 2, "mu": 1.1, "levels": [[0.0, -0.3], [-0.3, 0.0]]}, {"u": 2.0, "j": 0.3})
SPIN_MIXING = case(2.0, {"orbitals": 1, "mu": 0.7, "levels": [[0.1, "0.2+0.3j"], ["0.2-0.3j", -0.2]]}, {"u": 2.0})
SPIN_ORBIT = case(
    1.0, {"orbitals": 3, "mu": 2.0, "spin_orbit": 0.6}, {"u": 2.0, "j": 0.3}, measure={"two_leg": {"bosonic": 1}}
)


@pytest.mark.parametrize(
    "source",
    [
        DEGENERATE,
        SPIN_MIXING,
        pytest.param(SPIN_ORBIT, marks=pytest.mark.long),
        {k: v for k, v in mixing().items() if k != "bath"},
    ],
)
def test_every_relation_that_is_used_holds_exactly(source):
    """Values that share a place in a layout, or a row of a component map, are equal in the exact solution."""
    parsed = read_case(source)
    model, measure = parsed.model(), parsed.measure
    plain = read_case(source | {"measure": source["measure"] | {"symmetry": False}}).measure
    exact = solve(model, plain, shift=0.4 * np.eye(model.flavors)).tables
    plan = Plan(Setting(model, measure, shift=np.full(model.flavors, 0.4)))
    for name, space in plan.spaces.items():
        if not space.axes:
            continue
        box = exact[name].box
        grids = np.meshgrid(*map(box.indices, space.axes), indexing="ij")
        own = np.ix_(*(box.indices(axis) - space.box.indices(axis)[0] for axis in space.axes))
        layout, sums = space.layout(), np.zeros((1, space.starts[-1]), dtype=complex)
        for row, component in enumerate(space.stored):
            codes, values = layout[row][own], exact[name].samples(component, *grids)[0]
            sums[0, codes >> 2] = np.where(codes & 1, values.conj(), values) * np.where(codes & 2, -1, 1)
        sums[0, 0] = 0
        table = Table(name, space.axes, space.box, space.component_map, sums, np.ones(1), layout)
        for component in np.ndindex(table.component_map.known.shape):
            assert np.abs(table.samples(component, *grids) - exact[name].samples(component, *grids)).max() < 1e-10


@pytest.mark.parametrize(
    ("source", "space", "counts"),
    [
        (hubbard() | {"impurity": {"orbitals": 1, "mu": 0.8}}, "four_leg", [1, 6]),
        pytest.param(kanamori(measure={"two_leg": {"bosonic": 2}}), "two_leg_ph", [10, 48], marks=pytest.mark.long),
    ],
)
def test_symmetry_off_samples_every_component_and_gives_the_same_answers(source, space, counts):
    for symmetry, count in zip((True, False), counts, strict=True):
        variant = source | {"measure": source["measure"] | {"symmetry": symmetry}}
        parsed = read_case(variant)
        assert len(Plan(Setting(parsed.model(), parsed.measure)).spaces[space].classes) == count
        assert_within_errors(sample_and_compare(variant, 2_000_000))
