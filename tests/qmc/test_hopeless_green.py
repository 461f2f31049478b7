"""A G that is mere noise has an inverse near zero in every bin, so Sigma would seem well known."""

from dataclasses import replace

import numpy as np
from support.raw_tables import hubbard

import ctqmc
from ctqmc import ed


def test_the_error_of_sigma_covers_a_green_function_far_past_its_bound():
    source, n = hubbard(measure={}), np.arange(4)
    sampled = ctqmc.run(source, steps=200_000, seed=1).correlators
    green = sampled.tables["green"]
    noise = np.random.default_rng(1).normal(size=(*green.sums.shape, 2)) @ [3000, 3000j]
    tables = sampled.tables | {"green": replace(green, sums=green.sums + green.norm[:, None] * noise)}
    sigma = ctqmc.Result(replace(sampled, tables=tables), estimators="plain").self_energy((0, 0), n)
    assert np.all(abs(sigma.value - ed.run(source).self_energy((0, 0), n).value) < 3 * sigma.error)
