"""A few of the models of `make validate`, and those that have failed there."""

import sys
from pathlib import Path

import pytest

# Last, so that the checkout does not shadow an installed ctqmc.
sys.path.append(str(Path(__file__).parents[2]))

from validation.__main__ import LIMIT, report
from validation.comparison import Deviation, compare
from validation.models import random_model

MODELS = {
    "a crossing": (1, 18),
    "complex and attractive": (1, 46),
    "a frozen moment in a metal, whose spin flips need long visits": (1, 4),
    "a brief state of a block with several, which uniform times miss": (1, 54),
    "an orbital without a bath, whose density no bin has seen change": (1, 164),
}
SLOWER_MODELS = {
    "two sectors, one of so high an order that dozens of trips can miss it": (1, 171),
    "four sectors, one of them seldom reached": (1, 39),
    "a G so noisy that the error of F is not linear": (1, 60),
    "a worm that stays throughout tuning, whatever its weight": (1, 96),
    "a rare empty state in a metal, which only swaps lead to": (1, 74),
    "a class that the search saw and later rounds missed": (1, 19),
    "a class that keeps the walker from the last round on": (1, 71),
    "a class that keeps the walker only after tuning": (1, 160),
    "a class of which tuning met only the fringe": (1, 119),
    "a pair that is dressed with lines and lives long": (1, 132),
    "the same with two orbitals": (1, 91),
    "the same at a cold crossing": (1, 102),
    "a G that is nearly singular, and noisy off its diagonal": (1, 182),
    "poles of G in a gap, which few and long visits of its worm show": (1, 92),
    "hot rungs that their first tuning missed, and that then keep the walker": (1, 83),
    "a class with a few hundred stays, which has had too few long ones": (1, 66),
    "a long-lived pair between charges that the plain moves cross": (2, 144),
    "a worm of q in a gap that has had too few long visits, and too small an error with them": (2, 145),
    "three sectors at a crossing": (2, 132),
    "walks of the survey whose determinants are only rounding": (2, 62),
}


@pytest.mark.parametrize("name", [*MODELS, *(pytest.param(name, marks=pytest.mark.long) for name in SLOWER_MODELS)])
def test_a_random_model_is_right_within_its_errors(name):
    seed, index = (MODELS | SLOWER_MODELS)[name]
    found, _ = compare(random_model(seed, index).case, 2_000_000, seed=1000 * seed + index)
    assert [deviation.what for deviation in found if not deviation.sigmas <= LIMIT] == []
    # Errors that are far too large would agree with anything. The other kinds can be near zero, or hardly sampled.
    assert max(deviation.relative_error for deviation in found if deviation.kind == "density") < (
        0.05 if name in MODELS else 0.5
    )


@pytest.mark.long
def test_a_sector_that_is_too_rare_for_the_costly_measurements_is_within_the_errors():
    """The impurity is empty but for a sector of weight 5e-4, which a short run meets once or twice, or never."""
    found, result = compare(random_model(1, 111).case, 2_000_000, seed=1111)
    assert [deviation.what for deviation in found if not deviation.sigmas <= LIMIT] == []
    assert result.density(0).error < 0.002


def test_occupations_beside_a_frozen_moment_get_no_bound_for_long_visits():
    """Only a worm that flips it needs those. Their bound would be 30 times this K2."""
    found, _ = compare(random_model(2, 20).case, 2_000_000, seed=2020)
    k2 = [deviation for deviation in found if deviation.what.startswith("k2('ph'")]
    assert max(deviation.sigmas for deviation in k2) < 4
    assert max(deviation.relative_error for deviation in k2) < 0.3


@pytest.mark.parametrize(("sigmas", "passes"), [([1.0] * 99, True), ([0.5] * 99, False), ([1.0] * 99 + [5.1], False)])
def test_the_report_fails_for_an_outlier_and_for_padded_errors(sigmas, passes):
    assert report([Deviation("G", "", value, 0.01, True) for value in sigmas]) == passes
