"""Line removal: one measurement against plain sums, and whole runs against exact values."""

from dataclasses import replace

import numpy as np
import pytest
from support.raw_tables import (
    SMALL_BOXES,
    assert_within_errors,
    case,
    exact_tables,
    hubbard,
    kanamori,
    mixing,
    pulls,
    sample_and_compare,
)

import ctqmc
import ctqmc.ed
from ctqmc.case import read_case
from ctqmc.job.merging import merge
from ctqmc.kernels.constants import STATE_HEADER
from ctqmc.kernels.walker import make_walker
from ctqmc.postproc.data.correlators import BY_REMOVAL
from ctqmc.postproc.data.spaces import Function
from ctqmc.qmc import plan as planning
from ctqmc.qmc.moves import move_table
from ctqmc.qmc.pilot import choose_setting
from ctqmc.qmc.plan import Plan, Setting
from ctqmc.qmc.removal_sums import RemovalSums
from ctqmc.qmc.tuning import Tuner
from ctqmc.qmc.undersampling import Undersampling

PERIOD = 2**52
FORCED = {"green": {"fermionic": 4}, "four_leg": {"fermionic": 1, "bosonic": 0}, "line_removal": True}
COLD_BATH = {"energies": [-0.6, 0.03, 0.8], "hoppings": [[0.42], [0.25], [0.5]]}


def cold(beta, measure):
    return case(beta, {"orbitals": 1, "mu": 0.7}, {"u": 2.2}, COLD_BATH, measure)


def one_measurement(source):
    parsed = read_case(source)
    plan = Plan(Setting(parsed.model(), parsed.measure, shift=np.zeros(parsed.flavors), removes_lines=True))
    walker = make_walker(plan.problem, np.random.SFC64(5))
    walker.set_move_table(move_table(plan, {"worm": 0, "worm_new_path": 0}))
    walker.set_removal(1, np.inf)
    walker.explore(2000)
    while True:
        walker.take_lines()
        walker.sample(1)
        state, blocks = walker.state(), plan.eigenbasis.dimensions
        if len(state) >= STATE_HEADER + 3 * 8 and blocks[state[1]] == blocks.max():
            break
    sums = RemovalSums(plan.removal, plan.model.beta)
    sums.add(*walker.take_lines())
    return plan, state, walker.cached_weight()[1], sums


def slow_lines(model, events, nu):
    """m[a, b, nu, nu'] from the inverse of one large matrix."""
    times, is_creator, flavors = (
        events[:, 0] * model.beta / PERIOD,
        events[:, 1] >= model.flavors,
        events[:, 1] % model.flavors,
    )
    differences = times[is_creator, None] - times[~is_creator]
    delta = model.bath.delta_tau(differences.ravel() % model.beta).reshape(*differences.shape, model.flavors, -1)
    own = np.eye(model.flavors)[flavors]
    matrix = np.einsum("ijab,ia,jb->ij", delta, own[is_creator], own[~is_creator]) * np.sign(differences)
    waves = own[:, :, None] * np.exp(1j * times[:, None, None] * nu)
    return np.einsum("jan,ji,ibm->abnm", waves[~is_creator], np.linalg.inv(matrix), waves[is_creator].conj())


def slow_holes(plan, state, omega):
    """Int e^{-i w t} Tr[.. d_k d+_k(t) ..] / Tr[..] as [k, w], by dense matrices and quadrature."""
    model, basis, events = plan.model, plan.eigenbasis, state[STATE_HEADER:].reshape(-1, 3)
    vectors, energies = basis.vectors.toarray(), basis.energies

    def dense(kind, *flavors):
        return vectors.conj().T @ plan.fock.operator(kind, flavors).toarray() @ vectors

    def trace(operators):
        now, product = 0.0, np.diag(np.repeat(np.arange(len(basis.dimensions)), basis.dimensions) == state[1]) * 1.0
        for time, matrix in sorted(operators, key=lambda entry: entry[0]):
            now, product = time, matrix @ (np.exp(-energies * (time - now))[:, None] * product)
        return np.exp(-energies * (model.beta - now)) @ np.diagonal(product)

    present = [
        (t * model.beta / PERIOD, dense("d+" if o >= model.flavors else "d", o % model.flavors)) for t, o, _ in events
    ]
    edges = np.array([0, *(time for time, _ in present), model.beta])
    nodes, weights = np.polynomial.legendre.leggauss(12)
    times = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    holes = [dense("d d+", k, k) for k in range(model.flavors)]
    values = np.array([[trace([*present, (time, hole)]) for time in times] for hole in holes]) / trace(present)
    return values * np.outer(np.diff(edges) / 2, weights).ravel() @ np.exp(-1j * np.outer(times, omega))


