"""What the sampler cannot get right, it says."""

import numpy as np
import pytest
from support.case_files import case
from support.raw_tables import hubbard

import ctqmc
from ctqmc.case import read_case
from ctqmc.qmc import undersampling
from ctqmc.qmc.hybridization import table_error, tabulate
from ctqmc.qmc.tuning import Tuner


def with_far_level(energy):
    return case(1, bath={"energies": [0.2, energy], "hoppings": [[0.5], [1.0]]})


@pytest.mark.parametrize(("energy", "accuracy"), [(2.0, 1e-8), (3000.0, 1e-5)])
def test_a_table_of_delta_grows_until_it_is_accurate(energy, accuracy):
    model = read_case(with_far_level(energy)).model()
    hybridization = tabulate(model)
    pieces = hybridization.tables[hybridization.table_of[0, 0]]
    places = np.geomspace(1e-3, 0.999 * len(pieces), 3000)
    found = np.polynomial.polynomial.polyval(places % 1, pieces[places.astype(int)].T, tensor=False)
    exact = model.bath.delta_tau(places * model.beta / len(pieces))[:, 0, 0]
    error = np.abs(found - exact).max() / np.abs(exact).max()
    assert error < 1.2 * accuracy
    assert table_error(model, hybridization) == pytest.approx(error, rel=0.2)


def test_a_table_that_stays_inaccurate_is_warned_of():
    result = ctqmc.run(with_far_level(1e5), steps=50_000)
    assert "table of Delta(tau) misses it" in result.correlators.records["run"]["warnings"]


def test_a_worm_that_has_added_nothing_to_line_removal_is_not_warned_of(monkeypatch):
    monkeypatch.setattr(undersampling, "TRUSTED_STAYS", 10**9)
    boxes = {"two_leg": {"bosonic": 1}, "four_leg": {"fermionic": 1, "bosonic": 0}, "line_removal": True}
    bath = {"energies": [-1.0, -0.3, 0.0, 0.3, 1.0], "hoppings": [[0.4]] * 5}
    result = ctqmc.run(hubbard(measure=boxes) | {"bath": bath}, steps=2_000_000)
    warnings = result.correlators.records["run"]["warnings"]
    assert "four_leg_removal" in result.correlators.tables
    assert "four_leg_q" in warnings
    assert "four_leg_removal" not in warnings


@pytest.mark.parametrize("factor", [1, 40])
def test_weights_that_are_far_off_are_warned_of(monkeypatch, factor):
    freeze = Tuner.freeze

    def spoil_and_freeze(tuner, *arguments):
        tuner.state.log_weights[1:] += np.log(factor)
        freeze(tuner, *arguments)

    monkeypatch.setattr(Tuner, "freeze", spoil_and_freeze)
    warnings = ctqmc.run(hubbard(), steps=200_000).correlators.records["run"]["warnings"]
    assert ("weights never settled" in warnings) == (factor > 1)
