"""The chain's caches and estimators against slow, obvious recomputation."""

import itertools
from functools import reduce

import numpy as np
import pytest
from support.raw_tables import case, hubbard, kanamori, mixing
from support.shells import d_shell

from ctqmc.case import read_case
from ctqmc.kernels.constants import MOVE_TABLE_LENGTH, MOVES, STATE_HEADER, TAYLOR_TERMS
from ctqmc.kernels.problem import Rung
from ctqmc.kernels.walker import make_walker
from ctqmc.qmc import plan as planning
from ctqmc.qmc.harmonics import complex_harmonics
from ctqmc.qmc.local_space import Eigenbasis, FockSpace
from ctqmc.qmc.moves import move_table
from ctqmc.qmc.plan import Plan, Setting
from ctqmc.qmc.transforms import Transformer, histogram_transform, sections
from ctqmc.qmc.tuning import Tuner
from ctqmc.qmc.walker_state import WalkerState
from ctqmc.system.parallel import World

PERIOD = 2**52


def warm_walker(source, removes_lines=False):
    parsed = read_case(source | {"run": {"moves": {"swap_stretch": 3, "worm_lines": 1}}})
    model = parsed.model()
    plan = Plan(Setting(model, parsed.measure, shift=np.full(model.flavors, 0.7), removes_lines=removes_lines))
    walker = make_walker(plan.problem, np.random.SFC64(3))
    walker.set_move_table(move_table(plan, {}))
    tuner = Tuner(plan, parsed.run)
    tuner.state.round_steps = 30_000
    for _ in range(3):
        tuner.run_round(walker, World())
    tuner.apply(walker)
    return plan, walker


def permutation_sign(ranks):
    return (-1) ** sum(a > b for a, b in itertools.combinations(ranks, 2))


def dense_weight(plan, state):
    """The weight of a configuration from dense matrices on the whole Fock space, and NumPy's determinant."""
    model, basis = plan.model, plan.eigenbasis
    worm_class, block, outer_state = state[:3]
    slots = (
        plan.classes[worm_class - 1][0].space.operators(plan.classes[worm_class - 1][1].component) if worm_class else []
    )
    events = [(time * model.beta / PERIOD, index, slot) for time, index, slot in state[STATE_HEADER:].reshape(-1, 3)]
    annihilators = [e for e in events if e[2] < 0 and e[1] < model.flavors]
    creators = [e for e in events if e[2] < 0 and e[1] >= model.flavors]
    delta = np.zeros((len(creators),) * 2, dtype=complex)
    for (i, (late, a, _)), (j, (early, b, _)) in itertools.product(enumerate(creators), enumerate(annihilators)):
        value = model.bath.delta_tau(np.array([(late - early) % model.beta]))[0, a - model.flavors, b]
        delta[i, j] = value if late > early else -value
    written = sorted((e for e in events if e[2] >= 0 and len(slots[e[2]][1]) == 1), key=lambda e: e[2])
    written += [event for pair in zip(annihilators, creators, strict=True) for event in pair]
    energies, vectors = np.linalg.eigh(plan.fock.hamiltonian.toarray())
    factors, now = [], 0.0
    for time, index, slot in [*events, (model.beta, None, None)]:
        factors.append((vectors * np.exp(-(energies - energies[0]) * (time - now))) @ vectors.conj().T)
        if index is not None:
            name = slots[slot] if slot >= 0 else ("d+" if index >= model.flavors else "d", (index % model.flavors,))
            factors.append(plan.fock.operator(*name).toarray())
        now = time
    first = basis.dimensions[:block].sum()
    columns = [first + outer_state] if plan.has_large_blocks else range(first, first + basis.dimensions[block])
    outer = basis.vectors.toarray()[:, columns]
    trace = np.trace(outer.conj().T @ reduce(np.matmul, factors[::-1]) @ outer)
    return permutation_sign([-time for time, _, _ in written]) * trace * np.linalg.det(delta)


@pytest.fixture(params=["hubbard", "kanamori", "mixing", "kanamori by states", "mixing by states"])
def chain(request, monkeypatch):
    if request.param.endswith("by states"):
        monkeypatch.setattr(planning, "MAX_SMALL_BLOCK", 1)
    return warm_walker({"hubbard": hubbard, "kanamori": kanamori, "mixing": mixing}[request.param.split()[0]]())