@pytest.mark.parametrize("source", [hubbard, kanamori, mixing])
def test_one_measurement_is_the_plain_sum_over_all_lines(source):
    boxes = {"three_leg": {"fermionic": 4, "bosonic": 2}, "four_leg": {"fermionic": 2, "bosonic": 1}}
    plan, state, phase, sums = one_measurement(source(measure=boxes))
    beta, removal, reach = plan.model.beta, plan.removal, 20
    m = slow_lines(plan.model, state[STATE_HEADER:].reshape(-1, 3), (2 * np.arange(-reach, reach) + 1) * np.pi / beta)

    def legs(function):
        return reach + np.arange(-removal.reach(function), removal.reach(function))

    def compare(function, expected, used=True):
        for component in map(tuple, np.argwhere(removal.reachable(function)).tolist()):
            difference = sums.cube(function, [(1.0, component)]) - phase * expected(*component)
            assert np.abs(difference * used).max() < 1e-5 * np.abs(m).max() * max(beta, np.abs(m).max())

    n = legs(Function.GREEN)[::-1]
    compare(Function.GREEN, lambda i, j: m[i, j, n, n])
    transfers = np.array(removal.transfers(Function.THREE_LEG))[::-1]
    n, holes = legs(Function.THREE_LEG)[:, None], slow_holes(plan, state, 2 * np.pi * transfers / beta)
    compare(Function.THREE_LEG, lambda i, j, k, _: m[i, j, n, n - transfers] * holes[k], np.isin(n - transfers, n))
    n1, n2, n4 = np.ix_(legs(Function.FOUR_LEG), legs(Function.FOUR_LEG)[::-1], legs(Function.FOUR_LEG)[::-1])
    n3 = n2 + n4 - n1
    compare(
        Function.FOUR_LEG,
        lambda i, j, k, l: m[i, j, n1, n2] * m[k, l, n3, n4] - m[i, l, n1, n4] * m[k, j, n3, n2],
        np.isin(n3, n1),
    )


def assert_removal_is_right(source, steps, widest, noise=30):
    """`widest` bounds the median error of its four-leg function over the largest value: inflated errors fail."""
    sampled = ctqmc.run(source, steps=steps, seed=1).correlators
    removal = replace(sampled, tables={name: table for name, table in sampled.tables.items() if name in BY_REMOVAL})
    assert_within_errors(pulls(removal, exact_tables(source, sampled)), noise)
    table = sampled.tables["four_leg_removal"]
    samples = np.array([table.samples(c, *table.box.points("nnm")) for c in table.component_map.nonzero()])
    errors = np.sqrt((samples.shape[1] - 2) * samples[:, 1:].var(axis=1))
    assert np.median(errors) < widest * np.abs(samples[:, 0]).max()
    return sampled


ONE_LEVEL_FOR_BOTH_SPINS = {"energies": [0.1], "hoppings": [[0.7, 0.5]]}
MIXED_SPINS = {"orbitals": 1, "mu": 0.7, "levels": [[0.1, "0.2+0.3j"], ["0.2-0.3j", -0.2]]}
COMPLEX_BATH = {"energies": [0.3, -0.4, 0.1], "hoppings": [[0.6, "0.2j"], [0.3, 0.5], [0.0, 0.4]]}
TURNED_BATH = {"energies": [0.3, -0.4], "hoppings": [[0.6, "0.3j"], ["0.25j", 0.5]]}
CASES = {
    "one orbital in a field": hubbard(measure=FORCED),
    "Kanamori, whose determinants vanish with one level an orbital": kanamori(measure=FORCED),
    "a complex matrix bath": case(3.0, MIXED_SPINS, {"u": 2.0}, COMPLEX_BATH, FORCED, rotate_basis=False),
    "a rotated basis": case(3.0, {"orbitals": 1, "mu": 0.7}, {"u": 2.0}, TURNED_BATH, FORCED),
    "a bath of rank 1": case(
        4.0,
        MIXED_SPINS,
        {"u": 2.0},
        ONE_LEVEL_FOR_BOTH_SPINS,
        FORCED,
        rotate_basis=False,
        worm_shares={"four_leg_removal": 20.0},
    ),
    "an orbital without a bath": kanamori(measure=FORCED) | {"bath": {"energies": [0.1], "hoppings": [[0.7, 0.0]]}},
}


@pytest.mark.parametrize("name", CASES)
def test_removal_and_its_worm_add_up_to_the_exact_functions(name):
    assert_removal_is_right(CASES[name], 1_000_000, 0.1, noise=120 if name == "a bath of rank 1" else 30)


