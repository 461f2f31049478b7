"""K2 and the vertex of cold runs, smoothed in frequency, against exact values."""

from functools import cache

import numpy as np
import pytest
from support.raw_tables import case

import ctqmc
import ctqmc.ed
from ctqmc.postproc.data.tables import Box
from ctqmc.postproc.io.result_file import save
from ctqmc.postproc.statistics.jackknife import estimate
from ctqmc.postproc.statistics.smoothing import RandomPoles, SmoothFit, products

BOXES = {
    "two_leg": {"bosonic": 64},
    "three_leg": {"fermionic": 24, "bosonic": 24},
    "four_leg": {"fermionic": 10, "bosonic": 1},
}
REMOVAL = BOXES | {"line_removal": True}
METAL = {"energies": [-0.6, 0.03, 0.8], "hoppings": [[0.42], [0.25], [0.5]]}
GAP = {"energies": [-1.0, 1.0], "hoppings": [[0.45], [0.45]]}
ONE_LEVEL_EACH = {"energies": [0.1, -0.2], "hoppings": [[0.7, 0.0], [0.0, 0.6]]}
TURNED = {"energies": [0.3, -0.4, 0.05], "hoppings": [[0.6, "0.3j"], ["0.25j", 0.5], [0.3, 0.1]]}
MIXED = {"orbitals": 1, "mu": 0.7, "levels": [[0.1, "0.2+0.3j"], ["0.2-0.3j", -0.2]]}
MODELS = {
    "a doped metal": case(40.0, {"orbitals": 1, "mu": 0.7}, {"u": 2.2}, METAL, BOXES),
    "weak coupling": case(30.0, {"orbitals": 1, "mu": 0.2}, {"u": 0.6}, METAL, BOXES),
    "attraction": case(30.0, {"orbitals": 1, "mu": -0.6}, {"u": -1.5}, METAL, BOXES),
    "a heavy metal": case(40.0, {"orbitals": 1, "mu": 1.6}, {"u": 3.6}, METAL, REMOVAL),
    "a band insulator": case(25.0, {"orbitals": 1, "mu": 0.1}, {"u": 0.3}, GAP | {"hoppings": [[0.8]] * 2}, REMOVAL),
    "a free moment": case(25.0, {"orbitals": 1, "mu": 1.3}, {"u": 3.0}, GAP, REMOVAL),
    "a moment near a charge": case(25.0, {"orbitals": 1, "mu": 0.5}, {"u": 3.0}, GAP, REMOVAL),
    "Hund's coupling": case(16.0, {"orbitals": 2, "mu": 2.0}, {"u": 2.0, "j": 0.35}, ONE_LEVEL_EACH, REMOVAL),
    "mixed spins": case(16.0, MIXED, {"u": 2.0}, TURNED, REMOVAL, rotate_basis=False),
}
N, LEGS, M = np.arange(-20, 20), np.arange(-24, 24), np.arange(-24, 25)


@cache
def exact(name):
    """Its box holds all that the smoothed R is continued to."""
    return ctqmc.ed.run(MODELS[name] | {"measure": BOXES | {"four_leg": {"fermionic": 20, "bosonic": 1}}})


@cache
def sampled(name, seed=1):
    return ctqmc.run(MODELS[name], steps=4_000_000, seed=seed)


def as_measured(result):
    return ctqmc.Result(result.correlators, smooth=False)


def quantities(result):
    found = {"K2 pp": result.k2("pp", (0, 0, 1, 1), LEGS[:, None], M)}
    for spin in ("density", "magnetic"):
        found[f"K2 {spin}"] = result.k2("ph", (0, 0, 0, 0), LEGS[:, None], M, spin=spin)
        found[f"F {spin}"] = result.vertex((0, 0, 0, 0), N[:, None, None], N[:, None], [0, 1], spin=spin)
    return found


def pulls(name, seed=1):
    truth = quantities(exact(name))
    return {
        key: (abs(found.value - truth[key].value) / np.maximum(found.error, 1e-7))[found.error > 1e-7]
        for key, found in quantities(sampled(name, seed)).items()
    }


def root_mean_square(values):
    return np.sqrt(np.mean(np.square(values)))


def test_it_is_exact_within_errors_far_below_the_measured_ones():
    result = sampled("a doped metal")
    smooth, raw = quantities(result), quantities(as_measured(result))
    for key, values in pulls("a doped metal").items():
        assert values.max() < 5, key
        assert root_mean_square(smooth[key].error) < 0.5 * root_mean_square(raw[key].error), key


@pytest.mark.long
@pytest.mark.parametrize("name", MODELS)
def test_the_errors_match_the_deviations(name):
    """Smoothed values are correlated, so that one run has only some tens of independent ones."""
    runs = [pulls(name, seed) for seed in range(1, 7)]
    for key in runs[0]:
        values = np.concatenate([run[key] for run in runs])
        assert 0.5 < root_mean_square(values) < 1.3, key
        assert np.mean(values > 4) < 1e-3, key


