"""Sampled values against exact ones: for each move, whatever the weights, and where chains tend to get stuck."""

import numpy as np
import pytest
from support.raw_tables import SMALL_BOXES, assert_within_errors, case, hubbard, kanamori, mixing, sample_and_compare

import ctqmc
import ctqmc.ed
from ctqmc.kernels.constants import MOVES
from ctqmc.qmc import plan as planning

TWO_LEG = {"two_leg": {"bosonic": 2}}
TWO_AND_FOUR = {"two_leg": {"bosonic": 1}, "four_leg": {"fermionic": 1, "bosonic": 0}}


@pytest.mark.long
@pytest.mark.parametrize("move", MOVES)
def test_a_dominant_move_keeps_detailed_balance(move):
    """It is tried about three times as often as all the others together."""
    factor = {
        "rotate": 3000,
        "swap": 500,
        "two_pairs": 40,
        "any_pair": 100,
        "shift": 60,
        "relabel": 150,
        "worm_change": 40,
        "moment_flip": 50,
        "shift_neighbours": 120,
        "worm_new_path": 1000,
        "worm_with_pair": 50,
        "worm_shift_two": 40,
        "worm_twin": 80,
        "worm_drag": 30,
        "swap_stretch": 250,
        "worm_lines": 18,
    }.get(move, 12)
    steps = 1_000_000 if move in ("rotate", "swap", "worm_new_path") else 3_000_000
    assert_within_errors(sample_and_compare(hubbard(moves={move: factor}), steps), noise=200)


@pytest.mark.long
@pytest.mark.parametrize("move", ["any_pair", "two_pairs", "shift", "worm_change", "worm_replace", "worm_lines"])
def test_a_dominant_move_keeps_detailed_balance_with_mixed_flavors(move):
    impurity = {"orbitals": 1, "mu": 0.7, "levels": [[0.1, "0.2+0.3j"], ["0.2-0.3j", -0.2]]}
    bath = {"energies": [0.3, -0.4, 0.1], "hoppings": [[0.6, "0.2j"], [0.3, 0.5], [0.0, 0.4]]}
    source = case(3.0, impurity, {"u": 2.0}, bath, TWO_AND_FOUR, rotate_basis=False, moves={move: 25})
    assert_within_errors(sample_and_compare(source, 4_000_000), noise=100)


def test_exchanges_keep_detailed_balance_between_determinants_of_several_flavors():
    source = mixing(rotate_basis=False, measure={}, moves={"two_pairs": 40})
    assert_within_errors(sample_and_compare(source, 2_000_000))


@pytest.mark.parametrize("only", ["pair", "any_pair"])
def test_each_kind_of_pair_gives_the_right_order_alone(only):
    moves = {name: 0 for name in ("pair", "any_pair", "two_pairs") if name != only}
    assert_within_errors(sample_and_compare(hubbard(moves=moves, measure={}), 1_000_000))


@pytest.mark.parametrize(
    "shares", [{"partition": 8.0, "four_leg_q": 4.0}, {"partition": 0.2, "green": 25.0, "two_leg_pp": 10.0}]
)
def test_results_do_not_depend_on_the_worm_weights(shares):
    assert_within_errors(sample_and_compare(hubbard(worm_shares=shares), 2_000_000), noise=80)


def test_the_comparison_fails_for_a_sampler_that_wastes_its_steps():
    found = sample_and_compare(hubbard(measure={}, measure_interval=1000), 1_000_000)
    with pytest.raises(AssertionError, match="far too large"):
        assert_within_errors(found, noise=10)


@pytest.mark.parametrize(
    ("beta", "soft_level", "noise"), [(50, 0.02, 120), (100, 0.4, 400)], ids=["metal", "insulator"]
)
def test_every_table_of_a_cold_model(beta, soft_level, noise):
    bath = {"energies": [-0.6, soft_level], "hoppings": [[0.3], [0.25]]}
    source = case(beta, {"orbitals": 1, "mu": 0.2}, {"u": 1.5}, bath)
    assert_within_errors(sample_and_compare(source, 3_000_000), noise)


def test_plain_estimators_alone():
    found = sample_and_compare(hubbard(measure=SMALL_BOXES | {"estimators": "plain"}), 1_000_000)
    assert not [name for name in found if name.endswith(("_q", "_qd", "green_qq"))]
    assert_within_errors(found)


def test_sampling_single_states(monkeypatch):
    monkeypatch.setattr(planning, "MAX_SMALL_BLOCK", 1)
    assert_within_errors(
        sample_and_compare(kanamori(measure=TWO_LEG | {"three_leg": {"fermionic": 1, "bosonic": 1}}), 1_500_000)
    )


@pytest.mark.parametrize("rotate", [True, False])
def test_complex_levels_and_bath(rotate):
    assert_within_errors(sample_and_compare(mixing(rotate_basis=rotate, measure=TWO_LEG), 1_000_000))


def test_a_diagonal_bath_with_hopping_between_the_orbitals():
    source = kanamori(measure=TWO_LEG)
    source["impurity"]["levels"] = [[0.0, -0.4], [-0.4, 0.3]]
    assert_within_errors(sample_and_compare(source, 2_000_000))


