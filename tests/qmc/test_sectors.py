"""Baths with a gap, where local moves stay in one sector of charge or spin."""

import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq
from support.raw_tables import assert_within_errors, case, hubbard, kanamori, sample_and_compare

import ctqmc
from ctqmc.case import read_case
from ctqmc.ed import solve
from ctqmc.ed.fock import FockSpace
from ctqmc.job.merging import merge
from ctqmc.kernels.walker import make_walker
from ctqmc.qmc import tempering, tuning
from ctqmc.qmc.moves import move_table
from ctqmc.qmc.plan import Plan, Setting
from ctqmc.qmc.sectors import Survey
from ctqmc.qmc.tempering import Tempering, find_tempering
from ctqmc.qmc.undersampling import Undersampling


def trap(name, **changes):
    return tomllib.loads((Path(__file__).parent / "cases" / f"{name}_trap.toml").read_text()) | changes


def gapped(beta, mu, u, hopping, energies=(-1.0, 1.0)):
    bath = {"energies": list(energies), "hoppings": [[hopping]] * 2}
    return case(beta, {"orbitals": 1, "mu": mu}, {"u": u}, bath, measure={"green": {"fermionic": 32}})


def plan_of(source):
    return Plan(Setting(read_case(source).model(), None))


def finished(work):
    try:
        while True:
            next(work)
    except StopIteration as end:
        return end.value


def exact_result(source):
    parsed = read_case(source)
    return ctqmc.Result(solve(parsed.model(), parsed.measure))


def exact_energies(source):
    """Beta times the lowest energy for each number of electrons, counted from the atom's and the filled bath's."""
    model = read_case(source).model()
    fock = FockSpace(model)
    electrons = np.bitwise_count(np.arange(fock.size)) - np.count_nonzero(model.bath.energies < 0)
    hamiltonian, filled = fock.hamiltonian.toarray(), model.bath.energies.clip(max=0).sum()
    atom = np.linalg.eigvalsh(plan_of(source).fock.hamiltonian.toarray())[0]
    return {
        count: model.beta * (np.linalg.eigvalsh(hamiltonian[np.ix_(*[electrons == count] * 2)])[0] - atom - filled)
        for count in np.unique(electrons).tolist()
    }


def at_crossing(model, electrons, low, high):
    """The model at the parameter where the sector of so many electrons lies 1 / beta above that of one less."""

    def excess(parameter):
        energies = exact_energies(model(parameter))
        return energies[electrons] - energies[electrons - 1] - 1

    return model(round(brentq(excess, low, high), 6))


def two_charges(beta):
    return at_crossing(lambda mu: gapped(beta, mu, 4.0, 0.45), 1, -1.0, 1.0)


def singlet_and_doublet(beta):
    """The singlet binds an electron of the bath, though the atom's filled state lies far above the gap."""
    return at_crossing(lambda hopping: gapped(beta, 3.0, 6.0, hopping, energies=(-2.0, 0.2)), 2, 0.1, 1.0)


def sigmas(result, exact):
    readers = (lambda r: r.density(0), lambda r: r.double_occupancy(0), lambda r: r.self_energy((0, 0), 0))
    return [abs(read(result).value - read(exact).value) / read(result).error for read in readers]


@pytest.mark.parametrize(("model", "electrons"), [(two_charges, 1), (singlet_and_doublet, 2)])
def test_the_survey_finds_the_sectors_and_their_exact_energies(model, electrons):
    source = model(100.0)
    exact, sectors = exact_energies(source), finished(Survey(plan_of(source)).competing_sectors())
    found = {round(sector.traits[-1] / 0.3): sector for sector in sectors}
    for count in (electrons - 1, electrons):
        assert abs(found[count].energy - exact[count]) < 4 * found[count].energy_error
        assert found[count].energy_error < 2


