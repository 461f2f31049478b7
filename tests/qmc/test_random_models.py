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


@pytest.mark.parametrize("name", MODELS)
def test_a_random_model_is_right_within_its_errors(name):
    seed, index = MODELS[name]
    found, _ = compare(random_model(seed, index).case, 2_000_000, seed=1000 * seed + index)
    assert [deviation.what for deviation in found if not deviation.sigmas <= LIMIT] == []
    # Errors that are far too large would agree with anything. The other kinds can be near zero, or hardly sampled.
    assert max(deviation.relative_error for deviation in found if deviation.kind == "density") < 0.05


@pytest.mark.parametrize(("sigmas", "passes"), [([1.0] * 99, True), ([0.5] * 99, False), ([1.0] * 99 + [5.1], False)])
def test_the_report_fails_for_an_outlier_and_for_padded_errors(sigmas, passes):
    assert report([Deviation("G", "", value, 0.01, True) for value in sigmas]) == passes