def test_updates_keep_the_weight_of_the_configuration(chain):
    plan, walker = chain
    spaces = set()
    for _ in range(300):
        walker.explore(211)
        state = walker.state()
        logarithm, phase = walker.cached_weight()
        assert np.exp(logarithm) * phase == pytest.approx(dense_weight(plan, state), rel=1e-4)
        assert walker.inverse_residual() < 1e-7
        spaces.add(state[0] and plan.classes[state[0] - 1][0].space.name)
    assert len(spaces) >= 9
    assert walker.tries[1, :, 1].all(), "every move must have taken part"


@pytest.mark.parametrize("hopping", [0.2, "0.2j"])
def test_vector_products_keep_the_weight_in_a_d_shell(hopping):
    hoppings = (0.7 * np.eye(5)).tolist()
    hoppings[0][1] = hopping
    bath = {"energies": [0.1] * 5, "hoppings": hoppings}
    source = case(2.0, {"orbitals": 5, "mu": 9.0}, {"type": "slater", "u": 2.0, "j": 0.3}, bath)
    plan = Plan(Setting(read_case(source).model(), None))
    walker = make_walker(plan.problem, np.random.SFC64(3))
    walker.set_move_table(move_table(plan, {}))
    walker.explore(3000)
    while len(walker.state()) < STATE_HEADER + 3 * 6:
        walker.explore(10)
    logarithm, phase = walker.cached_weight()
    assert np.exp(logarithm) * phase == pytest.approx(dense_weight(plan, walker.state()), rel=1e-5)


@pytest.mark.parametrize("factor", [1, 1j])
def test_leaving_out_decayed_states_keeps_the_weight(factor):
    source = d_shell(beta=80.0) | {"interaction": {"type": "slater", "u": 3.0, "j": 0.8}}
    source["impurity"]["mu"], source["bath"]["hoppings"] = 3.0, [[0, 0, 0.3, 0, 0]]
    model = read_case(source).model()
    plan = Plan(Setting(model, None, complex_harmonics(model) * np.append(factor, np.ones(9))))
    walker = make_walker(plan.problem, np.random.SFC64(3))
    walker.set_move_table(move_table(plan, {}))
    walker.explore(3000)
    while not 2 <= len(times := walker.state()[STATE_HEADER::3]) <= 6 or np.diff(times).max() < PERIOD / 4:
        walker.explore(10)
    local = plan.problem.local
    widths = np.array([np.ptp(block) for block in np.split(local.energies, np.cumsum(local.dimensions)[:-1])])
    assert (widths * walker.block_times()).max() * model.beta > 80, "some states must have been left out"
    logarithm, phase = walker.cached_weight()
    assert np.exp(logarithm) * phase == pytest.approx(dense_weight(plan, walker.state()), rel=1e-5, abs=0)


def test_weights_stay_finite_and_do_not_drift_at_low_temperature():
    bath = {"energies": np.linspace(-1, 1, 41).tolist(), "hoppings": [[0.15, 0.0], [0.0, 0.15]] * 20 + [[0.1, 0.0]]}
    plan = Plan(
        Setting(
            read_case(
                case(400.0, {"orbitals": 2, "mu": 40.0, "levels": [37.0, 37.0]}, {"u": 3.0, "j": 0.5}, bath)
            ).model(),
            None,
        )
    )
    walker = make_walker(plan.problem, np.random.SFC64(3))
    walker.set_move_table(move_table(plan, {"rotate": 0, "swap": 0, "two_pairs": 0}))
    walker.explore(60_000)
    updated = walker.cached_weight()
    assert updated[0] < -750, "the weight is far below the range of doubles"
    assert walker.restore(walker.state())
    assert walker.cached_weight() == pytest.approx(updated, abs=1e-5)


def one_measurement(plan, walker, wanted):
    """The state and the sums of a single measurement in a space."""
    transformer = Transformer(plan, walker)
    walker.set_intervals(1, 1)
    walker.sample(100)
    while True:
        walker.explore(7)
        if walker.state()[0] in plan.class_ranges[wanted]:
            transformer.discard()
            walker.sample(1)
            if (state := walker.state())[0] in plan.class_ranges[wanted]:
                return state, transformer.finish_block()[sections(plan)[wanted]]


def stored_values(plan, name, worm_class, sums):
    """The values that a class has given its own component, at the frequencies of each slot."""
    space = plan.spaces[name]
    component = space.classes[worm_class - plan.class_ranges[name].start].component
    grids = np.meshgrid(*map(space.box.indices, space.axes), indexing="ij")
    codes = space.layout()[space.stored.index(component)]
    return sums[codes >> 2], np.pi / plan.model.beta * np.array(space.space.function.frequencies(*grids))


def slot_times(plan, state):
    events = state[STATE_HEADER:].reshape(-1, 3)
    return (
        np.array([time for _, time in sorted((slot, time) for time, _, slot in events if slot >= 0)])
        * plan.model.beta
        / PERIOD
    )