@pytest.mark.long
def test_the_survey_waits_for_lines_that_only_one_pair_of_flavors_can_take():
    """The atom prefers three electrons. Two are as low only with 70 lines, which take thousands of steps to grow."""
    source = {
        "beta": 183.0,
        "impurity": {"orbitals": 3, "mu": 0.558, "levels": [[-0.109, 0.0024, 0], [0.0024, -0.272, 0], [0, 0, 0.33]]},
        "interaction": {"type": "kanamori", "u": 0.504, "j": 0.123},
        "bath": {"energies": [-1.498], "hoppings": [[0.573, "0.0014j", 0.0]]},
    }
    plan = plan_of(source)
    for seed in range(8):
        survey = Survey(plan)
        survey.walker = make_walker(plan.problem, np.random.SFC64(seed))
        assert {round(sector.traits[-1] / 0.3) for sector in finished(survey.competing_sectors())} == {2, 3}


def test_the_survey_starts_the_walker_in_the_lowest_sector_and_not_in_the_atoms():
    source = trap("spin_crossover", beta=150.0)
    source["impurity"]["levels"] = [-1.495, 1.495]
    assert finished(find_tempering(plan_of(source))).sectors == 1
    result = ctqmc.run(source, steps=100_000)
    assert result.density(0).value == pytest.approx(exact_result(source).density(0).value, abs=0.01)


@pytest.mark.parametrize("source", [hubbard(), gapped(60.0, 0.7, 2.2, 0.3, energies=(-0.6, 0.02))])
def test_nothing_is_tempered_where_one_sector_has_all_the_weight(source):
    assert finished(find_tempering(plan_of(source))).sectors == 1


@pytest.mark.parametrize("model", [hubbard, pytest.param(kanamori, marks=pytest.mark.long)])
def test_tempering_biases_no_table(monkeypatch, model):
    """Forced on a model that has no need of it, with arbitrary shifts and weights."""

    def forced(plan):
        yield 0.0
        shifts = np.random.default_rng(0).random(len(plan.problem.local.dimensions))
        rungs = {"betas": np.array([3.0, 2.0, 1.0]), "orders": np.array([3.0, 2.0, 1.0]), "log_weights": np.arange(3.0)}
        return Tempering(minor_weight=0.5, block_shifts=shifts, **rungs)

    monkeypatch.setattr(tuning, "find_tempering", forced)
    assert_within_errors(sample_and_compare(model(), steps=3_000_000), noise=120)


def test_two_charges_get_their_weights_and_resume(tmp_path):
    source = two_charges(80.0)
    path, exact = tmp_path / "case.h5", exact_result(source)
    ctqmc.run(source, output=path, steps=500_000)
    whole = ctqmc.run(source, output=path, steps=1_000_000, resume=True)
    assert whole.correlators.records["run"]["round_trips"] > 100
    assert max(sigmas(whole, exact)) < 4
    assert whole.density(0).error < 0.02


def test_flows_that_saw_only_a_rare_sector_do_not_keep_the_lowest_on_rung_0(monkeypatch):
    def as_in_a_rare_sector(self, flows, trusted=True):
        return replace(self, log_weights=self.log_weights - 6 * (self.betas < self.betas[0]))

    monkeypatch.setattr(Tempering, "balanced", as_in_a_rare_sector)
    assert ctqmc.run(two_charges(80.0), steps=500_000).correlators.records["run"]["round_trips"] > 20


def test_a_walker_that_is_saved_on_any_rung_retraces_its_steps():
    plan = plan_of(two_charges(80.0))
    found, generators, rungs = finished(find_tempering(plan)), [np.random.SFC64(1), np.random.SFC64(2)], set()
    walkers = [make_walker(plan.problem, generator) for generator in generators]
    for walker in walkers:
        walker.set_move_table(move_table(plan, {}))
        walker.set_rungs(found.rungs(plan))
        found.weigh(walker, plan, 1.0)
    for _ in range(30):
        state, generators[1].state = walkers[0].state(), generators[0].state
        rungs.add(state[0])
        for walker in walkers:
            assert walker.restore(state)
            walker.explore(700)
        assert np.array_equal(walkers[0].state(), walkers[1].state())
        walkers[1].explore(100)
    assert len(rungs) > 6


