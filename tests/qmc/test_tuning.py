"""How the time is shared among the classes."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from support.raw_tables import SMALL_BOXES, assert_within_errors, hubbard, kanamori, sample_and_compare

import ctqmc
from ctqmc.case import read_case
from ctqmc.kernels.constants import MOVES
from ctqmc.postproc.data.spaces import SPACES, FixedShare, slots
from ctqmc.qmc.moves import move_table
from ctqmc.qmc.plan import Plan, Setting
from ctqmc.qmc.tuning import Tuner, time_shares
from ctqmc.qmc.undersampling import lopsided_error

TWO_LEG = {"two_leg": {"bosonic": 1}}


def plan_of(source):
    parsed = read_case(source)
    return Plan(Setting(parsed.model(), parsed.measure, shift=np.full(parsed.model().flavors, 0.7)))


@pytest.mark.parametrize("field", [0.0, 0.1])
def test_a_class_counts_as_covered_just_if_the_occupations_give_it(field):
    source = kanamori(measure=TWO_LEG)
    source["impurity"]["field"] = field
    sampled = ctqmc.run(source, steps=50_000).correlators
    tables = {name: table for name, table in sampled.tables.items() if name not in ("two_leg_ph", "two_leg_ph_q")}
    alone, plan = ctqmc.Result(replace(sampled, tables=tables)), plan_of(source)
    given = np.zeros_like(plan.covered_by_segments)
    for index, (space, worm) in enumerate(plan.classes, 1):
        if read := {"two_leg_ph": alone.two_leg, "two_leg_ph_q": alone.k1}.get(space.space.name):
            with suppress(ctqmc.NotMeasuredError):
                given[index] = read("ph", worm.component, 1).error > 0
    assert 0 < given[plan.class_ranges["two_leg_ph_q"]].mean() < 1
    assert plan.covered_by_segments.tolist() == given.tolist()


@pytest.mark.parametrize(("measure", "partition_is_largest"), [(TWO_LEG, True), (SMALL_BOXES, False)])
def test_the_time_of_covered_classes_goes_where_it_lowers_the_error(measure, partition_is_largest):
    plan = plan_of(hubbard(measure=measure))
    shares = time_shares(plan, np.ones(len(plan.classes) + 1), {})
    assert shares.sum() == pytest.approx(1)
    assert (shares[0] > 0.4) == partition_is_largest
    assert 0 < shares[plan.covered_by_segments].max() < shares[plan.class_ranges["two_leg_pp_q"]].min()


def test_a_gap_gives_g_more_time_and_takes_it_evenly_from_the_rest():
    plan = plan_of(hubbard(measure=SMALL_BOXES))
    usual, in_gap = (time_shares(plan, np.ones(len(plan.classes) + 1), {}, has_gap=gap) for gap in (False, True))
    green = plan.class_ranges["green"]
    assert usual[green].sum() < 0.05 < 0.1 < in_gap[green].sum()
    others = np.delete(in_gap / usual, green)
    np.testing.assert_allclose(others, others[0])


def test_each_move_has_its_own_factor_and_acceptance_rate():
    at_high_order = {"swap_stretch": 1, "worm_lines": 1}
    rates = ctqmc.run(hubbard(moves=at_high_order), steps=50_000).correlators.records["run"]["acceptance"]
    assert rates.keys() == set(MOVES)
    assert all(0 < rate <= 1 for rate in rates.values())
    plan = plan_of(hubbard())
    for factors, never in (({"moment_flip": 0}, {"moment_flip"}), ({"two_pairs": 0}, {"two_pairs", "moment_flip"})):
        assert {
            move
            for move, counts in zip(MOVES, move_table(plan, at_high_order | factors).T, strict=True)
            if not counts.any()
        } == never


def test_a_space_cannot_be_declared_without_a_share_or_with_slots_that_do_not_fit():
    green = SPACES["green"]
    with pytest.raises(ValueError, match="share"):
        replace(green, share=FixedShare(0.0))
    with pytest.raises(ValueError, match="each leg once"):
        replace(green, slots=slots(i="d", k="d+"))
    with pytest.raises(ValueError, match="a slot holds one of"):
        replace(green, slots=slots(i="d", j="c+"))


def test_tuning_does_not_end_while_one_class_keeps_the_walker():
    """A class was never entered at a growing weight, and then takes a whole round. Few others have to change."""
    plan = plan_of(hubbard(measure=SMALL_BOXES))
    tuner = Tuner(plan, read_case(hubbard()).run)
    for is_stuck in (False, False, False, True):
        visits = 1e5 * tuner.state.shares * tuner.weights[0]
        visits[1] = 0
        if is_stuck:
            visits[:], visits[1], before = 0, 1e5, tuner.weights[1]
        tuner._refine(visits)
    assert not tuner.state.settled
    assert tuner.weights[1] < before / 50


def test_a_walker_frees_itself_from_classes_whose_weights_are_far_too_large(monkeypatch):
    """The largest tables of three kinds of estimator keep the walker for longer than the whole run."""
    freeze = Tuner.freeze

    def spoiled(tuner, ranks):
        if not tuner.state.frozen:
            freeze(tuner, ranks)
            for name in ("green", "two_leg_ph", "four_leg"):
                tuner.state.log_weights[tuner._plan.class_ranges[name][0]] += 4 * np.log(32)

    monkeypatch.setattr(Tuner, "freeze", spoiled)
    assert_within_errors(sample_and_compare(hubbard(), steps=4_000_000), noise=100)


def test_no_weight_falls_without_end_while_a_worm_stays_whatever_its_weight():
    plan = plan_of(hubbard(measure=SMALL_BOXES))
    tuner = Tuner(plan, read_case(hubbard()).run)
    for _ in range(20):
        tuner._refine(1e5 * (np.arange(len(tuner.weights)) == 1))
    assert tuner.weights[1] * plan.largest_volumes[1] > 1e-4


def test_only_lopsided_bins_get_a_further_error():
    random = np.random.default_rng(0)
    for draws, least, most in ((random.normal(size=(32, 999)), 0, 0.02), (random.poisson(0.06, (32, 999)), 1.5, 3)):
        scatter = (draws - draws.mean(axis=0))[:, draws.any(axis=0)]
        assert least <= np.mean(lopsided_error(scatter) / np.linalg.norm(scatter, axis=0)) < most