def test_exact_zeros_do_not_make_the_fit_expect_a_small_function():
    """R of equal spins vanishes on its diagonal, and elsewhere can be as large as its noise."""
    n, n2 = Box(10).points("nn")
    u, v = (RandomPoles(axis, 30.0, 2.0, 1.0, 0.01) for axis in "nm")
    truth = 0.3 * (np.sign(n + 0.5) * np.sign(n2 + 0.5) - 1) / (1 + np.hypot(n + 0.5, n2 + 0.5) / 5)

    def design(n, n2):
        return products([(u, n, u, n2), (u, n, v, n - n2), (u, n2, v, n - n2)], 0.01)

    deviations = []
    for seed in range(8):
        bins = truth + np.random.default_rng(seed).normal(size=(32, len(n))) * 3 * (n != n2) + 0j
        samples = np.vstack([bins.mean(axis=0), (bins.sum(axis=0) - bins) / 31, bins.mean(axis=0)])
        fitted = estimate(SmoothFit(design, (n, n2), samples, 0.01, [seed]).continued(n, n2))
        deviations.append(abs(fitted.value - truth) / fitted.error)
    assert 0.5 < root_mean_square(deviations) < 1.3


def test_weights_from_the_bins_themselves_do_not_make_the_errors_too_small():
    n, count = np.arange(400), 16

    def design(n, _):
        return np.cos(np.pi * np.outer(n + 0.5, np.arange(40)) / 400)

    deviations, errors = [], []
    for seed in range(150):
        random = np.random.default_rng(seed)
        truth = design(n, n) @ random.normal(size=40)
        bins = truth + random.normal(size=(count, 2 * len(n))).view(complex)
        samples = np.vstack([bins.mean(axis=0), (bins.sum(axis=0) - bins) / (count - 1), bins.mean(axis=0)])
        fitted = estimate(SmoothFit(design, (n, n), samples, 0.0, [seed]).continued(n, n))
        deviations.append(abs(fitted.value - truth))
        errors.append(fitted.error)
    assert root_mean_square(deviations) == pytest.approx(root_mean_square(errors), rel=0.04)


def test_the_measured_values_stay_within_reach(tmp_path):
    result, n = sampled("a doped metal"), np.arange(-10, 10)
    save(result, tmp_path / "cold.h5")
    raw = ctqmc.load(tmp_path / "cold.h5", smooth=False)
    assert raw.k2("ph", (0, 0, 1, 1), n, 20).value == pytest.approx(result.samples.k2("ph", (0, 0, 1, 1), n, 20)[0])
    for options in ({"part": "measured"}, {"cutoff": np.inf}):
        one, other = (r.vertex((0, 0, 1, 1), n, 3, 0, **options).value for r in (result, raw))
        assert one == pytest.approx(other)


def test_the_parts_add_up_however_the_points_are_asked_for():
    result, n, wide = sampled("a doped metal"), np.arange(-10, 10), np.arange(-60, 60)
    combined, asymptotic, rest = (
        result.vertex((0, 0, 1, 1), n[:, None], n, 1, part=part) for part in ("combined", "asymptotic", "rest")
    )
    assert combined.value == pytest.approx(asymptotic.value + rest.value)
    plane, row = result.vertex((0, 0, 1, 1), wide[:, None], wide, 1), result.vertex((0, 0, 1, 1), 3, wide, 1)
    assert plane.value[63] == pytest.approx(row.value)
    assert plane.error[63] == pytest.approx(row.error)
    with pytest.raises(ctqmc.NotMeasuredError):
        result.vertex((0, 0, 1, 1), 15, 0, 0, part="rest")


def test_it_keeps_the_symmetries_of_the_data():
    plane = sampled("a doped metal").vertex((0, 0, 1, 1), N[:, None], N, 0)
    assert (abs(plane.value - plane.value[::-1, ::-1].conj()) < 0.5 * plane.error).all()
    assert (abs(plane.value - plane.value.T) < 0.5 * plane.error).all()


@pytest.mark.parametrize("m", [0, 1])
def test_pauli_s_principle_holds_where_the_rest_is_continued(m):
    equal_spins = sampled("a doped metal").vertex((0, 0, 0, 0), N[m:], N[m:] - m, m)
    assert abs(equal_spins.value).max() < 1e-6
    assert equal_spins.error.max() < 1e-6


LEFT_AS_MEASURED = {
    "a hot run": case(4.0, {"orbitals": 1, "mu": 0.7}, {"u": 2.2}, METAL, BOXES),
    "a free moment, whose vertex no fit expects": MODELS["a free moment"],
    "classes that were hardly visited": case(16.0, {"orbitals": 1, "mu": 0.7}, {"u": 2.0}, TURNED, REMOVAL),
}


@pytest.mark.parametrize("name", LEFT_AS_MEASURED)
def test_it_is_left_out_where_it_is_not_safe(name):
    result = ctqmc.run(LEFT_AS_MEASURED[name], steps=1_000_000)
    one, other = (r.k2("ph", (0, 0, 1, 1), LEGS, 3).value for r in (result, as_measured(result)))
    assert np.array_equal(one, other)