def trapped(source, monkeypatch):
    """Its walkers never leave the real beta."""
    source["run"]["moves"] = {"worm": 0.01, "swap_stretch": 0}
    monkeypatch.setattr(tuning, "_MAX_REFINING_ROUNDS", 2)

    def blocked(guess, *_):
        yield 0.0
        return replace(guess, log_weights=-1e3 * np.arange(len(guess.betas)))

    monkeypatch.setattr(tempering, "_tuned", blocked)
    return source


def test_a_walker_that_cannot_cross_says_so_and_its_errors_cover_the_other_sector(monkeypatch, tmp_path):
    source = trapped(two_charges(100.0), monkeypatch)
    source["run"]["moves"]["worm_lines"] = 0  # with which a worm of G soon leads from one charge to the other
    paths, exact = [tmp_path / f"{seed}.h5" for seed in range(2)], exact_result(source)
    result, _ = (ctqmc.run(source, path, steps=100_000, seed=seed) for seed, path in enumerate(paths))
    assert "2 sectors of charge or spin compete" in result.correlators.records["run"]["warnings"]
    assert abs(result.density(0).value - exact.density(0).value) > 0.05, "it must have been trapped"
    assert max(sigmas(result, exact)) < 3
    assert ctqmc.Result(merge(paths)).density(0).error > 0.8 * result.density(0).error


def test_trips_that_all_end_in_one_sector_do_not_count_against_the_other(monkeypatch):
    source, judge = trapped(singlet_and_doublet(150.0), monkeypatch), Undersampling.of
    monkeypatch.setattr(Undersampling, "of", lambda *arguments: judge(*arguments[:-1], round_trips=40))
    found, exact = (r.double_occupancy(0) for r in (ctqmc.run(source, steps=400_000, seed=1), exact_result(source)))
    assert 0.02 < abs(found.value - exact.value) < 3 * found.error < 0.3


def test_a_rare_sector_that_only_swaps_lead_to_gets_its_weight():
    """All four flavors are filled 0.3 % of the time, which is most of K1."""
    bath = {"energies": [-1.38, 0.44, -1.36], "hoppings": [[0.22, 0.0], [0.22, 0.0], [0.0, 0.58]]}
    impurity = {"orbitals": 2, "mu": -1.128, "levels": [0.53, -0.3]}
    source = case(16.0, impurity, {"u": -1.07, "j": -0.158}, bath, {"green": {"fermionic": 16}})
    found, exact = (result.density_density(0, 2) for result in (ctqmc.run(source, steps=4e6), exact_result(source)))
    assert abs(found.value - exact.value) < 4 * found.error < exact.value


@pytest.mark.long
@pytest.mark.parametrize(("name", "steps"), [("spin_crossover", 10_000_000), ("charge_sector", 15_000_000)])
def test_the_traps_are_right_within_errors(name, steps):
    result = ctqmc.run(trap(name), steps=steps)
    assert max(sigmas(result, exact_result(trap(name)))) < 4
    assert result.density(0).error < 0.005


def test_the_hotter_rungs_shift_the_members_of_a_multiplet_alike():
    """The S_z = 0 member of the lowest triplet is an excited state of its block, so the survey never starts there."""
    levels = [[-0.14, 0.0, 0.004], [0.0, -0.09, 0.0], [0.004, 0.0, 0.25]]
    bath = {"energies": [-1.2, -0.47, 0.76], "hoppings": np.diag([0.586, 0.268, 0.243]).tolist()}
    plan = plan_of(case(126.0, {"orbitals": 3, "mu": 1.4186, "levels": levels}, {"u": 0.5375, "j": 0.114}, bath, {}))
    shifts, local = finished(find_tempering(plan)).block_shifts, plan.problem.local
    spectra = np.split(local.energies, np.cumsum(local.dimensions)[:-1])
    partners = np.array([[np.isclose(other, own[0], rtol=0, atol=1e-9).any() for other in spectra] for own in spectra])
    assert np.ptp(shifts) * plan.model.beta > 5
    assert (partners != partners.T).any()
    assert np.array_equal(*shifts[np.array(np.nonzero(partners))])
