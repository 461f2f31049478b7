"""The short cuts of chi(q) and Gamma, each against the long way: a whole solution for every bin and momentum."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support.synthetic import exact, noisy

from ctqmc.case import read_case
from ctqmc.ed import solve
from ctqmc.postproc import Result
from ctqmc.postproc.base.arrays import fermionic
from ctqmc.postproc.ladder import ladder_equation
from ctqmc.postproc.ladder.bethe_salpeter import Inversion, _Factorised
from ctqmc.postproc.ladder.lattice_bubble import Dispersion, NonlocalBubble
from ctqmc.postproc.ladder.lattice_susceptibility import LatticeLadder, _Block
from ctqmc.postproc.ladder.matrices import Ladder, diagonal_times, flat, linked_pairs
from ctqmc.postproc.ladder.point_group import distinct_momenta
from ctqmc.postproc.statistics import tails

BOXES = (8, (3, 3), (2, 1))
GRID = (8, 8, 1)
STEPS = np.indices(GRID).reshape(3, -1).T
PAIRS = list(np.ndindex(2, 2))


@pytest.fixture(autouse=True)
def short_tails(monkeypatch):
    monkeypatch.setattr(tails, "MAXIMAL_RANK", 6)


@cache
def noisy_samples(model):
    return Result(noisy(exact(model, *BOXES), 0, noise=1e-5, bins=3)).samples


@cache
def two_orbitals(levels=(0.0, 0.0)):
    measure = {"two_leg": {"bosonic": 8}, "three_leg": {"fermionic": 3, "bosonic": 3}}
    case = read_case(
        {
            "beta": 2.0,
            "impurity": {"orbitals": 2, "mu": 1.0, "levels": levels},
            "interaction": {"type": "kanamori", "u": 2.0, "j": 0.3},
            "measure": measure | {"four_leg": {"fermionic": 2, "bosonic": 1}},
        }
    )
    return Result(solve(case.model(), case.measure)).samples


def xz_and_yz(origin=(0.0, 0.0, 0.0), along_y=0.3):
    """Bands with the symmetry of the square, whose rotations swap the orbitals and whose mirrors flip one."""
    x, y, _ = 2 * np.pi * (STEPS / GRID + origin).T
    mixing = 0.2 * np.sin(x) * np.sin(y)
    hopping = np.array([[0.3 * np.cos(x), mixing], [mixing, along_y * np.cos(y)]]).transpose(2, 0, 1)
    return Dispersion(hopping, np.full(len(x), 1 / len(x)), GRID, origin=origin)


def irregular():
    """Complex and without any symmetry."""
    hopping = 0.2 * np.random.default_rng(0).normal(size=(len(STEPS), 2, 2, 2)).view(complex)[..., 0]
    return replace(xz_and_yz(), hopping=hopping + hopping.conj().swapaxes(1, 2))


def vertex_point_by_point(ladder):
    """[sample, frequency, pair, frequency, pair]"""
    n = np.append(ladder.n, 3 * 10**8)  # so far that F is at its limit
    rows, columns = np.meshgrid(n, n, indexing="ij")
    columns[-1, -1] *= 3
    found = np.zeros((ladder.samples.rows, *ladder.vertex.shape), dtype=complex)
    for (r, c), component in ladder.entries.items():
        found[:, :, r, :, c] = ladder.samples.vertex(
            component, rows, columns, ladder.m, notation=ladder.channel, spin=ladder.spin
        )
    return found


def assert_same_samples(found, expected):
    """The last row, with stiffer tails, is too far from the estimate for a tight bound on what first order misses."""
    np.testing.assert_allclose(found[0], expected[0], atol=1e-6 * abs(expected[0]).max())
    for rows, share in (slice(1, -1), 0.01), (slice(-1, None), 0.1):
        deviations = expected[rows] - expected[0]
        assert abs(found[rows] - found[0] - deviations).max() < share * abs(deviations).max()


@pytest.mark.parametrize("channel", ["ph", "pp"])
def test_components_of_one_class_share_their_plane(channel):
    samples = two_orbitals()
    ladder = Ladder(samples, channel, linked_pairs(samples, channel, [(0, 0), (0, 1), (1, 2), (3, 0)]), 1, 4)
    assert len(ladder._classes) < len(ladder.entries) / 2
    expected, last = vertex_point_by_point(ladder), ladder.vertex.copy()
    np.testing.assert_allclose(ladder.vertex, expected[0], atol=1e-6)
    for _, entries, plane in ladder.deviations():
        for row, column, factor in entries:
            last[:, row, :, column] += factor * plane
    np.testing.assert_allclose(last, expected[1], atol=1e-6)


@pytest.mark.parametrize("channel", ["ph", "pp"])
def test_gamma_to_first_order_is_that_of_an_inversion_for_each_bin(channel):
    ladder = Ladder(noisy_samples("spin mixing"), channel, [(0, 1), (1, 0)] if channel == "pp" else PAIRS, 1, 4)
    n, n2, (first, *_, last) = np.array([0, -2, 1, 0]), np.array([1, 1, -1, 0]), ladder.pairs
    expected = []
    for bubble, vertex in zip(ladder.bubbles, vertex_point_by_point(ladder), strict=True):
        gamma = flat(vertex) @ np.linalg.inv(np.eye(ladder.size) - diagonal_times(bubble, vertex))
        phi = (vertex - gamma.reshape(vertex.shape))[n + 4, :, n2 + 4]
        expected.append(phi[:, 0, -1] - phi[:, -1, -1])
    assert_same_samples(Inversion(ladder, 4, [(1, first, last), (-1, last, last)], n, n2).samples(), np.array(expected))


@pytest.mark.parametrize("smallest", [0.5, 0.049, 1e-9])
def test_the_bound_on_the_inverse_is_above_its_eigenvalues_and_near_them(smallest):
    vectors = np.random.default_rng(1).normal(size=(30, 30))
    matrix = vectors * np.append(np.linspace(1, 3, 29), -smallest) @ np.linalg.inv(vectors)
    bound = _Factorised(np.ones((30, 1, 1)), (np.eye(30) - matrix).reshape(30, 1, 30, 1)).bound_on_inverse()
    assert 1 <= bound * smallest < 2


@pytest.mark.parametrize("m", [0, 1])
def test_chi_to_first_order_is_that_of_a_ladder_for_each_bin(m):
    samples, q = noisy_samples("spin mixing"), np.array([[0.25, 0.125, 0], [0.3, 0.1, 0]])
    lattice = LatticeLadder([samples], irregular(), np.eye(4).reshape(4, 2, 2), None)
    ladder = Ladder(samples, "ph", PAIRS, m, 5)
    block, expected = _Block(lattice, PAIRS, m, 5, q), []
    for sample, (bubble, whole) in enumerate(zip(ladder.bubbles, vertex_point_by_point(ladder), strict=True)):
        left = np.eye(4) - np.einsum("nab,nbmc->mac", bubble, whole[:, :, :-1])
        right = np.eye(4) - np.einsum("namb,mbc->nac", whole[:-1], bubble)
        left, right = (leg.reshape(-1, 4) for leg in block._legs(sample, [(left, right)]))
        vertex = whole[:-1, :, :-1].copy()
        expected.append(
            [
                block._local[sample]
                + left.T @ np.linalg.solve(np.eye(len(left)) + diagonal_times(y, vertex), diagonal_times(y, right))
                for y in block._bubbles(sample)[0]
            ]
        )
    assert_same_samples(block.samples(), np.array(expected))


def test_iterating_the_high_frequencies_gives_the_exact_solution_and_sign(monkeypatch):
    generator, n = np.random.default_rng(4), np.arange(-15, 15)
    vertex = generator.normal(size=(60, 60))
    # At the later momenta the determinant changes its sign, and then the high frequencies matter too much to iterate.
    strengths = np.geomspace(0.01, 3000, 24)[:, None] / (n + 0.5) ** 4
    bubbles = (strengths[..., None, None] * generator.normal(size=(24, 30, 2, 2))).astype(complex)
    sources = generator.normal(size=(24, 60, 3))
    matrices = np.eye(60) + np.array([diagonal_times(bubble, vertex) for bubble in bubbles])
    converged = ladder_equation._iterate(bubbles, vertex, sources, np.argsort(abs(n + 0.5)))[2]
    assert not converged.all()
    assert (np.linalg.det(matrices[converged]).real < 0).any()
    monkeypatch.setattr(ladder_equation, "FEWEST_ROWS", 0)
    found, negative = ladder_equation.solve_ladder(bubbles, vertex, sources)
    np.testing.assert_allclose(found, np.linalg.solve(matrices, sources), atol=1e-8)
    np.testing.assert_array_equal(negative, np.linalg.det(matrices).real < 0)


def some_zeta(m):
    """[sample, nu or nu - w, frequency, i, j], with more samples than the directions that they span."""
    n = np.arange(-2, 2 + m) - np.array([[0], [m]])
    z = 1j * fermionic(n, 3.0)[..., None, None]
    amounts = 1e-6 * np.random.default_rng(2).normal(size=(6, 2))
    amounts[0] = 0
    residues = np.array([[1, 0.2j], [-0.2j, 0.5]]) + np.tensordot(amounts, [[[1, 0], [0, 0]], [[0, 1j], [-1j, 1]]], 1)
    return z * np.eye(2) - residues[:, None, None] / (z - 0.4)


@pytest.mark.parametrize("m", [0, 1])
@pytest.mark.parametrize("count", [5, 64], ids=["phases", "fft"])
def test_the_bubble_and_its_changes_are_those_of_a_sum_over_k(m, count):
    dispersion, zeta, steps = irregular(), some_zeta(m), STEPS[::-1][:count]
    assert dispersion.takes_fft(steps / GRID) == (count == 64)
    green = np.linalg.inv(zeta[:, :, :, None] - dispersion.hopping)
    shifted = np.ravel_multi_index(tuple((STEPS - steps[:, None]).transpose(2, 0, 1)), GRID, mode="wrap")
    whole = -np.einsum("snpil,snqpkj->sqnijlk", green[:, 0], green[:, 1][:, :, shifted], optimize=True) / len(STEPS)
    local = -np.einsum("snil,snkj->snijlk", *green.mean(axis=3).swapaxes(0, 1))
    expected = (whole - local[:, None]).reshape(len(zeta), count, -1, 4, 4)

    bubble = NonlocalBubble(dispersion, steps / GRID, PAIRS, [np.arange(2)])
    found, found_local = bubble(zeta[0])
    np.testing.assert_allclose(found, expected[0], atol=1e-12)
    np.testing.assert_allclose(found_local, local[0].reshape(-1, 4, 4), atol=1e-12)
    left, right = np.random.default_rng(3).normal(size=(2, *found.shape[:3], 2, 2)).view(complex)[..., 0]
    changes = np.einsum("qnap,sqnab,qnbr->sqpr", left, expected - expected[0], right)
    np.testing.assert_allclose(bubble.changes(zeta, left, right), changes, atol=1e-4 * abs(changes).max())


TOTAL, FIRST_ORBITAL, BETWEEN = np.eye(2)[None], np.diag([1.0, 0.0])[None], np.array([[[1.0, 1.0], [0.0, 1.0]]])


# An 8 x 8 grid has 15 classes under the group of the square, 25 under its two mirrors, and 34 under inversion.
@pytest.mark.parametrize(
    ("levels", "dispersion", "probes", "classes"),
    [
        ((0.0, 0.0), xz_and_yz(), TOTAL, 15),
        ((0.0, 0.0), xz_and_yz(origin=(1 / 16, 1 / 16, 0.0)), TOTAL, 15),
        ((0.0, 0.0), xz_and_yz(origin=(1 / 16, 0.0, 0.0)), TOTAL, 25),
        ((0.0, 0.0), xz_and_yz(along_y=0.301), TOTAL, 25),
        ((0.0, 0.2), xz_and_yz(), TOTAL, 25),
        ((0.0, 0.0), xz_and_yz(), FIRST_ORBITAL, 25),
        ((0.0, 0.0), xz_and_yz(), BETWEEN, 34),
        ((0.0, 0.0), irregular(), TOTAL, 64),
    ],
)
def test_momenta_are_taken_as_equal_only_where_chi_is(levels, dispersion, probes, classes):
    samples, q = two_orbitals(levels), np.concatenate([STEPS / GRID, [[0.3, 0.1, 0], [0.1, 0.3, 0], [-1.125, 1, 0]]])
    chosen, equal = distinct_momenta(samples, dispersion, probes, q)
    assert len(chosen) == classes + 2
    chi = LatticeLadder([samples], dispersion, probes, "magnetic").response(q, 0, 4).value
    np.testing.assert_allclose(chi[chosen][equal], chi, rtol=1e-9)