def without_symmetry(source):
    return source | {"measure": source["measure"] | {"symmetry": False}}


def test_the_nonuniform_fft_gives_the_phase_of_a_sample():
    plan, walker = warm_walker(without_symmetry(hubbard(measure={"four_leg": {"fermionic": 3, "bosonic": 2}})))
    for _ in range(5):
        state, sums = one_measurement(plan, walker, "four_leg_q")
        values, frequencies = stored_values(plan, "four_leg_q", state[0], sums)
        expected = walker.cached_weight()[1] * np.exp(1j * np.tensordot(slot_times(plan, state), frequencies, 1))
        assert values == pytest.approx(expected, abs=2e-4)


def integral_over_the_last_slot(plan, state, frequencies):
    """Of the weight times the waves of all slots, and of its magnitude."""
    events = state[STATE_HEADER:].reshape(-1, 3).copy()
    last = events[:, 2].max()
    # With the reference slot at time 0, the set is that of one outer block.
    reference = events[events[:, 2] == last - 1][0]
    targets, block = plan.problem.local.targets, state[1]
    for event in events[events[:, 0] < reference[0]]:
        block = targets[event[1], block]
    events[:, 0] = (events[:, 0] - reference[0]) % PERIOD
    header = [state[0], block, 0, 0, 0, 0]
    edges = np.append(np.sort(events[events[:, 2] != last, 0]), PERIOD)
    nodes, node_weights = np.polynomial.legendre.leggauss(14)
    total, norm = 0, 0
    for start, end in itertools.pairwise(edges):
        for node, node_weight in zip(nodes, node_weights * (end - start), strict=True):
            events[events[:, 2] == last, 0] = start + (end - start) * (node + 1) / 2
            moved = np.append(header, events[np.argsort(events[:, 0])])
            weight = node_weight * dense_weight(plan, moved)
            total += weight * np.exp(1j * np.tensordot(slot_times(plan, moved), frequencies, 1))
            norm += abs(weight)
    return total, norm


LOW_BOXES = {"three_leg": {"fermionic": 2, "bosonic": 2}, "two_leg": {"bosonic": 2}}


@pytest.mark.parametrize("name", ["green_qq", "two_leg_ph", "two_leg_pp_q", "three_leg_ph_q", "three_leg_pp"])
def test_the_time_integral_is_the_quadrature_over_the_last_slot(name):
    plan, walker = warm_walker(without_symmetry(hubbard(measure=LOW_BOXES)))
    state, sums = one_measurement(plan, walker, name)
    values, frequencies = stored_values(plan, name, state[0], sums)
    total, norm = integral_over_the_last_slot(plan, state, frequencies)
    low = (np.abs(frequencies) < 4).all(axis=0)
    assert values[low] == pytest.approx((total / norm)[low], abs=1e-4)


def integral_with_the_outer_state_kept(plan, state, frequencies):
    """As `integral_over_the_last_slot`, but the slot passes neither time 0 nor a bilinear."""
    events = state[STATE_HEADER:].reshape(-1, 3).copy()
    is_last, legs = events[:, 2] == events[:, 2].max(), plan.problem.worms.classes[state[0]].legs
    walls = np.array([0, PERIOD, *(time for time, _, slot in events[~is_last] if slot >= 0 and legs[slot] < 0)])
    (own,) = events[is_last, 0]
    edges = np.unique(np.clip([0, PERIOD, *events[~is_last, 0]], walls[walls < own].max(), walls[walls > own].min()))
    nodes, node_weights = np.polynomial.legendre.leggauss(14)
    total, norm = 0, 0
    for start, end in itertools.pairwise(edges):
        for node, node_weight in zip(nodes, node_weights * (end - start), strict=True):
            events[is_last, 0] = start + (end - start) * (node + 1) / 2
            moved = np.append(state[:STATE_HEADER], events[np.argsort(events[:, 0])])
            weight = node_weight * dense_weight(plan, moved)
            total += weight * np.exp(1j * np.tensordot(slot_times(plan, moved), frequencies, 1))
            norm += abs(weight)
    return total, norm