@pytest.mark.parametrize(
    ("source", "by_states"),
    [
        *((hubbard, False), (hubbard, True), (kanamori, True), (mixing, False)),
        *(pytest.param(*slow, marks=pytest.mark.long) for slow in ((kanamori, False), (mixing, True))),
    ],
)
def test_choices_of_legs_and_swapped_stretches_leave_every_table_exact(source, by_states, monkeypatch):
    monkeypatch.setattr(planning, "MAX_SMALL_BLOCK", 1 if by_states else planning.MAX_SMALL_BLOCK)
    forced = source(measure=SMALL_BOXES | {"line_removal": True}, moves={"swap_stretch": 20})
    assert_within_errors(sample_and_compare(forced, 3_000_000), noise=200)


def test_the_limit_only_moves_weight_between_removal_and_its_worm(monkeypatch):
    """M is 2 V^-2 = 5 for a typical line, so this limit leaves most configurations to the worm."""
    monkeypatch.setattr(Tuner, "removal_settings", lambda tuner: (2, 5.0))
    shares = {"green_removal": 20.0, "three_leg_ph_removal": 20.0, "four_leg_removal": 20.0}
    assert_removal_is_right(hubbard(measure=FORCED, worm_shares=shares), 1_000_000, 0.1)


@pytest.mark.parametrize("limit", [None, 5.0])
def test_few_stays_of_its_worm_widen_only_what_that_has_added(limit, monkeypatch):
    if limit:
        monkeypatch.setattr(Tuner, "removal_settings", lambda tuner: (2, limit))
    judge = Undersampling.of

    def with_few_stays(plan, *arguments):
        skew = np.append(0.0, np.ones(len(plan.classes)))
        return judge(plan, *arguments)._replace(skew=skew, rare=0 * skew)

    monkeypatch.setattr(Undersampling, "of", with_few_stays)
    table = ctqmc.run(cold(30.0, FORCED), steps=500_000, seed=1).correlators.tables["four_leg_removal"]
    bare = replace(table, undersampling=None)
    widened, from_bins = (t.samples((0, 0, 1, 1), 0, 0, 0)[1:].std() for t in (table, bare))
    assert widened / from_bins == (pytest.approx(np.sqrt(2), rel=0.2) if limit else pytest.approx(1, rel=0.02))


def test_large_blocks_have_the_four_leg_function_only(monkeypatch):
    monkeypatch.setattr(planning, "MAX_SMALL_BLOCK", 1)
    assert "three_leg_ph_removal" not in assert_removal_is_right(kanamori(measure=FORCED), 1_000_000, 0.1).tables


def test_an_atom_has_no_lines_to_remove():
    source = case(3.0, {"orbitals": 1, "mu": 0.7}, {"u": 2.0}, measure=FORCED)
    assert not BY_REMOVAL & ctqmc.run(source, steps=50_000).correlators.tables.keys()


@pytest.mark.parametrize(("beta", "removes"), [(4.0, False), (30.0, True)])
def test_it_is_chosen_at_high_order(beta, removes):
    parsed = read_case(cold(beta, SMALL_BOXES))
    assert choose_setting(parsed.model(), parsed.measure, rotate=True).removes_lines == removes


def test_the_cold_vertex_is_exact_within_errors_far_below_those_of_the_worms():
    source = cold(60.0, {"three_leg": {"fermionic": 8, "bosonic": 6}, "four_leg": {"fermionic": 3, "bosonic": 1}})
    result, exact, n = ctqmc.run(source, steps=3_000_000, seed=1), ctqmc.ed.run(source), np.arange(-3, 3)
    tables = {name: table for name, table in result.correlators.tables.items() if name not in BY_REMOVAL}
    worms = ctqmc.Result(replace(result.correlators, tables=tables))
    for spin in ("density", "magnetic"):
        for read in (
            lambda r, spin=spin: r.vertex(
                (0, 0, 0, 0), n[:, None], n, 0, spin=spin, part="combined" if r is result else "measured"
            ),
            lambda r, spin=spin: r.three_leg("ph", (0, 0, 0, 0), n[:, None], [0, 1], spin=spin),
        ):
            found = read(result)
            assert (np.abs(found.value - read(exact).value) < 5 * found.error).all()
            assert np.median(found.error / read(worms).error) < 0.3


def test_a_run_by_steps_resumes_bit_for_bit_and_merges_with_one_without_removal(tmp_path):
    source, paths = hubbard(measure=FORCED), [tmp_path / name for name in ("halves.h5", "other.h5")]
    whole = ctqmc.run(source, steps=200_000).correlators
    ctqmc.run(source, paths[0], steps=100_000)
    halves = ctqmc.run(source, paths[0], steps=100_000, resume=True).correlators
    assert all(np.array_equal(whole.tables[name].sums, halves.tables[name].sums) for name in BY_REMOVAL)
    ctqmc.run(hubbard(measure=FORCED | {"line_removal": False}), paths[1], steps=400_000, seed=2)
    for order in (paths, paths[::-1]):
        merged = merge(order)
        assert merged.tables.keys() == whole.tables.keys() - BY_REMOVAL
        assert_within_errors(pulls(merged, exact_tables(source, merged)))
