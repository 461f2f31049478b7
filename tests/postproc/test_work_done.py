"""K2 in tiles against K2 point by point, and the work that is done when the cache holds next to nothing."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from support.synthetic import exact, noisy

from ctqmc.postproc import Result
from ctqmc.postproc.base import array_cache
from ctqmc.postproc.ladder.parquet import irreducible_vertex
from ctqmc.postproc.statistics import tails
from ctqmc.postproc.statistics.jackknife import best
from ctqmc.postproc.vertex import cache, kernel_functions, susceptibility, tiles
from ctqmc.postproc.vertex.kernel_functions import KernelFunctions

UD = (0, 0, 1, 1)
BOXES = (8, (7, 6), (3, 2))


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "CENTRE", 2)
    monkeypatch.setattr(tiles, "SIDE", 3)
    monkeypatch.setattr(tails, "MAXIMAL_RANK", 8)


def real_in_time(correlators):
    """Noise that keeps X(-frequencies) = conj X(frequencies), as the sampler's does for a real Hamiltonian."""
    tables = {}
    for name, table in correlators.tables.items():
        sums = table.sums.reshape(len(table.norm), -1, int(np.prod(table.box.shape(table.axes))))
        tables[name] = replace(table, sums=(sums + sums[..., ::-1].conj()).reshape(table.sums.shape) / 2)
    return replace(correlators, tables=tables)


@pytest.mark.parametrize("channel", ["ph", "pp"])
@pytest.mark.parametrize("fitted", [60, 4096], ids=["sparse fit", "dense fit"])
@pytest.mark.parametrize("mirrored", [False, True])
def test_k2_from_tiles_is_that_of_its_estimators_and_its_tail(monkeypatch, channel, fitted, mirrored):
    monkeypatch.setattr(tails, "FITTED_POINTS", fitted)
    data = noisy(exact("lopsided", *BOXES), 0, bins=16)
    kernels = Result(real_in_time(data) if mirrored else data).samples.kernels[channel]
    n, m = np.random.default_rng(0).permutation(np.indices((24, 25)).reshape(2, -1) - 12, axis=1)
    found, tail = kernels.k2(UD, n, m), kernels.k2_tail
    assert bool(kernels._real_in_time) == mirrored

    def measured(n, m):
        return best("K2", kernels.channel.k2_estimators(UD, kernels.k1), "nm", n, m)

    expected, inside = tail.values(tail.coefficients(measured(*tail.points)), n, m), kernels.k2_box.contains("nm", n, m)
    expected[:, inside] = measured(n[inside], m[inside])
    np.testing.assert_allclose(found, expected, atol=1e-7)


def ask_for_sums_and_gamma(result):
    n = np.arange(-2, 2)
    gamma = irreducible_vertex(result, "pp", UD, n[:, None], n, 0, box=8)
    chi = result.susceptibility(UD, [0, 1], method="asymptotic", box=40)
    return np.concatenate([np.ravel(part) for one in (gamma, chi) for part in (one.value, one.error)])


def test_each_tail_is_fitted_once_whatever_the_cache_holds(monkeypatch):
    data, fits = noisy(exact("lopsided", *BOXES), 0, bins=4), Counter()
    monkeypatch.setattr(tiles, "SIDE", 8)
    expected = ask_for_sums_and_gamma(Result(data))

    def counted(fit):
        def count(*arguments):
            fits[fit.__name__, arguments[-1].tobytes()] += 1
            return fit(*arguments)

        return count

    monkeypatch.setattr(array_cache, "CACHE_BYTES", 0)
    monkeypatch.setattr(tails.TwoFrequencyTail, "coefficients", counted(tails.TwoFrequencyTail.coefficients))
    monkeypatch.setattr(kernel_functions, "fit_bosonic", counted(tails.fit_bosonic))
    np.testing.assert_allclose(ask_for_sums_and_gamma(Result(data)), expected, rtol=1e-12)
    assert {name for name, _ in fits} == {"coefficients", "fit_bosonic"}
    assert set(fits.values()) == {1}


def test_with_no_room_for_samples_the_work_grows_neither_with_the_bins_nor_with_the_box(monkeypatch):
    monkeypatch.setattr(cache, "SAMPLES_SHARE", 0)
    monkeypatch.setattr(tails, "FITTED_POINTS", 60)
    monkeypatch.setattr(tiles, "SIDE", 10)
    points, measure = [], KernelFunctions._measured_k2

    def counted(kernels, component, n, m):
        points[-1] += len(n)
        return measure(kernels, component, n, m)

    monkeypatch.setattr(KernelFunctions, "_measured_k2", counted)
    for bins, side in (2, 12), (6, 12), (2, 32):
        points.append(0)
        result = Result(noisy(exact("atom", 8, (side, side), (2, 0)), 0, bins=bins))
        assert irreducible_vertex(result, "pp", UD, 0, 0, 0, box=8).error > 0
    assert points[0] > 0
    assert points == [points[0]] * 3


def test_sums_that_share_their_passes_are_those_taken_one_by_one(monkeypatch):
    result = Result(noisy(exact("lopsided", *BOXES), 0, bins=4))
    together = result.samples.susceptibility(UD, [0, 1, -2], method="asymptotic", box=20)
    monkeypatch.setattr(susceptibility, "WAITING_INDICES", 0)
    np.testing.assert_allclose(result.samples.susceptibility(UD, [0, 1, -2], method="asymptotic", box=20), together)