@pytest.mark.parametrize("model", [kanamori, mixing])
@pytest.mark.parametrize("name", ["green_qq", "two_leg_pp_q", "three_leg_ph_q"])
def test_the_comb_of_large_blocks_is_near_the_quadrature_over_the_last_slot(name, model, monkeypatch):
    """A tooth more or less in an interval changes it by 1 / 32. A single sample would be off by about 1."""
    monkeypatch.setattr(planning, "MAX_SMALL_BLOCK", 1)
    plan, walker = warm_walker(without_symmetry(model(measure=LOW_BOXES)))
    for _ in range(3):
        state, sums = one_measurement(plan, walker, name)
        values, frequencies = stored_values(plan, name, state[0], sums)
        total, norm = integral_with_the_outer_state_kept(plan, state, frequencies)
        low = (np.abs(frequencies) < 5).all(axis=0)
        assert values[low] == pytest.approx((total / norm)[low], abs=4 / 32)


def choices_of_a_leg(plan, state, slot):
    """The state with that leg in the place of each hybridized operator like it, and as it is."""
    events = state[STATE_HEADER:].reshape(-1, 3)
    (own,) = np.flatnonzero(events[:, 2] == slot)
    plain = plan.problem.worms.classes[state[0]].legs[slot]
    for other in [own, *np.flatnonzero((events[:, 1] == plain) & (events[:, 2] < 0))]:
        traded = events.copy()
        traded[[own, other], 1:] = events[[other, own], 1:]
        yield np.append(state[:STATE_HEADER], traded)


def test_the_sum_over_choices_is_that_over_every_place_of_both_legs():
    plan, walker = warm_walker(without_symmetry(hubbard(measure=LOW_BOXES) | {"beta": 8.0}), removes_lines=True)
    members = []
    while len(members) < 6:
        state, sums = one_measurement(plan, walker, "three_leg_pp")
        members = [both for first in choices_of_a_leg(plan, state, 0) for both in choices_of_a_leg(plan, first, 1)]
    values, frequencies = stored_values(plan, "three_leg_pp", state[0], sums)
    totals, norms = zip(*(integral_over_the_last_slot(plan, member, frequencies) for member in members), strict=True)
    assert values == pytest.approx(sum(totals) / sum(norms), abs=2e-4)


def test_choices_of_legs_with_q_are_drawn_by_their_weights():
    """Each of the two determinants has two legs, of which the first trades."""
    source = without_symmetry(hubbard(measure={"four_leg": {"fermionic": 1, "bosonic": 1}}) | {"beta": 8.0})
    (plan, walker), name, members = warm_walker(source, removes_lines=True), "four_leg_q", []
    while len(members) < 6:
        state, _ = one_measurement(plan, walker, name)
        flavors = plan.classes[state[0] - 1][1].component
        if len(set(flavors)) == 2:
            second = flavors.index(1 - flavors[0])
            members = [b for first in choices_of_a_leg(plan, state, 0) for b in choices_of_a_leg(plan, first, second)]
    transformer, repeats = Transformer(plan, walker), 3000
    stay = np.zeros_like(move_table(plan, {}))
    stay[:, MOVES.index("rotate")] = MOVE_TABLE_LENGTH
    walker.set_move_table(stay)
    transformer.discard()
    walker.sample(repeats)
    values, frequencies = stored_values(plan, name, state[0], transformer.finish_block()[sections(plan)[name]])
    weights = np.array([dense_weight(plan, member) for member in members])
    waves = np.array([np.exp(1j * np.tensordot(slot_times(plan, member), frequencies, 1)) for member in members])
    assert np.sort(abs(weights))[-2] > 0.05 * abs(weights).max()
    assert values / repeats == pytest.approx(np.tensordot(weights, waves, 1) / abs(weights).sum(), abs=0.03)


@pytest.mark.parametrize("source", [kanamori, mixing])
def test_products_of_transformed_jumps_are_the_sum_over_their_pairs(source):
    """A wide box makes the pairs the quicker way."""
    found = []
    for side in (2, 2000):
        parsed = read_case(source(measure={"two_leg": {"bosonic": side}}))
        plan = Plan(Setting(parsed.model(), parsed.measure))
        walker = make_walker(plan.problem, np.random.SFC64(3))
        walker.set_move_table(move_table(plan, {"worm": 0, "worm_new_path": 0}))
        walker.sample(2000)
        assert walker.segment_spectra.any() == (side == 2)
        sums = Transformer(plan, walker).finish_block()[sections(plan)["segments"]]
        found.append(sums.reshape(-1, 2 * side + 1)[:, side - 2 : side + 3])
    assert found[0] == pytest.approx(found[1], abs=1e-3)


