"""Shares of the time from measured variances, and the plain four-leg box from the measured order."""

import itertools

import numpy as np
import pytest
from support.jobs import LATTICE, assert_same_bits, signal_in, write_case
from support.raw_tables import SMALL_BOXES, assert_within_errors, exact_tables, hubbard, kanamori, mixing, pulls

import ctqmc
from ctqmc.case import read_case
from ctqmc.job.checkpoint import Checkpoints
from ctqmc.job.merging import merge
from ctqmc.postproc.data.tables import Table
from ctqmc.postproc.statistics.attribution import separated, variance_parts
from ctqmc.postproc.statistics.jackknife import read, statistical_variance
from ctqmc.postproc.vertex.error_budget import Band
from ctqmc.qmc import balancing, pilot, tuning
from ctqmc.qmc.boxes import boxes
from ctqmc.qmc.pilot import choose_setting

EARLY = 300_000


@pytest.fixture
def early(monkeypatch):
    monkeypatch.setattr(balancing, "steps_before_balancing", lambda plan, ranks: EARLY)


def tuner_of(output):
    return Checkpoints(output).read(pytest.fail).tuner


def test_the_parts_of_a_variance_are_those_with_all_other_tables_held_still():
    tables = ctqmc.run(hubbard(), steps=200_000, seed=1).correlators.tables
    tables = {name: tables[name] for name in ("green", "green_qd", "green_qq")}
    group_of, n = {"green": 0, "green_qd": 1, "green_qq": 0}, np.arange(3)

    def function(given):
        green, mixed, improved = (read(table, (0, 0), n) for table in given.values())
        return improved - mixed**2 / green

    def in_pairs(table, is_noisy):
        sums, norm = (array.reshape(16, 2, *array.shape[1:]).sum(axis=1) for array in (table.sums, table.norm))
        sums = sums if is_noisy else np.outer(norm, sums.sum(axis=0) / norm.sum())
        return Table(table.name, table.axes, table.box, table.component_map, sums, norm, table.layout)

    slow = [function({name: in_pairs(t, group_of[name] == group) for name, t in tables.items()}) for group in (0, 1)]
    found = variance_parts(function(separated(tables, group_of, 2)), 2)
    assert found == pytest.approx(np.array([statistical_variance(samples) for samples in slow]), rel=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_the_factors_minimise_variance_times_time_and_cost_no_band_over_a_fifth(seed):
    random = np.random.default_rng(seed)
    bands = [Band(random.random(), random.random(3) ** 3) for _ in range(4)]
    costs, importances = np.array([0.1, 0.3, 2.0]), np.array([band.importance for band in bands])

    def losses(factors):
        variances = np.array([(band.variances / factors).sum(axis=-1) / band.variances.sum() for band in bands])
        return variances * (factors @ costs) / costs.sum()

    def mean(factors):
        return np.exp(importances @ np.log(losses(factors)) / importances.sum())

    grid = np.array(list(itertools.product(np.geomspace(1 / 3, 3, 61), repeat=3)))
    least = mean(grid[losses(grid).max(axis=0) <= 1.05]).min()
    found = balancing.best_factors(bands, costs)
    assert losses(found).max() < 1.0501
    assert 0.98 * least < mean(found) < 1.0001 * least < 0.99


def test_two_bands_do_not_gain_at_any_price_to_a_third():
    bands = [Band(1.0, np.array([1.0, 0.0]))] * 2 + [Band(1.0, np.array([0.0, 1.0]))]
    costs = np.array([0.1, 0.9])
    times = costs * balancing.best_factors(bands, costs)
    assert times[1] / times.sum() == pytest.approx(0.9 / 1.05, rel=1e-4)


@pytest.mark.parametrize("source", [hubbard(measure=SMALL_BOXES | {"line_removal": True}), kanamori()])
def test_samples_from_before_and_after_add_up_to_the_exact_tables(source, early, tmp_path, monkeypatch):
    monkeypatch.setattr(balancing, "_LARGEST_LOSS", 1.2)  # so that the weights change enough for a fault to show
    ctqmc.run(source, tmp_path / "out.h5", steps=EARLY // 2, seed=1)
    before = tuner_of(tmp_path / "out.h5")
    sampled = ctqmc.run(source, tmp_path / "out.h5", steps=2_000_000, resume=True).correlators
    changes = tuner_of(tmp_path / "out.h5").log_weights - before.log_weights
    assert np.ptp(changes) > np.log(2)
    assert_within_errors(pulls(sampled, exact_tables(source, sampled)), noise=100)


@pytest.mark.long
def test_a_space_that_the_table_starves_gets_its_time(early, monkeypatch):
    table = tuning.time_shares
    monkeypatch.setattr(
        tuning, "time_shares", lambda plan, volumes, _, **o: table(plan, volumes, {"green_qq": 0.1}, **o)
    )

    def error():
        """At higher frequencies it is that of the density. One run gives it only to an eighth."""
        runs = (ctqmc.run(hubbard(), steps=3_000_000, seed=seed) for seed in range(1, 5))
        return np.linalg.norm([result.self_energy((0, 0), range(1, 5)).error for result in runs])

    balanced = error()
    monkeypatch.setattr(balancing, "can_be_balanced", lambda plan, tuner: False)
    assert balanced < 0.8 * error()


@pytest.mark.parametrize("source", [hubbard(worm_shares={"four_leg": 2.0}), mixing(), hubbard(measure={})])
def test_given_shares_mixed_flavors_and_runs_without_a_vertex_keep_the_table(source, early, tmp_path):
    ctqmc.run(source, tmp_path / "out.h5", steps=2 * EARLY, seed=1)
    assert not tuner_of(tmp_path / "out.h5").is_balanced


@pytest.mark.parametrize("on_lattice", [False, True])
def test_stops_before_at_and_after_it_change_no_bit(on_lattice, early, tmp_path, monkeypatch):
    lattice = LATTICE.replace("iterations = 2", "") + "three_leg = { fermionic = 2, bosonic = 1 }\n"
    source, output = write_case(tmp_path, lattice) if on_lattice else hubbard(), tmp_path / "out.h5"
    whole = ctqmc.run(source, steps=2 * EARLY, seed=1)
    assert bool(whole.correlators.records.get("dmft", {}).get("sweeps")) == on_lattice
    signal_in(monkeypatch, "sample", lambda sampler: sampler.plan.has_two_particle_spaces and sampler.steps > EARLY / 2)
    signal_in(monkeypatch, "sample", lambda sampler: sampler.is_due_for_balancing)
    signal_in(monkeypatch, "balance", lambda sampler: True)
    states = []
    for _ in range(4):
        resumed = ctqmc.run(source, output, steps=2 * EARLY, seed=1, resume=True)
        states.append(tuner_of(output).is_balanced)
    assert states == [False, False, True, True]
    assert_same_bits(resumed, whole)


@pytest.mark.parametrize(("beta", "side"), [(5.0, 6), (30.0, 12), (120.0, 24)])
def test_the_plain_four_leg_box_follows_the_expansion_order(beta, side):
    parsed = read_case(kanamori(measure={"four_leg": {"fermionic": 30, "bosonic": 0}}) | {"beta": beta})
    setting = choose_setting(parsed.model(), parsed.measure, rotate=True)
    assert boxes(parsed.measure, setting.core_factor)["four_leg"].fermionic == side


def test_a_wider_plain_box_resumes_and_merges_with_a_narrow_one(tmp_path, monkeypatch):
    measure = {"four_leg": {"fermionic": 8, "bosonic": 1}, "line_removal": False}
    source, paths = hubbard(measure=measure), [tmp_path / name for name in ("wide.h5", "narrow.h5")]
    with monkeypatch.context() as patch:
        patch.setattr(pilot, "_CORE_DOUBLINGS", [0.0])
        ctqmc.run(source, paths[0], steps=200_000, seed=1)
    wide = ctqmc.run(source, paths[0], steps=200_000, resume=True).correlators.tables["four_leg"]
    narrow = ctqmc.run(source, paths[1], steps=400_000, seed=2).correlators.tables["four_leg"]
    assert (wide.box.fermionic, narrow.box.fermionic) == (8, 6)
    for order in (paths, paths[::-1]):
        merged = merge(order).tables["four_leg"]
        for component in merged.component_map.nonzero():
            found, *each = (table.samples(component, *narrow.box.points("nnm"))[0] for table in (merged, wide, narrow))
            assert abs(found - np.mean(each, axis=0)).max() < 0.1 * abs(each[0] - each[1]).max()
