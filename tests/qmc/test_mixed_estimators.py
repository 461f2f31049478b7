"""A mixture of estimators must not be noisier than its best part."""

from dataclasses import replace

import numpy as np
from support.raw_tables import case

import ctqmc


def test_a_noisy_worm_does_not_spoil_what_cancels_between_the_correlators_of_occupations():
    """With one electron in three orbitals, each occupation scatters far more than their sum, which makes K1."""
    bath = {"energies": [0.0] * 3, "hoppings": (0.3 * np.eye(3)).tolist()}
    interaction = {"type": "density", "u": 5.0, "j": 0.2}
    source = case(6.0, {"orbitals": 3, "mu": 2.0}, interaction, bath, {"two_leg": {"bosonic": 2}})
    mixed = ctqmc.run(source, steps=500_000, seed=1)
    tables = {name: table for name, table in mixed.correlators.tables.items() if name != "two_leg_ph_q"}
    tables["two_leg_ph"] = replace(tables.pop("two_leg_ph_segments"), name="two_leg_ph")
    alone = ctqmc.Result(replace(mixed.correlators, tables=tables))
    errors = [[result.k1("ph", (0, 0, j, j), [0, 1]).error for j in range(4)] for result in (mixed, alone)]
    assert np.divide(*errors).max() < 1.15