def test_histogram_moments_give_fourier_sums():
    times, points = np.random.default_rng(0).random(200), 32
    nearest = np.rint(times * points).astype(int)
    moments = np.zeros((points + 1, TAYLOR_TERMS))
    np.add.at(moments, nearest, (times * points - nearest)[:, None] ** np.arange(TAYLOR_TERMS))
    frequencies = np.arange(-15, 16)
    expected = np.exp(1j * np.pi * frequencies[:, None] * times).sum(axis=1)
    assert histogram_transform(moments, frequencies) == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize(
    ("orbitals", "kind", "count", "largest"), [(3, "kanamori", 44, 3), (5, "kanamori", 352, 10), (5, "slater", 132, 28)]
)
def test_blocks_are_as_fine_as_the_known_quantum_numbers_allow(orbitals, kind, count, largest):
    model = read_case(case(1.0, {"orbitals": orbitals, "mu": 1.0}, {"type": kind, "u": 4.0, "j": 0.7})).model()
    operators = [(name, (flavor,)) for name in ("d", "d+") for flavor in range(model.flavors)]
    dimensions = Eigenbasis(FockSpace(model, np.zeros(model.flavors)), operators).dimensions
    assert (len(dimensions), dimensions.max()) == (count, largest)


def test_neighbouring_seeds_and_ranks_share_no_random_numbers():
    streams = [WalkerState.start(seed, rank).generator().random_raw(2000) for seed in range(6) for rank in range(6)]
    assert len(np.unique(streams)) == 36 * 2000


@pytest.mark.parametrize("hopping", [0.3, "0.3j"])
def test_library_routines_and_moves_without_inversion_keep_the_weight_at_high_order(hopping):
    """The spins have equal baths. With the imaginary hopping, each determinant has two flavors and is complex."""
    bath = {"energies": [-0.5, 0.05, 0.6, -0.1], "hoppings": [[0.6, 0.0], [0.5, 0.0], [0.0, 0.6], [hopping, 0.5]]}
    plan = Plan(Setting(read_case(case(40.0, {"orbitals": 2, "mu": 1.2}, {"u": 1.0, "j": 0.1}, bath)).model(), None))
    walker = make_walker(plan.problem, np.random.SFC64(3))
    walker.set_move_table(move_table(plan, {"rotate": 100, "swap": 20}, stretches=0.01))
    walker.explore(20_000)
    for _ in range(5):
        walker.explore(500)
        logarithm, phase = walker.cached_weight()
        assert len(walker.state()) > STATE_HEADER + 3 * 4 * 16
        assert np.exp(logarithm) * phase == pytest.approx(dense_weight(plan, walker.state()), rel=1e-3, abs=0)
        assert walker.inverse_residual() < 1e-7
    assert walker.tries[0, [MOVES.index(move) for move in ("rotate", "swap", "swap_stretch")], 1].min() > 100


@pytest.mark.parametrize("model", [kanamori, mixing])
def test_a_hotter_rung_gives_the_weight_of_the_hotter_model(model):
    def plan_at(beta):
        return Plan(Setting(read_case(model() | {"beta": beta}).model(), None))

    cold, hot = plan_at(3.0), plan_at(2.0)
    walker, moves = make_walker(cold.problem, np.random.SFC64(3)), move_table(cold, {})
    shifts = np.linspace(0, 1, len(cold.problem.local.dimensions))
    walker.set_move_table(moves)
    walker.set_rungs([Rung(2.0, hot.problem.hybridization.tables, shifts, moves[0])])
    walker.set_rung_weights(np.zeros(2), np.full(2, 0.1))
    rungs = set()
    for _ in range(40):
        walker.explore(50)
        rungs.add(rung := int(-walker.state()[0] // 2))
        state = np.append(0, walker.state()[1:])
        operators = (len(state) - STATE_HEADER) // 3
        logarithms = np.log(np.abs([dense_weight(cold, state), dense_weight(hot, state)]))
        logarithms[1] -= 2.0 * walker.block_times() @ shifts
        assert walker.cached_weight()[0] == pytest.approx(logarithms[rung], abs=1e-4)
        logarithms += operators * np.log([3.0, 2.0])
        assert walker.log_ratio_on_rung(1 - rung) == pytest.approx(logarithms[1 - rung] - logarithms[rung], abs=1e-4)
    assert rungs == {0, 1}


def test_a_choice_among_more_than_65536_things_reaches_the_last():
    parsed = read_case(hubbard())
    plan = Plan(Setting(parsed.model(), parsed.measure))
    walker = make_walker(plan.problem, np.random.SFC64(3))
    walker.set_move_table(move_table(plan, {"worm_change": 0}))
    first, last = plan.class_ranges["two_leg_ph"][0], plan.class_ranges["two_leg_pp"][0]
    walker.set_insertion_table(np.repeat([first, last], 100_000))
    walker.explore(50_000)
    assert walker.visits[[first, last]].all()