def test_a_rotation_that_makes_the_bath_diagonal_is_taken_and_undone():
    turn = np.array([[np.cos(0.7), np.sin(0.7)], [-np.sin(0.7), np.cos(0.7)]])
    source = kanamori(measure=TWO_LEG)
    source["beta"] = 6.0
    source["impurity"]["levels"] = (turn.T @ np.diag([0.0, 0.3]) @ turn).round(14).tolist()
    source["bath"]["hoppings"] = (np.diag([0.7, 0.4]) @ turn).tolist()
    assert_within_errors(sample_and_compare(source, 1_500_000))
    signs = [
        ctqmc.run(source | {"measure": {}, "run": {"rotate_basis": rotate}}, steps=300_000).correlators.records["run"][
            "sign"
        ]
        for rotate in (True, False)
    ]
    assert signs[0] > 0.95 > signs[1]


def test_only_the_chosen_components_are_sampled():
    source = kanamori(measure=SMALL_BOXES | {"components": [[0, 0, 3, 3]]})
    assert_within_errors(sample_and_compare(source, 1_000_000))
    result = ctqmc.run(source, steps=300_000)
    assert result.vertex((0, 0, 3, 3), 0, 0, 0).error > 0
    with pytest.raises(ctqmc.NotMeasuredError, match="not measured"):
        result.vertex((0, 0, 1, 1), 0, 0, 0)


THREE_LEVELS = {"energies": [-0.6, 0.0, 0.6], "hoppings": [[0.28], [0.3], [0.28]]}
HARD_CASES = {
    "strong attraction": case(10.0, {"orbitals": 1, "mu": -6.0}, {"u": -12.0}, THREE_LEVELS),
    "nearly isolated moment": case(
        20.0, {"orbitals": 1, "mu": 2.0}, {"u": 4.0}, {"energies": [0.1], "hoppings": [[0.03]]}
    ),
    "orbital without a bath": case(
        8.0,
        {"orbitals": 2, "mu": 2.0},
        {"u": 2.0, "j": 0.3},
        {"energies": [-0.3, 0.3], "hoppings": [[0.5, 0], [0.5, 0]]},
    ),
}


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("name", HARD_CASES)
def test_hard_cases_need_no_tuning(name, seed):
    # Without symmetry, a chain stuck in one of two equal states cannot hide behind their average.
    measure = {"two_leg": {"bosonic": 1}, "symmetry": False}
    if HARD_CASES[name]["impurity"]["orbitals"] == 2:
        # All 170 classes would get too few visits in so short a run. These are the ones on the bare orbital.
        measure["components"] = [[2, 2, 2, 2], [2, 2, 3, 3]]
    # The moment's empty state is so rare that a shorter run has some 25 stays in its class, whose mean is skewed.
    steps = 20_000_000 if name == "nearly isolated moment" else 3_000_000
    assert_within_errors(sample_and_compare(HARD_CASES[name] | {"measure": measure}, steps, seed))


def test_without_interaction_the_vertex_vanishes():
    source = hubbard(measure=SMALL_BOXES | {"estimators": "plain"})
    source["interaction"]["u"] = 0.0
    n = np.arange(-1, 1)
    for measure in (source["measure"], SMALL_BOXES):
        result = ctqmc.run(source | {"measure": measure}, steps=400_000)
        for component in [(0, 0, 0, 0), (0, 0, 1, 1), (0, 1, 1, 0)]:
            f = result.vertex(component, n[:, None], n, 0, part="measured")
            assert (np.abs(f.value) <= 4 * f.error + 1e-12).all()


@pytest.mark.parametrize("reachable", [True, False])
def test_a_pair_on_a_cold_atom_is_measured_or_bounded(reachable):
    """Its exact value is 2e-8. Without swaps, no run will ever see it."""
    measure = {"two_leg": {"bosonic": 1}}
    source = case(20.0, {"orbitals": 1, "mu": 1.0}, {"u": 2.0}, measure=measure, moves={"swap": float(reachable)})
    result = ctqmc.run(source, steps=500_000)
    pairs, exact = result.two_leg("pp", (0, 0, 1, 1), 0), 10 / (1 + np.exp(20))
    assert abs(pairs.value - exact) < 4 * pairs.error
    assert pairs.error < (0.1 * exact if reachable else 0.1)
    assert ("fewer than half of the bins" in result.correlators.records["run"]["warnings"]) != reachable


def test_the_bound_on_an_unvisited_class_covers_imaginary_parts_too():
    """Under SU(2), a component of this table is the difference of an entry and its conjugate."""
    source = kanamori(
        measure={"three_leg": {"fermionic": 1, "bosonic": 1}}, rotate_basis=False, worm_shares={"three_leg_pp_q": 1e-6}
    )
    source["bath"] = {"energies": [0.1], "hoppings": [[0.7, 0.5]]}
    assert sample_and_compare(source, 100_000)["three_leg_pp_q"].max() < 5


def test_g_between_flavors_that_only_the_bath_connects():
    """With one level for both orbitals, only a worm that brings a pair gets there. Plain, or Sigma would stand in."""
    impurity, bath = {"orbitals": 2, "mu": 1.0, "levels": [0.0, 0.3]}, {"energies": [0.1], "hoppings": [[1.0, 0.9]]}
    run = {"rotate_basis": False, "moves": {"worm_with_pair": 20}, "worm_shares": {"green": 10.0}}
    source = case(2.0, impurity, {"u": 1.0, "j": 0.2}, bath, {"estimators": "plain"}, **run)
    found, exact = (result.green((0, 2), 0) for result in (ctqmc.run(source, steps=2_000_000), ctqmc.ed.run(source)))
    assert abs(found.value - exact.value) < 5 * found.error < abs(exact.value)
